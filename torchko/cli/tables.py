"""Find the header and the data among a file's rows, and read the columns that were asked for."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from torchko.cli.cells import Layout, Row, read_rows
from torchko.cli.names import find_name
from torchko.cli.numbers import column_named, is_missing, is_number, read_numbers
from torchko.cli.suspicions import odd_rows, odd_values, refuse_summaries, unread_rows

_RULE = re.compile(r"[-=_*+:|~\s]{3,}")


@dataclass(frozen=True, eq=False)
class Columns:
    """`values` has a column for each one asked for, is indexed by line, and holds NaN where a value is missing."""

    values: pd.DataFrame
    header: list[str]
    remarks: list[str]


def read_columns(path: str, wanted: Sequence[str], layout: Layout, gaps: bool = False) -> Columns:
    """Read the `wanted` columns, each a name or a number from 1. Missing values are refused unless `gaps`."""
    try:
        columns = _read(path, wanted, layout)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if not gaps:
        refuse_gaps(path, columns.values)
    return columns


def refuse_gaps(path: str, values: pd.DataFrame) -> None:
    for row, column in zip(*values.isna().to_numpy().nonzero()):
        hint = " If it is a merged cell, fill it in; if a formula, save the file again from a spreadsheet program."
        where = f"line {values.index[row]}, {column_named(values.columns[column])}"
        raise MissingValue(f"{path}: {where} has no value." + hint * path.lower().endswith("xlsx"))


class MissingValue(ValueError):
    """A cell that is needed is empty."""


def _read(path: str, wanted: Sequence[str], layout: Layout) -> Columns:
    rows, separator = read_rows(path, layout)
    rows = [row for row in rows if not _is_rule(row)]
    if not any(not row.comment for row in rows):
        raise ValueError("the file has no data.")
    codes = set(layout.missing)
    header, places, body = _locate(rows, wanted)
    if header and separator == "," and header.width == 1 and not (layout.separator or layout.decimal):
        # One column has no use for a separator, so its commas belong to its numbers.
        return _read(path, wanted, replace(layout, separator="\t"))
    names = [_text(cell) for cell in header.cells] if header else []
    labels = [names[place] if place < len(names) and names[place] else f"column {place + 1}" for place in places]
    unread = unread_rows(body, header, places)
    body, remarks = _trim([row for row in body if not row.comment], header, codes)
    _check_widths(body, header, places, separator)
    cells = pd.DataFrame(
        [[row.cells[place] if place < len(row.cells) else "" for place in places] for row in body],
        index=[row.line for row in body],
        columns=labels,
        dtype=object,
    )
    values = read_numbers(cells, codes, layout.decimal, separator)
    return Columns(values, names, remarks + unread + odd_rows(body, places, labels) + odd_values(values, cells))


def _text(cell: str | float) -> str:
    return f"{cell:g}" if isinstance(cell, float) else " ".join(cell.split())


def _is_rule(row: Row) -> bool:
    """A line of dashes or the like. Single ones are missing values."""
    return all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in row.cells if cell != "")


def _numbers_in(row: Row, places: Sequence[int]) -> int:
    return sum(is_number(row.cells[place]) for place in places if place < len(row.cells))


def _locate(rows: list[Row], wanted: Sequence[str]) -> tuple[Row | None, list[int], list[Row]]:
    """The header, the place of each wanted column, and the rows below."""
    named = [name for name in wanted if not name.isdecimal()]
    if any(int(name) == 0 for name in wanted if name.isdecimal()):
        raise ValueError("columns are numbered from 1.")
    if not named:
        places = [int(name) - 1 for name in wanted]
        start = next((i for i, row in enumerate(rows) if not row.comment and _numbers_in(row, places)), None)
        if start is None:
            raise ValueError(f"there are no numbers in column {' or '.join(wanted)}.")
        start = _below_titles(rows, start, places)
        if stray := [row for row in rows[:start] if not row.comment and all(map(is_number, row.cells))]:
            raise ValueError(
                f"line {stray[0].line} has numbers, but none in column {wanted[0]}. Mend it, or use --lines."
            )
        above = rows[start - 1] if start else None
        is_header = above and not above.comment and len(above.cells) >= max(len(rows[start].cells), *places)
        return (above if is_header else None), places, rows[start:]
    texts = [[_text(cell) for cell in row.cells] for row in rows[:500]]
    found = [
        i for i, text in enumerate(texts) if not all(map(is_number, text)) and all(find_name(n, text) for n in named)
    ]
    if not found:
        # A block of titles can look like a header too, but the header stands just above the first row of numbers.
        first = next((i for i, text in enumerate(texts) if sum(map(is_number, text)) > 1), 0)
        best = max(
            texts[max(first - 2, 0) :] + texts,
            key=lambda text: (sum(bool(find_name(n, text)) for n in named), _looks_like_header(text, texts)),
        )
        lacking = next(name for name in named if not find_name(name, best))
        seen = (
            f"the columns seem to be {best[:30]}"
            if _looks_like_header(best, texts)
            else "the lines read seem to have no header"
        )
        garbled = " If names are garbled, give --encoding." * (not "".join([*best, lacking]).isascii())
        raise ValueError(f"no column is named {lacking!r}; {seen}. Columns can be given by number, from 1.{garbled}")
    # A title or a comment may mention the names too: the header is the last such row above the first numbers.
    index = found[0]
    for later in found[1:]:
        if any(
            not row.comment and is_number(row.cells[-1]) and len(row.cells) >= len(named)
            for row in rows[index + 1 : later]
        ):
            break
        index = later if rows[index].comment or not rows[later].comment else index
    places = []
    for name in wanted:
        if len(matches := find_name(name, texts[index]) or [int(name) - 1]) > 1:
            raise ValueError(
                f"line {rows[index].line} has {name!r} in columns {[m + 1 for m in matches]}; give its number."
            )
        places += matches
    return rows[index], places, rows[index + 1 :]


def _below_titles(rows: list[Row], start: int, places: list[int]) -> int:
    """Where the data begin, if the first numbers at `start` belong to a block of titles such as "Ambient, 21.5"."""
    for index in range(start, min(start + 500, len(rows))):
        if not rows[index].comment and _numbers_in(rows[index], places) == len(places):
            above = rows[index - 1].cells if index > start else []
            names = {cell for cell in above if not is_number(cell) and not is_missing(cell, set())}
            titles = not any(is_number(row.cells[0]) for row in rows[start:index])
            return index if titles and len(names) == len(above) > max(places) else start
    return start


def _looks_like_header(text: list[str], texts: list[list[str]]) -> bool:
    return len(text) >= Counter(map(len, texts)).most_common(1)[0][0] and not any(map(is_number, text))


def _trim(body: list[Row], header: Row | None, codes: set[str]) -> tuple[list[Row], list[str]]:
    """Drop a repeated header, rows of units and closing remarks, and say so. Refuse a row of totals."""
    body, skipped = [row for row in body if header is None or row.cells != header.cells], list[Row]()

    def wordy(row: Row) -> bool:
        cells = [cell for cell in row.cells if not is_missing(cell, codes)]
        return bool(cells) and not any(
            isinstance(c, float) or (re.fullmatch(r"[\W_]*\d.*", c) and "/" not in c) for c in cells
        )

    while header and len(body) > 1 and len(skipped) < 3 and wordy(body[0]):
        skipped.append(body.pop(0))
    while len(body) > 1 and len(body[-1].cells) == 1 < len(body[0].cells) and wordy(body[-1]):
        skipped.append(body.pop())
    if not body:
        raise ValueError("the file has a header but no data, apart from lines that start like comments.")
    refuse_summaries(body)
    return body, [f"Line {row.line} has no numbers and was skipped: {' '.join(row.cells)[:60]!r}." for row in skipped]


def _check_widths(body: list[Row], header: Row | None, places: list[int], separator: str) -> None:
    """A cell too many or too few shifts the columns after it."""
    if not separator:
        return
    usual = Counter(row.width for row in body).most_common(1)[0][0]
    if header and separator == " " and header.width != usual:
        raise ValueError(
            f"line {header.line} has {header.width} names, but the rows have {usual} cells. "
            "Skip it with --lines, and give the columns by number."
        )
    most = max(len(header.cells), min(header.width, usual)) if header else usual
    for row in body:
        if len(row.cells) > most or row.width < min(usual, most):
            raise ValueError(
                f"line {row.line} has {row.width} cells where {most} are expected. Mend it, or check --separator."
            )
    if max(places) >= most:
        raise ValueError(f"there are {most} columns, so there is no column {max(places) + 1}.")
