"""Frequentist and design-based estimators. None of them imports PyMC."""

from saeme_pymc.baselines.best import empirical_best
from saeme_pymc.baselines.calibrated_knn import calibrated_knn
from saeme_pymc.baselines.direct import direct
from saeme_pymc.baselines.fay_herriot import fay_herriot
from saeme_pymc.baselines.generalised_raking import generalised_raking
from saeme_pymc.baselines.greg import greg
from saeme_pymc.baselines.mc_simex import mc_simex
from saeme_pymc.baselines.nested_error import nested_error
from saeme_pymc.baselines.ybarra_lohr import ybarra_lohr

__all__ = [
    "calibrated_knn",
    "direct",
    "empirical_best",
    "fay_herriot",
    "generalised_raking",
    "greg",
    "mc_simex",
    "nested_error",
    "ybarra_lohr",
]
