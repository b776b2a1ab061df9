"""A result's response on the rows of a comparison, and its units among another result's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.baselines.direct.response import direct_response
from saeme_pymc.results.lineup import Lineup, places_in
from saeme_pymc.results.response import Response, Surveyed
from saeme_pymc.results.result import Result

_OTHER_VALUES = 0.15  # of their usual size; two poverty lines may differ by less


@dataclass(frozen=True)
class Placed:
    """One response. Its arrays by row are those of the comparison."""

    name: str
    response: Response
    index: pd.Index
    is_direct: bool

    @cached_property
    def _places(self) -> Ints:
        return places_in(self.response.index, self.index)

    def by_row(self, values: Floats, absent: float = np.nan) -> Floats:
        """Values by the result's own rows, in the comparison's order."""
        placed = np.full((len(self.index) + 1, *values.shape[1:]), absent, dtype=float)
        placed[self._places] = values
        return placed[:-1]

    @cached_property
    def direct(self) -> Floats:
        """The direct estimates that it was made from, or that stand beside it."""
        return self.by_row(self.response.direct)

    @cached_property
    def variance(self) -> Floats:
        """Theirs, as it has them."""
        return self.by_row(self.response.variance)

    @property
    def units(self) -> Surveyed:
        """Those of a result that has any."""
        assert self.response.units is not None
        return self.response.units

    @property
    def has_values(self) -> bool:
        """Whether it has units that make a direct estimate for some row."""
        units = self.response.units
        return units is not None and units.value is not None and bool((self.unit_rows >= 0).any())

    @cached_property
    def unit_rows(self) -> Ints:
        """The comparison's row that each unit lies in, or −1."""
        return np.append(self._places, -1)[self.units.row]


def placed_parts(lineup: Lineup) -> dict[str, list[Placed]]:
    """By name, for the results that can be scored. An average has several parts."""
    found = {name: _response_of(result) for name, result in lineup.results.items()}
    return {
        name: [
            Placed(name, part, lineup.index, lineup.results[name]._context.is_direct)
            for part in response.parts
        ]
        for name, response in found.items()
        if response is not None
    }


def _response_of(result: Result) -> Response | None:
    """A direct estimator's table says enough, when a file has left the rest out."""
    context = result._context
    if context.response is None and context.is_direct:
        return direct_response(result.estimates)
    names = context.response and context.response.index.names
    return context.response if set(names or ()) == set(result.estimates.index.names) else None


def matches(one: Placed, other: Placed) -> Ints | None:
    """Each unit of ``one`` among those of ``other``, or −1; ``None`` if the samples differ.

    One sample may be part of the other, as when a model lacks the units that have gaps.
    """
    ours, theirs = one.units, other.units
    if len(ours.key) == len(theirs.key) and _agree(one, other, place := np.arange(len(ours.key))):
        return place
    for keys in ((ours.key, theirs.key), (ours.outcome, theirs.outcome)):
        here, there = map(pd.Index, keys)
        if here.is_unique and there.is_unique:
            place = there.get_indexer(here)
            if (place >= 0).sum() == min(len(here), len(there)) and _agree(one, other, place):
                return place
    return None


def _agree(one: Placed, other: Placed, place: Ints) -> bool:
    both = place >= 0
    here, there = one.unit_rows[both], other.unit_rows[place[both]]
    same_rows = (here == there) | (here < 0) | (there < 0)
    outcomes = one.units.outcome[both], other.units.outcome[place[both]]
    return bool(same_rows.all()) and np.allclose(*outcomes, rtol=1e-6, atol=0)


def have_one_statistic(one: Placed, other: Placed, place: Ints) -> bool:
    """Whether the same units count for the same, as they do not under two poverty lines."""
    ours, theirs = one.units.value, other.units.value
    if ours is None or theirs is None:
        return True
    both = (place >= 0) & (one.unit_rows >= 0) & (other.unit_rows[place] >= 0)
    gap = np.abs(ours[both] - theirs[place[both]]).sum()
    return bool(gap <= _OTHER_VALUES * np.abs(ours[both]).sum())
