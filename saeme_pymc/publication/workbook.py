"""A release as a workbook, after the UK Analysis Function's guidance on accessible spreadsheets.

Each sheet has its title in A1 and one marked table. No cell is merged, hidden or empty, no pane is
frozen, and nothing is said by colour alone.
"""

import re
from collections.abc import Iterable, Sequence
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import Cell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter, quote_sheetname
from openpyxl.worksheet.hyperlink import Hyperlink
from openpyxl.worksheet.table import Table, TableColumn
from openpyxl.worksheet.worksheet import Worksheet

from saeme_pymc.errors import InputError
from saeme_pymc.files.sheets import ROWS_IN_A_SHEET, put_text, text_cell
from saeme_pymc.inputs.atomic import replacing
from saeme_pymc.publication.contents import (
    LEGEND,
    NO_BREAKDOWN,
    NOT_AVAILABLE,
    SHORTHAND,
    Contents,
    decimals_for,
)
from saeme_pymc.shared_state import ignoring

_OWN_SHEETS = ("Cover", "Contents", "Notes", "Revisions", "History")  # Excel keeps the last
_LONGEST_NAME = 31
_ONE_TABLE = "This worksheet contains one table."
_PLAIN, _BOLD = Font(name="Arial", size=12), Font(name="Arial", size=12, bold=True)
_TITLE = Font(name="Arial", size=15, bold=True)
_LINK = Font(name="Arial", size=12, underline="single", color="0000EE")
_LEFT = Alignment(horizontal="left", vertical="top", wrap_text=True)
_RIGHT = Alignment(horizontal="right", vertical="top", wrap_text=True)


class _Column(NamedTuple):
    heading: str
    values: Sequence[object]
    number_format: str | None = None  # of a column of figures
    are_sheets: bool = False


class _Sheet(NamedTuple):
    name: str
    lines: list[str]  # the first is its title
    columns: list[_Column]


def write_book(contents: Contents, path: Path) -> None:
    """The whole workbook."""
    if len(contents.table) > ROWS_IN_A_SHEET - 10:
        raise InputError("The release has more figures than a worksheet has rows. Use to_csv.")
    names = _sheet_names(contents.indicators.index)
    sheets = [
        _of_indicator(name, *own) for name, own in zip(names, contents.by_indicator(), strict=True)
    ]
    sheets = [_of_notes(contents), *sheets]
    if contents.revisions is not None:
        sheets.append(_of_revisions(contents, contents.revisions))
    listed = [
        _Column("Worksheet", [sheet.name for sheet in sheets], are_sheets=True),
        _Column("Title", [sheet.lines[0] for sheet in sheets]),
    ]
    cover = _Sheet("Cover", [contents.title, *contents.notes, LEGEND], [])
    book, written = Workbook(write_only=True), BytesIO()
    book.properties.title, book.properties.creator = _printable(contents.title), None
    book.properties.language = "en-GB"
    for sheet in [cover, _Sheet("Contents", ["Contents", _ONE_TABLE], listed), *sheets]:
        _write(book, sheet)
    book.save(written)
    with replacing(path) as draft:
        draft.write_bytes(written.getvalue())


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\s]+", " ", text)


def _sheet_names(indicators: Iterable[str]) -> list[str]:
    """As near to each indicator's name as Excel allows. The full name is the sheet's title."""
    names: list[str] = []
    for indicator in indicators:
        stem = _printable(re.sub(r"[][:*?/\\]", " ", indicator)).strip("' ") or "Indicator"
        taken, copy = {name.casefold() for name in (*_OWN_SHEETS, *names)}, 1
        while (name := _shortened(stem, f" {copy}" if copy > 1 else "")).casefold() in taken:
            copy += 1
        names.append(name)
    return names


def _shortened(stem: str, ending: str) -> str:
    room = 2 * (_LONGEST_NAME - len(ending))  # Excel counts in UTF-16
    return stem.encode("utf-16-le")[:room].decode("utf-16-le", "ignore").rstrip("' ") + ending


def _of_notes(contents: Contents) -> _Sheet:
    pairs = [(name, note) for name, own in contents.indicators["notes"].items() for note in own]
    columns = [
        _Column("Note number", [f"note {number}" for number in range(1, len(pairs) + 1)]),
        _Column("Indicator", [name for name, _ in pairs]),
        _Column("Note text", [note for _, note in pairs]),
    ]
    return _Sheet("Notes", ["Notes on methods and quality", _ONE_TABLE], columns)


def _labels(rows: pd.DataFrame, breakdowns: list[str]) -> list[_Column]:
    columns = [
        _Column(key.capitalize(), rows[key].tolist()) for key in ("geography", "code", "name")
    ]
    return columns + [
        _Column(name, rows[name].replace(NO_BREAKDOWN, "all").tolist()) for name in breakdowns
    ]


def _of_indicator(name: str, about: pd.Series, rows: pd.DataFrame, breakdowns: list[str]) -> _Sheet:
    mark = rows["status"].astype(str).map(SHORTHAND).fillna(NOT_AVAILABLE)
    decimals, interval = (
        decimals_for(rows, about["is_share"]),
        f"{100 * about['level']:g}% interval",
    )
    shown = f"#,##0{'.' * bool(decimals)}{'0' * decimals}{'%' * bool(about['is_share'])}"
    figures = [
        _Column(heading, rows[key].astype(object).where(rows[key].notna(), mark).tolist(), form)
        for heading, key, form in (
            ("Estimate", "estimate", shown),
            (f"Lower limit of {interval}", "lower", shown),
            (f"Upper limit of {interval}", "upper", shown),
            ("Standard error", "se", shown),
            ("Coefficient of variation", "cv", "0.0%"),
        )
    ]
    lines = [
        str(about.name),
        f"{_ONE_TABLE} Its notes are in the worksheet Notes.",
        f"Some shorthand is used in this table. {LEGEND}",
    ]
    status = _Column("Status", rows["status"].tolist())
    return _Sheet(name, lines, [*_labels(rows, breakdowns), *figures, status])


def _of_revisions(contents: Contents, revisions: pd.DataFrame) -> _Sheet:
    labels = revisions.index.to_frame(index=False).astype(str)
    rows = pd.concat([revisions.reset_index(drop=True), labels.iloc[:, 2:]], axis=1)
    figures = [
        _Column(heading, rows[key].astype(object).fillna(NOT_AVAILABLE).tolist(), "General")
        for heading, key in (
            ("Previous estimate", "previous"),
            ("Estimate", "estimate"),
            ("Change", "change"),
            ("Standard error of the change", "change_se"),
        )
    ]
    columns = [
        _Column("Indicator", labels.iloc[:, 0].tolist()),
        *_labels(rows, list(labels.columns[2:])),
        *figures,
        _Column("Revision", rows["revision"].tolist()),
    ]
    lines = ["Revisions since the previous release", f"{_ONE_TABLE} Shares are fractions of 1."]
    return _Sheet("Revisions", [*lines, f"Some shorthand is used in this table. {LEGEND}"], columns)


def _write(book: Workbook, sheet: _Sheet) -> None:
    page, columns = book.create_sheet(sheet.name), sheet.columns
    page.column_dimensions["A"].width = 110
    for place, column in enumerate(columns, 1):
        longest = 0 if column.number_format else max(map(len, map(str, column.values)), default=0)
        page.column_dimensions[get_column_letter(place)].width = (
            min(max(longest * 1.2, 15), 100) + 3
        )
    for number, line in enumerate(sheet.lines):
        wrapped = Alignment() if columns else _LEFT
        page.append([_styled(page, line, _PLAIN if number else _TITLE, wrapped)])
    if columns:
        _write_table(page, columns, len(sheet.lines) + 1, len(book.worksheets))
    page.close()


def _write_table(page: Worksheet, columns: list[_Column], first: int, number: int) -> None:
    """A row is written as soon as it is appended, so one styled cell serves each column."""
    sides = [_RIGHT if column.number_format else _LEFT for column in columns]
    headings = [_styled(page, c.heading, _BOLD, s) for c, s in zip(columns, sides, strict=True)]
    names = [TableColumn(id=k, name=cell.value) for k, cell in enumerate(headings, 1)]
    page.append(headings)
    cells = [
        _styled(
            page,
            "",
            _LINK if column.are_sheets else _PLAIN,
            side,
            column.number_format or "General",
        )
        for column, side in zip(columns, sides, strict=True)
    ]
    for row, values in enumerate(zip(*(c.values for c in columns), strict=True), first + 1):
        for cell, value in zip(cells, values, strict=True):
            if isinstance(value, str):
                put_text(cell, value)
            else:
                cell.value = value
        if columns[0].are_sheets:
            place = f"{quote_sheetname(str(values[0]))}!A1"
            cells[0].hyperlink = Hyperlink(ref=f"A{row}", location=place)
        page.append(cells)
    span = f"A{first}:{get_column_letter(len(columns))}{first + len(columns[0].values)}"
    name = re.sub(r"\W+", "_", f"Table_{number}_{page.title}", flags=re.ASCII)
    with ignoring("In write-only mode you must add table columns"):
        page.add_table(Table(displayName=name, ref=span, tableColumns=names))


def _styled(page: Worksheet, text: str, font: Font, side: Alignment, form: str = "General") -> Cell:
    cell = text_cell(page, text)
    cell.font, cell.alignment, cell.number_format = font, side, form
    return cell
