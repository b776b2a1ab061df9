"""Frequentist and design-based estimators. None of them imports PyMC."""

from contextlib import suppress

from saeme_pymc.baselines.fay_herriot import fay_herriot
from saeme_pymc.baselines.ybarra_lohr import ybarra_lohr

with suppress(ImportError):
    from saeme_pymc.baselines.direct import direct
with suppress(ImportError):
    from saeme_pymc.baselines.calibrated_knn import calibrated_knn
with suppress(ImportError):
    from saeme_pymc.baselines.generalised_raking import generalised_raking
with suppress(ImportError):
    from saeme_pymc.baselines.nested_error import nested_error
with suppress(ImportError):
    from saeme_pymc.baselines.mc_simex import mc_simex
