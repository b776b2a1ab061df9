"""The indicators that can be asked for, by name or as a function."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.errors import InputError, listing, suggestion
from saeme_pymc.results.context import SamplingVariance
from saeme_pymc.results.estimand import Bounds, Estimand, Pooling, estimand_of

OwnFunction: TypeAlias = Callable[..., float]
Wanted: TypeAlias = str | OwnFunction
IndicatorNames: TypeAlias = Wanted | Sequence[Wanted] | Mapping[str, Wanted]
Statistic: TypeAlias = Literal[
    "mean", "total", "head_count", "poverty_gap", "poverty_severity",
    "gini", "quintile_share", "quantile",
]  # fmt: skip

_PERCENTILE = re.compile(r"q(\d{1,2}(?:\.\d+)?)")
_LINE_NAMES = ("line", "threshold")


@dataclass(frozen=True)
class Own:
    """A user's function of one group's values, which may also take their weights and the line."""

    function: OwnFunction
    takes_weights: bool
    line_keyword: str | None

    def __call__(self, values: Floats, weights: Floats, line: Floats | float) -> float:
        """It gets copies, which it may change."""
        given = [values.copy(), weights.copy()] if self.takes_weights else [values.copy()]
        keywords = {} if self.line_keyword is None else {self.line_keyword: line}
        found = np.asarray(self.function(*given, **keywords))
        if found.size != 1 or found.dtype.kind not in "biuf":
            raise InputError(
                "An indicator's function must return one number for a group's values, but "
                f"{getattr(self.function, '__name__', 'it')} returned {str(found)[:60]}."
            )
        return float(found.item())


@dataclass(frozen=True)
class Indicator:
    """One figure for a group of units."""

    title: str  # with {} for the outcome
    statistic: Statistic | None  # its name in ``baselines.direct``
    pooling: Pooling = "none"  # how a larger group's figure follows from its parts'
    power: int | None = None  # of the shortfall from the line
    probability: float | None = None
    own: Own | None = None

    @property
    def needs_line(self) -> bool:
        """Whether it is a measure of poverty."""
        return self.power is not None or (self.own is not None and bool(self.own.line_keyword))

    @property
    def needs_order(self) -> bool:
        """Whether the values must be sorted."""
        return self.pooling == "none" and self.own is None

    @property
    def is_inequality(self) -> bool:
        """Whether it measures how far a group's units differ."""
        return self.statistic in ("gini", "quintile_share")

    @property
    def is_linear(self) -> bool:
        """Whether it is the mean or the total."""
        return self.pooling != "none" and self.power is None

    @property
    def sampling_variance(self) -> SamplingVariance:
        """What the checks are to make of its direct estimates' variances."""
        return "survey_totals" if self.pooling == "sum" else "unit_means"

    def titled(self, outcome: str) -> str:
        """``head count of income``."""
        return outcome.join(self.title.rsplit("{}", 1))

    def estimand(
        self, outcome: str, bounds: Bounds | None, respondents: pd.Series | None
    ) -> Estimand:
        """For a result that has each group's size beside it."""
        detail = self.title if self.statistic is None else self.probability
        return estimand_of(
            self.statistic or "other",
            outcome,
            bounds=bounds,
            respondents=respondents,
            detail=None if detail is None else str(detail),
            has_sizes=True,
        )

    def bounds(self, never_negative: bool) -> tuple[float, float] | None:
        """Only a negative income falls short by more than the line, or takes Gini above 1."""
        if self.power is not None or self.statistic == "gini":
            return 0.0, 1.0 if never_negative or self.power == 0 else np.inf
        if self.statistic == "quintile_share":
            return 1.0, np.inf
        return (0.0, np.inf) if never_negative and self.own is None else None


MEDIAN = Indicator("median {}", "quantile", probability=0.5)
_NAMED = {
    "mean": Indicator("{}", "mean", "mean"),
    "total": Indicator("total {}", "total", "sum"),
    "head_count": Indicator("head count of {}", "head_count", "mean", power=0),
    "poverty_gap": Indicator("poverty gap of {}", "poverty_gap", "mean", power=1),
    "poverty_severity": Indicator("poverty severity of {}", "poverty_severity", "mean", power=2),
    "median": MEDIAN,
    "gini": Indicator("Gini coefficient of {}", "gini"),
    "quintile_share": Indicator("quintile share ratio of {}", "quintile_share"),
}


def read_indicators(names: IndicatorNames, quantile: float | None) -> dict[str, Indicator]:
    """The indicators, under the keys that their results will have."""
    pairs = _pairs([names] if isinstance(names, str) or callable(names) else names)
    keys = [key for key, _ in pairs]
    if not keys:
        raise InputError(f"Name at least one indicator, such as {listing(_NAMED)}.")
    if twice := {key for key in keys if keys.count(key) > 1}:
        raise InputError(
            f"Several indicators are called {listing(sorted(twice))}. Name each once. Functions "
            "get their names from a dict, as in {'rich': function}."
        )
    if quantile is not None and "quantile" not in [wanted for _, wanted in pairs]:
        raise InputError("quantile= is for the indicator 'quantile', which was not asked for.")
    return {
        key: _named(wanted, quantile) if isinstance(wanted, str) else _own(key, wanted)
        for key, wanted in pairs
    }


def _pairs(names: object) -> list[tuple[str, Wanted]]:
    if isinstance(names, Mapping):
        return [(str(key), wanted) for key, wanted in names.items()]
    if not isinstance(names, list | tuple):
        raise InputError(f"The indicators must be a list of names, not {type(names).__name__}.")
    pairs: list[tuple[str, Wanted]] = []
    for one in names:
        if isinstance(one, Mapping):
            pairs += _pairs(one)
        else:
            pairs.append((getattr(one, "__name__", str(one)), one))
    return pairs


def percentile_in(name: object) -> float | None:
    """The probability of a name such as ``q10``."""
    found = _PERCENTILE.fullmatch(str(name))
    return float(found[1]) / 100 if found else None


def _named(name: str, quantile: float | None) -> Indicator:
    if name in _NAMED:
        return _NAMED[name]
    if (probability := percentile_in(name)) is not None:
        quantile = probability
    elif name != "quantile":
        raise InputError(
            f"There is no indicator {name!r}.{suggestion(name, _NAMED)} There are "
            f"{listing(_NAMED)}, percentiles such as q10, and any function of the values."
        )
    if not isinstance(quantile, float) or not 0 < quantile < 1:
        raise InputError(
            f"A quantile needs a probability between 0 and 1, not {quantile!r}. Pass "
            "quantile=0.25, or ask for 'q25'."
        )
    return replace(MEDIAN, title=f"{quantile:g} quantile of {{}}", probability=quantile)


def _own(key: str, function: OwnFunction) -> Indicator:
    if not callable(function):
        raise InputError(f"An indicator is a name or a function, not {function!r}.")
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:  # a built-in, such as max
        parameters = []
    line = next((one.name for one in parameters if one.name in _LINE_NAMES), None)
    second = parameters[0] if parameters and parameters[0].name != line else None
    weighted = (
        second is not None
        and second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
        and (second.default is second.empty or second.name in ("w", "weight", "weights"))
    )
    return Indicator(f"{key} of {{}}", None, own=Own(function, weighted, line))
