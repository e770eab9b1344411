"""Numbers as people spell them.

The cells are read under each decimal mark that is possible. They are accepted only if one mark
reads them all and no other gives different values: 1.250 may be 1250.
"""

import math
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from torchko.cli.tables.names import describe_column
from torchko.cli.tables.rows import Cell

_MISSING_WORDS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv", "<na>"}
_MISSING = _MISSING_WORDS | {"-", "--", "–", "—", ".", "?"}

_TO_ASCII = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{FULLWIDTH HYPHEN-MINUS}": "-",
        "\N{FULLWIDTH FULL STOP}": ".",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    }
)
_KEPT_AS_TEXT = re.compile(r"""^(?:="(.*)"|'(.*?)'?)$""")  # ="1.5" or '1.5, from a spreadsheet


class _Notation:
    """Numbers with one decimal mark. The other mark, spaces or apostrophes may group thousands."""

    def __init__(self, decimal: str, grouping: str) -> None:
        grouped = rf"[1-9]\d{{0,2}}(?P<group>[{grouping} '])\d{{3}}(?:(?P=group)\d{{3}})*"
        mantissa = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
        exponent = r"[eEdD][+-]?\d+"  # Fortran writes D
        self.pattern = re.compile(rf"[+-]?(?:{mantissa})(?:{exponent})?")
        self.to_python = str.maketrans(f"{decimal}dD", ".ee", f"{grouping} '")


_NOTATIONS = {".": _Notation(".", grouping=","), ",": _Notation(",", grouping=".")}


def read_number(cell: Cell, mark: str) -> float | None:
    """The value of a cell under a decimal mark, or None if it has none."""
    if isinstance(cell, float):
        return cell
    text = cell.strip()
    if not text.isascii() or text.startswith(("=", "'")):
        text = _KEPT_AS_TEXT.sub(r"\1\2", text.translate(_TO_ASCII))
    notation = _NOTATIONS[mark]
    if notation.pattern.fullmatch(text):
        return float(text.translate(notation.to_python))
    return None


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def is_missing(cell: Cell, codes: Collection[str] = ()) -> bool:
    """Whether the cell is empty, a usual sign for no value, or one of the user's `codes`."""
    if isinstance(cell, float):
        return math.isnan(cell)
    return cell.lower() in _MISSING or cell in codes


def missing_cells(column: pd.Series, codes: Collection[str]) -> np.ndarray:
    """`is_missing` for a whole column."""
    return np.array([is_missing(cell, codes) for cell in column], dtype=bool)


def read_numbers(
    cells: pd.DataFrame, codes: Collection[str], decimal: str | None, separator: str | None
) -> pd.DataFrame:
    """All the cells as floats under one decimal mark, with NaN where they are missing.

    Args:
        cells: Indexed by line number.
        codes: The user's codes for a missing value.
        decimal: The decimal mark, or None to detect it.
        separator: That of the file, which hints at its decimal mark.

    Raises:
        ValueError: If a cell is no finite number, or the decimal mark is mixed or ambiguous.
    """
    missing = cells.map(is_missing, codes=codes).astype(bool)
    readings = {
        mark: cells.map(read_number, mark=mark).astype(float).mask(missing)
        for mark in _possible_marks(cells, decimal, separator)
    }
    mark = _choose_mark(cells, readings, present=~missing)
    values = readings[mark]
    infinite = values.abs() == math.inf
    if infinite.any(axis=None):
        raise ValueError(f"{_describe_first(cells, infinite)}, which is too large.")
    return values.mask(values.isin(_numeric_codes(codes, mark)))


def _possible_marks(cells: pd.DataFrame, decimal: str | None, separator: str | None) -> list[str]:
    if decimal:
        return [decimal]
    has_commas = any("," in cell for cell in cells.to_numpy().flat if isinstance(cell, str))
    # Without commas, only semicolons hint that a point may group thousands.
    if has_commas or separator == ";":
        return [".", ","]
    return ["."]


def _choose_mark(
    cells: pd.DataFrame, readings: dict[str, pd.DataFrame], present: pd.DataFrame
) -> str:
    """The one of `readings` that has a value for every cell that is present."""
    unread = {mark: values.isna() & present for mark, values in readings.items()}
    unreadable = present
    for mask in unread.values():
        unreadable = unreadable & mask
    if unreadable.any(axis=None):
        raise ValueError(
            f"{_describe_first(cells, unreadable)}, which is not a number. "
            "Mend it, or use --missing or --lines."
        )
    complete = [mark for mark, mask in unread.items() if not mask.any(axis=None)]
    if not complete:
        with_point = _describe_first(cells, unread[","])
        with_comma = _describe_first(cells, unread["."])
        raise ValueError(f"the decimal marks are mixed: {with_point}, but {with_comma}.")
    if len(complete) > 1:
        ambiguous = (readings["."] != readings[","]) & present
        if ambiguous.any(axis=None):
            raise ValueError(
                f"{_describe_first(cells, ambiguous)}, where the mark may be decimal or group "
                "thousands. Give --decimal . or ,"
            )
    return complete[0]


def _numeric_codes(codes: Collection[str], mark: str) -> list[float]:
    """The codes that are numbers, so that -999 finds -999.0. A point in one is always decimal."""
    values = (read_number(code, mark if "," in code else ".") for code in codes)
    return [value for value in values if value is not None]


def _describe_first(cells: pd.DataFrame, mask: pd.DataFrame) -> str:
    rows, columns = mask.to_numpy().nonzero()
    line = cells.index[rows[0]]
    label = cells.columns[columns[0]]
    return f"line {line}, {describe_column(label)} has {cells.iat[rows[0], columns[0]]!r}"
