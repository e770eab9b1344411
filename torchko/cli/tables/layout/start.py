"""Where a table starts, and which row names its columns, when they are all wanted by number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import mode

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.layout.shape import (
    MOST_UNIT_ROWS,
    Shape,
    is_minor,
    is_unit_row,
    is_value,
    is_word,
    resembles_units,
    size_of,
)
from torchko.cli.tables.options import Layout
from torchko.cli.tables.rows import Row
from torchko.cli.tables.values.numbers import is_missing, is_number, read_number

_SEARCHED_ROWS = 1000  # after the first value; longer than any preamble met so far
_COMPARED_ROWS = 20  # those that a first row is held against
_LEAST_TABLE_ROWS = 3  # fewer rows under a header do not outrank those above it
_LEAST_COUNTED_COLUMNS = 3  # 0,1 is often a measurement, and 0,1,2 seldom
_MOST_CELLS_SHOWN = 6
_LEAST_ROWS_FOR_RANGE = 3  # fewer say too little about a column's range
_FAR = 10  # times the range of the rows below
_WHOLE_WITH_POINT = re.compile(r"-?\d+[.,]0")


@dataclass(frozen=True)
class Start:
    """The top of a table, as indices into the rows.

    Attributes:
        header: The row of names, or None.
        body: The first row after the header, which may be one of units.
        diagnostics: What is doubtful about either.
    """

    header: int | None
    body: int
    diagnostics: tuple[Diagnostic, ...] = ()


def find_start(
    rows: list[Row], positions: Sequence[int], layout: Layout, separator: str | None
) -> Start:
    """Pass over the preamble, and look for a header above the first data."""
    codes = layout.missing
    runs = _runs_of_values(rows, positions)
    if not runs:
        numbers = " or ".join(str(position + 1) for position in positions)
        raise ValueError(f"there are no numbers in column {numbers}.")
    table = runs[0]
    doubts: list[Diagnostic] = []
    for later in runs[1:]:
        if _is_preamble(rows, table, later, positions, layout, separator):
            doubts = doubts or _passed_numbers(rows, table, later, positions)
            table = later

    shape = Shape.of(rows[table.start : table.stop], positions, codes)
    first = _first_of_data(rows, table.start, shape)
    header = _header_above(rows, first, shape)
    # A row of 0, 1, 2 is the nearer header, unless there are names for all the columns.
    if header is not None and not (
        _counts_columns(rows[first]) and _is_title(rows[header], rows[first])
    ):
        return Start(header, header + 1, tuple(doubts))
    _refuse_numbers_above(rows, first, shape)
    if layout.names and layout.lines:
        return Start(None, first, tuple(doubts))
    is_header, about_first = _judge_first_row(rows[first], rows[first + 1 : table.stop], shape)
    if is_header:
        return Start(first, first + 1, (*doubts, *about_first))
    while first > 0 and rows[first - 1].comment:  # these may be rows that start with a sign
        first -= 1
    return Start(None, first, (*doubts, *about_first))


def _runs_of_values(rows: list[Row], positions: Sequence[int]) -> list[range]:
    """The stretches of rows with values in the wanted columns, between text or a change of form."""

    def has_value(index: int) -> bool:
        return not rows[index].comment and any(map(is_value, rows[index].cells_at(positions)))

    first = next(filter(has_value, range(len(rows))), len(rows))
    searched = range(first, min(first + _SEARCHED_ROWS, len(rows)))
    forms = [(is_value(rows[k].cells[0]), rows[k].width) for k in filter(has_value, searched)]
    starts_with_value, width = mode(forms or [(False, 0)])

    def kind(index: int) -> str:
        row = rows[index]
        if has_value(index):
            # A word in a wanted column may also head it, if the data follow at once.
            heads = any(
                is_value(r.cells[0]) and r.line == row.line + 1 for r in rows[index + 1 : index + 2]
            )
            is_unlike = row.width != width or (0 in positions and not heads)
            is_note = starts_with_value and is_unlike and is_word(row.cells[0])
            return "note" if is_note else "data"
        is_gap = all(map(is_missing, row.cells_at(positions))) and row.width > max(positions)
        return "data" if is_gap else "text"

    uncommented = (index for index in searched if not rows[index].comment)
    stretches = (list(filter(has_value, run)) for _, run in groupby(uncommented, kind))
    return [range(stretch[0], stretch[-1] + 1) for stretch in stretches if stretch]


def _complete(rows: list[Row], run: range, positions: Sequence[int]) -> list[Row]:
    uncommented = (rows[index] for index in run if not rows[index].comment)
    return [row for row in uncommented if all(map(is_value, row.cells_at(positions)))]


def _is_preamble(
    rows: list[Row],
    run: range,
    later: range,
    positions: Sequence[int],
    layout: Layout,
    separator: str | None,
) -> bool:
    """Whether a `later` run is the table: the larger of the two, or the one under settings."""
    ours, theirs = _complete(rows, run, positions), _complete(rows, later, positions)
    if not theirs:
        return False
    shape = Shape.of(theirs, positions, layout.missing)
    header = _header_above(rows, later.start, shape)
    if _pattern(theirs[0]) in map(_pattern, ours):  # they may be one table with a line in it
        if header is None or layout.lines or rows[header].cells == rows[run.start - 1].cells:
            return False
        # Between spaces, any remark splits into words as a header does.
        is_apart = separator != " " or rows[run.stop].line > rows[run.stop - 1].line + 1
        return is_apart and is_minor(ours, theirs)
    are_settings = all(map(shape.starts_with_word, ours)) and not shape.starts_with_word(theirs[0])
    if are_settings and header is not None and len(theirs) >= _LEAST_TABLE_ROWS:
        return True
    return size_of(theirs) > size_of(ours)


def _pattern(row: Row) -> list[int]:
    return [position for position, cell in enumerate(row.cells) if is_value(cell)]


def _passed_numbers(
    rows: list[Row], run: range, later: range, positions: Sequence[int]
) -> list[Diagnostic]:
    """A warning if what is taken for a preamble could be a table, or a part of this one."""
    complete = _complete(rows, run, positions)
    pattern = _pattern(rows[later.start])
    like_data = any(is_value(row.cells[0]) or _pattern(row) == pattern for row in complete)
    if complete and (like_data or len(complete) >= len(later) or run.stop == later.start):
        return [passed_table(complete[0], complete[-1])]
    return []


def passed_table(first: Row, last: Row) -> Diagnostic:
    return Diagnostic.warning(
        "other_table",
        f"The numbers up to line {last.line} were passed over, for the table below them. "
        f"To read them instead, give --lines {first.line}:{last.line}.",
    )


def _first_of_data(rows: list[Row], first_value: int, shape: Shape) -> int:
    """Rows at the top may lack every wanted value, and be data all the same."""
    first = first_value
    while first > 0:
        above = rows[first - 1]
        if above.comment or above.width != shape.width or shape.words(above) > 0:
            break
        if shape.values(above) == 0 and not all(map(is_missing, above.cells)):
            break
        first -= 1
    return first


def _header_above(rows: list[Row], first: int, shape: Shape) -> int | None:
    """The row of names over the data that start at `first`, with any rows of units between."""
    stack: list[int] = []
    for index in reversed(range(first)):
        row = rows[index]
        if row.comment:
            if stack:
                break
            continue
        if len(stack) > MOST_UNIT_ROWS or not _spans(row, shape):
            break
        if not is_unit_row(row, shape):
            # Only the top row of a heading may have numbers among its names.
            if shape.words(row) > 0 and stack and _is_all_units(rows[stack[-1]], shape):
                stack.append(index)
            break
        stack.append(index)
    for index in stack:
        if _names_all(rows[index], shape) and not resembles_units(rows[index], shape):
            return index
    named = [index for index in stack if shape.words(rows[index]) > 0]
    return named[0] if named else None


def _spans(row: Row, shape: Shape) -> bool:
    """Whether the row is as wide as the table. R leaves the first column without a name."""
    if len(row.cells) < 2 <= shape.length and row.cells[0] != "":
        return False
    least_width = shape.length if any(map(is_value, row.cells)) else shape.length - 1
    return row.width >= least_width and len(row.cells) >= min(shape.wanted)


def _is_title(row: Row, first: Row) -> bool:
    return len(row.cells) < len(first.cells) or first.cells[0] == ""


def _is_all_units(row: Row, shape: Shape) -> bool:
    return resembles_units(row, shape) or not _names_all(row, shape)


def _names_all(row: Row, shape: Shape) -> bool:
    """Whether each wanted column has a name of its own."""
    names = row.cells_at(set(shape.wanted))
    return "" not in names and len(set(names)) == len(names)


def _refuse_numbers_above(rows: list[Row], first: int, shape: Shape) -> None:
    for row in rows[:first]:
        if not row.comment and all(map(is_number, row.cells)):
            raise ValueError(
                f"line {row.line} has numbers, but none in column {max(shape.wanted) + 1}. "
                f"Mend it, or leave it out with --lines {rows[first].line}:"
            )


def _judge_first_row(row: Row, later: list[Row], shape: Shape) -> tuple[bool, list[Diagnostic]]:
    """Whether a first row that holds numbers is a header all the same, and any doubt about that."""
    below = [other for other in later[:_COMPARED_ROWS] if not other.comment]
    if len(below) < 2:
        return False, []
    always_values = [
        position
        for position in shape.numeric
        if all(is_value(other.cells_at([position])[0]) for other in below)
    ]
    cells = row.cells_at(always_values)
    has_corner = row.cells[0] == "" and all(other.cells[0] != "" for other in below)
    shown = ", ".join(row.texts()[:_MOST_CELLS_SHOWN]).strip(", ")
    if _counts_columns(row) and has_corner:
        message = f"Line {row.line} ({shown}) numbers the columns, and was taken as the header."
        return True, [Diagnostic.note("numbered_header", message)]
    if (cells and is_word(cells[0], shape.codes)) or _is_pandas_header(row, below):
        message = (
            f"Line {row.line} ({shown}) holds numbers, but was taken as the header. "
            "If it is a measurement, put a line of names above it."
        )
        return True, [Diagnostic.warning("numbered_header", message)]
    is_unlike = (has_corner and 0 not in shape.wanted) or _stands_apart(row, below, always_values)
    if _counts_columns(row) or is_unlike:
        message = (
            f"Line {row.line} ({shown}) looks like a header, but was read as a measurement. "
            f"If it is a header, give --lines {row.line + 1}:"
        )
        return False, [Diagnostic.warning("numbered_header", message)]
    return False, []


def _stands_apart(row: Row, below: list[Row], positions: Sequence[int]) -> bool:
    """Whether most of its numbers are far from those below, as codes for the columns would be."""
    if len(below) < _LEAST_ROWS_FOR_RANGE:
        return False
    far = 0
    for position in positions:
        first, *others = (read_number(each.cells_at([position])[0], ".") for each in (row, *below))
        numbers = [number for number in others if number is not None]
        if first is not None and len(numbers) == len(others):
            gap = max(min(numbers) - first, first - max(numbers))
            far += gap > _FAR * (max(numbers) - min(numbers))
    return far > max(len(positions) / 2, 1)


def _counts_columns(row: Row) -> bool:
    """Whether the row is 0, 1, 2 and so on, as pandas names columns, perhaps after an index."""
    names = row.texts()[1:] if row.cells[0] == "" else row.texts()
    return len(row.cells) > 1 and names == [str(number) for number in range(len(names))]


def _is_pandas_header(row: Row, below: list[Row]) -> bool:
    """A program that writes 2.0 in one row would have written 0.0 in the first."""
    if not _counts_columns(row):
        return False
    if len(row.cells) >= _LEAST_COUNTED_COLUMNS:
        return not any(cell.isdecimal() for other in below for cell in other.texts())
    columns = zip(*(other.texts() for other in below))
    return any(
        any(map(_WHOLE_WITH_POINT.fullmatch, column)) and not any(map(str.isdecimal, column))
        for column in columns
    )
