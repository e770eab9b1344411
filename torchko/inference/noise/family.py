"""What a family of noise implements if it learns from the data, and what it is given to learn from.

Signal is told from noise on the linearised simulator, and so without running it. The Jacobian is a
trend, each output has a covariance, and each row is compared with what all the others predict.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import with_device
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import InverseInformation
from torchko.inference.covariances import Covariance
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.held_out import HeldOutRows, MeasuredRows
from torchko.model.data.dataset import Dataset
from torchko.model.noise.base import NoiseFamily
from torchko.model.parameters.penalty import LocalPenalty

Shape: TypeAlias = dict[str, Tensor | float]
"""New values for a family's fields, by name: one for each measured row, or one for all of them."""

# Smaller errors than these are not measured ones.
_LEAST_OF_VARIATION = 1e-10  # of an output's typical distance from its median: a solver's error
_LEAST_OF_SIZE = 1e-14  # of its typical value: rounding


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """A problem with its simulators replaced by their tangents at `theta`.

    Attributes:
        augmented: [r J] of each output.
    """

    problem: Problem
    theta: np.ndarray
    augmented: Sequence[Tensor]

    @classmethod
    def of(cls, solution: Solution) -> Self:
        return cls(solution.problem, solution.theta, solution.linearisation.augmented)

    @property
    def prior(self) -> LocalPenalty | None:
        penalty = self.problem.parameters.penalty
        return None if penalty is None else penalty.around(self.theta)

    def simulated(self, k: int) -> Tensor:
        """The simulator's value in each measured row of output k."""
        experiment, column = self.problem.columns[k]
        output = experiment.outputs[column]
        return (output.data.y - self.augmented[k][:, 0])[output.place]

    def on(self, problem: Problem) -> Self:
        """The same tangents under the noise of `problem`, which may change the working values."""
        augmented = []
        for part, old, new in zip(self.augmented, self.problem.data, problem.data):
            shifted = part.clone()
            shifted[:, 0] = new.y - (old.y - part[:, 0])
            augmented.append(shifted)
        return replace(self, problem=problem, augmented=augmented)

    def on_host(self) -> Self:
        """A copy on the CPU, whose simulators must not be run."""
        host = torch.device("cpu")
        old = self.problem.experiments
        experiments = tuple(replace(one, dataset=with_device(one.dataset, host)) for one in old)
        noises = with_device([one.noise for one in old], host)
        problem = replace(self.problem, experiments=experiments).with_noises(noises)
        return replace(self, problem=problem, augmented=with_device(list(self.augmented), host))

    def under(self, covariances: Sequence[Covariance]) -> Linearisation:
        return Likelihood.of(self.problem, covariances).at(self.theta, self.augmented)


@dataclass(frozen=True, eq=False)
class Rows:
    """What a smooth fit says of some measured values. Each field is `(n,)`.

    Attributes:
        y: The measurements.
        weight: The user's weights.
        working_weight: Those that the fit was made with.
        signal: The fitted values.
        held_out: Each row's signal as all the other rows predict it.
        uncertainty: The variance of `held_out`, over that of the noise at weight 1.
        noise_variance: The estimate of the latter, or its known value.
    """

    y: Tensor
    weight: Tensor
    working_weight: Tensor
    signal: Tensor
    held_out: Tensor
    uncertainty: Tensor
    noise_variance: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(torch.cat([getattr(part, name) for part in parts]) for name in names))

    @property
    def error(self) -> Tensor:
        return self.y - self.held_out

    def normal_deviance(self, residual: Tensor, learnt: Tensor) -> Tensor:
        """What each row adds to −2 log-likelihood, as a working value with the weight `learnt`."""
        least = least_noise_variance(self.y, self.weight)
        variance = self.noise_variance.clamp_min(least) / (learnt * self.weight)
        return (2 * math.pi * variance).log() + residual.square() / variance


@dataclass(frozen=True, eq=False)
class Pool:
    """Outputs that have one noise, as `pools_of` finds them.

    Attributes:
        outputs: Their places among the outputs of `linear`.
        smoothed: What `smooth` says of all those outputs, for a family that follows the signal.
    """

    linear: LinearProblem
    settings: Settings
    outputs: Sequence[int]
    smoothed: Sequence[Rows] = ()

    @property
    def rows(self) -> Rows:
        """The measured values of one output after another."""
        return Rows.joined([self.smoothed[k] for k in self.outputs])

    @property
    def known_variance(self) -> float | None:
        return self.linear.problem.data[self.outputs[0]].noise.variance


@dataclass(frozen=True, eq=False)
class LearntNoise(NoiseFamily):
    """A family whose working data follow the fit. `learning.py` alternates the two.

    A subclass gives `update`, `new_variance` and `describe`, and has a field with a default for
    each thing that it learns: a tensor `(n, k)`, or a tuple with a number for each output.

    Attributes:
        follows_signal: Whether `update` reads `Pool.rows`. It is then repeated until they rest.
        stored: The fields that are saved, beside `learnt`. A saved file holds their names.
        tolerance: A factor on the move of θ at which the rounds end.
        gain: For each output, the deviance of the working data less that of the measurements.
    """

    is_learnt = True
    follows_signal: ClassVar[bool] = True
    stored: ClassVar[tuple[str, ...]] = ()
    tolerance: ClassVar[float] = 1.0

    gain: tuple[float, ...] = ()

    @classmethod
    @abstractmethod
    def update(cls, pool: Pool) -> Shape:
        """One step towards the noise that suits `pool`. Any `gain` is given row by row."""

    @classmethod
    def pilot(cls, fit: Callable[[Problem], Solution], problem: Problem) -> Solution:
        """The first θ, before anything is learnt."""
        return fit(problem)

    def start(self, experiment: PreparedExperiment, simulated: Sequence[Tensor]) -> Self:
        """The noise of the first smooth fit, given each output's `simulated` rows at that θ."""
        return self

    def at_rest(self) -> Self:
        """The noise that gives the errors of the last θ, if that is not the one that found it."""
        return self

    def findings(self, pool: Sequence[tuple[PreparedExperiment, int]]) -> list[Diagnostic]:
        """What the user should hear of a pool, by experiment and column. `self` is its first."""
        return []

    def check(self, dataset: Dataset) -> None:
        """Any finite values will do, unless a subclass says otherwise."""

    def deviance(self) -> float:
        return -math.fsum(self.gain)

    def state(self) -> dict[str, Any]:
        return super().state() | {self.kind: {name: getattr(self, name) for name in self.stored}}

    def with_shapes(self, experiment: PreparedExperiment, shapes: Sequence[Shape]) -> Self:
        """With what `shapes` say of each output of its `experiment`."""
        learnt: dict[str, Any] = {}
        for name in shapes[0]:
            columns: list[Any] = [shape[name] for shape in shapes]
            if name == "gain":
                learnt[name] = tuple(values.sum().item() for values in columns)
            elif isinstance(columns[0], Tensor):
                learnt[name] = _like_y(experiment, columns)
            else:
                learnt[name] = tuple(map(float, columns))
        return replace(self, **learnt)


def _like_y(experiment: PreparedExperiment, columns: Sequence[Tensor]) -> Tensor:
    """A value for each measured row of each output, as a table with NaN or False in the gaps."""
    gap = math.nan if columns[0].is_floating_point() else False
    table = columns[0].new_full(experiment.dataset.y.shape, gap)
    for column, (output, values) in enumerate(zip(experiment.outputs, columns)):
        table[output.rows, column] = values
    return table


def least_noise_variance(y: Tensor, weight: Tensor) -> Tensor:
    """A floor at weight 1, so that the rounding of exact data does not pass for outliers."""
    size = _typical(y * weight.sqrt()).nan_to_num(1.0)
    # A large offset, such as the epoch of a clock, must not hide the noise that rides on it.
    variation = _typical((y - y.median()) * weight.sqrt()).fmin(size)
    return (_LEAST_OF_VARIATION * variation).maximum(_LEAST_OF_SIZE * size).square()


def _typical(values: Tensor) -> Tensor:
    """The median size of the values that are not 0, or NaN if all are."""
    return values.abs().where(values != 0, torch.nan).nanmedian()


def smooth(linear: LinearProblem, covariances: Sequence[Covariance]) -> list[Rows]:
    """The rows of each output. What they say of an output with correlated noise means nothing."""
    problem = linear.problem
    point = linear.under(covariances)
    step = point.gauss_newton().step
    theta_cov = problem.tensor(InverseInformation.of(point.information_root(point.scales)).matrix)
    misfits = point.misfits_after(step)

    smoothed = []
    for k, (experiment, column) in enumerate(problem.columns):
        output = point.outputs[k]
        place = experiment.outputs[column].place
        cells = (experiment.outputs[column].rows, column)
        dataset = experiment.dataset
        values = experiment.noise.working_values(dataset)[cells]
        weight = experiment.noise.row_weights(dataset)[cells]

        held_out = HeldOutRows.of(
            output,
            MeasuredRows(place, values, weight),
            linear.augmented[k],
            problem.tensor(step),
            theta_cov / point.scales[k],
        )
        scale = output.known_scale or misfits[k] / output.data.count
        rows = Rows(
            y=dataset.y[cells],
            weight=experiment.noise.as_given().row_weights(dataset)[cells],
            working_weight=weight,
            signal=values - output.nugget / weight * held_out.scores,
            held_out=values - held_out.errors,
            uncertainty=(held_out.variances / output.nugget - 1 / weight).clamp_min(0),
            noise_variance=torch.full_like(values, output.nugget * scale),
        )
        smoothed.append(rows)
    return smoothed
