"""What noisy covariates say about the true ones."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from saeme_pymc.arrays import Bools, Floats, Value
from saeme_pymc.numerics.arithmetic import times, total

Square: TypeAlias = Sequence[Sequence[Value]] | Floats  # indexed [j][l]


class Correction(NamedTuple):
    """The distribution of β'x given the noisy x̂, as a change to the naive β'x̂."""

    shift: Value
    variance: Value
    innovations: list[tuple[Value, Value]]  # independent (residual, variance) pairs that make up x̂


def correct(
    slopes: Sequence[Value],
    error_cov: Square,
    residuals: Sequence[Value] | None = None,
    true_cov: Square | None = None,
    *,
    shared: Floats | None = None,
    gaps: Bools | None = None,
) -> Correction:
    """Integrate the true covariates x out of β'x.

    With x ~ N(m, Σ), x̂ ~ N(x, C), S = Σ + C and g = Cβ, the shift is −g'S⁻¹(x̂ − m) and
    the variance is β'Cβ − g'S⁻¹g. C is never inverted, so it may be singular or zero.

    Parameters
    ----------
    slopes
        β, indexed ``[j]``.
    error_cov
        C, indexed ``[j][l]``; only the lower triangle is read.
    residuals, true_cov
        x̂ − m and Σ. Without them x has a flat prior: the functional model.
    shared
        c, indexed ``[j]``: the covariance of x̂ − x with another error e. The result is then for
        β'x + e, less the variance of e itself. So g is Cβ − c, and the variance loses 2β'c.
    gaps
        Where x̂ is only a stand-in, indexed ``[j]``. C and c must be zero there, and the
        innovation is no data.
    """
    indices = range(len(slopes))
    error = [[error_cov[j][i] for i in range(j + 1)] for j in indices]
    g = [total([times(slopes[i], error[max(j, i)][min(j, i)]) for i in indices]) for j in indices]
    shift: Value = 0.0
    variance = sum(g[j] * slopes[j] for j in indices)
    if shared is not None:
        g = [g[j] - shared[j] for j in indices]
        variance = variance - 2 * sum(slopes[j] * shared[j] for j in indices)
    if residuals is None or true_cov is None:
        return Correction(shift, variance, [])

    if gaps is not None:  # there β'x is β'm, and an unknown β'(x − m) that the others inform
        unknown = [slopes[j] * gaps[j].astype(float) for j in indices]
        spread = [sum(true_cov[j][i] * unknown[i] for i in indices) for j in indices]
        g = [g[j] - spread[j] for j in indices]
        shift = -sum(unknown[j] * residuals[j] for j in indices)
        variance = variance + sum(unknown[j] * spread[j] for j in indices)

    both = [[total([true_cov[j][i], error[j][i]]) for i in range(j + 1)] for j in indices]
    r, innovations = list(residuals), []
    for j in indices:  # Gaussian elimination: condition on one covariate at a time
        pivot = both[j][j]
        innovations.append((r[j], pivot))
        shift = shift - _if_seen(g[j] / pivot * r[j], gaps, j)
        variance = variance - _if_seen(g[j] ** 2 / pivot, gaps, j)
        for later in indices[j + 1 :]:
            factor = _if_seen(both[later][j] / pivot, gaps, j)
            r[later] = r[later] - factor * r[j]
            g[later] = g[later] - factor * g[j]
            for i in range(j + 1, later + 1):
                both[later][i] = both[later][i] - factor * both[i][j]
    return Correction(shift, variance, innovations)


def _if_seen(value: Value, gaps: Bools | None, j: int) -> Value:
    return value if gaps is None else value * (1.0 - gaps[j])


def draw_residuals(
    error_cov: Square, true_cov: Square, shape: tuple[int, ...], rng: np.random.Generator
) -> list[Floats]:
    """A draw of x̂ − m, each covariate given those before it."""
    drawn: list[Floats] = []
    for _ in range(len(true_cov)):
        so_far = [*drawn, 0.0]
        at_zero, variance = correct([0.0] * len(so_far), error_cov, so_far, true_cov).innovations[
            -1
        ]
        drawn.append(np.sqrt(variance) * rng.standard_normal(shape) - at_zero)
    return drawn
