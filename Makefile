# Each target makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
SHIFT ?= 0
BIN := $(VENV)/bin

.PHONY: demo test quick lint docs zoo notebooks scoreboard benchmark

demo: $(VENV)/.has-maps
	$(BIN)/saeme demo --out demo

test: $(VENV)/.has-test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadfile --shift-seeds $(SHIFT) $(OPTIONS)

quick: $(VENV)/.has-test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadfile -m "not slow"

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site \
	  --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

# Every study at a tiny size. A card names the command for its full study.
zoo: $(VENV)/.has-dev
	for study in models/*/study.py models/scoreboard.py; do \
	  $(BIN)/python -m $$(echo $${study%.py} | tr / .) --tiny >/dev/null || exit 1; \
	done

notebooks: $(VENV)/.has-dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout 600 $(NOTEBOOK_FLAGS) notebooks/*.ipynb

scoreboard: $(VENV)/.has-dev
	$(BIN)/python -m models.scoreboard

benchmark: $(VENV)/.has-dev
	benchmarks/install-peers $(BIN)/python
	BAMBI_PYTHON=.venv-bambi/bin/python SVY_SAE_PYTHON=.venv-svy-sae/bin/python \
		SVY_PYTHON=.venv-svy/bin/python $(BIN)/python -m benchmarks.run

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
