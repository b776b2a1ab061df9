"""The loops over simulated units. Numba compiles them once and keeps them on disk.

A unit's random numbers are a hash of its own key and the draw's (Steele, Lea and Flood's
SplitMix64). No generator has a state, so units can be simulated in any order and in any place.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np
from numba import types
from scipy.special import ndtri

from saeme_pymc.arrays import Floats, Ints, Keys, Singles

_Function = TypeVar("_Function", bound=Callable[..., object])

# The normal quantile is tabulated: in the probability p, and in the tails in √(−2 log p).
_STEPS, _TAIL_STEPS, _FARTHEST = 4096, 32, 9.0
_BODY = ndtri(np.arange(_STEPS + 1).clip(1, _STEPS - 1) / _STEPS)
_TAIL = ndtri(np.exp(-(np.linspace(0, _FARTHEST, _STEPS + 1).clip(min=1) ** 2) / 2))
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_TIE = 1e-9  # a cumulative share this near to a probability has reached it


def _read(axes: int, kind: object = types.float64, layout: str = "A") -> object:
    return types.Array(kind, axes, layout, readonly=True)


_INDEX, _KEYS, _VECTOR = _read(1, types.intp), _read(1, types.uint64), _read(1, layout="C")
_OUT, _WHOLE = types.float64[:, :], types.float64[:, ::1]
_inline = numba.njit(inline="always", error_model="numpy")


def _kernel(*arguments: object) -> Callable[[_Function], _Function]:
    """One signature takes every layout, so that nothing is compiled twice."""

    def compiled(function: _Function) -> _Function:
        options = {"nogil": True, "error_model": "numpy"}
        try:
            return numba.njit([arguments], cache=True, **options)(function)
        except RuntimeError:  # no folder is writable
            return numba.njit([arguments], **options)(function)

    return compiled


@_inline
def _mixed(key: np.uint64) -> np.uint64:
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@_inline
def _between(table: Floats, place: float) -> float:
    step = np.uint64(np.int64(place))
    return table[step] + (place - np.int64(place)) * (table[step + np.uint64(1)] - table[step])


@_inline
def _normal(bits: np.uint64) -> float:
    """From the highest 44 bits."""
    p = (np.int64(bits >> np.uint64(20)) + 0.5) * 2.0**-44
    if abs(p - 0.5) < 0.5 - _TAIL_STEPS / _STEPS:
        return _between(_BODY, p * _STEPS)
    depth = math.sqrt(-2 * math.log(min(p, 1 - p)))
    return math.copysign(_between(_TAIL, depth * (_STEPS / _FARTHEST)), p - 0.5)


@_inline
def _error(bits: np.uint64, mixture: Floats, factor: float, unknown: float) -> float:
    """The lowest 20 bits choose the component. A loop over them would double the time."""
    chance = np.int64(bits & np.uint64(2**20 - 1)) * 2.0**-20
    component = np.uint64(chance >= mixture[0, 0]) + np.uint64(chance >= mixture[0, 1])
    sd = factor * mixture[2, component]
    if unknown > 0:
        sd = math.sqrt(sd * sd + unknown)
    return factor * mixture[1, component] + sd * _normal(bits)


def components(weights: Floats, means: Floats, sds: Floats) -> Floats:
    """A normal mixture as ``simulate`` takes it, from draws × at most three components."""
    errors = np.ones((len(weights), 3, 3))
    errors[..., : weights.shape[1]] = np.stack([weights.cumsum(axis=1), means, sds], axis=1)
    return errors


@_kernel(
    _OUT, _KEYS, _KEYS, _INDEX, _read(3), _read(3), _read(2), _read(2, types.float32), _read(3)
)
def simulate(
    out: Floats,
    draw_keys: Keys,
    row_keys: Keys,
    copies: Ints,
    mean: Floats,
    shares: Floats,
    variance: Floats,
    spread: Singles,
    errors: Floats,
) -> None:
    """Fill draws × units with latent outcomes. A row stands for ``copies`` units.

    ``mean`` and ``shares`` are draws × classes × rows. ``errors`` is from ``components``.
    """
    classes, rows = mean.shape[1:]
    for draw in range(len(draw_keys)):
        mixture, draw_key, filled = errors[draw].copy(), draw_keys[draw], out[draw]
        centres, factors, unknown = mean[draw], spread[draw], variance[draw]
        if classes == 1 and len(filled) == rows:  # the usual case, without the loops within a row
            for row in range(np.uint64(rows)):
                bits = _mixed(row_keys[row] + draw_key + _GOLDEN)
                filled[row] = centres[0, row] + _error(bits, mixture, factors[row], unknown[row])
            continue
        unit = 0
        for row in range(rows):
            key = row_keys[row] + draw_key
            for _ in range(copies[row]):
                key += _GOLDEN
                bits, chosen = _mixed(key), 0
                left = np.int64(_mixed(bits) >> np.uint64(11)) * 2.0**-53
                for one in range(classes - 1):
                    left -= shares[draw, one, row]
                    chosen += left >= 0
                error = _error(bits, mixture, factors[row], unknown[row])
                filled[unit] = centres[chosen, row] + error
                unit += 1


@_kernel(_OUT, _read(2), _VECTOR, types.float64, types.float64)
def look_up(out: Floats, latent: Floats, table: Floats, low: float, high: float) -> int:
    """Interpolate in an even grid. Returns how many values lie off it, which are left missing."""
    steps, missed = len(table) - 1, 0
    density = steps / (high - low)
    for draw in range(latent.shape[0]):
        for unit in range(latent.shape[1]):
            place = (latent[draw, unit] - low) * density
            if 0 <= place < steps:
                out[draw, unit] = _between(table, place)
            else:
                out[draw, unit] = np.nan
                missed += 1
    return missed


@_kernel(types.float64[:, :, :], _WHOLE, _VECTOR, _read(2), _INDEX)
def add_up(out: Floats, values: Floats, weights: Floats, line: Floats, starts: Ints) -> None:
    """Fill 4 × draws × groups: the sums of the values, and of three powers of their shortfalls."""
    for draw in range(len(values)):
        for group in range(len(starts) - 1):
            total = poor = gap = severity = 0.0
            for unit in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
                value, weight, limit = values[draw, unit], weights[unit], line[draw, unit]
                shortfall = max(limit - value, 0.0) / limit
                total += weight * value
                poor += weight * (value < limit)
                gap += weight * shortfall
                severity += weight * shortfall * shortfall
            out[0, draw, group], out[1, draw, group] = total, poor
            out[2, draw, group], out[3, draw, group] = gap, severity


@numba.njit(error_model="numpy")
def _weighted_quantile(values: Floats, running: Floats, probability: float) -> float:
    """The first value whose running weight reaches the share, averaged with the next at a tie."""
    last = len(values) - 1
    reaches = min(np.searchsorted(running, (probability - _TIE) * running[last]), last)
    passes = min(np.searchsorted(running, (probability + _TIE) * running[last]), last)
    return (values[reaches] + values[passes]) / 2


@numba.njit(error_model="numpy")
def _counted_quantile(values: Floats, running: Floats, probability: float) -> float:
    """R's default rule, with each value repeated as often as its whole weight says."""
    last = len(values) - 1
    place = (running[last] - 1) * probability
    low = values[min(np.searchsorted(running, math.floor(place) + 0.5), last)]
    high = values[min(np.searchsorted(running, math.floor(place) + 1.5), last)]
    return low + (place - math.floor(place)) * (high - low)


@numba.njit(error_model="numpy")
def _cut(values: Floats, running: Floats, income: Floats, share: float) -> tuple[float, float]:
    """The people up to a quantile, and their income. A tie there is split."""
    boundary = _weighted_quantile(values, running, share)
    last = np.searchsorted(values, boundary, side="right") - 1
    is_tied = last > 0 and values[last - 1] == boundary
    people = share * running[-1] if is_tied else running[last]
    return people, income[last] - (running[last] - people) * boundary


@numba.njit(error_model="numpy")
def _quintile_share(values: Floats, running: Floats, income: Floats) -> float:
    poor, of_poor = _cut(values, running, income, 0.2)
    rest, of_rest = _cut(values, running, income, 0.8)
    if rest == running[-1] or of_poor <= 0:
        return np.nan
    return (income[-1] - of_rest) / (running[-1] - rest) * poor / of_poor


@_kernel(_OUT, _read(2), _read(2, types.intp), _VECTOR, _VECTOR, types.boolean)
def rank(
    out: Floats, values: Floats, order: Ints, weights: Floats, probabilities: Floats, whole: bool
) -> None:
    """Fill (2 + quantiles) × draws for one group: Gini, the quintile share ratio, the quantiles.

    An empty ``order`` says that the values are sorted and the weights equal.
    """
    units = values.shape[1]
    ranked, running, income = np.empty(units), np.empty(units), np.empty(units)
    for draw in range(len(values)):
        people = total = area = 0.0
        for place in range(units):
            unit = np.uint64(order[draw, place] if order.shape[1] else place)
            value, weight = values[draw, unit], weights[unit]
            area += weight * value * (2 * people + weight)
            people += weight
            total += weight * value
            ranked[place], running[place], income[place] = value, people, total
        gini = area / (people * total) - 1 if ranked[0] < ranked[-1] else 0.0
        out[0, draw] = gini if total > 0 else np.nan
        out[1, draw] = _quintile_share(ranked, running, income)
        for which, probability in enumerate(probabilities):
            if whole:
                out[2 + which, draw] = _counted_quantile(ranked, running, probability)
            else:
                out[2 + which, draw] = _weighted_quantile(ranked, running, probability)
