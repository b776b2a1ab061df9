"""Many fits: simulation studies, cross-validation and batches, on one machine or a Dask cluster."""

from saeme_pymc.studies.batches import batch
from saeme_pymc.studies.calibration import Calibration, calibrate
from saeme_pymc.studies.error_sizes import Sensitivity, sensitivity
from saeme_pymc.studies.metrics import Study
from saeme_pymc.studies.planning import sample_sizes
from saeme_pymc.studies.risk_utility import RiskUtility, risk_utility
from saeme_pymc.studies.samples import repeated_samples
from saeme_pymc.studies.simulation import Trial, run
from saeme_pymc.studies.validated import CrossValidation
from saeme_pymc.studies.validation import cross_validate

__all__ = [
    "Calibration",
    "CrossValidation",
    "RiskUtility",
    "Sensitivity",
    "Study",
    "Trial",
    "batch",
    "calibrate",
    "cross_validate",
    "repeated_samples",
    "risk_utility",
    "run",
    "sample_sizes",
    "sensitivity",
]
