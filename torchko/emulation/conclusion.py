"""The fit with which an expensive calibration ends: that of an emulator of its runs.

This module imports BoTorch, which changes GPyTorch's settings, so import it only when needed.
"""

from dataclasses import replace

import numpy as np

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.wording import option
from torchko.emulation.construction import check_runs
from torchko.emulation.emulator import Emulator
from torchko.emulation.history import History
from torchko.emulation.local_search import Neighbourhood
from torchko.inference.methods.solve import solve
from torchko.inference.problem import Member, build_problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.model.parameters.parameter_set import Box

# At this share of a parameter's variance, the emulator's error moves θ by half a standard error,
# and so few runs cannot even tell its size well.
_LARGEST_EMULATOR_SHARE = 0.2
_AGREEING = 0.15  # standard errors, by which two fits' estimates or their errors may differ


def conclude(
    history: History, near: Neighbourhood, settings: Settings, budget: int, is_local: bool
) -> Solution:
    """On the emulator of the runs `near` the best.

    After a search of all the bounds, that of all the runs stands instead unless it is the worse.
    """
    box = history.problem.box
    check_runs(history.problem.tensor(history.thetas[~history.has_failed]), box.names)
    local, has_converged = _near_best(history, near, settings)
    if is_local:
        return local if has_converged else _unfinished(local, history, budget)
    start = replace(box, start=near.known_box.start, unchosen=frozenset())
    whole = _solve(history, history.emulator(history.global_surrogate()), start, settings)
    if has_converged and not _agree(whole, local):
        return local
    if has_converged or whole.emulator_share <= _LARGEST_EMULATOR_SHARE:
        return whole
    message = (
        f"The emulator's error makes {whole.emulator_share:.0%} of a parameter's variance, and may "
        f"be understated. Raise {option('budget')}, or narrow bounds."
    )
    warning = Diagnostic.warning("budget_too_small", message)
    return replace(whole, diagnostics=(warning, *whole.diagnostics))


def _near_best(history: History, near: Neighbourhood, settings: Settings) -> tuple[Solution, bool]:
    """The fit within the reach of the nearest runs, and whether it is at an optimum."""
    emulator = history.emulator(history.local_surrogate(near))
    settings = replace(settings, starts=1)
    box, known = history.problem.box, near.known_box
    if near.has_converged:
        whole = replace(known, lower=box.lower, upper=box.upper)
        solution = _solve(history, emulator, whole, settings)
        if np.array_equal(known.clip(solution.theta), solution.theta):
            return solution, True
    solution = _solve(history, emulator, known, settings)
    others = tuple(found for found in solution.diagnostics if found.code != "on_bound")
    return replace(solution, diagnostics=others), False


def _solve(history: History, emulator: Emulator, box: Box, settings: Settings) -> Solution:
    (experiment,) = history.problem.experiments
    parameters = replace(history.problem.parameters, free=box)
    member = Member(emulator, experiment.dataset, experiment.noise)
    solution = solve(build_problem(parameters, [member]), settings)
    return replace(solution, diagnostics=tuple(map(_in_terms_of_bounds, solution.diagnostics)))


def _in_terms_of_bounds(found: Diagnostic) -> Diagnostic:
    if found.code != "on_bound":
        return found
    return replace(found, message=f"{found.message} With wider bounds, the search makes them.")


def _agree(one: Solution, other: Solution) -> bool:
    errors, other_errors = np.sqrt([one.cov.diagonal(), other.cov.diagonal()])
    is_near = np.abs(one.theta - other.theta) <= _AGREEING * other_errors
    return bool(is_near.all() and np.allclose(errors, other_errors, rtol=_AGREEING, atol=0))


def _unfinished(solution: Solution, history: History, budget: int) -> Solution:
    doubt = "before it converged, so the estimate and its errors may be far off"
    if len(history.records) >= budget:
        code = "budget_too_small"
        message = (
            f"The search ran out of runs {doubt}. Raise {option('budget')}; with the same log, no "
            "run is repeated."
        )
    else:
        code = "not_converged"
        cause = "The simulator may be noisy or may jump, or the data may not determine theta."
        if errors := [record.error for record in history.records if record.error]:
            cause = f"Use bounds to keep theta from where runs fail, as the last did: {errors[-1]}"
        message = f"The search came to a halt {doubt}. {cause}"
    diagnostics = (Diagnostic.warning(code, message), *solution.diagnostics)
    return replace(solution, converged=False, diagnostics=diagnostics)
