"""Signs that what was read as measurements is something else."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchko.cli.cells import Row
from torchko.cli.names import unit_of
from torchko.cli.numbers import column_named, is_number

_WORDS = "totals?|sum|summe|mean|average|avg|median|sd|std|stdev|min|max|σ|gesamt|mittelwert|moyenne|promedio"
_SUMMARY = re.compile(rf"(grand |sub)?({_WORDS})(\W.*)?", re.IGNORECASE)
_SENTINEL = re.compile(r"-9{2,}(\.9+|\.0)?|9{3,}(\.9+|\.0)?|.*e\+[3-9]\d+")


def refuse_summaries(body: list[Row]) -> None:
    for row in body[-6:]:
        for place, cell in enumerate(row.cells):
            first = str(body[0].cells[place]) if place < len(body[0].cells) else ""
            # A column that is labelled so from its first row on holds categories.
            if _SUMMARY.fullmatch(str(cell)) and not _SUMMARY.fullmatch(first):
                raise ValueError(f"line {row.line} looks like a summary, not a measurement. Leave it out with --lines.")


def hidden_rows(rows: list[Row], header: Row | None, places: Sequence[int]) -> list[str]:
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


def other_units(names: Sequence[str], earlier: Sequence[str]) -> list[str]:
    return [
        f"The column {name} is used as {other}, but their units differ, and nothing was converted."
        for name, other in zip(names, earlier)
        if unit_of(name) and unit_of(other) and unit_of(name) != unit_of(other)
    ]
