"""Adaptive predictions for the experiments of a solution. Each output has an average of its own."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchko._utils.memory import in_blocks
from torchko.inference.adaptive.average import Average
from torchko.inference.adaptive.trend import Trend
from torchko.inference.settings import Settings
from torchko.inference.solution import Moments, Solution
from torchko.model.learnt_noise import held_out_excess, working_values

QUICK_SIZE = 1000
"""The inputs whose eigendecomposition takes a blink."""

_LEAST_DOF = 3  # with fewer, λ cannot be told from σ²
_PREDICTION_WIDTH = 4  # about how many numbers a prediction holds for each row


def average_of(solution: Solution, settings: Settings, k: int) -> Average:
    """That of output k, computed on first use. It means little unless `can_adapt`."""

    def compute() -> Average:
        output = solution.outputs[k]
        augmented = augmented_residuals(solution, settings)[k]
        return Average.of(output.data, output.covariance, augmented, solution.linearisation.penalty)

    return solution.once(("average", k), compute)


def quick_average(solution: Solution, settings: Settings, k: int) -> Average:
    """`average_of`, but on large data that of a sample, so that a summary does not wait."""
    output = solution.outputs[k]
    if len(output.data) <= QUICK_SIZE:
        return average_of(solution, settings, k)

    def compute() -> Average:
        rows = output.data.sample(QUICK_SIZE)
        augmented = augmented_residuals(solution, settings)[k][rows]
        covariance = output.covariance.for_subsample()
        prior = solution.linearisation.penalty
        return Average.of(output.data.take(rows), covariance, augmented, prior)

    return solution.once(("quick average", k), compute)


def can_adapt(solution: Solution, settings: Settings, k: int) -> bool:
    """Whether output k has data to spare, once it has determined its own trend."""

    def compute() -> bool:
        data = solution.outputs[k].data
        augmented = augmented_residuals(solution, settings)[k]
        spent = Trend.of(data, augmented, solution.linearisation.penalty).flat_count
        return len(data) > spent and (solution.noise_is_known or data.count >= spent + _LEAST_DOF)

    return solution.once(("can adapt", k), compute)


def augmented_residuals(solution: Solution, settings: Settings) -> Sequence[Tensor]:
    """[r J] of each output at θ̂. The linearisation of "l2" is that of its smoother."""
    if settings.method != "l2":
        return solution.linearisation.augmented
    return solution.once("augmented", partial(solution.problem.augmented_residuals, solution.theta))


def predict(solution: Solution, index: int, averages: dict[int, Average], x: Tensor) -> Moments:
    """Reality in experiment `index` at `x`. Only the columns that have `averages` are filled."""
    experiment = solution.problem.experiments[index]
    if not len(x):
        return Moments(*x.new_empty(3, 0, len(experiment.outputs)))
    block = partial(_predict_block, solution, index, averages)
    if experiment.dataset.series is not None:
        return Moments(*block(x).unbind(2))
    width = _PREDICTION_WIDTH
    if experiment.simulator.error is not None:
        width = len(experiment.x) * len(experiment.outputs) ** 2
    return Moments(*in_blocks(block, x, width).unbind(2))


def _predict_block(
    solution: Solution, index: int, averages: dict[int, Average], x: Tensor
) -> Tensor:
    """The fields of `Moments` along a last axis."""
    experiment = solution.problem.experiments[index]
    theta = solution.problem.tensor(solution.theta)
    simulator, inputs = experiment.simulator_for(x)
    value, jacobian = simulator.linearise(inputs, theta)
    correction = torch.full_like(value, math.nan)
    variance = torch.full_like(value, math.nan)
    for column, average in averages.items():
        correction[:, column], variance[:, column] = average.predict(x, jacobian[..., column].T)

    error = experiment.simulator.error
    if error is not None:
        weights = value.new_zeros(*value.shape, len(experiment.x), value.shape[1])
        for column, average in averages.items():
            seen = experiment.outputs[column].inputs
            weights[:, column, :, column][:, seen] = average.smoother(x, jacobian[..., column].T)
        variance += error.remaining_variance(x, experiment.x, theta, weights)
    return torch.stack([value, correction, variance], 2)


def leave_one_out(
    solution: Solution, settings: Settings, index: int, averages: dict[int, Average]
) -> Moments:
    """Each row of an experiment from all the others, in the columns that have `averages`."""
    experiment = solution.problem.experiments[index]
    dataset = experiment.dataset
    weights = experiment.noise.row_weights(dataset)
    y = working_values(experiment.noise, dataset)
    excess = held_out_excess(experiment.noise, dataset)
    moments = Moments(*dataset.y.new_full((3, *dataset.y.shape), math.nan))
    for column, average in averages.items():
        output = experiment.outputs[column]
        cells = (output.rows, column)
        k = solution.problem.outputs_of(index)[column]
        value = (output.data.y - augmented_residuals(solution, settings)[k][:, 0])[output.place]
        error, variance = average.leave_one_out(output.place, y[cells], weights[cells])
        moments.simulator[cells] = value
        moments.discrepancy[cells] = y[cells] - error - value
        moments.variance[cells] = variance + average.noise_variance * excess[cells]
    return moments
