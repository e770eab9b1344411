"""Absolute tolerances that follow each state's own size, which only the solution can tell.

A state keeps its relative tolerance down to its *floor*. The first floors are a guess, and the
solution shows whether they were too high: a state may have stayed below its floor, or have lost its
digits down there while the system was unstable, as before a regrowth. Then it is solved again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from torchko._utils.threads import cached_property
from torchko.simulators.ode.system import Course, GaveUpError

Rates: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From times, `(K,)`, and the states of a batch there, `(K, B, states)`, to their rates."""

_SLACK = 100.0  # times the tolerance: a larger error is worth another solve
_RELIEF = 1e3  # times a floor at which the solver failed
_ROUNDING = 1e-13  # of the largest state
_UNBOUND = 1e30  # times a floor: lets a state take whatever size it has
_LOWEST = 1e-270  # leaves room for the tolerance above the least float
_MOST_SOLVES = 20
_NUDGE = 1e-4  # of a state
_MOST_LOST = 100  # states whose stability is worth its eigenvalues


@dataclass(frozen=True, eq=False)
class Trail:
    """A `solution`, `(T, blocks, states)`, and `states` on the way, at rising `times`."""

    solution: np.ndarray
    times: np.ndarray
    states: np.ndarray

    @cached_property
    def peaks(self) -> np.ndarray:
        """The largest of the `states` may be from a step that the solver rejected."""
        return np.maximum(np.abs(self.solution).max(0), np.sort(np.abs(self.states), 0)[-2:][0])


@np.errstate(all="ignore")
def settled(
    solve: Callable[[np.ndarray], Trail], rates: Rates, initial: np.ndarray, course: Course
) -> np.ndarray:
    """What `solve` gives at floors that suit its first blocks, which start from `initial`."""
    sizes = np.maximum(np.abs(initial), course.doses.largest(course.states))
    is_guess = sizes == 0
    least = sizes.min(1, keepdims=True, where=~is_guess, initial=np.inf)
    floors = course.depth * np.where(is_guess, np.where(least < np.inf, least, 1.0), sizes)
    highest = floors * np.where(is_guess, _UNBOUND, _RELIEF)  # to fall back on
    is_limited = False  # whether the solver has failed at the floors that the sizes call for
    for attempt in range(_MOST_SOLVES):
        try:
            trail = solve(floors)
        except GaveUpError:
            # It cannot keep to a low floor at a jump that it was not told of, or in rounding.
            if (floors >= highest).all():
                raise
            is_limited = attempt > 0
            floors = np.minimum(_RELIEF * floors, highest) if attempt else highest
            continue
        peaks = trail.peaks[: len(initial)]
        # No tolerance can follow a state that is only the rounding of others.
        is_rounding = peaks < _ROUNDING * peaks.max(1, keepdims=True)
        bearable = np.where(is_rounding, floors, _RELIEF * peaks)
        is_overrated = floors > _SLACK * (bearable if is_limited else peaks).clip(_LOWEST)
        is_overrated &= peaks > 0
        if is_overrated.any():
            highest = np.where(is_overrated, np.minimum(floors, bearable), floors)
            floors = np.where(is_overrated, course.depth * peaks, floors).clip(_LOWEST)
            continue
        gains = _gains(rates, trail.times, trail.states[:, : len(initial)], floors)
        if not ((gains > math.log(_SLACK)) & (floors > _LOWEST)).any():
            return _with_signs(trail.solution, _SLACK * course.rtol * floors)
        highest = floors = (floors * np.exp(-2 * gains)).clip(_LOWEST)
    raise GaveUpError(course.times[-1], "the sizes of its states did not settle")


def _gains(rates: Rates, times: np.ndarray, states: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The log of the factor by which errors grew while each state was below its floor."""
    is_lost = np.logical_or.accumulate(states != 0) & (np.abs(states) < floors)
    is_lost[0] = False  # each row stands for the time since the one before
    (rows,) = is_lost.any((1, 2)).nonzero()
    (columns,) = is_lost.any((0, 1)).nonzero()
    if not 0 < len(columns) <= _MOST_LOST:
        return np.zeros_like(floors)
    is_lost = is_lost[rows]
    points = np.where(is_lost, np.abs(states[rows]) + _LOWEST, states[rows])
    moved = points[None].repeat(1 + len(columns), 0)
    for copy, column in enumerate(columns, 1):
        moved[copy, ..., column] *= 1 + _NUDGE
    found = rates(times[None, rows].repeat(len(moved), 0).ravel(), moved.reshape(-1, *floors.shape))
    found = found.reshape(moved.shape)[..., columns]
    # These are the slopes of the logarithms, whose matrix has the eigenvalues of the Jacobian.
    slopes = ((found[1:] - found[0]) / (_NUDGE * points[..., columns])).transpose(1, 2, 3, 0)
    among_lost = is_lost[..., columns, None] & is_lost[..., None, columns] & np.isfinite(slopes)
    growth = np.linalg.eigvals(np.where(among_lost, slopes, 0)).real.max(-1, keepdims=True)
    return (np.maximum(growth, 0) * is_lost * (times[rows] - times[rows - 1])[:, None, None]).sum(0)


def _with_signs(solution: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """A state that is below 0 only by its error is put above it, where its powers are defined."""
    states = solution[:, : len(errors)]
    np.abs(states, out=states, where=states.min(0) > -errors)
    return solution
