"""Signs that what was read is no measurement, such as a code for no value, or that some was missed.

No list holds all such codes, but they share two marks: they are made up, and so round in some way,
and they stand apart from the measurements. The plainer a value, the more else must speak against
it, since 0 and 1000 are also set-points, and 99 is also a count.

A typical code, such as −7999, 99.99 or 65535, is named if it lies further from the other values
than their range, is the only negative value, or is repeated beyond a gap. A round number must be
repeated and far, or very far from values with more digits, and not the next step of a geometric
series.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.layout.body import is_summary_label
from torchko.cli.tables.layout.header import Location
from torchko.cli.tables.layout.shape import size_of
from torchko.cli.tables.names import describe_column, unit_of, without_unit
from torchko.cli.tables.rows import Cell, Row
from torchko.cli.tables.values.numbers import is_missing, is_number, read_number

_END_ROWS = 8  # summaries stand at either end of a table
_OUT_OF_STEP = 2  # times the longest step between the other rows
_MOST_SETTING_ROWS = 5  # more rows that start with a word are a kind of data
_LEAST_DATA_PER_SETTING = 2  # rows that start with a digit must clearly be the rule

_LEAST_ROWS_COMPARED = 3  # with fewer, a value is a sum, or far from the rest, by chance
_LEAST_ROWS_AVERAGED = 4  # evenly spaced rows meet their own mean even more easily
_MEAN_TAIL = 4  # a mean may be followed by a deviation, a minimum and a maximum
_SUMMARY_TOLERANCE = 1e-3  # a total or a mean is often rounded

_GROUPED_THOUSANDS = r"[1-9]\d{0,2}\.\d{3}"
_THOUSANDS_RATIO = 10  # whole numbers this far above all the others are on another scale

_LEAST_FULL_HOURS = 2  # one jump from 59 to 100 may be a gap in the record

_MOST_CODES = 3  # at each end of a column: -9999, -8888 and -7777 may each mean something
_MOST_CODES_SHOWN = 4
_LEAST_OTHERS = 3  # with fewer, a value is far from the rest by chance
_LEAST_OTHERS_FOR_ROUND = 5
_NEIGHBOURS = 5  # these give the spacing at the edge of the data
_APART = 5  # times that spacing
_VERY_FAR = 10  # times the range of the data
_LEAST_MEASURED_DIGITS = 3  # a set-point or a small count has fewer
_SAMPLED_VALUES = 100
_LARGEST_DIGIT = 9  # a pattern of digits means little in a smaller value, such as 1.111
_SMALL_NEGATIVE = -10  # likewise; below it, -99 or -55 is seldom measured
_SIGNED_BYTE_LIMITS = (127, 128)
_HUGE = 1e30  # such as an instrument's 9.9e37 for an overload
_HUGE_DATA = 1e20  # among values this large, a huge one is a measurement too

# In the significant digits: 999, 7999, 99.99, 9998, 8888.
_PATTERNED = re.compile(r"\d?9{3,}\d?|(\d)\1{3,}")
_SHORT_PATTERNED = re.compile(r"(\d)\1+")
_INTEGER_LIMITS = {2.0**bits - less for bits in (15, 16, 23, 24, 31, 32, 63) for less in (0, 1)}
_SMALL_LIMITS = {2.0**bits - less for bits in (7, 8, 10, 12) for less in (0, 1)}


def unread_rows(location: Location, last_line: int) -> Iterator[Diagnostic]:
    """A second header, and data behind a comment sign."""
    row = next(_later_headers(location), None)
    if row is not None and row.line < last_line:
        repeats = location.header is not None and row.cells == location.header.cells
        yield Diagnostic.warning(
            "repeated_header",
            f"Line {row.line} {'repeats the header' if repeats else 'looks like a second header'}, "
            "and all rows were pooled. To fit one table, use --lines.",
        )
    comments = (row for row in location.below if row.comment)
    lines = [row.line for row in comments if _holds_data(row, location.positions)]
    if lines:
        message = f"Line {lines[0]} holds numbers but starts like a comment, so it was skipped"
        if len(lines) > 1:
            message += f", and so were {len(lines) - 1} more"
        advice = "To read such lines, give --comment none, or the sign that does start a comment."
        yield Diagnostic.warning("commented_data", f"{message}. {advice}")


def _later_headers(location: Location) -> Iterator[Row]:
    """Repeats of the header, and comments among the data that have the form of the first one."""
    header = location.header
    top = list(takewhile(lambda row: row.comment, location.below))
    heading = [row for row in (header, *top) if row is not None and _is_commented_words(row)]
    width = heading[-1].width if heading and heading[-1].width >= location.shape.length > 1 else 0
    for row in location.below[len(top) :]:
        is_repeat = header is not None and row.cells == header.cells
        if is_repeat or (row.width == width and _is_commented_words(row)):
            yield row


def _is_commented_words(row: Row) -> bool:
    return row.comment and not any(map(is_number, row.cells))


def _holds_data(row: Row, positions: list[int]) -> bool:
    return len(row.cells) > 1 and all(map(is_number, row.cells_at(positions)))


def odd_rows(body: list[Row], positions: Sequence[int], labels: list[str]) -> Iterator[Diagnostic]:
    """Rows that were read though hidden, shown as percentages, or labelled unlike the rest."""
    hidden = [row.line for row in body if row.hidden]
    if hidden:
        yield Diagnostic.warning(
            "hidden_rows",
            f"Rows that the sheet hides or filters out were read too: {len(hidden)}, from line "
            f"{hidden[0]}. To leave them out, copy the others to a new sheet.",
        )
    for position, label in zip(positions, labels):
        lines = [row.line for row in body if position in row.percent]
        if lines:
            yield Diagnostic.warning(
                "percentages",
                f"Line {lines[0]}, {describe_column(label)} shows percentages, "
                "and 1% was read as 0.01.",
            )
    yield from _setting_rows(body)
    yield from _labelled_summaries(body)
    yield from _count_line(body)


def _labelled_summaries(body: list[Row]) -> Iterator[Diagnostic]:
    """A row at either end that is called Total, Mean or the like, unless that is a category."""
    ends = body[:_END_ROWS] + body[_END_ROWS:][-_END_ROWS:]
    found = [(row, cell) for row in ends for cell in _own_cells(row) if is_summary_label(cell)]
    labels = [cell for _, cell in found]
    if found and len(set(labels)) == len(labels) and len(found) < len(ends):
        row, label = found[0]
        yield Diagnostic.warning(
            "total_row",
            f"Line {row.line} has {label!r}, but was read as a measurement. "
            "If it is a summary, leave it out with --lines, or start it with #.",
        )


def _own_cells(row: Row) -> Iterator[Cell]:
    """Without any side note, which a gap after a number sets off."""
    for before, cell in pairwise(["", *row.cells]):
        if cell == "" and is_number(before):
            return
        yield cell


def _count_line(body: list[Row]) -> Iterator[Diagnostic]:
    """A first row that ends in the number of rows in its block, and is out of step with them."""
    count = (read_number(body[0].cells[-1], ".") or 0) if body else 0
    if count < _LEAST_ROWS_COMPARED or count % 1 or size_of(body) % (count + 1):
        return
    ends = [row.cells_at([0, len(body[0].cells) - 1]) for row in body[: int(count) + 1]]
    numbers = np.array([[read_number(cell, ".") for cell in pair] for pair in ends], float)
    steps = np.abs(np.diff(numbers, axis=0))
    if (steps[0] > _OUT_OF_STEP * steps[1:].max(0)).any():
        yield Diagnostic.warning(
            "numbered_header",
            f"Line {body[0].line} may only count the {count:g} rows of its block, but was read as "
            f"a measurement. If so, give --names and --lines {body[1].line}:"
            f"{body[0].line + int(count)}.",
        )


def _setting_rows(body: list[Row]) -> Iterator[Diagnostic]:
    """Settings such as a gain have rows to themselves, among rows that start with a time."""
    worded = []
    numbered = 0
    for row in body:
        first = str(row.cells[0])
        if first[:1].isdigit():
            numbered += row.count
        elif first[:1].isalpha() and not is_missing(first):
            worded.append(row)
    if 0 < len(worded) <= _MOST_SETTING_ROWS and numbered > _LEAST_DATA_PER_SETTING * len(worded):
        yield Diagnostic.warning(
            "labelled_row",
            f"Line {worded[0].line} starts with {worded[0].cells[0]!r}, unlike most rows, and was "
            "read as a measurement. If it is none, delete it.",
        )


def odd_values(values: pd.DataFrame, cells: pd.DataFrame) -> Iterator[Diagnostic]:
    """Summaries without a label, codes for missing values, and points that may group thousands."""
    if values.shape[1] > 1:  # in one column, a value is a sum or a mean too easily
        yield from _total_row(values)
        yield from _mean_rows(values)
    yield from missing_value_codes(values)
    for (label, column), (_, texts) in zip(values.items(), cells.items()):
        yield from _grouped_thousands(label, column, texts)


def _total_row(values: pd.DataFrame) -> Iterator[Diagnostic]:
    above = values.iloc[:-1]
    if len(above) < _LEAST_ROWS_COMPARED:
        return
    if np.allclose(values.iloc[-1], above.sum(), rtol=_SUMMARY_TOLERANCE, atol=0):
        yield Diagnostic.warning(
            "total_row",
            f"Line {values.index[-1]} is the sum of those above. "
            "If it is a total, leave it out with --lines.",
        )


def _mean_rows(values: pd.DataFrame) -> Iterator[Diagnostic]:
    """Rows near the end that follow a gap in the lines, and equal the mean of those above."""
    first = max(len(values) - _MEAN_TAIL, _LEAST_ROWS_AVERAGED)
    for index in reversed(range(first, len(values))):
        line = values.index[index]
        if line == values.index[index - 1] + 1:
            continue
        above = values.iloc[:index]
        distance = (values.iloc[index] - above.mean()).abs()
        if (distance < _SUMMARY_TOLERANCE * above.std()).all():
            yield Diagnostic.warning(
                "mean_row", f"Line {line} is the mean of those above. Leave it out with --lines."
            )


def _grouped_thousands(label: str, column: pd.Series, texts: pd.Series) -> Iterator[Diagnostic]:
    """950 among 1.900 and 2.850: whole numbers that dwarf every number with a point."""
    whole = column == column.round()
    if column[whole].max() > _THOUSANDS_RATIO * column[~whole].max():
        pointed = texts[~whole & column.notna()].astype(str)
        # The first few cells settle it for nearly every table.
        if all(part.str.fullmatch(_GROUPED_THOUSANDS).all() for part in (pointed.head(), pointed)):
            yield Diagnostic.warning(
                "grouped_thousands",
                f"Line {pointed.index[0]}, {describe_column(label)} has {pointed.iloc[0]}, which "
                "was read with a decimal point. If points group thousands, give --decimal ,",
            )


def packed_clocks(inputs: pd.DataFrame) -> Iterator[Diagnostic]:
    """Clock times written as 1430, which jump from 1459 to 1500 if they are read as numbers."""
    for label, column in inputs.items():
        values = column.dropna().to_numpy()
        hours, minutes = np.divmod(values, 100)
        if not ((values % 1 == 0) & (hours >= 0) & (hours <= 24) & (minutes < 60)).all():
            continue
        steps = np.diff(np.unique(60 * hours + minutes))
        jumps = np.diff(np.unique(values)) != steps
        if jumps.all():
            continue
        # Counted in minutes, the steps over a full hour must be like those within one.
        is_regular = steps[jumps] == np.median(steps[~jumps])
        if is_regular.sum() >= max(_LEAST_FULL_HOURS, len(is_regular) / 2):
            yield Diagnostic.warning(
                "packed_clock",
                f"The {describe_column(str(label))} looks like clock times, with 1430 for 14:30, "
                "but was read as plain numbers. For hours, write (t-40*floor(t/100))/60 in "
                "--model, with the column in place of t.",
            )


def unit_mismatches(labels: Sequence[str], references: Sequence[str]) -> Iterator[Diagnostic]:
    """For columns that must each be in the unit of their reference."""
    for label, reference in zip(labels, references):
        unit = unit_of(label)
        needed = unit_of(reference)
        # An absent unit may be any, except a percentage.
        if unit and unit != needed and (needed or unit == "%"):
            yield Diagnostic.warning(
                "units_differ",
                f"The column {label} is used with {reference}, but their units differ, "
                "and nothing was converted.",
            )


def name_mismatches(labels: Sequence[str], references: Sequence[str]) -> Iterator[Diagnostic]:
    """For columns that each stand in for their reference. As a symbol, T is seldom t."""
    yield from unit_mismatches(labels, references)
    for label, reference in zip(labels, references):
        symbol = without_unit(label)
        needed = without_unit(reference)
        if len(symbol) == 1 and symbol != needed and symbol.swapcase() == needed:
            yield Diagnostic.warning(
                "case_differs",
                f"The column {label} is used as {reference}, though their case differs.",
            )


def missing_value_codes(values: pd.DataFrame) -> Iterator[Diagnostic]:
    """One warning for all the columns, which are indexed by line."""
    places = []
    codes: dict[str, None] = {}
    for label, column in values.items():
        for code in find_codes(column.to_numpy()):
            text = repr(code).removesuffix(".0")
            lines = column.index[column == code]
            repeats = f" ({len(lines):,} times)" if len(lines) > 1 else ""
            places.append(f"line {lines[0]}, {describe_column(str(label))} has {text}{repeats}")
            codes[text] = None
    if not places:
        return
    listed = "; ".join(places[:_MOST_CODES_SHOWN])
    if len(places) > _MOST_CODES_SHOWN:
        listed += f"; and {len(places) - _MOST_CODES_SHOWN} more like these"
    flags = " ".join(f"--missing={text}" for text in codes)
    yield Diagnostic.warning(
        "missing_value_code",
        f"L{listed[1:]}, which was read as a measurement. "
        f"If it marks a missing value, give {flags}.",
    )


def find_codes(column: np.ndarray) -> list[float]:
    """The values at either end of a column that are likelier codes than measurements."""
    column = column[~np.isnan(column)]
    if len(column) <= _LEAST_OTHERS or not (_is_round(column.min()) or _is_round(column.max())):
        return []
    distinct, counts = np.unique(column, return_counts=True)
    # One code must not hide another, so the blatant ones are all kept out of the comparison.
    low = _count_blatant(distinct)
    high = len(distinct) - _count_blatant(distinct[low:][::-1])
    ends = {*range(min(low + 1, len(distinct))), *range(max(high - 1, 0), len(distinct))}
    codes = []
    for place in sorted(ends):
        is_other = np.zeros(len(distinct), bool)
        is_other[low:high] = True
        is_other[place] = False
        value = float(distinct[place])
        can_compare = counts[is_other].sum() >= _LEAST_OTHERS
        if (
            can_compare
            and _is_round(value)
            and _is_code(value, counts[place] > 1, distinct[is_other])
        ):
            codes.append(value)
    return codes


def _count_blatant(values: np.ndarray) -> int:
    """How many of the first values are blatant."""
    blatant = [_is_blatant(value) for value in values[:_MOST_CODES]]
    return [*blatant, False].index(False)


def _digits(value: float) -> str:
    """The significant digits, to single precision, in which a logger may have held the value."""
    return f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")


def _is_blatant(value: float) -> bool:
    """Whether hardly a measurement, a count or a set-point would have this value."""
    size = abs(value)
    if size >= _HUGE or (size in _INTEGER_LIMITS and (value < 0 or size % 2 == 1)):
        return True
    is_short_pattern = _SHORT_PATTERNED.fullmatch(_digits(value)) is not None
    if value < _SMALL_NEGATIVE and (is_short_pattern or size in _SIGNED_BYTE_LIMITS):
        return True
    return size > _LARGEST_DIGIT and _PATTERNED.fullmatch(_digits(value)) is not None


def _is_round(value: float) -> bool:
    digits = _digits(value)
    is_limit = abs(value) in _SMALL_LIMITS | _INTEGER_LIMITS
    is_patterned = _SHORT_PATTERNED.fullmatch(digits) is not None and abs(value) > _LARGEST_DIGIT
    return len(digits) <= 1 or is_limit or is_patterned or _is_blatant(value)


def _is_code(value: float, is_repeated: bool, others: np.ndarray) -> bool:
    """Whether a round value stands apart from the `others`, which are distinct and sorted."""
    if abs(value) >= _HUGE:
        return bool(np.abs(others).max() < _HUGE_DATA)
    nearest = others[:_NEIGHBOURS] if value < others[0] else others[::-1][:_NEIGHBOURS]
    gap = abs(value - nearest[0])
    spread = others[-1] - others[0]
    is_far = gap > spread
    is_apart = len(nearest) == _NEIGHBOURS and gap > _APART * np.ptp(nearest) / (_NEIGHBOURS - 1)
    is_lone_negative = value < 0 <= others[0]
    if _is_blatant(value):
        return bool(is_far or is_lone_negative or (is_apart and is_repeated))
    if len(others) < _LEAST_OTHERS_FOR_ROUND or _continues_ratios(value, others):
        return False
    if is_lone_negative and is_repeated and (is_apart or _are_measured(others)):
        return True
    if is_repeated and gap > _APART * spread and value != 0:
        return True
    return _are_measured(others) and bool(is_far if is_repeated else gap > _VERY_FAR * spread)


def _are_measured(others: np.ndarray) -> bool:
    sample = others[:: len(others) // _SAMPLED_VALUES + 1]
    return bool(np.median([len(_digits(value)) for value in sample]) >= _LEAST_MEASURED_DIGITS)


def _continues_ratios(value: float, others: np.ndarray) -> bool:
    """As the top of a series of dilutions does, or the largest value of a heavy tail."""
    positive = others[others > 0]
    if value <= others[-1] or len(positive) < 2:
        return False
    ratios = np.diff(np.log(positive[-_NEIGHBOURS:]))
    return bool(np.log(value / positive[-1]) <= 2 * ratios.max())
