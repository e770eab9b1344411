"""Everything that was measured and the simulators that explain it, with one θ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchko.core.emulation import Uncertain
from torchko.core.memory import allocate
from torchko.core.observations import Observations, collapse, distinct_rows
from torchko.core.parameters import Parameters
from torchko.core.simulators import Simulator, SimulatorFunction
from torchko.core.table import Table

_ROWS = 2**16  # keeps the simulator's graph in the cache


@dataclass(frozen=True, eq=False)
class Output:
    """One column of y. It was measured at the inputs `at` of its study, and in the `rows` of the table.

    `place` gives each of those rows its input in `data`.
    """

    data: Observations
    at: Tensor | slice
    rows: Tensor | slice
    place: Tensor


@dataclass(frozen=True, eq=False)
class Study:
    """One experiment: its table, the distinct inputs `x` at which its simulator runs, and its outputs."""

    simulator: Simulator
    table: Table
    x: Tensor
    outputs: tuple[Output, ...]

    @property
    def emulator(self) -> Uncertain | None:
        return self.simulator.function if isinstance(self.simulator.function, Uncertain) else None

    def extrapolation(self, x: Tensor | None, theta: Tensor | None = None) -> list[str]:
        return self.emulator.extrapolation(x, theta) if self.emulator else []

    def scattered(self, parts: Sequence[Tensor]) -> Tensor:
        """One `(..., n)` for each output, laid out over this study's inputs as `(..., N, outputs)`."""
        whole = self.x.new_zeros(*parts[0].shape[:-1], len(self.x), len(parts))
        for k, (output, part) in enumerate(zip(self.outputs, parts)):
            whole[..., output.at, k] = part
        return whole

    def smoothing(self, x: Tensor, smoothers: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
        """The weight of each datum in each output's discrepancy at `x`, `(m, outputs, N, outputs)`."""
        return self.scattered([smoother(x) for smoother in smoothers]).diag_embed().transpose(1, 2)

    def columns(self, theta: Tensor) -> list[Tensor]:
        """For each output the residuals and the Jacobian side by side, [r J], of shape `(n, 1 + p)`."""
        table = allocate(self.x, len(self.outputs), 1 + len(theta), len(self.x))
        for start in range(0, len(self.x), _ROWS):
            rows = slice(start, start + _ROWS)
            value, slopes = self.simulator.linearise(self.x[rows], theta)
            table[:, 0, rows], table[:, 1:, rows] = -value.T, slopes.permute(2, 0, 1)
        columns = [own[:, output.at].T for own, output in zip(table, self.outputs)]
        for own, output in zip(columns, self.outputs):
            own[:, 0] += output.data.mean
        return columns

    def thinned(self, size: int) -> "Study":
        """A study of at most `size` random inputs for each output; it cannot be traced back to rows."""
        if len(self.x) <= size:
            return self
        outputs, offset = [], 0
        for output in self.outputs:
            data = output.data.take(output.data.sample(size))
            outputs.append(replace(output, data=data, at=slice(offset, offset + len(data))))
            offset += len(data)
        return replace(self, x=torch.cat([output.data.x for output in outputs]), outputs=tuple(outputs))


@dataclass(frozen=True, eq=False)
class Problem:
    parameters: Parameters
    studies: tuple[Study, ...]

    @property
    def data(self) -> list[Observations]:
        """The outputs of all studies, in the order that every list by output follows."""
        return [output.data for study in self.studies for output in study.outputs]

    @property
    def labels(self) -> list[str]:
        return [label for study in self.studies for label in study.table.output_labels]

    @property
    def count(self) -> int:
        return sum(data.count for data in self.data)

    @property
    def size(self) -> int:
        """The largest number of distinct inputs."""
        return max(len(data) for data in self.data)

    def span(self, study: int) -> range:
        """Where the outputs of one study stand in `data`."""
        first = sum(len(each.outputs) for each in self.studies[:study])
        return range(first, first + len(self.studies[study].outputs))

    def tensor(self, values: np.ndarray) -> Tensor:
        return self.studies[0].x.new_tensor(values)

    def columns(self, theta: np.ndarray) -> list[Tensor]:
        return [columns for study in self.studies for columns in study.columns(self.tensor(theta))]

    def thinned(self, size: int) -> "Problem":
        if self.size <= size:
            return self
        return replace(self, studies=tuple(study.thinned(size) for study in self.studies))

    def rescaled(self, scale: np.ndarray) -> "Problem":
        parameters = replace(self.parameters, scale=scale)
        studies = (replace(each, simulator=replace(each.simulator, parameters=parameters)) for each in self.studies)
        return Problem(parameters, tuple(studies))

    def checked(self, theta: np.ndarray) -> "Problem":
        """This problem, with Jacobians that are right at `theta`."""
        if not len(theta):
            return self
        simulators = [study.simulator.checked(study.x, self.tensor(theta)) for study in self.studies]
        return replace(self, studies=tuple(replace(s, simulator=new) for s, new in zip(self.studies, simulators)))


def collapse_table(table: Table) -> tuple[Tensor, tuple[Output, ...]]:
    """The distinct inputs of a table, and its outputs."""
    x, place = distinct_rows(table.x)
    outputs = []
    for k, y in enumerate(table.y.unbind(1)):
        rows: Tensor | slice = slice(None)
        at, own = rows, place
        if y.sum().isnan():
            rows = (~y.isnan()).nonzero()[:, 0]
            at, own = place[rows].unique(return_inverse=True)
        weight = None if table.weight is None else table.weight[rows, k]
        known = None if table.noise_variance is None else table.noise_variance[k].item()
        outputs.append(Output(collapse(x[at], own, y[rows], weight, known), at, rows, own))
    return x, tuple(outputs)


def assemble(parameters: Parameters, pairs: Sequence[tuple[SimulatorFunction, Table]]) -> Problem:
    """A problem whose simulators have not been run yet."""
    return Problem(
        parameters,
        tuple(
            Study(Simulator(function, parameters, table.flat, table.y.shape[1]), table, *collapse_table(table))
            for function, table in pairs
        ),
    )


def build_problem(parameters: Parameters, pairs: Sequence[tuple[SimulatorFunction, Table]]) -> Problem:
    """A problem whose simulators passed every check at the start."""
    problem, scales = assemble(parameters, pairs), []
    for study in problem.studies:
        study.simulator.check_start(study.x, problem.tensor(parameters.start))
        spread = torch.stack([output.data.mean.abs().max() for output in study.outputs])
        scales.append(study.simulator.scales(study.x, spread.masked_fill(spread == 0, 1.0)))
    # A study that a parameter does not move leaves its scale as it was.
    found = np.where(np.array(scales) == parameters.scale, np.inf, scales).min(0)
    return problem.rescaled(np.where(np.isfinite(found), found, parameters.scale)).checked(parameters.start)
