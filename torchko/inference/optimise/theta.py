"""Estimating θ with the covariances held, and making sure of the simulators at the optimum.

A broken gradient can hide at the start, as a rate's does behind an amplitude of 0. And steps that
suited the start may not suit the optimum. So all is verified again there.

A simulator may also be rough on the scale of the standard errors, as loose adaptive solvers are.
Noise in the Jacobian then inflates the information, above all along the directions that the data
hardly see, and so makes the errors too small. No step along a single parameter avoids that. So
differences are taken along the principal axes of θ's covariance, where a step of a few standard
errors moves the output clear of the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import SINGULAR
from torchko._utils.progress import OutOfRuns, ran_out
from torchko._utils.threads import usual_torch_threads
from torchko.inference.diagnostics.checks import diagnose
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import EXACT, Linearisation
from torchko.inference.optimise.least_squares import Optimum
from torchko.inference.optimise.starts import (
    Start,
    candidates,
    is_same,
    marked_lone,
    resume,
    search,
)
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.simulators.adapters.numerical import LEAST_RTOL, TIGHTER
from torchko.simulators.derivatives.response import NOISE_CHANGE, SLIGHT_NOISE
from torchko.simulators.simulator import Simulator

_SLIGHT_SHIFT = 0.1  # standard errors
_NEGLIGIBLE_CHANGE = 1e-9  # of an output's size

_MOST_RECHECKS = 3
_QUIET = 1e-8  # a simulator's noise, beside that of the data, that cannot have ended a descent

_MOST_ADAPTATIONS = 4  # each can correct the errors severalfold
_ROUGH = 1e-3  # of the noise in the data: less leaves the standard errors right
_SLIGHT = 1e-5  # of the output's size: likewise, however exact the data are
_FARTHEST = 0.35  # of a parameter's size: keeps a badly determined one within sense
_SIGNAL = 3  # a step must move the output by this many times the noise
_AGREEING = 1.25  # the factor within which two sets of standard errors agree


def fit_theta(
    likelihood: Likelihood,
    settings: Settings,
    start: np.ndarray,
    known: Sequence[Start] = (),
    is_lone: bool = False,
) -> Solution:
    """Search from `start`, unless `known` optima spare that.

    `is_lone` says whether the search that found those seldom reached the best of them.
    """
    optima = resume(likelihood, known)
    if optima:
        return _conclude(likelihood, marked_lone(optima, is_lone, likelihood.problem))
    return _conclude(likelihood, search(likelihood, start, settings))


def _conclude(likelihood: Likelihood, optima: list[Optimum]) -> Solution:
    """The solution at the first of `optima`, which descend further if the checks call for it."""
    is_lone = optima[0].is_lone  # the search knows that, and a resumed descent does not
    likelihood, optima, too_loose = _tighten(likelihood, optima)
    likelihood, optima = _recheck(likelihood, optima)
    likelihood, optima = _descend_through_noise(likelihood, optima)
    best = optima[0]
    solution = Solution(
        likelihood.problem,
        best.linearisation,
        best.converged,
        candidates=candidates(optima),
        is_lone=is_lone,
    )
    return replace(solution, diagnostics=(*diagnose(solution, optima), *too_loose))


def _tighten(
    likelihood: Likelihood, optima: list[Optimum]
) -> tuple[Likelihood, list[Optimum], list[Diagnostic]]:
    """Go on at tighter tolerances for as long as an ODE solver's error moves θ̂, or else warn."""
    while likelihood.problem.rtol and len(likelihood.problem.box):
        point = optima[0].linearisation
        tighter = likelihood.problem.tighter(TIGHTER)
        try:
            with usual_torch_threads():
                shift = _shift(likelihood.problem, point, tighter.residuals(point.theta[None]))
        except OutOfRuns:
            break
        if shift <= _SLIGHT_SHIFT:
            break
        may_go_on = math.isfinite(shift) and tighter.rtol > LEAST_RTOL / 2
        further = replace(likelihood, problem=tighter)
        resumed = resume(further, candidates(optima)) if may_go_on else []
        if not resumed:
            return likelihood, optima, [] if ran_out() else [_too_loose(shift)]
        likelihood, optima = further, resumed
    return likelihood, optima, []


def _shift(problem: Problem, point: Linearisation, residuals: Sequence[Tensor]) -> float:
    """The most that θ̂ could move if those were its `residuals`, in standard errors."""
    square = 0.0
    parts = zip(point.outputs, residuals, point.blocks, point.scales, problem.data_sizes)
    for output, new, block, scale, size in parts:
        change = new.T - block[:, :1]
        # Data without noise have standard errors that no solver can meet.
        if not change.abs().max() <= _NEGLIGIBLE_CHANGE * size:
            square += output.solver.whiten(change).square().sum().item() / scale
    return math.sqrt(square)


def _too_loose(shift: float) -> Diagnostic:
    message = (
        f"The ODE solver's error may move theta by up to {shift:.2g} standard errors, even at its "
        "tightest tolerance. The system may be chaotic, or its output a tiny part of a state."
    )
    if not math.isfinite(shift):
        message = (
            "The ODE solver gives up at a tighter tolerance, so its error is not known. Raise "
            "max_steps."
        )
    return Diagnostic.warning("ode_tolerance", message)


def _recheck(likelihood: Likelihood, optima: list[Optimum]) -> tuple[Likelihood, list[Optimum]]:
    for _ in range(_MOST_RECHECKS):
        old = likelihood.problem
        point = optima[0].linearisation
        is_noisy = point.noise_ratio(old.simulator_noise) > _QUIET and not point.is_exact(EXACT)
        is_sure = optima[0].converged and not is_noisy
        try:
            with usual_torch_threads():
                new = old.checked(point.theta, "optimum" if is_sure else "doubt")
        except OutOfRuns:
            break
        if new is not old:
            likelihood = replace(likelihood, problem=new)
        if all(map(_behaves_alike, old.simulators, new.simulators)):
            break
        optima = resume(likelihood, candidates(optima)) or optima
        if np.array_equal(optima[0].linearisation.theta, point.theta):
            break  # this very θ has just been checked
    return likelihood, optima


def _behaves_alike(before: Simulator, after: Simulator) -> bool:
    """Whether a descent would end where it did, given what the new check found."""
    old, new = before.method, after.method
    if old.mode != new.mode or getattr(old, "copies", False) > getattr(new, "copies", False):
        return False
    if old.response is None or new.response is None:
        return True
    quieter, noisier = sorted([old.noise, new.noise])
    if noisier > max(NOISE_CHANGE * quieter, SLIGHT_NOISE):
        return False
    return not after.is_numerical or np.array_equal(old.response.steps, new.response.steps)


def _descend_through_noise(
    likelihood: Likelihood, optima: list[Optimum]
) -> tuple[Likelihood, list[Optimum]]:
    """The steps follow the standard errors, which follow the steps: repeat until they agree."""
    best = optima[0]
    for _ in range(_MOST_ADAPTATIONS):
        before = best.linearisation
        problem = _adapted_to_noise(likelihood.problem, before)
        if problem is None:
            break
        likelihood = replace(likelihood, problem=problem)
        best = (resume(likelihood, [before.theta]) or [best])[0]
        if best.converged and _errors_agree(before, best.linearisation):
            break
    if best is optima[0]:
        return likelihood, optima
    # Some of the other optima were only places where the noise stopped a descent.
    others = [
        other
        for other in resume(likelihood, candidates(optima)[1:])
        if not is_same(other.linearisation, best.linearisation, likelihood.problem)
    ]
    return likelihood, [best, *others]


def _adapted_to_noise(problem: Problem, point: Linearisation) -> Problem | None:
    """`problem` with differences along the axes at `point`; None if no simulator is that rough."""
    simulators = list(problem.simulators)
    for index, simulator in enumerate(simulators):
        method = simulator.method
        if not simulator.is_numerical or method.response is None or method.noise <= _SLIGHT:
            continue
        noise = np.zeros(len(problem.data))
        noise[problem.outputs_of(index)] = problem.simulator_noise[problem.outputs_of(index)]
        ratio = point.noise_ratio(noise)
        if ratio <= _ROUGH:
            continue
        length = _SIGNAL * ratio * math.sqrt(problem.count)  # over all rows, in standard errors
        # Slight noise leaves room for a better signal, at no cost in curvature.
        axes = _principal_axes(problem, point, simulator.places, max(length, math.sqrt(length)))
        response = replace(method.response, axes=axes)
        simulators[index] = simulator.using(replace(method, response=response))
    return None if simulators == problem.simulators else problem.with_simulators(simulators)


def _errors_agree(old: Linearisation, new: Linearisation) -> bool:
    """Whether two linearisations give about the same uncertainty along every direction."""
    relative = new.jacobian / old.column_norms @ np.linalg.pinv(old.jacobian / old.column_norms)
    factors = np.linalg.svd(relative, compute_uv=False)[: len(old.theta)]
    return bool(np.all((factors < _AGREEING) & (factors > 1 / _AGREEING)))


def _principal_axes(
    problem: Problem, point: Linearisation, places: np.ndarray, errors: float
) -> np.ndarray:
    """Moves of so many standard `errors` along the axes of the covariance of θ's `places`."""
    norms = point.column_norms
    _, values, directions = np.linalg.svd(point.jacobian / norms, full_matrices=False)
    root = (directions / values.clip(SINGULAR)[:, None])[:, places]
    _, lengths, directions = np.linalg.svd(root, full_matrices=False)
    axes = errors * point.standard_error * lengths[:, None] * directions / norms[places]
    size = np.minimum(np.maximum(np.abs(point.theta), problem.box.scale), problem.box.width)
    excess = (np.abs(axes) / (_FARTHEST * size[places])).max(1, keepdims=True)
    return axes / excess.clip(1)
