"""Matching the names that users type to those in a header."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def find_name(name: str, header: Sequence[str]) -> list[int]:
    """Where `name` stands: exactly, else apart from case and punctuation, else also apart from a unit in brackets."""
    for form in (str.strip, _plain, lambda text: _plain(_UNIT.sub("", text))):
        wanted = form(name) if form is str.strip else _plain(name)
        if wanted and (found := [index for index, cell in enumerate(header) if form(cell) == wanted]):
            return found
    return []
