"""How offices write a number, flag one, and say that one is withheld."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from saeme_pymc.files.grid import STORED_POINT
from saeme_pymc.notices import Notice

# These mean "missing" only among numbers. A dash is absent: in many tables it means zero.
_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", ".", "..", "...", "…", ":"}
SPACES = " \xa0\u202f\u2009'’"
WESTERN = str.maketrans("０１２３４５６７８９．，－−–＋±％", "0123456789.,---++%")
YEAR = re.compile(r"(19|20)\d\d")
_CENSUS_CODES = [-111_111_111 * digit for digit in (2, 3, 5, 6, 8, 9)]


def _number_pattern(decimal: str) -> re.Pattern[str]:
    group = "," if decimal == "." else r"\."
    whole = rf"\d+|[1-9]\d{{0,2}}(({group}\d{{3}})+|([{SPACES}]\d{{3}})+)"
    if decimal == ".":
        whole += r"|[1-9]\d?(,\d\d)+,\d{3}"  # lakhs and crores
    digits = rf"(({whole})([{decimal}{STORED_POINT}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    return re.compile(rf"[-+]?({digits}([{SPACES}]?%)?|[iI]nf(inity)?)", re.ASCII)


NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}


@dataclass(frozen=True)
class Marks:
    """Patterns for what stands in place of a number, and for the flags that follow one."""

    absent: str
    flags: str
    decimal: str | None = None

    def is_absent(self, cell: str) -> bool:
        """Whether the cell says that its number is withheld."""
        return bool(re.fullmatch(self.absent, cell))

    def flag(self, cell: str) -> str:
        """What follows the number, if the cell is a number and a flag."""
        found = len(cell) < 60 and re.fullmatch(rf"(.*[\d%])({self.flags})", cell)
        return found[2] if found and is_number(found[1]) else ""


# The plain marks can mean nothing else. The usual ones could be labels, such as F or 2 b.
PLAIN = Marks(r"\((X|NA|[DNS])\)|\*{2,5}|\[[cuwxz]\]|: ?[a-z]{0,4}(@[A-Z])?", r" ?\[[bepru]\]")
USUAL = Marks(
    rf"{PLAIN.absent}|[xXFNSDc*/!#]",
    rf"{PLAIN.flags}| [bcdefinprsuz]{{1,4}}| ?\([bdepru]{{1,3}}\)| ?[Erp†‡]| ?\*{{1,3}}",
)
ENGLISH = Marks(USUAL.absent, USUAL.flags, ".")
CENSUS = Marks(rf"{USUAL.absent}|-|[\d,.]+[-+]", USUAL.flags, ".")  # 250,000+ is only a bound


def marks_of(names: list[str], remarks: list[str]) -> Marks:
    """The marks of the office that the file shows itself to be from."""
    if {"GEO_ID", "GEO.id"} & set(names) or any("!!" in name for name in names):
        return CENSUS
    eurostat = re.search(r"(?i)\\(time|geo)", names[0])
    return ENGLISH if eurostat or "Statistics Canada" in " ".join(remarks) else PLAIN


def without_codes(values: np.ndarray, name: str, notes: list[Notice]) -> np.ndarray:
    """The Census Bureau's API writes numbers such as -666666666 in place of its marks."""
    if not (values < -2e8).any() or not (coded := np.isin(values, _CENSUS_CODES)).any():
        return values
    notes.append(
        Notice(
            "marks_read_as_missing",
            f"{name} has {values[coded][0]:.0f}, the Census Bureau's code for no figure, which was "
            f"read as missing. If it is a figure, pass numbers={[name]}.",
        )
    )
    return np.where(coded, np.nan, values)


def is_number(cell: str) -> bool:
    """Whether a cell reads as a number with either decimal mark."""
    plain = cell if cell.isascii() else cell.translate(WESTERN)
    return bool(NUMBER["."].fullmatch(plain) or NUMBER[","].fullmatch(plain))


def is_gap(cell: str) -> bool:
    """Whether a cell would be missing in a column of numbers."""
    return cell.lower() in _GAPS


@lru_cache(4096)
def is_figure(cell: str) -> bool:
    """Whether a cell is a number, flagged or not."""
    return is_number(cell) or bool(USUAL.flag(cell))


@lru_cache(4096)
def is_blank(cell: str) -> bool:
    """Whether a cell could stand in for a number in some office's table."""
    withheld = r"(?i)[-–—]+|[<>] ?[\d.,]+|[(\[]([\d.,]+|n/?a|low|(suppr|withh|confid|not? ).*)[)\]]"
    return is_gap(cell) or CENSUS.is_absent(cell) or bool(re.fullmatch(withheld, cell))
