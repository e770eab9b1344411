"""`from_ode`: a simulator that solves an initial value problem."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import over_rows
from torchko._utils.checks import as_count, as_number, as_tensor, check_finite, with_graph
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.pickling import Versioned, public
from torchko._utils.types import ArrayLike, SimulatorFunction
from torchko.simulators.adapters.numerical import Numerical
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
_MOST_PAIRS = 32  # one solve for B pairs of times and θ keeps B² sets of states

# With one state, SciPy's order of the arguments raises no error, and solves another equation.
_SWAPPED_ARGUMENTS = Diagnostic.warning(
    "ode_arguments",
    "The second argument of rhs is named like a time, but rhs is called as rhs(t, state, theta), "
    "with the time first. Swap the two arguments, or rename the second if it is the state.",
)


class OdeSimulator(Numerical, Versioned):
    """What `from_ode` returns."""

    shares_error = True
    may_know_jacobian = True
    has_independent_rows = True

    def __init__(self, system: OdeSystem, rtol: float, max_steps: int, stops: Tensor) -> None:
        self.system = system
        self.rtol = rtol
        self.max_steps = max_steps
        self.stops = stops
        self._router = Router(system)

    def __call__(self, x: ArrayLike, theta: ArrayLike) -> Tensor:
        """`(N, states)`. A `theta` that is a number or a matrix reaches `rhs` in that shape."""
        values = with_graph(theta, "theta", x.device if isinstance(x, Tensor) else "cpu")
        if values.ndim == 1:
            return super().__call__(x, theta)
        system = self.system.flattened(values.shape)
        return OdeSimulator(system, self.rtol, self.max_steps, self.stops)(x, values.reshape(-1))

    def step_at(self, theta: Tensor, *, together: bool = True) -> float:
        if together and self._route(theta).shares_error:
            return self.step
        # In separate solves, or where θ moves a switch, the error does not cancel: dwarf it.
        return min(self.rtol ** (1 / 3), _LARGEST_STEP)

    def run(self, x: Tensor, thetas: Tensor) -> Tensor:
        course, places = self._course(x)
        thetas = thetas.detach()
        initial = over_rows(self.system.initial_state)(thetas).detach()
        route = self._choose(initial[0], thetas[0], course.times[-1])
        return _states(route, course, initial, thetas)[places].transpose(0, 1)

    def run_for_gradients(
        self, x: Tensor, theta: Tensor, in_theta: bool
    ) -> tuple[Tensor, Numerical]:
        course, places = self._course(x)
        initial = self.system.initial_state(theta).detach()
        route = self._choose(initial, theta, course.times[-1])
        if not isinstance(route, TracedRoute) or route.sensitivities is None:
            return _states(route, course, initial[None], theta[None])[places, 0], self
        if not in_theta:
            states = _states(route, course, initial[None], theta[None])
            return states[places, 0], _TracedRun(self, route, None)
        states, jacobian = route.linearise(course, initial, theta)
        return states[places], _TracedRun(self, route, jacobian[places].transpose(0, 1))

    def run_pairs(self, inputs: Tensor, thetas: Tensor) -> Tensor:
        """One solve to all the times, for a wrapper in which θ delays or stretches them."""
        if len(thetas) > _MOST_PAIRS:
            return super().run_pairs(inputs, thetas)
        states = self.run(inputs.flatten(0, 1), thetas).unflatten(1, inputs.shape[:2])
        pairs = torch.arange(len(thetas), device=thetas.device)
        return states[pairs, pairs]

    def input_derivatives(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        rates = over_rows(partial(self.system.rate, theta=theta))
        return rates(x.reshape(-1), value)[None]

    def notes(self, theta: Tensor) -> tuple[Diagnostic, ...]:
        route = Diagnostic.note("ode_route", self._route(theta).description)
        return (_SWAPPED_ARGUMENTS, route) if takes_time_second(self.system.rhs) else (route,)

    def failure(self, x: Tensor, theta: Tensor) -> str | None:
        course, _ = self._course(x)
        initial = self.system.initial_state(theta)
        if course.span == 0 or not initial.isfinite().all():
            return None
        try:
            route = self._choose(initial, theta, course.times[-1])
            route.integrate(course, initial[None], theta[None])
        except GaveUpError as error:
            return str(error)
        return None

    def _route(self, theta: Tensor) -> Route:
        theta = theta.detach()
        return self._choose(self.system.initial_state(theta).detach(), theta, self.system.t0)

    def _choose(self, initial: Tensor, theta: Tensor, end: float) -> Route:
        return self._router.route(initial, theta, end)

    def _course(self, x: Tensor) -> tuple[Course, Tensor]:
        """A course through the distinct times, and each row's place among them."""
        if x.ndim == 0:
            raise ValueError("from_ode takes a vector of times, but x is one number. Write [x].")
        if x.numel() != len(x):
            raise ValueError(
                f"from_ode takes times of shape (N,) or (N, 1), but x has shape {tuple(x.shape)}. "
                "If other columns hold conditions, such as a dose, write a simulator that solves "
                "the ODE for each condition, and passes it the column of times alone."
            )
        t0 = self.system.t0
        asked = x.detach().reshape(-1).cpu().numpy()
        if not np.isfinite(asked).all():
            found = asked[~np.isfinite(asked)][0]
            raise ValueError(f"from_ode takes finite times, but x has the time {found}.")
        times, places = np.unique(np.append(t0, asked), return_inverse=True)
        if times[0] < t0:
            raise ValueError(f"x has the time {times[0]:g}, before t0 = {t0:g}. Change t0.")
        course = Course(times, self.stops.cpu().numpy(), self.rtol, self.max_steps)
        return course, torch.from_numpy(places[1:]).to(x.device)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "rhs": self.system.rhs,
            "initial": self.system.initial,
            "t0": self.system.t0,
            "rtol": self.rtol,
            "max_steps": self.max_steps,
            "stops": self.stops,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 wrote the same keys, and the precision, which follows from them."""
        system = OdeSystem(state["rhs"], state["initial"], state["t0"])
        OdeSimulator.__init__(self, system, state["rtol"], state["max_steps"], state["stops"])


class _TracedRun(OdeSimulator):
    """A simulator as one run found it: a wrapper may change what `rhs` reads between runs."""

    def __init__(self, source: OdeSimulator, route: TracedRoute, jacobian: Tensor | None) -> None:
        super().__init__(source.system, source.rtol, source.max_steps, source.stops)
        self._traced = route
        self._jacobian = jacobian

    def knows_jacobian(self, theta: Tensor) -> bool:
        return True

    def jacobian(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        assert self._jacobian is not None
        return self._jacobian

    def input_derivatives(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        return self._traced.rates(x.reshape(-1), value, theta)[None]

    def _choose(self, initial: Tensor, theta: Tensor, end: float) -> Route:
        return self._traced


def _states(route: Route, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
    """`(T, B, states)`."""
    return initial[None] if course.span == 0 else route.solve(course, initial, thetas)


@public
def from_ode(
    rhs: RightHandSide,
    initial: InitialState | ArrayLike,
    t0: float = 0.0,
    *,
    rtol: float = 1e-8,
    max_steps: int = 5000,
    stops: ArrayLike = (),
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
        rtol: The solver's relative tolerance. The absolute tolerance follows from the size of
            each state.
        max_steps: The limit on the work of one solve. A step counts as 12 evaluations of `rhs` by
            LSODA, or 6 by the explicit method.
        stops: Times at which the solver must end a step. Give a time inside each pulse that lasts
            less than a thousandth of the whole time. Longer pulses are found without help.

    Returns:
        A function of `(x, theta)` that gives `(N, states)`. The times `x` may be unsorted and
        repeated.

    Raises:
        ImportError: If the extra `torchko[ode]` is not installed.
        TypeError: If `rhs` is not callable, or another argument is not numeric.
        ValueError: If a number is not finite, or `rtol` or `max_steps` is not positive.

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
    return OdeSimulator(
        system, as_number(rtol, "rtol"), as_count(max_steps, "max_steps"), stop_times
    )


def _finite_vector(value: ArrayLike, name: str) -> Tensor:
    vector = as_tensor(value, name).reshape(-1)
    check_finite(vector, name)
    return vector
