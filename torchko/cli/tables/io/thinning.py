"""Reading the plain lines of a large file in bulk, apart from those that need a look.

A plain line has as many cells as most have, a number among them, and starts as most do. The rules
for headers and notes see every other line, with its neighbours, and both ends of the file.
"""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd

from torchko.cli.tables.io.splitting import SEPARATORS, split_lines
from torchko.cli.tables.layout.shape import is_word
from torchko.cli.tables.rows import ZERO_WIDTH_SPACE, Row
from torchko.cli.tables.values.numbers import MISSING_SIGNS

MOST_ODD_LINES = 3_000_000  # no file with more can be read, so the search stops there

_END_CHARACTERS = 2**19  # fewer lines are kept if they are long
_LEAST_END_LINES = 30  # more than are sampled for the shape of a table
_NEIGHBOURS = 3  # plain lines that are kept on either side of an odd one
_LINES_AFTER_QUOTATION = 25  # more than a quoted cell may run on for

_BLOCK_CHARACTERS = 2**17
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ASCII_SPACES = " \t\v\f\x1c\x1d\x1e\x1f"


def plain_stretches(
    text: str, separator: str, comment: re.Pattern[str], end_lines: int
) -> Iterator[tuple[int, int]]:
    """Where each stretch of lines that needs no look starts and stops in `text`.

    Each line must end in a line feed. So many `end_lines` are left out at either end.
    """
    if separator not in SEPARATORS or skip_lines(text, 0, 2 * end_lines) == len(text):
        return
    sample = _sample(text, separator, comment, end_lines)
    if not sample:
        return
    plain = re.compile(_plain_line(sample, separator, comment))
    first = plain.search(text)
    if first is None:
        return
    start = skip_lines(text, first.start(), end_lines)
    tail = skip_lines_back(text, len(text), end_lines)
    for odd in islice(_odd_lines(text, plain), MOST_ODD_LINES):
        if odd > start:
            stop = min(skip_lines_back(text, odd, _NEIGHBOURS), tail)
            if stop > start:
                yield start, stop
        after = skip_lines(text, odd, 1)
        kept = _LINES_AFTER_QUOTATION if '"' in text[odd:after] else _NEIGHBOURS
        start = max(start, skip_lines(text, after, kept))


def _odd_lines(text: str, plain: re.Pattern[str]) -> Iterator[int]:
    """The start of each line that is not `plain`, and then the end of the text.

    With every digit as 0, most lines are the same, and only one of them need be matched.
    """
    start = 0
    while start < len(text):
        stop = skip_lines(text, start + _BLOCK_CHARACTERS, 1)
        block = text[start : stop - 1].encode().translate(_DIGITS_TO_ZERO)
        outlines = block.decode().split("\n")
        odd = {outline for outline in set(outlines) if not plain.match(outline + "\n")}
        if odd:
            for outline in outlines:
                if outline in odd:
                    yield start
                start += len(outline) + 1
        start = stop
    yield len(text)


def count_end_lines(text: str, most: int) -> int:
    """How many lines at either end of `text` are enough to show its layout."""
    fitting = _END_CHARACTERS * text.count("\n") // max(len(text), 1)
    return min(max(fitting, _LEAST_END_LINES), most)


def skip_lines(text: str, start: int, count: int) -> int:
    """The start of the line `count` lines after the one at `start`, or the end of the text."""
    for _ in range(count):
        start = text.find("\n", start) + 1
        if start == 0:
            return len(text)
    return start


def skip_lines_back(text: str, start: int, count: int) -> int:
    """The start of the line `count` lines before the one at `start`, or of the text."""
    for _ in range(count):
        start = text.rfind("\n", 0, max(start - 1, 0)) + 1
    return start


def _sample(text: str, separator: str, comment: re.Pattern[str], count: int) -> list[list[str]]:
    """The cells of evenly spaced rows, of those that have the usual width."""
    rows = []
    for offset in np.linspace(0, len(text), count, endpoint=False, dtype=int):
        start = skip_lines(text, int(offset), 1)
        line = text[start : skip_lines(text, start, 1)].rstrip("\n")
        with suppress(ValueError):  # a quoted cell may run on
            rows += [row for row in split_lines([line], separator, comment) if not row.comment]
    widths = Counter(row.width for row in rows)
    width = max(widths, key=widths.__getitem__, default=0)
    return [list(map(str, row.cells_at(range(width)))) for row in rows if row.width == width]


def _plain_line(sample: list[list[str]], separator: str, comment: re.Pattern[str]) -> str:
    """A pattern for a line like those of the sample, with its line feed."""
    width = len(sample[0])
    sign = re.escape(separator)
    if separator == " ":
        cell = r'(?:"[^"\s]++(?: [^"\s]++)*+"|[^"\s#!]++)'
        cells = rf"[ \t]*+{cell}(?:[ \t]++{cell}){{{width - 1}}}[ \t]*+"
    else:
        # Empty cells at the end are no cells too many, but a filled one is.
        filled = max(position + 1 for row in sample for position in range(width) if row[position])
        cell = rf'(?> *+"[^"\n]*+"|[^"\n{sign}]*+)'
        cells = rf"{cell}(?:{sign}{cell}){{{filled - 1}}}(?:{sign} *+){{{width - filled}}}"
    number = r'[ \t]*+"?[-+]?[.,]?[0-9]'
    has_number = rf"(?=(?:[^\n]*?{sign})??{number})"
    start = ""
    if 2 * sum(is_word(row[0]) for row in sample) < len(sample):
        missing = "|".join(map(re.escape, sorted(MISSING_SIGNS)))
        start = rf"(?={number}| *+(?i:{missing}){sign})"
    return rf"(?m)^(?!{comment.pattern}){start}{has_number}{cells}\n"


def cells_of(rows: list[Row], positions: Sequence[int], separator: str | None) -> pd.DataFrame:
    """The cells at `positions` of each line that `rows` stand for, indexed by that line."""
    counts = np.array([row.count for row in rows])
    places = counts.cumsum() - counts
    lines = np.arange(counts.sum()) + np.repeat([row.line for row in rows] - places, counts)
    cells = np.empty((len(lines), len(positions)), dtype=object)
    cells[places] = np.array([row.cells_at(positions) for row in rows], dtype=object)
    for place, row in zip(places, rows):
        if row.plain:
            # Rows may leave out their last cells.
            block = cells[place + 1 : place + row.count]
            block[:] = _read_plain(row.plain, separator, np.minimum(positions, row.width - 1))
            block[:, np.greater_equal(positions, row.width)] = ""
    return pd.DataFrame(cells, lines, dtype=object, copy=False)


def _read_plain(text: str, separator: str | None, positions: np.ndarray) -> np.ndarray:
    """They stay text, so that one rule reads the numbers of every line."""
    if separator != " " and ' "' in text:
        text = re.sub(' +"', '"', text)  # NumPy sees a quotation mark only at the start of a cell
    cells = np.loadtxt(  # which makes text several times as fast as pandas does
        io.StringIO(text),
        dtype=object,
        delimiter=None if separator == " " else separator,
        comments=None,
        quotechar='"',
        usecols=positions.tolist(),
        ndmin=2,
    )
    for column in cells.T:
        if _may_be_padded(column.tolist()):
            column[:] = [cell.strip().strip(ZERO_WIDTH_SPACE) for cell in column.tolist()]
    return cells


def _may_be_padded(cells: list[str]) -> bool:
    text = "\n".join(["", *cells, ""])
    spaces = (space for space in _ASCII_SPACES if space in text)
    return not text.isascii() or any(
        f"{space}\n" in text or f"\n{space}" in text for space in spaces
    )
