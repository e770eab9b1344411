"""Splitting lines of text into cells."""

import csv
import re
from collections.abc import Sequence
from itertools import chain

from torchko.cli.tables.layout.shape import is_value
from torchko.cli.tables.options import Layout
from torchko.cli.tables.rows import Row
from torchko.cli.tables.values.numbers import is_number

_MOST_LINES_IN_QUOTES = 20  # a longer cell is more likely a quotation mark left open
SEPARATORS = "\t;,| "  # the first wins a tie
_SPACE_PERCENT = 90  # spaces also stand inside the cells of other tables, so they must win clearly
_PRESENCE_SCORE = 0.5  # a separator that merely occurs beats none, and loses to a single digit
_SIGN_BETWEEN_SPACES = re.compile(" [#!](?= )")  # not %, which may be a unit
_NAME_AND_UNIT = re.compile(r"\S*[^\s)\]] (?:\([^()]*\)|\[[^\[\]]*\])(?!\S)|\S+")


def detect_separator(lines: list[str], layout: Layout) -> str:
    """The separator under which most of the text becomes numbers."""
    sign = layout.comment_sign
    sample = [line for line in lines if line.strip() and not sign.match(line)]
    # Only quotation marks let the decimal mark be the separator too.
    quoted = any('"' in line for line in sample)
    candidates = [separator for separator in SEPARATORS if quoted or separator != layout.decimal]
    return max(candidates, key=lambda separator: _score(sample, separator))


def _score(sample: list[str], separator: str) -> float:
    if separator == " ":
        single_spaced = [" ".join(line.split()) for line in sample]
        return _count_numeric_characters(single_spaced, " ") * _SPACE_PERCENT // 100
    count = _count_numeric_characters(sample, separator)
    if count == 0 and any(separator in line for line in sample):
        return _PRESENCE_SCORE
    return count


def _count_numeric_characters(lines: list[str], separator: str) -> int:
    """How many characters stand in numbers and times, in the lines that `separator` splits."""
    count = 0
    for line in lines:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if len(cells) > 1:
            # In "1, 2.5" the comma is no decimal mark.
            values = (cell for cell in cells if is_value(cell) and not cell.endswith(","))
            count += sum(len("".join(cell.split())) for cell in values)
    return count


def split_lines(
    lines: list[str], separator: str, sign: re.Pattern[str], first_line: int = 1
) -> list[Row]:
    """The rows that hold anything, from consecutive lines of a file."""
    rows = []
    index = 0
    while index < len(lines):
        line_number = index + first_line
        written, comment = _strip_comment(lines[index], separator, sign)
        text = " ".join(written.split()) if separator == " " else written
        index += 1
        if '"' in text:
            # A quoted cell may hold line ends, but a comment ends with its line.
            later = range(index, index if comment else len(lines))
            cells, continued = _split_quoted(text, lines, later, separator)
            if not cells or not _closes_quotation(continued, separator):
                raise ValueError(
                    f"line {line_number} opens a quotation mark that it does not close."
                )
            index += len(continued)
        else:
            cells = _split_plain(text, separator)
        row = Row.trimmed(line_number, cells, comment, written)
        if row.cells:
            rows.append(row)
    return rows


def _strip_comment(line: str, separator: str, sign: re.Pattern[str]) -> tuple[str, bool]:
    """The text to split, and whether it stood behind a comment sign, as many headers do."""
    start = sign.match(line)
    if start:
        # A quotation mark that opens before the sign must stay, or the cells after it would shift.
        opening = '"' if '"' in start[0] else ""
        line = opening + line[start.end() :]
    elif separator == " ":
        for remark in _SIGN_BETWEEN_SPACES.finditer(line):
            if sign.fullmatch(remark[0]):
                return line[: remark.start()], False
    return line, start is not None


def _split_plain(text: str, separator: str) -> list[str]:
    cells = text.split(separator)
    if separator == " " and ("(" in text or "[" in text) and not any(map(is_number, cells)):
        return _NAME_AND_UNIT.findall(text)  # "Height (m)" is one name
    return cells


def _split_quoted(
    text: str, lines: list[str], later: range, separator: str
) -> tuple[list[str], list[str]]:
    """The cells of a row that starts with `text`, and the `later` lines into which it runs on."""
    source = chain([text + "\n"], (lines[index] + "\n" for index in later))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        cells = []
    return cells, lines[later.start : later.start + reader.line_num - 1]


def _closes_quotation(continued: Sequence[str], separator: str) -> bool:
    """Whether the lines that a quoted cell took are its text, and not rows that it swallowed."""
    if not continued:
        return True
    if len(continued) > _MOST_LINES_IN_QUOTES or '"' not in continued[-1]:
        return False
    for line in continued:
        inside_quotes = line.partition('"')[0]
        if sum(map(is_number, inside_quotes.split(separator))) > 1:
            return False
    return True
