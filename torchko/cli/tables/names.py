"""Matching the names that users type to those in a header."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")  # in brackets at the end, as in "Height (m)"
_NEGATED = re.compile(r"[(\[]?[-−–](?![-−–])")
_PRIMES = re.compile(r"(?<=\w)['′’\"]+(?!\w)")
_UNNAMED_PREFIX = "column "


def find_name(name: str, header: Sequence[str]) -> list[int]:
    """The positions of the closest matches for `name` in `header`.

    An exact match comes first, then one without the header's unit. Only if there is neither are
    case and punctuation ignored, so that T and t can be two columns.
    """
    for normalise in (_composed, _fold):
        wanted = normalise(name)
        if not wanted:
            continue
        for cells in (header, map(without_unit, header)):
            found = [position for position, cell in enumerate(cells) if normalise(cell) == wanted]
            if found:
                return found
    return []


def find_short_name(name: str, header: Sequence[str]) -> list[int]:
    """The positions of the names that start with `name` and a comma, as "Temp, °C" does."""
    return find_name(name, [short_name(cell) for cell in header])


def find_first_words(name: str, header: Sequence[str]) -> list[int]:
    """The positions of the names that start with `name` as whole words."""
    return [
        position
        for position, cell in enumerate(header)
        if find_name(name, [cell[: gap.start()] for gap in re.finditer(r"[\s_/]+", cell)])
    ]


def short_name(name: str) -> str:
    """The "Temp" of "Temp, °C (probe 2)"."""
    return without_unit(name).partition(", ")[0]


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def _fold(name: str) -> str:
    """`name` in lower case, with a space for each run of punctuation.

    A minus sign and primes are kept, since -Im(Z) is not Im(Z), and Z'' is not Z'.
    """
    name = unicodedata.normalize("NFKC", name).strip()
    sign = "-" if _NEGATED.match(name) else ""
    primes = "" if name.startswith("'") else "".join(_PRIMES.findall(name))
    words = re.sub(r"[\W_]+", " ", name).strip().casefold()
    return words and sign + words + "'" * len(primes.replace('"', "''"))


def unit_of(name: str) -> str:
    """The "m" of "Height (m)", or "" if there is no unit."""
    match = _UNIT.search(name)
    return match[0].strip(" ()[]") if match else ""


def without_unit(name: str) -> str:
    """The "Height" of "Height (m)". A name that is all in brackets stays as it is."""
    return _UNIT.sub("", name) or name


def column_label(header: Sequence[str], position: int) -> str:
    """The name of a column, or "column 3" if the third has none."""
    if position < len(header) and header[position]:
        return header[position]
    return f"{_UNNAMED_PREFIX}{position + 1}"


def name_or_number(label: str) -> str:
    """What asks for the column that has this `column_label`."""
    return label.removeprefix(_UNNAMED_PREFIX)


def describe_column(label: str) -> str:
    """As in "column time" or "column 3"."""
    return f"column {name_or_number(label)}"
