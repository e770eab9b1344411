"""An ordinary differential equation as a simulator."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchko.core.adapters import Numerical
from torchko.core.checks import as_count, as_number, as_tensor, check_finite
from torchko.core.derivatives import over_rows
from torchko.core.errors import require
from torchko.core.forcing import switches, turning_points
from torchko.core.simulators import SimulatorFunction


class _GaveUp(Exception):
    """The solution blew up, or is too stiff to follow."""


def _vector(value: Any, like: Tensor) -> Tensor:
    parts = value if isinstance(value, list | tuple) else [value]
    return torch.cat([torch.as_tensor(part, dtype=like.dtype, device=like.device).reshape(-1) for part in parts])


class _OdeSimulator(Numerical):
    """All the θ of a difference are integrated as one system. They then share their steps, so the solver's
    error cancels, and a Jacobian costs one solve instead of the 2 + p of autograd.
    """

    def __init__(
        self, rhs: Callable[..., Any], initial: Any, t0: float, rtol: float, max_steps: int, stops: Tensor
    ) -> None:
        self.rhs, self.initial, self.t0, self.rtol, self.max_steps = rhs, initial, t0, rtol, max_steps
        self.stops, self.precision = stops, 10 * rtol

    def _slope(self, time: Tensor, state: Tensor, theta: Tensor) -> Tensor:
        try:
            slope = _vector(self.rhs(time, state, theta), state)
        except (IndexError, TypeError) as error:
            error.add_note("rhs is called as rhs(t, state, theta), with the time first.")
            raise
        if slope.shape != state.shape:
            raise ValueError(f"rhs returned {len(slope)} values for {len(state)} states.")
        return slope

    def _initial(self, theta: Tensor) -> Tensor:
        return _vector(self.initial(theta) if callable(self.initial) else self.initial, theta)

    def step_at(self, theta: Tensor) -> float:
        """Where θ moves a switch, the solver's error does not cancel, so the step must dwarf it."""
        time, state = theta.new_tensor(self.t0), self._initial(theta)
        return min(self.rtol ** (1 / 3), 0.05) if switches(lambda: self._slope(time, state, theta)) else self.step

    def run(self, x: Tensor, thetas: Tensor) -> Tensor:
        if x.numel() != len(x):
            raise ValueError(f"from_ode takes times of shape (N,) or (N, 1), but x has shape {tuple(x.shape)}.")
        x, thetas = x.detach().reshape(-1) - self.t0, thetas.detach()
        if bool((x < 0).any()):
            raise ValueError(f"x has the time {x.min().item() + self.t0:g}, before t0 = {self.t0:g}. Change t0.")
        times, places = torch.cat([x.new_zeros(1), x]).unique(return_inverse=True)
        states = over_rows(self._initial)(thetas)
        return self._solve(times, states, thetas)[places[1:]].transpose(0, 1)

    def input_slopes(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        return over_rows(lambda time, state: self._slope(time, state, theta))(x.reshape(-1), value)[None]

    def _solve(self, times: Tensor, states: Tensor, thetas: Tensor) -> Tensor:
        """`(times, batch, states)`, and NaN for each θ at which the solver gives up."""
        if len(times) == 1:
            return states[None].clone()
        span, calls, now, errors = times[-1], 0, times[0], states[:, 0]
        slopes = over_rows(lambda state, theta: self._slope(now, state, theta))

        def field(time: Tensor, state: Tensor) -> Tensor:
            nonlocal calls, now
            calls, now = calls + 1, self.t0 + span * time
            if calls > 6 * self.max_steps:
                raise _GaveUp
            return span * slopes(state, thetas)

        def norm(error: Tensor) -> Tensor:
            nonlocal errors
            errors = error.abs().amax(1)
            return errors.max()

        # Time runs from 0 to 1, and the tolerance of each state follows its size, so units do not matter.
        first = field(times[0], states)
        size = states.abs().where(states != 0, first.abs())
        least = size.masked_fill(size == 0, math.inf).amin(1, keepdim=True).nan_to_num(posinf=1e-6)
        size = size.where(size > 0, least)
        # Zeros would hide a pulse in a rate, and far from the initial state rhs may not be defined.
        nudged = states.where(states != 0, 1e-6 * size.where(first >= 0, -size))[0]
        turns = turning_points(lambda time: self._slope(time, nudged, thetas[0]), self.t0, span)
        stops = torch.cat([turns, (self.stops.to(span) - self.t0) / span]).unique()
        try:
            return require("torchdiffeq", "ode").odeint(
                field,
                states,
                times / span,
                rtol=self.rtol,
                atol=1e-2 * self.rtol * size,
                options={"norm": norm, "step_t": stops},
            )
        except (_GaveUp, AssertionError) as error:
            if not isinstance(error, _GaveUp) and not str(error).startswith(("underflow in dt", "non-finite")):
                raise
        if len(thetas) == 1:
            return states.new_full((len(times), *states.shape), math.nan)
        # Those that held up the last step go on their own.
        order = errors.nan_to_num(math.inf).argsort(descending=True)
        count = min(max(int((~(errors < 0.1 * errors.nan_to_num(0).max())).sum()), 1), len(order) // 2)
        parts = [self._solve(times, states[rows], thetas[rows]) for rows in (order[:count], order[count:])]
        return torch.cat(parts, 1)[:, order.argsort()]


def from_ode(
    rhs: Callable[[Tensor, Tensor, Tensor], Any],
    initial: Any,
    t0: float = 0.0,
    *,
    rtol: float = 1e-8,
    max_steps: int = 5000,
    stops: Any = (),
) -> SimulatorFunction:
    """A simulator that solves d state / dt = rhs(t, state, theta), and returns `(N, states)`.

    The times `x` may be unsorted and repeated. The solver is torchdiffeq's explicit Dormand–Prince method,
    so it does not suit stiff systems; where it gives up, the simulator returns NaN.

    Args:
        rhs: Takes a time, one state `(states,)` and `theta`, and returns a tensor or a list of that length.
        initial: The state at `t0`, or a function of `theta` that gives it.
        t0: The initial time.
        rtol: The solver's relative tolerance.
        max_steps: The most steps of one solve.
        stops: Times at which a step must end. Give one inside each pulse that `rhs` has for less than a
            thousandth of the whole time; longer pulses are found.
    """
    require("torchdiffeq", "ode")
    if not callable(rhs):
        raise TypeError(f"rhs must be a function of (t, state, theta), but is {rhs!r}.")
    if not callable(initial):
        initial = as_tensor(initial, "initial").reshape(-1)
        check_finite(initial, "initial")
    if (start := as_tensor(t0, "t0")).numel() != 1 or not start.isfinite():
        raise ValueError(f"t0 must be one finite number, but is {t0!r}.")
    check_finite(stops := as_tensor(stops, "stops").reshape(-1), "stops")
    return _OdeSimulator(rhs, initial, start.item(), as_number(rtol, "rtol"), as_count(max_steps, "max_steps"), stops)
