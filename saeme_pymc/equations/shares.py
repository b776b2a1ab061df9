"""How the true classes are shared out in each area."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import helmert

from saeme_pymc.equations.unit import UnitForm
from saeme_pymc.inputs.units import Units


def contrasts(classes: int) -> np.ndarray:
    """Classes × (classes − 1), orthonormal and summing to zero, so that no class is special."""
    return helmert(classes).T


def class_counts(form: UnitForm, units: Units) -> np.ndarray:
    """Classes × areas, by the categories as they are written."""
    counts = np.zeros((len(form.classes), len(units.areas)))
    np.add.at(counts, (form.written_class(units), units.area), units.count)
    return counts


def log_ratios(counts: np.ndarray) -> np.ndarray:
    """The contrasts of the smoothed log-shares in each area."""
    return contrasts(len(counts)).T @ np.log(counts + 0.5)


def expected_contrasts(named: Mapping[str, Any], population_ratios: np.ndarray | None) -> Any:
    """The mean of each area's true log-ratios, which follow the population's if it is known."""
    mean = named["share_intercept"][..., None]
    if "share_slope" not in named:
        return mean
    return mean + named["share_slope"][..., None, None] * population_ratios
