"""From the bytes of a text file to its rows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import chardet
import numpy as np

from torchko.cli.tables.io.splitting import detect_separator, split_lines
from torchko.cli.tables.io.thinning import (
    MOST_ODD_LINES,
    count_end_lines,
    plain_stretches,
    read_plain,
    skip_lines,
    skip_lines_back,
)
from torchko.cli.tables.options import Layout, ReadingLimits
from torchko.cli.tables.rows import Row

# These keep the reading of any file within 4 GB.
_CELLS_PER_ROW = 5  # a Row takes the memory of this many cells besides its own
_MOST_ODD_CELLS = _CELLS_PER_ROW * MOST_ODD_LINES  # in the lines that are split one by one

_MOST_LINE_CHARACTERS = 100_000  # below the csv module's limit on one cell

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_LINE_END = re.compile(r"\r*\n|\r")
_END_PADDING = "\x1a\0"  # the end-of-file mark of DOS, and the unused end of a logger's file
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\W*')  # a first line that Excel understands

# Code pages agree on digits and separators, so to take one for another can only garble a name.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_detect = partial(chardet.detect, include_encodings=_ENCODINGS)


@dataclass(frozen=True, eq=False)
class Contents:
    """The rows of a file that hold anything.

    Attributes:
        rows: In a large text file, one may stand for the plain lines that follow it too.
        separator: None for a spreadsheet.
        text: That of a text file.
        first_line: The number in the file of the first line of `text`.
        stretches: By the line of such a row, where the lines that it stands for are in `text`.
    """

    rows: list[Row]
    separator: str | None = None
    text: str = ""
    first_line: int = 1
    stretches: dict[int, tuple[int, int]] = field(default_factory=dict)

    def hides(self, row: Row) -> bool:
        """Whether a line just like `row` is among the plain ones, or stands for them."""
        return any(
            self.text.find(f"\n{row.text}\n", skip_lines_back(self.text, start, 1) - 1, stop) >= 0
            for start, stop in self.stretches.values()
        )

    def in_full(self, comment: re.Pattern[str]) -> "Contents":
        """With a row for every line."""
        if self.separator is None or not self.stretches:
            return self
        return _split(self.text, self.separator, comment, self.first_line, [])

    def cells(
        self, rows: list[Row], positions: Sequence[int], limits: ReadingLimits
    ) -> tuple[np.ndarray, np.ndarray]:
        """The number of each line that `rows` stand for, and its cells at `positions`."""
        counts = np.array([row.count for row in rows])
        total = int(counts.sum())
        limits.check_cells(total * len(positions))
        places = counts.cumsum() - counts
        lines = np.arange(total) + np.repeat([row.line for row in rows] - places, counts)
        cells = np.empty((total, len(positions)), dtype=object)
        cells[places] = np.array([row.cells_at(positions) for row in rows], dtype=object)

        leaders = [row for row in rows if row.count > 1]
        if leaders and self.separator is not None:
            present = [k for k, position in enumerate(positions) if position < leaders[0].width]
            unfilled = np.delete(np.arange(total), places)
            cells[np.ix_(unfilled, np.delete(range(len(positions)), present))] = ""
            for block in self._blocks(leaders, limits.block_characters):
                plain = read_plain(block, self.separator, [positions[k] for k in present])
                cells[unfilled[: len(plain), None], present] = plain
                unfilled = unfilled[len(plain) :]
            if len(unfilled):
                raise ValueError(f"the lines up to {lines[unfilled[0]]} could not all be read.")
        return lines, cells

    def _blocks(self, leaders: list[Row], characters: int) -> Iterator[str]:
        """The lines that `leaders` stand for, in blocks of about so many `characters`."""
        pieces: list[str] = []
        size = 0
        for row in leaders:
            start, stop = self.stretches[row.line]
            while start < stop:
                end = min(skip_lines(self.text, start + characters, 1), stop)
                pieces.append(self.text[start:end])
                size += end - start
                start = end
                if size >= characters:
                    yield "".join(pieces)
                    pieces, size = [], 0
        if pieces:
            yield "".join(pieces)


def read_text(content: bytes, layout: Layout) -> Contents:
    """The rows of a text file, within any --lines."""
    text = _with_line_feeds(decode(content, layout.encoding).rstrip(_END_PADDING))
    if "\0" in text:
        raise ValueError("this is not a text table: it holds zero bytes. Check --encoding.")
    _check_line_lengths(text)
    separator = _SEPARATOR_NAMES.get(layout.separator or "", layout.separator)
    declared = _DECLARED_SEPARATOR.fullmatch(text, 0, text.index("\n"))
    if declared:
        separator = separator or declared[1]
        text = text[declared.end() :]
    if separator is not None and len(separator) != 1:
        raise ValueError(f"--separator must be one character, tab or space, but is {separator!r}.")
    wanted = layout.line_slice()
    stop = None if wanted.stop is None else skip_lines(text, 0, wanted.stop)
    text = text[skip_lines(text, 0, wanted.start) : stop]
    end_lines = count_end_lines(text, layout.limits.end_lines)
    separator = separator or detect_separator(_ends(text, end_lines), layout)
    plain = plain_stretches(text, separator, layout.comment_sign, end_lines)
    return _split(text, separator, layout.comment_sign, wanted.start + 1, plain)


def _with_line_feeds(text: str) -> str:
    """With a line feed at the end of every line, the last among them."""
    if "\r" in text:
        if "\r\r" in text:
            text = _LINE_END.sub("\n", text)
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text if text.endswith("\n") else text + "\n"


def _check_line_lengths(text: str) -> None:
    # A line that is too long covers one of these offsets.
    for offset in range(0, len(text), _MOST_LINE_CHARACTERS):
        start = text.rfind("\n", 0, offset) + 1
        if text.index("\n", offset) - start > _MOST_LINE_CHARACTERS:
            raise ValueError(
                f"a line is longer than the limit of {_MOST_LINE_CHARACTERS:,} characters."
            )


def _ends(text: str, count: int) -> list[str]:
    head = skip_lines(text, 0, count)
    tail = max(skip_lines_back(text, len(text), count), head)
    return (text[:head] + text[tail:]).split("\n")


def _split(
    text: str,
    separator: str,
    comment: re.Pattern[str],
    first_line: int,
    plain: Iterable[tuple[int, int]],
) -> Contents:
    """Split all but the `plain` stretches of `text`."""
    rows: list[Row] = []
    stretches = {}
    split_cells = 0
    done = 0
    line = first_line
    for start, stop in [*plain, (len(text), len(text))]:
        piece = text[done:start]
        split_count = piece.count("\n")
        split_cells += _CELLS_PER_ROW * split_count + piece.count(separator)
        if split_cells > _MOST_ODD_CELLS:
            raise ValueError(
                "too many lines differ from the rest for a file this large; "
                "read a part with --lines, or read the file in Python."
            )
        rows += split_lines(piece.split("\n")[:-1], separator, comment, line)
        plain_count = text.count("\n", start, stop)
        if plain_count:
            rows[-1] = replace(rows[-1], count=1 + plain_count)
            stretches[rows[-1].line] = start, stop
        line += split_count + plain_count
        done = stop
    return Contents(rows, separator, text, first_line, stretches)


def decode(content: bytes, encoding: str | None) -> str:
    """The text without byte order marks. The encoding is detected if it is not given."""
    # Without the zero bytes that may pad a logger's file, and in whole characters of any width.
    sample = content[: len(content.rstrip(b"\0")) // 4 * 4]
    name = encoding or _detect(sample, max_bytes=len(sample) + 1)["encoding"]
    if name is None:
        raise ValueError("this is not a text table, nor an xlsx, ods, parquet, gz or zip file.")
    try:
        return content.decode(name, "strict" if encoding else "replace").replace("\ufeff", "")
    except LookupError:
        raise ValueError(f"--encoding {name} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"byte {error.start} is not valid {name}; give the right --encoding."
        ) from None
