"""The steps from a problem to a solution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchko._utils.diagnostics import Diagnostic
from torchko.inference.covariances import Covariance, initial_covariance
from torchko.inference.diagnostics.accuracy import assess
from torchko.inference.diagnostics.checks import SELDOM_FOUND
from torchko.inference.likelihood import Likelihood
from torchko.inference.optimise.theta import fit_theta
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.tuning.edges import try_edges
from torchko.inference.tuning.search import tune
from torchko.inference.tuning.tuner import Tuner
from torchko.solvers.lowrank import LowRank


def fit_problem(
    problem: Problem,
    settings: Settings,
    covariances: Sequence[Covariance] = (),
    explore: bool = True,
) -> Solution:
    """Choose what is free of λ and ℓ, estimate θ, and move to better solvers until they suffice.

    Args:
        problem: A checked problem.
        settings: The estimator's options.
        covariances: Where to start; by default from what `settings` ask for.
        explore: False if the `covariances` given are already near the best.
    """
    covariances = list(covariances) or [initial_covariance(settings, data) for data in problem.data]
    theta = problem.box.start
    known: Sequence[np.ndarray] = ()
    is_lone = False
    on_edges: list[Diagnostic] = []
    smaller: dict[int, LowRank] = {}
    while True:
        if settings.tuned:
            tuner = Tuner(problem, settings)
            likelihood, theta, on_edges = _tuned(tuner, covariances, theta, explore, smaller)
            covariances = [output.covariance for output in likelihood.outputs]
            if tuner.optima:
                known = [theta, *tuner.optima[1:]]
                is_lone = tuner.is_lone
            del tuner  # frees its decompositions
        else:
            likelihood = _factored(problem, covariances, smaller)
        solution = fit_theta(likelihood, settings, theta, known, is_lone)
        accuracy = assess(solution)
        better = [
            covariance.on_next_solver(data) if needed else covariance
            for covariance, data, needed in zip(covariances, problem.data, accuracy.needs_better)
        ]
        if better == covariances:
            break
        covariances = better
        problem = solution.problem
        theta = solution.theta
        known = solution.candidates
        is_lone = any(found.code == SELDOM_FOUND for found in solution.diagnostics)
        explore = False
        smaller = _low_ranks(likelihood.outputs)
        del solution, likelihood  # frees the old factors before the new ones are built
    return replace(
        solution,
        diagnostics=(*solution.diagnostics, *on_edges, *accuracy.diagnostics(len(theta) > 0)),
        solver_error=accuracy.error,
        curve_errors=accuracy.curve_errors,
    )


def _low_ranks(outputs: Sequence[OutputLikelihood]) -> dict[int, LowRank]:
    """By output, the solvers whose features the next ones can take over."""
    solvers = [output.solver for output in outputs]
    return {k: solver for k, solver in enumerate(solvers) if isinstance(solver, LowRank)}


def _factored(
    problem: Problem, covariances: Sequence[Covariance], smaller: dict[int, LowRank]
) -> Likelihood:
    """Takes the solvers out of `smaller`, so that whatever is not taken over is freed."""
    outputs = [
        OutputLikelihood(data, covariance, covariance.factor_after(data, smaller.pop(k, None)))
        for k, (data, covariance) in enumerate(zip(problem.data, covariances))
    ]
    return Likelihood(problem, outputs)


def _tuned(
    tuner: Tuner,
    covariances: Sequence[Covariance],
    theta: np.ndarray,
    explore: bool,
    smaller: dict[int, LowRank],
) -> tuple[Likelihood, np.ndarray, list[Diagnostic]]:
    """The likelihood that the criterion chooses, the θ that goes with it, and any warnings."""
    problem = tuner.problem
    if explore:
        point = tune(tuner, covariances)
    else:
        point = _factored(problem, covariances, smaller).at(theta)
        point = tuner.descend(tuner.refit(point))
    point, on_edges = try_edges(tuner, point)
    if len(_low_ranks(point.outputs)) == len(point.outputs):  # too dear to factor again
        return Likelihood(problem, point.outputs), point.theta, on_edges
    chosen = [output.covariance for output in point.outputs]
    return Likelihood.of(problem, chosen), point.theta, on_edges
