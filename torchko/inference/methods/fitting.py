"""The steps from a problem to a solution."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.progress import can_spend, holding_back
from torchko._utils.threads import one_torch_thread
from torchko.inference.covariances import Covariance, initial_covariance
from torchko.inference.diagnostics.accuracy import assess
from torchko.inference.likelihood import Likelihood
from torchko.inference.optimise.starts import Start
from torchko.inference.optimise.theta import fit_theta
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.tuning.search import choose, choose_near
from torchko.solvers.base import Solver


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
    with one_torch_thread() if problem.size <= settings.tuning.small else nullcontext():
        return _fit(problem, settings, covariances, explore)


def _fit(
    problem: Problem, settings: Settings, covariances: Sequence[Covariance], explore: bool
) -> Solution:
    covariances = list(covariances) or [initial_covariance(settings, data) for data in problem.data]
    theta = problem.box.start
    known: Sequence[Start] = ()
    is_lone = False
    on_edges: Sequence[Diagnostic] = ()
    earlier: dict[int, Solver] = {}
    while True:
        if not settings.tuned:
            likelihood = _factored(problem, covariances, earlier)
        else:
            with holding_back(problem.runs_per_jacobian):
                if explore:
                    tuned = choose(problem, settings, covariances)
                else:
                    tuned = choose_near(_factored(problem, covariances, earlier), settings, theta)
            likelihood, theta, on_edges = tuned.likelihood, tuned.theta, tuned.warnings
            covariances = [output.covariance for output in likelihood.outputs]
            if tuned.optima:
                known = [tuned.point or theta, *tuned.optima[1:]]
                is_lone = tuned.is_lone
            del tuned  # its point holds the factors
        solution = fit_theta(likelihood, settings, theta, known, is_lone)
        accuracy = assess(solution)
        better = [
            covariance.on_next_solver(data) if needed else covariance
            for covariance, data, needed in zip(covariances, problem.data, accuracy.needs_better)
        ]
        if better == covariances or not can_spend(problem.runs_per_jacobian):
            break
        covariances = better
        problem = solution.problem
        theta = solution.theta
        known = solution.candidates
        is_lone = solution.is_lone
        explore = False
        earlier = _reusable(likelihood.outputs)
        del solution, likelihood  # frees the old factors before the new ones are built
    return replace(
        solution,
        diagnostics=(*solution.diagnostics, *on_edges, *accuracy.diagnostics(len(theta) > 0)),
        solver_error=accuracy.error,
        curve_errors=accuracy.curve_errors,
    )


def _reusable(outputs: Sequence[OutputLikelihood]) -> dict[int, Solver]:
    """By output, the solvers whose work the next ones can take over."""
    return {k: output.solver for k, output in enumerate(outputs) if output.solver.is_reusable}


def _factored(
    problem: Problem, covariances: Sequence[Covariance], earlier: dict[int, Solver]
) -> Likelihood:
    """Takes the solvers out of `earlier`, so that whatever is not taken over is freed."""
    outputs = [
        OutputLikelihood(data, covariance, covariance.factor(data, earlier.pop(k, None)))
        for k, (data, covariance) in enumerate(zip(problem.data, covariances))
    ]
    return Likelihood(problem, outputs)
