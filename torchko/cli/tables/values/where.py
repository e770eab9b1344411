"""Choosing the rows that meet the conditions of --where, before any other cell is parsed."""

import operator
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.dates.instants import is_time, read_instants, spelt_as_times
from torchko.cli.tables.dates.times import present_texts
from torchko.cli.tables.names import describe_column
from torchko.cli.tables.options import Condition, Layout
from torchko.cli.tables.values.numbers import as_label, is_number, missing_cells, read_number

_MOST_VALUES_SHOWN = 12  # keeps a message short
_PADDED = re.compile(r"0\d+")  # a label such as 007, which is not 7
_ORDERINGS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def select_rows(cells: pd.DataFrame, layout: Layout) -> tuple[np.ndarray, list[Diagnostic]]:
    """Which rows meet all of `layout.where`, and warnings of those that may miss their aim.

    Args:
        cells: A column for each condition, indexed by line.
        layout: What the user says about the file.

    Raises:
        ValueError: If no row is left, or if one is left that cannot be compared.
    """
    keep = np.ones(len(cells), bool)
    doubts = []
    diagnostics = []
    for condition, (_, column) in zip(layout.where, cells.items()):
        # Each distinct cell is judged once, under the number of its first line.
        places, _ = pd.factorize(column, use_na_sentinel=False)
        distinct = column.iloc[np.unique(places, return_index=True)[1]]
        holds, unclear = (mask[places] for mask in _judge(condition, distinct, layout))
        if not (keep & (holds | unclear)).any():
            among = "" if keep.all() else " in the rows that the conditions before it leave,"
            raise ValueError(f"no row meets --where {condition};{among} {_seen(column[keep])}.")
        if condition.sign == "!=" and holds.all():
            message = f"--where {condition} leaves out no row; {_seen(column)}."
            diagnostics.append(Diagnostic.warning("idle_condition", message))
        if condition.sign not in _ORDERINGS:
            diagnostics += _pooled_labels(condition, column[holds == (condition.sign == "=")])
        keep &= holds | unclear
        doubts.append((condition, column, unclear))

    for condition, column, unclear in doubts:
        wrong = column[keep & unclear]
        if len(wrong):
            raise ValueError(
                f"line {wrong.index[0]}, {describe_column(str(column.name))} has "
                f"{wrong.iloc[0]!r}, which --where {condition} cannot compare. To leave it out, "
                f'add --where "{condition.column}!={wrong.iloc[0]}".'
            )
    return keep, diagnostics


def _judge(condition: Condition, cells: pd.Series, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Where the condition holds, and where a cell is present but cannot be put in order."""
    is_ordering = condition.sign in _ORDERINGS
    label = as_label(condition.value)
    equal = np.array([not is_ordering and as_label(cell) == label for cell in cells], bool)
    excess: np.ndarray | None
    if is_time(condition.value) and not equal.any():
        excess = _time_excess(condition, cells, layout)
        equal = excess == 0
    else:
        excess = _number_excess(condition, cells, layout)
    if excess is None:
        if is_ordering:
            raise ValueError(f"--where {condition} must compare with a number, a date or a time.")
    else:
        is_text = np.isnan(excess) & ~missing_cells(cells, layout.missing)
        if is_ordering:
            return _ORDERINGS[condition.sign](excess, 0), is_text
        if not (is_text.any() or _is_padded(condition.value)):
            same = np.flatnonzero(excess == 0)
            equal[same] |= np.array([not _is_padded(cell) for cell in cells.iloc[same]], bool)
    return equal if condition.sign == "=" else ~equal, np.zeros(len(cells), bool)


def _pooled_labels(condition: Condition, matched: pd.Series) -> Iterator[Diagnostic]:
    """Numbers of one value that --group would keep apart, as it does 1.1 and 1.10."""
    if is_number(condition.value) and len(set(map(as_label, matched.unique()))) > 1:
        yield Diagnostic.warning(
            "pooled_labels",
            f"--where {condition} took several spellings for one number: {_seen(matched)}. "
            "If they are different labels, put a letter before each.",
        )


def _is_padded(cell: object) -> bool:
    return _PADDED.fullmatch(str(cell)) is not None


def _number_excess(condition: Condition, cells: pd.Series, layout: Layout) -> np.ndarray | None:
    """Each cell less the value, or NaN if it is no number. None if the value is none."""
    value = read_number(condition.value, "," if "," in condition.value else ".")
    if value is None:
        return None
    numbers = _numbers(cells, layout)
    if condition.sign in _ORDERINGS:
        codes = np.array([read_number(code, ".") for code in layout.missing], float)
        # A code fails every ordering, whichever way it points.
        fails = np.inf if "<" in condition.sign else -np.inf
        numbers = np.where(np.isin(numbers, codes), fails, numbers)
    return numbers - value


def _numbers(cells: pd.Series, layout: Layout) -> np.ndarray:
    """Under the decimal mark that reads most cells."""
    if layout.decimal != ",":
        with suppress(ValueError):
            return cells.to_numpy().astype(float)  # many times faster, if all are plain numbers
    has_commas = any("," in str(cell) for cell in cells)
    marks = [layout.decimal] if layout.decimal else [".", ","] if has_commas else ["."]
    readings = [np.array([read_number(cell, mark) for cell in cells], float) for mark in marks]
    best, *others = sorted(readings, key=lambda numbers: np.isnan(numbers).sum())
    for other in others:
        differ = np.abs(best - other) > 0
        if np.isnan(other).sum() == np.isnan(best).sum() and differ.any():
            row = differ.argmax()
            raise ValueError(
                f"line {cells.index[row]}, {describe_column(str(cells.name))} has "
                f"{cells.iloc[row]!r}, where the mark may be decimal or group thousands. "
                "Give --decimal . or ,"
            )
    return best


def _time_excess(condition: Condition, cells: pd.Series, layout: Layout) -> np.ndarray:
    """The seconds from the value to each cell, or NaN if it is no time."""
    texts = present_texts(cells, layout)
    texts = texts[spelt_as_times(texts)]
    if texts.empty:
        return np.full(len(cells), np.nan)
    found = read_instants(texts, layout.day_order)
    try:
        value = read_instants(pd.Series([condition.value]), layout.day_order, found.order)
    except ValueError:
        value = None
    if value is None or value.kind != found.kind:
        example = {"local": "2024-03-10", "zoned": "2024-03-10T14:30Z", "clock": "14:30:00"}
        raise ValueError(
            f"--where {condition} must compare with a time such as {example[found.kind]}, "
            f"since the column has {texts.iloc[0]!r}."
        )
    excess = (found.seconds - value.seconds) + (found.fraction - value.fraction)
    return np.array(pd.Series(excess, texts.index).reindex(cells.index))


def _seen(column: pd.Series) -> str:
    distinct = column.drop_duplicates()
    first = distinct.iloc[:_MOST_VALUES_SHOWN]
    shown = [f"{cell:.12g}" if isinstance(cell, float) else cell for cell in first]
    more = f" and {len(distinct) - len(shown):,} more" if len(distinct) > len(shown) else ""
    return f"{describe_column(str(column.name))} has {', '.join(map(repr, shown))}{more}"
