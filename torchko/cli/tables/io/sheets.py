"""From a workbook to the rows of one sheet, with the values that it stores."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from torchko.cli.tables.names import find_name
from torchko.cli.tables.options import Layout
from torchko.cli.tables.rows import Cell, Row
from torchko.cli.tables.values.numbers import is_number

_MOST_UNPACKED_BYTES = 100 * 2**20  # a small archive can unpack to more than the memory holds
_ODS_MEMBER = "content.xml"
_HIDDEN_ROW = re.compile(
    rb"""<(?:\w+:)?row(?=\s)(?=[^<>]*\shidden=["'](?:1|true))[^<>]*\sr=["'](\d+)"""
)
_PERCENT_FORMAT = re.compile("[0#]%")
_DURATION = re.compile(r"^PT(\d+)H(\d\d)M([\d.]+)S$")  # as ods stores a day or more


def read_sheet(content: bytes, layout: Layout) -> list[Row]:
    """The rows that hold anything, from the sheet that is named or else the only one of numbers."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_BYTES:
        raise ValueError(
            f"the workbook unpacks to more than the limit of {_MOST_UNPACKED_BYTES // 2**20} MiB; "
            "save it as CSV."
        )
    is_ods = _ODS_MEMBER in archive.namelist()
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles that are skipped
            found = _ods_sheets(content) if is_ods else _xlsx_sheets(content, archive)
            # A sheet's rows are parsed as they are listed, so the others cost nothing.
            sheets = {
                name: list(rows) if layout.sheet is None or find_name(layout.sheet, [name]) else []
                for name, rows in found
            }
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can fail in any of its parsers
        if is_ods:  # calamine gives one error for damage and for a sheet that is too wide
            raise ValueError(
                f"this is not a readable ods file ({error}). If a cell lies very far from the "
                "rest, delete it, or save the file as xlsx."
            ) from None
        raise ValueError(f"this is not a readable xlsx file ({error}).") from None
    rows = sheets[_choose_sheet(sheets, layout.sheet)]
    lines = range(1, rows[-1].line + 1 if rows else 1)[layout.line_slice()]
    width = max((row.width for row in rows), default=0)
    sign = layout.comment_sign
    return [
        replace(row, width=width, comment=sign.match(str(row.cells[0])) is not None)
        for row in rows
        if row.line in lines
    ]


def _xlsx_sheets(content: bytes, archive: zipfile.ZipFile) -> list[tuple[str, Iterator[Row]]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return [(sheet.title, _xlsx_rows(sheet, archive)) for sheet in book.worksheets]


def _xlsx_rows(sheet: Any, archive: zipfile.ZipFile) -> Iterator[Row]:
    sheet.reset_dimensions()  # or each row is padded to the furthest cell of any
    # openpyxl's streaming reader drops this, and its other reader needs many times the memory.
    xml = archive.read(sheet._worksheet_path)  # noqa: SLF001 (it has no public name)
    hidden = set(map(int, _HIDDEN_ROW.findall(xml)))
    for line, cells in enumerate(sheet.iter_rows(), 1):
        row = _row(line, (cell.value for cell in cells))
        percent = tuple(
            position
            for position, cell in enumerate(cells)
            if cell.value is not None and _PERCENT_FORMAT.search(cell.number_format or "")
        )
        if row.cells:
            yield replace(row, hidden=line in hidden, percent=percent)


def _ods_sheets(content: bytes) -> list[tuple[str, Iterator[Row]]]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    return [(name, _ods_rows(book, name)) for name in book.sheet_names]


def _ods_rows(book: Any, name: str) -> Iterator[Row]:
    sheet = book.get_sheet_by_name(name)
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]
    for line, values in enumerate(sheet.iter_rows(), 1):
        if values.count("") < len(values) and (row := _row(line, margin + values)).cells:
            yield row


def _row(line: int, values: Iterable[object]) -> Row:
    row = Row.trimmed(line, map(_as_cell, values), comment=False)
    return replace(row, width=len(row.cells))


def _as_cell(value: object) -> Cell:
    if value is None or value == "":
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return _DURATION.sub(r"\1:\2:\3", str(value))


def _choose_sheet(sheets: dict[str, list[Row]], wanted: str | None) -> str:
    names = list(sheets)
    if wanted is None:
        found = [name for name in names if _has_numbers(sheets[name])]
        found = found or [name for name in names if sheets[name]]
        if not found:
            raise ValueError("the file has no data.")
    else:
        found = [names[index] for index in find_name(wanted, names)]
        if not found:
            raise ValueError(f"no sheet is named {wanted!r}; give one of {names} to --sheet.")
    if len(found) != 1:
        raise ValueError(f"choose one of the sheets {names} with --sheet.")
    return found[0]


def _has_numbers(rows: list[Row]) -> bool:
    return any(is_number(cell) for row in rows for cell in row.cells)
