"""`from_ode`: a simulator that solves an initial value problem."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import over_rows
from torchko._utils.checks import as_count, as_number, as_tensor, check_finite, with_graph
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.pickling import Versioned, public
from torchko._utils.types import ArrayLike, SimulatorFunction, Table
from torchko.model.data.doses import Doses
from torchko.simulators.adapters.numerical import LEAST_RTOL, Numerical, tightening
from torchko.simulators.ode.explicit import require_library
from torchko.simulators.ode.routing import Router
from torchko.simulators.ode.system import (
    Course,
    GaveUpError,
    InitialState,
    OdeSystem,
    RightHandSide,
    Route,
)
from torchko.simulators.ode.traced import TracedRoute
from torchko.simulators.signatures import takes_time_second

_LARGEST_STEP = 0.05  # beyond this, curvature spoils a difference more than the solver does
_MOST_COURSES = 4
_MOST_PAIRS = 32  # one solve for B pairs of times and θ keeps B² sets of states
_DEPTH = 1e-4  # a state keeps its relative tolerance at least down to this share of its size

_MAY_MISS_PULSES = Diagnostic.warning(
    "ode_pulses",
    "rhs reads the time but cannot be traced, so a pulse that lasts less than a thousandth of the "
    "whole time may be missed. Give doses as doses, and the times of other switches as stops. Any "
    "stops end this warning.",
)
# With one state, SciPy's order of the arguments raises no error, and solves another equation.
_SWAPPED_ARGUMENTS = Diagnostic.warning(
    "ode_arguments",
    "The second argument of rhs is named like a time, but rhs is called as rhs(t, state, theta), "
    "with the time first. Swap the two arguments, or rename the second if it is the state.",
)


@dataclass(eq=False, repr=False)
class OdeSimulator(Numerical, Versioned):
    """What `from_ode` returns."""

    system: OdeSystem
    max_steps: int
    stops: Tensor
    doses: Doses
    rtol: float

    shares_error = True
    may_know_jacobian = True
    has_independent_rows = True

    def __post_init__(self) -> None:
        self._router = Router(self.system)
        self._courses = lru_cache(_MOST_COURSES)(self._new_course)
        self._has_warned = False

    def __call__(self, x: ArrayLike, theta: ArrayLike) -> Tensor:
        """`(N, states)`. A `theta` that is a number or a matrix reaches `rhs` in that shape."""
        values = with_graph(theta, "theta", x.device if isinstance(x, Tensor) else "cpu")
        if values.ndim == 1:
            return super().__call__(x, theta)
        return replace(self, system=self.system.flattened(values.shape))(x, values.reshape(-1))

    def step_at(self, theta: Tensor, *, together: bool = True) -> float:
        if together and self._route(theta).shares_error:
            return self.step
        # In separate solves, or where θ moves a switch, the error does not cancel: dwarf it.
        return min(self.rtol ** (1 / 3), _LARGEST_STEP)

    def run(self, x: Tensor, thetas: Tensor) -> Tensor:
        thetas = thetas.detach()
        initial = over_rows(self.system.initial_state)(thetas).detach()
        route, course, places = self._prepare(x, initial[0], thetas[0])
        return route.solve(course, initial, thetas)[places].transpose(0, 1)

    def run_for_gradients(
        self, x: Tensor, theta: Tensor, in_theta: bool
    ) -> tuple[Tensor, Numerical]:
        initial = self.system.initial_state(theta).detach()
        route, course, places = self._prepare(x, initial, theta)
        if not isinstance(route, TracedRoute) or route.sensitivities is None:
            return route.solve(course, initial[None], theta[None])[places, 0], self
        solve = route.linearise if in_theta else route.solve
        blocks = solve(course, initial[None], theta[None])[places].flatten(1, -2).transpose(0, 1)
        return blocks[0], _TracedRun(self, route, blocks[1:])

    def linearise(self, x: Tensor, thetas: Tensor) -> tuple[Tensor, Tensor]:
        initial = over_rows(self.system.initial_state)(thetas)
        route, course, places = self._prepare(x, initial[0], thetas[0])
        if not isinstance(route, TracedRoute) or route.sensitivities is None:
            return super().linearise(x, thetas)
        blocks = route.linearise(course, initial, thetas)[places].permute(2, 1, 0, 3)
        return blocks[:, 0], blocks[:, 1:]

    def run_pairs(self, inputs: Tensor, thetas: Tensor) -> Tensor:
        """One solve to all the times, for a wrapper in which θ delays or stretches them."""
        if len(thetas) > _MOST_PAIRS:
            return super().run_pairs(inputs, thetas)
        states = self.run(inputs.flatten(0, 1), thetas).unflatten(1, inputs.shape[:2])
        pairs = torch.arange(len(thetas), device=thetas.device)
        return states[pairs, pairs]

    def input_derivatives(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        times, places = np.unique(x.reshape(-1).cpu().numpy(), return_inverse=True)
        _, inflows = self.doses.at(times, value.shape[1])
        return (self._rates(x.reshape(-1), value, theta) + value.new_tensor(inflows[places]))[None]

    def _rates(self, times: Tensor, states: Tensor, theta: Tensor) -> Tensor:
        return over_rows(partial(self.system.rate, theta=theta))(times, states)

    def notes(self, theta: Tensor) -> tuple[Diagnostic, ...]:
        route = self._route(theta)
        swapped = [_SWAPPED_ARGUMENTS] if takes_time_second(self.system.rhs) else []
        return (*swapped, Diagnostic.note("ode_route", route.description), *self._doubts(route))

    def _doubts(self, route: Route) -> list[Diagnostic]:
        return [_MAY_MISS_PULSES] if route.may_miss_pulses and not len(self.stops) else []

    def failure(self, x: Tensor, theta: Tensor) -> str | None:
        initial = self.system.initial_state(theta)
        if not initial.isfinite().all():
            return None
        route, course, _ = self._prepare(x, initial, theta)
        try:
            route.integrate(course, initial[None], theta[None])
        except GaveUpError as error:
            return str(error)
        return None

    def _route(self, theta: Tensor) -> Route:
        theta = theta.detach()
        return self._router.route(self.system.initial_state(theta).detach(), theta, self.system.t0)

    def _prepare(self, x: Tensor, initial: Tensor, theta: Tensor) -> tuple[Route, Course, Tensor]:
        """With a course through the distinct times, and each row's place among them."""
        if x.ndim == 0:
            raise ValueError("from_ode takes a vector of times, but x is one number. Write [x].")
        if x.numel() != len(x):
            raise ValueError(
                f"from_ode takes times of shape (N,) or (N, 1), but x has shape {tuple(x.shape)}. "
                "If other columns hold conditions, such as a dose, write a simulator that solves "
                "the ODE for each condition, and passes it the column of times alone."
            )
        course, places = self._courses(x.numpy(force=True).tobytes(), len(initial), tightening())
        route = self._router.route(initial, theta, course.times[-1])
        if not self._has_warned and (doubts := self._doubts(route)):
            self._has_warned = True
            emit(doubts)
        return route, course, torch.from_numpy(places).to(x.device)

    def _new_course(self, x: bytes, states: int, factor: float) -> tuple[Course, np.ndarray]:
        t0 = self.system.t0
        times, places = np.unique(np.append(t0, np.frombuffer(x)), return_inverse=True)
        for time in times[~np.isfinite(times)]:
            raise ValueError(f"from_ode takes finite times, but x has the time {time}.")
        if times[0] < t0:
            raise ValueError(f"x has the time {times[0]:g}, before t0 = {t0:g}. Change t0.")
        self.doses.check_states(states)
        rtol = max(factor * self.rtol, min(self.rtol, LEAST_RTOL))
        limits = rtol, factor**2 * _DEPTH, self.max_steps
        return Course(times, self.stops.cpu().numpy(), self.doses, states, *limits), places[1:]

    def __getstate__(self) -> dict[str, Any]:
        doses = {name: column.tolist() for name, column in vars(self.doses).items()}
        limits = {"rtol": self.rtol, "max_steps": self.max_steps, "stops": self.stops}
        return {**vars(self.system), **limits, "doses": doses}

    def __setstate__(self, state: dict[str, Any]) -> None:
        system = OdeSystem(state["rhs"], state["initial"], state["t0"])
        doses = Doses.parse(state.get("doses"), system.t0)  # releases up to 0.2.0 had none
        self.__dict__.update(system=system, doses=doses)
        self.__dict__.update({name: state[name] for name in ("rtol", "max_steps", "stops")})
        self.__post_init__()


class _TracedRun(OdeSimulator):
    """A simulator as one run found it: a wrapper may change what `rhs` reads between runs."""

    def __init__(self, source: OdeSimulator, route: TracedRoute, jacobian: Tensor) -> None:
        vars(self).update(vars(source))
        self._traced = route
        self._jacobian = jacobian

    def knows_jacobian(self, theta: Tensor) -> bool:
        return True

    def jacobian(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        return self._jacobian

    def _rates(self, times: Tensor, states: Tensor, theta: Tensor) -> Tensor:
        arrays = (one.cpu().numpy() for one in (theta[None], times, states))
        return states.new_tensor(self._traced.rates(*arrays))

    def _route(self, theta: Tensor) -> Route:
        return self._traced


@public
def from_ode(
    rhs: RightHandSide,
    initial: InitialState | ArrayLike,
    t0: float = 0.0,
    *,
    rtol: float = 1e-8,
    max_steps: int = 5000,
    stops: ArrayLike = (),
    doses: Table = None,
) -> SimulatorFunction:
    """A simulator that solves d state / dt = rhs(t, state, theta).

    torchko traces `rhs`: it records the torch operations, and turns them into fast code. LSODA
    solves that code on the CPU, whether or not the system is stiff. Code that cannot be traced
    works more slowly, and a note in the fit says why. `rhs` is never called past the last time.
    Where the solver gives up, the simulator returns NaN.

    Args:
        rhs: Takes a time, one state `(states,)` and `theta`, and returns a tensor or a list of
            that length.
        initial: The state at `t0`, or a function of `theta` that gives it.
        t0: The time at which the solution starts. No time in `x` may be earlier.
        rtol: The solver's relative tolerance. The absolute one follows each state's size.
        max_steps: The limit on the work from one dose, switch or stop to the next. A step counts as
            12 evaluations of `rhs` by LSODA, or 6 by the explicit method.
        stops: Times at which the solver must end a step, if `rhs` cannot be traced.
        doses: A table with the columns `time`, `state` (an index), `amount` and, for infusions,
            `duration`: a data frame, a dict of columns, or rows. An output at the time of a bolus
            comes after it.

    Returns:
        A function of `(x, theta)` that gives `(N, states)`. The times `x` may be unsorted and
        repeated.

    Raises:
        ImportError: If the extra `torchko[ode]` is not installed.
        TypeError: If `rhs` is not callable, or another argument is not numeric.
        ValueError: If a number is not finite, or `rtol` or `max_steps` is not positive, or a
            dose has an unknown state, a negative duration or a time before `t0`.

    Example:
        >>> import torchko
        >>> decay = torchko.from_ode(lambda t, state, theta: -theta[0] * state, initial=[2.0])
        >>> decay([0, 1], [0.5]).round(decimals=3).tolist()
        [[2.0], [1.213]]
    """
    require_library()
    if not callable(rhs):
        raise TypeError(f"rhs must be a function of (t, state, theta), but is {rhs!r}.")
    start = initial if callable(initial) else _finite_vector(initial, "initial")
    start_time = as_tensor(t0, "t0")
    if start_time.numel() != 1 or not start_time.isfinite():
        raise ValueError(f"t0 must be one finite number, but is {t0!r}.")
    stop_times = _finite_vector(stops, "stops")
    system = OdeSystem(rhs, start, start_time.item())
    table = Doses.parse(doses, system.t0)
    if isinstance(start, Tensor):
        table.check_states(len(start))
    max_steps = as_count(max_steps, "max_steps")
    return OdeSimulator(system, max_steps, stop_times, table, as_number(rtol, "rtol"))


def _finite_vector(value: ArrayLike, name: str) -> Tensor:
    vector = as_tensor(value, name).reshape(-1)
    check_finite(vector, name)
    return vector
