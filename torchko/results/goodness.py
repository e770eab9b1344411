"""How well the calibrated simulator fits: residuals, their statistics, and AIC and BIC."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchko.inference.methods.mixed import scale_pools
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.tuning.hyperparameters import HyperparameterSpace
from torchko.inference.uncertainty.reality import brief_average, can_average
from torchko.model.data.observations import pools_of
from torchko.model.noise.correlation import Full


@dataclass(frozen=True, eq=False)
class ResidualTable:
    """y − simulator for one table, as the user gave it. Tensors are `(n, k)`, with NaN in gaps.

    Attributes:
        name: That of the experiment, if it has one.
        labels: Those of the k outputs.
    """

    name: str | None
    labels: list[str]
    y: Tensor
    residuals: Tensor

    @classmethod
    def of(cls, solution: Solution, index: int) -> Self:
        """For one experiment, without running its simulator again."""
        experiment = solution.problem.experiments[index]
        dataset = experiment.dataset
        residuals = torch.full_like(dataset.y, math.nan)
        for column, k in enumerate(solution.problem.outputs_of(index)):
            output = experiment.outputs[column]
            from_mean = dataset.y[output.rows, column] - output.data.y[output.place]
            of_mean = solution.linearisation.blocks[k][output.place, 0]
            residuals[output.rows, column] = from_mean + of_mean
        return cls(dataset.name, dataset.output_labels, dataset.y, residuals)

    def unlogged(self) -> Self:
        """In the units of y, if it is one of logarithms."""
        y = self.y.exp()
        return replace(self, y=y, residuals=-y * (-self.residuals).expm1())

    @property
    def rmse(self) -> list[float]:
        return self.residuals.square().nanmean(0).sqrt().tolist()

    @property
    def r_squared(self) -> list[float]:
        """1 − Σr² / Σ(y − ȳ)², unweighted; NaN for a constant output."""
        total = (self.y - self.y.nanmean(0)).square().nansum(0)
        highest = self.y.nan_to_num(-math.inf).amax(0)
        lowest = self.y.nan_to_num(math.inf).amin(0)
        explained = 1 - self.residuals.square().nansum(0) / total
        return explained.where(highest > lowest, math.nan).tolist()


def residual_tables(solution: Solution) -> list[ResidualTable]:
    """One for each experiment, or a single one if they are the groups of a table."""
    datasets = [experiment.dataset for experiment in solution.problem.experiments]
    tables = [ResidualTable.of(solution, index) for index in range(len(datasets))]
    tables = [table.unlogged() if one.is_log else table for table, one in zip(tables, datasets)]
    places = [dataset.rows for dataset in datasets if dataset.rows is not None]
    if not places:
        return tables
    order = torch.cat(places).argsort()
    y = torch.cat([table.y for table in tables])[order]
    residuals = torch.cat([table.residuals for table in tables])[order]
    return [ResidualTable(None, table_labels(solution.problem), y, residuals)]


def table_labels(problem: Problem) -> list[str]:
    """The labels of the outputs, where the groups of a table count as one experiment."""
    first = problem.experiments[0].dataset
    return problem.labels if first.rows is None else replace(first, name=None).output_labels


def chi_square(solution: Solution) -> float | None:
    """Σ (r / noise_std)², after any correlation is taken out; None if the noise was not given."""
    total = 0.0
    for index, experiment in enumerate(solution.problem.experiments):
        std = experiment.noise.known_std(experiment.dataset)
        if std is None:
            return None
        standardised = ResidualTable.of(solution, index).residuals / std
        if experiment.noise.correlation is not None and experiment.noise.couples_outputs:
            joint = standardised.nan_to_num().reshape(-1, 1)
            total += Full(experiment.noise.correlation).whiten(joint).square().sum().item()
            continue
        for column, output in enumerate(experiment.outputs):
            values = standardised[output.rows, column]
            if output.data.noise.correlated:
                values = output.data.noise.correlation.whiten(values[output.place.argsort(), None])
            total += values.square().sum().item()
    return total


def estimated_count(solution: Solution, settings: Settings) -> float:
    """The K of AIC and BIC: free parameters, noise levels and shapes, and hyperparameters."""
    problem = solution.problem
    count = solution.parameter_count
    pools = pools_of(problem.data, settings.method.has_discrepancy)
    scale_count = len(pools)
    if effects := problem.parameters.effects:  # each has a mean and a spread for its groups' values
        count = len(solution.theta) + sum(2 - len(effect.places) for effect in effects)
        scale_count = int(scale_pools(problem, settings).max()) + 1
    count += sum(problem.columns[first][0].noise.parameter_count for first, *_ in pools)
    count += 0 if solution.noise_is_known else scale_count
    return count + sum(len(HyperparameterSpace.of(data, settings)) for data in problem.data)


def log_likelihood(solution: Solution) -> float:
    """That of the measurements. The solution's own is that of the working data."""
    noises = [experiment.noise for experiment in solution.problem.experiments]
    datasets = [experiment.dataset for experiment in solution.problem.experiments]
    jacobian = sum(dataset.y.nansum().item() for dataset in datasets if dataset.is_log)
    return solution.log_likelihood - sum(noise.deviance() for noise in noises) / 2 - jacobian


def aic(solution: Solution, settings: Settings) -> float:
    return 2 * estimated_count(solution, settings) - 2 * log_likelihood(solution)


def bic(solution: Solution, settings: Settings) -> float:
    price = math.log(solution.problem.count)
    return price * estimated_count(solution, settings) - 2 * log_likelihood(solution)


def noise_stds(solution: Solution) -> list[float]:
    """That of each output as users see it: at weight 1 or, if it is known, its root mean square."""
    variances = list(solution.noise_variances)
    for k, (experiment, column) in enumerate(solution.problem.columns):
        noise = experiment.noise
        if noise.fixes_variance:
            variances[k] *= (1 / noise.row_weights(experiment.dataset)[:, column]).nanmean().item()
        elif noise.correlated and solution.errors == "averaged" and can_average(solution, k):
            # Taking the correlation out magnifies whatever the rule has left of the discrepancy.
            variances[k] = brief_average(solution, k).noise_variance
    return [variance**0.5 for variance in variances]
