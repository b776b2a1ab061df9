"""Correlated effects on the log-odds of a table's categories."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.factories.parts.priors import Priors, arguments
from saeme_pymc.factories.parts.variables import correlation_factor

Factor = list[list[Any]]  # the rows of a covariance's Cholesky factor, each up to its diagonal

MOST_CORRELATED = 12  # beyond this the correlations cost more time than they are worth


def lkj_factor(name: str, labels: Sequence[str], priors: Priors, width: float) -> Factor:
    """A scale for each category, half-normal by default, with LKJ(2) correlations.

    A prior called ``name`` serves every category, and ``name[label]`` serves one.
    """
    common = priors.choose(name, "scale", {"dist": "HalfNormal", "sigma": width})
    scales = []
    for k, label in enumerate(labels):
        own = f"{name}[{label}]"
        prior = priors.choose(own, "scale", common) if own in priors.given else common
        value = getattr(pm, prior["dist"])(f"{name}_raw_{k}", **arguments(prior))
        priors.start[value.name] = 0.1 if "on" in prior else 0.3
        scales.append(pt.sqrt(value) if "on" in prior else value)
    pm.Deterministic(name, pt.stack(scales), dims="contrast")
    if len(labels) > MOST_CORRELATED:
        return [[*[None] * k, scale] for k, scale in enumerate(scales)]
    rows = correlation_factor(f"{name}_correlation", len(labels))
    return [[scales[k] * entry for entry in row[: k + 1]] for k, row in enumerate(rows)]


def wishart_factor(name: str, size: int, priors: Priors) -> Factor:
    """For each group, the factor of a covariance whose inverse is Wishart(I, ``size``).

    By Bartlett's decomposition the inverse is T'T, where T is lower triangular, with
    standard normals below its diagonal and the root of a χ²(k) in the k-th place on it.
    """
    priors.used["cell_precision"] = {"dist": "Wishart", "nu": size, "V": 1}
    rows: Factor = []
    for k in range(size):
        square = pm.Gamma(f"{name}_raw_{k}", (k + 1) / 2, 0.5, dims="group")
        priors.start[square.name] = 4.0
        below = [pm.Normal(f"{name}_raw_{k}_{j}", dims="group")[:, None] for j in range(k)]
        diagonal = 1 / pt.sqrt(square)[:, None]
        row = [-diagonal * sum(below[m] * rows[m][j] for m in range(j, k)) for j in range(k)]
        rows.append([*row, diagonal])
    scales = [pt.sqrt(variance_of(row))[:, 0] for row in rows]
    pm.Deterministic(name, pt.stack(scales), dims=("contrast", "group"))
    return rows


def variance_of(row: list[Any]) -> Any:
    """One category's variance, from its row of the factor."""
    return sum(entry**2 for entry in row if entry is not None)


def guided_effects(
    name: str,
    factor: Factor,
    hints: Sequence[Any],
    precisions: Sequence[Any],
    dims: tuple[str, ...],
    tails: Any = None,
) -> list[Any]:
    """Multivariate normal effects, one array for each category; ``tails`` scales the variance.

    This is ``guided_normal`` for each category given those before it: the hints and their
    precisions change the sampler's speed, and not the posterior. A precision of ``None``
    leaves that category plainly non-centred, which is cheaper.
    """
    raw = pm.Flat(f"{name}_raw", dims=("contrast", *dims))
    scores: list[Any] = []
    effects, log_prior = [], 0.0
    for k, row in enumerate(factor):
        *earlier, spread = (e if e is None or tails is None else e * pt.sqrt(tails) for e in row)
        terms = [e * score for e, score in zip(earlier, scores, strict=True) if e is not None]
        mean = sum(terms[1:], terms[0]) if terms else 0.0
        score = raw[k]
        if precisions[k] is not None:
            kept = 1 / (1 + spread**2 * precisions[k])
            score = spread * kept * precisions[k] * (hints[k] - mean) + pt.sqrt(kept) * score
            log_prior = log_prior + 0.5 * pt.log(kept).sum()
        log_prior = log_prior - 0.5 * (score**2).sum()
        scores.append(score)
        effects.append(mean + spread * score)
    pm.Potential(f"{name}_prior", log_prior)
    return effects
