"""Reading the columns that were asked for: from bytes to rows, and from cells to values."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.dates.instants import is_time
from torchko.cli.tables.dates.times import Times, read_times
from torchko.cli.tables.io.parquet import is_parquet, read_parquet
from torchko.cli.tables.io.sheets import read_sheet
from torchko.cli.tables.io.text import read_text
from torchko.cli.tables.io.thinning import cells_of
from torchko.cli.tables.io.unpacking import ZIP_SIGNATURE, read_source
from torchko.cli.tables.layout.body import is_rule, select_body
from torchko.cli.tables.layout.header import Location, locate
from torchko.cli.tables.layout.search import Wanted
from torchko.cli.tables.layout.shape import is_value, size_of
from torchko.cli.tables.names import column_label, describe_column
from torchko.cli.tables.options import Layout, Timeline
from torchko.cli.tables.rows import Row
from torchko.cli.tables.values.diagnostics import odd_rows, odd_values, unread_rows
from torchko.cli.tables.values.numbers import is_number, read_labels, read_numbers
from torchko.cli.tables.values.where import select_rows

_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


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
        wanted = Wanted(columns, any_unit, text_columns, layout.names)
        if any(int(column) == 0 for column in wanted.everything if column.isdecimal()):
            raise ValueError("columns are numbered from 1.")
        table = _read(source.content, wanted, layout)
        found = _interpret(table, layout, grouped=group is not None)
    except MemoryError:
        raise ValueError(f"{path}: there is not enough memory to read the file.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if not allow_missing:
        refuse_missing(path, found.values)
    return replace(found, part=source.member)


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


@dataclass(frozen=True, eq=False)
class _Table:
    """The wanted columns of a file, before their cells have a meaning.

    Attributes:
        cells: Of every row of data, indexed by line. Each is a `Cell`, without space around it.
        names: Of all the file's columns; empty if it has no header.
        separator: None unless the file is text.
        body: The rows of data, unless it is parquet. In a large file, one may stand for many.
        positions: Of the columns of `cells` in those rows, counting from 0.
        diagnostics: What was noticed in finding the table.
    """

    cells: pd.DataFrame
    names: list[str]
    separator: str | None = None
    body: Sequence[Row] = ()
    positions: Sequence[int] = ()
    diagnostics: Sequence[Diagnostic] = ()


def _read(content: bytes, wanted: Wanted, layout: Layout, in_full: bool = False) -> _Table:
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise ValueError("this is an old or protected Excel file; save it as xlsx or CSV.")
    if content.startswith(ZIP_SIGNATURE):
        if layout.separator or layout.encoding:
            raise ValueError("--separator and --encoding do not apply to xlsx or ods.")
        rows, separator = read_sheet(content, layout), None
    elif layout.sheet is not None:
        raise ValueError("--sheet applies to xlsx and ods only.")
    elif is_parquet(content):
        return _Table(*read_parquet(content, wanted, layout))
    else:
        rows, separator = read_text(content, layout, in_full)

    rows = [row for row in rows if not is_rule(row)]
    wants_one = len(set(wanted.everything)) == 1 and len(layout.names) <= 1
    if wants_one and separator in (" ", ",") and not layout.separator and _is_one_column(rows):
        with suppress(ValueError):  # the header may show that they are two columns after all
            whole = replace(wanted, first_words=False)
            return _read(content, whole, replace(layout, separator="\t"))
    if not layout.comment and _has_signed_labels(rows):
        with suppress(ValueError):
            return _read(content, wanted, replace(layout, comment=["# ", "%", "!", "//"]))
    location = locate(rows, wanted, layout, separator)
    has_one_name = location.header is not None and location.header.width == 1
    is_stated = layout.separator or layout.decimal or len(layout.names) > 1
    if has_one_name and separator == "," and not is_stated:
        # One column has no use for a separator, so its commas belong to its numbers.
        return _read(content, wanted, replace(layout, separator="\t"))
    body, skipped = select_body(location, rows, separator, layout)
    if _needs_every_line(rows, location, body):
        return _read(content, wanted, layout, in_full=True)
    layout.limits.check_cells(size_of(body) * len(location.positions))
    frame = cells_of(body, location.positions, separator)
    frame.columns = [column_label(location.names, position) for position in location.positions]
    diagnostics = (*skipped, *unread_rows(location, body[-1].line))
    return _Table(frame, location.names, separator, body, location.positions, diagnostics)


def _has_signed_labels(rows: list[Row]) -> bool:
    """Whether #1 and #2 stand in a column of labels, where a row that is put aside has a word."""
    plain = [row for row in rows if not row.comment]
    return not any(is_value(row.cells[0]) for row in plain) and any(
        (row.text or str(row.cells[0])[1:])[:1].isdigit() and len(row.cells) > 1
        for row in rows
        if row.comment
    )


def _is_one_column(rows: list[Row]) -> bool:
    """Whether the last lines are each one value, though it may hold spaces, as a time does."""

    def is_one_value(row: Row) -> bool:
        # 20240310 12 could be a date with its hour, but is likelier to be two numbers.
        return row.width == 1 or (is_time(row.text) and not all(map(is_number, row.cells)))

    uncommented = [row for row in rows if not row.comment]
    return all(map(is_one_value, uncommented[len(uncommented) // 2 :]))


def _needs_every_line(rows: list[Row], location: Location, body: list[Row]) -> bool:
    """Whether lines that passed for plain may repeat a header of numbers, or continue the table."""
    heading = [] if location.header is None else [location.header, *location.units]
    numbered = [f"\n{row.text}\n" for row in heading if any(map(is_value, row.cells))]
    return any(
        (row.line > body[-1].line and row.width == location.shape.width)
        or any(text in f"\n{row.text}\n{row.plain}" for text in numbered)
        for row in rows
        if row.plain
    )


def _interpret(table: _Table, layout: Layout, grouped: bool) -> Columns:
    """The values in a table. Its last columns are any of labels, and then those of `where`."""
    codes = set(layout.missing)
    cells = table.cells
    body = list(table.body)
    of_conditions: list[Diagnostic] = []
    if layout.where:
        keep, of_conditions = select_rows(cells.iloc[:, -len(layout.where) :], layout)
        cells = cells.iloc[keep, : -len(layout.where)]
        is_kept = np.isin([row.line for row in body], cells.index)
        body = list(compress(body, is_kept))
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
        *odd_rows(body, table.positions[: cells.shape[1]], list(cells.columns)),
        *odd_values(values, numeric),
        *(found for column in times.values() for found in column.diagnostics),
    )
    for place, column in times.items():
        values.insert(place, cells.columns[place], column.elapsed, allow_duplicates=True)
    return Columns(values, table.names, diagnostics, groups, times)
