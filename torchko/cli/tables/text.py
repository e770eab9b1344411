"""From a text file to its rows.

Unless it is given, the separator is the one under which most of the text becomes numbers.
"""

import re

from torchko.cli.tables.encodings import decode
from torchko.cli.tables.layout import Layout
from torchko.cli.tables.rows import Row
from torchko.cli.tables.splitting import detect_separator, split_lines

_MOST_LINE_CHARACTERS = 100_000  # below the csv module's limit on one cell

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}

_LINE_END = re.compile(r"\r*\n|\r")
_END_PADDING = "\x1a\0"  # the end-of-file mark of DOS, and the unused end of a logger's file
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\W*')  # a first line that Excel understands


def read_text_rows(content: bytes, layout: Layout) -> tuple[list[Row], str]:
    """The rows that hold anything, and their separator."""
    lines = _LINE_END.split(decode(content, layout.encoding).rstrip(_END_PADDING))
    if max(map(len, lines)) > _MOST_LINE_CHARACTERS:
        raise ValueError(
            f"a line is longer than the limit of {_MOST_LINE_CHARACTERS:,} characters."
        )
    separator = _SEPARATOR_NAMES.get(layout.separator or "", layout.separator)
    declared = _DECLARED_SEPARATOR.fullmatch(lines[0])
    if declared:
        separator = separator or declared[1]
        lines[0] = ""
    if separator is not None and len(separator) != 1:
        raise ValueError(f"--separator must be one character, tab or space, but is {separator!r}.")
    wanted = layout.line_slice()
    blanks = [""] * min(wanted.start, len(lines))  # keep the line numbers those of the file
    lines = blanks + lines[wanted]
    separator = separator or detect_separator(lines, layout.decimal)
    return split_lines(lines, separator), separator
