"""Work in pieces, so that temporary arrays stay small."""

from collections.abc import Iterator

import numpy as np

from saeme_pymc.arrays import Draws, Floats

_CELLS = 200_000  # small enough for the processor's cache


def blocks(length: int, width: int, cells: int = _CELLS) -> Iterator[slice]:
    """Slices that cover ``length`` items, each of which takes ``width`` numbers."""
    step = max(1, cells // max(width, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def draws_in(draws: Draws, block: slice) -> dict[str, Floats]:
    """Some of the draws of every variable."""
    return {name: values[block] for name, values in draws.items()}


def spaced(draws: Draws, count: int) -> dict[str, Floats]:
    """At most so many of the draws, evenly spaced."""
    length = len(next(iter(draws.values())))
    chosen = np.linspace(0, length - 1, min(count, length)).astype(int)
    return {name: values[chosen] for name, values in draws.items()}
