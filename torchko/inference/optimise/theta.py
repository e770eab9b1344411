"""Estimating θ with the covariances held, and making sure of the Jacobian at the optimum.

A broken gradient can hide at the start, as a rate's does behind an amplitude of 0. And steps that
suited the start may not suit the optimum. So both are checked again there.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from torchko._utils.numerics import TINY_ROOT
from torchko.inference.diagnostics.checks import diagnose
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import EXACT, Linearisation
from torchko.inference.optimise.least_squares import Optimum
from torchko.inference.optimise.roughness import adapted_to_noise, errors_agree
from torchko.inference.optimise.starts import candidates, is_same, marked_lone, resume, search
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.simulators.derivatives.gradient_checks import TOLERANCE
from torchko.simulators.simulator import Simulator

_MOST_RECHECKS = 3
_MOST_ADAPTATIONS = 4  # each can correct the errors severalfold
_QUIET = 1e-8  # a simulator's noise, beside that of the data, that cannot have ended a descent
_SLIGHT_NOISE = 1e-12  # of the output's size: rounding, which varies from place to place
_NOISE_CHANGE = 10  # two measurements of one noise lie within this factor
_CLEAR_OF_SOLVER = 1e4  # times an ODE's rtol: a change whose tolerance is above the solver's drift
_LONGEST_STEP = 1e-2  # in scales, for a parameter that is too weak to make such a change
_CONFIRMING_CHANGE = 1e-4  # in lengths: curvature then stays well under the tolerance
_GOLDEN = 0.618  # gives each parameter another share of the step, so that errors cannot cancel


def fit_theta(
    likelihood: Likelihood,
    settings: Settings,
    start: np.ndarray,
    known: Sequence[np.ndarray] = (),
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
    likelihood, optima = _recheck(likelihood, optima)
    likelihood, optima = _descend_through_noise(likelihood, optima)
    optima = [replace(optima[0], is_lone=is_lone), *optima[1:]]
    best = optima[0]
    solution = Solution(
        likelihood.problem, best.linearisation, best.converged, candidates=candidates(optima)
    )
    return replace(solution, diagnostics=tuple(diagnose(solution, optima)))


def _descend_through_noise(
    likelihood: Likelihood, optima: list[Optimum]
) -> tuple[Likelihood, list[Optimum]]:
    """The steps follow the standard errors, which follow the steps: repeat until they agree."""
    best = optima[0]
    for _ in range(_MOST_ADAPTATIONS):
        before = best.linearisation
        problem = adapted_to_noise(likelihood.problem, before)
        if problem is None:
            break
        likelihood = replace(likelihood, problem=problem)
        best = (resume(likelihood, [before.theta]) or [best])[0]
        if best.converged and errors_agree(before, best.linearisation):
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


def _recheck(likelihood: Likelihood, optima: list[Optimum]) -> tuple[Likelihood, list[Optimum]]:
    for _ in range(_MOST_RECHECKS):
        old = likelihood.problem
        best = optima[0]
        if best.converged and _is_borne_out(old, best.linearisation):
            break
        new = old.checked(best.linearisation.theta, thorough=True)
        pairs = list(zip(old.simulators, new.simulators))
        if all(starmap(_behaves_alike, pairs)):
            kept = list(starmap(_with_steps_of, pairs))
            likelihood = replace(likelihood, problem=new.with_simulators(kept))
            break
        likelihood = replace(likelihood, problem=new)
        optima = resume(likelihood, candidates(optima)) or optima
    return likelihood, optima


def _is_borne_out(problem: Problem, point: Linearisation) -> bool:
    """Whether the optimum needs no measuring: no differences, no noise, and a right Jacobian."""
    if not len(point.theta):
        return True
    if any(simulator.mode == "differences" for simulator in problem.simulators):
        return all(simulator.response is None for simulator in problem.simulators)
    if point.noise_ratio(problem.simulator_noise) > _QUIET and not point.is_exact(EXACT):
        return False
    return _predicts_a_step(problem, point)


def _predicts_a_step(problem: Problem, point: Linearisation) -> bool:
    """A run or two, with all the parameters moved at once and each by a like effect on y."""
    sizes = problem.data_sizes.clip(TINY_ROOT) * math.sqrt(sum(map(len, problem.data)))
    norms = [part[:, 1:].norm(dim=0).cpu().numpy() for part in point.augmented]
    jacobian_norms = np.linalg.norm(np.array(norms) / sizes[:, None], axis=0)
    if not np.all(jacobian_norms > 0):
        return False

    within_scales = _CONFIRMING_CHANGE * np.min(jacobian_norms * problem.theta_scale)
    change = min(max(within_scales, _CLEAR_OF_SOLVER * problem.rtol), _CONFIRMING_CHANGE)
    shares = 1 - (_GOLDEN * np.arange(len(jacobian_norms)) % 1) / 2
    step = np.minimum(change * shares / jacobian_norms, _LONGEST_STEP * problem.theta_scale)
    step = np.where(point.theta + step > problem.box.upper, -step, step)
    allowed = TOLERANCE * change
    ahead = _prediction_errors(problem, point, step, sizes)
    if ahead.norm() <= allowed:
        return True
    back = point.theta - step
    if np.any(problem.box.clip(back) != back):
        return False
    # A weak parameter takes a long step, which bends. The bend is the same in a step back.
    behind = _prediction_errors(problem, point, -step, sizes)
    return bool((ahead - behind).norm() / 2 <= allowed)


def _prediction_errors(
    problem: Problem, point: Linearisation, step: np.ndarray, sizes: np.ndarray
) -> Tensor:
    """What the Jacobian misses of a step within the bounds, in units of each output's size."""
    moved = problem.box.clip(point.theta + step)
    along = problem.tensor(np.r_[1.0, point.theta - moved])  # takes [r J] to r − J · step
    parts = zip(point.augmented, problem.residuals(moved[None]), sizes.tolist())
    errors = [(part @ along).sub_(found[0]).div_(size) for part, found, size in parts]
    return errors[0] if len(errors) == 1 else torch.cat(errors)


def _behaves_alike(old: Simulator, new: Simulator) -> bool:
    """Whether a descent would end where it did, given what the new check found."""
    if old.mode != new.mode:
        return False
    if old.response is None or new.response is None:
        return True
    quieter, noisier = sorted([old.noise, new.noise])
    if noisier > max(_NOISE_CHANGE * quieter, _SLIGHT_NOISE):
        return False
    return new.mode != "differences" or new.response.suits(old.response.steps)


def _with_steps_of(old: Simulator, new: Simulator) -> Simulator:
    """What was learnt at the optimum, with the steps that its Jacobian was taken by."""
    if old.response is None or new.response is None:
        return new
    return replace(new, response=replace(new.response, steps=old.response.steps), known=None)
