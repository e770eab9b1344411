"""Reading the columns that were asked for."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.body import check_widths, data_rows, is_rule, refuse_summaries
from torchko.cli.tables.files import read_rows
from torchko.cli.tables.header import Location, Wanted, locate
from torchko.cli.tables.interpretation import Columns, interpret
from torchko.cli.tables.layout import Layout
from torchko.cli.tables.names import column_label, describe_column
from torchko.cli.tables.rows import Row
from torchko.cli.tables.table import Table


class MissingValueError(ValueError):
    """A cell that is needed has no value."""


def read_columns(
    path: str,
    columns: Sequence[str],
    layout: Layout,
    *,
    allow_missing: bool = False,
    any_unit: bool = False,
    group: str | None = None,
) -> Columns:
    """Read columns of numbers from a text table or an xlsx file.

    Args:
        path: The file.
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
        text_columns = [] if group is None else [group]
        table = _read(path, Wanted(columns, any_unit), layout, text_columns)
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


def _read(path: str, wanted: Wanted, layout: Layout, text_columns: Sequence[str]) -> Table:
    rows, separator = read_rows(path, layout)
    rows = [row for row in rows if not is_rule(row)]
    if all(row.comment for row in rows):
        raise ValueError("the file has no data.")
    location = _locate(rows, wanted, text_columns)
    one_column = location.header is not None and location.header.width == 1
    if one_column and separator == "," and not (layout.separator or layout.decimal):
        # One column has no use for a separator, so its commas belong to its numbers.
        return _read(path, wanted, replace(layout, separator="\t"), text_columns)
    body, names, diagnostics = _find_body(location, layout, separator)
    cells = pd.DataFrame(
        [row.cells_at(location.positions) for row in body],
        index=[row.line for row in body],
        columns=[column_label(names, position) for position in location.positions],
        dtype=object,
    )
    return Table(cells, location, body, names, separator, diagnostics)


def _locate(rows: list[Row], wanted: Wanted, text_columns: Sequence[str]) -> Location:
    """The positions of the `text_columns` come last."""
    everything = replace(wanted, columns=[*wanted.columns, *text_columns])
    if everything.names or 0 in map(int, text_columns):
        return locate(rows, everything)
    # Without names the table is found by its numbers, which labels need not be.
    location = locate(rows, wanted)
    text_positions = [int(column) - 1 for column in text_columns]
    return replace(location, positions=[*location.positions, *text_positions])


def _find_body(
    location: Location, layout: Layout, separator: str | None
) -> tuple[list[Row], list[str], tuple[Diagnostic, ...]]:
    header = location.header
    body, skipped = data_rows(location.below, header, set(layout.missing))
    refuse_summaries(body)
    if separator is not None:
        check_widths(body, header, location.positions, separator)
    return body, [] if header is None else header.texts(), tuple(skipped)
