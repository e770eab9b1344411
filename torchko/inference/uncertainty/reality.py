"""Adaptive predictions for the experiments of a solution. Each output has an average of its own."""

import math
from functools import partial

from torch import Tensor

from torchko.inference.covariances import Covariance
from torchko.inference.optimise.least_squares import rank_cutoff
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.solution import Corrector, Moments, Solution
from torchko.inference.tuning.criteria import Trend
from torchko.inference.uncertainty.average import Average
from torchko.inference.uncertainty.nodes import Lattice
from torchko.model.data.observations import Observations
from torchko.model.kernels.base import Matern
from torchko.model.parameters.penalty import LocalPenalty

QUICK_SIZE = 1000
"""The most inputs on which a summary waits for eigendecompositions."""

LEAST_DOF = 3
"""With fewer degrees of freedom, λ cannot be told from σ²."""


def average_of(solution: Solution, k: int) -> Average:
    """The average of output k, computed on first use. It means little unless `can_adapt`."""

    def compute() -> Average:
        point = solution.linearisation
        output = point.outputs[k]
        cutoff = solution.once("cutoff", partial(rank_cutoff, point, solution.problem))
        augmented = point.augmented[k]
        return Average.of(output.data, output.covariance, augmented, point.penalty, cutoff=cutoff)

    return solution.once(("average", k), compute)


def quick_average(solution: Solution, k: int) -> Average:
    """`average_of`, but on large data that of a sample, so that a summary does not wait."""
    if len(solution.outputs[k].data) <= QUICK_SIZE:
        return average_of(solution, k)
    return solution.once(("quick average", k), lambda: Average.of(*_sample(solution, k)))


def smooth_output(solution: Solution, k: int) -> OutputLikelihood:
    """The best node of `quick_average`, or the best at the default ℓ if that node's is shorter.

    A short lengthscale would pass serial noise off as a discrepancy.
    """
    best = quick_average(solution, k).best.output
    kernel = best.covariance.kernel
    default = solution.outputs[k].data.half_range.where(kernel.lengthscale.isfinite(), math.inf)
    if not isinstance(kernel, Matern) or bool((kernel.lengthscale >= default).all()):
        return best
    data, covariance, augmented, prior = _sample(solution, k)
    longer = covariance.at(kernel.lengthscale.maximum(default))
    _, nodes = Lattice.of(data, longer, augmented, prior).rows(0, [0])
    (output,) = nodes.best().grid.outputs()
    return output


def _sample(
    solution: Solution, k: int
) -> tuple[Observations, Covariance, Tensor, LocalPenalty | None]:
    """The arguments of an average over at most `QUICK_SIZE` inputs of output k."""
    output = solution.outputs[k]
    rows = output.data.sample(QUICK_SIZE)
    augmented = solution.linearisation.augmented[k][rows]
    covariance = output.covariance.for_subsample()
    return output.data.take(rows), covariance, augmented, solution.linearisation.penalty


def can_adapt(solution: Solution, k: int) -> bool:
    """Whether output k has data to spare, once it has determined its own trend."""

    def compute() -> bool:
        data = solution.outputs[k].data
        augmented = solution.linearisation.augmented[k]
        prior = solution.linearisation.penalty
        spent = Trend.of(data, augmented, None if prior is None else prior.root).flat_count
        return len(data) > spent and (solution.noise_is_known or data.count >= spent + LEAST_DOF)

    return solution.once(("can adapt", k), compute)


def predict(solution: Solution, index: int, averages: dict[int, Average], x: Tensor) -> Moments:
    """Reality in experiment `index` at `x`. Only the columns that have `averages` are filled."""
    return solution.predict_by(index, x, [corrector(solution, index, averages)])[0]


def corrector(solution: Solution, index: int, averages: dict[int, Average]) -> Corrector:
    return partial(_correct, solution, index, averages)


def _correct(
    solution: Solution, index: int, averages: dict[int, Average], x: Tensor, jacobian: Tensor
) -> tuple[Tensor, Tensor]:
    experiment = solution.problem.experiments[index]
    correction = x.new_full((len(x), len(experiment.outputs)), math.nan)
    variance = correction.clone()
    for column, average in averages.items():
        correction[:, column], variance[:, column] = average.predict(x, jacobian[..., column].T)

    error = experiment.simulator.error
    if error is not None:
        weights = x.new_zeros(*variance.shape, len(experiment.x), len(experiment.outputs))
        for column, average in averages.items():
            seen = experiment.outputs[column].inputs
            weights[:, column, :, column][:, seen] = average.smoother(x, jacobian[..., column].T)
        theta = solution.problem.tensor(solution.theta)
        variance += error.remaining_variance(x, experiment.x, theta, weights)
    return correction, variance


def leave_one_out(solution: Solution, index: int, averages: dict[int, Average]) -> Moments:
    """Each row of an experiment from all the others, in the columns that have `averages`."""
    predictors = {column: one.leave_one_out for column, one in averages.items()}
    noise_variances = {column: one.noise_variance for column, one in averages.items()}
    return solution.leave_one_out_by(index, predictors, noise_variances)
