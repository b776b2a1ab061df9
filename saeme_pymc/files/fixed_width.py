"""The cells of a text file whose columns lie at stated places."""

from collections.abc import Mapping
from numbers import Integral
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from saeme_pymc.errors import InputError, counted
from saeme_pymc.files.decoding import codec_of
from saeme_pymc.files.grid import Grid
from saeme_pymc.notices import Notice


def read_fixed_width(
    file: Path, layout: object, encoding: str | None, notes: list[Notice]
) -> tuple[list[str], Grid]:
    """The columns' names, and their cells in every line that is not empty."""
    places = _checked(layout)
    text = file.read_bytes().decode(*codec_of(file, encoding, notes)).lstrip("\ufeff")
    lines = pa.array(text.rstrip("\x1a").replace("\r\n", "\n").split("\n"), pa.large_string())
    numbers = np.flatnonzero(np.asarray(pc.not_equal(pc.utf8_trim_whitespace(lines), "")))
    if not len(numbers):
        raise InputError("It is empty. Export it again.")
    lines, numbers = lines.take(numbers), numbers + 1
    lengths, end = np.asarray(pc.utf8_length(lines)), max(last for _, last in places.values())
    if lengths.max() < max(first for first, _ in places.values()):
        raise InputError(f"Its longest line has {lengths.max()} characters, and layout= has {end}.")
    if (short := lengths < min(end, lengths.max())).any():
        text = (
            f"The file has fewer characters than its layout in {counted(numbers[short], 'line')}. "
            "Check that it was not cut short."
        )
        notes.append(Notice("short_lines", text))
    cells = {
        name: pc.utf8_slice_codeunits(lines, first - 1, last).cast("string")
        for name, (first, last) in places.items()
    }
    return list(places), Grid(
        pa.table(list(map(pc.utf8_trim_whitespace, cells.values())), [*cells]), numbers
    )


def _checked(layout: object) -> dict[str, tuple[int, int]]:
    remedy = "Give each column its first and last character, from 1, as in {'area': (1, 5)}."
    if not isinstance(layout, Mapping) or not layout:
        raise InputError(f"layout= must be a mapping. {remedy}")
    for name, place in layout.items():
        is_pair = isinstance(place, list | tuple) and len(place) == 2
        is_whole = is_pair and all(isinstance(end, Integral) for end in place)
        if not (is_whole and 0 < place[0] <= place[1]):
            raise InputError(f"layout= has {place!r} for {name}. {remedy}")
    return {str(name): (int(first), int(last)) for name, (first, last) in layout.items()}
