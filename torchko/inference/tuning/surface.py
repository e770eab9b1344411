"""A criterion as a function of the hyperparameters of all outputs, with θ refitted at each value.

The refits run on the simulator's Taylor expansion about one θ, and so cost no runs. To first order
it finds where λ and ℓ should go. REML and GCV also depend on how θ̂ and J move with them, so only
the second order gives those criteria their true gradient.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import SINGULAR, Linearisation
from torchko.inference.optimise.least_squares import descend
from torchko.inference.output_likelihood import Deviance, OutputLikelihood
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.tuning.criteria import criterion
from torchko.inference.tuning.hypergrid import shared_family
from torchko.inference.tuning.hyperparameters import HyperparameterSpace
from torchko.solvers.dense import Dense

_STEP_IN_ERRORS = 0.03  # for differences of J: well above its noise, well below its curvature
_STEP_IN_SCALES = 0.01  # the same, for a parameter that the data hardly determine
_MOST_ENTRIES = 10**7  # second derivatives; with so many data θ̂ hardly moves
_LEAST_CURVATURE = 0.05  # beside Gauss–Newton's: keeps a step within 20 times its length
_LEVEL = 1e-7  # a rise of the objective, for each row, that rounding can explain
_REFIT_TOLERANCE = 1e-3  # from there, the next closed-form step is exact enough
_REFIT_BUDGET = 8
_UNMOVED = 1e-12  # what a round trip through the logarithm can change
_CENTRAL_STEP = 1e-4
_FORWARD_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Expansion:
    """[r J] of each output as a polynomial in θ, about `point`.

    Attributes:
        hessians: ∂J/∂θ of each output, `(n, p, p)`. There are none to first order.
    """

    point: Linearisation
    hessians: Sequence[Tensor] = ()

    @classmethod
    def quadratic(cls, likelihood: Likelihood, point: Linearisation) -> Self:
        """At the cost of one Jacobian for each parameter. Linear if any of those fails."""
        problem = likelihood.problem
        if not 0 < problem.size * len(point.theta) ** 2 <= _MOST_ENTRIES:
            return cls(point)
        errors = point.standard_error / point.column_norms
        steps = np.minimum(_STEP_IN_ERRORS * errors, _STEP_IN_SCALES * problem.theta_scale)
        steps = np.where(point.theta + steps > problem.box.upper, -steps, steps)
        steps = (point.theta + steps) - point.theta
        slopes = []
        for step, shift in zip(steps, np.diag(steps)):
            moved = likelihood.linearise(point.theta + shift) if step else None
            if moved is None:
                return cls(point)
            pairs = zip(moved.augmented, point.augmented)
            slopes.append([(there - here)[:, 1:] / step for there, here in pairs])
        hessians = [torch.stack(parts, -1) for parts in zip(*slopes)]
        return cls(point, [(hessian + hessian.mT) / 2 for hessian in hessians])

    def at(self, theta: np.ndarray) -> Sequence[Tensor]:
        """[r J] of each output."""
        if theta is self.point.theta:
            return self.point.augmented
        step = self.point.augmented[0].new_tensor(theta - self.point.theta)
        parts = [part.clone() for part in self.point.augmented]
        for k, part in enumerate(parts):
            residual, jacobian = part[:, 0], part[:, 1:]
            residual.addmv_(jacobian, step, alpha=-1)
            if self.hessians:
                change = self.hessians[k] @ step
                residual.addmv_(change, step, alpha=-1 / 2)
                jacobian.add_(change)
        return parts


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpandedLikelihood(Likelihood):
    """The likelihood of an `expansion`, which never runs the simulator."""

    expansion: Expansion

    def linearise(
        self, theta: np.ndarray, augmented: Sequence[Tensor] | None = None, rough: bool = False
    ) -> Linearisation | None:
        return super().linearise(theta, augmented or self.expansion.at(theta))

    def objective_and_gradient(self, theta: np.ndarray) -> None:
        """Jacobians cost nothing here."""

    def refit(self, theta: np.ndarray) -> Linearisation:
        """The optimum beside `theta`: in closed form, unless that meets a bound or goes uphill."""
        start = self.at(theta)
        if not len(theta):
            return start
        target = theta + self._step(start)
        inside = self.problem.box.clip(target)
        trial = self.linearise(inside)
        if trial is not None and trial.objective <= start.objective + _LEVEL * self.problem.count:
            if np.array_equal(inside, target):
                return trial
            start = trial
        return descend(self, start, _REFIT_TOLERANCE, budget=_REFIT_BUDGET).linearisation

    def _step(self, point: Linearisation) -> np.ndarray:
        """To the least of the objective's quadratic at `point`, in what no bound holds."""
        pull, bend = self._pull_and_bend(point)
        box = self.problem.box
        held = np.where(pull < 0, point.theta <= box.lower, point.theta >= box.upper)
        root = point.information_root(point.scales)
        norms = np.linalg.norm(root, axis=0)
        norms[held | (norms == 0)] = np.inf
        _, values, directions = np.linalg.svd(root / norms, full_matrices=False)
        seen = values > SINGULAR
        basis = (directions[seen] / values[seen, None] / norms).T  # the information is I in these
        bends, axes = np.linalg.eigh(basis.T @ bend @ basis)
        basis = basis @ axes
        return basis @ (pull @ basis / (1 - bends).clip(_LEAST_CURVATURE))

    def _pull_and_bend(self, point: Linearisation) -> tuple[np.ndarray, np.ndarray]:
        """Of half the objective: minus its gradient, and the information less its Hessian."""
        size = len(point.theta)
        pull = np.zeros(size) if point.penalty is None else -point.penalty.gradient / 2
        bend = np.zeros((size, size))
        for k, (output, augmented) in enumerate(zip(point.outputs, point.augmented)):
            solved = output.solver.solve(augmented[:, :1])[:, 0]
            own = (solved @ augmented[:, 1:]).cpu().numpy() / point.scales[k]
            pull = pull + own
            if self.expansion.hessians:
                weighted = solved @ self.expansion.hessians[k].flatten(1)
                bend += weighted.cpu().numpy().reshape(size, size) / point.scales[k]
            if output.known_scale is None:
                bend += 2 * np.outer(own, own) / output.data.count  # σ² moves with θ
        if point.outputs[0].known_scale is None:
            # This vanishes at the optimum, and makes the step exact for one linear output.
            bend -= 2 * np.outer(pull, pull) / self.problem.count
        return pull, bend


class CriterionSurface:
    """Moves a linearisation to other hyperparameters, and gives the criterion's gradient there.

    Args:
        on_pass: Called at each pass over the data.

    Attributes:
        name: That of the criterion.
        spaces: The coordinates of each output.
        slices: Where those stand in the joint vector of coordinates.
        bounds: The range of each of those, `(size, 2)`.
    """

    def __init__(
        self, problem: Problem, settings: Settings, on_pass: Callable[[], object] | None
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.on_pass = on_pass
        self.name = str(settings.lam) if settings.learns_lam else "ml"
        self.spaces = [HyperparameterSpace.of(data, settings) for data in problem.data]
        self.bounds = np.vstack([space.bounds for space in self.spaces])
        edges = accumulate(map(len, self.spaces), initial=0)
        self.slices = [slice(start, stop) for start, stop in pairwise(edges)]
        self._values: WeakKeyDictionary[Linearisation, float] = WeakKeyDictionary()

    def criterion(self, point: Linearisation) -> float:
        if point not in self._values:
            self._values[point] = criterion(self.name, point)
        return self._values[point]

    def likelihood(self, outputs: Sequence[OutputLikelihood]) -> Likelihood:
        return Likelihood(self.problem, outputs, self.on_pass)

    def expanded(
        self, outputs: Sequence[OutputLikelihood], expansion: Expansion
    ) -> ExpandedLikelihood:
        return ExpandedLikelihood(self.problem, outputs, self.on_pass, expansion=expansion)

    def coordinates(self, point: Linearisation) -> np.ndarray:
        pairs = zip(self.spaces, point.outputs)
        return np.concatenate([space.coordinates(output.covariance) for space, output in pairs])

    def outputs_at(self, point: Linearisation, coordinates: np.ndarray) -> list[OutputLikelihood]:
        """Those of `point`, factored anew where the `coordinates` are other than theirs."""
        outputs = list(point.outputs)
        is_moved = np.abs(coordinates - self.coordinates(point)) > _UNMOVED
        for k, (space, place, near) in enumerate(zip(self.spaces, self.slices, point.outputs)):
            if is_moved[place].any():
                covariance = space.covariance(coordinates[place], near.covariance)
                family = shared_family(near, covariance)
                solver = family(covariance.nugget) if family else covariance.factor(near.data)
                outputs[k] = OutputLikelihood(near.data, covariance, solver)
        return outputs

    def move(
        self, point: Linearisation, coordinates: np.ndarray, expansion: Expansion
    ) -> Linearisation:
        """`point` under other hyperparameters, with θ refitted on the `expansion`."""
        likelihood = self.expanded(self.outputs_at(point, coordinates), expansion)
        moved = likelihood.refit(point.theta)
        # An error in θ reaches maximum likelihood only squared, and the other criteria in full.
        is_exact = self.name == "ml" or not expansion.hessians
        return moved if is_exact else likelihood.refit(moved.theta)

    def gradient(
        self, point: Linearisation, coordinates: np.ndarray, expansion: Expansion
    ) -> np.ndarray:
        """Analytic where it can be; differences serve every other criterion and solver."""

        def beside(shift: np.ndarray) -> float:
            likelihood = self.expanded(self.outputs_at(point, coordinates + shift), expansion)
            if self.name == "ml":  # which is stationary in θ
                return likelihood.at(point.theta, point.augmented).objective
            return self.criterion(likelihood.refit(point.theta))

        def difference(axis: np.ndarray) -> float:
            if self.problem.size > self.settings.tuning.small:
                return (beside(_FORWARD_STEP * axis) - self.criterion(point)) / _FORWARD_STEP
            step = _CENTRAL_STEP * axis
            return (beside(step) - beside(-step)) / (2 * _CENTRAL_STEP)

        axes = np.eye(len(coordinates))
        gradient = np.zeros(len(coordinates))
        for k, (space, place) in enumerate(zip(self.spaces, self.slices)):
            analytic = deviance_gradient(point, k, space) if self.name == "ml" else None
            gradient[place] = list(map(difference, axes[place])) if analytic is None else analytic
        return gradient


def deviance_gradient(
    point: Linearisation, k: int, space: HyperparameterSpace
) -> np.ndarray | None:
    """In the coordinates of output k. None unless A is a plain kernel on the dense solver.

    It is tr (A⁻¹ − aa′/σ²) dA with a = A⁻¹r: Rasmussen and Williams (2006), equation 5.9. θ and σ²
    are at their best, so their own changes add nothing.
    """
    output = point.outputs[k]
    solver = output.solver
    if not isinstance(solver, Dense) or solver.kernel is not output.covariance.kernel:
        return None
    residual = point.augmented[k][:, :1]
    solved = solver.solve(residual)[:, 0]
    weights = torch.cholesky_inverse(solver.factor).mT
    weights.addr_(solved, solved, alpha=-1 / point.scales[k])
    gradient = []
    if space.inputs:
        gradient = solver.kernel.lengthscale_gradient(solver.x, weights)[space.inputs].tolist()
    if space.has_nugget:
        through_matrix = output.data.noise.matrix(output.nugget).inner(weights)
        at_inputs = (residual[:, 0] @ solved).item()
        gradient.append(through_matrix + _slope_with_matrix_held(output, at_inputs))
    return np.array(gradient)


def _slope_with_matrix_held(output: OutputLikelihood, at_inputs: float) -> float:
    """The nugget also enters through replicates and known noise."""

    def value(step: float) -> float:
        deviance = Deviance(output.data.noise, output.nugget * math.exp(step), 0.0)
        return deviance(max(deviance.misfit(at_inputs), output.rounding))

    return (value(_FORWARD_STEP) - value(-_FORWARD_STEP)) / (2 * _FORWARD_STEP)
