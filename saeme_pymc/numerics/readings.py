"""Readings whose known error variances differ widely."""

import numpy as np
from scipy.optimize import brentq

from saeme_pymc.arrays import Bools, Floats

_FEWEST = 5
_SWAMPED = 2.0  # times their variance, from which the imprecise readings would set the scale


def trust_in(values: Floats, variances: Floats) -> Floats:
    """A factor of at most 1 for each reading's distance from the others.

    It gives an imprecise reading the spread of the rest. All are 1 if that would change little.
    """
    if len(values) < 2 * _FEWEST or np.ptp(variances) == 0:
        return np.ones(len(values))
    usual = np.sort(variances)[max(len(values) // 4, _FEWEST)]
    for _ in range(3):
        usual = max(usual, values[variances <= usual].var())
    trust = np.sqrt(usual / np.maximum(variances, usual)) if usual > 0 else np.ones(len(values))
    gaps = values - np.average(values, weights=trust**2)
    return trust if values.var() > _SWAMPED * np.mean((trust * gaps) ** 2) else np.ones(len(values))


def steadied(
    matrix: Floats, columns: tuple[int, ...], error_cov: Floats, gaps: Bools | None
) -> Floats:
    """With its imprecise readings drawn in, so that they set no prior's scale and mislead no guide.

    ``error_cov`` is rows × columns × columns. The likelihood never sees this matrix.
    """
    for j, column in enumerate(columns):
        seen = np.ones(len(matrix), dtype=bool) if gaps is None else ~gaps[:, j]
        values = matrix[seen, column]
        if (trust := trust_in(values, error_cov[seen, j, j])).min(initial=1) < 1:
            matrix, centre = matrix.copy(), np.average(values, weights=trust**2)
            matrix[:, column] = centre
            matrix[seen, column] += trust * (values - centre)
    return matrix


def reliability(values: Floats, variances: Floats) -> float:
    """The true values' share of a reading's variance, on average over the readings.

    Their variance is that at which the weighted squares equal their expectation (Paule and Mandel
    1982), so an imprecise reading counts for little in it.
    """

    def excess(between: float) -> float:
        weights = 1 / (between + variances)
        gaps = values - np.average(values, weights=weights)
        return float(weights @ gaps**2) - (len(values) - 1)

    most = 2 * values.var(ddof=1)
    if not most > 0 or excess(1e-12 * most) <= 0:
        return 0.0
    between = brentq(excess, 1e-12 * most, most, xtol=1e-12 * most)
    return float(np.mean(between / (between + variances)))
