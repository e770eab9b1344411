"""The rows below the header: where they end, and refusing those, like totals, that mislead."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.layout.header import Location
from torchko.cli.tables.layout.shape import Shape, is_value, is_word
from torchko.cli.tables.rows import Row
from torchko.cli.tables.values.numbers import is_missing

_MOST_CHARACTERS_QUOTED = 60  # keeps a message to one line
_RULE = re.compile(r"[-=_*+:|~\s]{3,}")  # one or two dashes are a missing value

# Summaries stand at either end of a table.
_SUMMARY_HEAD = 12
_SUMMARY_TAIL = 6
_LEAST_PLAIN_ROWS = 3  # after summaries at the top; with fewer, min and max may be categories

SUMMARY_WORDS = (
    "totals?|sum|summe|mean|average|avg|median|sd|std|stdev|min|max|σ"
    "|gesamt|mittelwert|moyenne|promedio"
)
_SUMMARY_LABEL = re.compile(rf"(grand |sub)?({SUMMARY_WORDS})(\W.*)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """The wanted columns of a file.

    Attributes:
        cells: Of every row of data, indexed by line. Each is a `Cell`, without space around it.
        location: Where the table stands.
        body: The rows of data. In a large file, one may stand for many like it.
        names: Of all the file's columns; empty if it has no header.
        separator: None unless the file is text.
        diagnostics: What was noticed in finding the table.
        part: The name of the file in a zip archive, if it came from one.
    """

    cells: pd.DataFrame
    location: Location
    body: list[Row]
    names: list[str]
    separator: str | None
    diagnostics: tuple[Diagnostic, ...]
    part: str | None = None

    @property
    def positions(self) -> list[int]:
        """Of the columns of `cells` in the file, counting from 0."""
        return self.location.positions


@dataclass(frozen=True)
class Body:
    """The data of a table.

    Attributes:
        rows: Without comments, repeats of the header, and whatever follows the table.
        diagnostics: What was skipped or is doubtful, from the header on.
    """

    rows: list[Row]
    diagnostics: tuple[Diagnostic, ...]

    @property
    def last_line(self) -> int:
        """Where the data end, with the lines that their last row stands for."""
        return self.rows[-1].line + self.rows[-1].count - 1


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
    location: Location, rows: list[Row], separator: str | None, filtered: bool = False
) -> Body:
    """Find the rows of data, or raise a `ValueError` that names a line that would be misread.

    Args:
        location: Where the table starts.
        rows: Those of the file. Plain rows of data may be left out, apart from the ends of the
            file and the neighbours of every other row.
        separator: That of the file, or None for a spreadsheet.
        filtered: Whether rows will be chosen by a condition, so that the others may hold text.
    """
    heading = [] if location.header is None else [location.header, *location.units]
    repeats = [row.cells for row in heading]
    below = [
        row
        for row in rows
        if row.line >= location.first_line and not row.comment and row.cells not in repeats
    ]
    if not below:
        raise ValueError("the file has a header but no data.")
    widths = _widths(location, separator)
    end = _find_end(below, widths)
    body, trailer = below[:end], below[end:]
    cut = [body.pop()] if _ends_cut_short(body, widths) else []
    _refuse_strays(body, location, widths, filtered)
    diagnostics = (
        *location.diagnostics,
        *_skipped_text(location.units, trailer),
        *_other_table(trailer),
        *(_cut_line(row, widths) for row in cut),
    )
    return Body(body, diagnostics)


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


def _find_end(below: list[Row], widths: _Widths) -> int:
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
        is_setting = shape.starts_with_word(row) and not widths.fit(row) and not could_be_data
        if is_setting or shape.is_text(row):
            break
        end += 1
    return end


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
                f"#; to read what is above it, give --lines {location.top_line}:{last_line}."
            )
        if not fits:
            message = f"line {row.line} has {row.width} cells where {widths.most} are expected."
            if has_data:
                raise ValueError(f"{message} Mend it, or start it with #.")
            message += " Mend it, or check --separator."
            # Between commas, the cells too many may be the halves of numbers with decimal commas.
            if row.width == shape.width > widths.most and "." in row.text:
                message += (
                    f" If the header lacks some names, give --lines {row.line}: and the columns "
                    "by their numbers."
                )
            raise ValueError(message)


def _skipped_text(units: list[Row], trailer: list[Row]) -> Iterator[Diagnostic]:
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
            f"To read it instead, give --lines {trailer[0].line}:",
        )


def _cut_line(row: Row, widths: _Widths) -> Diagnostic:
    return Diagnostic.warning(
        "cut_line",
        f"Line {row.line} ends the table with {row.width} cells of {widths.least}, so it was "
        f"taken to be cut short, and skipped: {_quote(row)}.",
    )


def _quote(row: Row) -> str:
    return repr(" ".join(row.texts()).strip()[:_MOST_CHARACTERS_QUOTED])


def refuse_summaries(body: list[Row], location: Location) -> None:
    """Refuse a row labelled Total, Mean or the like, unless such labels are categories."""
    if not body:
        return
    ends = body[:_SUMMARY_HEAD] + body[_SUMMARY_HEAD:][-_SUMMARY_TAIL:]
    for position in _own_columns(ends, location):
        if _has_summary_label(ends[0], position):
            if _only_top_is_labelled(ends, position):
                raise ValueError(
                    f"line {ends[0].line} looks like a summary, not a measurement. "
                    "Delete it, or start it with #."
                )
            continue
        for row in ends[-_SUMMARY_TAIL:]:
            if _has_summary_label(row, position):
                raise ValueError(
                    f"line {row.line} looks like a summary, not a measurement. "
                    f"Leave it out with --lines {location.top_line}:{row.line - 1}."
                )


def _own_columns(rows: list[Row], location: Location) -> Iterator[int]:
    """The positions up to the first empty column on the right, beyond which are side notes."""
    for position in range(max(len(location.names), location.shape.width)):
        is_empty = all(row.cells_at([position]) == [""] for row in rows)
        if is_empty and position > max(location.positions):
            return
        yield position


def _has_summary_label(row: Row, position: int) -> bool:
    (cell,) = row.cells_at([position])
    return _SUMMARY_LABEL.fullmatch(str(cell)) is not None


def _only_top_is_labelled(rows: list[Row], position: int) -> bool:
    labelled = [_has_summary_label(row, position) for row in rows]
    if all(labelled):
        return False
    following = labelled[labelled.index(False) :][:_LEAST_PLAIN_ROWS]
    return len(following) == _LEAST_PLAIN_ROWS and not any(following)
