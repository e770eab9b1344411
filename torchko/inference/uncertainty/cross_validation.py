"""K-fold cross-validation: refit without some inputs, and predict what was measured there.

Replicates share a fold, or a held-out row would be predicted from its own repeats. The error of
each output is √(Σ w e² / Σ w), over the held-out errors e of its rows and their weights w.
The experiments of a problem are the groups of one table here, and the sums run over them all.
Correlated noise keeps its lags in each refit. A held-out row is predicted by reality alone, without
what its neighbours tell of its noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_count
from torchko._utils.progress import capped
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.methods.solve import solve
from torchko.inference.problem import Member, Problem, assemble
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import distinct_rows

_LEAST_INPUTS = 3  # one to hold out, and two to give the rest a range


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The outcome of cross-validating one method.

    Attributes:
        error: The weighted root mean square error of each output, `(k,)`.
        unconverged: In how many folds the optimiser did not converge.
    """

    error: Tensor
    unconverged: int


def assign_folds(problem: Problem, folds: int, seed: int) -> list[Tensor]:
    """The fold of each row, `(n,)`, for each group.

    The distinct inputs of one group after another are shuffled and dealt out in turn, so no fold
    holds a whole group.
    """
    folds = as_count(folds, "folds", least=2)
    rng = np.random.default_rng(seed)
    row_folds = []
    dealt = 0
    for experiment in problem.experiments:
        inputs, place = distinct_rows(experiment.dataset.x)
        if len(inputs) < _LEAST_INPUTS:
            raise ValueError(
                f"Cross-validation needs at least {_LEAST_INPUTS} distinct inputs, "
                f"but x has {len(inputs)}{_in_group(experiment.dataset)}."
            )
        order = dealt + rng.permutation(len(inputs))
        row_folds.append(torch.as_tensor(order, device=place.device)[place] % folds)
        dealt += len(inputs)
    return row_folds


def cross_validate(
    problem: Problem, theta: np.ndarray, settings: Settings, row_folds: Sequence[Tensor]
) -> CrossValidation:
    """Cross-validate one table. Each refit starts at `theta`, the full fit's."""
    datasets = [experiment.dataset for experiment in problem.experiments]
    errors = [torch.empty_like(dataset.y) for dataset in datasets]
    unconverged = 0
    for fold in torch.cat(list(row_folds)).unique():
        solution = _refit(problem, [folds != fold for folds in row_folds], theta, settings)
        for index, dataset in enumerate(datasets):
            held_out = row_folds[index] == fold
            predicted = solution.predict(index, dataset.x[held_out]).mean
            errors[index][held_out] = dataset.y[held_out] - predicted
        if not solution.converged:
            unconverged += 1
    return CrossValidation(_root_mean_square(problem, torch.cat(errors)), unconverged)


def _root_mean_square(problem: Problem, errors: Tensor) -> Tensor:
    """Of each column of `errors`, which has the rows of one group after another."""
    groups = problem.experiments
    weight = torch.cat([group.noise.row_weights(group.dataset) for group in groups])
    measured = ~torch.cat([group.dataset.y for group in groups]).isnan()
    total_square = (weight * errors.square()).where(measured, 0).sum(0)
    total_weight = weight.where(measured, 0).sum(0)
    return (total_square / total_weight).sqrt()


def _refit(
    problem: Problem, rows: Sequence[Tensor], theta: np.ndarray, settings: Settings
) -> Solution:
    """Solve on some of each group's rows, from the one start `theta`."""
    members = list(map(_training_member, problem.experiments, rows))
    training = assemble(problem.parameters.with_start(theta), members).checked(theta)
    with capped(settings.max_runs):
        return solve(training, replace(settings, starts=1))


def _training_member(experiment: PreparedExperiment, rows: Tensor) -> Member:
    dataset = experiment.dataset.take(rows)
    if bool(dataset.y.isnan().all(0).any()):
        raise ValueError(
            f"An output has too few values{_in_group(dataset)} to cross-validate; raise folds."
        )
    return Member(experiment.simulator.function, dataset, experiment.noise.take(rows))


def _in_group(dataset: Dataset) -> str:
    return "" if dataset.name is None else f" in the group {dataset.name}"
