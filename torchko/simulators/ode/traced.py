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
        size = self._batch_size(len(thetas), initial.shape[1], _LEAST_BATCH)
        if size == len(thetas):
            return super().solve(course, initial, thetas)
        parts = zip(initial.split(size), thetas.split(size))
        return torch.cat([self.solve(course, *part) for part in parts], 1)

    def _batch_size(self, count: int, unknowns: int, least: int) -> int:
        """How many of `count` θ to solve together."""
        size = min(count, lsoda.most_blocks(unknowns))
        return 1 if size < least or self.switches.are_hidden or self.switches.follow_theta else size

    def integrate(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        states = initial.cpu().numpy()
        points = thetas.cpu().numpy()
        course = course.with_stops(self.switches.times(course, points[0]))
        rate = self.rate.at(points[0]) if len(points) == 1 else self._for_batch(points)
        solve = partial(lsoda.integrate, rate, states, course)
        return initial.new_tensor(settled(solve, partial(self.rates, points), states, course))

    def linearise(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        """The states and then ∂state/∂θ, `(T, 1 + p, B, states)`, from one solve.

        At a θ where that gives up, the derivatives are NaN, and the states are solved for alone.
        """
        assert self.sensitivities is not None
        count, parameters = thetas.shape
        size = self._batch_size(count, (1 + parameters) * initial.shape[1], _LEAST_BATCH // 2)
        if size == count:
            states = initial.cpu().numpy()
            points = thetas.cpu().numpy()
            try:
                stopped = course.with_stops(self.switches.times(course, points[0]))
                solve = partial(self.sensitivities.solve, stopped, states, points)
                found = settled(solve, partial(self.rates, points), states, stopped)
                return torch.from_numpy(found).to(initial.device).unflatten(1, (-1, count))
            except GaveUpError:
                size = count // 2
        if not size:
            alone = self.solve(course, initial, thetas)[:, None]
            return torch.nn.functional.pad(alone, (0, 0, 0, 0, 0, parameters), value=torch.nan)
        parts = zip(initial.split(size), thetas.split(size))
        return torch.cat([self.linearise(course, *part) for part in parts], 2)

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
        self, course: Course, states: np.ndarray, thetas: np.ndarray, floors: np.ndarray
    ) -> Trail:
        """(1 + p) B blocks, from the initial `states` and their `floors`, `(B, states)` each."""
        count = len(thetas)
        starts = np.array([self.start.at(theta)(0.0, np.empty(0)) for theta in thetas], float)
        initial = starts.reshape(count, -1, self.states).swapaxes(0, 1).reshape(-1, self.states)
        initial[:count] = states
        rate: lsoda.Rate
        entries: lsoda.Rate
        if count == 1:
            rate = self.rate.at(thetas[0])
            entries = self.state_jacobian.at(thetas[0])
            jump = partial(self.jump, thetas[0], course.span)
        else:  # θ then moves no switch
            rate = partial(self._rates, thetas.T.copy())
            entries = partial(self._entries, thetas.T)
            jump = None
        band = partial(self._band, entries, count)

        def solved(units: np.ndarray) -> Trail:
            of_columns = (_HIGHER * floors / units[..., None]).reshape(-1, self.states)
            all_floors = np.vstack([floors, of_columns])
            return lsoda.integrate(rate, initial, course, all_floors, band, jump, count)

        # The change of θ that moves some state by its size. At first that is taken to be |θ|.
        units = np.where(thetas != 0, np.abs(thetas), 1.0).T
        trail = solved(units)
        peaks = trail.peaks[count:].reshape(-1, *floors.shape)
        found = 1 / (peaks * course.depth / floors).max(2)
        is_faint = np.isfinite(found) & (found > units / _FAINT)
        try:
            return solved(np.where(is_faint, found, units)) if is_faint.any() else trail
        except GaveUpError:
            return trail  # the faint column is only rounding

    def _rates(self, columns: np.ndarray, time: float, unknowns: np.ndarray) -> np.ndarray:
        count = columns.shape[1]
        by_theta = unknowns.reshape(-1, count, self.states).swapaxes(1, 2).reshape(-1, count)
        rates = self.rate.over(count, np.float64(time), by_theta, columns)
        return rates.reshape(count, -1, self.states).swapaxes(0, 1).ravel()

    def _entries(self, columns: np.ndarray, time: float, states: np.ndarray) -> np.ndarray:
        by_theta = states.reshape(-1, self.states).T
        return self.state_jacobian.over(columns.shape[1], np.float64(time), by_theta, columns).T

    def _band(
        self, entries: lsoda.Rate, count: int, time: float, unknowns: np.ndarray
    ) -> np.ndarray:
        """Each block's own Jacobian. Newton's method converges without their coupling."""
        states = self.states
        rows, columns = self.cells
        found = entries(time, unknowns[: count * states])
        blocks = np.zeros((2 * states - 1, count, states))
        blocks[rows - columns + states - 1, :, columns] = np.reshape(found, (-1, count))
        band = np.nan_to_num(blocks, posinf=0, neginf=0).reshape(len(blocks), -1)
        return np.tile(band, len(unknowns) // (count * states))
