"""Where periods lie in time, from labels as offices write them."""

import datetime as dt
import re
from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.errors import InputError, listing

_YEAR = r"((?:1[6-9]|2[0-2])\d\d)"
_MONTH, _DAY = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_WEEK = r"(0[1-9]|[1-4]\d|5[0-3])"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_NAMED = rf"({'|'.join(_MONTHS)})[A-Z]*\.?"
_REMEDY = (
    "Use years, dates, pandas periods, text such as 2019Q3 or 2019-07, or an ordered category."
)


def places_in_time(labels: pd.Index) -> Floats | None:
    """A number for each label, in any one unit. Text with no plain meaning has none."""
    values = labels.tolist()
    kinds = {_kind(value): value for value in values}
    if len(kinds) > 1:
        raise two_ways(labels.name, list(kinds.values()))
    first = values[0]
    if isinstance(first, pd.Period):
        return np.array([value.ordinal for value in values], dtype=float)
    if isinstance(first, dt.date):
        return _of_dates([pd.Timestamp(value) for value in values])
    if isinstance(first, str):
        return _of_text(values, labels.name)
    if isinstance(first, Real) and not isinstance(first, bool) and np.isfinite(values).all():
        return _of_numbers(np.array(values, dtype=float), labels.name)
    raise InputError(f"{labels.name} holds {listing(values, 3)}, which are no periods. {_REMEDY}")


def two_ways(column: object, examples: list[object]) -> InputError:
    """The refusal of a column that mixes notations."""
    shown = listing([repr(example) for example in examples], 4)
    return InputError(f"{column} writes its periods in more than one way: {shown}. Use one.")


def no_order(labels: pd.Index) -> InputError:
    """The refusal of text that says nothing of time."""
    return InputError(f"{labels.name} holds text with no order: {listing(labels, 4)}. {_REMEDY}")


def _kind(value: object) -> object:
    if isinstance(value, pd.Period):
        return value.freqstr
    if isinstance(value, dt.datetime):
        return dt.datetime, value.tzinfo is None
    return Real if isinstance(value, Real) and not isinstance(value, bool) else type(value)


def _of_dates(dates: list[pd.Timestamp]) -> Floats:
    """In months if all fall on one day of the month, so that a long month is no longer step."""
    same_day = len({date.day for date in dates}) == 1 or all(date.is_month_end for date in dates)
    if same_day and len({date.time() for date in dates}) == 1:
        return np.array([12.0 * date.year + date.month for date in dates])
    return np.array([(date - dates[0]).total_seconds() for date in dates])


def _of_numbers(numbers: Floats, column: object) -> Floats:
    """201912 is a month before 202001, and not 89 of them."""
    texts = [f"{number:.10g}" for number in numbers]
    for pattern in (_YEAR + _MONTH, _YEAR + _MONTH + _DAY):
        if all(found := [re.fullmatch(pattern, text) for text in texts]):
            return _of_dates([_date(*match.groups()) for match in found if match])
    if all(found := [re.fullmatch(_YEAR + _WEEK, text) for text in texts]):
        return _of_weeks([(int(match[1]), int(match[2])) for match in found if match])
    varied = len({text[:4] for text in texts}) > 1 and len({text[-1] for text in texts}) > 1
    if varied and all(re.fullmatch(_YEAR + r"\.?[1-4]", text) for text in texts):
        raise InputError(
            f"{column} seems to join a year and its quarter or half, as in {texts[0]}, which would "
            "make the gaps between years wrong. Write them as text, such as 2019Q3 or 2019H1, or "
            "number them 1, 2, 3."
        )
    return numbers


def _of_weeks(weeks: list[tuple[int, int]]) -> Floats:
    years = range(min(weeks)[0], max(weeks)[0])
    starts = np.append(0.0, np.cumsum([_weeks_in(year, set(weeks)) for year in years]))
    return np.array([starts[year - years.start] + week for year, week in weeks])


def _weeks_in(year: int, weeks: set[tuple[int, int]]) -> int:
    """Calendars of weeks differ, so the labels come first, and then ISO 8601."""
    if (year, 53) in weeks:
        return 53
    return 52 if {(year, 52), (year + 1, 1)} <= weeks else dt.date(year, 12, 28).isocalendar().week


def _of_written_dates(parts: list[tuple[str, ...]], column: object) -> Floats:
    """Day and month, in either order, and then the year."""
    first, second = (max(int(part[k]) for part in parts) for k in (0, 1))
    if max(first, second) <= 12 and len({part[:2] for part in parts}) > 1:
        example = next(("/".join(p) for p in parts if int(p[0]) != int(p[1])), "/".join(parts[0]))
        raise InputError(
            f"{column} has dates such as {example}, where the day and the month could be either "
            "way round. Convert them with pd.to_datetime(..., dayfirst=...), or write 2019-07-31."
        )
    day, month = (1, 0) if second > 12 else (0, 1)
    return _of_dates([_date(part[2], part[month], part[day]) for part in parts])


def _named_month(name: str) -> str:
    return str(_MONTHS.index(name[:3]) + 1)


def _date(year: str, month: str, day: str = "1") -> pd.Timestamp:
    try:
        return pd.Timestamp(int(year), int(month), int(day))
    except ValueError:
        raise InputError(f"The period {year}-{month}-{day} is no date. Correct it.") from None


def _span(first: str, last: str) -> float:
    """2019/20 or 2015-2019, by its middle. Two digits must be those of the next year."""
    if len(last) == 2:
        return int(first) + 0.5 if int(last) == (int(first) + 1) % 100 else np.nan
    return (int(first) + int(last)) / 2


_NOTATIONS: dict[str, Callable[..., float | pd.Timestamp]] = {
    _YEAR + r"[-/–](\d\d|\d{4})": _span,
    _YEAR + r"[-/M]" + _MONTH: _date,
    _YEAR + r"[-/.](\d\d?)[-/.](\d\d?)(?:[ T]00:00(?::00)?)?": _date,
    r"(0?[1-9]|1[0-2])[-/.]" + _YEAR: lambda month, year: _date(year, month),
    _NAMED + r",?[- ]?" + _YEAR: lambda name, year: _date(year, _named_month(name)),
    _YEAR + r"[- ]?" + _NAMED: lambda year, name: _date(year, _named_month(name)),
    r"(\d\d?)[- ]?" + _NAMED + r"[- ]?" + _YEAR: (
        lambda day, name, year: _date(year, _named_month(name), day)
    ),
    _NAMED + r" (\d\d?),? " + _YEAR: lambda name, day, year: _date(year, _named_month(name), day),
    _YEAR + r"[- ]?Q([1-4])": lambda year, quarter: 4 * int(year) + int(quarter),
    r"Q([1-4])[- ]?" + _YEAR: lambda quarter, year: 4 * int(year) + int(quarter),
    _YEAR + r"[- ]?[HS]([12])": lambda year, half: 2 * int(year) + int(half),
}
_NUMBER = r"-?\d+(\.\d+)?"


def _of_text(texts: list[str], column: object) -> Floats | None:
    plain = [text.strip().upper() for text in texts]
    if all(re.fullmatch(_NUMBER, text) for text in plain):
        return _of_numbers(np.array(plain, dtype=float), column)
    if all(found := [re.fullmatch(_YEAR + "-?W" + _WEEK, text) for text in plain]):
        return _of_weeks([(int(match[1]), int(match[2])) for match in found if match])
    if all(found := [re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.]" + _YEAR, text) for text in plain]):
        return _of_written_dates([match.groups() for match in found if match], column)
    for pattern, read in _NOTATIONS.items():
        if all(found := [re.fullmatch(pattern, text) for text in plain]):
            places = [read(*match.groups()) for match in found if match]
            if isinstance(places[0], pd.Timestamp):
                return _of_dates([pd.Timestamp(place) for place in places])
            if not np.isnan(numbers := np.array(places, dtype=float)).any():
                return numbers
    notations = {
        next(
            (pattern for pattern in (_NUMBER, *_NOTATIONS) if re.fullmatch(pattern, text)), ""
        ): raw
        for text, raw in zip(plain, texts, strict=True)
    }
    if len(notations) > 1 and "" not in notations:
        raise two_ways(column, list(notations.values()))
    return None
