"""One sheet of an xlsx workbook, and where its cells are not what the user sees."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

from torchko.cli.names import find_name
from torchko.cli.numbers import is_number

MOST_BYTES = 100 * 2**20
_HIDDEN = re.compile(rb"""<(?:\w+:)?row(?=\s)(?=[^<>]*\shidden=["'](?:1|true))[^<>]*\sr=["'](\d+)""")


@dataclass(frozen=True, eq=False)
class Sheet:
    """`hidden` holds the lines that a filter or the user hid, and `percent` the places shown as percentages."""

    cells: pd.DataFrame
    hidden: set[int]
    percent: set[tuple[int, int]]


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl remarks on styles that it does not read
            yield
    except Exception as error:  # a damaged archive can fail in any of its parsers
        raise ValueError(f"this is not a readable xlsx file ({error}).") from None


def read_sheet(data: bytes, name: str | None) -> Sheet:
    """The sheet of that name, or else the only one with numbers."""
    with _parsing():
        archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
        raise ValueError(f"the workbook unpacks to more than the limit of {MOST_BYTES >> 20} MiB; save it as CSV.")
    with _parsing():
        file = pd.ExcelFile(io.BytesIO(data), engine="openpyxl")
        sheets = file.parse(sheet_name=None, header=None, dtype=object, na_filter=False)
    name = _choose(sheets, name)
    with _parsing():
        # openpyxl's streaming reader drops what is hidden, and its other reader needs many times the memory.
        hidden = set(map(int, _HIDDEN.findall(archive.read(file.book[name]._worksheet_path))))
        top = (cell for row in file.book[name].iter_rows(max_row=500) for cell in row if cell.value is not None)
        percent = {(cell.row, cell.column - 1) for cell in top if re.search("[0#]%", cell.number_format or "")}
    return Sheet(sheets[name], hidden, percent)


def _choose(sheets: dict[str, pd.DataFrame], name: str | None) -> str:
    names = list(sheets)
    if name is None:
        found = [each for each in names if sheets[each].map(lambda cell: is_number(str(cell))).any(axis=None)]
    elif not (found := [names[index] for index in find_name(name, names)]):
        raise ValueError(f"no sheet is named {name!r}; give one of {names} to --sheet.")
    if len(found) != 1:
        raise ValueError(f"choose one of the sheets {names} with --sheet.")
    return found[0]
