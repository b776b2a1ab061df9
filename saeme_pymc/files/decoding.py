"""Bytes as text, in whichever encoding they were saved."""

import codecs
import re
from pathlib import Path
from typing import BinaryIO

from saeme_pymc.errors import InputError, listing
from saeme_pymc.notices import Notice

_MARKS = {  # UTF-32's mark starts with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_ALPHABETS = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)]
_OTHERS = ["cp932", "gb18030", "cp949", "cp950", "cp874", "cp850", "cp866", "mac_roman", "koi8_r"]
_ICONV = {"mac_roman": "macintosh", "koi8_r": "koi8-r"}  # where its names are not Python's
_SAMPLE = 10**6


def _as_western(fault: UnicodeError) -> tuple[str, int]:
    assert isinstance(fault, UnicodeDecodeError)
    return fault.object[fault.start : fault.end].decode("cp1252", "replace"), fault.end


codecs.register_error("saeme_western", _as_western)


def codec_of(file: Path, encoding: str | None, notes: list[Notice]) -> tuple[str, str]:
    """The arguments that decode it. An encoding that is not declared is guessed, with a note."""
    with file.open("rb") as opened:
        encoding = encoding or _declared(opened.read(2000))
        opened.seek(0)
        fault = _first_fault(opened, encoding or "utf-8")
        if fault is None:
            return encoding or "utf-8", "strict"
        opened.seek(0)
        raw = opened.read(fault + _SAMPLE)
    line = raw.count(b"\n", 0, fault) + 1
    if encoding:
        raise InputError(f"Line {line} is not {encoding}. Pass another encoding=.")
    start = max(raw.rfind(b"\n", 0, fault), 0)
    sample = raw[start : start + _SAMPLE]
    if _is_mostly_utf8(raw[:start].translate(None, bytes(range(128)))[:_SAMPLE] + sample):
        notes.append(
            Notice(
                "encoding_guessed",
                f"The file is UTF-8 with stray bytes, first in line {line}, which were read as "
                "cp1252. Check the spelling there, or pass encoding=.",
            )
        )
        return "utf-8", "saeme_western"
    fields = re.split(rb'[\r\n\t,;"]+', sample)
    foreign = [field for field in dict.fromkeys(fields) if not field.isascii()]
    guess = _code_page(b" ".join(foreign))
    shown = listing([repr(field.decode(guess, "replace")) for field in foreign], 3)
    notes.append(
        Notice(
            "encoding_guessed",
            f"The file is not UTF-8 and was read as {guess}, which gives {shown}. "
            "If that is misspelt, pass encoding=, such as 'cp1250'.",
        )
    )
    return codec_of(file, guess, notes)


def recoding(texts: list[str], notes: list[Notice]) -> str | None:
    """The likely encoding of text that was read as cp1252 for want of a stated one, if another."""
    foreign = [text.encode("cp1252", "replace") for text in texts if not text.isascii()]
    if not foreign:
        return None
    sample = b" ".join(foreign)[:_SAMPLE]
    guess = "utf-8" if _is_mostly_utf8(sample) else _code_page(sample)
    shown = listing([repr(raw.decode(guess, "replace")) for raw in foreign], 3)
    text = (
        f"The file states no encoding and was read as {guess}, which gives {shown}. "
        "If that is misspelt, pass encoding=, such as 'cp1250'."
    )
    notes.append(Notice("encoding_guessed", text))
    return None if guess in ("cp1252", "latin_1") else _ICONV.get(guess, guess)


def _first_fault(opened: BinaryIO, encoding: str) -> int | None:
    start = 0
    try:
        "".encode(encoding)  # base64 and its like are codecs, but not of text
        decoder = codecs.getincrementaldecoder(encoding)()
        while block := opened.read(_SAMPLE):
            if encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
            start += len(block)
        decoder.decode(b"", True)
    except LookupError:
        raise InputError(
            f"encoding={encoding!r} is unknown. Usual ones are 'utf-8', 'cp1252' and 'utf-16'."
        ) from None
    except UnicodeError as error:
        return start + getattr(error, "start", 0)
    return None


def _declared(raw: bytes) -> str | None:
    even, odd = (raw[start:2000:2].count(0) / max(len(raw[start:2000:2]), 1) for start in (0, 1))
    unmarked = "utf-16-be" if even > odd else "utf-16-le"
    marked = (name for name, marks in _MARKS.items() if raw.startswith(marks))
    return next(marked, unmarked if max(even, odd) > 0.3 and min(even, odd) < 0.05 else None)


def _is_mostly_utf8(sample: bytes) -> bool:
    """Two bytes of another script can be valid UTF-8 by chance, but seldom a Western letter."""
    text = sample.decode("utf-8", "surrogateescape")
    stray, western = len(re.findall("[\udc80-\udcff]", text)), len(re.findall("[À-ÿ]", text))
    return western >= stray or len(re.findall("[^\0-\x7f\udc80-\udcff]", text)) > 5 * stray


def _code_page(sample: bytes) -> str:
    """Detection is poor on a few names, so the commonest page wins whenever it reads well."""
    western = sample.decode("cp1252", "replace")
    odd = re.search(
        r"[^\0-\x7fÀ-ÿŒœŠšŽž’‘“”–—€£°ºª²³µ§©«»\xa0]|[À-ÿ]{4}|\w[£³]\w|£[^\d\s]", western
    )
    if not odd and not re.search(r"[a-zà-ÿ][À-ÞŠŽŒ]", western):
        return "cp1252"
    from charset_normalizer import from_bytes

    # Windows' alphabets keep capitals at C0 to DF and small letters above them.
    words = re.findall(rb"[\x80-\xff]{3,}", sample)
    cased = words and all(re.fullmatch(rb"[\xc0-\xdf]?[\xe0-\xff]+", word) for word in words)
    best = from_bytes(sample, cp_isolation=_ALPHABETS + ([] if cased else _OTHERS)).best()
    return "latin_1" if best is None else best.encoding
