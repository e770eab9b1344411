"""The conditions of --where, as they are typed."""

import re
from dataclasses import dataclass
from typing import Self

# The first sign outside brackets, since a unit may hold one, as in "size (<2 mm)".
_CONDITION = re.compile(r"((?:\([^()]*\)|\[[^\[\]]*\]|[^=<>])+?)(==|!=|<=|>=|=|<|>)(.*)", re.DOTALL)
_QUOTED = re.compile(r"""(["'`])(.*)\1""")
_JOINED = re.compile(r"[=<>]")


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
