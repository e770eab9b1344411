"""Ignoring warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. It silences other threads too, and
for good if two of them leave it in the order in which they came. Here a block adds one filter,
which matches in its own thread only, and takes just that one away.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_NOTHING = re.compile("(?!)")


class _ThreadPattern(threading.local):
    """Stands for a compiled pattern, which matches nothing but in a thread that sets `match`.

    Matching runs no Python code, so no thread can shift the filters while another reads them.
    """

    match = _NOTHING.match
    pattern = _NOTHING.pattern  # scikit-learn reads and pickles the filters for its workers

    def __reduce__(self) -> tuple[Any, ...]:
        return re.compile, (self.pattern,)


@contextmanager
def ignoring(category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of `category` whose text starts with the pattern `message`."""
    pattern: Any = _ThreadPattern()
    pattern.match = re.compile(message).match
    entry = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match
        # Another thread's `catch_warnings` may have put a copy in the list's place.
        present: Any = warnings.filters
        for holder in (filters, present):
            with suppress(ValueError):
                holder.remove(entry)
