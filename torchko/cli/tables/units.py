"""The rows of units, types and the like that stand between a header and its data."""

import re

from torchko.cli.tables.numbers import is_missing
from torchko.cli.tables.rows import Row
from torchko.cli.tables.shape import Shape, is_value, is_word

MOST_UNIT_ROWS = 3

_NO_UNIT = {"", "-", "--", "–", "—"}
_SYMBOL = r"[kcmµμunMG]?(m|s|g|l|L|V|A|W|J|Hz|Pa|mol|Ω)|[kM]N|K|min|(?i:sec|second|volt|ohm|deg.*)"
_UNIT = re.compile(rf"[(\[].*[)\]]|°.?|%|({_SYMBOL}|1)([/^*·²³].*)?")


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
