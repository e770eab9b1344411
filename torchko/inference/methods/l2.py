"""Tuo and Wu's (2015) L2 calibration.

First a curve is fitted to the data. Then the simulator is projected onto that curve by least
squares at quadrature nodes. An error e of the curve moves θ̂ by P′e, where P = J V⁻¹ and V is the
Hessian of the projection.

The curve is the adaptive prediction of a Kennedy–O'Hagan fit, and θ̂ has the covariance P′CP, where
C is that of the curve. So it counts what the data leave unknown between and beyond the inputs.
Where the user sets the smoothing, the curve is Tuo and Wu's own: a constant plus the kernel, with
a sandwich covariance that counts the noise alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import all_finite
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import reciprocal_norms, square_root
from torchko._utils.progress import capped, holding_back, is_capped
from torchko._utils.threads import cached_property
from torchko._utils.wording import option
from torchko.inference.covariances import initial_covariance
from torchko.inference.diagnostics.checks import SELDOM_FOUND
from torchko.inference.joint import Joint
from torchko.inference.likelihood import Likelihood
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.optimise.theta import fit_theta
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Member, Problem, assemble, build_problem
from torchko.inference.settings import DEFAULT_RULE, KO, L2, LEAST_SQUARES, Settings
from torchko.inference.solution import Moments, Solution
from torchko.inference.uncertainty import reality
from torchko.inference.uncertainty.average import Average
from torchko.inference.uncertainty.reality import average_of
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import distinct_rows
from torchko.model.parameters.parsing import parse_parameters
from torchko.simulators.derivatives.jacobians import differences
from torchko.solvers.base import expansion

_NODE_POWER = 10  # 1,024 nodes for one input
_COVARIANCE_NODE_POWER = 8  # P′CP costs the square of the nodes, and needs few digits
_SEARCH_NODE_POWER = 6  # few nodes are enough to find the local minima
_HESSIAN_STEP = 1e-4  # large, since the gradient may itself come from differences
_FLAT = 1e-12  # an eigenvalue of the Hessian with unit columns that counts as 0
_CURVE_CODES = ("solver_inexact", SELDOM_FOUND)


@dataclass(frozen=True, eq=False, kw_only=True)
class L2Solution(Solution, ABC):
    """θ comes from `projection`. Reality and the noise come from `smoother`."""

    smoother: Solution
    projection: Solution

    @classmethod
    def restored(
        cls, problem: Problem, smoother: Solution, theta: np.ndarray, **fields: Any
    ) -> Self:
        """The solution whose `smoother` and θ̂ are already known."""
        curve = partial(cls.curve, smoother)
        at_nodes = _projection_problem(problem, curve, _NODE_POWER).checked(theta)
        projection = Solution(at_nodes, _least_squares(at_nodes).at(theta))
        return cls.of(problem, smoother, projection, **fields)

    @classmethod
    def of(cls, problem: Problem, smoother: Solution, projection: Solution, **fields: Any) -> Self:
        point = Likelihood(problem, cls._outputs(smoother)).at(projection.theta)
        return cls(problem, point, smoother=smoother, projection=projection, **fields)

    @staticmethod
    @abstractmethod
    def curve(smoother: Solution, x: Tensor) -> Moments:
        """Reality at `x`."""

    @staticmethod
    @abstractmethod
    def _outputs(smoother: Solution) -> Sequence[OutputLikelihood]:
        """What stands for the curve's λ and ℓ."""

    @property
    def unidentified(self) -> np.ndarray:
        return self.projection.unidentified

    @property
    def cov_root(self) -> np.ndarray:
        return square_root(np.nan_to_num(self.cov, posinf=0))

    @cached_property
    def _inverse_hessian(self) -> Tensor:
        """V⁻¹, where V = Σ JJ′ − (curve − yˢ) ∇²yˢ over the nodes."""
        if not len(self.theta):
            return self.problem.tensor(np.zeros((0, 0)))
        problem = self.projection.problem.checked(self.theta)
        steps = _HESSIAN_STEP * problem.theta_scale

        def gradient(theta: Tensor) -> Tensor:
            (augmented,) = problem.blocks(theta.cpu().numpy())
            return -augmented[:, 1:].T @ augmented[:, 0]

        _, hessian = differences(gradient, problem.tensor(self.theta), problem.box, steps)
        units = reciprocal_norms(self.projection.linearisation.augmented[0][:, 1:].norm(dim=0))
        scaled = (hessian + hessian.T) / 2 * units * units[:, None]
        return torch.linalg.pinv(scaled, atol=_FLAT, hermitian=True) * units * units[:, None]

    @cached_property
    def _node_influence(self) -> Tensor:
        """P = ∂θ̂/∂curve at the nodes, `(nodes, p)`."""
        return self.projection.linearisation.augmented[0][:, 1:] @ self._inverse_hessian

    @cached_property
    def emulator_covs(self) -> dict[int, np.ndarray]:
        (experiment,) = self.projection.problem.experiments
        error = experiment.simulator.error
        if error is None:
            return {}
        weights = self._node_influence.T[..., None]
        cov = error.propagated(weights, experiment.x, self.problem.tensor(self.theta))
        return {0: cov.cpu().numpy()}

    @cached_property
    def unseen_directions(self) -> np.ndarray:
        return np.diag(self.problem.box.scale)[self.unidentified]

    def predict(self, index: int, x: Tensor) -> Moments:
        moments = self.curve(self.smoother, x)
        return self._around_simulator(moments, x) if len(x) else moments

    def _around_simulator(self, curve: Moments, x: Tensor) -> Moments:
        """The smoother's prediction, divided anew into simulator and discrepancy."""
        with torch.set_grad_enabled(x.requires_grad):
            value = self.problem.experiments[0].simulator(x, self.problem.tensor(self.theta))
        return Moments(value, curve.mean - value, curve.variance)


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveL2(L2Solution):
    """`smoother` is a Kennedy–O'Hagan fit, and the curve is its adaptive prediction."""

    @staticmethod
    def curve(smoother: Solution, x: Tensor) -> Moments:
        return reality.predict(smoother, 0, {0: _average(smoother)}, x)

    def joint(self, index: int, x: Tensor, unseen: bool = False) -> Joint:
        curve = reality.covariance(self.smoother, 0, {0: _average(self.smoother)}, x)
        return Joint(curve[:, :0], curve)

    @staticmethod
    def _outputs(smoother: Solution) -> Sequence[OutputLikelihood]:
        return [_average(smoother).best.output]

    @cached_property
    def scales(self) -> list[float]:
        return [_average(self.smoother).best.scale]

    @property
    def noise_variances(self) -> list[float]:
        return [_average(self.smoother).noise_variance]

    @cached_property
    def _functional(self) -> tuple[Tensor, Tensor, Tensor]:
        """Fewer nodes, the trend of the curve at those, and P there."""
        nodes = self.problem.data[0].quadrature_nodes(_COVARIANCE_NODE_POWER)

        def jacobian(solution: Solution) -> Tensor:
            simulator = solution.problem.experiments[0].simulator
            return simulator.linearise(nodes, self.problem.tensor(solution.theta))[1][..., 0].T

        node_weight = len(self._node_influence) / len(nodes)
        weights = node_weight * jacobian(self.projection) @ self._inverse_hessian
        return nodes, jacobian(self.smoother), weights

    @cached_property
    def _curve_cov(self) -> np.ndarray:
        """P′CP."""
        _, cov = _average(self.smoother).functional(*self._functional)
        return cov.cpu().numpy()

    @property
    def cov(self) -> np.ndarray:
        return self.infinite_if_unknown(self._curve_cov + self.emulator_cov)

    @cached_property
    def influence(self) -> list[Tensor]:
        """With the weights of λ and ℓ held."""
        return [_average(self.smoother).influence(*self._functional)]

    def leave_one_out(self, index: int) -> Moments:
        curve = reality.leave_one_out(self.smoother, 0, {0: _average(self.smoother)})
        return self._around_simulator(curve, self.problem.experiments[0].dataset.x)


def _average(smoother: Solution) -> Average:
    return average_of(smoother, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelL2(L2Solution):
    """`smoother` is a fit of `smoothing_problem`, and the curve is its prediction."""

    @staticmethod
    def curve(smoother: Solution, x: Tensor) -> Moments:
        return smoother.predict(0, x)

    def joint(self, index: int, x: Tensor, unseen: bool = False) -> Joint:
        return self.smoother.joint(0, x)

    @staticmethod
    def _outputs(smoother: Solution) -> Sequence[OutputLikelihood]:
        return smoother.outputs

    @property
    def log_likelihood(self) -> float:
        return self.smoother.log_likelihood

    @cached_property
    def scales(self) -> list[float]:
        return self.smoother.scales

    @cached_property
    def influence(self) -> list[Tensor]:
        (output,) = self.outputs
        nodes = self.projection.problem.data[0].x
        weighted_kernel = expansion(output.covariance.kernel, nodes, self._node_influence)
        through_kernel = output.solver.solve(weighted_kernel(output.data.x))
        remainder = self._node_influence.sum(0) - through_kernel.sum(0)
        through_constant = self.smoother.influence[0] * remainder
        return [through_kernel + through_constant]

    @property
    def cov(self) -> np.ndarray:
        return self.sampling_cov + self.emulator_cov

    def leave_one_out(self, index: int) -> Moments:
        x = self.problem.experiments[0].dataset.x
        return self._around_simulator(self.smoother.leave_one_out(0), x)


def fit_l2(problem: Problem, settings: Settings) -> Solution:
    distinct = len(distinct_rows(problem.data[0].x)[0])
    if distinct <= len(problem.box) or problem.data[0].half_range.isinf().all():
        raise ValueError(
            f"{L2} needs more distinct inputs than parameters, "
            f"but there are {distinct} for {len(problem.box)}."
        )
    with holding_back((L2.least_jacobians - KO.least_jacobians) * problem.runs_per_jacobian):
        kind, smoother = _smooth(problem, replace(settings, method=KO))
    with holding_back(problem.runs_per_jacobian):
        projection = _project(problem, partial(kind.curve, smoother), settings.for_least_squares())
    return kind.of(
        problem.with_parameters(projection.problem.parameters),
        smoother,
        projection,
        converged=smoother.converged and projection.converged,
        diagnostics=tuple(dict.fromkeys(smoother.diagnostics + projection.diagnostics)),
    )


def _smooth(problem: Problem, settings: Settings) -> tuple[type[L2Solution], Solution]:
    """The kind of curve that the options ask for, and the fit that it comes from."""
    is_known = problem.experiments[0].noise.known
    is_free = settings.lengthscale is None and settings.kernel is None
    if not (is_free and (is_known or settings.lam == "reml")):
        with capped(None):  # the user's simulator does not run
            return KernelL2, fit_problem(smoothing_problem(problem), replace(settings, starts=1))
    pilot = fit_problem(problem, settings if is_known else replace(settings, lam=DEFAULT_RULE))
    # Its θ only places the trend, so only the warnings that bear on the curve carry over.
    kept = [found for found in pilot.diagnostics if found.code in _CURVE_CODES]
    if not reality.can_adapt(pilot, 0):
        message = (
            "There are too few data to tell the noise from the discrepancy, so the intervals of "
            f"{L2} may be too narrow. Add data, or give {option('noise_std')}."
        )
        kept.append(Diagnostic.warning("too_few_to_adapt", message))
    return AdaptiveL2, replace(pilot, converged=True, diagnostics=tuple(kept))


def smoothing_problem(problem: Problem) -> Problem:
    """The data with a constant for a simulator, so that the curve does not shrink towards 0."""
    (experiment,) = problem.experiments
    y = problem.data[0].y
    parameters = parse_parameters({"the mean of y": y.mean().item()}, None)
    parameters = parameters.with_scale(np.array([y.abs().max().item() or 1.0]))
    return assemble(
        parameters, [Member(_constant, replace(experiment.dataset, is_log=False), experiment.noise)]
    )


def _constant(x: Tensor, theta: Tensor) -> Tensor:
    return theta[0].expand(len(x))


def _project(problem: Problem, curve: Callable[[Tensor], Moments], settings: Settings) -> Solution:
    likelihood = _least_squares(_projection_problem(problem, curve, _NODE_POWER))
    several_starts = problem.box.bounded if settings.starts is None else settings.starts > 1
    if not several_starts or is_capped():  # a run on few nodes counts as much as one on all
        return fit_theta(likelihood, settings, problem.box.start)
    coarse = fit_problem(_projection_problem(problem, curve, _SEARCH_NODE_POWER), settings)
    return fit_theta(likelihood, settings, problem.box.start, coarse.candidates, coarse.is_lone)


def _projection_problem(
    problem: Problem, curve: Callable[[Tensor], Moments], node_power: int
) -> Problem:
    """The simulator against the curve, at quadrature nodes."""
    (experiment,) = problem.experiments
    nodes = problem.data[0].quadrature_nodes(node_power)
    values = curve(nodes).mean
    if not all_finite(values):
        raise ValueError(f"{L2} needs a simulator that is finite over the whole box around x.")
    dataset = Dataset(nodes, values, experiment.dataset.flat, is_log=experiment.dataset.is_log)
    return build_problem(problem.parameters, [Member(experiment.simulator.function, dataset)])


def _least_squares(problem: Problem) -> Likelihood:
    return Likelihood.of(problem, [initial_covariance(Settings(LEAST_SQUARES), problem.data[0])])
