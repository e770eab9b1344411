"""The choice of a route, made anew from a record of `rhs` before every solve."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchko.simulators.ode import generation
from torchko.simulators.ode.generation import Generated
from torchko.simulators.ode.program import Program, UntraceableError
from torchko.simulators.ode.recording import Recording, record, record_constant
from torchko.simulators.ode.system import OdeSystem, Route
from torchko.simulators.ode.traced import TracedRoute
from torchko.simulators.ode.translation import translate
from torchko.simulators.ode.untraced import UntracedRoute

_MOST_KEPT = 16  # a wrapper may go through several doses by changing a closure
_PROBES = 6  # points at which a new trace is compared with the function itself
_JITTER = 0.2  # of each state and parameter
_AGREEMENT = 1e-5  # of a rate's size: torch makes float32 of a truth value times a number


@dataclass(frozen=True, eq=False)
class _Choice:
    records: tuple[Recording, Recording]
    route: Route


class Router:
    """Keeps a route for as long as `rhs` and `initial` leave the same records."""

    def __init__(self, system: OdeSystem) -> None:
        self.system = system
        self._kept: list[_Choice] = []

    def route(self, state: Tensor, theta: Tensor, end: float) -> Route:
        """For a solve from the initial `state` up to the time `end`."""
        system = self.system
        time = theta.new_tensor(system.t0)
        records = (record(system.call, time, state, theta), self._record_initial(time, theta))
        for choice in self._kept:
            if choice.records == records:
                return choice.route
        route = self._new_route(records, state, theta, end)
        if end > system.t0:  # or else the trace was checked at t0 alone
            self._kept = [_Choice(records, route), *self._kept][:_MOST_KEPT]
        return route

    def _record_initial(self, time: Tensor, theta: Tensor) -> Recording:
        system = self.system
        if isinstance(system.initial, Tensor):
            return record_constant(system.initial, len(theta))
        no_state = theta[:0]
        return record(lambda _time, _state, k: system.call_initial(k), time, no_state, theta)

    def _new_route(
        self, records: tuple[Recording, Recording], state: Tensor, theta: Tensor, end: float
    ) -> Route:
        self.system.rate(theta.new_tensor(self.system.t0), state, theta)  # checks the shape
        try:
            route = TracedRoute(translate(records[0]), self._start(records[1], theta))
            self._check_rate(route.rate, state, theta, end)
        except UntraceableError as error:
            return UntracedRoute(self.system, records[0], state, theta, str(error))
        return route

    def _start(self, recording: Recording, theta: Tensor) -> Program | None:
        """The program of the initial state, if it has one that is right."""
        try:
            program = translate(recording)
        except UntraceableError:
            return None
        thetas = _jittered(theta.cpu().numpy(), np.random.default_rng(0))
        with np.errstate(all="ignore"):
            found = generation.derivatives(program, program.outputs).over(
                _PROBES, 0.0, np.empty(0), thetas.T
            )
        expected = [self.system.initial_state(theta.new_tensor(point)) for point in thetas]
        return program if _agree(found, expected) else None

    def _check_rate(self, rate: Generated, state: Tensor, theta: Tensor, end: float) -> None:
        """Compare the trace with `rhs` itself, at other times, states and θ than it was made at."""
        rng = np.random.default_rng(0)
        times = np.linspace(self.system.t0, end, _PROBES, endpoint=False)
        start = state.cpu().numpy()
        size = np.abs(start).max() or 1.0
        states = _jittered(np.where(start != 0, start, _JITTER * size), rng)
        states[0] = start
        thetas = _jittered(theta.cpu().numpy(), rng)
        points = zip(*map(theta.new_tensor, (times, states, thetas)))
        try:
            expected = [self.system.rate(*point) for point in points]
            with np.errstate(all="ignore"):
                found = rate.over(_PROBES, times, states.T, thetas.T)
        except (IndexError, RuntimeError, ValueError) as error:
            raise UntraceableError(f"it failed where the trace was checked ({error})") from error
        if not _agree(found, expected):
            raise UntraceableError("its trace gave other values than it does")


def _jittered(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`values`, and then points near it."""
    factors = rng.uniform(1 - _JITTER, 1 + _JITTER, (_PROBES, len(values)))
    factors[0] = 1
    return values * factors


def _agree(found: np.ndarray, rows: list[Tensor]) -> bool:
    expected = torch.stack(rows).detach().cpu().numpy()
    if found.shape != expected.shape:
        return False
    sizes = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(0)
    return bool(np.isclose(found, expected, 0, _AGREEMENT * sizes, equal_nan=True).all())
