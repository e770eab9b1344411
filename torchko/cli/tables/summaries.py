"""Refusing rows of totals, means and the like, which would be read as measurements."""

import re
from collections.abc import Iterator

from torchko.cli.tables.header import Location
from torchko.cli.tables.rows import Row

# Summaries stand at either end of a table.
_SUMMARY_HEAD = 12
_SUMMARY_TAIL = 6
_LEAST_PLAIN_ROWS = 3  # after summaries at the top; with fewer, min and max may be categories

SUMMARY_WORDS = (
    "totals?|sum|summe|mean|average|avg|median|sd|std|stdev|min|max|σ"
    "|gesamt|mittelwert|moyenne|promedio"
)
_SUMMARY_LABEL = re.compile(rf"(grand |sub)?({SUMMARY_WORDS})(\W.*)?", re.IGNORECASE)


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
