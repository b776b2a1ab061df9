"""How a result's estimates move with its sample, which is what scoring them needs.

Its units are microdata, and are in no public file. ``checks/scores`` reads it.
"""

from dataclasses import replace
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Bools, Floats, Ints
from saeme_pymc.records import record

_Held = TypeVar("_Held", bound="Surveyed | Pull | Benchmarks | Response")


@record("surveyed")
class Surveyed:
    """The sampled units, and as much of their design as the estimator was told.

    A row's direct estimate is Σ weight × value / Σ weight × size.
    """

    key: Ints  # from the sample's index, to find the unit in another result
    outcome: Floats  # as it was recorded, to confirm that it is the same unit
    row: Ints  # of the result, or −1
    value: Floats | None  # ``None`` if the estimator cannot make a direct estimate
    size: Floats
    weight: Floats
    cluster: Ints
    stratum: Ints
    first_stage: Floats | None = None  # the sampled share of its stratum's clusters
    second_stage: Floats | None = None  # the sampled share of its cluster's units
    tells_variance: bool = True  # replicates and calibration say more than clusters and strata


@record("pull")
class Pull:
    """A part of each row's estimate: Σ weight × residual over its units, a weighted mean."""

    weight: Floats
    residual: Floats
    size: Floats  # the trials or people that a residual is the sum for

    def times(self, factor: Floats) -> Self:
        """With each unit's weight multiplied."""
        return replace(self, weight=self.weight * factor)


@record("benchmarks")
class Benchmarks:
    """By row: the target that its region was moved to."""

    index: pd.Index
    region: Ints
    share: Floats  # its weight in the region's figure
    slope: Floats  # of its estimate in the target
    target: Floats


@record("response")
class Response:
    """An estimate moves by ``slope`` times its direct estimate's error, and by its pulls."""

    index: pd.Index
    direct: Floats
    variance: Floats  # of the direct estimate, as the estimator had it
    slope: Floats
    units: Surveyed | None = None
    pulls: tuple[Pull, ...] = ()
    sizes: Floats | None = None  # each row's population, as the units' sizes count it
    # Rows × periods. A model that knows how its periods' errors go together has the first. One
    # that takes them as independent has the second, its slope in the other periods' estimates.
    period_correlation: pd.DataFrame | None = None
    period_slopes: pd.DataFrame | None = None
    benchmarks: Benchmarks | None = None
    others: tuple["Response", ...] = ()  # of an average, whose estimates are the sum of them all

    @property
    def parts(self) -> tuple["Response", ...]:
        """Itself and the others."""
        return (self, *(part for other in self.others for part in other.parts))

    @property
    def fraction(self) -> Floats | None:
        """The share of each row's population that was sampled, if that is known."""
        if self.units is None or self.sizes is None:
            return None
        return (self.by_row(self.units.size) / np.maximum(self.sizes, 1e-300)).clip(max=1)

    def by_row(self, values: Floats) -> Floats:
        """The sum of the units' values in each row."""
        assert self.units is not None
        return np.bincount(self.units.row + 1, values, len(self.index) + 1)[1:]

    def scaled(self, factor: pd.Series) -> Self:
        """For estimates that move so many times as far."""
        own, across, moved = factor.reindex(self.index), self.period_slopes, self.benchmarks
        by_unit = None if self.units is None else np.append(own, 0)[self.units.row]
        return replace(
            self,
            slope=self.slope * own.to_numpy(),
            pulls=() if by_unit is None else tuple(pull.times(by_unit) for pull in self.pulls),
            period_slopes=None if across is None else across.mul(own, axis=0),
            benchmarks=moved and replace(moved, slope=moved.slope * factor[moved.index].to_numpy()),
            others=tuple(other.scaled(factor) for other in self.others),
        )

    def of_rows(self, labels: pd.Index, index: pd.Index) -> Self:
        """For some of its rows, under a new index, with only the units that lie in them."""
        rows, units, moved = self.index.get_indexer(labels), self.units, self.benchmarks
        pulls: tuple[Pull, ...] = ()
        if units is not None:
            place = np.full(len(self.index) + 1, -1)
            place[rows] = np.arange(len(rows))
            kept = place[units.row] >= 0
            pulls = tuple(_taken(pull, kept) for pull in self.pulls)
            units = replace(_taken(units, kept), row=place[units.row][kept])
        return replace(
            _taken(self, rows),
            index=index,
            units=units,
            pulls=pulls,
            benchmarks=moved
            and replace(_taken(moved, moved.index.get_indexer(labels)), index=index),
            others=tuple(other.of_rows(labels, index) for other in self.others),
        )

    def of_totals(self, sizes: Floats) -> Self:
        """For each row's mean times its size."""
        units = self.units
        if units is not None and units.value is not None:
            units = replace(units, value=units.value * np.append(sizes, 0)[units.row])
        means = replace(self.scaled(pd.Series(sizes, self.index)), slope=self.slope, units=units)
        return replace(means, direct=self.direct * sizes, variance=self.variance * sizes**2)

    def benchmarked(self, factor: pd.Series, benchmarks: Benchmarks) -> Self:
        """The region's figure is now fixed, so a row gives back its own share of any move."""
        kept = factor * (1 - benchmarks.slope * benchmarks.share)
        return replace(self.scaled(kept), benchmarks=benchmarks)


def _taken(held: _Held, places: Ints | Bools) -> _Held:
    """A record with part of each of its arrays."""
    arrays = {name: x[places] for name, x in vars(held).items() if isinstance(x, np.ndarray)}
    return replace(held, **arrays)  # type: ignore[arg-type]
