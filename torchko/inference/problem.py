"""Everything that was measured, and the simulators that explain it with one θ."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Self

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, NotFiniteError
from torchko._utils.linalg import RUN_FAILURES
from torchko._utils.numerics import HUGE_ROOT
from torchko._utils.threads import cached_property
from torchko._utils.types import SimulatorFunction
from torchko.inference.experiment import PROBED_ROWS, PreparedExperiment
from torchko.inference.stacks import Stack, stacks_of, verified_together
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import Observations
from torchko.model.noise.base import NoiseFamily, NormalNoise
from torchko.model.parameters.parameter_set import Box, ParameterSet
from torchko.simulators.adapters.by_group import ByGroup
from torchko.simulators.adapters.named import as_simulator
from torchko.simulators.adapters.series import BoundSeries
from torchko.simulators.base import Adapter, is_series, on_device
from torchko.simulators.calling import Caller
from torchko.simulators.derivatives.differentiation import Stage
from torchko.simulators.derivatives.response import output_sizes
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import (
    sample_rows,
    start_advice,
)

_OTHER_STARTS = 16  # tried where the simulator fails at a start that the user did not choose
_FAILURES = (NotFiniteError, ArithmeticError, *RUN_FAILURES)


@dataclass(frozen=True, eq=False)
class Member:
    """One experiment of a problem, as it is handed in."""

    function: SimulatorFunction
    dataset: Dataset
    noise: NoiseFamily = field(default_factory=NormalNoise)


@dataclass(frozen=True, eq=False)
class Problem:
    """Experiments that share their parameters.

    Attributes:
        is_apart: Whether to ignore any correlation between the noise of different outputs.
    """

    parameters: ParameterSet
    experiments: tuple[PreparedExperiment, ...]
    is_apart: bool = False

    @cached_property
    def couples_outputs(self) -> bool:
        return not self.is_apart and any(one.noise.couples_outputs for one in self.experiments)

    @property
    def box(self) -> Box:
        """Where θ may lie."""
        return self.parameters.free

    @cached_property
    def data(self) -> list[Observations]:
        """The outputs of all experiments, in the order that every list by output follows."""
        return [output.data for experiment in self.experiments for output in experiment.outputs]

    @cached_property
    def columns(self) -> list[tuple[PreparedExperiment, int]]:
        """For each output, its experiment and its column there."""
        return [
            (experiment, column)
            for experiment in self.experiments
            for column in range(len(experiment.outputs))
        ]

    @cached_property
    def simulators(self) -> list[Simulator]:
        return [experiment.simulator for experiment in self.experiments]

    @cached_property
    def labels(self) -> list[str]:
        """The name of each output."""
        datasets = [experiment.dataset for experiment in self.experiments]
        return [label for dataset in datasets for label in dataset.output_labels]

    @cached_property
    def count(self) -> int:
        """The number of measured values, n."""
        return sum(data.count for data in self.data)

    @cached_property
    def size(self) -> int:
        """The largest number of distinct inputs in an output."""
        return max(len(data) for data in self.data)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """What the checks found out about the simulators and the priors."""
        found = [note for simulator in self.simulators for note in simulator.diagnostics]
        return list(dict.fromkeys([*found, *self.parameters.diagnostics]))

    @cached_property
    def lengths(self) -> np.ndarray:
        """For each parameter, the least `Response.lengths` of any experiment; inf if unknown."""
        lengths = np.full(len(self.box), np.inf)
        for simulator in self.simulators:
            if response := simulator.method.response:
                lengths[simulator.places] = np.minimum(lengths[simulator.places], response.lengths)
        return lengths

    @cached_property
    def theta_scale(self) -> np.ndarray:
        """What counts as a large change in each parameter, however far from 0 it lies."""
        measured = np.where(np.isfinite(self.lengths), self.lengths, self.box.scale)
        return np.minimum(measured, self.box.width)

    @cached_property
    def rtol(self) -> float:
        """The loosest tolerance of an ODE solver within the simulators, or 0."""
        return max(simulator.method.rtol for simulator in self.simulators)

    @cached_property
    def simulator_noise(self) -> np.ndarray:
        """The error of the simulators' own values, for each output; 0 if it was not measured."""
        shares = [
            experiment.simulator.method.noise
            for experiment in self.experiments
            for _ in experiment.outputs
        ]
        return np.array(shares) * self.data_sizes

    @cached_property
    def data_sizes(self) -> np.ndarray:
        """How much each output varies."""
        return _data_sizes(self.data)

    def outputs_of(self, index: int) -> range:
        """Where the outputs of one experiment stand in `data`."""
        return range(*self._offsets[index : index + 2])

    @cached_property
    def _offsets(self) -> list[int]:
        return [0, *accumulate(len(experiment.outputs) for experiment in self.experiments)]

    def tensor(self, values: np.ndarray | Sequence[float]) -> Tensor:
        """`values` on the device of the data."""
        return self.experiments[0].x.new_tensor(values)

    @cached_property
    def places(self) -> list[np.ndarray]:
        """For each output, the free parameters that its simulator takes, in rising order."""
        return [experiment.simulator.places for experiment, _ in self.columns]

    def blocks(self, theta: np.ndarray, rough: bool = False) -> list[Tensor]:
        """[r J] of each output, with only the columns of its `places`.

        If `rough`, differences may be one-sided, which serves far from an optimum.
        """
        stacked: dict[int, Sequence[Tensor]] = {}
        for stack in self._stacks:
            stacked.update(zip(stack.indices, stack.blocks(theta) or ()))
        return [
            block
            for index, experiment in enumerate(self.experiments)
            for block in stacked.get(index) or experiment.blocks(theta, rough)
        ]

    @cached_property
    def _stacks(self) -> list[Stack]:
        return stacks_of(self.experiments) if len(self.experiments) > 1 and len(self.box) else []

    @cached_property
    def jacobian_error(self) -> float:
        """The error of the Jacobians, as a share of the length of a column."""
        return max(simulator.method.error for simulator in self.simulators)

    @cached_property
    def gradients_per_jacobian(self) -> float:
        """How many gradients cost as much as a Jacobian; 0 if they cannot stand in for it."""
        return min(part.simulator.jacobian_cost(len(part.x)) for part in self.experiments)

    @cached_property
    def takes_differences(self) -> bool:
        """Whether a Jacobian costs runs for each parameter, so that a value is far cheaper."""
        return any(simulator.is_numerical for simulator in self.simulators)

    @property
    def runs_per_jacobian(self) -> int:
        return sum(experiment.runs_per_jacobian for experiment in self.experiments)

    def residuals(self, thetas: np.ndarray) -> list[Tensor]:
        """r of each output at several θ, `(B, n)`, without any Jacobian."""
        return [part for experiment in self.experiments for part in experiment.residuals(thetas)]

    def subsample(self, size: int) -> Self:
        if self.size <= size:
            return self
        experiments = tuple(experiment.subsample(size) for experiment in self.experiments)
        return replace(self, experiments=experiments)

    def binned(self, size: int) -> Self | None:
        experiments = []
        for experiment in self.experiments:
            reduced = experiment.binned(size)
            if reduced is None:
                return None
            experiments.append(reduced)
        return replace(self, experiments=tuple(experiments))

    def with_parameters(self, parameters: ParameterSet) -> Self:
        """The same problem with another start or scale."""
        experiments = tuple(
            replace(experiment, simulator=experiment.simulator.with_parameters(parameters))
            for experiment in self.experiments
        )
        return replace(self, parameters=parameters, experiments=experiments)

    def checked(self, theta: np.ndarray, stage: Stage = "start") -> Self:
        """The same problem, with Jacobians that are right at `theta`; itself if they were."""
        if not len(theta):
            return self
        return self.each_verified(theta, lambda part: part.verified(theta, stage), stage != "doubt")

    def each_verified(
        self,
        theta: np.ndarray,
        verified: Callable[[PreparedExperiment], PreparedExperiment],
        may_stack: bool = True,
    ) -> Self:
        """With each experiment `verified` at `theta`, unless a check of its stack spares that."""
        if may_stack and len(self.experiments) > 1:
            experiments = tuple(verified_together(self.experiments, theta, verified))
        else:
            experiments = tuple(map(verified, self.experiments))
        return self if experiments == self.experiments else replace(self, experiments=experiments)

    def with_noises(self, noises: Sequence[NoiseFamily]) -> Self:
        """The same problem with another noise in each experiment."""
        experiments = []
        for experiment, noise in zip(self.experiments, noises):
            x, outputs = noise.observe(experiment.dataset)
            experiments.append(replace(experiment, noise=noise, x=x, outputs=outputs))
        return replace(self, experiments=tuple(experiments))

    def tighter(self, factor: float) -> Self:
        """With the tolerances of all ODE solvers multiplied by `factor`."""
        experiments = [
            replace(one, simulator=one.simulator.tighter(factor)) for one in self.experiments
        ]
        return replace(self, experiments=tuple(experiments))

    def with_simulators(self, simulators: Sequence[Simulator]) -> Self:
        """With simulators that compute the same, such as by other methods."""
        pairs = zip(self.experiments, simulators)
        return replace(self, experiments=tuple(old.using(new) for old, new in pairs))


def _data_sizes(outputs: Sequence[Observations]) -> np.ndarray:
    samples = [sample_rows(data.y, PROBED_ROWS).cpu().numpy() for data in outputs]
    return np.concatenate([output_sizes(sample[:, None]) for sample in samples])


def _bound(
    function: SimulatorFunction, dataset: Dataset, parameters: ParameterSet
) -> SimulatorFunction:
    """For a series, the function becomes one of row numbers."""
    if dataset.sharing is not None and dataset.series is not None:
        places = (dataset.sharing.arguments or [range(len(parameters.names))])[0]
        names = tuple(parameters.names[place] for place in places)
        logarithmic = [name in parameters.free.logarithmic for name in names]
        function = ByGroup(as_simulator(function, names), dataset.sharing, logarithmic)
    if dataset.series is None:
        if is_series(function):
            raise ValueError("These data were not fitted as a series; leave from_series out.")
        return function
    if not (isinstance(function, Adapter) and function.takes_series):
        raise ValueError("These data were fitted as a series; pass from_series(simulator).")
    return BoundSeries(Caller(function), dataset.series.x, dataset.flat)


def assemble(parameters: ParameterSet, members: Sequence[Member]) -> Problem:
    """A problem whose simulators have not been run yet."""
    experiments = []
    prepared: dict[int, SimulatorFunction] = {}  # groups go on sharing one function
    for index, member in enumerate(members):
        dataset = member.dataset
        x, outputs = member.noise.observe(dataset)
        sizes = _data_sizes([output.data for output in outputs])
        flat = dataset.flat or dataset.series is not None
        function = prepared.get(id(member.function))
        if function is None:
            function = on_device(member.function, x.device)
        simulator = Simulator(
            _bound(function, dataset, parameters),
            parameters,
            flat,
            len(outputs),
            sizes,
            index,
            is_log=dataset.is_log,
        )
        experiments.append(PreparedExperiment(simulator, dataset, member.noise, x, outputs))
        prepared[id(member.function)] = experiments[-1].function
    return Problem(parameters, tuple(experiments))


def build_problem(parameters: ParameterSet, members: Sequence[Member]) -> Problem:
    """A problem whose simulators have passed every check at the start.

    Where they fail at a start that is only the middle of its bounds, it moves to another point.
    """
    problem = assemble(parameters, members)
    try:
        return _started(problem, problem.box.start)
    except _FAILURES:
        for start in _other_starts(problem.box):
            with suppress(*_FAILURES):
                return _started(problem, start)
        raise


def _other_starts(box: Box) -> np.ndarray:
    """Points that differ from the start only where the user did not choose it."""
    places = np.flatnonzero([name in box.unchosen for name in box.names])
    if not len(places):
        return np.empty((0, len(box)))
    starts = np.tile(box.start, (_OTHER_STARTS, 1))
    starts[:, places] = box.take(places).sobol_points(_OTHER_STARTS, seed=0)
    return starts


def _started(problem: Problem, start: np.ndarray) -> Problem:
    box = problem.box
    problem = problem.each_verified(start, lambda experiment: experiment.started(start))
    if box.unchosen:
        # The search would fail here, where another start can still be taken.
        blocks = problem.subsample(PROBED_ROWS).blocks(start, rough=True)
        if not all(block.abs().max() < HUGE_ROOT for block in blocks):
            raise NotFiniteError(
                "The simulator or its derivative is not finite, or overflows, at "
                f"{box.describe(start)}. {start_advice()}"
            )
    # Nothing but the response tells the units of a parameter that starts at 0 with an open side.
    unitless = (start == 0) & np.isinf(box.width) & ~box.log
    if start is box.start and not unitless.any():
        return problem
    scale = np.where(unitless, problem.theta_scale, box.scale)
    parameters = problem.parameters.with_start(start).with_scale(scale)
    simulators = [simulator.with_parameters(parameters) for simulator in problem.simulators]
    return replace(problem.with_simulators(simulators), parameters=parameters)
