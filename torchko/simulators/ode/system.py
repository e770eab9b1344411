"""The user's initial value problem, what a solve is asked for, and what all routes share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.linalg import Array, library_of
from torchko._utils.threads import cached_property
from torchko.model.data.doses import Doses

Vector: TypeAlias = Tensor | float | Sequence[Tensor | float]
"""One value for each state: a tensor, or a list of numbers and tensors."""

RightHandSide: TypeAlias = Callable[[Tensor, Tensor, Tensor], Vector]
InitialState: TypeAlias = Callable[[Tensor], Vector]

GRID = 2049  # times, which puts two in any pulse longer than a thousandth of the whole
_ROUNDINGS = 16  # of a time, within which two switches are one
_NO_TIME = 1e-100  # stands for those at a time of 0
_RATES_PER_STEP = 6  # the stages of a Dormand–Prince step, by which `max_steps` counts work


@dataclass(frozen=True, eq=False)
class OdeSystem:
    """d state / dt = rhs(t, state, θ), with state(t0) = initial or initial(θ)."""

    rhs: RightHandSide
    initial: InitialState | Tensor
    t0: float

    def initial_state(self, theta: Tensor) -> Tensor:
        """`(states,)`."""
        state = _as_vector(self.call_initial(theta.clone()), theta, "initial")
        if not len(state):
            raise ValueError("initial gives no values, but must give one for each state.")
        return state

    def call_initial(self, theta: Tensor) -> Vector:
        """What `initial` is or returns, as it is. It may write to `theta`."""
        if isinstance(self.initial, Tensor):
            return self.initial
        try:
            return self.initial(theta)
        except (IndexError, TypeError) as error:
            error.add_note(
                "initial is called as initial(theta), with all parameters in one vector."
            )
            raise

    def call(self, time: Tensor, state: Tensor, theta: Tensor) -> Vector:
        """What `rhs` returns, as it is. It may write to its arguments."""
        try:
            return self.rhs(time, state, theta)
        except (IndexError, TypeError) as error:
            error.add_note(
                "rhs is called as rhs(t, state, theta), with the time first, "
                "and all parameters in one vector."
            )
            raise

    def rate(self, time: Tensor, state: Tensor, theta: Tensor) -> Tensor:
        """d state / dt, `(states,)`."""
        returned = self.call(time.clone(), state.clone(), theta.clone())
        rate = _as_vector(returned, state, "rhs")
        if rate.shape != state.shape:
            raise ValueError(f"rhs returned {len(rate)} values for {len(state)} states.")
        return rate

    def flattened(self, shape: torch.Size) -> "OdeSystem":
        """The same system in a vector θ, if `rhs` and `initial` take θ in this `shape`."""

        def rhs(time: Tensor, state: Tensor, theta: Tensor) -> Vector:
            return self.rhs(time, state, theta.reshape(shape))

        return OdeSystem(rhs, lambda theta: self.call_initial(theta.reshape(shape)), self.t0)


@dataclass(frozen=True, eq=False)
class Course:
    """What a solve is asked for.

    Attributes:
        times: Increasing, from t0 to the last time at which `rhs` may be called.
        stops: Times at which a step must end, in any order.
        depth: The share of a state's size down to which it keeps its relative tolerance.
    """

    times: np.ndarray
    stops: np.ndarray
    doses: Doses
    states: int
    rtol: float
    depth: float
    max_steps: int

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def most_rates(self) -> int:
        """From one stop to the next."""
        return _RATES_PER_STEP * self.max_steps

    def with_stops(self, stops: np.ndarray) -> Self:
        return replace(self, stops=np.concatenate([self.stops, stops])) if len(stops) else self

    def follow(
        self,
        initial: Array,
        arrive: Callable[[float, Array, np.ndarray], Array],
        advance: Callable[[np.ndarray, Array, np.ndarray], Array],
    ) -> Array:
        """The unknowns at the times, `(T, blocks, states)`, solved from each stop to the next.

        Args:
            initial: `(blocks, states)`.
            arrive: Gives the unknowns after a stop, from its time, those before it and its bolus.
            advance: Gives them at rising times, from those at the first and the inflow.
        """
        pieces, boluses, inflows, places = self._plan
        parts = [arrive(self.times[0], initial, boluses[0])[None]]
        for times, inflow, bolus in zip(pieces, inflows, boluses[1:]):
            piece = advance(times, parts[-1][0], inflow)
            parts += [piece[1:-1], arrive(times[-1], piece[-1], bolus)[None]]
        return library_of(initial).concatenate(parts)[places]

    @cached_property
    def _plan(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        ends = self.times[[0, -1]]
        stops = np.unique(np.r_[self.stops, self.doses.time, self.doses.end, ends].clip(*ends))
        nodes = np.union1d(self.times, stops)
        pieces = [nodes[first : last + 1] for first, last in pairwise(nodes.searchsorted(stops))]
        return pieces, *self.doses.at(stops, self.states), nodes.searchsorted(self.times)


def margin(time: float) -> float:
    """How far from a stop `rhs` is asked, since a switch on it belongs to one side only."""
    return _ROUNDINGS * math.ulp(time) if time else _NO_TIME


class GaveUpError(Exception):
    """A solution could not be followed to the end. The message says where, and why."""

    def __init__(self, time: float, cause: str) -> None:
        super().__init__(f"The ODE solver gave up near t = {time:.6g}: {cause}.")
        self.cause = cause


OUT_OF_STEPS = "it used up max_steps, so raise that or rtol, unless a state blows up there"
BROKE_DOWN = "a state blows up there, or rhs is not finite"


def _is_complex(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.is_complex()
    return isinstance(value, complex | np.ndarray) and np.iscomplexobj(value)


def _as_vector(value: Vector, like: Tensor, source: str) -> Tensor:
    """What the function named `source` returned, as one vector of the kind of `like`."""
    parts = value if isinstance(value, list | tuple) else [value]
    tensors = []
    for part in parts:
        if part is None:
            raise TypeError(f"{source} returned None, but must return a number for each state.")
        if _is_complex(part):
            raise TypeError(
                f"{source} returned complex numbers, but states are real. "
                "Make the real and the imaginary part two states."
            )
        tensors.append(torch.as_tensor(part, dtype=like.dtype, device=like.device).reshape(-1))
    return torch.cat(tensors) if tensors else like.new_empty(0)


class Route(ABC):
    """One way to solve a system. A failure stays with its own θ.

    Attributes:
        shares_error: Whether the θ of a batch have the same error, which differences cancel.
    """

    shares_error: bool
    may_miss_pulses = False

    @property
    @abstractmethod
    def description(self) -> str:
        """For the user: how the system is solved, and why so."""

    @abstractmethod
    def integrate(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        """The states, `(T, B, states)`, or a `GaveUpError`."""

    def solve(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        """As `integrate`, with NaN for each θ at which the solver gives up."""
        try:
            return self.integrate(course, initial, thetas)
        except GaveUpError:
            if len(thetas) == 1:
                return initial.new_full((len(course.times), *initial.shape), math.nan)
        halves = zip(initial.chunk(2), thetas.chunk(2))
        return torch.cat([self.solve(course, *half) for half in halves], 1)
