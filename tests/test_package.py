"""What importing costs, the public names, the bundled data, and the samples in the docs."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import saeme_pymc as sae

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("models/**/README.md")),
]
SAMPLES = {
    page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in PAGES
}


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
def test_the_baselines_load_neither_pymc_nor_matplotlib():
    program = """
import sys, saeme_pymc as sae
milk = sae.datasets.load("milk")
sae.baselines.fay_herriot("spending ~ C(region)", milk, area="area", sampling_se="spending_se")
print(sorted({"pymc", "pytensor", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_every_public_name_has_a_docstring():
    for module in (
        sae,
        sae.baselines,
        sae.checks,
        sae.datasets,
        sae.masking,
        sae.plots,
        sae.studies,
    ):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_every_data_set_has_its_credit():
    credits = {
        name: sae.datasets.load(name).attrs["credit"] for name in sae.datasets.catalogue().index
    }
    assert set(credits) == {path.stem for path in (ROOT / "saeme_pymc/datasets").glob("*.csv")}
    assert "California Department of Education" in credits["school_counties"]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if SAMPLES[page]], ids=page_name)
def test_the_samples_in_the_docs_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(SAMPLES[page]), str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_links_in_the_docs_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
def test_studies_and_a_spec_of_baselines_load_neither_pymc_nor_matplotlib(tmp_path):
    sae.datasets.load("school_counties").to_csv(tmp_path / "counties.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[estimators.plain]\nestimator = "fay_herriot"\nformula = "score ~ meals"\n'
        'data = "counties.csv"\narea = "county"\nsampling_var = "score_var"\n'
    )
    script = """
import sys, saeme_pymc.studies
from saeme_pymc.cli import main
assert main(["run", sys.argv[1], "--check"]) == 0
assert not {"pymc", "pytensor", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "spec.toml"], check=True)
