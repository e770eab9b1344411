"""Everything that was measured, and the simulators that explain it with one θ."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, NotFiniteError
from torchko._utils.memory import allocate
from torchko._utils.numerics import HUGE_ROOT
from torchko._utils.threads import cached_property
from torchko._utils.types import SimulatorFunction
from torchko.inference.stacks import Stack, stacks_of, verified_together
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import Observations, Output, binned
from torchko.model.noise.base import NoiseFamily, NormalNoise
from torchko.model.parameters.box import Box
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.simulators.adapters.series import BoundSeries
from torchko.simulators.base import Adapter, is_series, on_device
from torchko.simulators.derivatives.differentiation import Stage, record_first, verify
from torchko.simulators.derivatives.jacobians import Function
from torchko.simulators.derivatives.response import Site, output_sizes
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import (
    check_merged_rows,
    check_rows,
    check_start,
    sample_rows,
    start_advice,
)

_ROWS_AT_ONCE = 2**16  # keeps the simulator's graph in the cache
_PROBED_ROWS = 10_000  # enough to meet a narrow peak, and cheap beside a fit of more
_OTHER_STARTS = 16  # tried where the simulator fails at a start that the user did not choose
_FAILURES = (NotFiniteError, ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class Member:
    """One experiment of a problem, as it is handed in."""

    function: SimulatorFunction
    dataset: Dataset
    noise: NoiseFamily = field(default_factory=NormalNoise)


@dataclass(frozen=True, eq=False)
class PreparedExperiment:
    """One experiment, ready for the likelihood.

    Attributes:
        x: The N inputs at which the simulator runs, `(N, d)`; for a series, their row numbers.
        outputs: What each column of y shows at those inputs.
    """

    simulator: Simulator
    dataset: Dataset
    noise: NoiseFamily
    x: Tensor
    outputs: tuple[Output, ...]
    _last: list[Site] = field(default_factory=list, init=False, repr=False)

    @property
    def function(self) -> SimulatorFunction:
        """The simulator as a function of the user's x."""
        function = self.simulator.function
        return function.simulator if isinstance(function, BoundSeries) else function

    def simulator_for(self, x: Tensor) -> tuple[Simulator, Tensor]:
        """What to run for new inputs `x`, `(m, d)`, and on what. They may be a whole series."""
        function = self.simulator.function
        if not isinstance(function, BoundSeries):
            return self.simulator, x
        simulator = replace(self.simulator, function=replace(function, x=x))
        return simulator, torch.arange(len(x)).to(x)[:, None]

    def extrapolation(self, x: Tensor | None, theta: Tensor | None = None) -> list[Diagnostic]:
        """A warning if the simulator is an emulator that has seen nothing like `x` or `theta`."""
        error = self.simulator.error
        return [] if error is None else error.extrapolation(x, theta)

    def scatter_outputs(self, parts: Sequence[Tensor]) -> Tensor:
        """One `(..., n)` for each output, laid out as `(..., N, outputs)` with 0 in the gaps."""
        whole = self.x.new_zeros(*parts[0].shape[:-1], len(self.x), len(parts))
        for k, (output, part) in enumerate(zip(self.outputs, parts)):
            whole[..., output.inputs, k] = part
        return whole

    def smoothing_weights(
        self, x: Tensor, smoothers: Sequence[Callable[[Tensor], Tensor]]
    ) -> Tensor:
        """The weight of each datum in each discrepancy at `x`, `(m, outputs, N, outputs)`."""
        weights = self.scatter_outputs([smoother(x) for smoother in smoothers])
        return weights.diag_embed().transpose(1, 2)

    @cached_property
    def _function(self) -> Function:
        return self.simulator.at(self.x)

    def site(self, theta: np.ndarray) -> Site:
        """For runs on all of `x`. The last site is kept, so that none of its runs is repeated."""
        simulator = self.simulator
        own = theta[simulator.places]
        for site in self._last:
            if site.centre.tobytes() == own.tobytes():
                return site
        point = self.x.new_tensor(own)
        site = Site(self._function, point, simulator.own.free, len(self.x), simulator.data_size)
        site.centre = own
        if len(self.x) <= _PROBED_ROWS or simulator.is_numerical:
            self._last[:] = [site]
        return site

    def blocks(self, theta: np.ndarray, rough: bool = False) -> list[Tensor]:
        """For each output [r J], `(n, 1 + q)`, in the q parameters that the simulator takes."""
        simulator = self.simulator
        # Each column stays in one piece of memory, as the solvers like it.
        table = allocate(self.x, len(self.outputs), 1 + len(simulator.places), len(self.x))
        if len(self.x) <= _ROWS_AT_ONCE or self.dataset.series is not None:
            _fill(table, *simulator.method.linearise(self.site(theta), rough))
        else:
            point = self.x.new_tensor(theta)
            for x, part in zip(self.x.split(_ROWS_AT_ONCE), table.split(_ROWS_AT_ONCE, 2)):
                _fill(part, *simulator.method.linearise(simulator.site(x, point), rough))
        blocks = []
        for k, output in enumerate(self.outputs):
            columns = table[k, :, output.inputs]
            columns[0].add_(output.data.y)
            blocks.append(columns.T)
        return blocks

    def augmented_residuals(self, theta: Tensor) -> list[Tensor]:
        """`blocks`, at a θ on the device."""
        return self.blocks(theta.cpu().numpy())

    def residuals(self, thetas: np.ndarray) -> list[Tensor]:
        """r of each output at several θ, `(B, n)`."""
        if len(thetas) == 1:
            values = self.site(thetas[0]).value[None]
        else:
            values = self.simulator.at_many(self.x)(self.x.new_tensor(thetas))
        columns = enumerate(self.outputs)
        return [output.data.y - values[:, output.inputs, k] for k, output in columns]

    def verified(self, theta: np.ndarray, stage: Stage) -> Self:
        """With a simulator whose Jacobian is right at `theta`."""
        x = sample_rows(self.x, _PROBED_ROWS)
        site = self.site(theta) if x is self.x else self.simulator.site(x, x.new_tensor(theta))
        simulator = verify(self.simulator, site, stage)
        if stage != "start" and np.isfinite(site.level).all():
            # A use of other rows can hide at the start too, behind a slope of 0.
            check_rows(simulator, x, site, is_repeat=True)
            if len(x) < len(self.dataset.x):
                check_merged_rows(simulator, x, site)
        return self.using(simulator)

    def started(self, theta: np.ndarray) -> Self:
        """`verified` at the start `theta`, where its values must be finite too."""
        site = self.site(theta)
        if len(self.x) <= _PROBED_ROWS:
            record_first(self.simulator, site)
        check_start(self.simulator, self.x, site.theta, site)
        if len(self.x) < len(self.dataset.x):
            check_merged_rows(self.simulator, self.x, site)
        return self.verified(theta, "start")

    def using(self, simulator: Simulator) -> Self:
        """With a simulator that computes the same as the present one, whose runs so stay known."""
        if simulator is self.simulator:
            return self
        other = replace(self, simulator=simulator)
        other._last.extend(self._last)  # noqa: SLF001
        return other

    def subsample(self, size: int) -> Self:
        """At most `size` random inputs for each output. They cannot be traced back to rows."""
        if len(self.x) <= size:
            return self
        samples = [(output.data.sample(size), output.data) for output in self.outputs]
        return self._reduced([(chosen, data.take(chosen)) for chosen, data in samples])

    def binned(self, size: int) -> Self | None:
        """At most `size` bins for each output, or None if bins cannot stand for these data."""
        if len(self.x) <= size:
            return self
        if self.dataset.series is not None:
            return None
        parts = []
        for output in self.outputs:
            part = binned(output.data, size)
            if part is None:
                return None
            parts.append(part)
        return self._reduced(parts)

    def _reduced(self, parts: Sequence[tuple[Tensor, Observations]]) -> Self:
        """With other data for each output, at the chosen ones among its inputs."""
        outputs = []
        inputs = []
        offset = 0
        for output, (chosen, data) in zip(self.outputs, parts):
            inputs.append(self.x[output.inputs][chosen])
            outputs.append(replace(output, data=data, inputs=slice(offset, offset + len(data))))
            offset += len(data)
        return replace(self, x=torch.cat(inputs), outputs=tuple(outputs))


def _fill(table: Tensor, value: Tensor, jacobian: Tensor) -> None:
    """Write −value and the Jacobian into `table`, `(outputs, 1 + q, N)`."""
    columns = table.permute(1, 2, 0)
    columns[0] = -value
    columns[1:] = jacobian


@dataclass(frozen=True, eq=False)
class Problem:
    """Experiments that share their parameters."""

    parameters: ParameterSet
    experiments: tuple[PreparedExperiment, ...]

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

    def augmented_residuals(self, theta: np.ndarray) -> list[Tensor]:
        """[r J] of each output, `(n, 1 + p)`."""
        blocks = self.blocks(theta)
        if not self.parameters.arguments:
            return blocks
        tables = [block.new_zeros(1 + len(theta), len(block)).T for block in blocks]
        for table, block, places in zip(tables, blocks, self.places):
            table[:, [0, *(1 + places).tolist()]] = block
        return tables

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
        """Those of central differences, which are the most that any method takes."""
        return sum(
            (1 + 2 * len(part.simulator.places)) * math.ceil(len(part.x) / _ROWS_AT_ONCE)
            for part in self.experiments
        )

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

    def with_simulators(self, simulators: Sequence[Simulator]) -> Self:
        """With simulators that compute the same, such as by other methods."""
        pairs = zip(self.experiments, simulators)
        return replace(self, experiments=tuple(old.using(new) for old, new in pairs))


def _data_sizes(outputs: Sequence[Observations]) -> np.ndarray:
    samples = [sample_rows(data.y, _PROBED_ROWS).cpu().numpy() for data in outputs]
    return np.concatenate([output_sizes(sample[:, None]) for sample in samples])


def _bound(function: SimulatorFunction, dataset: Dataset) -> SimulatorFunction:
    """For a series, the function becomes one of row numbers."""
    if dataset.series is None:
        if is_series(function):
            raise ValueError("These data were not fitted as a series; leave from_series out.")
        return function
    if not (isinstance(function, Adapter) and function.takes_series):
        raise ValueError("These data were fitted as a series; pass from_series(simulator).")
    return BoundSeries(function, dataset.series.x, dataset.flat)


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
            _bound(function, dataset), parameters, flat, len(outputs), sizes, index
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
        blocks = problem.subsample(_PROBED_ROWS).blocks(start, rough=True)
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
