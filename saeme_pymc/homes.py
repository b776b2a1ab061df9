"""Where each public name is defined, so that it can be imported on first use."""

from importlib import import_module

HOMES = {
    "Comparison": "reports.comparison",
    "Design": "inputs.sampling_design",
    "Model": "factories.model",
    "Population": "files.population",
    "Release": "publication.release",
    "Result": "results.result",
    "aggregate": "hooks.summaries",
    "area_level": "factories.area.factory",
    "average": "hooks.averaging",
    "benchmark": "hooks.benchmarking",
    "change": "hooks.change",
    "compare": "reports.comparison",
    "derive": "hooks.deriving",
    "exceedance": "hooks.summaries",
    "indicators": "hooks.indicators",
    "load": "storage.loading",
    "masked_area_level": "factories.masked.factory",
    "neighbours_of": "inputs.neighbours",
    "poststratify": "hooks.poststratification",
    "rake": "hooks.raking",
    "ranks": "hooks.summaries",
    "read_table": "files",
    "release": "releases.making",
    "smooth_variances": "baselines.smoothing",
    "table": "factories.table.factory",
    "true_covariate": "hooks.covariates",
    "unit_level": "factories.unit.factory",
    "whole_numbers": "hooks.rounding",
}


def imported(name: str) -> object:
    """One of those names."""
    return getattr(import_module(f"saeme_pymc.{HOMES[name]}"), name)
