"""The route that calls `rhs` itself at every step: slow, but it takes any code on any device.

All the θ of a finite difference are integrated as one system. They then share their steps, so the
solver's error cancels, and a Jacobian costs one solve. The idea is known as Bock's internal
numerical differentiation.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchko._utils.batching import over_rows
from torchko.simulators.ode import explicit, lsoda
from torchko.simulators.ode.survey import survey
from torchko.simulators.ode.system import Course, GaveUpError, OdeSystem, Route

_SWITCHES = frozenset(
    ["lt", "le", "gt", "ge", "sign", "heaviside", "floor", "ceil", "searchsorted", "bucketize"]
)


class UntracedRoute(Route):
    """By LSODA on the host, if `rhs` runs there and the band fits. Else by the explicit method."""

    def __init__(self, system: OdeSystem, state: Tensor, theta: Tensor, obstacle: str) -> None:
        self.system = system
        time = theta.new_tensor(system.t0)
        with _Watch(time) as watch:
            system.call(time, state.clone(), theta.clone())
        self.reads_time = watch.saw_time
        self.shares_error = not watch.saw_switch  # θ may move a switch across a step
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
        initial_rate = rate(thetas.new_tensor(self.system.t0), initial)
        scan = partial(self._scan, thetas[0]) if self.reads_time else None
        sizes, course = survey(initial.cpu().numpy(), initial_rate.cpu().numpy(), course, scan)
        if self.is_implicit:
            # Failing that, a method of one step may get over a jump, or keep a state above 0.
            with contextlib.suppress(GaveUpError):
                solution = lsoda.integrate_to_scale(rate.on_arrays, initial.numpy(), sizes, course)
                return torch.from_numpy(solution)
        return explicit.integrate(rate, initial, initial.new_tensor(sizes), course)

    def _scan(self, theta: Tensor, times: np.ndarray, state: np.ndarray) -> np.ndarray:
        rate = partial(self.system.rate, state=theta.new_tensor(state), theta=theta)
        return over_rows(rate)(theta.new_tensor(times)).detach().cpu().numpy()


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
        return self(self.thetas.new_tensor(time), table).numpy().ravel()

    def _rate(self, state: Tensor, theta: Tensor) -> Tensor:
        return self.system.rate(self._time, state, theta)


class _Watch(TorchFunctionMode):
    """Notices whether any torch operation reads `time`, and whether any is a switch."""

    def __init__(self, time: Tensor) -> None:
        super().__init__()
        self.time = time
        self.saw_time = False
        self.saw_switch = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        for argument in (*args, *kwargs.values()):
            items = argument if isinstance(argument, list | tuple) else [argument]
            if any(item is self.time for item in items):
                self.saw_time = True
        if getattr(func, "__name__", "").strip("_") in _SWITCHES:
            self.saw_switch = True
        return func(*args, **kwargs)
