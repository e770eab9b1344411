"""Finding the header among a file's titles and comments, and the wanted columns in it.

If any column is wanted by name, `search` finds a row that holds all the names. If all go by number,
`start` finds the data, and the header is what stands above them. A number always counts columns,
unless the table has too few for it: then it can only be a name, such as a wavelength.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.tables.layout.search import (
    MOST_NAMES_SHOWN,
    Wanted,
    counts_rows,
    explain_unclear_name,
    find_header,
    has_row_names,
    names_among,
    spell,
    split_halves,
    split_stamps,
    tag_of,
)
from torchko.cli.tables.layout.shape import MOST_UNIT_ROWS, Shape, is_unit_row, is_value
from torchko.cli.tables.layout.start import Start, find_start
from torchko.cli.tables.options import Layout
from torchko.cli.tables.rows import Row

_SAMPLED_ROWS = 20  # of data, to which the names are fitted
_OF_NAMES = ("column_number", "surplus_names", "row_names")


@dataclass(frozen=True)
class Location:
    """Where a table stands in a file.

    Attributes:
        header: None if the table has none.
        positions: Of the wanted columns in a row of data, counting from 0. Labels come last.
        below: All the rows after the header and its units, comments among them.
        names: Of all the columns, by position in a row of data; empty without a header.
        units: The rows of units, types and the like that were passed over.
        shape: What the rows of data have in common.
        top_line: The first line that the header, or else the data, take up.
        diagnostics: What is doubtful about all this.
    """

    header: Row | None
    positions: list[int]
    below: list[Row]
    names: list[str]
    units: list[Row]
    shape: Shape
    top_line: int
    diagnostics: tuple[Diagnostic, ...]


def locate(rows: list[Row], wanted: Wanted, layout: Layout, separator: str | None) -> Location:
    """Find the table, or raise a `ValueError` that says which column is lacking or ambiguous."""
    if all(row.comment for row in rows):
        raise ValueError("the file has no data.")
    if wanted.stated:
        return _locate_stated(rows, wanted, layout, separator)
    codes = layout.missing
    names = names_among(wanted.everything, rows)
    if names:
        start = find_header(rows, wanted, names, separator)
    else:
        numbers = wanted.columns or wanted.labels
        start = find_start(rows, [int(number) - 1 for number in numbers], layout, separator)
    below = rows[start.body :]
    if all(row.comment for row in below):
        advice = ", apart from comments. To read those, give --comment none" if below else ""
        raise ValueError(f"the file has a header but no data{advice}.")

    data = _first_data(below)
    has_heading = start.header is not None
    start, spellings = _check_names(rows, start, data, separator, by_name=bool(names))
    positions, column_names = _resolve(wanted, names, spellings)
    shape = Shape.of(below, positions[: len(wanted.columns)], codes)
    header = None if start.header is None else rows[start.header]
    units = _unit_rows(below, shape) if has_heading else []
    if units:
        below = below[below.index(units[-1]) + 1 :]
        shape = Shape.of(below, shape.wanted, codes)

    heading = [] if start.header is None else rows[max(start.header - 1, 0) : start.body] + units
    is_plain = header is None or column_names == spellings[0]
    location = Location(
        header=header,
        positions=positions,
        below=below,
        names=[_unless_a_position(name, shape.width) for name in column_names],
        units=units,
        shape=shape,
        top_line=(header or data[0]).line if is_plain else heading[0].line,
        diagnostics=start.diagnostics,
    )
    if separator == " ":
        _refuse_split_times(location, data[0])
    numbers = [column for column in wanted.everything if column not in names]
    doubts = (*_numbers_as_names(numbers, heading, shape), *_row_names(location, data, separator))
    return replace(location, diagnostics=(*location.diagnostics, *doubts))


def _locate_stated(
    rows: list[Row], wanted: Wanted, layout: Layout, separator: str | None
) -> Location:
    """The data are found by position, and whatever stands above them is passed over."""
    numbers = [str(position + 1) for position in wanted.positions(wanted.stated)]
    count = len(wanted.columns)
    found = locate(rows, Wanted(numbers[:count], labels=numbers[count:]), layout, separator)
    # Empty cells at the end of the rows need no names.
    width = min(max(len(wanted.stated), found.shape.length), found.shape.width)
    doubts = tuple(doubt for doubt in found.diagnostics if doubt.code not in _OF_NAMES)
    return replace(found, names=wanted.fitted_names(width), diagnostics=doubts)


def _first_data(below: list[Row]) -> list[Row]:
    """Some rows of the usual width from the top of the table."""
    rows = list(islice((row for row in below if not row.comment), _SAMPLED_ROWS))
    width = Shape.of(rows, range(max(row.width for row in rows)), ()).width
    return [row for row in rows if row.width == width and any(map(is_value, row.cells))] or rows


def _names_fit(header: Row, names: list[str], data: list[Row], separator: str | None) -> bool:
    """Whether there is a name for each cell, so that neither is shifted."""
    if separator == " ":
        return len(names) == data[0].width
    # Decimal commas between commas make too many cells, for which the rows are refused later.
    may_be_halves = separator == "," and not any("." in row.text for row in data)
    return may_be_halves or max(len(names), header.width) >= len(data[0].cells)


def _describe_mismatch(header: Row, row: Row) -> str:
    return (
        f"{header.line} has {len(header.cells)} names, but the rows have {row.width} cells, "
        f"as in {row.texts()[:MOST_NAMES_SHOWN]}"
    )


def _check_names(
    rows: list[Row], start: Start, data: list[Row], separator: str | None, by_name: bool
) -> tuple[Start, list[list[str]]]:
    """The spellings of the header. Only columns that go by number can do without one that fits."""
    if start.header is None:
        return start, []
    header = rows[start.header]
    spellings = spell(rows, start.header, data, separator)
    fits = _names_fit(header, spellings[0], data, separator)
    if separator is not None and (separator != " " or (fits and by_name)):
        surplus = _surplus_names(header, spellings[0], data, separator)
        start = replace(start, diagnostics=(*start.diagnostics, *surplus))
    if by_name:
        if separator == " " and not fits:
            raise ValueError(
                f"line {_describe_mismatch(header, data[0])}. Give --names, with a name for each."
            )
        return start, spellings
    has_stamps = separator == " " and split_stamps(data[0]) and header.width < data[0].width
    if has_stamps or not fits:
        message = f"Line {_describe_mismatch(header, data[0])}. The columns were counted in those."
        doubt = Diagnostic.warning("column_number", message)
        start = replace(start, diagnostics=(*start.diagnostics, doubt))
    return (start, spellings) if fits else (replace(start, header=None), [])


def _surplus_names(
    header: Row, names: list[str], data: list[Row], separator: str
) -> Iterator[Diagnostic]:
    """A header whose names may be shifted: by a tag, or by cells that its rows lack."""
    width = max(row.width for row in data)
    tag = tag_of(header).strip()
    may_be_shifted = header.comment or "" in header.cells
    if len(header.cells) > width and may_be_shifted and separator != " ":
        doubt = f"has {len(header.cells)} cells, but the rows have {width}"
    elif tag and not names[0].startswith(f"{tag} "):
        doubt = f"starts with {tag!r}, which may be a tag or a name"
    else:
        return
    yield Diagnostic.warning(
        "surplus_names",
        f"Line {header.line} {doubt}. The columns were taken to be "
        f"{names[:width][:MOST_NAMES_SHOWN]}. If that is wrong, give --names.",
    )


def _resolve(
    wanted: Wanted, names: list[str], spellings: list[list[str]]
) -> tuple[list[int], list[str]]:
    """The position of each wanted column, and the names of all, spelt as they were asked for."""
    column_names = list(spellings[0]) if spellings else []
    positions = []
    for column in wanted.everything:
        if column not in names:
            positions.append(int(column) - 1)
            continue
        found = wanted.find(column, spellings)
        if len(found) != 1:
            raise ValueError(explain_unclear_name(column, list(found), spellings))
        ((position, name),) = found.items()
        column_names += [""] * (position + 1 - len(column_names))
        column_names[position] = name
        positions.append(position)

    # Two columns that are read need two names.
    named = {
        position: column_names[position] for position in positions if position < len(column_names)
    }
    for position, name in named.items():
        if list(named.values()).count(name) > 1:
            fuller = spellings[-1]
            is_unique = position < len(fuller) and fuller.count(fuller[position]) == 1
            column_names[position] = fuller[position] if is_unique else ""
    return positions, column_names


def _unless_a_position(name: str, width: int) -> str:
    """A name such as "2" could not be asked for again, since it counts columns."""
    return "" if name.isdecimal() and int(name) <= width else name


def _unit_rows(below: list[Row], shape: Shape) -> list[Row]:
    """The rows that describe the columns. They leave at least one row, to be read or refused."""
    top = list(islice((row for row in below if not row.comment), MOST_UNIT_ROWS + 1))
    for count, row in enumerate(top):
        if not is_unit_row(row, shape):
            return top[:count]
    return []


def _refuse_split_times(location: Location, row: Row) -> None:
    """Between spaces, a wanted column may hold only the first part of a time."""
    for position in split_halves(row):
        if position - 1 in location.positions:
            raise ValueError(
                f"line {row.line} has {row.cells[position - 1]} {row.cells[position]}, and the "
                "space in it also separates the columns. Take that space out of each line."
            )
    for position in split_stamps(row):
        is_unnamed = location.names[position : position + 1] == [""]
        if is_unnamed and position - 1 in location.shape.wanted:
            raise ValueError(
                f"line {row.line} has a date and a time in column {location.names[position - 1]}, "
                "and the space between them also separates the columns. Put a T in its place."
            )


def _numbers_as_names(numbers: list[str], heading: list[Row], shape: Shape) -> Iterator[Diagnostic]:
    """A number that counts to one column, and is the name of another."""
    for row in heading:
        names = row.texts()
        if len(names) != shape.length or is_unit_row(row, shape):
            continue
        clashes = [
            f"{number} was taken as column {number}, counting from 1, and not as the column "
            f"named {number}, which is column {names.index(number) + 1}"
            for number in numbers
            if number in names and names.index(number) + 1 != int(number)
        ]
        if clashes:
            message = f"Line {row.line} has numbers for names: {'; '.join(clashes)}."
            yield Diagnostic.warning("column_number", message)


def _row_names(location: Location, data: list[Row], separator: str | None) -> Iterator[Diagnostic]:
    """R's row names, where they were read as values or may be something else."""
    if not has_row_names(data, separator):
        return
    header = location.header
    is_shifted = header is not None and header.width + 1 == len(location.names) == data[0].width
    is_shifted = is_shifted and location.names[0] == ""
    only_first_is_quoted = all(row.text.count('"') == 2 for row in data)
    is_from_r = counts_rows(data) and data[0].text.lstrip().startswith('"')
    if 0 in location.shape.wanted and (is_shifted or (is_from_r and only_first_is_quoted)):
        yield Diagnostic.warning(
            "row_names",
            "Column 1 was read, but seems only to name the rows, as R does. "
            "The measurements start in column 2.",
        )
    elif is_shifted and not is_from_r:
        yield Diagnostic.warning(
            "row_names",
            "The header has one name too few, and the first column was taken to lack it, as in "
            "R's tables. If another does, name it in the file.",
        )
