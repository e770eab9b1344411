"""Searching the top of a file for the row that holds the wanted names, however it spells them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product, zip_longest

from torchko.cli.tables.layout.shape import is_minor, is_value
from torchko.cli.tables.layout.start import Start, passed_table
from torchko.cli.tables.names import (
    find_first_words,
    find_name,
    find_short_name,
    short_name,
    without_unit,
)
from torchko.cli.tables.rows import Row
from torchko.cli.tables.values.numbers import is_number

# Between spaces, names that hold a space are set off by a wider gap, or end with their unit.
_WIDE_GAP = re.compile(r"\s{2,}|\t")
_WIDE_GAP_OR_UNIT = re.compile(r"\s{2,}|\t|(?<=[)\]])\s")
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}")
_CLOCK = re.compile(r"\d{1,2}:\d\d.*")
_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_TAG = re.compile(r"[A-Z]\s(?![(\[])|[^:]{1,20}:\s")  # as in "#L" or "# Fields:"

_SEARCHED_ROWS = 1000  # longer than the preamble of any instrument met so far
_HEADER_ROWS = 2  # names, and perhaps units below them
MOST_NAMES_SHOWN = 30  # keeps a message short


def spell(rows: list[Row], index: int, data: list[Row], separator: str | None) -> list[list[str]]:
    """The spellings of the header at `index`, with each name at the position of its `data`."""
    header = rows[index]
    width = data[0].width
    options = splittings(header, separator)
    names = next((names for names in options if len(names) == width), options[0])
    stamps = split_stamps(data[0]) if separator == " " else []
    if stamps and len(names) + len(stamps) == width:
        for position in stamps:
            names.insert(position, "")
        return [names]
    if header.width == width - 1 == len(names) and has_row_names(data, separator):
        return [["", *names]]
    if separator == " ":
        return [option for option in options if len(option) == width] or [names]
    if separator is not None and len(names) > max(row.width for row in data):
        proper = [name for name in names[bool(tag_of(header)) :] if name]  # without padding
        if len(proper) == width:
            return [proper]
    return [*options, *(with_row_above(names, rows[index - 1]) if index else [])]


def tag_of(header: Row) -> str:
    """What may stand between a comment sign and the names, with the space after it, or ""."""
    match = _TAG.match(header.text) if header.comment else None
    return match[0] if match else ""


def splittings(row: Row, separator: str | None) -> list[list[str]]:
    """The names in a row: its cells and, between spaces, the other ways to split it."""
    found = [row.texts()]
    if separator == " " and row.text and '"' not in row.text:
        ways = [(row.text, _WIDE_GAP), (row.text, _WIDE_GAP_OR_UNIT)]
        if tag := tag_of(row):
            ways += [(row.text[len(tag) :], gap) for gap in (_WIDE_GAP, re.compile(r"\s+"))]
        for text, gap in ways:
            names = [" ".join(name.split()) for name in gap.split(text.strip())]
            if len(names) > 1:
                found.append(names)
    elif (tag := tag_of(row)) and found[0][0].startswith(tag.lstrip()):
        found.append([found[0][0].removeprefix(tag.lstrip()), *found[0][1:]])
    return found


def with_row_above(names: Sequence[str], above: Row) -> list[list[str]]:
    """The names of a header of two rows, as merged cells leave them.

    In the first spelling, a column without a name takes the one above. In the second, each name
    follows the one that spans it, as in "Mars time".
    """
    if above.comment or len(above.cells) < 2:
        return []
    filled = []
    qualified = []
    spanning = ""
    for name, upper in zip_longest(names, above.texts(), fillvalue=""):
        spanning = upper or spanning
        filled.append(name or upper)
        qualified.append(f"{spanning} {name}".strip() if name else upper)
    return [filled, qualified]


def split_stamps(row: Row) -> list[int]:
    """The positions of clock times that a space has cut off from their dates."""
    return _following(row, _DATE, _CLOCK)


def split_halves(row: Row) -> list[int]:
    """The positions of each AM or PM that a space has cut off from its clock time."""
    return _following(row, _CLOCK, _HALF_OF_DAY)


def _following(row: Row, first: re.Pattern[str], second: re.Pattern[str]) -> list[int]:
    """The positions of the cells that match `second`, right after one that matches `first`."""
    cells = row.texts()
    return [
        position
        for position in range(1, len(cells))
        if first.fullmatch(cells[position - 1]) and second.fullmatch(cells[position])
    ]


def has_row_names(data: Sequence[Row], separator: str | None) -> bool:
    """Whether the rows start with names as R writes them: all different, and quoted or counting."""
    firsts = [str(row.cells[0]) for row in data]
    if separator is None or len(set(firsts)) < len(firsts):
        return False
    if all(row.text.lstrip().startswith('"') for row in data):
        return True
    # Between commas, the cell too many may be the half of a number with a decimal comma.
    return separator != "," and counts_rows(data)


def counts_rows(data: Sequence[Row]) -> bool:
    """Whether the first column is 1, 2, 3 and so on."""
    return all(row.cells[0] == str(number) for number, row in enumerate(data, 1))


@dataclass(frozen=True)
class Wanted:
    """The columns to read.

    Attributes:
        columns: Each a name, or a number from 1.
        any_unit: Whether a name also matches a column with another unit or none.
        labels: Further columns, which may hold text.
        stated: The names of all the columns, if the user gives them.
        first_words: Whether a name also matches a longer one that starts with it.
    """

    columns: Sequence[str]
    any_unit: bool = False
    labels: Sequence[str] = ()
    stated: Sequence[str] = ()
    first_words: bool = True

    @property
    def everything(self) -> list[str]:
        return [*self.columns, *self.labels]

    def find(self, name: str, spellings: Sequence[Sequence[str]]) -> dict[int, str]:
        """The columns called `name`, by position, in the first of the `spellings` that has any."""
        loose = [find_first_words] if self.first_words and not self.any_unit else []
        for match in (self._match, self._match_short, *loose):
            for texts in spellings:
                if found := match(name, texts):
                    return {position: texts[position] for position in found}
        return {}

    def positions(self, names: Sequence[str]) -> list[int]:
        """Of each wanted column, where the `names` of all are certain."""
        positions = []
        for column in self.everything:
            is_position = column.isdecimal() and int(column) <= len(names)
            found = [int(column) - 1] if is_position else list(self.find(column, [names]))
            if len(found) != 1:
                raise ValueError(explain_unclear_name(column, found, [names]))
            positions += found
        return positions

    def fitted_names(self, width: int) -> list[str]:
        """The `stated` names, if any, which must be one for each column."""
        if self.stated and len(self.stated) != width:
            raise ValueError(f"--names gives {len(self.stated)} names for {width} columns.")
        return list(self.stated)

    def _match(self, name: str, texts: Sequence[str]) -> list[int]:
        found = find_name(name, texts)
        if not found and self.any_unit:
            return find_name(without_unit(name), texts)
        return found

    def _match_short(self, name: str, texts: Sequence[str]) -> list[int]:
        """Only one side may lack what follows the comma, so that "T, °C" never finds "T, °F"."""
        found = find_short_name(name, texts)
        if not found and self.any_unit:
            return [position for position, text in enumerate(texts) if text == short_name(name)]
        return found

    def absent(self, names: Sequence[str], spellings: Sequence[Sequence[str]]) -> list[str]:
        """Those of the `names` that none of the `spellings` has."""
        return [name for name in names if not self.find(name, spellings)]


def names_among(columns: Sequence[str], rows: list[Row]) -> list[str]:
    """Those of the `columns` that are not positions."""
    top = rows[:_SEARCHED_ROWS]
    widest = max(row.width for row in top)

    def is_name(column: str) -> bool:
        if not column.isdecimal():
            return True
        if int(column) <= widest:
            return False
        return any(column in row.texts() for row in top if _could_be_header(row))

    return list(filter(is_name, columns))


def _could_be_header(row: Row) -> bool:
    return not all(map(is_value, row.cells))


def find_header(rows: list[Row], wanted: Wanted, names: list[str], separator: str | None) -> Start:
    """The row that has all the `names`: by itself if any does, or else with the row above it."""
    top = [index for index, row in enumerate(rows[:_SEARCHED_ROWS]) if _could_be_header(row)]

    def alone(index: int) -> list[list[str]]:
        return splittings(rows[index], separator)

    def merged(index: int) -> list[list[str]]:
        if index == 0 or any(map(is_value, rows[index].cells)):
            return []
        return [rows[index].texts(), *with_row_above(rows[index].texts(), rows[index - 1])]

    # A title may start with the same words as a name, so whole names are sought first.
    for sought, spelt in product((replace(wanted, first_words=False), wanted), (alone, merged)):
        candidates = (index for index in top if not sought.absent(names, spelt(index)))
        chosen = _choose_header(rows, candidates, len(names))
        if chosen is not None:
            return chosen
    raise ValueError(_explain_absent_name(rows[:_SEARCHED_ROWS], wanted, names, separator))


def _choose_header(rows: list[Row], candidates: Iterator[int], least_width: int) -> Start | None:
    """The last candidate above the first data, since a title or a few results may have the names.

    A comment is chosen only if no other row is a candidate.
    """

    def data(start: int, stop: int | None) -> list[Row]:
        return [row for row in rows[start + 1 : stop] if _looks_like_data(row, least_width)]

    chosen = next(candidates, None)
    if chosen is None:
        return None
    doubts = []
    for later in candidates:
        if above := data(chosen, later):
            is_repeat = rows[later].cells == rows[chosen].cells
            if is_repeat or rows[later].comment or not is_minor(above, data(later, None)):
                break
            doubts.append(passed_table(rows[chosen], above[-1]))
        if rows[chosen].comment or not rows[later].comment:
            chosen = later
    above = [row for row in data(-1, chosen) if is_value(row.cells[0])]
    if above and not doubts and is_minor(data(chosen, None), above):
        doubts.append(passed_table(rows[max(rows.index(above[0]) - 1, 0)], above[-1]))
    return Start(chosen, chosen + 1, tuple(doubts))


def _looks_like_data(row: Row, least_width: int) -> bool:
    if row.comment or len(row.cells) < least_width:
        return False
    return is_number(row.cells[-1]) or sum(map(is_value, row.cells)) >= max(least_width, 2)


def _explain_absent_name(
    rows: list[Row], wanted: Wanted, names: list[str], separator: str | None
) -> str:
    """Name a column that is lacking, and show the row that most resembles the wanted header."""
    usual_width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    top = [
        min(splittings(row, separator), key=lambda texts: abs(len(texts) - usual_width))
        for row in rows
    ]

    def resemblance(texts: list[str]) -> tuple[int, bool]:
        return -len(wanted.absent(names, [texts])), _looks_like_header(texts, usual_width)

    # Titles can look like a header too, so the rows just above the first data win a tie.
    numeric = (index for index, texts in enumerate(top) if sum(map(is_number, texts)) > 1)
    likeliest = max(next(numeric, 0) - _HEADER_ROWS, 0)
    closest = max(top[likeliest:] + top, key=resemblance)

    absent = (wanted.absent(names, [closest]) or names)[0]
    if _looks_like_header(closest, usual_width):
        seen = f"the columns seem to be {closest[:MOST_NAMES_SHOWN]}"
    else:
        seen = "the lines read seem to have no header. Any --lines must take it in; or give --names"
    message = f"no column is named {absent!r}; {seen}."
    if not all(name.isascii() for name in [*closest, absent]):
        message += " If names are garbled, give --encoding."
    if separator == " " and any(sign in name for name in closest for sign in ",;|"):
        message += " The lines were split at spaces; if that is wrong, give --separator."
    return message


def explain_unclear_name(name: str, found: list[int], spellings: Sequence[Sequence[str]]) -> str:
    """For a name that was `found` at no position, or at several."""
    if not found:
        return f"no column is named {name!r}; the columns are {spellings[0][:MOST_NAMES_SHOWN]}."
    numbers = [position + 1 for position in found]
    message = f"{name!r} fits the columns {numbers}; give its number"
    fuller = [spellings[-1][position] for position in found]
    return f"{message}, or one of {fuller}." if len(set(fuller)) == len(fuller) else f"{message}."


def _looks_like_header(texts: list[str], usual_width: int) -> bool:
    return len(texts) >= usual_width - 1 and not any(map(is_number, texts))
