"""Matching the names that users type to those in a header."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")
# Whole phrases, since a user's parameter may be called theta0 too.
_PHRASES = {
    "an entry in priors": "a --prior",
    "another theta0": "another start in --param",
    "(Change|give) theta0 or": r"\1 the start in --param, or",
    "a start in theta0": "a start in --param",
    "or in theta0,": "or in --param,",
    r"^theta0 (has(?= \S+ =)|must be finite)": r"--param \1",
    "(Give|Check|large as) noise_std": r"\1 --noise-std",
}


class Remembered(str):
    """A name from a saved fit, which a new table may give with another unit or none."""


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def find_name(name: str, header: Sequence[str]) -> list[int]:
    """Where `name` stands, with or without a unit in brackets: exactly, else apart from case and punctuation."""
    for form in (str.strip, _plain):
        for cells in (header, map(without_unit, header)):
            if (wanted := form(name)) and (found := [i for i, cell in enumerate(cells) if form(cell) == wanted]):
                return found
    return find_name(str(without_unit(name)), header) if isinstance(name, Remembered) else []


def unit_of(name: str) -> str:
    return match[0].strip(" ()[]") if (match := _UNIT.search(name)) else ""


def without_unit(name: str) -> str:
    return _UNIT.sub("", name) or name


def in_flags(text: str) -> str:
    """Advice written for Python, in the words of the command line."""
    text = re.sub(r'\b(lam|method|solver|nan_policy)="(\w+)"', lambda m: f"--{m[1].replace('_', '-')} {m[2]}", text)
    for python, flag in _PHRASES.items():
        text = re.sub(python.replace(" ", r"\s+"), flag, text)
    return text
