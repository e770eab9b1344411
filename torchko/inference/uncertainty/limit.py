"""An interval for θ′, the minimiser of the discrepancy's norm in the space of the fit's kernel.

θ̂ tends to θ′, but under the paper's rule its smoothing bias is larger than its standard error. With
λ chosen by REML at the same kernel, the fit takes from the data all that they show of the
discrepancy, and its error counts what they do not show. Its interval need not contain θ̂.
"""

from dataclasses import replace

from torchko._utils.diagnostics import Diagnostic
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.methods.solve import marked_if_cut
from torchko.inference.settings import KO, Settings
from torchko.inference.solution import Solution


def limit_solution(solution: Solution, settings: Settings) -> tuple[Solution, list[Diagnostic]]:
    """The fit whose linear interval aims at θ′, and the warnings that only it gives."""
    _check_has_limit(solution, settings)
    # Under known noise the data have chosen λ already, and without noise there is none to choose.
    if settings.lam in ("reml", 0) or solution.noise_is_known or solution.dof <= 0:
        return solution, []
    problem = solution.problem
    problem = problem.with_parameters(problem.parameters.with_start(solution.theta))
    held = replace(solution.outputs[0].covariance, learns_lengthscale=False)
    refit = fit_problem(problem, replace(settings, lam="reml", lengthscale=None), [held])
    refit = marked_if_cut(refit, settings)
    known = {found.code for found in solution.diagnostics}
    diagnostics = [
        replace(found, message=f'In the fit by REML that kind="limit" makes: {found.message}')
        for found in refit.diagnostics
        if found.code not in known
    ]
    return refit, diagnostics


def _check_has_limit(solution: Solution, settings: Settings) -> None:
    aim = 'kind="limit" aims at the theta whose discrepancy has the least norm under the kernel'
    remedy = 'Use kind="linear".'
    if settings.method is not KO:
        raise ValueError(f"{aim}, which is the limit of {KO}, not of {settings.method}. {remedy}")
    if len(solution.outputs) > 1:
        raise ValueError(f"{aim}, but several outputs or experiments have no one norm. {remedy}")
    if solution.problem.parameters.penalty is not None:
        raise ValueError(
            f'{aim}, in which priors have no part. Leave them out, or use kind="linear".'
        )
