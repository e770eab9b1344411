"""How dates or clock times are counted as numbers. Nothing here imports pandas."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

SECONDS_IN = {
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "years": 365.25 * 86400.0,
}
DATE_ORDERS = ("dmy", "mdy", "ymd", "none")

Kind: TypeAlias = Literal["local", "zoned", "clock"]
"""Dates without a time zone, dates with one, or times without a date."""

_LONG_NAMES = {
    "ms": ("millisecond", "milliseconds"),
    "s": ("sec", "second", "seconds"),
    "min": ("minute", "minutes"),
    "h": ("hr", "hour", "hours"),
    "days": ("d", "day"),
    "weeks": ("w", "week"),
    "years": ("y", "yr", "year"),
}


@dataclass(frozen=True)
class Timeline:
    """What turns a time into x. A saved fit holds these fields, under these names.

    Attributes:
        origin: Where x is 0, as an ISO date and time, in UTC if it is zoned; or "00:00:00".
        unit: A key of `SECONDS_IN`.
        order: That of day, month and year in the cells, if it was needed to read them.
        start: For a clock that passed midnight, the second of the first day at which it started.
    """

    kind: Kind
    origin: str
    unit: str
    order: str | None = None
    start: float | None = None

    def __str__(self) -> str:
        zone = " UTC" if self.kind == "zoned" else ""
        day = "" if self.start is None else " of the first day"
        return f"in {self.unit} since {self.origin}{zone}{day}"


def time_unit(text: str) -> str:
    """The key of `SECONDS_IN` that `text` spells, or else `text`."""
    return next((unit for unit, names in _LONG_NAMES.items() if text in names), text)
