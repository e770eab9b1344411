"""Plumlee's (2017) calibration, with a discrepancy that is orthogonal to ∂yˢ/∂θ over the domain."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchko.core.checks import all_finite
from torchko.core.observations import Observations
from torchko.core.problem import Problem
from torchko.estimation.covariances import Constrained, Covariance, first_covariance
from torchko.estimation.doubts import RIVALS
from torchko.estimation.fitting import Outcome, fit_problem
from torchko.estimation.objective import SINGULAR
from torchko.estimation.settings import Settings
from torchko.solvers.base import Family, Solver, expansion
from torchko.solvers.conditioned import Downdated

_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Orthogonal(Constrained):
    """Φ given that Σ δ(node) · slope(node) = 0, where the `slopes` are J at the parameters `anchor`."""

    anchor: np.ndarray
    nodes: Tensor
    slopes: Tensor

    def _constrain(self, data: Observations) -> Callable[[Solver], Solver]:
        kernel, unit = self.kernel, self.slopes / self.slopes.norm(dim=0).clamp_min(1e-300)
        basis, sizes, _ = torch.linalg.svd(unit, full_matrices=False)
        basis = basis[:, sizes > SINGULAR]
        values, vectors = torch.linalg.eigh(basis.T @ expansion(kernel, self.nodes, basis)(self.nodes))
        kept = values > 1e-13 * len(self.nodes)  # the kernel has no variance to give up in the rest
        features = expansion(kernel, self.nodes, basis @ vectors[:, kept] / values[kept].sqrt())
        at_data = features(data.x)
        return lambda base: Downdated(base, features, at_data)

    def factor(self, data: Observations) -> Solver:
        return self._constrain(data)(self.plain(data, self.nugget))

    def family(self, data: Observations) -> Family:
        constrain, family = self._constrain(data), self.plain_family(data)
        return lambda nugget: constrain(family(nugget))


def anchored(problem: Problem, covariance: Covariance, theta: np.ndarray) -> Orthogonal:
    nodes = problem.data[0].nodes(8)
    slopes = problem.studies[0].simulator.linearise(nodes, problem.tensor(theta))[1][:, :, 0].T
    if not all_finite(slopes):
        raise ValueError('method="orthogonal" needs a simulator that is finite over the whole box around x.')
    return Orthogonal(covariance.settings, covariance.lengthscale, covariance.nugget, theta, nodes, slopes)


def fit_orthogonal(problem: Problem, settings: Settings) -> Outcome:
    """The θ that is optimal under the covariance anchored at itself, by iteration from least squares."""
    first = fit_problem(problem, replace(settings, **Settings.LEAST_SQUARES))
    parameters = first.estimate.problem.parameters
    theta, covariance = first.estimate.theta, first_covariance(settings, problem.data[0])
    settings, damping, last = replace(settings, starts=1), 1.0, None
    for turn in range(_ROUNDS):
        here = replace(first.estimate.problem, parameters=replace(parameters, start=theta))
        outcome = fit_problem(here, settings, [anchored(here, covariance, theta)], explore=turn == 0)
        estimate, covariance = outcome.estimate, outcome.estimate.blocks[0].covariance
        move = estimate.theta - theta
        if np.linalg.norm(estimate.information_root @ move) < (1e-3 if settings.tuned else 1e-7):
            break
        if np.all(np.abs(move) <= 1e-10 * parameters.scale):
            break
        if last is not None:
            # Aitken's relaxation, which also tames an iteration that would swing ever wider.
            before, change = (estimate.information_root @ each for each in (last, move - last))
            damping = float(np.clip(-damping * (before @ change) / max(change @ change, 1e-300), 0.05, 3))
        theta, last = np.clip(theta + damping * move, parameters.lower, parameters.upper), move
    else:
        doubt = f'The orthogonal estimate did not converge in {_ROUNDS} rounds. Try method="l2".'
        outcome = replace(outcome, converged=False, doubts=(doubt, *outcome.doubts))
    rivals = tuple(doubt for doubt in first.doubts if doubt.startswith(RIVALS))
    return replace(outcome, doubts=outcome.doubts + rivals)
