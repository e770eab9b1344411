"""Everything that was measured, and the simulators that explain it with one θ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.memory import allocate
from torchko._utils.numerics import EPSILON
from torchko._utils.threads import cached_property
from torchko._utils.types import SimulatorFunction
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import Observations, Output, binned
from torchko.model.noise.base import Noise
from torchko.model.parameters.box import Box
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.priors import parameter_diagnostics
from torchko.simulators.adapters.series import BoundSeries
from torchko.simulators.base import Adapter, is_series, on_device
from torchko.simulators.derivatives.differentiation import PROBED_ROWS, checked
from torchko.simulators.derivatives.probing import output_sizes
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import check_merged_rows, check_start, sample_rows

_ROWS_AT_ONCE = 2**16  # keeps the simulator's graph in the cache


@dataclass(frozen=True, eq=False)
class Member:
    """One experiment of a problem, as it is handed in."""

    function: SimulatorFunction
    dataset: Dataset
    noise: Noise = field(default_factory=Noise)


@dataclass(frozen=True, eq=False)
class PreparedExperiment:
    """One experiment, ready for the likelihood.

    Attributes:
        x: The N inputs at which the simulator runs, `(N, d)`; for a series, their row numbers.
        outputs: What each column of y shows at those inputs.
    """

    simulator: Simulator
    dataset: Dataset
    noise: Noise
    x: Tensor
    outputs: tuple[Output, ...]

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
        simulator = replace(self.simulator, function=replace(function, x=x), known=None)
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

    def augmented_residuals(self, theta: Tensor) -> list[Tensor]:
        """For each output the residual and the Jacobian side by side: [r J], `(n, 1 + p)`."""
        # Each column stays in one piece of memory, as the solvers like it.
        table = allocate(self.x, len(self.outputs), 1 + len(theta), len(self.x))
        block = _ROWS_AT_ONCE if self.dataset.series is None else len(self.x)
        for start in range(0, len(self.x), block):
            rows = slice(start, start + block)
            value, jacobian = self.simulator.linearise(self.x[rows], theta)
            table[:, 0, rows] = -value.T
            table[:, 1:, rows] = jacobian.permute(2, 0, 1)
        residuals = []
        for columns, output in zip(table, self.outputs):
            augmented = columns[:, output.inputs].T
            augmented[:, 0] += output.data.y
            residuals.append(augmented)
        return residuals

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

    @property
    def simulators(self) -> list[Simulator]:
        return [experiment.simulator for experiment in self.experiments]

    @property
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
        stated = [*self.parameters.diagnostics, *parameter_diagnostics(self.parameters)]
        return list(dict.fromkeys([*found, *stated]))

    @cached_property
    def lengths(self) -> np.ndarray:
        """For each parameter, the least `Response.lengths` of any experiment; inf if unknown."""
        responses = [simulator.response for simulator in self.simulators]
        known = [response.lengths for response in responses if response is not None]
        return np.min([np.full(len(self.box), np.inf), *known], axis=0)

    @cached_property
    def theta_scale(self) -> np.ndarray:
        """What counts as a large change in each parameter, however far from 0 it lies."""
        measured = np.where(np.isfinite(self.lengths), self.lengths, self.box.scale)
        return np.minimum(measured, self.box.width)

    @property
    def rtol(self) -> float:
        """The loosest tolerance of an ODE solver within the simulators, or 0."""
        return max(simulator.rtol for simulator in self.simulators)

    @cached_property
    def simulator_noise(self) -> np.ndarray:
        """The error of the simulators' own values, for each output; 0 if it was not measured."""
        shares = [
            experiment.simulator.noise
            for experiment in self.experiments
            for _ in experiment.outputs
        ]
        return np.array(shares) * self.data_sizes

    @cached_property
    def data_sizes(self) -> np.ndarray:
        """How much each output varies."""
        return _data_sizes(self.data).cpu().numpy()

    def outputs_of(self, index: int) -> range:
        """Where the outputs of one experiment stand in `data`."""
        first = sum(len(experiment.outputs) for experiment in self.experiments[:index])
        return range(first, first + len(self.experiments[index].outputs))

    def tensor(self, values: np.ndarray | Sequence[float]) -> Tensor:
        """`values` on the device of the data."""
        return self.experiments[0].x.new_tensor(values)

    def augmented_residuals(self, theta: np.ndarray) -> list[Tensor]:
        """[r J] of each output."""
        point = self.tensor(theta)
        parts = [experiment.augmented_residuals(point) for experiment in self.experiments]
        return [augmented for part in parts for augmented in part]

    @cached_property
    def places(self) -> list[np.ndarray]:
        """For each output, the free parameters that its simulator takes, in rising order."""
        return [
            self.parameters.used_by(index)
            for index, experiment in enumerate(self.experiments)
            for _ in experiment.outputs
        ]

    def blocks(self, theta: np.ndarray, rough: bool = False) -> list[Tensor]:
        """[r J] of each output, with only the columns of its `places`.

        If `rough`, differences may be one-sided, which serves far from an optimum.
        """
        whole = self.augmented_residuals(theta)
        if not self.parameters.arguments:
            return whole
        return [part[:, np.r_[0, 1 + own].tolist()] for part, own in zip(whole, self.places)]

    @cached_property
    def jacobian_error(self) -> float:
        """The error of the Jacobians, as a share of the length of a column."""
        exact = all(simulator.mode in ("reverse", "forward") for simulator in self.simulators)
        return max(EPSILON if exact else 1e-9, self.rtol)

    @property
    def gradients_per_jacobian(self) -> float:
        """How many gradients cost as much as a Jacobian; 0 if they cannot stand in for it."""
        return min(part.simulator.jacobian_cost(len(part.x)) for part in self.experiments)

    @property
    def takes_differences(self) -> bool:
        """Whether a Jacobian costs runs for each parameter, so that a value is far cheaper."""
        return any(simulator.mode == "differences" for simulator in self.simulators)

    def residuals(self, thetas: np.ndarray) -> list[Tensor]:
        """r of each output at several θ, `(B, n)`, without any Jacobian."""
        points = self.tensor(thetas)
        residuals = []
        for experiment in self.experiments:
            values = experiment.simulator.at_many(experiment.x)(points)
            for k, output in enumerate(experiment.outputs):
                residuals.append(output.data.y - values[:, output.inputs, k])
        return residuals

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
        problem = self.with_simulators(
            [simulator.with_parameters(parameters) for simulator in self.simulators]
        )
        return replace(problem, parameters=parameters)

    def checked(self, theta: np.ndarray, thorough: bool = False) -> Self:
        """The same problem, with Jacobians that are right at `theta`.

        Args:
            theta: Where to check.
            thorough: Measure each simulator's noise, even if a quick check bears autograd out.
        """
        if not len(theta):
            return self
        point = self.tensor(theta)
        simulators = [
            checked(experiment.simulator, experiment.x, point, thorough)
            for experiment in self.experiments
        ]
        return self.with_simulators(simulators)

    def with_noises(self, noises: Sequence[Noise]) -> Self:
        """The same problem with another noise in each experiment."""
        experiments = []
        for experiment, noise in zip(self.experiments, noises):
            x, outputs = noise.observe(experiment.dataset)
            if x is not experiment.x and torch.equal(x, experiment.x):
                x = experiment.x  # which the simulator may know by its identity
            experiments.append(replace(experiment, noise=noise, x=x, outputs=outputs))
        return replace(self, experiments=tuple(experiments))

    def with_simulators(self, simulators: Sequence[Simulator]) -> Self:
        pairs = zip(self.experiments, simulators)
        return replace(self, experiments=tuple(replace(old, simulator=new) for old, new in pairs))


def _data_sizes(outputs: Sequence[Observations]) -> Tensor:
    return torch.cat([output_sizes(sample_rows(data.y, PROBED_ROWS)[:, None]) for data in outputs])


def _bound(member: Member) -> SimulatorFunction:
    """The member's function on its device. For a series it becomes one of row numbers."""
    dataset = member.dataset
    function = on_device(member.function, dataset.x.device)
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
    for index, member in enumerate(members):
        dataset = member.dataset
        x, outputs = member.noise.observe(dataset)
        sizes = _data_sizes([output.data for output in outputs])
        flat = dataset.flat or dataset.series is not None
        simulator = Simulator(_bound(member), parameters, flat, len(outputs), sizes, index)
        experiments.append(PreparedExperiment(simulator, dataset, member.noise, x, outputs))
    return Problem(parameters, tuple(experiments))


def build_problem(parameters: ParameterSet, members: Sequence[Member]) -> Problem:
    """A problem whose simulators have passed every check at the start."""
    problem = assemble(parameters, members)
    start = problem.box.start
    for experiment in problem.experiments:
        check_start(experiment.simulator, experiment.x, problem.tensor(start))
        if len(experiment.x) < len(experiment.dataset.x):
            check_merged_rows(experiment.simulator, experiment.x, problem.tensor(start))
    problem = problem.checked(start)
    # Nothing but the response tells the units of a parameter that starts at 0 with an open side.
    unitless = (start == 0) & np.isinf(problem.box.width) & ~problem.box.log
    scale = np.where(unitless, problem.theta_scale, problem.box.scale)
    return problem.with_parameters(parameters.with_scale(scale))
