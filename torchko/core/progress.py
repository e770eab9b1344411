"""The progress bar."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def bar(progress: bool | None, label: str, items: Iterable[Any] | None = None, total: int | None = None) -> Any:
    """Always shown if `progress` is True; if None, only on a terminal and after a second of work."""
    disable = None if progress is None else not progress
    return tqdm(items, desc=label, total=total, disable=disable, delay=0 if progress else 1, leave=False, miniters=0)
