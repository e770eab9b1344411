"""Numbers as people spell them."""

import re

import pandas as pd

MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv", "<na>", "-", "--", "–", "—", ".", "?"}
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "．": ".", "－": "-"})
_WRAPPED = re.compile(r"""^(?:="(.*)"|'(.*?)'?)$""")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans({",": None, " ": None, "'": None, "d": "e", "D": "e"}),
    ",": str.maketrans({".": None, " ": None, "'": None, "d": "e", "D": "e", ",": "."}),
}


def read_number(cell: str | float, mark: str) -> float | None:
    """The value of a cell under a decimal mark, or None if it has none."""
    if isinstance(cell, float):
        return cell
    text = cell.strip()
    if not text.isascii() or text[:1] in "='":
        text = _WRAPPED.sub(lambda match: match[1] or match[2] or "", text.translate(_TIDY))
    return float(text.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(text) else None


def is_number(cell: str | float) -> bool:
    return any(read_number(cell, mark) is not None for mark in _PATTERNS)


def is_missing(cell: str | float, codes: set[str]) -> bool:
    return cell != cell or (isinstance(cell, str) and (cell.lower() in MISSING or cell in codes))


def column_named(label: str) -> str:
    return f"column {label.removeprefix('column ')}"


def read_numbers(cells: pd.DataFrame, codes: set[str], decimal: str | None, separator: str) -> pd.DataFrame:
    """All the cells under one decimal mark, with NaN where they are missing. The index holds line numbers."""
    absent = cells.map(is_missing, codes=codes).astype(bool)
    marks = [decimal] if decimal else [".", ","]
    if not decimal and not any("," in cell for cell in cells.to_numpy().flat if isinstance(cell, str)):
        marks = marks[: 1 + (separator == ";")]  # only semicolons hint that a point may group thousands
    values = {mark: cells.map(read_number, mark=mark).astype(float).mask(absent) for mark in marks}
    unread = {mark: value.isna() & ~absent for mark, value in values.items()}

    def first(mask: pd.DataFrame) -> str:
        row, column = (int(each[0]) for each in mask.to_numpy().nonzero())
        return f"line {cells.index[row]}, {column_named(cells.columns[column])} has {cells.iat[row, column]!r}"

    if (neither := unread[marks[0]] & unread[marks[-1]]).any(axis=None):
        raise ValueError(f"{first(neither)}, which is not a number. Mend it, or use --missing or --lines.")
    good = [mark for mark in marks if not unread[mark].any(axis=None)]
    if not good:
        raise ValueError(f"the decimal marks are mixed: {first(unread[','])}, but {first(unread['.'])}.")
    if (differ := (values[good[0]] != values[good[-1]]) & ~absent).any(axis=None):
        raise ValueError(f"{first(differ)}, where the mark may be decimal or group thousands. Give --decimal . or ,")
    if (huge := values[good[0]].abs() == float("inf")).any(axis=None):
        raise ValueError(f"{first(huge)}, which is too large.")
    numeric = [read_number(code, good[0] if "," in code else ".") for code in codes]
    return values[good[0]].mask(values[good[0]].isin([code for code in numeric if code is not None]))
