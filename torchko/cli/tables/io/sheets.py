"""From an xlsx workbook to the rows of one sheet, marked where they are not what the user sees."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from torchko.cli.tables.names import find_name
from torchko.cli.tables.options import Layout
from torchko.cli.tables.rows import COMMENT_SIGN, Cell, Row
from torchko.cli.tables.values.numbers import is_number

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MOST_UNPACKED_BYTES = 100 * 2**20  # a small archive can unpack to more than the memory holds
FORMATTED_ROWS = 500  # a column keeps its format, so only its top is looked at

_HIDDEN_ROW = re.compile(
    rb"""<(?:\w+:)?row(?=\s)(?=[^<>]*\shidden=["'](?:1|true))[^<>]*\sr=["'](\d+)"""
)
_PERCENT_FORMAT = re.compile("[0#]%")


def read_sheet_rows(content: bytes, layout: Layout) -> list[Row]:
    """The rows that hold anything, from the sheet that is named or else the only one of numbers."""
    archive = _open_archive(content)
    with _parsing():
        workbook = pd.ExcelFile(io.BytesIO(content), engine="openpyxl")
        sheets = workbook.parse(sheet_name=None, header=None, dtype=object, na_filter=False)
    name = _choose_sheet(sheets, layout.sheet)
    with _parsing():
        hidden_lines = _hidden_lines(archive, workbook.book[name])
        percentages = _percentages(workbook.book[name])
        _restore_errors(sheets[name], workbook.book[name])
    return [
        replace(row, hidden=row.line in hidden_lines, percent=percentages.get(row.line, ()))
        for row in _sheet_rows(sheets[name], layout)
    ]


def frame_rows(sheets: dict[str, pd.DataFrame], layout: Layout) -> list[Row]:
    """The same from the sheets of any workbook, which pandas has read without a header."""
    return _sheet_rows(sheets[_choose_sheet(sheets, layout.sheet)], layout)


def _sheet_rows(sheet: pd.DataFrame, layout: Layout) -> list[Row]:
    numbered = list(enumerate(sheet.itertuples(index=False), 1))
    rows = []
    for line, values in numbered[layout.line_slice()]:
        cells = [_as_cell(value) for value in values]
        comment = COMMENT_SIGN.match(str(cells[0])) is not None
        row = Row.trimmed(line, cells, comment)
        if row.cells:
            rows.append(row)
    return rows


def _restore_errors(values: pd.DataFrame, sheet: "ReadOnlyWorksheet") -> None:
    """Put back errors such as #DIV/0!, of which pandas makes missing values."""
    if not values.isna().any(axis=None):
        return
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "e":
                values.iat[cell.row - 1, cell.column - 1] = cell.value


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it skips
            yield
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can fail in any of its parsers
        raise ValueError(f"this is not a readable xlsx file ({error}).") from None


def _open_archive(content: bytes) -> zipfile.ZipFile:
    with _parsing():
        archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_BYTES:
        raise ValueError(
            f"the workbook unpacks to more than the limit of {_MOST_UNPACKED_BYTES // 2**20} MiB; "
            "save it as CSV."
        )
    return archive


def _choose_sheet(sheets: dict[str, pd.DataFrame], wanted: str | None) -> str:
    names = list(sheets)
    if wanted is None:
        found = [name for name in names if _has_numbers(sheets[name])]
        found = found or [name for name in names if not sheets[name].empty] or names[:1]
    else:
        found = [names[index] for index in find_name(wanted, names)]
        if not found:
            raise ValueError(f"no sheet is named {wanted!r}; give one of {names} to --sheet.")
    if len(found) != 1:
        raise ValueError(f"choose one of the sheets {names} with --sheet.")
    return found[0]


def _has_numbers(sheet: pd.DataFrame) -> bool:
    return any(is_number(str(value)) for value in sheet.to_numpy().flat)


def _hidden_lines(archive: zipfile.ZipFile, sheet: "ReadOnlyWorksheet") -> set[int]:
    # openpyxl's streaming reader drops this, and its other reader needs many times the memory.
    xml = archive.read(sheet._worksheet_path)  # noqa: SLF001 (openpyxl has no public name for it)
    return set(map(int, _HIDDEN_ROW.findall(xml)))


def _percentages(sheet: "ReadOnlyWorksheet") -> dict[int, tuple[int, ...]]:
    """By line, the positions of the cells that are shown as percentages."""
    positions: dict[int, tuple[int, ...]] = {}
    for row in sheet.iter_rows(max_row=FORMATTED_ROWS):
        for cell in row:
            if cell.value is not None and _PERCENT_FORMAT.search(cell.number_format or ""):
                positions[cell.row] = (*positions.get(cell.row, ()), cell.column - 1)
    return positions


def _as_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value)
