"""The steps from a problem to an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchko.core.problem import Problem
from torchko.estimation.accuracy import TOLERANCE, assess
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import Covariance, first_covariance
from torchko.estimation.doubts import find_doubts
from torchko.estimation.estimate import Estimate
from torchko.estimation.objective import Objective, Point
from torchko.estimation.settings import Settings
from torchko.estimation.starts import contenders, resume, search
from torchko.estimation.tuning import Tuner, tune


@dataclass(frozen=True, eq=False)
class Outcome:
    estimate: Estimate
    converged: bool
    doubts: tuple[str, ...]
    contenders: Sequence[np.ndarray] = ()


def _natural_scale(point: Point) -> np.ndarray:
    """Each parameter's size, or if that is less, the change in it that would move an output by its own size."""
    with np.errstate(all="ignore"):
        reach = [
            block.data.mean.norm().item() / columns[:, 1:].norm(dim=0).cpu().numpy()
            for block, columns in zip(point.blocks, point.columns)
        ]
    return np.maximum(np.abs(point.theta), np.where(np.greater(reach, 0), reach, np.inf).min(0))


def fit_blocks(
    problem: Problem, blocks: Sequence[Block], settings: Settings, start: np.ndarray, known: Sequence[np.ndarray] = ()
) -> Outcome:
    """Estimate θ with the covariances held. `known` optima spare a search."""
    optima = resume(Objective(problem, blocks), known) or search(Objective(problem, blocks), start, settings)
    for _ in range(3):
        # A scale from a wild start or wide bounds would make differences too coarse at the optimum.
        best, scale = optima[0].point, problem.parameters.scale
        coarse = (natural := _natural_scale(best)) < scale / 100
        # A broken gradient can hide at the start, as a rate's does behind an amplitude of 0.
        checked = problem.rescaled(np.where(coarse, natural, scale)).checked(best.theta)
        same = all(new.simulator.mode == old.simulator.mode for new, old in zip(checked.studies, problem.studies))
        if same and not coarse.any():
            break
        problem, optima = checked, resume(Objective(checked, blocks), contenders(optima)) or optima
    estimate = Estimate(problem, optima[0].point)
    return Outcome(estimate, optima[0].converged, tuple(find_doubts(estimate, optima)), contenders(optima))


def fit_problem(
    problem: Problem, settings: Settings, covariances: Sequence[Covariance] = (), explore: bool = True
) -> Outcome:
    """Choose what is free of λ and ℓ, estimate θ, and climb the ladder of solvers until they are accurate.

    Without `explore`, the `covariances` given are taken to lie in the right valley.
    """
    covariances = list(covariances) or [first_covariance(settings, data) for data in problem.data]
    theta, edges = problem.parameters.start, list[str]()
    point = tune(problem, covariances, settings) if settings.tuned and explore else None
    known: Sequence[np.ndarray] = ()
    while True:
        if settings.tuned:
            tuner = Tuner(problem, settings)
            point = point or tuner.polish(Objective(problem, list(map(Block.of, problem.data, covariances))).at(theta))
            point, edges = tuner.edges(point)
            covariances, theta = [block.covariance for block in point.blocks], point.theta
        outcome = fit_blocks(problem, list(map(Block.of, problem.data, covariances)), settings, theta, known)
        problem = outcome.estimate.problem
        accuracy, theta = assess(outcome.estimate), outcome.estimate.theta
        better = [
            each.climbed(data) if lacking else each
            for each, data, lacking in zip(covariances, problem.data, accuracy.lacking)
        ]
        if better == covariances:
            break
        covariances, known, point = better, outcome.contenders, None
        del outcome  # frees the old factors before the new ones are built
    doubts = [*outcome.doubts, *edges]
    if accuracy.error > TOLERANCE:
        size = (
            f"theta may be off by about {accuracy.error:.2g} standard errors"
            if len(theta)
            else f"the fitted curve may be off by about {max(accuracy.slack) ** 0.5:.2g}"
        )
        doubts.append(f"The low-rank solver reached its largest rank, and {size}. Raise lam, nu or lengthscale.")
    estimate = replace(outcome.estimate, solver_error=accuracy.error, slack=accuracy.slack)
    return replace(outcome, estimate=estimate, doubts=tuple(doubts))
