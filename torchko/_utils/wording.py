"""How messages refer to options and to rows: as Python has them, or as the command does."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType

import numpy as np
from torch import Tensor

_MOST_ROWS_NAMED = 8  # keeps a message to one line

_lines: ContextVar[np.ndarray | None] = ContextVar("lines", default=None)
_flags: ContextVar[Mapping[str, str]] = ContextVar("flags", default=MappingProxyType({}))


@contextmanager
def options_as_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Within the block, and in this thread alone, messages call these options by their flags."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def option(name: str, value: object = None) -> str:
    """An argument in a message: `noise_std` or `lam="reml"`, or `--noise-std` or `--lam reml`."""
    flag = _flags.get().get(name)
    if value is None:
        return flag or name
    if flag is not None:
        return flag if value is True else f"{flag} {value}"
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"


@contextmanager
def rows_as_lines(lines: np.ndarray) -> Iterator[None]:
    """Within the block, and in this thread alone, messages call row i "line `lines[i]`"."""
    token = _lines.set(lines)
    try:
        yield
    finally:
        _lines.reset(token)


def name_rows(rows: Tensor) -> str:
    """As in "rows 2, 5 (counting from 0)" or "lines 4, 7"."""
    numbers = np.array(rows.tolist(), dtype=int)
    lines = _lines.get()
    if lines is None or numbers.max(initial=0) >= len(lines):
        return f"{_listed('row', numbers)} (counting from 0)"
    return _listed("line", np.unique(lines[numbers]))


def _listed(noun: str, numbers: np.ndarray) -> str:
    listed = ", ".join(map(str, numbers[:_MOST_ROWS_NAMED]))
    if len(numbers) > _MOST_ROWS_NAMED:
        listed += f" and {len(numbers) - _MOST_ROWS_NAMED} more"
    return f"{noun}s {listed}" if len(numbers) > 1 else f"{noun} {listed}"
