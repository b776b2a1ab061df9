"""Pictures of results. Each takes ``ax=None`` and returns the Matplotlib axes."""

from saeme_pymc.plots.accuracy import scores
from saeme_pymc.plots.categories import transition, true_category
from saeme_pymc.plots.diagnostics import (
    against_direct,
    calibration,
    goodness_of_fit,
    morans_i,
    overlap,
    pareto_k,
    posterior_predictive,
    quantiles,
    residuals,
)
from saeme_pymc.plots.knn import cross_validation
from saeme_pymc.plots.maps import area_map
from saeme_pymc.plots.methods import cell_size, cv, errors, estimates, parameter
from saeme_pymc.plots.series import series
from saeme_pymc.plots.smooths import smooth

__all__ = [
    "against_direct", "area_map", "calibration", "cell_size", "cross_validation", "cv", "errors",
    "estimates", "goodness_of_fit", "morans_i", "overlap", "parameter", "pareto_k",
    "posterior_predictive", "quantiles", "residuals", "scores", "series", "smooth",
    "transition", "true_category",
]  # fmt: skip
