"""Correlated effects on the log-odds of a table's categories."""

from collections.abc import Sequence
from typing import TypeAlias

import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.arrays import Tensor
from saeme_pymc.building.builder import Builder
from saeme_pymc.building.correlations import correlation_factor
from saeme_pymc.building.guided import guided_scores
from saeme_pymc.numerics.normals import Hint, Normal

# The rows of a covariance's Cholesky factor, each up to its diagonal. None stands for a zero.
Factor: TypeAlias = list[list[Tensor | None]]

MOST_CORRELATED = 12  # beyond this the correlations cost more time than they are worth


def lkj_factor(build: Builder, name: str, labels: Sequence[str], width: float) -> Factor:
    """A scale for each category, half-normal by default, with LKJ(2) correlations.

    A prior called ``name`` serves every category, and ``name[label]`` serves one.
    """
    priors = build.priors
    common = priors.choose(name, "scale", {"dist": "HalfNormal", "sigma": width})
    scales = []
    for k, label in enumerate(labels):
        own = f"{name}[{label}]"
        prior = priors.choose(own, "scale", common) if own in priors.given else common
        if "on" in prior:
            scales.append(pt.sqrt(build.random(f"{name}_raw_{k}", prior, start=0.1)))
        else:
            scales.append(build.random(f"{name}_raw_{k}", prior, start=0.3))
    named = build.derived(name, pt.stack(scales), "contrast")
    scales = [named[k] for k in range(len(labels))]  # so that pm.do on the name takes effect
    if len(labels) > MOST_CORRELATED:
        return [[*[None] * k, scale] for k, scale in enumerate(scales)]
    factor = correlation_factor(name, len(labels), f"{name}_correlation_raw", priors)
    return [[scale * factor[k, j] for j in range(k + 1)] for k, scale in enumerate(scales)]


def wishart_factor(build: Builder, name: str, size: int) -> Factor:
    """For each group, the factor of a covariance whose inverse is Wishart(I, ``size``).

    By Bartlett's decomposition the inverse is T'T, where T is lower triangular, with
    standard normals below its diagonal and the root of a χ²(k) in the k-th place on it.
    """
    build.priors.used["cell_precision"] = {"dist": "Wishart", "nu": size, "V": 1}
    rows: list[list[Tensor]] = []
    for k in range(size):
        square = pm.Gamma(f"{name}_raw_{k}", (k + 1) / 2, 0.5, dims="group")
        build.priors.start[square.name] = 4.0
        below = [pm.Normal(f"{name}_raw_{k}_{j}", dims="group")[:, None] for j in range(k)]
        diagonal = 1 / pt.sqrt(square)[:, None]
        row = [-diagonal * sum(below[m] * rows[m][j] for m in range(j, k)) for j in range(k)]
        rows.append([*row, diagonal])
    scales = [pt.sqrt(variance_of(row))[:, 0] for row in rows]
    pm.Deterministic(name, pt.stack(scales), dims=("contrast", "group"))
    return rows


def variance_of(row: list[Tensor | None]) -> Tensor:
    """One category's variance, from its row of the factor."""
    return sum(entry**2 for entry in row if entry is not None)


def guided_effects(
    name: str,
    factor: Factor,
    hints: Sequence[Hint | None],
    dims: tuple[str, ...],
    tails: Tensor | None,
) -> list[Tensor]:
    """Multivariate normal effects, one array for each category; ``tails`` scales the variance.

    Each category is a guided normal given those before it: the hints change the sampler's
    speed, and not the posterior. One with no hint is plainly non-centred, which is cheaper.
    """
    stretch = 1.0 if tails is None else pt.sqrt(tails)
    scores: list[Tensor] = []
    effects = []
    for k, (row, hint) in enumerate(zip(factor, hints, strict=True)):
        earlier = zip(row[:k], scores, strict=True)
        mean = sum(entry * stretch * score for entry, score in earlier if entry is not None)
        spread = pt.as_tensor(row[k]) * stretch
        scores.append(guided_scores(f"{name}_raw_{k}", Normal(mean, spread**2), spread, hint, dims))
        effects.append(mean + spread * scores[k])
    return effects
