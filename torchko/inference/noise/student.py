"""Student's t noise, whose degrees of freedom ν are learnt.

A row whose error is z scales counts with the weight u = (ν + 1) / (ν + z²) (Lange, Little and
Taylor, 1989). But those weights overstate the information, and would give random shares of a
discrepancy to θ. So the rows keep one weight a, about the t's information (ν + 1) / (ν + 3), and
each value moves to m + (u/a)(y − m), where m is the fit. These pseudo-data have the same best fit,
and the formulas for normal noise give them the sandwich covariance of a robust estimate. Only a
gross outlier also loses its weight, since it says nothing of the signal where it lies.

z is the error of predicting a row from the others, so that none can hide by pulling the fit.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
import torch
from scipy import special
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, NotFiniteError
from torchko._utils.progress import OutOfRuns
from torchko._utils.repeatable import median
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.noise.family import (
    LearntNoise,
    LinearProblem,
    Pool,
    Shape,
    least_noise_variance,
)
from torchko.inference.problem import Problem
from torchko.inference.solution import Solution
from torchko.model.data.dataset import Dataset

_LEAST_DOF = 3.0  # resists a quarter of the rows, and still has a variance
_MOST_DOF = 100.0  # as good as normal
_LEAST_WEIGHT = 1e-4  # of an outlier; a floor keeps its pseudo-value near the data
_OUTLIER_WEIGHT = 0.25  # a row with a smaller u is named
_MOST_DEPARTURE = 1.5  # from the information of the t; more comes only from too few rows
_TAIL_TOLERANCE = 1e-5  # in 1/ν
_LOG_TOLERANCE = 1e-8
_MOST_OUTLIERS = 0.2  # of the values; at a quarter, the t gives way to them
_FEW_OUTLIERS = 2  # so few are no pattern, whatever their share

# A spike is a value far from the median of its neighbours. A robust fit starts without them.
_NEIGHBOURS = 7  # with the row itself; up to three of them may be wrong
_FAR = 8.0  # in median steps between neighbours: over five standard deviations of normal noise
_BULK = (0.15, 0.85)  # quantiles that outliers do not reach


@dataclass(frozen=True, eq=False)
class StudentNoise(LearntNoise):
    """Student's t, as the normal noise around pseudo-data that gives the same fit and information.

    The variance at weight 1 is the square of the t's scale.

    Attributes:
        outliers: The values that count for little, `(n, k)`.
        dof: The degrees of freedom of each output.
    """

    kind = "student"
    parameter_count = 1
    explains = ("outliers",)
    stored = ("pseudo", "outliers", "dof", "gain")

    outliers: Tensor | None = None
    dof: tuple[float, ...] = ()

    @classmethod
    def pilot(cls, fit: Callable[[Problem], Solution], problem: Problem) -> Solution:
        """A gross outlier can bend the simulator through itself, and so never stand out.

        So a fit without the spikes of y competes. It loses if they are peaks of the simulator. So
        does one at equal weights, since an outlier with a tiny error bar need be no spike.
        """
        noises = [experiment.noise for experiment in problem.experiments]
        without_spikes = list(noises)
        evened = list(noises)
        for index, experiment in enumerate(problem.experiments):
            noise = experiment.noise
            if isinstance(noise, cls):
                shapes = [_without_spikes(experiment, k) for k in range(len(experiment.outputs))]
                without = noise.with_shapes(experiment, shapes)
                if without.outliers is not None and without.outliers.any():
                    without_spikes[index] = without
                if noise.weight is not None and (noise.weight != noise.weight[0]).any():
                    evened[index] = replace(noise, learnt=1 / noise.weight)
        rivals = [
            fit(problem.with_noises(one)) for one in (without_spikes, evened) if one != noises
        ]
        try:
            rivals.append(fit(problem))
        except (NotFiniteError, OutOfRuns):
            if not rivals:
                raise
        if len(rivals) == 1:
            return rivals[0]
        return min(rivals, key=lambda found: _robust_deviance(problem, found))

    def start(self, experiment: PreparedExperiment, simulated: Sequence[Tensor]) -> Self:
        """A flexible discrepancy would pass through any outlier that it saw."""
        shapes = [_without_spikes(experiment, k, values) for k, values in enumerate(simulated)]
        return self.with_shapes(experiment, shapes)

    @classmethod
    def update(cls, pool: Pool) -> Shape:
        """One step towards the best fit under the t that suits the errors of the rows."""
        rows = pool.rows
        least_variance = least_noise_variance(rows.y, rows.weight)
        squares = rows.error.square() / (1 / rows.weight + rows.uncertainty)
        on_host = torch.cat([squares, least_variance[None]]).cpu().numpy()  # in one trip
        variance, dof = _fit_t(on_host[:-1], pool.known_variance, float(on_host[-1]))
        squares = squares / variance
        trust = (dof + 1) / (dof + squares)
        outliers = trust < _OUTLIER_WEIGHT
        # The error of a gross outlier is its own, however much finer it claims to be than the fit.
        grossness = (1 - trust / _OUTLIER_WEIGHT).clamp_min(0)
        fineness = rows.weight * rows.uncertainty.minimum(1 / rows.weight.median())
        trust = trust / (1 + grossness * (fineness - 1).clamp_min(0))

        information = (dof + 1) / (dof + 3)
        kept = (trust.square() * squares / information).clamp(_LEAST_WEIGHT, 1)
        kept = kept.where(squares > dof, 1.0)
        learnt = information * kept
        if pool.known_variance is None:
            slope, spread = _sandwich(squares, trust, kept, dof)
            learnt = slope**2 / spread * kept
            trust = slope / spread * trust
        residual = rows.error / (1 + trust * rows.weight * rows.uncertainty)
        signal = rows.held_out + trust * rows.weight * rows.uncertainty * residual
        pseudo_residual = trust / learnt * residual

        as_student = (dof + 1) * torch.log1p(rows.weight * residual.square() / (dof * variance))
        as_student += _t_constant(dof) + (variance / rows.weight).log()
        return {
            "pseudo": signal + pseudo_residual,
            "learnt": learnt,
            "outliers": outliers,
            "gain": rows.normal_deviance(pseudo_residual, learnt) - as_student,
            "dof": dof,
        }

    def new_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        dof = mean.new_tensor(self.dof)
        return variance * (dof / (dof - 2))

    def held_out_excess(self, dataset: Dataset) -> Tensor:
        measured = self.new_variance(dataset.y, 1 / self.as_given().row_weights(dataset))
        return measured - 1 / self.row_weights(dataset)

    def describe(self, column: int, size: str) -> str:
        return f"{size}, the scale of Student's t with {self.dof[column]:.3g} degrees of freedom"

    def findings(self, pool: Sequence[tuple[PreparedExperiment, int]]) -> list[Diagnostic]:
        return [found for member in pool for found in _discounted(*member)]


def _discounted(experiment: PreparedExperiment, column: int) -> list[Diagnostic]:
    noise = experiment.noise
    if not isinstance(noise, StudentNoise) or noise.outliers is None:
        return []
    outliers = noise.outliers[:, column]
    count = int(outliers.sum())
    if not count:
        return []
    dataset = experiment.dataset
    total = experiment.outputs[column].data.count
    finding = (
        f"{noise} discounted {count} of the {total} values of {dataset.output_labels[column]} "
        f"as outliers: {dataset.describe_rows(outliers)}."
    )
    if count <= max(_MOST_OUTLIERS * total, _FEW_OUTLIERS):
        return [Diagnostic.note("outliers_discounted", finding)]
    message = (
        f"{finding} So many are more likely a part of the data that the simulator misses, or a "
        "spread that varies. Look at them, and at the residuals."
    )
    return [Diagnostic.warning("many_outliers", message)]


def _without_spikes(
    experiment: PreparedExperiment, column: int, simulated: Tensor | None = None
) -> Shape:
    """Normal noise, in which the spikes of y − `simulated` give way to their local medians.

    Without `simulated`, a spike must also stand out by more than the bulk of all values spans.
    """
    rows = experiment.outputs[column].rows
    y = experiment.dataset.y[rows, column]
    values = y if simulated is None else y - simulated
    neighbours = values[_neighbours(experiment.dataset, rows)]
    medians = median(neighbours, 1)
    distance = (values - medians).abs()
    spikes = distance > _FAR * (neighbours[:, 1:3] - neighbours[:, :1]).abs().median()
    if simulated is None:
        low, high = np.quantile(y.cpu().numpy(), _BULK)
        spikes &= distance > high - low
    else:
        medians = simulated + medians
    learnt = torch.ones_like(y).masked_fill(spikes, _LEAST_WEIGHT)
    return {"pseudo": medians.where(spikes, y), "learnt": learnt, "outliers": spikes}


def _neighbours(dataset: Dataset, rows: Tensor | slice) -> Tensor:
    """The nearest rows to each, `(n, neighbours)`, from the nearest on."""
    x = dataset.x if dataset.series is None else dataset.series.steps[:, None]
    points = x[rows].cpu().numpy()
    ranges = np.ptp(points, axis=0)
    points = points / np.where(ranges > 0, ranges, 1)
    _, nearest = scipy.spatial.KDTree(points).query(points, k=min(_NEIGHBOURS, len(points)))
    return torch.as_tensor(nearest, device=x.device)


def _sandwich(squares: Tensor, trust: Tensor, kept: Tensor, dof: float) -> tuple[Tensor, Tensor]:
    """The mean slope and the mean square of ψ = uz, for the rows that keep their weight.

    Under a true t both equal its information. Normal noise with a few outliers has more.
    """
    information = (dof + 1) / (dof + 3)
    slope = (trust * (dof - squares) / (dof + squares)).sum() / kept.sum()
    spread = (trust.square() * squares / kept).mean()
    limits = (information / _MOST_DEPARTURE, information * _MOST_DEPARTURE)
    return slope.clamp(*limits), spread.clamp(*limits)


def _robust_deviance(problem: Problem, solution: Solution) -> float:
    """Of the simulator alone on `problem`'s data, under the heaviest tails at their best scale."""
    linear = LinearProblem.of(solution)
    deviance = 0.0
    for k, (experiment, column) in enumerate(problem.columns):
        cells = (experiment.outputs[column].rows, column)
        y = experiment.dataset.y[cells]
        weight = experiment.noise.row_weights(experiment.dataset)[cells]
        squares = (weight * (y - linear.simulated(k)).square()).cpu().numpy()
        variance = _best_variance(squares, _LEAST_DOF, least_noise_variance(y, weight).item())
        deviance += len(y) * _mean_deviance(squares, variance, _LEAST_DOF)
    return deviance


def _mean_deviance(squares: np.ndarray, variance: float, dof: float) -> float:
    misfit = (dof + 1) * np.log1p(squares / (dof * variance)).mean()
    return misfit + _t_constant(dof) + math.log(variance)


def _t_constant(dof: float) -> float:
    """−2 log of the density at 0."""
    return math.log(dof) + 2 * special.betaln(dof / 2, 0.5)


def _fit_t(squares: np.ndarray, known: float | None, least: float) -> tuple[float, float]:
    """The square of the scale, and ν, by maximum likelihood from squared errors."""

    def variance_at(dof: float) -> float:
        return _best_variance(squares, dof, least) if known is None else known

    def deviance(tail: float) -> float:
        return _mean_deviance(squares, variance_at(1 / tail), 1 / tail)

    tails = (1 / _MOST_DOF, 1 / _LEAST_DOF)
    best = scipy.optimize.minimize_scalar(
        deviance, bounds=tails, options={"xatol": _TAIL_TOLERANCE}
    )
    dof = float(1 / best.x)
    return variance_at(dof), dof


def _best_variance(squares: np.ndarray, dof: float, least: float) -> float:
    """The root of mean(u z²) = 1, which is unique and at most the mean square."""

    def excess(log_variance: float) -> float:
        return (dof + 1) * (squares / (dof * math.exp(log_variance) + squares)).mean() - 1

    lowest = math.log(least)
    if excess(lowest) <= 0:
        return least
    highest = math.log(2 * squares.mean())
    return math.exp(scipy.optimize.brentq(excess, lowest, highest, xtol=_LOG_TOLERANCE))
