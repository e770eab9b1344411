"""What the user says about the layout of a file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torchko.cli.tables.conditions import Condition
from torchko.cli.tables.timeline import Timeline


@dataclass(frozen=True)
class Layout:
    """The flags for reading a table. Whatever is None is detected.

    Attributes:
        missing: Further codes for a missing value, such as "-99.99".
        decimal: The decimal mark, "." or ",".
        separator: One character, "tab" or "space".
        encoding: The name of a text encoding.
        sheet: The name of an xlsx sheet.
        lines: "FIRST:LAST", counting from 1. Either end may be left out.
        member: The name of a file in a zip archive.
        where: What a row must meet to be read.
        inputs: How many of the wanted columns, from the first, may hold dates or clock times.
        time_unit: The unit in which those are counted.
        date_order: "dmy", "mdy" or "ymd"; or "none" if what looks like a date is a number.
        timelines: How an earlier table's inputs were counted, with None for each of numbers.
    """

    missing: Sequence[str] = ()
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    lines: str | None = None
    member: str | None = None
    where: Sequence[Condition] = ()
    inputs: int = 0
    time_unit: str | None = None
    date_order: str | None = None
    timelines: Sequence[Timeline | None] = ()

    @property
    def day_order(self) -> str | None:
        """`date_order`, if it is one."""
        return None if self.date_order == "none" else self.date_order

    @property
    def where_columns(self) -> list[str]:
        """The column of each condition, by name or by number."""
        return [condition.column for condition in self.where]

    def line_slice(self) -> slice:
        """`lines`, as a slice of a list of all the lines."""
        match = re.fullmatch(r"(\d*):(\d*)", self.lines or ":")
        if match is None:
            raise ValueError(f"--lines must look like 3:40, 3: or :40, but is {self.lines!r}.")
        first = int(match[1] or 1)
        last = int(match[2]) if match[2] else None
        return slice(max(first - 1, 0), last)
