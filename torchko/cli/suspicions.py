"""Signs that what was read as measurements is something else."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchko.cli.cells import Row
from torchko.cli.names import unit_of, without_unit
from torchko.cli.numbers import column_named, is_missing, is_number

_WORDS = "totals?|sum|summe|mean|average|avg|median|sd|std|stdev|min|max|σ|gesamt|mittelwert|moyenne|promedio"
_SUMMARY = re.compile(rf"(grand |sub)?({_WORDS})(\W.*)?", re.IGNORECASE)
_SENTINEL = re.compile(r"-9{2,}(\.9+|\.0)?|9{3,}(\.9+|\.0)?|(-127|-?3276[78]|65535)\.0|.*e\+[3-9]\d+")


def refuse_summaries(body: list[Row]) -> None:
    ends = body[:12] + body[12:][-6:]
    for place in range(max(len(row.cells) for row in ends)):
        marked = [place < len(row.cells) and bool(_SUMMARY.fullmatch(str(row.cells[place]))) for row in ends]
        # A column that is labelled so from its first row on, and not only at the top, holds categories.
        leading = marked.index(False) if not all(marked) else 0
        if marked[0] and 0 < leading <= len(ends) - 3 and not any(marked[leading : leading + 3]):
            advice = "Delete it, or start it with #."
            raise ValueError(f"line {body[0].line} looks like a summary, not a measurement. {advice}")
        if not marked[0] and any(marked[-6:]):
            line = next(row.line for row, flag in zip(ends[-6:], marked[-6:]) if flag)
            raise ValueError(f"line {line} looks like a summary, not a measurement. Leave it out with --lines.")


def odd_rows(body: list[Row], places: Sequence[int], labels: Sequence[str]) -> list[str]:
    """Among the rows that were read: those not on view, shown as percentages, or labelled unlike the rest."""
    remarks = []
    if hidden := [row.line for row in body if row.hidden]:
        remarks.append(
            f"Rows that the sheet hides or filters out were read too: {len(hidden)}, from line {hidden[0]}. "
            "To leave them out, copy the others to a new sheet."
        )
    for place, label in zip(places, labels):
        if row := next((row for row in body[:500] if place in row.percent), None):
            remarks.append(f"Line {row.line}, {column_named(label)} shows percentages, and 1% was read as 0.01.")
    # Settings such as a gain stand in rows of their own, above rows that start with a time or a count.
    firsts = [str(row.cells[0]) for row in body]
    worded = [row for row, first in zip(body, firsts) if first[:1].isalpha() and not is_missing(first, set())]
    if 0 < len(worded) <= 5 and sum(first[:1].isdigit() for first in firsts) > 2 * len(worded):
        remarks.append(
            f"Line {worded[0].line} starts with {worded[0].cells[0]!r}, unlike most rows, and was read as a "
            "measurement. If it is none, delete it."
        )
    return remarks


def unread_rows(rows: list[Row], header: Row | None, places: Sequence[int]) -> list[str]:
    """Among the `rows` below the header: a second header, and data behind a comment sign."""
    again = [row.line for row in rows if header and row.cells == header.cells]
    hidden = [
        row.line
        for row in rows
        if row.comment and len(row.cells) > max(*places, 1) and all(is_number(row.cells[place]) for place in places)
    ]
    remarks = [
        f"Line {line} repeats the header, and all rows were pooled. To fit one table, use --lines."
        for line in again[:1]
    ]
    more = f", and so were {len(hidden) - 1} more" * (len(hidden) > 1)
    return remarks + [
        f"Line {line} holds numbers but starts like a comment, so it was skipped{more}." for line in hidden[:1]
    ]


def odd_values(values: pd.DataFrame, cells: pd.DataFrame) -> list[str]:
    remarks, last, above = [], values.iloc[-1], values.iloc[:-1]
    if len(above) > 2 and values.shape[1] > 1 and np.allclose(last, above.sum(), rtol=1e-3, atol=0):
        remarks.append(
            f"Line {values.index[-1]} is the sum of those above. If it is a total, leave it out with --lines."
        )
    for back in range(1, min(len(values) - 3, 5) if values.shape[1] > 1 else 0):
        above = values.iloc[:-back]
        set_apart = values.index[-back] > above.index[-1] + 1
        if set_apart and ((values.iloc[-back] - above.mean()).abs() < 1e-3 * above.std()).all():
            remarks.append(f"Line {values.index[-back]} is the mean of those above. Leave it out with --lines.")
    for (name, column), (_, texts) in zip(values.items(), cells.items()):
        for extreme in {column.min(), column.max()}:
            rest = column[column != extreme].dropna()
            far = len(rest) > 2 and (rest - extreme).abs().min() > rest.max() - rest.min()
            if far and _SENTINEL.fullmatch(str(extreme)) and (abs(extreme) < 1e30 or rest.abs().max() < 1e20):
                remarks.append(
                    f"Line {(column == extreme).idxmax()}, {column_named(name)} has {extreme:g}, which was read as a "
                    f"measurement. If it marks a missing value, give --missing={extreme:g}."
                )
        # 950 among 1.900 and 2.850: whole numbers that dwarf every number with a point.
        whole = column == column.round()
        if whole.any() and column[whole].max() > 10 * column[~whole].max():
            pointed = texts[~whole & column.notna()].astype(str)
            if pointed.str.fullmatch(r"[1-9]\d{0,2}\.\d{3}").all():
                remarks.append(
                    f"Line {pointed.index[0]}, {column_named(name)} has {pointed.iloc[0]}, which was read with a "
                    "decimal point. If points group thousands, give --decimal ,"
                )
    return remarks


def other_units(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """For columns that must be in the units of `others`."""
    return [
        f"The column {name} is used with {other}, but their units differ, and nothing was converted."
        for name, other in zip(names, others)
        if unit_of(name) not in ("", unit_of(other)) and (unit_of(other) or unit_of(name) == "%")
    ]


def other_meanings(names: Sequence[str], earlier: Sequence[str]) -> list[str]:
    """For columns that stand in for `earlier` ones. As a symbol, T is seldom t."""
    return other_units(names, earlier) + [
        f"The column {name} is used as {other}, though their case differs."
        for name, other in zip(names, earlier)
        if len(symbol := without_unit(name)) == 1 and symbol != without_unit(other) == symbol.swapcase()
    ]
