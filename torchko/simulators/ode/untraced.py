"""The route that calls `rhs` itself at every step: slow, but it takes any code on any device.

All the θ of a finite difference are integrated as one system. They then share their steps, so the
solver's error cancels, and a Jacobian costs one solve. The idea is known as Bock's internal
numerical differentiation.
"""

import contextlib
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import over_rows
from torchko.simulators.ode import explicit, lsoda
from torchko.simulators.ode.recording import Recording
from torchko.simulators.ode.system import GRID, Course, GaveUpError, OdeSystem, Route, margin
from torchko.simulators.ode.tolerances import settled

_NUDGE = 1e-6  # of a state's size
_LEAST_CHANGE = 1e-12  # of a rate's size: anything less is rounding
_SWITCHES = frozenset(
    ["lt", "le", "gt", "ge", "sign", "heaviside", "floor", "ceil", "searchsorted", "bucketize"]
)


class UntracedRoute(Route):
    """By LSODA on the host, if `rhs` runs there and the band fits. Else by the explicit method."""

    def __init__(
        self, system: OdeSystem, recording: Recording, state: Tensor, theta: Tensor, obstacle: str
    ) -> None:
        self.system = system
        self.may_miss_pulses = recording.reads_time
        # θ may move a switch across a step.
        self.shares_error = not any(step.name in _SWITCHES for step in recording.steps)
        self.most_blocks = lsoda.most_blocks(len(state))
        self.is_implicit = self.most_blocks > 2 * len(theta) and _runs_on_host(system, state, theta)
        self.obstacle = obstacle

    @property
    def description(self) -> str:
        method = "LSODA" if self.is_implicit else "an explicit method, unfit for stiff systems"
        return (
            f"rhs cannot be traced, since {self.obstacle}. It runs in torch at every step of "
            f"{method}, with a Jacobian from differences."
        )

    def integrate(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        if self.is_implicit and not initial.is_cpu:
            return self.integrate(course, initial.cpu(), thetas.cpu()).to(initial.device)
        if self.is_implicit and len(thetas) > self.most_blocks:
            parts = zip(initial.split(self.most_blocks), thetas.split(self.most_blocks))
            return torch.cat([self.solve(course, *part) for part in parts], 1)
        rate = _BatchedRate(self.system, thetas)
        states = initial.cpu().numpy()
        if self.may_miss_pulses and course.span:
            course = course.with_stops(self._turns(course, initial[0], thetas[0]))
        if self.is_implicit:
            # Failing that, a method of one step may get over a jump, or a solve within `rhs`.
            with contextlib.suppress(GaveUpError):
                solve = partial(lsoda.integrate, rate.on_arrays, states, course)
                return torch.from_numpy(settled(solve, rate.at_times, states, course))
        solve = partial(explicit.integrate, rate, initial, course)
        return initial.new_tensor(settled(solve, rate.at_times, states, course))

    def _turns(self, course: Course, initial: Tensor, theta: Tensor) -> np.ndarray:
        """The times of a grid at which a rate starts or stops rising. Every long pulse has one."""
        # A term that is 0 at the initial state would hide a pulse. Far off, rhs may be undefined.
        rate = self.system.rate(theta.new_tensor(self.system.t0), initial, theta)
        sizes = initial.abs().where(initial != 0, initial.abs().max().item() or 1.0)
        state = initial + _NUDGE * sizes.copysign(rate)
        start, end = course.times[[0, -1]]
        times = np.linspace(start, end - margin(end), GRID)
        scan = over_rows(partial(self.system.rate, state=state, theta=theta))
        rates = scan(theta.new_tensor(times)).detach().nan_to_num(0, 0, 0).cpu().numpy()
        changes = np.diff(rates, axis=0)
        directions = np.sign(changes) * (np.abs(changes) > _LEAST_CHANGE * np.abs(rates).max(0))
        return times[1:-1][(directions[1:] != directions[:-1]).any(1)]


def _runs_on_host(system: OdeSystem, state: Tensor, theta: Tensor) -> bool:
    """It does not if `rhs` holds tensors of its own on another device."""
    if theta.is_cpu:
        return True
    on_host = theta.cpu()
    try:
        system.rate(on_host.new_tensor(system.t0), state.cpu(), on_host)
    except RuntimeError:
        return False
    return True


class _BatchedRate:
    """The rate of a system at many θ. The time is not mapped over, so that rhs may branch on it."""

    def __init__(self, system: OdeSystem, thetas: Tensor) -> None:
        self.system = system
        self.thetas = thetas
        self._time = thetas.new_tensor(system.t0)
        self._rates = over_rows(self._rate)

    def __call__(self, time: Tensor, states: Tensor) -> Tensor:
        """`(B, states)` to `(B, states)`."""
        self._time = time
        return self._rates(states, self.thetas).detach()

    def on_arrays(self, time: float, states: np.ndarray) -> np.ndarray:
        """Flat, as LSODA has them."""
        table = self.thetas.new_tensor(states).reshape(len(self.thetas), -1)
        return self(self.thetas.new_tensor(time), table).cpu().numpy().ravel()

    def at_times(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.stack(list(map(self.on_arrays, times, states))).reshape(states.shape)

    def _rate(self, state: Tensor, theta: Tensor) -> Tensor:
        return self.system.rate(self._time, state, theta)
