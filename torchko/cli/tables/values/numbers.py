"""Numbers and the labels of groups, as people spell them.

The cells are read under each decimal mark that is possible. They are accepted only if one mark
reads them all and no other gives different values: 1.250 may be 1250.
"""

import math
import re
import shlex
import unicodedata
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import product, takewhile

import numpy as np
import pandas as pd

from torchko.cli.tables.names import describe_column
from torchko.cli.tables.rows import Cell

_MISSING_WORDS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv", "<na>"}
MISSING_SIGNS = _MISSING_WORDS | {"-", "--", "–", "—", ".", "?"}
_MISSING_SPELLINGS = frozenset(
    "".join(letters) for word in MISSING_SIGNS for letters in product(*zip(word, word.upper()))
)

_BLOCK_CELLS = 10_000  # converted at once; one unusual cell slows no more than its block
_JOINT = "\0"  # between the cells of a block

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

_WHOLE_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.0+)?")
_PLAIN_DECIMAL = re.compile(r"-?\d+\.\d+")


class _Notation:
    """Numbers with one decimal mark. The other mark, spaces or apostrophes may group thousands."""

    def __init__(self, decimal: str, grouping: str) -> None:
        grouped = rf"[1-9]\d{{0,2}}(?P<group>[{grouping} '])\d{{3}}(?:(?P=group)\d{{3}})*"
        mantissa = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
        exponent = r"[eEdD][+-]?\d+"  # Fortran writes D
        self.pattern = re.compile(rf"[+-]?(?:{mantissa})(?:{exponent})?")
        self.to_python = str.maketrans(f"{decimal}dD", ".ee", f"{grouping} '")
        self.before_other_cell = re.compile(rf"{_JOINT}(?!{self.pattern.pattern}{_JOINT}|\Z)")
        # Of cells that have only these characters, `float` takes just those that `pattern` does.
        self.simple_characters = f"0123456789+-eE{decimal}{_JOINT}".encode()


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
    return cell.lower() in MISSING_SIGNS or cell in codes


def missing_cells(column: pd.Series, codes: Collection[str]) -> np.ndarray:
    """`is_missing` for a whole column."""
    return column.isin([*_MISSING_SPELLINGS, *codes, math.nan]).to_numpy()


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
    every_cell = cells.to_numpy(dtype=object).ravel()
    is_present = ~missing_cells(pd.Series(every_cell, dtype=object, copy=False), codes)
    present = every_cell if is_present.all() else every_cell[is_present]

    def describe(index: int) -> str:
        row, column = divmod(np.flatnonzero(is_present)[index], cells.shape[1])
        label = describe_column(cells.columns[column])
        return f"line {cells.index[row]}, {label} has {present[index]!r}"

    marks = _possible_marks(present, decimal, separator)
    readings = {mark: _read_cells(present, mark) for mark in marks}
    mark = _choose_mark(present, readings, describe)
    numbers = readings[mark]
    infinite = np.isinf(numbers)
    if infinite.any():
        raise ValueError(f"{describe(int(infinite.argmax()))}, which is too large.")
    numbers[np.isin(numbers, _numeric_codes(codes, mark))] = math.nan
    values = np.full(len(every_cell), math.nan)
    values[is_present] = numbers
    return pd.DataFrame(values.reshape(cells.shape), cells.index, cells.columns)


def _blocks(cells: np.ndarray) -> Iterator[list[Cell]]:
    for start in range(0, len(cells), _BLOCK_CELLS):
        yield cells[start : start + _BLOCK_CELLS].tolist()


def _joined(block: list[Cell]) -> str:
    """The cells that are text, as one string."""
    try:
        return _JOINT.join(block)  # type: ignore[arg-type]
    except TypeError:
        return _JOINT.join(cell for cell in block if isinstance(cell, str))


def _possible_marks(cells: np.ndarray, decimal: str | None, separator: str | None) -> list[str]:
    if decimal:
        return [decimal]
    # Without commas, only semicolons hint that a point may group thousands.
    if separator == ";" or any("," in _joined(block) for block in _blocks(cells)):
        return [".", ","]
    return ["."]


def _read_cells(cells: np.ndarray, mark: str) -> np.ndarray:
    """Their values under one decimal mark, as far as the first that has none."""
    values = np.empty(len(cells))
    count = 0
    for block in _blocks(cells):
        numbers = _read_block(block, mark)
        values[count : count + len(numbers)] = numbers
        count += len(numbers)
        if len(numbers) < len(block):
            break
    return values[:count]


def _read_block(block: list[Cell], mark: str) -> np.ndarray:
    """What `read_number` gives, as far as the first cell that is no number."""
    notation = _NOTATIONS[mark]
    text = _joined(block)
    if text.isascii() and text.count(_JOINT) == len(block) - 1:
        simple = not text.encode().translate(None, notation.simple_characters)
        if simple or not notation.before_other_cell.search(f"{_JOINT}{text}{_JOINT}"):
            as_python = simple and mark == "."
            texts = block if as_python else text.translate(notation.to_python).split(_JOINT)
            with suppress(ValueError):
                return np.fromiter(map(float, texts), float, len(block))
    numbers = (read_number(cell, mark) for cell in block)
    return np.fromiter(takewhile(lambda number: number is not None, numbers), float)


def _choose_mark(
    cells: np.ndarray, readings: dict[str, np.ndarray], describe: Callable[[int], str]
) -> str:
    """The one of `readings` that has a value for every cell."""
    complete = [mark for mark, reading in readings.items() if len(reading) == len(cells)]
    if not complete:
        stops = {mark: len(reading) for mark, reading in readings.items()}
        furthest = max(stops.values())
        cell = cells[furthest]
        if all(read_number(cell, mark) is None for mark in readings):
            raise ValueError(f"{describe(furthest)}, which is not a number. {_remedy(cell)}")
        with_point = describe(stops[","])
        with_comma = describe(stops["."])
        raise ValueError(f"the decimal marks are mixed: {with_point}, but {with_comma}.")
    if len(complete) > 1:
        ambiguous = readings["."] != readings[","]
        if ambiguous.any():
            raise ValueError(
                f"{describe(int(ambiguous.argmax()))}, where the mark may be decimal or group "
                "thousands. Give --decimal . or ,"
            )
    return complete[0]


def _remedy(cell: str) -> str:
    if is_number(cell):
        return "Mend it, or check --decimal."
    return f"Mend it, or give --missing={shlex.quote(cell)} if it marks a missing value."


def _numeric_codes(codes: Collection[str], mark: str) -> list[float]:
    """The codes that are numbers, so that -999 finds -999.0. A point in one is always decimal."""
    values = (read_number(code, mark if "," in code else ".") for code in codes)
    return [value for value in values if value is not None]


def read_labels(cells: pd.Series, codes: Collection[str]) -> pd.Series:
    """The label in each of `cells`, which are indexed by line. None may be missing."""
    missing = cells.isin(["", *codes]).to_numpy()  # "None" and "Na" are labels like any other
    if missing.any():
        first = missing.argmax()
        raise ValueError(
            f"line {cells.index[first]}, {describe_column(cells.name)} has no label of a group "
            f"({cells.iloc[first]!r}). Label that row, or delete it."
        )
    places, distinct = pd.factorize(cells.to_numpy())
    labels = np.array([as_label(cell) for cell in distinct], dtype=object)
    return pd.Series(labels[places], cells.index, name=cells.name, dtype=object)


def as_label(cell: Cell) -> int | float | str:
    """2 and 2.0 are one number, and sort as one. 007 and 1.10 stay text, apart from 7 and 1.1."""
    text = unicodedata.normalize("NFC", str(cell))
    if _WHOLE_NUMBER.fullmatch(text):
        return int(text.partition(".")[0])
    if _PLAIN_DECIMAL.fullmatch(text) and str(float(text)) == text:
        return float(text)
    return text
