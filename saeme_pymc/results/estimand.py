"""What a result estimates, and how many respondents are behind each of its rows."""

from typing import Literal

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.inputs.trials import Trials
from saeme_pymc.records import record

# How the figure of several rows follows from theirs: it is their weighted mean or their sum, or,
# as with a median, it does not. An older file may not have recorded which.
Pooling = Literal["mean", "sum", "none", "unrecorded"]
Bounds = tuple[float, float]

QUOTIENT = "quotient"  # of derived sums, and its pooling is theirs
_MEANS = ("mean", "proportion", "ratio", "head_count", "poverty_gap", "poverty_severity")
_SUMS = ("total", "count")


@record("change")
class Change:
    """From one period to another, as they are written."""

    start: str
    end: str
    is_relative: bool


@record("estimand")
class Estimand:
    """It has no defaults, so that nothing is assumed of a new kind of result.

    ``None`` means that the data did not say, as a plain table of areas does not.
    """

    # As ``baselines.direct`` names it; or "proportion" of trials, "count" of a table, or "other".
    statistic: str | None
    outcome: str
    detail: str | None  # a ratio's denominator, a quantile's probability, or another's own name
    out_of: Trials | None  # if the estimates are the outcome over a model's trials or exposure
    change: Change | None
    pooling: Pooling | None  # of the statistic itself, and not of its change
    has_sizes: bool  # the column ``size`` says what each row stands for
    bounds: Bounds | None  # of the true values
    respondents: pd.Series | None  # by row: the people who inform its direct estimate
    sole_respondents: pd.Series | None  # the same, of rows made from those people's own figure

    @property
    def limits(self) -> Bounds:
        """The bounds, which are infinite if there are none."""
        return self.bounds or (-np.inf, np.inf)

    @property
    def is_count(self) -> bool:
        """Whether the estimates are counts of a table, or were raked as such."""
        return self.statistic == "count" and self.change is None

    @property
    def is_quotient(self) -> bool:
        """Whether rows pool only through what is above and below the line."""
        return self.statistic == QUOTIENT or (self.change is not None and self.change.is_relative)

    def statistic_of(self, title: str) -> str:
        """A result's title for its outcome, with the statistic if that is all that it says."""
        if title != self.outcome or self.statistic is None:
            return title
        return f"statistic {self.statistic!r} of {title}"

    def is_like(self, other: "Estimand") -> bool:
        """Whether both may be the same quantity. What one does not say cannot differ."""
        if (self.outcome, _between(self.change)) != (other.outcome, _between(other.change)):
            return False
        both = {self.statistic, other.statistic}
        # The share of trials that succeed is the mean of their outcomes, which a survey may list.
        if None in both or both in ({"mean", "proportion"}, set(_SUMS)):
            return True
        if QUOTIENT in both:
            return both <= {QUOTIENT, *_MEANS}
        return self.detail == other.detail and (len(both) == 1 or both == {"ratio", "proportion"})


def estimand_of(
    statistic: str | None,
    outcome: str,
    *,
    bounds: Bounds | None,
    respondents: pd.Series | None,
    detail: str | None = None,
    has_sizes: bool = False,
) -> Estimand:
    """That of an estimator's own result, where the statistic says how rows pool."""
    pooling: Pooling = "mean" if statistic in _MEANS else "sum" if statistic in _SUMS else "none"
    return Estimand(
        statistic=statistic,
        outcome=outcome,
        detail=detail,
        out_of=None,
        change=None,
        pooling=None if statistic is None else pooling,
        has_sizes=has_sizes,
        bounds=bounds,
        respondents=respondents,
        sole_respondents=None,
    )


def unstated(outcome: str) -> Estimand:
    """For figures of which only a name is known."""
    return estimand_of(None, outcome, bounds=None, respondents=None)


def bounds_of_mean(values: Floats) -> Bounds | None:
    """An outcome of 0 and 1 has a proportion, and one that is never negative stays so."""
    if values.min() < 0:
        return None
    return 0.0, 1.0 if np.isin(values, (0, 1)).all() else np.inf


def _between(change: Change | None) -> tuple[str, str, bool] | None:
    return None if change is None else (change.start, change.end, change.is_relative)
