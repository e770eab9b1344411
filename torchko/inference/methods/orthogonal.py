"""Plumlee's (2017) calibration, whose discrepancy is orthogonal to ∂yˢ/∂θ over the domain.

The constraint depends on θ, so the estimate is a fixed point: the θ that is optimal under the
covariance anchored at itself. It is found by iteration from least squares, with Aitken's
relaxation, which also tames an iteration that would swing ever wider.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import all_finite
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import SINGULAR
from torchko._utils.numerics import TINY
from torchko._utils.progress import OutOfRuns, holding_back, ran_out
from torchko.inference.covariances import Constrained, Covariance, initial_covariance
from torchko.inference.diagnostics.checks import SEARCH_CODES
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.problem import Problem
from torchko.inference.settings import L2, LEAST_SQUARES, ORTHOGONAL, Settings
from torchko.inference.solution import Solution
from torchko.model.data.observations import Observations
from torchko.solvers.base import Family, Solver, expansion
from torchko.solvers.conditioned import Downdated

_NODE_POWER = 8  # 256 nodes integrate a smooth Jacobian well enough for a constraint
_NO_VARIANCE = 1e-13  # for each node: the kernel has none to give up in such a direction
_MOST_ROUNDS = 60
_TOLERANCE = 1e-7  # on the move, in standard errors
_TUNED_TOLERANCE = 1e-3  # the hyperparameters are not found to more digits than this allows
_NEGLIGIBLE_MOVE = 1e-10  # in scales: convergence where there are no errors to compare with
_RELAXATION_RANGE = (0.05, 3.0)  # keeps a noisy estimate from stalling or overshooting


@dataclass(frozen=True, eq=False)
class Orthogonal(Constrained):
    """Φ given that Σ δ(node) · J(node) = 0.

    Attributes:
        anchor: The θ at which J is taken.
        nodes: The quadrature nodes, `(nodes, d)`.
        jacobian: J at the nodes, `(nodes, p)`.
    """

    anchor: np.ndarray
    nodes: Tensor
    jacobian: Tensor

    def factor(self, data: Observations, earlier: Solver | None = None) -> Solver:
        return self._constraint(data)(super().factor(data))

    def family(self, data: Observations) -> Family:
        constrain = self._constraint(data)
        plain = super().family(data)
        return lambda nugget: constrain(plain(nugget))

    def _constraint(self, data: Observations) -> Callable[[Solver], Solver]:
        """Takes a solver for the plain kernel to one for the constrained kernel."""
        unit_columns = self.jacobian / self.jacobian.norm(dim=0).clamp_min(TINY)
        basis, singular_values, _ = torch.linalg.svd(unit_columns, full_matrices=False)
        basis = basis[:, singular_values > SINGULAR]
        gram = basis.T @ expansion(self.kernel, self.nodes, basis)(self.nodes)
        variances, directions = torch.linalg.eigh(gram)
        kept = variances > _NO_VARIANCE * len(self.nodes) * self.kernel.variance
        weights = basis @ directions[:, kept] / variances[kept].sqrt()
        features = expansion(self.kernel, self.nodes, weights)
        return partial(Downdated, features=features, at_data=features(data.x))


def anchored(problem: Problem, covariance: Covariance, theta: np.ndarray) -> Orthogonal:
    """`covariance`, made orthogonal to the simulator's Jacobian at `theta`."""
    nodes = problem.data[0].quadrature_nodes(_NODE_POWER)
    _, jacobian = problem.experiments[0].simulator.linearise(nodes, problem.tensor(theta))
    if not all_finite(jacobian):
        raise ValueError(
            f"{ORTHOGONAL} needs a simulator that is finite over the whole box around x."
        )
    return Orthogonal(
        covariance.kernel,
        covariance.nugget,
        anchor=theta,
        nodes=nodes,
        jacobian=jacobian[:, :, 0].T,
        solver=covariance.solver,
        limits=covariance.limits,
        learns_lengthscale=covariance.learns_lengthscale,
    )


def fit_orthogonal(problem: Problem, settings: Settings) -> Solution:
    first_round = ORTHOGONAL.least_jacobians - LEAST_SQUARES.least_jacobians
    with holding_back(first_round * problem.runs_per_jacobian):
        least_squares = fit_problem(problem, settings.for_least_squares())
    solution = _fixed_point(least_squares, replace(settings, starts=1))
    # Only the least-squares fit searched globally.
    of_search = [found for found in least_squares.diagnostics if found.code in SEARCH_CODES]
    return replace(solution, diagnostics=(*solution.diagnostics, *of_search))


def _fixed_point(start: Solution, settings: Settings) -> Solution:
    box = start.problem.box
    tolerance = _TUNED_TOLERANCE if settings.tuned else _TOLERANCE
    covariance = initial_covariance(settings, start.problem.data[0])
    theta = start.theta
    relaxation = 1.0
    last_move = None
    for _ in range(_MOST_ROUNDS):
        problem = start.problem.with_parameters(start.problem.parameters.with_start(theta))
        try:
            covariance = anchored(problem, covariance, theta)
            solution = fit_problem(problem, settings, [covariance], explore=last_move is None)
        except OutOfRuns:
            if last_move is None:
                raise
        if ran_out():
            return solution
        move = solution.theta - theta
        negligible = np.all(np.abs(move) <= _NEGLIGIBLE_MOVE * start.problem.theta_scale)
        if negligible or np.linalg.norm(solution.information_root @ move) < tolerance:
            return solution
        if last_move is not None:
            relaxation = _aitken(relaxation, last_move, move, solution.information_root)
        covariance = solution.outputs[0].covariance
        theta = box.clip(theta + relaxation * move)
        last_move = move
    failure = Diagnostic.warning(
        "not_converged",
        f"The orthogonal estimate did not converge in {_MOST_ROUNDS} rounds. Try {L2}.",
    )
    return replace(solution, converged=False, diagnostics=(failure, *solution.diagnostics))


def _aitken(relaxation: float, last_move: np.ndarray, move: np.ndarray, root: np.ndarray) -> float:
    """The next factor on the move, with lengths measured in standard errors by `root`."""
    before = root @ last_move
    change = root @ (move - last_move)
    estimate = -relaxation * (before @ change) / max(change @ change, TINY)
    return float(np.clip(estimate, *_RELAXATION_RANGE))
