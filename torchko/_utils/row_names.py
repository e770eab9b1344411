"""What messages call the rows of the data: their numbers, or their lines in a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from torch import Tensor

_MOST_ROWS_NAMED = 8  # keeps a message to one line

_lines: ContextVar[np.ndarray | None] = ContextVar("lines", default=None)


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
