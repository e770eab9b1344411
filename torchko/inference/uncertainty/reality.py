"""Adaptive predictions for the experiments of a solution. Each output has an average of its own."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchko.inference.experiment import PreparedExperiment
from torchko.inference.joint import by_output
from torchko.inference.linearisation import EXACT
from torchko.inference.optimise.least_squares import rank_cutoff
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.solution import Corrector, Moments, Solution
from torchko.inference.uncertainty.average import Average
from torchko.inference.uncertainty.nodes import Lattice
from torchko.model.kernels.base import Matern
from torchko.model.parameters.penalty import LocalPenalty

QUICK_SIZE = 1000
"""The most inputs on which a summary waits for eigendecompositions."""

LEAST_DOF = 3
"""With fewer degrees of freedom, λ cannot be told from σ²."""

# The prior odds of a rule's λ and ℓ against all the nodes, in a band. At even odds, a discrepancy
# that the rows can hardly tell from noise leaves the band too narrow.
_RULE_ODDS = 1 / 25


def average_of(solution: Solution, k: int, flat: bool = False) -> Average:
    """The plain average of output k, computed on first use. It means little unless `can_adapt`.

    If `flat`, the prior of θ is left out.
    """

    def compute() -> Average:
        lattice = _lattice(solution, k, flat)
        return Average.found(lattice, lattice.search())

    return solution.once(("average", k, _prior(solution, k, flat) is None), compute)


def quick_average(solution: Solution, k: int, flat: bool = False) -> Average:
    """`average_of`, but on large data that of a sample, and whatever solver the fit was given."""
    lattice = _lattice(solution, k, flat)
    is_free = lattice.covariance.solver == "auto"
    if len(lattice.data) <= (QUICK_SIZE if is_free else lattice.policy.small):
        return average_of(solution, k, flat)

    def compute() -> Average:
        sample = lattice.on_sample(QUICK_SIZE)
        sample = replace(sample, variants=sample.data.noise.variants())
        return Average.found(sample, sample.search())

    return solution.once(("quick", lattice), compute)


def brief_average(solution: Solution, k: int, flat: bool = False) -> Average:
    """That behind the errors of θ, which a summary must not wait for.

    A discrepancy that shows in a sample of large data limits θ about as much there as in them all.
    A fainter one takes all the data to see or to rule out, so then a few nodes are fitted to them.
    """
    quick = quick_average(solution, k, flat)
    if len(solution.outputs[k].data) <= QUICK_SIZE or quick.shows_discrepancy:
        return quick
    lattice = _lattice(solution, k, flat)
    return solution.once(
        ("brief", quick), lambda: Average.found(lattice, lattice.search_briefly(quick.place))
    )


def shaped_average(solution: Solution, k: int, adaptive: bool) -> Average:
    """That behind predictions. For a mere band where no discrepancy shows, a few nodes will do."""
    is_brief = not adaptive and not brief_average(solution, k).shows_discrepancy
    plain = brief_average(solution, k) if is_brief else average_of(solution, k)
    return solution.once(("shaped", plain), plain.with_shapes)


def rule_weight(solution: Solution, k: int, average: Average) -> float:
    """The posterior weight of the fit's own λ and ℓ, beside all the nodes of an `average`."""

    def compute() -> float:
        rule = average.node_of(solution.outputs[k])
        return (math.log(_RULE_ODDS) + (average.evidence - rule.deviance) / 2).sigmoid().item()

    return solution.once(("rule weight", average), compute)


def _lattice(solution: Solution, k: int, flat: bool) -> Lattice:
    def compute() -> Lattice:
        point = solution.linearisation
        output = point.outputs[k]
        cutoff = solution.once("cutoff", partial(rank_cutoff, point, solution.problem))
        lattice = Lattice.of(output.data, output.covariance, point.blocks[k], prior, cutoff=cutoff)
        if len(point.outputs) == 1:
            return lattice
        return replace(lattice, shared=solution.once("decompositions", dict))

    prior = _prior(solution, k, flat)
    return solution.once(("lattice", k, prior is None), compute)


def _prior(solution: Solution, k: int, flat: bool = False) -> LocalPenalty | None:
    """With the curvature in those parameters alone that act on output k."""
    prior = solution.linearisation.penalty
    if prior is None or flat:
        return None
    root = prior.root[:, solution.problem.places[k]]
    return replace(prior, root=root[root.any(1)])


def smooth_output(solution: Solution, k: int) -> OutputLikelihood:
    """The best node of `quick_average`, or the best at the default ℓ if that node's is shorter.

    A short lengthscale would pass serial noise off as a discrepancy.
    """
    best = quick_average(solution, k).best.output
    kernel = best.covariance.kernel
    default = solution.outputs[k].data.half_range.where(kernel.lengthscale.isfinite(), math.inf)
    if not isinstance(kernel, Matern) or bool((kernel.lengthscale >= default).all()):
        return best
    sample = _lattice(solution, k, flat=False).on_sample(QUICK_SIZE)
    longer = replace(sample, covariance=sample.covariance.at(kernel.lengthscale.maximum(default)))
    _, nodes = longer.rows(0, [0])
    (output,) = nodes.best().grid.outputs()
    return output


def can_adapt(solution: Solution, k: int, flat: bool = False) -> bool:
    """Whether output k has data to spare, once it has determined its own trend."""
    data = solution.outputs[k].data

    def has_enough(spent: int) -> bool:
        return len(data) > spent and (solution.noise_is_known or data.count >= spent + LEAST_DOF)

    if has_enough(len(solution.problem.places[k])):
        return True
    with torch.inference_mode(False):
        return has_enough(_lattice(solution, k, flat).trend.flat_count)


def can_average(solution: Solution, k: int, flat: bool = False) -> bool:
    """Whether output k can also say anything against a rule: not if it is fitted to rounding."""
    return can_adapt(solution, k, flat) and not solution.linearisation.fits_exactly(k, EXACT)


def predict(solution: Solution, index: int, averages: dict[int, Average], x: Tensor) -> Moments:
    """Reality in experiment `index` at `x`. Only the columns that have `averages` are filled."""
    return solution.predict_by(index, x, [corrector(solution, index, averages)])[0]


def corrector(solution: Solution, index: int, averages: dict[int, Average]) -> Corrector:
    return partial(_correct, solution, index, averages)


def _correct(
    solution: Solution, index: int, averages: dict[int, Average], x: Tensor, jacobian: Tensor
) -> tuple[Tensor, Tensor]:
    experiment = solution.problem.experiments[index]
    jacobian = jacobian[experiment.simulator.places.tolist()]
    correction = x.new_full((len(x), len(experiment.outputs)), math.nan)
    variance = correction.clone()
    for column, average in averages.items():
        correction[:, column], variance[:, column] = average.predict(x, jacobian[..., column].T)

    error = experiment.simulator.error
    if error is not None:
        weights = _data_weights(experiment, averages, x, jacobian)
        theta = solution.problem.tensor(solution.theta)
        variance += error.remaining_variance(x, experiment.x, theta, weights)
    return correction, variance


def covariance(solution: Solution, index: int, averages: dict[int, Average], x: Tensor) -> Tensor:
    """That of `predict`, as in `Joint`. It is 0 in the columns that have no average."""
    experiment = solution.problem.experiments[index]
    jacobian = solution.linearise_at(index, x)[1][experiment.simulator.places.tolist()]
    blocks = [x.new_zeros(len(x), len(x)) for _ in experiment.outputs]
    for column, average in averages.items():
        blocks[column] = average.covariance(x, jacobian[..., column].T)
    error = experiment.simulator.error
    if error is None:
        return by_output(blocks)
    weights = _data_weights(experiment, averages, x, jacobian)
    theta = solution.problem.tensor(solution.theta)
    return by_output(blocks) + error.remaining_covariance(x, experiment.x, theta, weights)


def _data_weights(
    experiment: PreparedExperiment, averages: dict[int, Average], x: Tensor, jacobian: Tensor
) -> Tensor:
    """The weight of each datum in each correction at `x`, `(m, outputs, N, outputs)`."""
    outputs = len(experiment.outputs)
    weights = x.new_zeros(len(x), outputs, len(experiment.x), outputs)
    for column, average in averages.items():
        seen = experiment.outputs[column].inputs
        weights[:, column, :, column][:, seen] = average.smoother(x, jacobian[..., column].T)
    return weights


def leave_one_out(solution: Solution, index: int, averages: dict[int, Average]) -> Moments:
    """Each row of an experiment from all the others, in the columns that have `averages`."""
    predictors = {column: one.leave_one_out for column, one in averages.items()}
    noise_variances = {column: one.noise_variance for column, one in averages.items()}
    return solution.leave_one_out_by(index, predictors, noise_variances)
