"""Small-area estimation when covariates are noisy, misclassified, masked or unrepresentative."""

from importlib import import_module
from typing import TYPE_CHECKING

from saeme_pymc.errors import InputError, SaemeWarning
from saeme_pymc.homes import HOMES, imported
from saeme_pymc.version import __version__ as __version__

if TYPE_CHECKING:
    from saeme_pymc import baselines, checks, datasets, masking, plots, studies
    from saeme_pymc.baselines.smoothing import smooth_variances
    from saeme_pymc.factories.area.factory import area_level
    from saeme_pymc.factories.masked.factory import masked_area_level
    from saeme_pymc.factories.model import Model
    from saeme_pymc.factories.table.factory import table
    from saeme_pymc.factories.unit.factory import unit_level
    from saeme_pymc.files import read_table
    from saeme_pymc.files.population import Population
    from saeme_pymc.hooks.averaging import average
    from saeme_pymc.hooks.benchmarking import benchmark
    from saeme_pymc.hooks.change import change
    from saeme_pymc.hooks.covariates import true_covariate
    from saeme_pymc.hooks.deriving import derive
    from saeme_pymc.hooks.indicators import indicators
    from saeme_pymc.hooks.poststratification import poststratify
    from saeme_pymc.hooks.raking import rake
    from saeme_pymc.hooks.rounding import whole_numbers
    from saeme_pymc.hooks.summaries import aggregate, exceedance, ranks
    from saeme_pymc.inputs.neighbours import neighbours_of
    from saeme_pymc.inputs.sampling_design import Design
    from saeme_pymc.publication.release import Release
    from saeme_pymc.releases.making import release
    from saeme_pymc.reports.comparison import Comparison, compare
    from saeme_pymc.results.result import Result
    from saeme_pymc.storage.loading import load

# Each name is imported on first use, so that importing the package loads no PyMC or Matplotlib.
_MODULES = ("baselines", "checks", "datasets", "masking", "plots", "studies")

__all__ = [
    "Comparison", "Design", "InputError", "Model", "Population", "Release", "Result",
    "SaemeWarning", "aggregate", "area_level", "average", "baselines", "benchmark", "change",
    "checks", "compare", "datasets", "derive", "exceedance", "indicators", "load",
    "masked_area_level", "masking", "neighbours_of", "plots", "poststratify", "rake", "ranks",
    "read_table", "release", "smooth_variances", "studies", "table", "true_covariate", "unit_level",
    "whole_numbers",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in HOMES:
        return imported(name)
    hint = ""
    if not name.startswith("_") and name in import_module(f"{__name__}.baselines").__all__:
        hint = f" It is a baseline: use baselines.{name}."
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}.{hint}")


def __dir__() -> list[str]:
    return __all__
