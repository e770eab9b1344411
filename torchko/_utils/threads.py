"""Switches that belong to the whole process, and how threads share them."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_turn = threading.RLock()  # one for all switches, so that there is no order to get wrong
_blas_lock = threading.Lock()
_BLAS_LIMIT = ExitStack()
_blas_users = 0


def _renew_locks() -> None:
    """A forked child lacks the threads that would have released them."""
    global _turn, _blas_lock
    _turn = threading.RLock()
    _blas_lock = threading.Lock()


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
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")  # slow: it reads every library


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep SciPy's BLAS threads from fighting torch's. The last thread to leave lifts the limit.

    L-BFGS-B wakes them for matrices of a few rows, and they then spin on the cores that torch needs
    for the objective. On two cores that triples the time of a fit.
    """
    global _blas_users
    with _blas_lock:
        if _blas_users == 0:
            _BLAS_LIMIT.enter_context(_openblas().limit(limits=1))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _BLAS_LIMIT.close()
