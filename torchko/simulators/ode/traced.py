"""The fast route: LSODA on Python generated from a trace of `rhs`, with exact sensitivities.

That code runs on the host whatever the device: a solve moves its start there, and its result back.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.simulators.ode import explicit, generation, lsoda
from torchko.simulators.ode.program import Program, UntraceableError
from torchko.simulators.ode.survey import smaller_sizes, survey
from torchko.simulators.ode.system import Course, GaveUpError, Route

_LEAST_BATCH = 24  # fewer θ are solved sooner one by one, on floats, than together on arrays


class TracedRoute(Route):
    """The solver of one trace.

    Attributes:
        start: The program of the initial state, or None if that could not be traced.
    """

    shares_error = False

    def __init__(self, program: Program, start: Program | None) -> None:
        self.program = program
        self.start = start
        self.rate = generation.values(program)
        self.reads_time = program.time in program.needed()
        self.has_moving_switch = program.has_moving_switch()

    @property
    def description(self) -> str:
        if self.has_moving_switch:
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
        """None where they would be wrong, as they know nothing of a switch that moves, or slow."""
        if self.has_moving_switch or self.start is None:
            return None
        try:
            return _Sensitivities(self.program, self.start)
        except UntraceableError:
            return None

    def solve(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        if not initial.is_cpu:
            return self.solve(course, initial.cpu(), thetas.cpu()).to(initial.device)
        count, states = initial.shape
        size = min(count, lsoda.most_blocks(states))
        if size < _LEAST_BATCH or self.has_moving_switch:
            size = 1
        if size == count:
            return super().solve(course, initial, thetas)
        parts = zip(initial.split(size), thetas.split(size))
        return torch.cat([self.solve(course, *part) for part in parts], 1)

    def split(self, thetas: Tensor, errors: Tensor | None) -> tuple[Tensor, ...]:
        return torch.arange(len(thetas)).split(1)

    def integrate(self, course: Course, initial: Tensor, thetas: Tensor) -> Tensor:
        if not initial.is_cpu:
            return self.integrate(course, initial.cpu(), thetas.cpu()).to(initial.device)
        states = initial.numpy()
        points = thetas.numpy()
        rate = self.rate.at(points[0]) if len(points) == 1 else self._for_batch(points)
        sizes, course = self._survey(course, states, points)
        try:
            return torch.from_numpy(lsoda.integrate_to_scale(rate, states, sizes, course))
        except GaveUpError:
            if len(points) > 1 or self.program.is_smooth():
                raise
        # A method of one step may get over a jump, or keep a vanishing state above 0.
        one_step_rate = partial(self._on_tensors, thetas[0])
        return explicit.integrate(one_step_rate, initial, torch.from_numpy(sizes), course)

    def linearise(self, course: Course, initial: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The states, `(T, states)`, and ∂state/∂θ, `(T, p, states)`, from one solve.

        If that gives up, the derivatives are NaN, and the states are solved for alone.
        """
        assert self.sensitivities is not None
        point = theta.cpu().numpy()
        blocks = self.sensitivities.initial(point)
        blocks[0] = initial.cpu().numpy()
        try:
            solution = torch.from_numpy(self._with_sensitivities(course, blocks, point))
        except GaveUpError:
            states = self.solve(course, initial[None], theta[None])
            return states[:, 0], torch.full_like(states, torch.nan).expand(-1, len(theta), -1)
        solution = solution.to(initial.device)
        return solution[:, 0], solution[:, 1:]

    def _with_sensitivities(
        self, course: Course, initial: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """`(T, 1 + p, states)`, solved once more if some state stayed far below its size."""
        assert self.sensitivities is not None
        if course.span == 0:
            return initial[None]
        sizes, course = self._survey(course, initial[:1], theta[None])
        solve = partial(self.sensitivities.solve, course, initial, theta)
        solution = solve(sizes)
        smaller = smaller_sizes(sizes, solution[:, :1])
        return solution if smaller is None else solve(smaller)

    @np.errstate(all="ignore")
    def rates(self, times: Tensor, states: Tensor, theta: Tensor) -> Tensor:
        """`(N, states)`. Inside `torch.func.grad` a tensor gives a list, but no array."""
        arrays = [np.array(tensor.tolist()) for tensor in (times, states.T, theta)]
        return states.new_tensor(self.rate.over(len(times), *arrays))

    def _on_tensors(self, theta: Tensor, time: Tensor, states: Tensor) -> Tensor:
        return self.rates(time[None], states, theta)

    def _for_batch(self, thetas: np.ndarray) -> lsoda.Rate:
        columns = thetas.T.copy()

        def rate(time: float, unknowns: np.ndarray) -> np.ndarray:
            states = unknowns.reshape(len(thetas), -1).T
            return self.rate.over(len(thetas), np.float64(time), states, columns).ravel()

        return rate

    @np.errstate(all="ignore")
    def _survey(
        self, course: Course, initial: np.ndarray, thetas: np.ndarray
    ) -> tuple[np.ndarray, Course]:
        initial_rate = self.rate.over(len(thetas), course.times[0], initial.T, thetas.T)
        scan = partial(self._scan, thetas[0]) if self.reads_time else None
        return survey(initial, initial_rate, course, scan)

    def _scan(self, theta: np.ndarray, times: np.ndarray, state: np.ndarray) -> np.ndarray:
        return self.rate.over(len(times), times, state, theta)


class _Sensitivities:
    """The states and each column of ∂state/∂θ, as the blocks of one system."""

    def __init__(self, program: Program, start: Program) -> None:
        self.rate = generation.sensitivities(program)
        self.state_jacobian, self.cells = generation.state_jacobian(program)
        self.start = generation.sensitivities(start)
        self.states = len(program.state)

    @np.errstate(all="ignore")
    def initial(self, theta: np.ndarray) -> np.ndarray:
        """`(1 + p, states)`."""
        return np.array(self.start.at(theta)(0.0, np.empty(0)), float).reshape(-1, self.states)

    def solve(
        self, course: Course, initial: np.ndarray, theta: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """`(T, 1 + p, states)`, from the initial blocks and the states' sizes, `(1, states)`."""
        theta_sizes = np.where(theta != 0, np.abs(theta), 1.0)
        sizes = np.vstack([sizes, sizes / theta_sizes[:, None]])
        band = partial(self._band, self.state_jacobian.at(theta))
        return lsoda.integrate(self.rate.at(theta), initial, sizes, course, band)

    def _band(self, entries: lsoda.Rate, time: float, unknowns: np.ndarray) -> np.ndarray:
        """Each block's own Jacobian. Newton's method converges without their coupling."""
        states = self.states
        rows, columns = self.cells
        block = np.zeros((2 * states - 1, states))
        block[rows - columns + states - 1, columns] = entries(time, unknowns[:states])
        return np.tile(block, len(unknowns) // states)
