"""What reaches an estimator from a spec: shared keys by version, designs, surveys and groups."""

import numpy as np
import pandas as pd
import pytest
from released_cases import RELEASES, recorded

import saeme_pymc as sae
from saeme_pymc.specs.calls import BASELINES, FACTORIES, function_called, parameters
from saeme_pymc.specs.plan import prepare
from saeme_pymc.specs.spec import read_spec
from saeme_pymc.specs.versions import LATEST, shared_in_version


@pytest.fixture
def read(tmp_path):
    def reader(text):
        (tmp_path / "spec.toml").write_text(text)
        return read_spec(tmp_path / "spec.toml", {})

    return reader


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", [*FACTORIES, *BASELINES])
def test_a_new_keyword_is_shared_only_in_a_later_version(name, version, read):
    released = list(recorded("spec_types", RELEASES[version - 1]).get(name, []))
    assert sorted(shared_in_version(version, name)) == sorted(released)
    known = parameters(function_called(name))
    released = released or list(recorded("spec_types", RELEASES[1]).get(name, known))
    needed = [key for key, each in known.items() if each.default is each.empty]
    entry = f'[estimators.E]\nestimator = "{name}"\n' + "".join(f'{key} = "x"\n' for key in needed)
    for key in set(known) - {*needed, "seed", "level"}:
        spec = f'[shared]\n{key} = "shared"\n{entry}'
        old, new = (read(f"version = {each}\n{spec}").entries["E"] for each in (version, LATEST))
        assert (new.start.arguments[key], new.notes) == ("shared", [])
        assert (key in old.start.arguments) == (key in released)
        assert (f"{key} in [shared] was not passed on" in "".join(old.notes)) == (
            key not in released
        )
        assert read(f"version = {version}\n{spec}{key} = false").entries["E"].notes == []


@pytest.mark.parametrize("version", ["4", "0", '"2"', "true"])
def test_an_unknown_version_is_refused(version, read):
    with pytest.raises(sae.InputError, match="version must be"):
        read(f"version = {version}")


COUNTS = """
seed = 1
[shared]
trials = "tested"
[estimators.Model]
estimator = "unit_level"
formula = "positive ~ 1 + (1 | age_band)"
sample = "sample.csv"
area = "area"
family = "binomial"
fit = { draws = 20, tune = 60, chains = 2, progress = false }
[[estimators.Model.hooks]]
hook = "poststratify"
population = "cells.csv"
by = ["area", "age_band"]
count = "n"
"""


@pytest.fixture
def counts(tmp_path):
    """The sample's codes look like numbers and the population's do not, under other headers."""
    rng = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product([list("abcde"), ["05", "10", "20", "30"]])
    cells = cells.to_frame(index=False, name=["area", "age_band"]).assign(n=500)
    sample = cells[cells["age_band"] != "05"].drop(columns="n").assign(tested=30)
    sample["positive"] = rng.binomial(30, 0.3, len(sample))
    sample.rename(columns={"age_band": "AGE BAND"}).to_csv(tmp_path / "sample.csv", index=False)
    cells.to_csv(tmp_path / "cells.csv", index=False)
    return sample, cells


@pytest.mark.usefixtures("counts")
def test_an_error_tells_of_the_key_that_was_held_back(read):
    with pytest.raises(sae.InputError, match=r"(?s)trials.*not passed on.*version = 3"):
        prepare(read(COUNTS))


@pytest.mark.filterwarnings("ignore::saeme_pymc.SaemeWarning")
def test_a_spec_poststratifies_as_python_does(read, counts):
    sample, cells = counts
    plan = prepare(read("version = 2" + COUNTS))
    found = dict(plan.results(lambda _, model, options: model.fit(**options)))["Model"]
    model = sae.unit_level(
        "positive ~ 1 + (1 | age_band)", sample, area="area", family="binomial", trials="tested"
    )
    fit = model.fit(seed=1, draws=20, tune=60, chains=2, progress=False)
    expected = sae.poststratify(fit, cells, by=["area", "age_band"], count="n", seed=1)
    pd.testing.assert_frame_equal(found.estimates, expected.estimates)
