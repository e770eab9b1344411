"""From the bytes of a text file to its rows."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import chardet

from torchko.cli.tables.io.splitting import detect_separator, split_lines
from torchko.cli.tables.io.thinning import (
    MOST_ODD_LINES,
    count_end_lines,
    plain_stretches,
    skip_lines,
    skip_lines_back,
)
from torchko.cli.tables.options import Layout
from torchko.cli.tables.rows import Row

_CELLS_PER_ROW = 5  # a Row takes the memory of this many cells besides its own
_MOST_LINE_CHARACTERS = 100_000  # below the csv module's limit on one cell

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_LINE_END = re.compile(r"\r*\n|\r")
_END_PADDING = "\x1a\0"  # the end-of-file mark of DOS, and the unused end of a logger's file
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\W*')  # a first line that Excel understands

# Code pages agree on digits and separators, so to take one for another can only garble a name.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_detect = partial(chardet.detect, include_encodings=_ENCODINGS)


def read_text(content: bytes, layout: Layout, in_full: bool = False) -> tuple[list[Row], str]:
    """The rows within any --lines, and their separator. `in_full` gives a row for every line."""
    text = _with_line_feeds(decode(content, layout.encoding).rstrip(_END_PADDING))
    if "\0" in text:
        raise ValueError("this is not a text table, nor an xlsx, ods, parquet, gz or zip file.")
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
    plain = [] if in_full else plain_stretches(text, separator, layout.comment_sign, end_lines)
    return _split(text, separator, layout, plain), separator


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
    text: str, separator: str, layout: Layout, plain: Iterable[tuple[int, int]]
) -> list[Row]:
    """Split all but the `plain` stretches of `text`, each of which goes to the row before it."""
    rows: list[Row] = []
    split_cells = 0
    done = 0
    line = layout.line_slice().start + 1
    for start, stop in [*plain, (len(text), len(text))]:
        piece = text[done:start]
        split_count = piece.count("\n")
        split_cells += _CELLS_PER_ROW * split_count + piece.count(separator)
        if split_cells > _CELLS_PER_ROW * MOST_ODD_LINES:
            raise ValueError(
                "too many lines differ from the rest for a file this large; "
                "read a part with --lines, or read the file in Python."
            )
        rows += split_lines(piece.split("\n")[:-1], separator, layout.comment_sign, line)
        plain_count = text.count("\n", start, stop)
        if plain_count:
            rows[-1] = replace(rows[-1], plain=text[start:stop], count=1 + plain_count)
        line += split_count + plain_count
        done = stop
    return rows


def decode(content: bytes, encoding: str | None) -> str:
    """The text without byte order marks. The encoding is detected if it is not given."""
    # Without the zero bytes that may pad a logger's file, and in whole characters of any width.
    sample = content[: len(content.rstrip(b"\0")) // 4 * 4]
    name = encoding or _detect(sample, max_bytes=len(sample) + 1)["encoding"] or "utf-8"
    try:
        return content.decode(name, "strict" if encoding else "replace").replace("\ufeff", "")
    except LookupError:
        raise ValueError(f"--encoding {name} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"byte {error.start} is not valid {name}; give the right --encoding."
        ) from None
