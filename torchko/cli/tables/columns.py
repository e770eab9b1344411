"""Reading the columns that were asked for: from bytes to rows, and from cells to values."""

import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import Diagnostic, require
from torchko.cli.tables.dates.instants import is_time
from torchko.cli.tables.dates.times import Times, read_times
from torchko.cli.tables.io.sheets import frame_rows, read_sheet_rows
from torchko.cli.tables.io.text import Contents, read_text
from torchko.cli.tables.io.unpacking import (
    PARQUET_SIGNATURE,
    ZIP_SIGNATURES,
    Unpacked,
    open_zip,
    parquet_as_csv,
    read_source,
)
from torchko.cli.tables.layout.body import Body, Table, is_rule, refuse_summaries, select_body
from torchko.cli.tables.layout.header import Location, locate
from torchko.cli.tables.layout.search import Wanted
from torchko.cli.tables.names import column_label, describe_column
from torchko.cli.tables.options import Layout, Timeline
from torchko.cli.tables.rows import Row
from torchko.cli.tables.values.diagnostics import odd_rows, odd_values, unread_rows
from torchko.cli.tables.values.numbers import is_number, read_labels, read_numbers
from torchko.cli.tables.values.where import select_rows

_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ODS_MEMBER = "content.xml"
_MOST_ODS_BYTES = 50 * 2**20  # unpacked; its parser needs some 40 times as much memory


class MissingValueError(ValueError):
    """A cell that is needed has no value."""


@dataclass(frozen=True, eq=False)
class Columns:
    """What was read from a table.

    Attributes:
        values: A column for each one asked for, indexed by line, with NaN for a missing value.
        header: The names of all the file's columns; empty if it has no header.
        diagnostics: What was skipped, and what may not be a measurement.
        groups: The label of each line, if a column of them was asked for.
        times: By position, the columns that held dates or clock times.
        part: The member of an archive that was read.
    """

    values: pd.DataFrame
    header: list[str]
    diagnostics: tuple[Diagnostic, ...]
    groups: pd.Series | None = None
    times: dict[int, Times] = field(default_factory=dict)
    part: str | None = None

    @property
    def labels(self) -> list[str]:
        """The names of the columns that were read."""
        return list(self.values.columns)

    def timeline(self, position: int) -> Timeline | None:
        """How a column was counted, or None if it held numbers."""
        return self.times[position].timeline if position in self.times else None


def read_columns(
    path: str,
    columns: Sequence[str],
    layout: Layout,
    *,
    allow_missing: bool = False,
    any_unit: bool = False,
    group: str | None = None,
) -> Columns:
    """Read columns of numbers from a table of any supported kind.

    Args:
        path: A local file, or "-" for standard input.
        columns: Each a name, or a number from 1.
        layout: What the user says about the file.
        allow_missing: Give NaN for a missing value, rather than refuse it.
        any_unit: Let a name match a column with another unit or none, as a saved fit's names may.
        group: A further column, of labels that may be text.

    Raises:
        ValueError: If the file cannot be read with certainty. The message starts with `path`.
        MissingValueError: If a value is missing, unless that is allowed.
    """
    try:
        text_columns = ([] if group is None else [group]) + layout.where_columns
        source = read_source(path, layout.member, layout.limits.most_bytes)
        table = _read(source, Wanted(columns, any_unit, text_columns), layout)
        found = interpret(table, layout, grouped=group is not None)
    except MemoryError:
        raise ValueError(f"{path}: there is not enough memory to read the file.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if not allow_missing:
        refuse_missing(path, found.values)
    return found


def refuse_missing(path: str, values: pd.DataFrame) -> None:
    """Raise a `MissingValueError` that names the first NaN in `values`, if there is one."""
    rows, columns = values.isna().to_numpy().nonzero()
    if len(rows) == 0:
        return
    column = describe_column(values.columns[columns[0]])
    message = f"{path}: line {values.index[rows[0]]}, {column} has no value."
    if path.lower().endswith("xlsx"):
        message += (
            " If it is a merged cell, fill it in; if a formula, save the file again from a "
            "spreadsheet program."
        )
    raise MissingValueError(message)


def _read(source: Unpacked, wanted: Wanted, layout: Layout) -> Table:
    contents = read_contents(source.content, layout)
    separator = contents.separator
    rows = [row for row in contents.rows if not is_rule(row)]
    if all(row.comment for row in rows):
        raise ValueError("the file has no data.")
    wants_one = len(set(wanted.everything)) == 1
    if wants_one and separator in (" ", ",") and not layout.separator and _is_one_column(rows):
        with suppress(ValueError):  # the header may show that they are two columns after all
            return _read(source, wanted, replace(layout, separator="\t"))
    location = locate(rows, wanted, layout.missing, separator)
    has_one_name = location.header is not None and location.header.width == 1
    if has_one_name and separator == "," and not (layout.separator or layout.decimal):
        # One column has no use for a separator, so its commas belong to its numbers.
        return _read(source, wanted, replace(layout, separator="\t"))
    body = select_body(location, rows, separator, filtered=bool(layout.where))
    if _needs_every_line(contents, location, body):
        contents = contents.in_full()
        rows = [row for row in contents.rows if not is_rule(row)]
        location = locate(rows, wanted, layout.missing, separator)
        body = select_body(location, rows, separator, filtered=bool(layout.where))
    lines, cells = contents.cells(body.rows, location.positions, layout.limits)
    labels = [column_label(location.names, position) for position in location.positions]
    frame = pd.DataFrame(cells, lines, labels, dtype=object, copy=False)
    return Table(
        frame, location, body.rows, location.names, separator, body.diagnostics, source.member
    )


def _is_one_column(rows: list[Row]) -> bool:
    """Whether the last lines are each one value, though it may hold spaces, as a time does."""

    def is_one_value(row: Row) -> bool:
        # 20240310 12 could be a date with its hour, but is likelier to be two numbers.
        return row.width == 1 or (is_time(row.text) and not all(map(is_number, row.cells)))

    uncommented = [row for row in rows if not row.comment]
    return all(map(is_one_value, uncommented[len(uncommented) // 2 :]))


def _needs_every_line(contents: Contents, location: Location, body: Body) -> bool:
    """Whether lines that passed for plain may repeat a header of numbers, or continue the table."""
    heading = [] if location.header is None else [location.header, *location.units]
    after = (row for row in contents.rows if row.count > 1 and row.line > body.last_line)
    may_go_on = any(row.width == location.shape.width for row in after)
    return may_go_on or any(map(contents.hides, heading))


def read_contents(content: bytes, layout: Layout) -> Contents:
    """The rows that hold anything, from text, parquet, xlsx or ods."""
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise ValueError("this is an old or protected Excel file; save it as xlsx or CSV.")
    if content.startswith(ZIP_SIGNATURES):
        if layout.separator or layout.encoding:
            raise ValueError("--separator and --encoding do not apply to xlsx or ods.")
        if _ODS_MEMBER in open_zip(content).namelist():
            return Contents(_read_ods_rows(content, layout))
        return Contents(read_sheet_rows(content, layout))
    if layout.sheet is not None:
        raise ValueError("--sheet applies to xlsx and ods only.")
    if is_parquet(content):
        if layout.separator or layout.encoding or layout.decimal:
            raise ValueError("--separator, --encoding and --decimal do not apply to parquet.")
        text = parquet_as_csv(content, layout.limits.most_bytes)
        return read_text(text, replace(layout, separator=",", encoding="utf-8"))
    return read_text(content, layout)


def is_parquet(content: bytes) -> bool:
    """Text may start with the signature too, as the name of a column, but has no zero byte."""
    return content.startswith(PARQUET_SIGNATURE) and b"\0" in content.rstrip(b"\0")


def _read_ods_rows(content: bytes, layout: Layout) -> list[Row]:
    require("odf", "tables")
    if sum(entry.file_size for entry in open_zip(content).infolist()) > _MOST_ODS_BYTES:
        raise ValueError(
            f"the workbook unpacks to more than the limit of {_MOST_ODS_BYTES // 2**20} MiB; "
            "save it as CSV."
        )
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, engine="odf", header=None, dtype=object, na_filter=False
        )
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can fail in any of its parsers
        raise ValueError(f"this is not a readable ods file ({error}).") from None
    return frame_rows(sheets, layout)


def interpret(table: Table, layout: Layout, grouped: bool) -> Columns:
    """The values in a table. Its last columns are any of labels, and then those of `where`."""
    codes = set(layout.missing)
    cells = table.cells
    body = table.body
    of_conditions: list[Diagnostic] = []
    if layout.where:
        keep, of_conditions = select_rows(cells.iloc[:, -len(layout.where) :], layout)
        cells = cells.iloc[keep, : -len(layout.where)]
        is_kept = np.isin([row.line for row in body], cells.index)
        body = list(compress(body, is_kept))
    refuse_summaries(body, table.location)
    groups = None
    if grouped:
        groups = read_labels(cells.iloc[:, -1], codes)
        cells = cells.iloc[:, :-1]

    times = read_times(cells, layout)
    numeric = cells.iloc[:, [place not in times for place in range(cells.shape[1])]]
    values = pd.DataFrame(index=cells.index)
    if numeric.shape[1]:
        values = read_numbers(numeric, codes, layout.decimal, table.separator)
    diagnostics = (
        *table.diagnostics,
        *of_conditions,
        *unread_rows(table.location),
        *odd_rows(body, table.positions[: cells.shape[1]], list(cells.columns)),
        *odd_values(values, numeric),
        *(found for column in times.values() for found in column.diagnostics),
    )
    for place, column in times.items():
        values.insert(place, cells.columns[place], column.elapsed, allow_duplicates=True)
    return Columns(values, table.names, diagnostics, groups, times, table.part)
