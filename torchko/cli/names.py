"""Matching the names that users type to those in a header."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def find_name(name: str, header: Sequence[str]) -> list[int]:
    """Where `name` stands: exactly, else apart from case and punctuation, else also apart from a unit in brackets."""
    for form in (str.strip, _plain, lambda text: _plain(without_unit(text))):
        wanted = form(name) if form is str.strip else _plain(name)
        if wanted and (found := [index for index, cell in enumerate(header) if form(cell) == wanted]):
            return found
    return []


def unit_of(name: str) -> str:
    return match[0].strip(" ()[]") if (match := _UNIT.search(name)) else ""


def without_unit(name: str) -> str:
    return _UNIT.sub("", name) or name


def in_flags(text: str) -> str:
    """Advice written for Python, in the words of the command line."""
    text = re.sub(r'\b(lam|method|solver|nan_policy)="(\w+)"', lambda m: f"--{m[1].replace('_', '-')} {m[2]}", text)
    for python, flag in (
        ("an entry in priors", "a --prior"),
        ("theta0", "the start in --param"),
        ("Give noise_std", "Give --noise-std"),
    ):
        text = text.replace(python, flag)
    return text
