"""From the cells of a table to its values."""

from dataclasses import dataclass

import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.diagnostics import odd_rows, odd_values, unread_rows
from torchko.cli.tables.labels import read_labels
from torchko.cli.tables.layout import Layout
from torchko.cli.tables.numbers import read_numbers
from torchko.cli.tables.table import Table


@dataclass(frozen=True, eq=False)
class Columns:
    """What was read from a table.

    Attributes:
        values: A column for each one asked for, indexed by line, with NaN for a missing value.
        header: The names of all the file's columns; empty if it has no header.
        diagnostics: What was skipped, and what may not be a measurement.
        groups: The label of each line, if a column of them was asked for.
    """

    values: pd.DataFrame
    header: list[str]
    diagnostics: tuple[Diagnostic, ...]
    groups: pd.Series | None = None

    @property
    def labels(self) -> list[str]:
        """The names of the columns that were read."""
        return list(self.values.columns)


def interpret(table: Table, layout: Layout, grouped: bool) -> Columns:
    """The numbers in a table, whose last column holds labels if it is `grouped`."""
    codes = set(layout.missing)
    cells = table.cells
    groups = None
    if grouped:
        groups = read_labels(cells.iloc[:, -1], codes)
        cells = cells.iloc[:, :-1]
    values = read_numbers(cells, codes, layout.decimal, table.separator)
    diagnostics = (
        *table.diagnostics,
        *unread_rows(table.location),
        *odd_rows(table.body, table.positions[: cells.shape[1]], list(cells.columns)),
        *odd_values(values, cells),
    )
    return Columns(values, table.names, diagnostics, groups)
