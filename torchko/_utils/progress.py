"""Long work: the bar that shows it, and the cap on the runs of the simulator."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from tqdm import tqdm

from torchko._utils.wording import option

_PATIENCE = 1  # seconds of work before a bar that nobody asked for appears


def progress_bar(
    progress: bool | None, label: str, items: Iterable | None = None, total: int | None = None
) -> tqdm:
    """Always shown if `progress` is True; if it is None, only for long work on a terminal."""
    return tqdm(
        items,
        desc=label,
        total=total,
        disable=None if progress is None else not progress,
        delay=0 if progress else _PATIENCE,
        leave=False,
        miniters=0,
    )


class OutOfRuns(Exception):
    """The next runs would pass the cap. A search takes that for the end, and keeps its best."""


@dataclass
class Cap:
    """The runs that are `left`, and whether any work `was_cut` short for want of them."""

    left: int
    was_cut: bool = False


_cap: ContextVar[Cap | None] = ContextVar("cap", default=None)


@contextmanager
def capped(max_runs: int | None) -> Iterator[None]:
    """Within the block, and in this thread alone, all simulators share `max_runs` runs.

    Raises:
        ValueError: If they are too few to reach any result.
    """
    token = _cap.set(None if max_runs is None else Cap(max_runs))
    try:
        yield
    except OutOfRuns:
        raise ValueError(
            f"{option('max_runs', max_runs)} is too few to check the simulator and to take its "
            "first derivatives. Raise it, or use calibrate_expensive."
        ) from None
    finally:
        _cap.reset(token)


@contextmanager
def holding_back(count: int) -> Iterator[None]:
    """The block must leave `count` runs for the work that cannot be spared after it."""
    cap = _cap.get() or Cap(0)
    cap.left -= count
    try:
        yield
    finally:
        cap.left += count


def is_capped() -> bool:
    return _cap.get() is not None


def can_spend(count: int) -> bool:
    """Whether that many runs are left. If not, the caller cuts its work short."""
    cap = _cap.get()
    if cap is None or count <= cap.left:
        return True
    cap.was_cut = True
    return False


def spend(count: int) -> None:
    """Take `count` runs from the cap, or raise `OutOfRuns`."""
    if not can_spend(count):
        raise OutOfRuns
    if cap := _cap.get():
        cap.left -= count


def ran_out() -> bool:
    cap = _cap.get()
    return cap is not None and cap.was_cut
