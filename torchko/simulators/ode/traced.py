"""The fast route: LSODA on Python generated from a trace of `rhs`, with exact sensitivities.

That code runs on the host whatever the device: a solve moves its start there, and its result back.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.simulators.ode import generation, lsoda
from torchko.simulators.ode.program import Program, UntraceableError
from torchko.simulators.ode.switches import Switches
from torchko.simulators.ode.system import Course, GaveUpError, Route
from torchko.simulators.ode.tolerances import Trail, settled

_LEAST_BATCH = 24  # fewer θ are solved sooner one by one, on floats, than together on arrays
_HIGHER = 100  # times the floor of a state: that of its sensitivities, which need fewer digits
_FAINT = 1e-4  # of the size expected of a column of sensitivities


class TracedRoute(Route):
    """The solver of one trace.

    Attributes:
        start: The program of the initial state, or None if that could not be traced.
    """

    shares_error = False

    def __init__(self, program: Program, start: Program | None) -> None:
        self.program = program
        self.start = start
        self.rate = generation.derivatives(program, program.outputs)
        self.switches = Switches(program)

    @property
    def description(self) -> str:
        if self.switches.are_hidden:
            source = "differences, since the state or theta moves a switch in rhs"
        elif self.start is None:
            source = "differences, since initial cannot be traced"
        elif self.sensitivities is None:
            source = "differences, since its sensitivities are too many"
        else:
            source = "its sensitivities"
        return f"rhs was traced, and is solved by LSODA with a Jacobian from {source}."

    @cached_property
    def sensitivities(self) -> "_Sensitivities | None":
        """None where they would be slow, or wrong for not knowing of some switch."""
        if self.switches.are_hidden or self.start is None:
            return None
        try:
            return _Sensitivities(self.program, self.start, self)
        except UntraceableError:
            return None

    def solve(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        if not initial.is_cpu:
            return self.solve(course, initial.cpu(), thetas.cpu()).to(initial.device)
        count, states = initial.shape
        size = min(count, lsoda.most_blocks(states))
        if size < _LEAST_BATCH or self.switches.are_hidden or self.switches.follow_theta:
            size = 1
        if size == count:
            return super().solve(course, initial, thetas)
        parts = zip(initial.split(size), thetas.split(size))
        return torch.cat([self.solve(course, *part) for part in parts], 1)

    def integrate(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        states = initial.cpu().numpy()
        points = thetas.cpu().numpy()
        course = course.with_stops(self.switches.times(course, points[0]))
        rate = self.rate.at(points[0]) if len(points) == 1 else self._for_batch(points)
        solve = partial(lsoda.integrate, rate, states, course)
        return initial.new_tensor(settled(solve, partial(self.rates, points), states, course))

    def linearise(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        """At one θ, the states and then ∂state/∂θ, `(T, 1 + p, states)`, from one solve.

        If that gives up, the derivatives are NaN, and the states are solved for alone.
        """
        assert self.sensitivities is not None
        state = initial.cpu().numpy()
        points = thetas.cpu().numpy()
        try:
            stopped = course.with_stops(self.switches.times(course, points[0]))
            solve = partial(self.sensitivities.solve, stopped, state, points[0])
            found = settled(solve, partial(self.rates, points), state, stopped)
        except GaveUpError:
            states = self.solve(course, initial, thetas)
            return torch.nn.functional.pad(states, (0, 0, 0, points.size), value=torch.nan)
        return torch.from_numpy(found).to(initial.device)

    @np.errstate(all="ignore")
    def rates(self, thetas: np.ndarray, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        columns = states.reshape(-1, states.shape[-1]).T
        points = thetas[0] if len(thetas) == 1 else np.tile(thetas.T, len(times))
        rates = self.rate.over(columns.shape[1], times.repeat(len(thetas)), columns, points)
        return rates.reshape(states.shape)

    def _for_batch(self, thetas: np.ndarray) -> lsoda.Rate:
        columns = thetas.T.copy()

        def rate(time: float, unknowns: np.ndarray) -> np.ndarray:
            states = unknowns.reshape(len(thetas), -1).T
            return self.rate.over(len(thetas), np.float64(time), states, columns).ravel()

        return rate


class _Sensitivities:
    """The states and each column of ∂state/∂θ, as the blocks of one system."""

    def __init__(self, program: Program, start: Program, route: TracedRoute) -> None:
        self.rate = generation.sensitivities(program)
        self.state_jacobian, self.cells = generation.state_jacobian(program)
        self.start = generation.sensitivities(start)
        self.jump = partial(route.switches.jump, route.rate)
        self.states = len(program.state)

    def solve(
        self, course: Course, state: np.ndarray, theta: np.ndarray, floors: np.ndarray
    ) -> Trail:
        """1 + p blocks, from the initial `state` and its `floors`, `(1, states)` each."""
        initial = np.array(self.start.at(theta)(0.0, np.empty(0)), float).reshape(-1, self.states)
        initial[0] = state
        band = partial(self._band, self.state_jacobian.at(theta))
        jump = partial(self.jump, theta, course.span)

        def solved(units: np.ndarray) -> Trail:
            all_floors = np.vstack([floors, _HIGHER * floors / units[:, None]])
            return lsoda.integrate(self.rate.at(theta), initial, course, all_floors, band, jump)

        # The change of θ that moves some state by its size. At first that is taken to be |θ|.
        units = np.where(theta != 0, np.abs(theta), 1.0)
        trail = solved(units)
        found = 1 / (trail.peaks[1:] * course.depth / floors).max(1)
        is_faint = np.isfinite(found) & (found > units / _FAINT)
        try:
            return solved(np.where(is_faint, found, units)) if is_faint.any() else trail
        except GaveUpError:
            return trail  # the faint column is only rounding

    def _band(self, entries: lsoda.Rate, time: float, unknowns: np.ndarray) -> np.ndarray:
        """Each block's own Jacobian. Newton's method converges without their coupling."""
        states = self.states
        rows, columns = self.cells
        block = np.zeros((2 * states - 1, states))
        block[rows - columns + states - 1, columns] = entries(time, unknowns[:states])
        return np.tile(np.nan_to_num(block, posinf=0, neginf=0), len(unknowns) // states)
