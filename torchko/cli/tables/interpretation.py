"""From the cells of a table to its values."""

from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.diagnostics import odd_rows, odd_values, unread_rows
from torchko.cli.tables.labels import read_labels
from torchko.cli.tables.layout import Layout
from torchko.cli.tables.numbers import read_numbers
from torchko.cli.tables.summaries import refuse_summaries
from torchko.cli.tables.table import Table
from torchko.cli.tables.timeline import Timeline
from torchko.cli.tables.times import Times, read_times
from torchko.cli.tables.where import select_rows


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
