"""Telling the day of clock times that have no date.

Rows that run forwards or backwards in time show each midnight as a step like any other, taken
round the clock. Rows in no order show one only if they all lie in a stretch around it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.instants import DAY
from torchko.cli.tables.names import describe_column

_MOST_STEP_RATIO = 3  # a step over midnight much longer than all others may be a new run instead
_REMEDY = "If that is wrong, add the date to each cell, or count the hours on, as in 25:30:00."


@dataclass(frozen=True, eq=False)
class Days:
    """The day of each clock time.

    Attributes:
        passed: How many midnights lie before each.
        start: None if there are none. Otherwise the second before which a time belongs to the next
            day, or 0 if the record is too long to have such a second.
    """

    passed: np.ndarray
    start: float | None
    diagnostics: tuple[Diagnostic, ...] = ()


def count_days(clock: pd.Series, known_start: float | None) -> Days:
    """From seconds since midnight, indexed by line, and any earlier table's `Days.start`."""
    seconds = clock.to_numpy()
    column = describe_column(str(clock.name))
    same_day = np.zeros(len(seconds))
    if known_start:
        return Days(same_day + (seconds < known_start), known_start)
    if seconds.max() >= DAY:  # the hours are counted on already
        return Days(same_day, known_start)

    passed = _midnights(seconds)
    if known_start is not None:
        message = (
            f"The measurements span over a day, and the first time in {column} was taken to be on "
            f"their first day. {_REMEDY}"
        )
        return Days(passed, known_start, (Diagnostic.warning("day_assumed", message),))
    if passed.any():
        line = clock.index[np.flatnonzero(np.diff(passed))[0] + 1]
        message = f"At line {line}, {column} was taken to pass midnight. {_REMEDY}"
        elapsed = seconds + DAY * passed
        first = elapsed.min()
        last = elapsed.max() - DAY
        start = float(first + last) / 2 if last < first else 0.0
        return Days(passed, start, (Diagnostic.warning("day_assumed", message),))

    steps = np.diff(seconds)
    goes_back = (steps < 0) & (seconds[1:] > 0)  # a stopwatch may start again from 0
    if goes_back.any() and (steps > 0).any():
        line = clock.index[goes_back.argmax() + 1]
        message = f"At line {line}, {column} goes back, but all were read as one day. {_REMEDY}"
        return Days(same_day, None, (Diagnostic.warning("day_assumed", message),))
    return Days(same_day, None)


def _midnights(seconds: np.ndarray) -> np.ndarray:
    """How many midnights lie before each time."""
    if (np.diff(seconds) >= 0).all() or (np.diff(seconds) <= 0).all():
        return np.zeros(len(seconds))
    for direction in (1, -1):
        steps = np.diff(seconds[::direction])
        back = steps < 0
        if _are_ordinary(steps[back] + DAY, steps[~back]):
            return np.concatenate([[0], back.cumsum()])[::direction]

    distinct = np.unique(seconds)
    gaps = np.diff(distinct)
    widest = gaps.argmax()
    over_midnight = distinct[:1] + DAY - distinct[-1]
    if gaps[widest] > DAY / 2 and _are_ordinary(over_midnight, np.delete(gaps, widest)):
        return (seconds <= distinct[widest]).astype(float)
    return np.zeros(len(seconds))


def _are_ordinary(over_midnight: np.ndarray, others: np.ndarray) -> bool:
    longest = others.max(initial=0)
    return bool(
        longest < DAY / 2 and over_midnight.max() < min(_MOST_STEP_RATIO * longest, DAY / 2)
    )
