"""Variances as offices publish them: margins of error, codes for none, and extreme values."""

import numpy as np
from scipy.special import ndtri

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.inputs.table import Table

EXTREME = 1e12  # a variance this far from the median, either way, is zero or infinite
CENSUS_SIZE = 1e8  # the effective size of a rate that has no sampling error

# What the United States Census Bureau writes in place of an estimate or a margin of error.
_CONTROLLED = -555555555
_CODES = (-222222222, -333333333, _CONTROLLED, -666666666, -888888888, -999999999)


def is_code(values: Floats) -> Bools:
    """Which values are the Census Bureau's codes. Single precision rounds them a little."""
    return np.isclose(values[:, None], _CODES, rtol=1e-7).any(axis=1)


def margin_variances(
    table: Table, source: str | float, level: float, needed: Bools | bool
) -> Floats:
    """The variances behind margins of error. A code gives zero if controlled, and else none."""
    meaning = "It must be a margin of error: half the width of the estimate's interval."
    if not table.has(source):
        margins = table.amounts(source, meaning)
    else:
        margins = table.numbers(source, needed=needed)
        table.refuse((margins < 0) & ~is_code(margins), f"{source} is negative", meaning)
        controlled = np.isclose(margins, _CONTROLLED, rtol=1e-7)
        margins = np.where(controlled, 0, np.where(margins < 0, np.nan, margins))
    return (margins / ndtri((1 + level) / 2)) ** 2


def typical(variances: Floats) -> float:
    """The median of those above zero, which is missing if there are none."""
    positive = variances[variances > 0]
    return float(np.median(positive)) if len(positive) else np.nan


def settled(variances: Floats, median: float | None = None) -> Floats:
    """The one rule for extremes: a trace of rounding is zero, and a huge variance is missing."""
    median = typical(variances) if median is None else median
    variances = np.where(variances < median / EXTREME, 0, variances)
    return np.where(variances > median * EXTREME, np.nan, variances)
