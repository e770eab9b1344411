"""Telling a row of data from the text around it, by which of its cells hold values."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import multimode
from typing import Self

from torchko.cli.tables.instants import is_time
from torchko.cli.tables.numbers import is_missing, is_number
from torchko.cli.tables.rows import Cell, Row

_SAMPLED_ROWS = 25  # enough to outvote the units above a table, and a few bad rows in it
_SPOILT_NUMBER = re.compile(r"[\W_]*\d[^/]*|#\w.*")  # 0.3x, <5 and #DIV/0!, but not 1/s


def is_value(cell: Cell) -> bool:
    """Whether the cell is a number, a date or a clock time."""
    return is_number(cell) or is_time(cell)


def is_word(cell: Cell, codes: Collection[str] = ()) -> bool:
    """Whether the cell is plain text. A spoilt number is not: it must be refused, never skipped."""
    if is_value(cell) or is_missing(cell, codes):
        return False
    return _SPOILT_NUMBER.fullmatch(str(cell)) is None


@dataclass(frozen=True)
class Shape:
    """What the rows of a table have in common.

    Attributes:
        wanted: The positions of the columns that are read as values.
        numeric: Those, and the others that hold values.
        length: The usual number of cells, without empty ones at the end.
        width: The same with them.
        codes: The user's codes for a missing value.
    """

    wanted: Sequence[int]
    numeric: Sequence[int]
    length: int
    width: int
    codes: Collection[str]

    @classmethod
    def of(cls, rows: Sequence[Row], wanted: Sequence[int], codes: Collection[str]) -> Self:
        """The shape of the table that `rows` start with. They must not all be comments."""
        top = list(islice((row for row in rows if not row.comment), _SAMPLED_ROWS))
        sample = _first_run(top, wanted) or top
        values = Counter(
            position for row in sample for position, cell in enumerate(row.cells) if is_value(cell)
        )
        numeric = [position for position, count in values.items() if 2 * count > len(sample)]
        length = _usual([len(row.cells) for row in sample])
        width = _usual([row.width for row in sample])
        return cls(wanted, sorted({*numeric, *wanted}), length, width, codes)

    def values(self, row: Row) -> int:
        """How many of the numeric columns have a value in this row."""
        return sum(map(is_value, row.cells_at(self.numeric)))

    def words(self, row: Row) -> int:
        """How many of the numeric columns have plain text in this row."""
        return sum(is_word(cell, self.codes) for cell in row.cells_at(self.numeric))

    def is_complete(self, row: Row) -> bool:
        """Whether each wanted column has a value."""
        return not row.comment and all(map(is_value, row.cells_at(self.wanted)))

    def starts_with_word(self, row: Row) -> bool:
        return is_word(next(cell for cell in row.cells if cell != ""), self.codes)

    def is_text(self, row: Row) -> bool:
        """Whether the row is a remark, a setting or a header, rather than data, good or bad."""
        if self.is_complete(row) or not self.starts_with_word(row):
            return False
        words = self.words(row)
        if words == 0:
            return len(row.cells) == 1
        first_is_label = row.cells[0] != "" and 0 not in self.numeric
        if first_is_label and len(row.cells) == self.length:
            return words > max(self.values(row), 1)
        return words >= self.values(row)


def _first_run(rows: list[Row], wanted: Sequence[int]) -> list[Row]:
    """The first rows with a wanted value, up to the text that ends them."""
    run: list[Row] = []
    for row in rows:
        cells = row.cells_at(wanted)
        if any(map(is_value, cells)):
            run.append(row)
        elif len(run) > 1 and (len(row.cells) == 1 or any(map(is_word, cells))):
            break
    return run


def _usual(sizes: list[int]) -> int:
    """The most frequent of `sizes`. In a tie, the greater, so that a short row is refused."""
    return max(multimode(sizes))
