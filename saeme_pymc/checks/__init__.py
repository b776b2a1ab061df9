"""The checks that statistical offices apply before they publish. Each returns a ``Check``."""

from saeme_pymc.checks.assumptions import morans_i, residuals
from saeme_pymc.checks.brown import calibration, goodness_of_fit, overlap, regression
from saeme_pymc.checks.check import Check
from saeme_pymc.checks.differential import differential_errors
from saeme_pymc.checks.precision import reliability
from saeme_pymc.checks.predictive import posterior_predictive
from saeme_pymc.checks.suite import run_all
from saeme_pymc.checks.weights import weights

__all__ = [
    "Check", "calibration", "differential_errors", "goodness_of_fit", "morans_i", "overlap",
    "posterior_predictive", "regression", "reliability", "residuals", "run_all", "weights",
]  # fmt: skip
