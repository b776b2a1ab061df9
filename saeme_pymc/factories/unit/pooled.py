"""The first step of ``nested.py`` for thousands of clusters, at a cost that follows the areas.

A cluster with the total power n and the mean residual r keeps k = 1 / (1 + ρt) of its variance,
where ρ is the ratio of the two variances and t is known. All that is passed up are sums of k times
n, nr and nr². As a function of log t, k is so smooth that interpolating it between some twenty
nodes is exact to about 1e-10. The sums at each node are then found once, before any sampling.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from saeme_pymc.arrays import Backend, Draws, Floats, Ints, Named, Singles, Value
from saeme_pymc.components.effects.effect import Effect
from saeme_pymc.components.effects.term import Term
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.numerics.blocks import blocks
from saeme_pymc.numerics.groups import group_sums

_DIGITS = 10
_MOST_COLUMNS = 40


class PassedUp(NamedTuple):
    """With the clusters integrated out."""

    log_density: Value  # of their means, but for the errors' normalising constant
    precision: Value  # by area
    pull: Value


@dataclass(frozen=True)
class Pooled:
    """Each r is a sum of whitened columns, whose weights follow from the other terms."""

    sigma: str
    whitening: dict[str, Floats]  # by variable: takes it to those weights
    origin: Floats  # the weights where all the variables are zero
    nodes: Floats  # values of t
    counts: Floats  # by node
    powers: Floats  # nodes × areas: the sums of n
    columns: Floats  # (nodes × columns) × areas: the sums of n times each
    squares: Floats  # nodes × (columns × columns)
    # By cluster, for its own effect.
    parents: Ints
    t: Singles
    error_sds: Singles  # of its mean, over sigma_unit
    basis: Singles  # columns × clusters

    def passed_up(self, named: Named, xp: Backend) -> PassedUp:
        """On tensors, or on arrays with the draws first."""
        variance = named["sigma_unit"][..., None] ** 2
        kept = 1 / (1 + named[self.sigma][..., None] ** 2 / variance * self.nodes)
        weights = self._weights(named)

        def with_weights(values: Value) -> Value:
            products = values[..., :, None] * weights[..., None, :]
            return products.reshape((-1,) if xp is not np else (len(products), -1))

        precision = kept / variance
        squares = (precision @ self.squares * with_weights(weights)).sum(axis=-1)
        log_density = (xp.log(kept) @ self.counts - squares) / 2
        return PassedUp(
            log_density, precision @ self.powers, with_weights(precision) @ self.columns
        )

    def draw(self, draws: Draws, above: Floats, rng: np.random.Generator, out: Floats) -> None:
        """The clusters' effects, given the areas' sums. Single precision halves the time."""
        sigma, weights = draws["sigma_unit"][:, None], self._weights(draws).astype(np.float32)
        ratios, above = (draws[self.sigma][:, None] / sigma) ** 2, above.astype(np.float32)
        for block in blocks(len(out), len(self.t), 60_000):
            share = ratios[block].astype(np.float32) * self.t  # which becomes 1 − k
            share /= share + 1
            drawn = rng.standard_normal(share.shape, np.float32)
            drawn *= np.sqrt(share) * self.error_sds * sigma[block].astype(np.float32)
            drawn += share * (weights[block] @ self.basis - above[block].take(self.parents, 1))
            out[block] = drawn

    def _weights(self, named: Named) -> Value:
        return sum((named[name] @ own for name, own in self.whitening.items()), self.origin)


def pooled(
    cells: Sample, effect: Effect, others: list[Term], parents: Ints, areas: int
) -> Pooled | None:
    """``cells`` has a row for each of the effect's levels. ``None`` if nothing would be saved."""
    sigma, n = effect.grouping.sigma, cells.power
    parts = {term.variable: term.columns(cells.units).as_sparse() for term in others}
    if effect.parameters != (sigma,) or not effect.is_normal:
        return None
    t = n * effect.chain({sigma: np.ones(())}).variance
    nodes, shares = _interpolation(np.log(t))
    width = sum(part.shape[1] for part in parts.values())
    if width > _MOST_COLUMNS or len(nodes) * areas > 2 * len(n):
        return None
    matrix = np.column_stack([*(-part.toarray() for part in parts.values()), cells.outcome])
    basis, triangle = np.linalg.qr(matrix * np.sqrt(n)[:, None])
    ends = np.cumsum([part.shape[1] for part in parts.values()])
    whitening = dict(zip(parts, np.split(triangle.T, ends), strict=False))
    by_column = basis * np.sqrt(n)[:, None]
    return Pooled(
        sigma,
        whitening,
        triangle[:, -1],
        np.exp(nodes),
        shares.sum(axis=0),
        group_sums(parents, shares * n[:, None], areas).T,
        np.hstack([group_sums(parents, by_column * own[:, None], areas) for own in shares.T]).T,
        np.array([((basis.T * own) @ basis).ravel() for own in shares.T]),
        parents,
        t.astype(np.float32),
        (n**-0.5).astype(np.float32),
        np.ascontiguousarray(basis.T / np.sqrt(n), np.float32),
    )


def _interpolation(x: Floats) -> tuple[Floats, Floats]:
    """Nodes, and points × nodes. The poles of k are π from the real line, which sets the rate."""
    middle, half = (x.max() + x.min()) / 2, max(np.ptp(x) / 2, 1e-3)
    count = math.ceil(_DIGITS * math.log(10) / math.asinh(math.pi / half)) + 1
    distinct, place = np.unique(x, return_inverse=True)
    if len(distinct) <= count:
        return distinct, np.eye(len(distinct))[place]
    nodes = middle + half * np.polynomial.chebyshev.chebpts1(count)
    signs, angles = (-1.0) ** np.arange(count), (np.arange(count) + 0.5) * math.pi / count
    return nodes, BarycentricInterpolator(nodes, np.eye(count), wi=signs * np.sin(angles))(x)
