"""Switches that belong to the whole process, and how threads share them.

`warnings.catch_warnings` swaps the filters of the whole process. It silences other threads too, and
for good if two of them leave it in the order in which they came. Here a block adds one filter,
which matches in its own thread only, and takes just that one away.
"""

import functools
import os
import re
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import torch
from threadpoolctl import ThreadpoolController

_turn = threading.RLock()  # one for all switches, so that there is no order to get wrong
_sharing_lock = threading.Lock()
_switches: dict[Hashable, ExitStack] = {}
_users: Counter[Hashable] = Counter()

_NOTHING = re.compile("(?!)")


if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11 has one lock for all instances, which could deadlock with `taking_turns`."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = vars(instance)[self.attrname] = self.func(instance)
            return value


def _renew_locks() -> None:
    """A forked child lacks the threads that would have released them."""
    global _turn, _sharing_lock
    _turn = threading.RLock()
    _sharing_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)


@contextmanager
def taking_turns() -> Iterator[None]:
    """One thread at a time, for code that sets a switch of the process and then puts it back.

    Such are GPyTorch's settings, torch's level of forward mode and its global generator.
    """
    # Off the CPU, a backward pass would run in another thread, and wait there for this one's turn.
    with _turn, torch.autograd.set_multithreading_enabled(False):
        yield


@contextmanager
def running_botorch() -> Iterator[None]:
    """For BoTorch's optimisers. They also limit BLAS, and must find and put back the same limit."""
    with taking_turns(), one_blas_thread():
        yield


@cache
def _pools(api: str) -> ThreadpoolController:
    return ThreadpoolController().select(internal_api=api)  # slow: it reads every library


class _TorchThreads(threading.local):
    """How many this thread had, while `one_torch_thread` holds it to one."""

    usual: int | None = None


_torch_threads = _TorchThreads()


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """For algebra on small matrices. OpenMP's limit holds for the calling thread alone.

    LAPACK wakes torch's threads at any size, and then waits for them. On a machine with a busy
    core, that makes a small fit ten times as slow.
    """
    outer = _torch_threads.usual
    _torch_threads.usual = outer or torch.get_num_threads()
    try:
        with _torch_limit(1):
            yield
    finally:
        _torch_threads.usual = outer


@contextmanager
def usual_torch_threads() -> Iterator[None]:
    """Lifts `one_torch_thread` for the user's simulator, which may be large on few data."""
    with _torch_limit(_torch_threads.usual or torch.get_num_threads()):
        yield


@contextmanager
def _torch_limit(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    pools = [] if count == before else _pools("openmp").lib_controllers
    for pool in pools:
        pool.set_num_threads(count)
    try:
        yield
    finally:
        for pool in pools:
            pool.set_num_threads(before)


def one_blas_thread() -> AbstractContextManager[None]:
    """Keep SciPy's BLAS threads from fighting torch's.

    L-BFGS-B wakes them for matrices of a few rows, and they then spin on the cores that torch needs
    for the objective. On two cores that triples the time of a fit.
    """
    return sharing("blas", lambda: _pools("openblas").limit(limits=1))


@contextmanager
def sharing(key: Hashable, switch: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
    """Of the threads with one `key`, the first to come enters `switch`, and the last leaves it."""
    with _sharing_lock:
        if not _users[key]:
            _switches[key] = ExitStack()
            _switches[key].enter_context(switch())
        _users[key] += 1
    try:
        yield
    finally:
        with _sharing_lock:
            _users[key] -= 1
            if not _users[key]:
                del _users[key]
                _switches.pop(key).close()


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
