"""Telling rows of data from the text and the units around them, by which cells hold values."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import multimode
from typing import Self

from torchko.cli.tables.dates.instants import is_time
from torchko.cli.tables.rows import Cell, Row
from torchko.cli.tables.values.numbers import is_missing, is_number

_SAMPLED_ROWS = 25  # enough to outvote the units above a table, and a few bad rows in it
_SPOILT_NUMBER = re.compile(r"[\W_]*\d[^/]*|#\w.*")  # 0.3x, <5 and #DIV/0!, but not 1/s

MOST_UNIT_ROWS = 3

_NO_UNIT = {"", "-", "--", "–", "—"}
_SYMBOL = r"[kcmµμunMG]?(m|s|g|l|L|V|A|W|J|Hz|Pa|mol|Ω)|[kM]N|K|min|(?i:sec|second|volt|ohm|deg.*)"
_UNIT = re.compile(rf"[(\[].*[)\]]|°.?|%|({_SYMBOL}|1)([/^*·²³].*)?")


def is_value(cell: Cell) -> bool:
    """Whether the cell is a number, a date or a clock time."""
    return is_number(cell) or is_time(cell)


def is_word(cell: Cell, codes: Collection[str] = ()) -> bool:
    """Whether the cell is plain text. A spoilt number is not: it must be refused, never skipped."""
    if is_value(cell) or is_missing(cell, codes):
        return False
    return _SPOILT_NUMBER.fullmatch(str(cell)) is None


def size_of(rows: Sequence[Row]) -> int:
    return sum(row.count for row in rows)


def is_minor(block: Sequence[Row], table: Sequence[Row]) -> bool:
    """Whether `block` is so much shorter that it can hardly be the other half of `table`."""
    return 2 * size_of(block) <= size_of(table)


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


def is_unit_row(row: Row, shape: Shape) -> bool:
    """Whether a row at the top of a table describes the columns, and so is not data."""
    cells = row.cells_at(shape.numeric)
    if all(cell in _NO_UNIT for cell in row.cells):
        return True
    words = sum(is_word(cell, shape.codes) for cell in cells)
    values = [cell for cell in cells if is_value(cell)]
    if values:
        # 1 is the unit of a pure number.
        return words > 0 and all(cell in ("1", 1.0) for cell in values) and not is_value(cells[0])
    spoilt = sum(not is_missing(cell, shape.codes) for cell in cells) - words
    if spoilt:
        return spoilt + words > 1  # one "14n" is a slip of the hand, and a row of them is not
    return any(is_word(cell, shape.codes) for cell in row.cells)


def resembles_units(row: Row, shape: Shape) -> bool:
    """Whether the row is less likely to hold the names than one above it.

    This only chooses the labels of numbered columns: no value depends on it.
    """
    cells = [str(cell) for cell in row.cells_at(shape.numeric)]
    units = sum(not is_word(cell) or _UNIT.fullmatch(cell) is not None for cell in cells)
    are_numbered = any(map(str.isdecimal, cells)) and not is_unit_row(row, shape)
    return 2 * units >= len(cells) and not are_numbered
