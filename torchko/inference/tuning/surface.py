"""A criterion as a function of the hyperparameters of all outputs, with θ refitted at each value.

The refits run on the simulator's Taylor expansion about one θ, and so cost no runs. To first order
it finds where λ and ℓ should go. REML and GCV also depend on how θ̂ and J move with them, so only
the second order gives those criteria their true gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, Self, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchko._utils.linalg import InverseInformation
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.least_squares import descend
from torchko.inference.output_likelihood import OutputLikelihood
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
_SETTLED = 1e-10  # an offset that differences of the criterion do not feel
_MOST_REPEATS = 6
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

    def refit(self, start: Linearisation, repeats: int = 0) -> Linearisation:
        """The optimum beside `start`: in closed form, unless that meets a bound or goes uphill.

        The closed form squares the error in θ. Up to `repeats` more follow while that is not small.
        """
        count = self.problem.count
        local = LocalOptimum(self, start, 1)
        if local.gain <= _SETTLED**2 * count:
            return start
        target = start.theta + local.step
        inside = self.problem.box.clip(target)
        trial = self.linearise(inside)
        if trial is None or trial.objective > start.objective + _LEVEL * count:
            trial = descend(self, start, _REFIT_TOLERANCE, budget=_REFIT_BUDGET).linearisation
        elif not np.array_equal(inside, target):
            trial = descend(self, trial, _REFIT_TOLERANCE, budget=_REFIT_BUDGET).linearisation
        is_done = not repeats or local.gain <= _SETTLED * count
        return trial if is_done else self.refit(trial, repeats - 1)


class LocalOptimum:
    """The least of the objective's quadratic at `point`, in the parameters that no bound holds.

    Args:
        width: How many columns V of [r J] to solve for. The step needs only r.

    Attributes:
        solved: A⁻¹V of each output.
        pulls: J′A⁻¹r/σ² of each output. With the prior's, that is minus half the gradient.
        bends: Σᵢ (A⁻¹V)ᵢ ∂Jᵢ/∂θ / σ² over all outputs, `(width, p, p)`.
        inverse: That of half the Hessian.
        gain: What the objective falls by in the `step`.
    """

    def __init__(self, likelihood: ExpandedLikelihood, point: Linearisation, width: int) -> None:
        size = len(point.theta)
        hessians = likelihood.expansion.hessians
        self.solved = []
        self.pulls = []
        self.bends = np.zeros((width, size, size))
        through_scales = np.zeros((size, size))
        for k, (output, augmented) in enumerate(zip(point.outputs, point.augmented)):
            solved = output.solver.solve(augmented[:, :width])
            parts = [augmented, hessians[k].flatten(1)] if hessians else [augmented]
            products = torch.cat([solved.T @ part for part in parts], 1).cpu().numpy()
            products /= point.scales[k]
            own = products[0, 1 : 1 + size]
            self.solved.append(solved)
            self.pulls.append(own)
            if hessians:
                self.bends += products[:, 1 + size :].reshape(self.bends.shape)
            if output.known_scale is None:
                through_scales += 2 * np.outer(own, own) / output.data.count
        pull = np.sum(self.pulls, axis=0)
        if point.penalty is not None:
            pull -= point.penalty.gradient / 2
        if through_scales.any():
            # This vanishes at the optimum, and makes the step exact for one linear output.
            through_scales -= 2 * np.outer(pull, pull) / likelihood.problem.count

        box = likelihood.problem.box
        held = np.where(pull < 0, point.theta <= box.lower, point.theta >= box.upper)
        basis = _whitening(point, held)
        shares, axes = np.linalg.eigh(basis.T @ (self.bends[0] + through_scales) @ basis)
        basis = basis @ axes / np.sqrt(np.maximum(1 - shares, _LEAST_CURVATURE))
        self.inverse = basis @ basis.T
        self.step = basis @ (pull @ basis)
        self.gain = pull @ self.step


def _whitening(point: Linearisation, held: np.ndarray) -> np.ndarray:
    """Directions in θ, `(p, q)`, in which the information is I. They leave out what is `held`."""
    return InverseInformation.of(point.information_root(point.scales) * ~held).root.T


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

    def __init__(self, problem: Problem, settings: Settings, on_pass: Callable[[], object]) -> None:
        self.problem = problem
        self.settings = settings
        self.on_pass = on_pass
        self.name = str(settings.lam) if settings.learns_lam else "ml"
        self.spaces = [HyperparameterSpace.of(data, settings) for data in problem.data]
        self.bounds = np.vstack([space.bounds for space in self.spaces])
        edges = accumulate(map(len, self.spaces), initial=0)
        self.slices = [slice(start, stop) for start, stop in pairwise(edges)]
        self._values: WeakKeyDictionary[Linearisation, float] = WeakKeyDictionary()
        self._places: WeakKeyDictionary[OutputLikelihood, np.ndarray] = WeakKeyDictionary()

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
        for space, output in zip(self.spaces, point.outputs):
            if output not in self._places:
                self._places[output] = space.coordinates(output.covariance)
        return np.concatenate([self._places[output] for output in point.outputs])

    def distance(self, point: Linearisation, other: Linearisation) -> float:
        return float(np.abs(self.coordinates(point) - self.coordinates(other)).max())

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
                self._places[outputs[k]] = coordinates[place].clip(*space.bounds.T)
        return outputs

    def move(
        self, point: Linearisation, coordinates: np.ndarray, expansion: Expansion
    ) -> Linearisation:
        """`point` under other hyperparameters, with θ refitted on the `expansion`."""
        likelihood = self.expanded(self.outputs_at(point, coordinates), expansion)
        # An error in θ reaches maximum likelihood only squared, and the other criteria in full.
        is_linear = not expansion.hessians and len(point.outputs) == 1 and point.penalty is None
        repeats = 0 if self.name == "ml" or is_linear else _MOST_REPEATS
        return likelihood.refit(likelihood.at(point.theta), repeats)

    def gradient(self, point: Linearisation, expansion: Expansion) -> np.ndarray:
        """Analytic where it can be; differences serve GCV, the other solvers and the rest."""
        is_plain = all(
            isinstance(output.solver, Dense) and output.solver.kernel is output.covariance.kernel
            for output in point.outputs
        )
        # REML would need the third derivatives of a prior.
        if is_plain and (self.name == "ml" or (self.name == "reml" and point.penalty is None)):
            terms = self._adjoints(point, expansion)
            return np.concatenate(list(map(_dense_gradient, point.outputs, self.spaces, terms)))

        coordinates = self.coordinates(point)

        def beside(shift: np.ndarray) -> float:
            likelihood = self.expanded(self.outputs_at(point, coordinates + shift), expansion)
            moved = likelihood.at(point.theta, point.augmented)
            return self.criterion(moved if self.name == "ml" else likelihood.refit(moved))

        axes = np.eye(len(coordinates))
        if self.problem.size > self.settings.tuning.small:
            ahead = np.array([beside(step) for step in _FORWARD_STEP * axes])
            return (ahead - self.criterion(point)) / _FORWARD_STEP
        changes = [beside(step) - beside(-step) for step in _CENTRAL_STEP * axes]
        return np.array(changes) / (2 * _CENTRAL_STEP)

    def _adjoints(self, point: Linearisation, expansion: Expansion) -> Iterator["_Adjoint"]:
        """For each output. ML is stationary in θ and σ², whose own changes then add nothing.

        REML adds log det M, for the information M. Its slope in θ, times the inverse Hessian, is a
        multiplier μ on the pulls, and this accounts for how θ̂ moves.
        """
        counts = np.array([output.data.count for output in point.outputs])
        slopes = counts - np.divide(point.misfits, point.scales)
        if self.name == "ml":
            for output, part, scale, slope in zip(
                point.outputs, point.augmented, point.scales, slopes
            ):
                yield _Adjoint(output.solver.solve(part[:, :1]), np.array([[1 / scale]]), slope)
            return
        local = LocalOptimum(self.expanded(point.outputs, expansion), point, 1 + len(point.theta))
        basis = _whitening(point, np.zeros(len(point.theta), dtype=bool))
        cov = basis @ basis.T
        shares = [  # tr M⁻¹H/σ²
            (solved[:, 1:].T @ part[:, 1:]).cpu().numpy().flatten() @ cov.flatten() / scale
            for solved, part, scale in zip(local.solved, point.augmented, point.scales)
        ]
        is_free = np.array([output.known_scale is None for output in point.outputs])
        in_theta = np.tensordot(cov, local.bends[1:]) + (is_free * shares / counts) @ local.pulls
        multiplier = 2 * local.inverse @ in_theta
        for k, scale in enumerate(point.scales):
            slope = slopes[k] - shares[k] - multiplier @ local.pulls[k]
            matrix = np.empty((1 + len(cov), 1 + len(cov)))
            matrix[0, 0] = 1 + is_free[k] * slope / counts[k]
            matrix[0, 1:] = matrix[1:, 0] = multiplier / 2
            matrix[1:, 1:] = cov
            yield _Adjoint(local.solved[k], matrix / scale, slope)


class _Adjoint(NamedTuple):
    """How a criterion depends on one output's A, beside through log det A.

    Attributes:
        solved: A⁻¹V, for the first columns V of [r J].
        in_gram: The criterion's derivative in V′A⁻¹V.
        in_log_scale: That in log σ², for where known noise ties it to the nugget.
    """

    solved: Tensor
    in_gram: np.ndarray
    in_log_scale: float


def _dense_gradient(
    output: OutputLikelihood, space: HyperparameterSpace, adjoint: _Adjoint
) -> list[float]:
    """tr (A⁻¹ − ZTZ′) dA, with Z = `solved` and T = `in_gram`, and what the nugget adds directly.

    For ML that is equation 5.9 of Rasmussen and Williams (2006).
    """
    solver = cast(Dense, output.solver)
    solved, in_gram, in_log_scale = adjoint
    weights = torch.cholesky_inverse(solver.factor).mT
    weights.addmm_(solved @ solved.new_tensor(in_gram), solved.T, alpha=-1)
    gradient = []
    if space.inputs:
        in_lengthscales = solver.kernel.lengthscale_gradient(solver.x, weights).tolist()
        gradient = [in_lengthscales[column] for column in space.inputs]
    if space.has_nugget:
        noise = output.data.noise
        direct = noise.repeats - in_gram[0, 0] * noise.replicate_misfit(output.nugget)
        if output.known_scale is not None:
            direct -= in_log_scale
        gradient.append(noise.matrix(output.nugget).inner(weights) + direct)
    return gradient
