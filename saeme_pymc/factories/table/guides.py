"""What a table's sample roughly says about its effects. It only guides the sampler."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saeme_pymc.arrays import Floats, Value
from saeme_pymc.factories.table.data import TableData
from saeme_pymc.factories.table.effects import Factor, variance_of
from saeme_pymc.inputs.cross_table import shares
from saeme_pymc.numerics.normals import Hint

_WEAK = 16.0  # if no cell's log-odds has this precision, the sampler needs no guide to the cells


class RoughCells(NamedTuple):
    """Contrast × group × area: what each cell's own sample says, and how precisely."""

    log_odds: Floats
    precision: Floats
    is_weak: bool


def rough_cells(data: TableData, paper_priors: bool) -> RoughCells:
    """One Newton step from the smoothed shares towards the sample's own."""
    counts = data.table.sample.effective
    smoothed = shares(counts + 2 * data.table.pooled_shares()).clip(min=1e-6)
    size = counts.sum(axis=2, keepdims=True)
    working = np.log(smoothed) + counts / np.maximum(size * smoothed, 1e-12) - 1
    precision = (size * smoothed * (1 - smoothed) * data.table.allowed).T[data.others]
    is_weak = not paper_priors and precision.max() < _WEAK
    return RoughCells(data.against_reference(working), precision, is_weak)


def between_areas(rough: RoughCells) -> list[Hint]:
    """How far each area's log-odds lie from those of its groups in all areas."""
    weights = np.maximum(rough.precision, 1e-9)
    pooled = np.average(rough.log_odds, axis=2, weights=weights, keepdims=True)
    gaps = np.average(rough.log_odds - pooled, axis=1, weights=weights)
    return list(map(Hint, gaps, weights.sum(axis=1)))


def area_hints(rough: RoughCells, means: Sequence[Value], cell_factor: Factor) -> list[Hint]:
    """What an area's groups together say about its shared effect."""
    hints = []
    for k, mean in enumerate(means):
        variance = 0.1 if rough.is_weak else variance_of(cell_factor[k])
        weights = 1 / (variance + 1 / np.maximum(rough.precision[k], 1e-9))
        precision = weights.sum(axis=0)
        hints.append(
            Hint((weights * (rough.log_odds[k] - mean)).sum(axis=0) / precision, precision)
        )
    return hints


def cell_hints(rough: RoughCells, means: Sequence[Value]) -> list[Hint | None]:
    """What each cell says about its own effect, if any says much."""
    if rough.is_weak:
        return [None] * len(means)
    return [Hint(rough.log_odds[k] - mean, rough.precision[k]) for k, mean in enumerate(means)]
