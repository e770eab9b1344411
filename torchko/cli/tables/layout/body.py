"""The rows below the header: where they end, and refusing those that would be misread."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.layout.header import Location
from torchko.cli.tables.layout.shape import Shape, is_minor, is_value, is_word
from torchko.cli.tables.options import Layout
from torchko.cli.tables.rows import Cell, Row
from torchko.cli.tables.values.numbers import is_missing

_MOST_CHARACTERS_QUOTED = 60  # keeps a message to one line
_RULE = re.compile(r"[-=_*+:|~\s]{3,}")  # one or two dashes are a missing value

_SUMMARY_WORDS = (
    "totals?|sum|summe|mean|average|avg|median|sd|std|stdev|min|max|σ"
    "|gesamt|mittelwert|moyenne|promedio"
)
# With a number after it, as in "Std 3", such a word names one of a series.
_SUMMARY_LABEL = re.compile(rf"(grand |sub)?({_SUMMARY_WORDS})(?!\W*\d)(\W.*)?", re.IGNORECASE)


@dataclass(frozen=True)
class _Widths:
    """How many cells a row of text may have. A cell too many or too few shifts those after it."""

    shape: Shape
    least: int
    most: int

    def fit(self, row: Row) -> bool:
        if len(row.cells) > self.most:
            return self._has_side_note(row)
        return row.width >= self.least

    def _has_side_note(self, row: Row) -> bool:
        """A gap sets a note off. So does a word after a last column of numbers."""
        last, beyond = row.cells[self.most - 1 : self.most + 1]
        if beyond == "":
            return last != "" if self.most - 1 in self.shape.numeric else not is_value(last)
        return is_word(beyond) and self.most - 1 in self.shape.numeric and not is_word(last)


def is_rule(row: Row) -> bool:
    """Whether the row is a line of dashes or the like."""
    return all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in row.cells if cell != "")


def select_body(
    location: Location, rows: list[Row], separator: str | None, layout: Layout
) -> tuple[list[Row], tuple[Diagnostic, ...]]:
    """The rows of data and what was skipped, or a `ValueError` that names a line at fault.

    Args:
        location: Where the table starts.
        rows: Those of the file. Plain rows of data may be left out, apart from the ends of the
            file and the neighbours of every other row.
        separator: That of the file, or None for a spreadsheet.
        layout: Rows that a condition will leave out may hold text.
    """
    heading = [] if location.header is None else [location.header, *location.units]
    repeats = [row.cells for row in heading]
    below = [
        row
        for row in rows
        if row.line >= location.below[0].line and not row.comment and row.cells not in repeats
    ]
    if not below:
        raise ValueError("the file has a header but no data.")
    widths = _widths(location, separator)
    filled = {line for row in rows for line in (row.line, row.line + row.count - 1)}
    after_blank = {row.line for row in below if row.line - 1 not in filled}
    end = _find_end(below, widths, after_blank)
    doubts: list[Diagnostic] = []
    if layout.line_slice().stop is None and not layout.where:
        end = _start_of_results(below[:end], location.shape, after_blank, separator)
        doubts += _labelled_tail(below[:end], location, after_blank)
    body, trailer = below[:end], below[end:]
    cut = [body.pop()] if _ends_cut_short(body, widths) else []
    _refuse_strays(body, location, widths, filtered=bool(layout.where))
    diagnostics = (
        *location.diagnostics,
        *_skipped_text(location.units, trailer, location.shape),
        *_other_table(trailer),
        *doubts,
        *(_cut_line(row, widths) for row in cut),
    )
    return body, diagnostics


def _widths(location: Location, separator: str | None) -> _Widths:
    shape = location.shape
    header = location.header
    if separator is None:
        return _Widths(shape, 0, shape.width)
    most = shape.width
    if header is not None:
        # Empty cells at the end of the header are columns only if the rows have them too.
        most = max(len(location.names), min(header.width, shape.width))
    if max(location.positions) >= most:
        raise ValueError(
            f"there are {most} columns, so there is no column {max(location.positions) + 1}."
        )
    return _Widths(shape, min(shape.width, most), most)


def _find_end(below: list[Row], widths: _Widths, after_blank: set[int]) -> int:
    """How many of the rows belong to the table: up to the last good one, and any bad ones next."""
    shape = widths.shape
    if shape.length == 1:
        return len(below)  # in one column, a closing note cannot be told from a bad value
    good = (
        index
        for index in reversed(range(len(below)))
        if widths.fit(below[index])
        and shape.is_complete(below[index])
        and len(below[index].cells) > 1
    )
    end = next(good, len(below) - 1) + 1
    while end < len(below):
        row = below[end]
        could_be_data = shape.is_complete(row) and 0 not in shape.numeric
        is_apart = row.line in after_blank or not (widths.fit(row) or could_be_data)
        is_note = (is_apart and shape.starts_with_word(row)) or is_summary_label(row.cells[0])
        is_beside = all(cell == "" for cell in row.cells[: max(shape.wanted) + 1])
        is_other = not widths.fit(row) and row.line > below[end - 1].line + 1
        if is_note or is_beside or is_other or shape.is_text(row):
            break
        end += 1
    return end


def _start_of_results(
    body: list[Row], shape: Shape, after_blank: set[int], separator: str | None
) -> int:
    """Where a short block of the table's own form follows it, or else the length of `body`."""
    for index, row in enumerate(body):
        is_apart = row.line in after_blank
        if shape.is_complete(row):
            label = str(row.cells[0])
            if index > 0 and is_apart and is_summary_label(label) and " " not in label:
                return index if len(body) <= 2 * index else len(body)
            continue
        is_header = separator != " " and shape.words(row) > 1 and shape.values(row) == 0
        if index > 0 and (is_header or is_apart) and shape.length > 1 and shape.is_text(row):
            later = list(filter(shape.is_complete, body[index:]))
            return index if is_minor(later, body[:index]) else len(body)
    return len(body)


def _labelled_tail(
    body: list[Row], location: Location, after_blank: set[int]
) -> Iterator[Diagnostic]:
    """A few labelled rows after the table's only blank line, which may be results."""
    breaks = [index for index, row in enumerate(body) if index and row.line in after_blank]
    if len(breaks) == 1:
        above, tail = body[: breaks[0]], body[breaks[0] :]
        if is_minor(tail, above) and is_word(tail[0].cells[0]):
            yield Diagnostic.warning(
                "other_table",
                f"A blank line sets off {_quote(tail[0])} and what follows, but it was read as "
                f"data. To leave it out, give --lines {location.top_line}:{tail[0].line - 1}.",
            )


def _ends_cut_short(body: list[Row], widths: _Widths) -> bool:
    """Whether only the last row is short, as a logger leaves it that is stopped while it writes."""
    if len(body) < 2 or body[-1].width >= widths.least:
        return False
    return widths.fit(body[-2])


def _refuse_strays(body: list[Row], location: Location, widths: _Widths, filtered: bool) -> None:
    """Refuse a line of text among the data, and a row with too many or too few cells."""
    shape = widths.shape
    has_data = False
    for index, row in enumerate(body):
        fits = widths.fit(row)
        if fits and shape.is_complete(row):
            has_data = True
            continue
        last_line = body[index - 1].line + body[index - 1].count - 1
        if fits and filtered and row.line == last_line + 1:
            continue  # after a gap, it is more likely the header of another table
        has_only_words = shape.words(row) > 0 and shape.values(row) == 0
        if has_data and shape.length > 1 and shape.is_text(row) and (has_only_words or not fits):
            raise ValueError(
                f"line {row.line} interrupts the table: {_quote(row)}. To read on, start it with "
                f"#; to read what is above it, give --lines {location.top_line}:{last_line}, or "
                f"for what is below it, --lines {row.line}:"
            )
        if not fits:
            message = f"line {row.line} has {row.width} cells where {widths.most} are expected."
            if has_data:
                raise ValueError(f"{message} Mend it, or start it with #.")
            message += " Mend it, or check --separator."
            # Between commas, the cells too many may be the halves of numbers with decimal commas.
            if row.width == shape.width > widths.most and "." in row.text:
                message += " If the header lacks some names, give --names."
            elif row.width < shape.width:
                message += f" If it is no measurement, give --names and --lines {row.line + 1}:"
            raise ValueError(message)


def _skipped_text(units: list[Row], trailer: list[Row], shape: Shape) -> Iterator[Diagnostic]:
    """One warning for all the lines that were skipped under the header and after the data."""
    sentences = []
    for rows, where in ((units, "under the header"), (trailer, "after the data")):
        if len(rows) == 1:
            lines = f"Line {rows[0].line}, {where}, was skipped: "
        elif rows:
            lines = f"Lines {rows[0].line} to {rows[-1].line}, {where}, were skipped, from "
        else:
            continue
        sentences.append(f"{lines}{_quote(rows[0])}.")
    if trailer and is_summary_label(trailer[0].cells[0]) and shape.is_complete(trailer[0]):
        sentences.append(f"To read on, give --lines :{trailer[-1].line}.")
    if sentences:
        yield Diagnostic.warning("skipped_text", " ".join(sentences))


def _other_table(trailer: list[Row]) -> Iterator[Diagnostic]:
    def is_all_values(row: Row) -> bool:
        present = [cell for cell in row.cells if not is_missing(cell)]
        return len(present) > 1 and all(map(is_value, present))

    first = next(filter(is_all_values, trailer), None)
    if first is not None:
        yield Diagnostic.warning(
            "other_table",
            f"Another table seems to follow, with numbers from line {first.line}. "
            f"To read it instead, give --lines {trailer[0].line}: and any --names. If it continues "
            "this one, start the text between them with #.",
        )


def _cut_line(row: Row, widths: _Widths) -> Diagnostic:
    return Diagnostic.warning(
        "cut_line",
        f"Line {row.line} ends the table with {row.width} cells of {widths.least}, so it was "
        f"taken to be cut short, and skipped: {_quote(row)}.",
    )


def _quote(row: Row) -> str:
    return repr(" ".join(row.texts()).strip()[:_MOST_CHARACTERS_QUOTED])


def is_summary_label(cell: Cell) -> bool:
    """Whether it is Total, Mean or the like."""
    return _SUMMARY_LABEL.fullmatch(str(cell)) is not None
