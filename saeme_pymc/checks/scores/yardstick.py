"""The one direct estimate, and the one variance, by which all the methods are scored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.checks.scores.jackknife import Jackknife, WeightedMean, jackknife_of, weighted_mean
from saeme_pymc.checks.scores.placed import Placed, matches
from saeme_pymc.results.response import Pull

_ROUNDED = 1e-3  # of the sampling variance: what a table's rounding may add to a squared gap
_CLEARLY_MORE = 1.25  # a stated variance, over one from units that may not know their clusters


@dataclass(frozen=True)
class ByUnit:
    """The design of a yardstick that has its units."""

    source: Placed
    used: Ints  # the units that have a row and a weight
    jackknife: Jackknife
    mean: WeightedMean
    clusters: int

    def covariance(self, part: Placed, place: Ints, pull: Pull) -> Floats:
        """By row, with a pull of another result's units, which are at ``place`` among these."""
        own = weighted_mean(part.unit_rows, pull.weight, pull.residual, pull.size)
        here = np.zeros((2, len(self.source.unit_rows) + 1))
        here[:, np.where(part.unit_rows >= 0, place, -1)] = own
        return self.jackknife.covariance(WeightedMean(*here[:, self.used]), self.mean)


@dataclass(frozen=True)
class Yardstick:
    """By row. The variance is missing where the survey cannot show it."""

    direct: Floats
    variance: Floats
    own_bias: Floats  # as the row's own jackknife has it
    bias_scale: Floats  # its multiple of the bias that the rows share
    units: ByUnit | None = None
    unseen: float = 0.0  # the share of the variance that the units' clusters do not show

    @property
    def bias(self) -> Floats:
        """A weighted mean is a ratio. A row's own estimate of that bias goes with its error."""
        return self.bias_scale * self.own_bias.sum() / max(self.bias_scale.sum(), 1e-300)

    def is_same(self, direct: Floats) -> bool:
        """Whether those are its own direct estimates."""
        return self.agree(direct, self.direct)

    def agree(self, one: Floats, other: Floats) -> bool:
        """Whether two sets of direct estimates are one, as far as a rounded table would show."""
        gaps = (one - other)[~np.isnan(one + other)]
        slack = _ROUNDED * max(_typical(self.variance), 0)
        return len(gaps) > 0 and bool(np.mean(gaps**2) <= slack)


def yardstick_of(parts: Sequence[Placed]) -> Yardstick:
    """From the result that was told most of the design, or else the most cautious variances."""
    with_units = [part for part in parts if part.has_values]
    if not with_units:
        source = max(parts, key=lambda part: (part.is_direct, _typical(part.variance)))
        return Yardstick(source.direct, source.variance, *np.zeros((2, len(source.index))))
    source = max(with_units, key=_completeness)
    found = of_units(source, *_chances(source, parts))
    stated = [part for part in parts if part.response.units is None and not source.is_direct]
    stated = [part for part in stated if found.is_same(part.direct)]
    if source.units.tells_variance and not stated:
        return found
    plain = of_units(source, *np.zeros((2, len(source.unit_rows)))).variance
    variance = max((part.variance for part in (source, *stated)), key=_typical)
    both = ~np.isnan(variance + plain)
    ratio = variance[both].sum() / max(plain[both].sum(), 1e-300)
    if source.units.tells_variance and ratio < _CLEARLY_MORE:
        return found
    unsampled = np.where(plain > 0, found.variance / np.where(plain > 0, plain, 1), 1)
    return replace(found, variance=variance * unsampled, unseen=1 - 1 / max(ratio, 1))


def of_units(source: Placed, first_stage: Floats, second_stage: Floats) -> Yardstick:
    """Given each unit's chances at the two stages."""
    units, rows = source.units, len(source.index)
    assert units.value is not None
    used = np.flatnonzero((source.unit_rows >= 0) & (units.weight > 0))
    row, value, size = source.unit_rows[used], units.value[used], units.size[used]
    amount = np.bincount(row, units.weight[used] * size, rows)
    share = units.weight[used] / np.maximum(amount, 1e-300)[row]
    chances = first_stage[used], second_stage[used]
    jackknife = jackknife_of(rows, row, units.cluster[used], units.stratum[used], chances)
    mean, pieces = weighted_mean(row, share, value, size), jackknife.pieces
    known = (amount > 0) & (pieces > 1)
    unsampled = np.bincount(jackknife.row, jackknife.between, rows) / np.maximum(pieces, 1)
    return Yardstick(
        direct=np.where(amount > 0, np.bincount(row, share * value, rows), np.nan),
        variance=np.where(known, jackknife.covariance(mean, mean), np.nan),
        own_bias=known * jackknife.bias(mean),
        bias_scale=known * unsampled / np.maximum(pieces, 1),
        units=ByUnit(source, used, jackknife, mean, len(np.unique(units.cluster[used]))),
    )


def _completeness(part: Placed) -> tuple[bool, ...]:
    units, row = part.units, part.unit_rows + 1
    typical = np.bincount(row, units.weight) / np.maximum(np.bincount(row), 1)
    return (
        not np.allclose(units.weight, typical[row]),
        not units.tells_variance,
        len(np.unique(units.cluster)) < len(row),
        units.first_stage is not None,
        part.is_direct,
    )


def _chances(source: Placed, parts: Sequence[Placed]) -> tuple[Floats, Floats]:
    """Of each unit's cluster, and of the unit in it, from whatever any result knows of them.

    Where only their product is known it is all put on the first stage, which is cautious.
    """
    units, row = source.units, source.unit_rows + 1
    first, second, overall = units.first_stage, None, None
    for part in parts:
        if overall is None and (fraction := part.response.fraction) is not None:
            mean_weight = np.bincount(row, units.weight) / np.maximum(np.bincount(row), 1)
            overall = np.append(0, part.by_row(fraction, 0))[row] * mean_weight[row]
            overall = (overall / np.maximum(units.weight, 1e-300)).clip(max=1)
        if second is None and part.response.units is not None:
            place = None if part.units.second_stage is None else matches(source, part)
            if place is not None and part.units.second_stage is not None:
                second = np.append(part.units.second_stage, 1)[place]
    if overall is None and first is not None and units.weight.max() > 1:  # so they are true weights
        overall = 1 / np.maximum(units.weight, 1)
    ones = np.ones(len(row))
    if overall is None:
        return np.zeros(len(row)) if first is None else first, ones if second is None else second
    if first is None:
        second = ones if second is None else second
        return (overall / second).clip(max=1), second
    return first, (overall / np.maximum(first, 1e-300)).clip(max=1) if second is None else second


def _typical(variance: Floats) -> float:
    known = variance[~np.isnan(variance)]
    return float(known.mean()) if len(known) else -1.0
