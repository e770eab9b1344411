"""A line of a file, split into cells."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self, TypeAlias

Cell: TypeAlias = str | float
"""Text, or a float where a spreadsheet holds a number."""

ZERO_WIDTH_SPACE = "\u200b"


@dataclass(frozen=True, slots=True)
class Row:
    """One row of a table.

    Attributes:
        line: Where it starts in the file, counting from 1.
        cells: Without the empty ones at the end.
        width: The number of cells, with the empty ones at the end.
        comment: Whether it starts with a comment sign.
        hidden: Whether a spreadsheet hides it or filters it out.
        percent: The positions of the cells that a spreadsheet shows as percentages.
        text: The line as it stands in a text file, after any comment sign.
        plain: In a large file, the lines after it that were not split, each with its line feed.
        count: The lines that it stands for: itself, and those.
    """

    line: int
    cells: list[Cell]
    width: int
    comment: bool = False
    hidden: bool = False
    percent: tuple[int, ...] = ()
    text: str = ""
    plain: str = ""
    count: int = 1

    @classmethod
    def trimmed(cls, line: int, cells: Iterable[Cell], comment: bool, text: str = "") -> Self:
        """The row without the space around each cell, and without the empty cells at its end."""
        kept = [
            cell.strip().strip(ZERO_WIDTH_SPACE) if isinstance(cell, str) else cell
            for cell in cells
        ]
        width = len(kept)
        while kept and kept[-1] == "":
            kept.pop()
        return cls(line, kept, width, comment, text=text)

    def cells_at(self, positions: Iterable[int]) -> list[Cell]:
        """The cells at `positions`, which are empty beyond the end of the row."""
        count = len(self.cells)
        return [self.cells[position] if position < count else "" for position in positions]

    def texts(self) -> list[str]:
        """The cells as they would read in a header: each one line of text."""
        return [
            f"{cell:g}" if isinstance(cell, float) else " ".join(cell.split())
            for cell in self.cells
        ]
