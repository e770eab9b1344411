"""A table that has been found in a file, before its cells are given a meaning."""

from dataclasses import dataclass

import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.header import Location
from torchko.cli.tables.rows import Row


@dataclass(frozen=True, eq=False)
class Table:
    """The wanted columns of a file.

    Attributes:
        cells: Of every row of data, indexed by line. Each is a `Cell`, without space around it.
        location: Where the table stands.
        body: The rows of data. In a large file, one may stand for many like it.
        names: Of all the file's columns; empty if it has no header.
        separator: None unless the file is text.
        diagnostics: What was noticed in finding the table.
        part: The name of the file in a zip archive, if it came from one.
    """

    cells: pd.DataFrame
    location: Location
    body: list[Row]
    names: list[str]
    separator: str | None
    diagnostics: tuple[Diagnostic, ...]
    part: str | None = None

    @property
    def positions(self) -> list[int]:
        """Of the columns of `cells` in the file, counting from 0."""
        return self.location.positions
