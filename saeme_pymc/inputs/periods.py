"""The periods of a panel: their order, and the gaps between them."""

from typing import Self

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.calendar import no_order, places_in_time, two_ways
from saeme_pymc.inputs.kinds import Label
from saeme_pymc.inputs.labels import positions
from saeme_pymc.inputs.table import Table
from saeme_pymc.records import record

_MOST_STEPS = 6  # in a typical gap; a finer step would make every correlation nearly 1
_NEARLY_WHOLE = 0.04


@record("periods")
class Periods:
    """Labels from the earliest to the latest, named after their column."""

    labels: pd.Index
    times: Floats  # in steps since the first; whole numbers, unless the gaps are irregular

    @property
    def are_regular(self) -> bool:
        """Whether every gap is a whole number of steps, so that a correlation may be negative."""
        return bool((self.times % 1 == 0).all())

    @property
    def lags(self) -> Floats:
        """Periods × periods: the steps between them."""
        return np.abs(self.times[:, None] - self.times)

    def text(self, place: int) -> str:
        """A period as a reader would write it."""
        return min(_spellings(self.labels.tolist()[place]), key=len)

    def place(self, label: Label, argument: str) -> int:
        """One period's place. A date or a pandas period may be given as text."""
        found = [k for k, own in enumerate(self.labels) if str(label) in _spellings(own)]
        if not found and isinstance(self.labels, pd.DatetimeIndex) and isinstance(label, int | str):
            found = [k for k, own in enumerate(self.labels) if str(label) in _spans(own)]
        if len(found) != 1:
            raise InputError(
                f"{argument} must be one period of {self.labels.name}, not {label!r}. The periods "
                f"are {listing(self.labels, 24)}."
            )
        return found[0]

    def including(self, labels: pd.Index) -> Self:
        """With further periods, in the same steps and from the same origin."""
        new = labels[positions(labels, self.labels, "the new rows", "the fitted data") < 0].unique()
        if len(new) == 0:
            return self
        both = periods_of(self.labels.append(new).rename(self.labels.name))
        old = both.times[positions(self.labels, both.labels, "the fit", "the new rows")]
        times = (both.times - old[0]) * self.times[-1] / (old[-1] - old[0])
        times = np.where(np.abs(times - times.round()) < _NEARLY_WHOLE, times.round(), times)
        times[np.isin(both.times, old)] = self.times
        return type(self)(both.labels, times)


def read_periods(table: Table, column: object) -> tuple[Periods, Ints]:
    """The periods in a column, and each row's place among them."""
    values = table.labels(column)
    if column == table.area:
        raise InputError(f"area and time are both {column}. Give the periods their own column.")
    periods = periods_of(pd.Index(values.drop_duplicates(), name=values.name))
    if len(periods.labels) < 2:
        raise InputError(
            f"{column} has the one period {periods.labels[0]} in {table.name}. A model over time "
            "needs at least two. Leave out time=."
        )
    return periods, positions(values, periods.labels, table.name, table.name)


def periods_of(labels: pd.Index) -> Periods:
    """Distinct labels, put in order."""
    plain = labels
    if isinstance(labels, pd.CategoricalIndex):
        plain = labels.categories[labels.codes].rename(labels.name)
    places = places_in_time(plain)
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered and _differ(places, labels):
        plain, places = labels, np.asarray(labels.codes, dtype=float)
    if places is None:
        raise no_order(plain)
    order = np.argsort(places, kind="stable")
    plain, places = plain[order], places[order]
    if len(twice := np.flatnonzero(np.diff(places) == 0)):
        raise two_ways(labels.name, plain[twice[0] : twice[0] + 2].tolist())
    return Periods(plain, np.append(0.0, np.cumsum(_in_steps(np.diff(places)))))


def _differ(places: Floats | None, labels: pd.CategoricalIndex) -> bool:
    """A category's own order wins. Where its labels agree with that, they give the gaps."""
    return places is None or bool((np.diff(places[np.argsort(labels.codes)]) < 0).any())


def _in_steps(gaps: Floats) -> Floats:
    """A step is the longest that goes into every gap, or else the median gap."""
    if len(gaps) == 0:
        return gaps
    for parts in range(1, _MOST_STEPS + 1):
        steps = gaps / gaps.min() * parts
        whole = np.abs(steps - steps.round()) < _NEARLY_WHOLE
        if whole.all() and np.median(steps) <= _MOST_STEPS:
            return steps.round()
    return gaps / np.median(gaps)


def _spellings(label: Label) -> set[str]:
    if isinstance(label, pd.Timestamp):
        day = [str(label.date())] if label == label.normalize() else []
        return {str(label), label.isoformat(), *day}
    if isinstance(label, int | float) and label == int(label):
        return {str(int(label)), str(float(label))}
    return {str(label)}


def _spans(date: pd.Timestamp) -> set[str]:
    return {str(date.year), f"{date.year}-{date.month:02}", f"{date.year}Q{date.quarter}"}
