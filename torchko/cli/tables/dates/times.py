"""Inputs that are dates or clock times, as the time elapsed since an origin.

Dates count from the earliest, and clock times from midnight. All the inputs of a table share one
unit, and its dates one origin, so that a formula may add or subtract them.

Rows that run forwards or backwards in time show each midnight as a step like any other, taken
round the clock. Rows in no order show one only if they all lie in a stretch around it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.dates.instants import DAY, Instants, is_time, read_instants, real_dates
from torchko.cli.tables.names import describe_column
from torchko.cli.tables.options import SECONDS_IN, Layout, Timeline
from torchko.cli.tables.values.numbers import missing_cells

_SAMPLED_CELLS = 200  # enough to tell what a column holds
_PACKED_DATE = r"(?:1[89]|2[01])\d\d(?:\d\d){1,5}(?:\.0+)?"  # from YYYYMM to YYYYMMDDhhmmss
_LEAST_PACKED_DATES = 3  # fewer numbers may be dates by chance
_LEAST_PACKED_SHARE = 0.8  # a few bad dates are to be refused, not to turn the rest into numbers
_KINDS = {
    "local": "dates without a time zone",
    "zoned": "dates with a time zone",
    "clock": "clock times without a date",
}

_MOST_STEP_RATIO = 3  # a step over midnight much longer than all others may be a new run instead
_REMEDY = "If that is wrong, add the date to each cell, or count the hours on, as in 25:30:00."


@dataclass(frozen=True, eq=False)
class Times:
    """A column of dates or clock times.

    Attributes:
        elapsed: Indexed by line, with NaN for a missing value.
        cells: As the file has them.
    """

    elapsed: pd.Series
    cells: pd.Series
    timeline: Timeline
    diagnostics: tuple[Diagnostic, ...]


def read_times(cells: pd.DataFrame, layout: Layout) -> dict[int, Times]:
    """By position, those of the first `layout.inputs` columns that hold dates or clock times."""
    known = dict(enumerate(layout.timelines))
    texts = {}
    for position in range(layout.inputs):
        column = cells.iloc[:, position]
        is_timed = known[position] is not None if known else _holds_times(column, layout)
        if is_timed:
            texts[position] = present_texts(column, layout)
    instants = {k: _read_like(column, layout, known.get(k)) for k, column in texts.items()}
    has_dates = any(found.kind != "clock" for found in instants.values())

    times = {}
    for position, found in instants.items():
        column = texts[position]
        timeline = known.get(position) or _new_timeline(found, list(instants.values()), layout)
        diagnostics = [] if known else list(_doubts(column, found, layout, has_dates))
        if timeline.order and found.order not in (None, timeline.order) and not layout.day_order:
            diagnostics.append(_other_order(column, found, timeline))
        seconds = found.seconds
        if found.kind != "clock":
            seconds = seconds - np.datetime64(timeline.origin, "s").astype(np.int64)
        elif not has_dates:  # a column of dates tells the day
            clock = pd.Series(seconds + found.fraction, column.index, name=column.name)
            days = count_days(clock, timeline.start)
            seconds = seconds + DAY * days.passed
            diagnostics += days.diagnostics
            timeline = replace(timeline, start=days.start)
        elapsed = (seconds + found.fraction) / SECONDS_IN[timeline.unit]
        times[position] = Times(
            elapsed=pd.Series(elapsed, column.index, name=column.name).reindex(cells.index),
            cells=column,
            timeline=timeline,
            diagnostics=tuple(diagnostics),
        )
    return times


def present_texts(column: pd.Series, layout: Layout) -> pd.Series:
    """The cells that are not missing, as text. A whole number is written without a point."""
    if pd.api.types.infer_dtype(column, skipna=False) != "string":
        column = column.map(_as_text).astype(object)
    return column[~missing_cells(column, layout.missing)]


def _as_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _holds_times(column: pd.Series, layout: Layout) -> bool:
    sample = present_texts(column.iloc[:: len(column) // _SAMPLED_CELLS + 1], layout)
    if sample.empty:  # a sparse column
        sample = present_texts(column, layout).iloc[:_SAMPLED_CELLS]
    if 2 * sum(map(is_time, sample)) > len(sample):
        return True
    distinct = sample.drop_duplicates()
    least = 1 if layout.date_order or layout.time_unit else _LEAST_PACKED_DATES
    packed = distinct[distinct.str.fullmatch(_PACKED_DATE).astype(bool)]
    if layout.date_order == "none" or len(packed) < least:
        return False
    return bool(real_dates(packed).sum() >= _LEAST_PACKED_SHARE * len(distinct))


def _read_like(texts: pd.Series, layout: Layout, known: Timeline | None) -> Instants:
    """Read a column, which must be of the kind of the `known` timeline, if there is one."""
    if texts.empty:
        raise ValueError(f"{describe_column(str(texts.name))} has no values.")
    found = read_instants(texts, layout.day_order, known.order if known else None)
    if known is not None and found.kind != known.kind:
        raise ValueError(
            f"{describe_column(str(texts.name))} has {_KINDS[found.kind]}, but the measurements "
            f"had {_KINDS[known.kind]}. Write them alike."
        )
    return found


def _other_order(texts: pd.Series, found: Instants, known: Timeline) -> Diagnostic:
    """One slip in a cell can swap day and month in all the others."""
    return Diagnostic.warning(
        "date_order",
        f"All of {describe_column(str(texts.name))} was read in the order {found.order}, since "
        f"some cell does not fit the {known.order} of the measurements. Give --date-order "
        f"{found.order} to confirm that, or --date-order {known.order} to find the cell.",
    )


def _new_timeline(found: Instants, columns: list[Instants], layout: Layout) -> Timeline:
    unit = layout.time_unit or ("days" if all(other.whole_days for other in columns) else "s")
    if found.kind == "clock":
        return Timeline("clock", "00:00:00", unit)
    earliest = min(other.seconds.min() for other in columns if other.kind == found.kind)
    origin = str(np.datetime64(int(earliest), "s")).replace("T", " ").removesuffix(" 00:00:00")
    return Timeline(found.kind, origin, unit, found.order)


def _doubts(
    texts: pd.Series, found: Instants, layout: Layout, has_dates: bool
) -> Iterator[Diagnostic]:
    """Where the cells could also mean something else."""
    first = texts.iloc[0]
    subject = f"Line {texts.index[0]}, {describe_column(str(texts.name))} has {first}"
    if not (is_time(first) or layout.date_order or layout.time_unit):
        yield Diagnostic.warning(
            "numbers_as_dates",
            f"{subject}, and the column was read as dates. Give --date-order ymd to confirm that, "
            "or --date-order none if they are numbers.",
        )
    if _are_seasons(texts.iloc[:_SAMPLED_CELLS]) and not layout.date_order:
        yield Diagnostic.warning(
            "numbers_as_dates",
            f"{subject}, which was read as a year and a month. Give --date-order ymd to confirm "
            "that. If the cells are seasons, write only the first year of each.",
        )
    is_time_of_day = has_dates and found.seconds.max() <= DAY
    if found.two_parts and not is_time_of_day:
        yield Diagnostic(
            "hours_and_minutes",
            "warning" if found.seconds.max() > DAY else "note",
            f"{subject}, which was read as hours and minutes. If they are minutes and seconds, "
            "--time-unit min counts those seconds.",
        )


def _are_seasons(texts: pd.Series) -> bool:
    """Whether each cell is a year and the next, as 2001-02 may be."""
    years = texts.str.extract(r"^\d\d(\d\d)-(\d\d)$").astype(float)
    return bool((years[1] == years[0] + 1).all())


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
