"""The file inside an archive, and the choice among several things in one file."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO

from saeme_pymc.errors import InputError, listing, suggestion
from saeme_pymc.files.grid import LIMITS, check_size

_PACKINGS: dict[bytes, Callable[..., IO[bytes] | gzip.GzipFile]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ": lzma.open,
    rb"BZh\d1AY&SY": bz2.open,
}
_PAPERS = re.compile(
    r"(?i)meta.?data|read.?me|notes|licen[cs]e|code.?book|dictionary"
    r"|\.(pdf|html?|xml|json|docx?|md|cbk)$"
)
_UNPACKED = "Unpacked, it holds at least"


def chosen(names: Collection[str], likely: list[str], wanted: object, keyword: str) -> str:
    """The sheet or the member that is wanted, or else the only likely one."""
    if wanted is None and len(likely) != 1:
        raise InputError(
            f"It has tables in several {keyword}s: {listing(likely, 20)}. Pass "
            f"{keyword}={likely[0]!r} or another."
            if likely
            else "It holds no table. Export it again."
        )
    name = likely[0] if wanted is None else str(wanted)
    found = [name] if name in names else [n for n in names if n.casefold() == name.casefold()]
    if not found:
        raise InputError(
            f"It has no {keyword} {wanted!r}.{suggestion(wanted, names)} "
            f"Give the name of one of {listing(names, 20)}."
        )
    return found[0]


def unpacked(file: Path, member: str | None, folder: Path) -> tuple[Path, str | None]:
    """The file itself or a copy in ``folder`` of what it packs, and ``member`` if still unused."""
    with file.open("rb") as packed:
        start = packed.read(10)
        packed.seek(0)
        if start.startswith(b"PK\3\4"):
            archive = zipfile.ZipFile(packed)
            names = [name for name in archive.namelist() if not re.search(r"(^|/)\.|/$", name)]
            if "[Content_Types].xml" in names or "mimetype" in names:  # an office document
                check_size(sum(part.file_size for part in archive.filelist), "bytes", _UNPACKED)
                return file, member
            likely = [name for name in names if not _PAPERS.search(name)] or names
            name, member = chosen(names, likely, member, "member"), None
            check_size(archive.getinfo(name).file_size, "bytes", _UNPACKED)
            source: IO[bytes] | gzip.GzipFile = archive.open(name)
        elif opens := [opener for mark, opener in _PACKINGS.items() if re.match(mark, start)]:
            name, source = re.sub(r"(?i)\.(gz|xz|bz2)$", "", file.name), opens[0](packed)
        else:
            return file, member
        copy = folder / f"unpacked{Path(name).suffix}"
        with source, copy.open("wb") as target:
            while block := source.read(2**22):
                target.write(block)
                check_size(target.tell(), "bytes", _UNPACKED)
                # These formats do not state their size, but an eighth of the limit foretells it.
                expected = target.tell() * file.stat().st_size // packed.tell()
                if 8 * target.tell() > LIMITS["bytes"] < expected / 2 and start[:2] != b"PK":
                    check_size(expected, "bytes", "Unpacked, it would hold about")
    return copy, member
