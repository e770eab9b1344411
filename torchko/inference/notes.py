"""Notes for the summary. They are worked out only when asked for, so a fit does not pay."""

import math

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.errors import FactorError
from torchko.inference.adaptive.average import Average
from torchko.inference.adaptive.reality import average_of, can_adapt
from torchko.inference.linearisation import Linearisation
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.inference.settings import RULES, Settings
from torchko.inference.solution import Solution
from torchko.inference.tuning.criteria import reml
from torchko.inference.tuning.hyperparameters import log_grid, nugget_range

_CLEARLY_BETTER = 10.8  # in deviance: the 99.9% point of χ²₁
_MOST_INPUTS = 1000  # keeps the test's eigendecomposition to a blink
_NUGGET_SPACING = 0.7  # in the logarithm: a factor of 2
_LEAST_DOF = 3  # with fewer, λ cannot be told from σ²
_EXACT = 1e4  # roundings of y, within which the residuals say nothing of λ


def notes(solution: Solution, settings: Settings) -> list[Diagnostic]:
    return _rejected_rule(solution, settings) + omitted_values(solution.problem)


def omitted_values(problem: Problem) -> list[Diagnostic]:
    omitted = sum(experiment.dataset.omitted for experiment in problem.experiments)
    if not omitted:
        return []
    subject = "values were" if omitted > 1 else "value was"
    return [Diagnostic.note("omitted_values", f"{omitted} missing {subject} omitted.")]


def rejected_outputs(solution: Solution, settings: Settings) -> list[int]:
    """The outputs whose λ came from a rule that their data reject. Their bands count the bias."""
    return list(_better_nuggets(solution, settings))


def _better_nuggets(solution: Solution, settings: Settings) -> dict[int, float]:
    """A likelihood-ratio test of the rule: for each output that rejects it, a far better nugget."""
    if settings.method in ("ls", "l2") or settings.lam not in RULES or solution.dof < _LEAST_DOF:
        return {}

    def compute() -> dict[int, float]:
        found = {}
        for k in range(len(solution.outputs)):
            better = _clearly_better_nugget(solution.linearisation, k)
            if better is not None and can_adapt(solution, settings, k):
                found[k] = better
        return found

    return solution.once("better nuggets", compute)


def _rejected_rule(solution: Solution, settings: Settings) -> list[Diagnostic]:
    found = []
    for k, better in _better_nuggets(solution, settings).items():
        is_smooth = better < solution.outputs[k].nugget
        effect = "smooths the discrepancy away" if is_smooth else "is too small"
        where = f" for {solution.problem.labels[k]}" if len(solution.outputs) > 1 else ""
        noise_std = math.sqrt(_shown_noise_variance(solution, settings, k))
        message = (
            f'The data clearly reject lam="{settings.lam}"{where}: it {effect}. They show a noise '
            f"std of about {noise_std:.2g}. The bands of predictions count the bias; for a closer "
            'curve and narrower bands, predict with adaptive=True, or fit with lam="reml".'
        )
        found.append(Diagnostic.note("lam_rejected", message))
    return found


def _shown_noise_variance(solution: Solution, settings: Settings, k: int) -> float:
    """That of the adaptive predictor; on large data from a sample, so that a summary is quick."""
    output = solution.outputs[k]
    if len(output.data) <= _MOST_INPUTS:
        return average_of(solution, settings, k).noise_variance
    point = solution.linearisation
    rows = output.data.sample(_MOST_INPUTS)
    covariance = output.covariance.for_subsample()
    average = Average.of(
        output.data.take(rows), covariance, point.augmented[k][rows], point.penalty
    )
    return average.noise_variance


def _clearly_better_nugget(point: Linearisation, k: int) -> float | None:
    """The best nugget of output k on some of its rows, if the present one is clearly worse."""
    output = point.outputs[k]
    rows = output.data.sample(_MOST_INPUTS)
    data = output.data.take(rows)
    if data.count < len(point.theta) + _LEAST_DOF or point.fits_exactly(k, _EXACT):
        return None
    augmented = point.augmented[k][rows]
    family = output.covariance.for_subsample().family(data)
    ends = nugget_range(data, output.covariance.kernel.variance)
    nuggets = [output.nugget, *np.exp(log_grid(np.log(ends), _NUGGET_SPACING))]
    values = np.full(len(nuggets), np.inf)
    for index, nugget in enumerate(nuggets):
        try:
            trial = OutputLikelihood(data, output.covariance.at(nugget=nugget), family(nugget))
        except FactorError:
            continue
        values[index] = _linearised_reml(trial, point.theta, augmented)
    return nuggets[values.argmin()] if values[0] - values.min() > _CLEARLY_BETTER else None


def _linearised_reml(output: OutputLikelihood, theta: np.ndarray, augmented: Tensor) -> float:
    """REML with θ refitted as if the simulator were linear in it."""
    r_factor = output.r_factor(augmented)
    step = Linearisation(theta, [output], [augmented], [r_factor]).gauss_newton().step
    r_factor[:, 0] -= r_factor[:, 1:] @ step
    return reml(Linearisation(theta, [output], [augmented], [r_factor]))
