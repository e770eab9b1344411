"""The integrator for the CPU: SciPy's LSODA, which changes to BDF formulae where a system is stiff.

Petzold (1983), "Automatic selection of methods for solving stiff and nonstiff systems of ordinary
differential equations". The unknowns are blocks of states: one for each θ of a batch, or for each
column of the sensitivities. Their Jacobian is given as a band, so the cost is linear in the blocks.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy
from scipy.integrate import ODEintWarning, odeint

from torchko._utils.threads import ignoring, taking_turns
from torchko.simulators.ode.system import BROKE_DOWN, OUT_OF_STEPS, Course, GaveUpError, margin
from torchko.simulators.ode.tolerances import Trail

Rate: TypeAlias = Callable[[float, np.ndarray], Any]
"""A function of the time and all the unknowns."""

_TIGHTER = 0.1  # a multistep method drifts further than Runge–Kutta at the same tolerance
# Sensitivities get their digits from the steps that the states need. Held as tightly, those of a
# stiff system would make the solver chase its own rounding.
_LOOSER = 1e3
_LEAST_RTOL = 1e-13  # LSODA refuses less as beyond rounding
_MORE_RATES = 2  # at that tolerance it may need this many times the rates of Runge–Kutta
_RATES_PER_SAMPLE = 16
_MOST_SEEN = 2**21  # numbers in the samples, which a large batch under many doses would pass
_RATES_PER_CHECK = 500  # between two checks of the progress: more than a jump takes
_STANDSTILL = 1e-10  # of the time elapsed: to gain less between checks is to close in on a pole
_TINY_STEP = 1e-50  # of a piece
_UNLIMITED = 2**30
_MOST_STORAGE = 2**26  # numbers in the band: half a gigabyte
# The older code, in Fortran, has one state for the whole process.
_HAS_STATE_PER_THREAD = np.lib.NumpyVersion(scipy.__version__) >= "1.17.0"

_thread = threading.local()


def most_blocks(states: int) -> int:
    """How many blocks one solve has room for."""
    return _MOST_STORAGE // (3 * states**2)


def integrate(
    rate: Rate,
    initial: np.ndarray,
    course: Course,
    floors: np.ndarray,
    band: Rate | None = None,
    jump: Callable[[float, np.ndarray], np.ndarray | float] | None = None,
    solutions: int = 1,
) -> Trail:
    """The unknowns along the course, or a `GaveUpError` if any block cannot be followed.

    Args:
        rate: Their derivatives in time.
        initial: `(blocks, states)`.
        course: The times, the stops, the doses and the limits.
        floors: For each unknown, the size at which its tolerance turns absolute.
        band: Given if the later blocks are sensitivities: the Jacobian, in LAPACK's band
            storage. Otherwise that comes from differences.
        jump: What a stop adds to those sensitivities, from its time and the state.
        solutions: How many blocks come before the sensitivities.
    """
    solver = _Solver(rate, band, course, floors, solutions)

    def arrive(time: float, unknowns: np.ndarray, bolus: np.ndarray) -> np.ndarray:
        after = unknowns + solver.takes_doses * bolus
        if jump is not None and time < course.times[-1]:
            after[1:] += jump(time, after[0])
        solver.seen.append((time + margin(time), after.ravel()))
        return after

    # A failure is raised instead of the warnings.
    with _only_solve(course.times[0]), ignoring(ODEintWarning):
        solution = course.follow(initial, arrive, solver.advance)
    times, states = (np.array(part) for part in zip(*solver.seen))
    order = times.argsort()
    return Trail(solution, times[order], states.reshape(-1, *initial.shape)[order])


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
    """Solves from one stop to the next.

    Attributes:
        seen: Some of the times and unknowns at which the rate was asked for.
    """

    def __init__(
        self, rate: Rate, band: Rate | None, course: Course, floors: np.ndarray, solutions: int
    ) -> None:
        self.rate = rate
        self.band = band
        self.budget = _MORE_RATES * course.most_rates
        self.takes_doses = np.ones((len(floors), 1))
        self.seen: list[tuple[float, np.ndarray]] = []
        rtol = np.full(floors.shape, max(_TIGHTER * course.rtol, _LEAST_RTOL))
        if band is not None:
            rtol[solutions:] = np.minimum(_LOOSER * rtol[0], np.sqrt(rtol[0]))
            self.takes_doses[solutions:] = 0
        self.options: dict[str, Any] = {"rtol": rtol.ravel(), "atol": (rtol * floors).ravel()}
        if len(floors) > 1:
            self.options |= dict.fromkeys(["ml", "mu"], floors.shape[1] - 1)
        self._interval = max(_RATES_PER_SAMPLE, 4 * floors.shape[1])
        self._floors = (floors * self.takes_doses).ravel()
        self._is_guarded = False

    def advance(self, times: np.ndarray, initial: np.ndarray, inflow: np.ndarray) -> np.ndarray:
        added = (self.takes_doses * inflow).ravel() if inflow.any() else None
        if len(self.seen) * initial.size > _MOST_SEEN:
            del self.seen[1::2]
            self._interval *= 2
        count = len(self.seen)
        try:
            solution = self._run(times, initial.ravel(), added)
        except GaveUpError as error:
            if self._is_guarded or error.cause is OUT_OF_STEPS:
                raise
            self._is_guarded = True  # few systems need that, and it takes time
            del self.seen[count:]
            solution = self._run(times, initial.ravel(), added)
        self.seen.append((times[-1] - margin(times[-1]), solution[-1]))
        return solution.reshape(len(times), *initial.shape)

    def _run(self, times: np.ndarray, initial: np.ndarray, added: np.ndarray | None) -> np.ndarray:
        # LSODA's clock starts at 0, where it has the digits for the tiny steps around a jump.
        start, end = times[[0, -1]].tolist()
        earliest = min(start + margin(start), (start + end) / 2)
        latest = max(end - margin(end), earliest)
        rate, band, interval = self.rate, self.band, self._interval
        first_step = 0.0
        if self._is_guarded:
            rate = partial(_above_zero, rate, self._floors, initial)
            # LSODA's own choice overflows at a very low floor, and it then stands still.
            weights = self.options["atol"] + self.options["rtol"] * np.abs(initial)
            first_step = (weights / np.abs(rate(earliest, initial))).min()
        time = earliest
        count = 0
        reached = -math.inf

        def counted_rate(elapsed: float, unknowns: np.ndarray) -> Any:
            nonlocal time, count, reached
            time = start + elapsed
            if not earliest <= time <= latest:
                time = latest if time > latest else earliest
            count += 1
            if not count % interval:
                self.seen.append((time, unknowns.copy()))
            if not count % _RATES_PER_CHECK:
                is_stuck = abs(elapsed - reached) <= _STANDSTILL * elapsed
                if is_stuck or count > self.budget or not math.isfinite(unknowns.sum()):
                    raise GaveUpError(time, OUT_OF_STEPS if count > self.budget else BROKE_DOWN)
                reached = elapsed
            return rate(time, unknowns) if added is None else added + rate(time, unknowns)

        solution, report = odeint(
            counted_rate,
            initial,
            times - start,
            Dfun=None if band is None else lambda _, unknowns: band(time, unknowns),
            tcrit=[end - start],
            h0=first_step if first_step < _TINY_STEP * (end - start) else 0.0,
            mxstep=_UNLIMITED,
            full_output=True,
            tfirst=True,
            **self.options,
        )
        has_arrived = report["message"] == "Integration successful." and report["tcur"][-1] > 0
        if not has_arrived or not np.isfinite(solution).all():
            raise GaveUpError(time, BROKE_DOWN)
        return solution


def _above_zero(
    rate: Rate, floors: np.ndarray, start: np.ndarray, time: float, unknowns: np.ndarray
) -> np.ndarray:
    """Where the rate is not finite, a state counts as 0 if only the solver took it below.

    That is so within its floor, and further down if it did not `start` there and cannot pass 0.
    """
    found = np.asarray(rate(time, unknowns))
    for reach in (floors, np.where((floors > 0) & (start > -floors), np.inf, 0)):
        if math.isfinite(found.sum()):
            break
        is_lifted = (-reach < unknowns) & (unknowns < 0)
        at_zero = np.asarray(rate(time, np.where(is_lifted, 0.0, unknowns)))
        if reach is floors or not (at_zero[is_lifted] < 0).any():
            found = np.where(np.isfinite(found), found, at_zero)
    return found
