"""The user's initial value problem, what a solve is asked for, and what all routes share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

_CULPRIT_SHARE = 0.1  # of the largest error: those above it held up a failed solve

Vector: TypeAlias = Tensor | float | Sequence[Tensor | float]
"""One value for each state: a tensor, or a list of numbers and tensors."""

RightHandSide: TypeAlias = Callable[[Tensor, Tensor, Tensor], Vector]
InitialState: TypeAlias = Callable[[Tensor], Vector]

ABSOLUTE_SHARE = 1e-2  # a state keeps its relative tolerance down to this share of its size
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
    """

    times: np.ndarray
    stops: np.ndarray
    rtol: float
    max_steps: int

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def most_rates(self) -> int:
        return _RATES_PER_STEP * self.max_steps

    def inner_stops(self) -> np.ndarray:
        """In order, without repeats or the ends."""
        return np.unique(self.stops[(self.times[0] < self.stops) & (self.stops < self.times[-1])])


class GaveUpError(Exception):
    """A solution could not be followed to the end. The message says where, and why.

    Attributes:
        errors: The error of each member of a batch in the last step, `(B,)`, if that is known.
    """

    def __init__(self, time: float, cause: str, errors: Tensor | None = None) -> None:
        super().__init__(f"The ODE solver gave up near t = {time:.6g}: {cause}.")
        self.errors = errors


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
        except GaveUpError as failure:
            errors = failure.errors
        if len(thetas) == 1:
            return initial.new_full((len(course.times), *initial.shape), math.nan)
        groups = self.split(thetas, errors)
        parts = [self.solve(course, initial[rows], thetas[rows]) for rows in groups]
        return torch.cat(parts, 1)[:, torch.cat(groups).argsort()]

    def split(self, thetas: Tensor, errors: Tensor | None) -> tuple[Tensor, ...]:
        """The rows of a failed batch: those that held up its last step, and the rest."""
        if errors is None:
            return torch.arange(len(thetas), device=thetas.device).chunk(2)
        worst_first = errors.nan_to_num(math.inf).argsort(descending=True)
        harmless = errors < _CULPRIT_SHARE * errors.nan_to_num(0).max()
        culprits = max(int((~harmless).sum()), 1)
        culprits = min(culprits, len(errors) // 2)
        return worst_first[:culprits], worst_first[culprits:]
