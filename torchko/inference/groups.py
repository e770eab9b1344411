"""Which experiment or group a question is about, and what a group that is yet to come is like.

A new group has the mean of the groups' random parameters, and their spread. If the discrepancy is
shared it has that too. Otherwise it has one of its own, of which only the size is known.
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchko._utils.wording import option
from torchko.inference.covariances import NoiseOnly
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.joint import Joint, by_output
from torchko.inference.methods.mixed import MixedSolution
from torchko.inference.problem import Problem
from torchko.inference.solution import Moments, Solution
from torchko.inference.uncertainty.error import error_root
from torchko.model.data.parsing import label_text
from torchko.model.kernels.base import Kernel
from torchko.simulators.adapters.by_group import NEW_GROUP


class _HasProblem(Protocol):
    @property
    def problem(self) -> Problem: ...


Result = TypeVar("Result", bound=_HasProblem)


@dataclass(frozen=True, eq=False)
class Subject(Generic[Result]):
    """Experiment `index` of a solution or a posterior, or a group like it that `is_new`."""

    result: Result
    index: int = 0
    is_new: bool = False

    @property
    def experiment(self) -> PreparedExperiment:
        return self.result.problem.experiments[self.index]

    @property
    def is_apart(self) -> bool:
        """Whether no data bear on its discrepancy."""
        return self.is_new and self.experiment.dataset.sharing is None

    @property
    def is_drawn_anew(self) -> bool:
        """Whether it has parameters that are drawn from a population."""
        return self.is_new and bool(self.result.problem.parameters.effects)


def find_subject(result: Result, experiment: Hashable) -> Subject[Result]:
    """What a user means by a name, a label, a number or None."""
    problem = result.problem
    first = problem.experiments[0].dataset
    names: list[Hashable] = [prepared.dataset.name for prepared in problem.experiments]
    if first.sharing is not None or first.rows is not None:
        labels = names if first.sharing is None else list(first.sharing.labels)
        return _find_group(result, experiment, labels)
    if experiment is None and len(names) == 1:
        return Subject(result)
    if experiment in names:
        return Subject(result, names.index(experiment))
    if isinstance(experiment, Integral) and 0 <= int(experiment) < len(names):
        return Subject(result, int(experiment))
    raise ValueError(
        f"experiment must be a number below {len(names)} or one of {names}, but is {experiment!r}."
    )


def _find_group(result: Result, label: Hashable, labels: Sequence[Hashable]) -> Subject[Result]:
    """Labels are often numbers, so a number is never taken for a position."""
    is_shared = result.problem.experiments[0].dataset.sharing is not None
    allows_new = can_predict_new(result.problem)
    if label is None and allows_new:
        return Subject(in_group(result, NEW_GROUP) if is_shared else result, is_new=True)
    if label is None and len(labels) == 1:
        label = labels[0]
    if label is not None and label_text(label) in labels:
        place = labels.index(label_text(label))
        return Subject(in_group(result, place)) if is_shared else Subject(result, place)
    advice = f"For a new group, give {option('experiment=None')}."
    if not allows_new:
        advice = (
            "To predict a new group, make each parameter that differs between groups random, or "
            f"if none does, fit with {option('discrepancy', 'shared')}."
        )
    raise ValueError(
        f"{option('experiment')} must be one of the labels in groups, {labels}, but is {label!r}. "
        + advice
    )


def can_predict_new(problem: Problem) -> bool:
    """Whether the groups differ only in what is drawn from a population."""
    parameters = problem.parameters
    dataset = problem.experiments[0].dataset
    sharing = dataset.sharing
    if sharing is None and (dataset.rows is None or not parameters.effects):
        return False
    arguments = parameters.arguments if sharing is None else sharing.arguments
    return sum(len(set(places)) > 1 for places in zip(*arguments)) == len(parameters.effects)


def in_group(result: Result, group: int) -> Result:
    """Whose predictions are those of one of the groups that share a discrepancy.

    A shallow copy, so that it shares all that has been or will be worked out.
    """
    (experiment,) = result.problem.experiments
    if isinstance(result, Solution):
        result.once("exists", bool)
    view = copy.copy(result)
    vars(view)["problem"] = replace(result.problem, experiments=(replace(experiment, group=group),))
    return view


def linearise(subject: Subject[Solution], x: Tensor) -> tuple[Tensor, Tensor]:
    """The simulator at `x`, `(m, k)`, and its Jacobian in all of θ, `(p, m, k)`."""
    solution = subject.result
    if not subject.is_apart:
        return solution.linearise_at(subject.index, x)
    simulator, inputs = subject.experiment.simulator_for(x)
    value, jacobian = simulator.linearise(inputs, x.new_tensor(typical_theta(solution)))
    for effect in solution.problem.parameters.effects:
        jacobian[list(effect.places)] = jacobian[list(effect.places)].mean(0)
    return value, jacobian


def typical_theta(solution: Solution) -> np.ndarray:
    """θ̂, with the groups' mean in every place of a random parameter."""
    theta = solution.theta.copy()
    for effect in solution.problem.parameters.effects:
        theta[list(effect.places)] = theta[list(effect.places)].mean()
    return theta


def population_spread(subject: Subject[Solution]) -> Tensor:
    """Moves of θ, `(effects, p)`, by which a new group strays from the mean of the others."""
    solution = subject.result
    moves = np.zeros((0, len(solution.theta)))
    if subject.is_new and isinstance(solution, MixedSolution):
        places, stds = solution.population.places, solution.population.stds
        moves = np.zeros((len(stds), len(solution.theta)))
        np.put_along_axis(moves, places, stds[:, None] * (1 + 1 / places.shape[1]) ** 0.5, 1)
    return solution.problem.tensor(moves)


def degrees_of_freedom(subject: Subject[Solution]) -> float:
    """A population's spread is known only as well as the groups are many."""
    solution = subject.result
    if subject.is_new and isinstance(solution, MixedSolution):
        return min(solution.dof, solution.population.places.shape[1] - 1)
    return solution.dof


def typical_group(subject: Subject[Solution], x: Tensor) -> Moments:
    """Reality in a new group that `is_apart`, if its parameters were the groups' mean."""
    outputs = len(subject.experiment.outputs)
    if not len(x):
        return Moments(*x.new_empty(3, 0, outputs))
    value, through_theta = _through_theta(subject, x)
    variance = through_theta.square().sum(1).reshape(value.shape)
    for column, (kernel, scale) in _discrepancies(subject.result).items():
        variance[:, column] += scale * kernel.diagonal(x)
    if (error := subject.experiment.simulator.error) is not None:
        variance += error.variance(x, x.new_tensor(subject.result.theta))
    return Moments(value, torch.zeros_like(value), variance)


def typical_joint(subject: Subject[Solution], x: Tensor) -> Joint:
    """That of `typical_group`."""
    blocks = [x.new_zeros(len(x), len(x)) for _ in subject.experiment.outputs]
    for column, (kernel, scale) in _discrepancies(subject.result).items():
        blocks[column] = scale * kernel(x, x)
    rest = by_output(blocks)
    if (error := subject.experiment.simulator.error) is not None:
        theta = x.new_tensor(subject.result.theta)
        rest += error.covariance(x, x, theta).reshape(rest.shape)
    return Joint(_through_theta(subject, x)[1], rest)


def _through_theta(subject: Subject[Solution], x: Tensor) -> tuple[Tensor, Tensor]:
    value, jacobian = linearise(subject, x)
    root = x.new_tensor(error_root(subject.result)) @ jacobian.flatten(1)
    return value, torch.linalg.qr(root, mode="r").R.T


def _discrepancies(solution: Solution) -> dict[int, tuple[Kernel, float]]:
    """By column, the kernel of the first group, and the mean σ² of all."""
    outputs = solution.problem.outputs_of(0)
    scales = np.reshape(solution.scales, (-1, len(outputs))).mean(0)
    covariances = {k: solution.outputs[k].covariance for k in outputs}
    return {
        k: (covariance.kernel, float(scales[k]))
        for k, covariance in covariances.items()
        if not isinstance(covariance, NoiseOnly)
    }
