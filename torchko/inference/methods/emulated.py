"""The fit on an emulator, whose error weighs the data. λ, ℓ and the shape of the noise are chosen
as if it had none.
"""

from dataclasses import replace

import numpy as np

from torchko._utils.linalg import LINALG_ERRORS
from torchko._utils.progress import OutOfRuns
from torchko.inference.coupling import Coupling, through
from torchko.inference.diagnostics import checks
from torchko.inference.likelihood import Likelihood
from torchko.inference.noise.learning import NOT_SETTLED
from torchko.inference.optimise.theta import fit_theta
from torchko.inference.output_likelihood import shared_pools
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.weighing import Weighing, weighed

MOST_VALUES = 2000
"""Distinct values in all, above which E would cost more than the rest of the fit."""

_MOST_ROUNDS = 4  # each gives an estimate whose errors hold; later ones only have better weights
_SETTLED = 0.05  # a move of θ, in standard errors
_MOST_SCALE_STEPS = 30
_SCALE_TOLERANCE = 1e-3
_LEAST_SCALE_SHARE = 1e-2  # E is too rough an estimate to account for more of the residuals


def can_weigh(solution: Solution, settings: Settings) -> bool:
    problem = solution.problem
    if settings.method.integrates or problem.parameters.effects:
        return False
    if all(one.error is None for one in problem.simulators):
        return False
    return solution.dof > 0 and sum(map(len, problem.data)) <= MOST_VALUES


def with_emulators_weighed(plain: Solution, settings: Settings) -> Solution:
    """From the `plain` solution, which takes the emulators' means as exact.

    That one stands if C cannot be factored. Its errors count the emulators too.
    """
    try:
        return _weighed(plain, settings)
    except (OutOfRuns, *LINALG_ERRORS):
        return plain


def _weighed(plain: Solution, settings: Settings) -> Solution:
    joint = plain
    searched = None  # from all the starts, since the new weights may favour another optimum
    for _ in range(_MOST_ROUNDS):
        anchor = joint.theta
        likelihood = _with_scales(weighed(joint.problem, plain.outputs, anchor), plain, anchor)
        joint = fit_theta(likelihood, settings, anchor, [anchor] if searched else [])
        searched = searched or joint
        if np.linalg.norm(joint.information_root @ (joint.theta - anchor)) < _SETTLED:
            break

    assert searched is not None
    solution = replace(
        plain,
        problem=joint.problem,
        linearisation=Likelihood(joint.problem, plain.outputs).at(joint.theta),
        candidates=joint.candidates,
        is_lone=searched.is_lone,
        weighing=Weighing(replace(likelihood, problem=joint.problem), anchor, joint.linearisation),
    )
    explained = {"unidentified"} | {
        code for one in plain.problem.experiments for code in one.noise.explains
    }
    diagnostics = (
        *(found for found in joint.diagnostics if found.code not in explained),
        *checks.unidentified(solution),
        *(found for found in searched.diagnostics if found.code in checks.SEARCH_CODES),
        *(found for found in plain.diagnostics if found.code not in checks.CODES),
        *(found for found in plain.diagnostics if found.code == "vanished_noise"),
    )
    converged = joint.converged and all(found.code != NOT_SETTLED for found in diagnostics)
    return replace(solution, converged=converged, diagnostics=tuple(dict.fromkeys(diagnostics)))


def _with_scales(likelihood: Likelihood, plain: Solution, theta: np.ndarray) -> Likelihood:
    """With each σ² held where the likelihood at `theta` is greatest, by MacKay's iteration."""
    scales = np.array(plain.linearisation.scales)
    if plain.noise_is_known:
        return likelihood.holding(scales)
    residuals = [part.T for part in likelihood.problem.residuals(theta[None])]
    least = _LEAST_SCALE_SHARE * scales
    for _ in range(_MOST_SCALE_STEPS):
        held = likelihood.holding(scales)
        informed = through(held.couplings, Coupling.informed, residuals)
        pairs = zip(held.outputs, informed)
        misfits = np.array([output.misfits(part.T).item() for output, part in pairs])
        counts = np.array([float(data.count) for data in plain.problem.data])
        for span, coupling in held.couplings:
            counts[span] = np.add(
                coupling.shares, [plain.problem.data[k].noise.repeats for k in span]
            )
        for pool in shared_pools(held.outputs):
            misfits[pool], counts[pool] = misfits[pool].sum(), counts[pool].sum()
        before, scales = scales, np.maximum(misfits / counts, least)
        if np.allclose(scales, before, rtol=_SCALE_TOLERANCE, atol=0):
            break
    return likelihood.holding(scales)
