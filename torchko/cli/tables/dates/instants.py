"""Dates and clock times as people spell them.

Cells that differ only in their digits have one shape, and a column has few shapes. Each shape is
matched once, and the fields of all its cells are then cut out together. On forms other than ISO
this is several times faster than pandas, and it never guesses the order of day and month.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchko.cli.tables.names import describe_column
from torchko.cli.tables.options import Kind

DAY = 86400
_WIDTH = 48  # more characters than any time has
_CHUNK = 2**16  # cells at a time, which bounds the memory
_CENTURY_PIVOT = 69  # POSIX's: 68 is 2068, and 69 is 1969

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_NAME = "(?P<name>" + "|".join(f"{month}|{month[:3]}" for month in _MONTHS) + r"|sept)\.?"
_DATES = (
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
    r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<middle>\d\d?)(?P=mark)(?P<last>\d{4}|\d\d)",
    rf"(?P<day>\d\d?)\.?[-/ ]?{_NAME}[-/, ]*(?P<year>\d{{4}}|\d\d)",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ](?P<day>\d\d?)",
    rf"{_NAME}[-/ ]+(?P<day>\d\d?)[-/, ]+(?P<year>\d{{4}})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
)
_FRACTION = r"(?:[.,](?P<fraction>\d{1,12}))"
_CLOCK = rf"(?P<hour>\d{{1,4}}):(?P<minute>\d\d)(?::(?P<second>\d\d){_FRACTION}?)?"
_HALF = r"(?:\s*(?P<half>[ap])\.?m\.?)?"
_ZONE = (
    r"(?:\s*(?P<utc>z|utc|gmt))?"
    r"(?:\s*(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?"
)
_PACKED_CLOCK = rf"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?:(?P<second>\d\d){_FRACTION}?)?)?"
_SPELT = [
    *(rf"{date}(?:(?:t|_|,?\s+){_CLOCK}{_HALF}{_ZONE})?" for date in _DATES),
    rf"{_DATES[-1]}[t_ ]?{_PACKED_CLOCK}{_ZONE}",
    rf"{_DATES[-1]}(?:{_PACKED_CLOCK})?\.0+",  # after a spell as a float
    r"(?P<year>\d{4})-?(?P<month>\d\d)(?:\.0+)?",
    rf"{_NAME}[-/ ](?P<year>\d{{4}})",
    rf"(?:(?P<days>\d{{1,6}}) days?,? )?{_CLOCK}{_HALF}",
    rf"(?P<minute>\d\d?):(?P<second>\d\d){_FRACTION}",
]
_FORMS = [re.compile(rf"\s*{form}\s*", re.IGNORECASE) for form in _SPELT]
_FIELDS = (
    *("year", "month", "day", "first", "middle", "last", "days"),
    *("hour", "minute", "second", "fraction", "zone_hour", "zone_minute"),
)
# Where the year, the month and the day stand in a date such as 01/02/03.
_PLACES = {
    "dmy": ("last", "middle", "first"),
    "mdy": ("last", "first", "middle"),
    "ymd": ("first", "middle", "last"),
}


@dataclass(frozen=True, eq=False)
class Instants:
    """The times in a column.

    Attributes:
        seconds: Whole seconds since 1970, in UTC if they are zoned; for a clock, since midnight.
        fraction: Kept apart, since the sum would be rounded to a tenth of a microsecond.
        order: That of day, month and year, if the cells needed one.
        whole_days: Whether all are dates at their own midnight.
        two_parts: Whether they are like 12:30, which might also be minutes and seconds.
    """

    kind: Kind
    seconds: np.ndarray
    fraction: np.ndarray
    order: str | None = None
    whole_days: bool = False
    two_parts: bool = False


def is_time(cell: object) -> bool:
    """Whether the cell is spelt as a date, a clock time or both, and is no plain number."""
    if not isinstance(cell, str) or cell.strip().replace(".", "", 1).isdecimal():
        return False
    return _match(cell) is not None


def spelt_as_times(texts: pd.Series) -> np.ndarray:
    """Which of the texts have the form of a date or a time."""
    return ~np.isnan(_split(texts)["dated"])


def real_dates(texts: pd.Series) -> np.ndarray:
    """Which of the texts, which start with the year, name a day and a time that exist."""
    fields = _split(texts)
    return ~np.isnan(_days(fields, "ymd") + _seconds_of_day(fields))


def read_instants(texts: pd.Series, order: str | None, usual_order: str | None = None) -> Instants:
    """Read a column that is indexed by line, and has no missing cell.

    Args:
        texts: The cells.
        order: That of day, month and year in a date such as 01/02/03, or None to detect it.
        usual_order: The one to take if the cells allow several.

    Raises:
        ValueError: If a cell is no time, or the order is ambiguous, or kinds of times are mixed.
    """
    fields = _split(texts)
    of_day = _seconds_of_day(fields)
    _refuse(
        texts,
        np.isnan(of_day),
        "which is no date or time such as 2024-03-10 14:30:00+01:00. Mend it, or if it marks a "
        "missing value, give it to --missing.",
    )
    dated = fields["dated"] == 1
    zoned = ~np.isnan(fields["offset"])
    for has, what in ((dated, "date"), (zoned, "time zone")):
        if has.any():
            _refuse(texts, ~has, f"which has no {what}, though other cells have. Give it one.")
    if not dated.any():
        two_parts = bool(fields["two_parts"].all())
        return Instants("clock", of_day, fields["fraction"], two_parts=two_parts)

    days, order = _choose_order(texts, fields, order, usual_order)
    return Instants(
        kind="zoned" if zoned.any() else "local",
        seconds=days * DAY + of_day - np.nan_to_num(fields["offset"]),
        fraction=fields["fraction"],
        order=order,
        whole_days=not (of_day.any() or fields["fraction"].any()),
    )


def _match(text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)


def _split(texts: pd.Series) -> dict[str, np.ndarray]:
    """Each field of each cell, or NaN where it has none. `dated` is NaN for a cell of no form."""
    names = (*_FIELDS[:-2], "offset", "dated", "two_parts")
    # Only the small fields fit in single precision.
    fields: dict[str, np.ndarray] = {
        name: np.full(len(texts), np.nan, np.float32) for name in names
    }
    fields["fraction"] = np.zeros(len(texts))
    cells = texts.to_numpy(dtype=object)
    for start in range(0, len(cells), _CHUNK):
        letters = cells[start : start + _CHUNK].astype(f"U{_WIDTH}").view(np.uint32)
        letters = letters.reshape(-1, _WIDTH)
        letters = letters[:, : np.flatnonzero(letters.any(0)).max(initial=0) + 1]
        is_digit = (letters >= ord("0")) & (letters <= ord("9"))
        shapes = np.where(is_digit, np.uint32(ord("0")), letters).view(f"U{letters.shape[1]}")
        places, distinct = pd.factorize(shapes[:, 0].astype(object))
        for place, shape in enumerate(distinct):
            match = _match(shape) if len(shape) < _WIDTH else None
            if match is not None:
                rows = np.flatnonzero(places == place)
                for name, values in _cut_fields(match, letters[rows]).items():
                    fields[name][start + rows] = values
    return fields


def _cut_fields(match: re.Match[str], letters: np.ndarray) -> dict[str, np.ndarray | float]:
    """The fields of cells that all have the shape that `match` matched."""
    found = {name: text for name, text in match.groupdict().items() if text is not None}
    numbers = {}
    for name in found.keys() & _FIELDS:
        digits = letters[:, slice(*match.span(name))].astype(float) - ord("0")
        numbers[name] = digits @ 10.0 ** np.arange(len(found[name]))[::-1]
    if "fraction" in found:
        numbers["fraction"] /= 10 ** len(found["fraction"])
    if len(found.get("year", "")) == 2:
        numbers["year"] = _with_century(numbers["year"])
    if "half" in found:
        hour = numbers["hour"]
        afternoon = 12 if found["half"].lower() == "p" else 0
        numbers["hour"] = np.where(hour <= 12, hour % 12 + afternoon, np.inf)

    fields: dict[str, np.ndarray | float] = {}
    if "name" in found:
        fields["month"] = [month[:3] for month in _MONTHS].index(found["name"][:3].lower()) + 1
    if "utc" in found or "sign" in found:
        offset = 3600 * numbers.pop("zone_hour", 0) + 60 * numbers.pop("zone_minute", 0)
        fields["offset"] = -offset if found.get("sign") == "-" else offset
    fields["dated"] = "year" in found or "first" in found
    fields["two_parts"] = not found.keys() & {"second", "half"}
    return fields | numbers


def _with_century(year: np.ndarray) -> np.ndarray:
    return np.where(year < 100, year + np.where(year < _CENTURY_PIVOT, 2000, 1900), year)


def _seconds_of_day(fields: dict[str, np.ndarray]) -> np.ndarray:
    """NaN for no time. Without a date the hours may go on beyond 24, as a stopwatch's do."""
    days, hour, minute, second = (
        np.where(np.isnan(fields[name]), 0, fields[name]).astype(float)
        for name in ("days", "hour", "minute", "second")
    )
    seconds = days * DAY + hour * 3600 + minute * 60 + second
    fits_the_day = (fields["dated"] == 0) | ((fields["dated"] == 1) & (seconds <= DAY))
    fits_the_hour = (minute < 60) | np.isnan(fields["hour"])
    is_real = fits_the_day & fits_the_hour & (second <= 60) & np.isfinite(seconds)  # a leap second
    return np.where(is_real, seconds, np.nan)


def _days(fields: dict[str, np.ndarray], order: str) -> np.ndarray:
    """Days since 1970, or NaN for a day that does not exist."""
    is_open = ~np.isnan(fields["first"])
    year_place, month_place, day_place = _PLACES[order]
    year = np.where(is_open, _with_century(fields[year_place]), fields["year"])
    month = np.where(is_open, fields[month_place], fields["month"])
    day = np.where(is_open, fields[day_place], np.nan_to_num(fields["day"], nan=1))
    months = np.nan_to_num((year - 1970) * 12 + month - 1).astype(np.int64)
    first, following = (
        (months + step).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for step in (0, 1)
    )
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(exists, first + day - 1, np.nan)


def _choose_order(
    texts: pd.Series, fields: dict[str, np.ndarray], given: str | None, usual: str | None
) -> tuple[np.ndarray, str | None]:
    """The days under the one order that reads every cell, and that order if one was needed."""
    needs_order = not np.isnan(fields["first"]).all()
    orders = list(_PLACES) if needs_order and not given else [given or "ymd"]
    readings = {order: _days(fields, order) for order in orders}
    possible = [order for order, days in readings.items() if not np.isnan(days).any()]
    if not possible:
        best = min(readings, key=lambda order: np.isnan(readings[order]).sum())
        how = f" in the order {best}" if needs_order else ""
        advice = "Mend it, or check --date-order." if given and needs_order else "Mend it."
        _refuse(texts, np.isnan(readings[best]), f"which is no day of the calendar{how}. {advice}")
    if usual in possible:
        possible = [usual]
    days = readings[possible[0]]
    flags = " or ".join(f"--date-order {order}" for order in possible)
    for other in possible[1:]:
        cause = f"and no cell tells the order of day, month and year. Give {flags}."
        _refuse(texts, readings[other] != days, cause)
    if needs_order and len(possible) == 1:
        return days, possible[0]
    return days, None


def _refuse(texts: pd.Series, wrong: np.ndarray, cause: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        column = describe_column(str(texts.name))
        raise ValueError(f"line {texts.index[row]}, {column} has {texts.iloc[row]!r}, {cause}")
