"""The package's error and warning, and the wording that they share."""

import difflib
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import islice
from operator import index
from pathlib import Path
from sys import _getframe
from typing import SupportsIndex

import numpy as np

from saeme_pymc.notices import Notice, as_notice

_MOST_SHOWN = 8
_HELD: ContextVar[list[Notice] | None] = ContextVar("held_warnings", default=None)


class InputError(ValueError):
    """The data or the arguments cannot be used. The message gives the remedy."""


class SaemeWarning(UserWarning):
    """Something about a result that a careful statistician would want to be told."""

    @property
    def code(self) -> str:
        """Its kind, as the manual's page of warnings lists it. A result's warnings have it too."""
        return as_notice(self.args[0] if self.args else "").code


def announce(messages: Iterable[Notice]) -> None:
    """Raise each message as a warning that points at the user's own line."""
    if (held := _HELD.get()) is not None:
        held.extend(messages)
        return
    package, frame, depth = str(Path(__file__).parent), _getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    for message in messages:
        warnings.warn(SaemeWarning(message), stacklevel=depth)


@contextmanager
def held_warnings() -> Iterator[list[Notice]]:
    """Collect this thread's warnings in a list, and do not raise them."""
    held: list[Notice] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def label_text(label: object) -> str:
    """One label as a reader would write it; the parts of a tuple are joined."""
    return " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def listing(labels: Collection[object], most: int = _MOST_SHOWN) -> str:
    """``Butte, Kings``, cut short when there are many."""
    shown = ", ".join(label_text(label) for label in islice(labels, most))
    return shown + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


def plural(count: int, noun: str) -> str:
    """``1 area``, ``2 areas``, ``3 categories``."""
    if count != 1:
        irregular = {"category": "categories", "stratum": "strata"}
        noun = irregular.get(noun, noun + "s")
    return f"{count:,} {noun}"


def counted(labels: Collection[object], noun: str = "area") -> str:
    """``2 areas: Butte, Kings``."""
    return f"{plural(len(labels), noun)}: {listing(labels)}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """`` Did you mean x?`` when one of ``known`` is close, else nothing."""
    spellings = {str(option).casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def check_choice(argument: str, value: object, options: Collection[object]) -> None:
    """Refuse a value that is not one of an argument's options."""
    if not (value is None or isinstance(value, str)) or value not in options:
        allowed = ", ".join(map(repr, options))
        raise InputError(
            f"{argument} must be one of {allowed}, not {value!r}.{suggestion(value, options)}"
        )


def read_flag(argument: str, value: object) -> bool:
    """A true-or-false option, which may also be 0, 1 or one of NumPy's booleans."""
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise InputError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def check_whole(argument: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    with suppress(TypeError):  # an array claims to be an index, whatever it holds
        if (
            isinstance(value, SupportsIndex)
            and index(value) >= least
            and not isinstance(value, bool)
        ):
            return
    raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: object) -> None:
    """Refuse an interval's level that is not a fraction."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must be a fraction between 0 and 1, such as 0.95, not {level!r}.")


def check_seed(seed: object) -> None:
    """Refuse a seed that is neither a whole number nor ``None``."""
    if seed is not None:
        check_whole("seed", seed, least=0)
