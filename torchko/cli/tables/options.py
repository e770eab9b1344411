"""What the user says of a file: its layout, --where, and how dates count. No pandas here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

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

# The first sign outside brackets, since a unit may hold one, as in "size (<2 mm)".
_CONDITION = re.compile(r"((?:\([^()]*\)|\[[^\[\]]*\]|[^=<>])+?)(==|!=|<=|>=|=|<|>)(.*)", re.DOTALL)
_QUOTED = re.compile(r"""(["'`])(.*)\1""")
_JOINED = re.compile(r"[=<>]")

# A spreadsheet's error values, such as #N/A and #DIV/0!, are cells and start no comment. Nor does
# a quoted "#" before another name, which is how loggers head the column that counts the rows.
_USUAL_COMMENT = re.compile(
    r'\s*(?!"#"[,;\t| ]"?\w)"?(?:#(?!N/A|NV|NA\b|[A-Z/0]+[!?])|[%!]|//)[#%!]*'
)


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


@dataclass(frozen=True)
class Condition:
    """A comparison of each cell of a column with one value.

    Attributes:
        column: A name, or a number from 1.
        sign: One of =, !=, <, <=, > and >=.
    """

    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """From "planet=earth" or "depth >= 2". The column or the value may be in quotes."""
        match = _CONDITION.fullmatch(text)
        if match is None or not match[1].strip():
            raise ValueError(f'--where {text} must look like "planet=earth" or "depth>=2".')
        column, sign, value = (part.strip() for part in match.groups())
        if _JOINED.search(value) and not _QUOTED.fullmatch(value):
            raise ValueError(
                f"--where {text} has more than one comparison. Repeat --where for each, "
                "or put a value that holds such a sign in quotes of its own."
            )
        return cls(_unquoted(column), "=" if sign == "==" else sign, _unquoted(value))

    def __str__(self) -> str:
        return f"{self.column}{self.sign}{self.value}"


def _unquoted(text: str) -> str:
    match = _QUOTED.fullmatch(text)
    return match[2] if match else text


@dataclass(frozen=True)
class ReadingLimits:
    """These keep the reading of any file within 4 GB.

    Attributes:
        most_bytes: Of a table once it is unpacked. In memory it takes many times as much.
        most_cells: In the wanted columns.
        end_lines: The plain lines at either end of a large file that are still split one by one.
    """

    most_bytes: int = 200 * 2**20
    most_cells: int = 25_000_000
    end_lines: int = 1000

    def check_cells(self, count: int) -> None:
        if count > self.most_cells:
            raise ValueError(
                f"the wanted columns have more than the limit of {self.most_cells:,} cells; "
                "read a part with --lines, or read the file in Python."
            )


@dataclass(frozen=True)
class Layout:
    """The flags for reading a table. Whatever is None is detected.

    Attributes:
        missing: Further codes for a missing value, such as "-99.99".
        decimal: The decimal mark, "." or ",".
        separator: One character, "tab" or "space".
        encoding: The name of a text encoding.
        comment: What starts a comment, in place of the usual signs; or "none".
        names: Of all the columns, in place of any header.
        sheet: The name of a workbook's sheet.
        lines: "FIRST:LAST", counting from 1. Either end may be left out.
        member: The name of a file in a zip archive.
        where: What a row must meet to be read.
        inputs: How many of the wanted columns, from the first, may hold dates or clock times.
        time_unit: The unit in which those are counted.
        date_order: "dmy", "mdy" or "ymd"; or "none" if what looks like a date is a number.
        timelines: How an earlier table's inputs were counted, with None for each of numbers.
    """

    missing: Sequence[str] = ()
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    comment: Sequence[str] = ()
    names: Sequence[str] = ()
    sheet: str | None = None
    lines: str | None = None
    member: str | None = None
    where: Sequence[Condition] = ()
    inputs: int = 0
    time_unit: str | None = None
    date_order: str | None = None
    timelines: Sequence[Timeline | None] = ()
    limits: ReadingLimits = ReadingLimits()

    @property
    def day_order(self) -> str | None:
        """`date_order`, if it is one."""
        return None if self.date_order == "none" else self.date_order

    @property
    def comment_sign(self) -> re.Pattern[str]:
        """Matches the start of a comment, with any quotation mark before its sign."""
        if not self.comment:
            return _USUAL_COMMENT
        signs = [re.escape(sign) for sign in self.comment if sign not in ("none", "")]
        return re.compile(rf'\s*"?(?:{"|".join(signs) or "(?!)"})+')

    @property
    def where_columns(self) -> list[str]:
        """The column of each condition, by name or by number."""
        return [condition.column for condition in self.where]

    def line_slice(self) -> slice:
        """`lines`, as a slice of a list of all the lines."""
        match = re.fullmatch(r"(\d*):(\d*)", self.lines or ":")
        if match is None:
            raise ValueError(f"--lines must look like 3:40, 3: or :40, but is {self.lines!r}.")
        first = int(match[1] or 1)
        last = int(match[2]) if match[2] else None
        return slice(max(first - 1, 0), last)
