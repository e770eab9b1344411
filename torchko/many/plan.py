"""How each data set is fitted: in a batch where that gives what `calibrate` would, and else alone.

One data set is first fitted alone. That checks the simulator, and shows whether it can be batched.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import RUN_FAILURES, SINGULAR, InverseInformation, error_cutoff
from torchko._utils.memory import is_out_of_memory
from torchko._utils.numerics import EPSILON
from torchko._utils.threads import cached_property
from torchko._utils.types import SimulatorFunction
from torchko._utils.wording import option
from torchko.inference.methods.solve import solve
from torchko.inference.noise import FAMILIES
from torchko.inference.optimise.quadratics import Normal
from torchko.inference.problem import Member, Problem, build_problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.reality import QUICK_SIZE
from torchko.many.batch import Batch, Optima, triangles
from torchko.many.covariances import Design
from torchko.many.data import Block, DataSets, of_members
from torchko.many.runs import Runs, Way, find_way
from torchko.model.data.parsing import parse_data
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.simulators.base import Adapter, is_series, on_device
from torchko.simulators.derivatives.methods import Autograd
from torchko.simulators.simulator import Simulator

# These are constants, so that a result repeats exactly. Each is for the host, and for a device.
_BLOCK_VALUES = (2**21, 2**24)
_BLOCK_MEMBERS = (2**15, 2**18)
_PASS_ENTRIES = (2**21, 2**27)  # of the graph of one pass
_MATRIX_ENTRIES = (2**23, 2**26)  # of the matrices of members that share none
_LOOPED_MEMBERS = 16  # in a block: about a second
_LEAST_PASS = 256  # members: a long graph would otherwise be all overhead
_MOST_PASS_ENTRIES = 2**25

_WEAKEST = 1e3  # times the error of J: a direction that is seen less is not seen at all


class Outcome(IntEnum):
    """What became of a data set. Saved results hold these numbers."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    UNIDENTIFIABLE = 2
    EMPTY = 3
    INVALID = 4
    FAILED = 5


@dataclass(frozen=True, eq=False)
class Results:
    """A row for each data set.

    Attributes:
        theta: In the free coordinates, `(B, p)`.
        variance: The nominal one of each of those.
        outcome: An `Outcome`.
        count: Of the values that were fitted.
        rmse: That of the simulator alone. It also shows later if the data have changed.
        is_alone: Whether it was fitted outside a batch.
    """

    theta: Tensor
    variance: Tensor
    outcome: Tensor
    count: Tensor
    rmse: Tensor
    nugget: Tensor
    is_alone: Tensor

    @classmethod
    def blank(cls, count: int, parameters: int, device: torch.device) -> Self:
        rmse = torch.full((count,), math.nan, dtype=torch.float64, device=device)
        theta = rmse[:, None].repeat(1, parameters)
        zeros = torch.zeros_like(rmse, dtype=torch.long)
        outcome = zeros + Outcome.FAILED.value
        return cls(theta, theta.clone(), outcome, zeros, rmse, rmse.clone(), zeros.bool())

    def put(self, members: Tensor | np.ndarray, other: "Results") -> None:
        for field in fields(self):
            getattr(self, field.name)[members] = getattr(other, field.name)

    def take(self, members: Tensor | np.ndarray) -> "Results":
        return Results(*(getattr(self, field.name)[members] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs besides a block.

    Attributes:
        noise: The name of its family.
        is_known: Whether the size of the noise is.
        way: How the simulator is batched, or None if all are fitted alone.
        precision: The relative error of the simulator's values.
        entries: Of its graph, for each row.
    """

    function: SimulatorFunction
    parameters: ParameterSet
    settings: Settings
    noise: str
    is_known: bool
    flat: bool
    input_names: tuple[str, ...] | None
    device: torch.device
    way: Way | None = None
    precision: float = EPSILON
    entries: float = 1.0

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(on_device(self.function, self.device), self.parameters, self.flat)

    @property
    def are_counts(self) -> bool:
        return self.noise == "poisson"

    def _size(self, sizes: tuple[int, int]) -> int:
        return sizes[self.device.type != "cpu"]

    def blocks(self, data: DataSets, least: int = 1) -> list[np.ndarray]:
        """The numbers of the data sets in each block, of which there are `least` if possible."""
        most = _LOOPED_MEMBERS if self.way is None else self._size(_BLOCK_MEMBERS)
        return list(data.blocks(self._size(_BLOCK_VALUES), min(most, math.ceil(len(data) / least))))

    def solve(self, columns: dict[str, Tensor], start: Tensor, searches: bool = False) -> Solution:
        """One data set, as `calibrate` fits it. Unless it `searches`, from the one start."""
        x = columns["x"]
        dataset, noise = parse_data(
            x[:, 0] if self.flat else x,
            columns["y"],
            self.device,
            columns.get("weights"),
            columns.get("noise_std"),
            "omit",
            series=is_series(self.function),
            family=FAMILIES[self.noise],
        )
        dataset = replace(dataset, input_names=self.input_names)
        if isinstance(self.function, Adapter):
            self.function.check_dataset(dataset)
        parameters = self.parameters
        if start.tolist() != parameters.free.start.tolist():
            parameters = parameters.with_start(start.cpu().numpy())
        problem = build_problem(parameters, [Member(self.function, dataset, noise)])
        starts = self.settings.starts if searches else 1
        return solve(problem, replace(self.settings, progress=False, starts=starts))

    def after(self, pilot: Solution, x: Tensor, is_ragged: bool) -> tuple[Self, list[Diagnostic]]:
        """With what the fit of one data set at `x` has shown, and a note if none can be batched."""
        method = pilot.problem.simulators[0].method
        plan = replace(self, parameters=pilot.problem.parameters)
        reason = self._why_not_batched(is_ragged)
        if reason is None and type(method) is Autograd and method.mode == "reverse":
            graph = method.graph
            thetas = x.new_tensor(np.array([pilot.problem.box.start, pilot.theta]))
            checked = plan.simulator.using(replace(method, copies=False, response=None))
            if way := find_way(checked, x, thetas, graph.precision):
                entries = max(graph.entries, graph.widest) / graph.rows
                return replace(plan, way=way, precision=graph.precision, entries=entries), []
        reason = reason or "the simulator is not plain torch code that torch.vmap can follow"
        message = f"The data sets were fitted one at a time, which is far slower, since {reason}."
        return plan, [Diagnostic.note("not_batched", message)]

    def _why_not_batched(self, is_ragged: bool) -> str | None:
        settings = self.settings
        has_discrepancy = settings.method.has_discrepancy
        if not len(self.parameters.free):
            return "no parameter is free"
        if self.noise != "normal" and (has_discrepancy or not self.are_counts):
            return f"a batch cannot take {option('noise', self.noise)} with {settings.method}"
        if settings.learns_lengthscale:
            return f"a batch cannot take {option('lengthscale', 'learn')}"
        if settings.lam == 0 or (settings.learns_lam and not self.is_known):
            return f"a batch cannot take {option('lam', settings.lam)}"
        if is_ragged and is_series(self.function):
            return "the series differ in length"
        return None

    def batches(self, block: Block, is_wanted: Tensor) -> Iterator[tuple[Tensor, Batch]]:
        """Batches of those members that are wanted and can be in one, with their places."""
        rows = block.columns["y"].shape[1]
        has_discrepancy = self.settings.method.has_discrepancy
        if self.way is None or (has_discrepancy and rows > QUICK_SIZE):
            return
        # A few members with gaps must not cost the others their shared factor.
        is_whole = block.count == rows
        for members in ((is_wanted & is_whole).nonzero(), (is_wanted & ~is_whole).nonzero()):
            if not len(members):
                continue
            batch = self._batch(block if len(members) == len(block) else block.take(members[:, 0]))
            if batch.design.is_shared or not has_discrepancy:
                yield members[:, 0], batch
                continue
            for part in batch.parts(max(self._size(_MATRIX_ENTRIES) // rows**2, 1)):
                yield members[part, 0], batch.take(part)

    def _batch(self, block: Block) -> Batch:
        assert self.way is not None
        design = Design.of(block)
        y = block.columns["y"].where(block.is_seen, 0.0)
        nugget = torch.ones_like(y[:, 0])
        if self.settings.method.has_discrepancy:
            nugget *= design.nugget(self.settings)
        entries = y.shape[1] * (self.entries + len(self.parameters.free))
        at_once = max(
            self._size(_PASS_ENTRIES) / entries, min(_LEAST_PASS, _MOST_PASS_ENTRIES / entries), 1
        )
        runs = Runs(self.simulator, self.way)
        return Batch(
            runs, self.settings, design, y, nugget, self.are_counts, self.precision, int(at_once)
        )

    def is_usable(self, block: Block) -> Tensor:
        is_valid = block.is_valid(self.are_counts)
        if is_series(self.function):  # it runs over every row
            is_valid &= block.columns["x"].isfinite().flatten(1).all(1)
        return is_valid & (block.count > 0)

    def fit(self, block: Block, start: Tensor) -> Results:
        """All the members of a block, from their starts, `(B, p)`."""
        results = Results.blank(len(block), start.shape[1], self.device)
        is_usable = self.is_usable(block) & start.isfinite().all(1)
        results.is_alone[:] = is_usable
        for members, batch in self.batches(block, is_usable):
            with suppress(*RUN_FAILURES):  # one member's fault would be that of all
                results.put(members, self._fit_batch(batch, start[members]))
        for member in results.is_alone.nonzero()[:, 0].tolist():
            try:
                solution = self.solve(block.one(member), start[member], searches=True)
                _record(results, member, solution)
            except Exception as error:  # whatever the simulator raises for this data set
                if is_out_of_memory(error):
                    raise
        results.count[:] = block.count
        results.outcome[~is_usable] = Outcome.INVALID.value
        results.outcome[block.count == 0] = Outcome.EMPTY.value
        return results

    def _fit_batch(self, batch: Batch, start: Tensor) -> Results:
        optima = batch.search(start)
        if self.is_known and self.settings.method.has_discrepancy:
            batch, optima = batch.tune(optima)
        results = Results.blank(len(batch), start.shape[1], self.device)
        for members in optima.norm.isfinite().nonzero()[:, 0].split(batch.at_once):
            if len(members):
                results.put(members, self._conclude(batch, members, optima.take(members)))
        return results

    def _conclude(self, batch: Batch, members: Tensor, optima: Optima) -> Results:
        count = of_members(batch.design.count, members).expand(len(members))
        columns = batch.columns(members, optima.theta)
        whitened = batch.whitened(members, columns)
        gram = whitened @ whitened.mT
        model = Normal.of(gram)
        variance = model.variances
        rank = torch.full_like(count, optima.theta.shape[1])
        is_alone = ~gram.flatten(1).isfinite().all(1)
        (collinear,) = (~is_alone & ~(model.inflation < batch.policy.most_inflation)).nonzero().T
        if len(collinear):
            roots = triangles(whitened[collinear])[..., 1:].cpu().numpy()
            found = variance.new_tensor(np.array(list(map(self._collinear, roots))))
            variance[collinear], rank[collinear] = found[:, 2:], found[:, 0]
            is_alone[collinear] = found[:, 1] > 0

        nugget = batch.nugget[members]
        dof = count - rank
        misfit = gram[:, 0, 0].maximum(batch.rounding[members].square())
        scale = 1 / nugget if self.is_known else (misfit / dof).where(dof > 0, math.inf)
        variance = (variance * scale[:, None]).nan_to_num(math.inf, math.inf)
        outcome = torch.where(
            variance.isfinite().all(1), Outcome.CONVERGED.value, Outcome.UNIDENTIFIABLE.value
        ).where(optima.converged, Outcome.NOT_CONVERGED.value)
        rmse = (columns[:, 0].square().sum(1) / count).sqrt()
        return Results(optima.theta, variance, outcome, count.long(), rmse, nugget, is_alone)

    def _collinear(self, root: np.ndarray) -> list[float]:
        """The rank, whether a direction is too weak for a batch to judge, and the variances."""
        inverse = InverseInformation.of(root)
        rank = len(inverse.root)
        finest = InverseInformation.of(root, min(error_cutoff(self.precision, _WEAKEST), SINGULAR))
        variances = np.where(inverse.unidentified, math.inf, inverse.matrix.diagonal())
        return [rank, len(finest.root) > rank, *variances]


def _record(results: Results, member: int, solution: Solution) -> None:
    variance = solution.cov.diagonal()
    outcome = Outcome.CONVERGED if np.isfinite(variance).all() else Outcome.UNIDENTIFIABLE
    results.theta[member] = results.theta.new_tensor(solution.theta)
    results.variance[member] = results.theta.new_tensor(variance.tolist())
    results.outcome[member] = (outcome if solution.converged else Outcome.NOT_CONVERGED).value
    results.rmse[member] = rmse_at(solution.problem, results.theta[member])


def rmse_at(problem: Problem, theta: Tensor) -> float:
    (experiment,) = problem.experiments
    dataset = experiment.dataset
    with torch.no_grad():
        values = experiment.simulator_of_x(dataset.x, theta)
    return (dataset.y - values).square().mean().sqrt().item()
