"""Every public function says what it takes and returns, and has an example that runs as shown."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import saeme_pymc as sae

MODULES = (sae, sae.baselines, sae.checks, sae.datasets, sae.masking, sae.plots, sae.studies)


def public_functions():
    """The functions and methods that the manual lists, by name."""
    for module in MODULES:
        prefix = module.__name__.replace("saeme_pymc", "sae")
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isclass(member):
                for key in vars(member):
                    method = getattr(member, key)
                    is_method = inspect.isfunction(method) or inspect.ismethod(method)
                    if is_method and not key.startswith("_"):
                        yield f"{prefix}.{name}.{key}", method
            elif callable(member):
                yield f"{prefix}.{name}", member


PUBLIC = {
    name: function
    for name, function in public_functions()
    if ":meta private:" not in (function.__doc__ or "")
}


def gaps(function):
    """What a function's docstring lacks, or describes in vain."""
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(function) or "", flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    entries = re.findall(r"^(\S.*)\n {4}\S", sections.get("Parameters", ""), flags=re.MULTILINE)
    described = {name.strip(" *") for entry in entries for name in entry.split(":")[0].split(",")}
    signature = inspect.signature(function)
    taken = set(signature.parameters) - {"self"}
    found = [f"{name} is not described" for name in sorted(taken - described)]
    found += [f"{name} is not a parameter" for name in sorted(described - taken)]
    if signature.return_annotation not in (None, "None") and "Returns" not in sections:
        found.append("no Returns")
    if ">>>" not in sections.get("Examples", ""):
        found.append("no Examples")
    return found


def test_gaps_are_found():
    def function(kept, forgotten, bare) -> int:
        """A summary that mentions ``forgotten``.

        Parameters
        ----------
        bare
        kept, removed
            Described.
        """

    assert gaps(function) == [
        "bare is not described",
        "forgotten is not described",
        "removed is not a parameter",
        "no Returns",
        "no Examples",
    ]


def test_every_docstring_is_complete():
    assert {"sae.area_level", "sae.Model.fit", "sae.plots.cv"} <= set(PUBLIC)
    assert {name: found for name, function in PUBLIC.items() if (found := gaps(function))} == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_as_shown(name, tmp_path, monkeypatch):
    function, report = PUBLIC[name], []
    text = inspect.getdoc(function)
    if "datasets.boundaries" in text or "geopandas" in text:
        pytest.importorskip("geopandas")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)


def test_the_manual_lists_every_name_of_the_package():
    page = (Path(__file__).parent.parent / "docs/reference/models.md").read_text("utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", page, flags=re.MULTILINE)
    public = [name for name in sae.__all__ if not inspect.ismodule(getattr(sae, name))]
    assert sorted(listed) == sorted(public)
