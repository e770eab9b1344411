"""The integrator for the CPU: SciPy's LSODA, which changes to BDF formulae where a system is stiff.

Petzold (1983), "Automatic selection of methods for solving stiff and nonstiff systems of ordinary
differential equations". The unknowns are blocks of states: one for each θ of a batch, or for each
column of the sensitivities. Their Jacobian is given as a band, so the cost is linear in the blocks.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy
from scipy.integrate import ODEintWarning, odeint

from torchko._utils.threads import ignoring, taking_turns
from torchko.simulators.ode.survey import smaller_sizes
from torchko.simulators.ode.system import (
    ABSOLUTE_SHARE,
    BROKE_DOWN,
    OUT_OF_STEPS,
    Course,
    GaveUpError,
)

Rate: TypeAlias = Callable[[float, np.ndarray], Any]
"""A function of the time and all the unknowns."""

_TIGHTER = 0.1  # a multistep method drifts further than Runge–Kutta at the same tolerance
# Sensitivities get their digits from the steps that the states need. Held as tightly, those of a
# stiff system would make the solver chase its own rounding.
_LOOSER = 1e3
_LEAST_RTOL = 1e-13  # LSODA refuses less as beyond rounding
_MORE_RATES = 2  # at that tolerance it may need this many times the rates of Runge–Kutta
_RATES_PER_STOP = 500  # to get over a jump, and to start again from the first order
_RATES_PER_CHECK = 500  # between two checks of the progress: more than a jump takes
_STANDSTILL = 1e-10  # of the time elapsed: to gain less between checks is to close in on a pole
_UNLIMITED = 2**30
_MOST_STORAGE = 2**26  # numbers in the band: half a gigabyte
# The older code, in Fortran, has one state for the whole process.
_HAS_STATE_PER_THREAD = np.lib.NumpyVersion(scipy.__version__) >= "1.17.0"

_thread = threading.local()


def most_blocks(states: int) -> int:
    """How many blocks one solve has room for."""
    return _MOST_STORAGE // (3 * states**2)


def integrate(
    rate: Rate, initial: np.ndarray, sizes: np.ndarray, course: Course, band: Rate | None = None
) -> np.ndarray:
    """The unknowns at the course's times, `(T, blocks, states)`.

    Args:
        rate: Their derivatives in time.
        initial: `(blocks, states)`.
        sizes: A typical size of each, which sets its absolute tolerance.
        course: The times, the stops and the limits.
        band: Given if the blocks after the first are its sensitivities: the Jacobian, in LAPACK's
            band storage. Otherwise that comes from differences.

    Raises:
        GaveUpError: If any block cannot be followed to the end.
    """
    times = course.times
    ends = [float(times[0]), *course.inner_stops().tolist(), float(times[-1])]
    rtol = np.full(initial.shape, max(_TIGHTER * course.rtol, _LEAST_RTOL))
    if band is not None:
        rtol[1:] = np.minimum(_LOOSER * rtol[1:], np.sqrt(rtol[1:]))
    atol = ABSOLUTE_SHARE * rtol * sizes
    options: dict[str, Any] = {"rtol": rtol.ravel(), "atol": atol.ravel()}
    if len(initial) > 1:
        options |= dict.fromkeys(["ml", "mu"], initial.shape[1] - 1)
    budget = _MORE_RATES * course.most_rates + _RATES_PER_STOP * len(ends)
    solver = _Solver(rate, band, budget, options)

    solution = np.empty((len(times), initial.size))
    solution[0] = unknowns = initial.ravel()
    # A failure is raised instead of the warnings.
    with _only_solve(ends[0]), ignoring(ODEintWarning), np.errstate(all="ignore"):
        for start, end in pairwise(ends):
            inside = slice(*np.searchsorted(times, [start, end], "right"))
            piece = solver.run(unknowns, np.concatenate([[start], times[inside], [end]]))
            solution[inside] = piece[1:-1]
            unknowns = piece[-1]
    return solution.reshape(len(times), *initial.shape)


def integrate_to_scale(
    rate: Rate, initial: np.ndarray, sizes: np.ndarray, course: Course
) -> np.ndarray:
    """As `integrate`, and once more if some state stayed far below its size."""
    solution = integrate(rate, initial, sizes, course)
    smaller = smaller_sizes(sizes, solution)
    return solution if smaller is None else integrate(rate, initial, smaller, course)


class _NestedSolveError(Exception):
    """`rhs` itself solves an ODE."""


@contextmanager
def _only_solve(start: float) -> Iterator[None]:
    """A second solve would overwrite the first one's state, so that gives way to another method."""
    if getattr(_thread, "is_solving", False):
        raise _NestedSolveError
    _thread.is_solving = True
    try:
        with nullcontext() if _HAS_STATE_PER_THREAD else taking_turns():
            yield
    except _NestedSolveError:
        raise GaveUpError(start, "LSODA cannot run inside itself") from None
    finally:
        _thread.is_solving = False


class _Solver:
    """Solves from one stop to the next, within one budget of work for all."""

    def __init__(self, rate: Rate, band: Rate | None, budget: int, options: dict[str, Any]) -> None:
        self.rate = rate
        self.band = band
        self.budget = budget
        self.options = options
        self.reached = -math.inf

    def run(self, initial: np.ndarray, times: np.ndarray) -> np.ndarray:
        # LSODA's clock starts at 0, where it has the digits for the tiny steps around a jump.
        # The rate is asked only between the ends, since a switch on one belongs to the next piece.
        start = float(times[0])
        earliest = math.nextafter(start, math.inf)
        latest = math.nextafter(times[-1], -math.inf)
        time = earliest
        rate = self.rate
        band = self.band

        def counted_rate(elapsed: float, unknowns: np.ndarray) -> Any:
            nonlocal time
            time = start + elapsed
            if not earliest <= time <= latest:
                time = latest if time > latest else earliest
            self.budget -= 1
            if not self.budget % _RATES_PER_CHECK:
                self._check_progress(time, elapsed)
            return rate(time, unknowns)

        self.reached = -math.inf
        elapsed = times - start
        solution, report = odeint(
            counted_rate,
            initial,
            elapsed,
            Dfun=None if band is None else lambda _, unknowns: band(time, unknowns),
            tcrit=elapsed[-1:],
            mxstep=_UNLIMITED,
            full_output=True,
            tfirst=True,
            **self.options,
        )
        if report["message"] != "Integration successful." or not np.isfinite(solution).all():
            raise GaveUpError(time, BROKE_DOWN)
        return solution

    def _check_progress(self, time: float, elapsed: float) -> None:
        if abs(elapsed - self.reached) <= _STANDSTILL * elapsed:
            raise GaveUpError(time, BROKE_DOWN)
        if self.budget <= 0:
            raise GaveUpError(time, OUT_OF_STEPS)
        self.reached = elapsed
