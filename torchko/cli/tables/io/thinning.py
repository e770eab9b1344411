"""Telling the plain lines of a large file, which can be read in bulk, from those that need a look.

What is plain is learnt from a sample: as many cells as most rows have, each of the kind that is
usual in its column. The rules for headers, notes and totals see every other line, with its
neighbours, and both ends of the file. So they judge a large file as they would a small one.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby, islice

import numpy as np

from torchko.cli.tables.io.splitting import SEPARATORS, split_lines
from torchko.cli.tables.layout.body import SUMMARY_WORDS
from torchko.cli.tables.rows import COMMENT_SIGN, ZERO_WIDTH_SPACE
from torchko.cli.tables.values.numbers import MISSING_SIGNS

MOST_ODD_LINES = 3_000_000  # no file with more can be read, so the search stops there

_END_CHARACTERS = 2**19  # fewer lines are kept if they are long
_LEAST_END_LINES = 30  # more than are sampled for the shape of a table
_NEIGHBOURS = 3  # plain lines that are kept on either side of an odd one
_LINES_AFTER_QUOTATION = 25  # more than a quoted cell may run on for

_BLOCK_CHARACTERS = 2**17
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_USUAL_SHARE = 0.9  # of a column's cells, which must be of one kind for it to be the usual one
_MOST_WRITTEN_OUT = 8  # like cells in a row; for more, the pattern is given a count
_NUMERIC_CHARACTERS = "0123456789.,eEdD+-:/TZ"
_ASCII_SPACES = " \t\v\f\x1c\x1d\x1e\x1f"


def plain_stretches(
    text: str, separator: str, codes: Sequence[str], end_lines: int
) -> Iterator[tuple[int, int]]:
    """Where each stretch of lines that needs no look starts and stops in `text`.

    Args:
        text: Lines that each end in a line feed.
        separator: Of their cells.
        codes: The user's codes for a missing value.
        end_lines: How many plain lines to leave out of the stretches at either end.
    """
    if separator not in SEPARATORS or skip_lines(text, 0, 2 * end_lines) == len(text):
        return
    plain = re.compile(_plain_line(_sample(text, separator, end_lines), separator, codes))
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


def _sample(text: str, separator: str, count: int) -> list[list[str]]:
    """The cells of evenly spaced rows, of those that have the usual width."""
    rows = []
    for offset in np.linspace(0, len(text), count, endpoint=False, dtype=int):
        start = skip_lines(text, int(offset), 1)
        line = text[start : skip_lines(text, start, 1)].rstrip("\n")
        with suppress(ValueError):  # a quoted cell may run on
            rows += [row for row in split_lines([line], separator) if not row.comment]
    widths = Counter(row.width for row in rows)
    width = max(widths, key=widths.__getitem__, default=0)
    return [list(map(str, row.cells_at(range(width)))) for row in rows if row.width == width]


def _plain_line(sample: list[list[str]], separator: str, codes: Sequence[str]) -> str:
    """A pattern for a line like those of the sample, with its line feed."""
    # A word at the start of a line needs a look, even if it is one of the codes.
    first, later = (
        [_cell_kinds(separator, words, quoted) for quoted in (False, True)] for words in ((), codes)
    )
    cells = []
    for position, column in enumerate(zip(*sample)):
        kinds, quoted_kinds = later if position else first
        kind = _usual_kind(column, quoted_kinds)
        cells.append(f'{kinds[kind]}|"(?:{quoted_kinds[kind]})?"' if any(column) else "")
    if separator == " ":
        fields = [rf"[ \t]*+(?:{cell})(?=[ \t\n])" for cell in cells]
        end = r"[ \t]*+\n"
    else:
        # The first field has no separator before it.
        sign = re.escape(separator)
        fields = [rf' *+(?:{cell}|)(?:(?<!") *+|)(?=[{sign}\n])' for cell in cells]
        fields[1:] = [sign + field for field in fields[1:]]
        end = r"\n"
    # Atomic groups keep the time for a line that fails linear in its length.
    runs = [_repeated(f"(?>{field})", len(list(run))) for field, run in groupby(fields)]
    return rf"(?m)^(?!{COMMENT_SIGN.pattern})(?=[^\n0-9]*+[0-9]){''.join(runs)}{end}"


def _repeated(pattern: str, count: int) -> str:
    """Written out, a pattern is quicker to match and slower to compile."""
    return pattern * count if count <= _MOST_WRITTEN_OUT else f"{pattern}{{{count}}}"


def _usual_kind(column: Sequence[str], kinds: list[str]) -> int:
    """The first of `kinds` that fits nearly all of a column, or else the last."""
    for index, kind in enumerate(kinds):
        fits = re.compile(f"{kind}|").fullmatch
        if sum(fits(cell) is not None for cell in column) >= _USUAL_SHARE * len(column):
            return index
    return len(kinds) - 1


def _cell_kinds(separator: str, codes: Sequence[str], quoted: bool) -> list[str]:
    """Patterns for a number or a time, for whatever starts like one, and for any text."""
    banned = r'"\n' if quoted else rf'"\n{re.escape(separator)}'
    if separator == " ":
        banned += r"\s#(\["  # these start a comment, or join a unit to its name
    character = f"[^{banned}]"
    if separator == " " and quoted:
        character = f"(?:{character}| (?! ))"

    def permitted(texts: Iterable[str]) -> list[str]:
        return [re.escape(text) for text in texts if re.fullmatch(f"{character}+", text)]

    start = f"[-+]?+[{''.join(permitted('.,'))}]?+[0-9]"
    numeric = "".join(permitted(_NUMERIC_CHARACTERS))
    signs = [sign for sign in sorted({*MISSING_SIGNS, *codes}) if not re.search("[0-9]", sign)]
    missing = f"(?i:{'|'.join(permitted(signs))})"
    summary = rf"[^\w\n]*+(?i:(?:grand |sub)?(?:{SUMMARY_WORDS}))(?!\w)"
    return [
        f"{start}[{numeric}]*+|{missing}",
        f"{start}{character}*+|{missing}",
        f"(?!{summary}){character}++",
    ]


def read_plain(text: str, separator: str, positions: Sequence[int]) -> np.ndarray:
    """The cells at `positions` of plain lines, as text without space around it.

    They stay text, so that one rule reads the numbers of every line. NumPy's parser makes text
    several times as fast as that of pandas.
    """
    if separator != " " and ' "' in text:
        text = re.sub(' +"', '"', text)  # NumPy sees a quotation mark only at the start of a cell
    cells = np.loadtxt(
        text.split("\n")[:-1],
        dtype=object,
        delimiter=None if separator == " " else separator,
        comments=None,
        quotechar='"',
        usecols=positions,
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
