"""The estimator of each method. One that is only a new covariance needs no entry."""

from dataclasses import replace

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.progress import ran_out
from torchko._utils.wording import option
from torchko.inference.covariances import kernel_diagnostics
from torchko.inference.methods.coupled import fit_coupled
from torchko.inference.methods.emulated import can_weigh, with_emulators_weighed
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.methods.l2 import fit_l2
from torchko.inference.methods.mixed import fit_mixed
from torchko.inference.methods.orthogonal import fit_orthogonal
from torchko.inference.noise.learning import Estimator, check_learnable, fit_with_noise
from torchko.inference.problem import Problem
from torchko.inference.settings import L2, ORTHOGONAL, Method, Settings
from torchko.inference.solution import Solution

_ESTIMATORS: dict[Method, Estimator] = {
    L2: fit_l2,
    ORTHOGONAL: fit_orthogonal,
}


def check_supported(problem: Problem, settings: Settings) -> None:
    if _learns_noise(problem):
        check_learnable(problem, settings)
    if problem.parameters.effects and (problem.couples_outputs or settings.method.integrates):
        cause = settings.method if settings.method.integrates else "a noise_cov across outputs"
        raise ValueError(f"A random parameter does not go with {cause}; leave one out.")
    if problem.experiments[0].dataset.sharing and settings.method.integrates:
        raise ValueError(f"{option('discrepancy', 'shared')} does not go with {settings.method}.")
    has_series = any(experiment.dataset.series is not None for experiment in problem.experiments)
    if has_series and settings.method.integrates:
        raise ValueError(
            f"{settings.method} runs the simulator between the rows of x, which one from "
            'from_series cannot do; use "ko", "sgasp" or "ls".'
        )
    if not settings.method.has_likelihood and problem.parameters.penalty is not None:
        raise ValueError(
            f"{settings.method} has no likelihood of theta, so it cannot take {option('priors')}."
        )
    if settings.method.integrates and len(problem.data) > 1:
        raise ValueError(
            f"{settings.method} does not support several outputs or experiments; "
            'use "ko", "sgasp" or "ls".'
        )


def _learns_noise(problem: Problem) -> bool:
    return any(experiment.noise.is_learnt for experiment in problem.experiments)


def solve(problem: Problem, settings: Settings) -> Solution:
    """Fit by the method that `settings` name, and gather every warning in the solution."""
    check_supported(problem, settings)
    estimator = _ESTIMATORS.get(settings.method, fit_problem)
    if problem.couples_outputs:
        estimator = fit_coupled
    if problem.parameters.effects:
        estimator = fit_mixed
    if _learns_noise(problem):
        solution = fit_with_noise(estimator, problem, settings)
    else:
        solution = estimator(problem, settings)
    if can_weigh(solution, settings):
        solution = with_emulators_weighed(solution, settings)
    of_kernel = [found for data in problem.data for found in kernel_diagnostics(settings, data)]
    diagnostics = (
        *settings.diagnostics,
        *of_kernel[:1],  # all outputs have the same kernel
        *solution.problem.diagnostics,
        *solution.diagnostics,
    )
    if settings.follows_rule:
        solution = replace(solution, errors="averaged")
    return marked_if_cut(replace(solution, diagnostics=diagnostics), settings)


def marked_if_cut(solution: Solution, settings: Settings) -> Solution:
    """As not converged, with a warning, if `max_runs` cut any of its work short."""
    if not ran_out():
        return solution
    message = (
        f"The fit was stopped by {option('max_runs', settings.max_runs)}, at the best point so "
        f"far: {solution.problem.box.describe(solution.theta)}. The estimate and its errors may "
        f"be far off. Raise {option('max_runs')}, or go on from there with {option('theta0')}."
    )
    diagnostics = (Diagnostic.warning("out_of_runs", message), *solution.diagnostics)
    return replace(solution, converged=False, diagnostics=diagnostics)
