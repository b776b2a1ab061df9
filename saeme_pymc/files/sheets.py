"""Tables for a spreadsheet, in which the user's text stays text."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import Cell, WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from saeme_pymc.errors import label_text
from saeme_pymc.inputs.atomic import replacing

ROWS_IN_A_SHEET = 2**20 - 1
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run gets an apostrophe before it."""
    safe = table.copy()
    for name, column in table.items():
        if column.dtype.kind == "O":
            safe[name] = column.astype(object).map(_defused)
    text = safe.rename(columns=_defused).to_csv(index=False, lineterminator="\r\n")
    with replacing(path) as draft:  # without the mark, Excel reads UTF-8 as a code page
        draft.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A sheet for each table, or several for one that is too long."""
    book, contents = Workbook(write_only=True), BytesIO()
    with replacing(path) as draft:
        try:
            for name, table in tables.items():
                for part, start in enumerate(range(0, max(len(table), 1), ROWS_IN_A_SHEET)):
                    sheet = book.create_sheet(f"{name} ({part + 1})" if part else name)
                    _fill(sheet, table.iloc[start : start + ROWS_IN_A_SHEET])
                    sheet.close()
        except OSError:  # left open, the sheet's own file would fail again as the process ends
            with suppress(Exception):
                sheet.close()
            raise
        book.save(contents)
        draft.write_bytes(contents.getvalue())


def _defused(value: object) -> object:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def _fill(sheet: Worksheet, table: pd.DataFrame) -> None:
    sheet.freeze_panes = "A2"
    for place, (name, column) in enumerate(table.head(500).items(), 1):
        texts = [name, *(column if column.dtype.kind == "O" else [])]
        width = min(max(10, *(len(str(text)) for text in texts)), 100) + 2
        sheet.column_dimensions[get_column_letter(place)].width = width
    header = [text_cell(sheet, label_text(name)) for name in table.columns]
    for cell in header:
        cell.font = Font(bold=True)
    sheet.append(header)
    for row in table.astype(object).itertuples(index=False, name=None):
        sheet.append([_cell(sheet, value) for value in row])


def _cell(sheet: Worksheet, value: object) -> Cell | float | None:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, int) and abs(value) < 10**15:  # Excel keeps 15 digits
        return value
    return text_cell(sheet, label_text(value))


def text_cell(sheet: Worksheet, text: str) -> Cell:
    """A cell that no spreadsheet will run."""
    return put_text(WriteOnlyCell(sheet), text)


def put_text(cell: Cell, text: str) -> Cell:
    """Give a cell text that no spreadsheet will run."""
    cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", text)
    cell.data_type = "s"  # openpyxl takes =... for a formula and #N/A for an error
    if _FORMULA.match(text):
        cell.quotePrefix = True  # and so would Excel, once the cell is edited
    return cell
