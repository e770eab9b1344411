"""θ̂ with all that follows from it: its covariances, and predictions.

The formulas are those of generalised least squares and universal kriging, with the simulator
linearised at θ̂. Below, H = J′A⁻¹J, and k(x) is the kernel between x and the data.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.memory import in_blocks
from torchko._utils.numerics import TINY, TINY_ROOT
from torchko._utils.threads import cached_property
from torchko.inference.covariances import Covariance
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import SINGULAR, Linearisation
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.model.noise.learnt import held_out_excess, working_values
from torchko.solvers.base import Interpolant

HeldOut = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""Each row's input, value and weight, to its leave-one-out error and the variance of that."""

_IN_NULL_SPACE = 1e-4  # a parameter with a larger part in a direction unseen by the data is lost
_ROUNDED_VALUE = 1e-14  # a smaller singular value is rounding, as are the parts in its direction
_DWARFS = 10  # errors in the Jacobian alone give a ratio of about 1
_PREDICTION_WIDTH = 4  # about how many numbers a prediction holds for each row

_Value = TypeVar("_Value")

Corrector = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From x and the Jacobian `(p, m, outputs)` to the discrepancy and the variance of `Moments`."""


@dataclass(frozen=True, eq=False)
class Moments:
    """Reality at m inputs. Each tensor is `(m, outputs)`, and `variance` is that of `mean`."""

    simulator: Tensor
    discrepancy: Tensor
    variance: Tensor

    @property
    def mean(self) -> Tensor:
        return self.simulator + self.discrepancy


@dataclass(frozen=True, eq=False)
class InverseInformation:
    """The pseudo-inverse of θ's information, and which parameters lie in its null space."""

    matrix: np.ndarray
    unidentified: np.ndarray

    @classmethod
    def of(cls, root: np.ndarray) -> Self:
        """From R, where the information is R′R."""
        norms = np.linalg.norm(root, axis=0)
        norms[norms < TINY_ROOT] = math.inf
        _, values, directions = np.linalg.svd(root / norms)
        values = np.pad(values, (0, len(norms) - len(values)))
        seen = values > SINGULAR
        stds = directions / np.maximum(values, _ROUNDED_VALUE)[:, None]  # along each direction
        in_null_space = np.linalg.norm(directions[~seen], axis=0) > _IN_NULL_SPACE
        # A tiny part in a direction that the data hardly see can still dwarf the rest of an error.
        left_out = np.linalg.norm(stds[~seen], axis=0)
        is_dwarfed = left_out > _DWARFS * np.linalg.norm(stds[seen], axis=0)
        half = stds[seen] / norms
        return cls(half.T @ half, in_null_space | is_dwarfed)


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of an estimator. θ and its covariances are in the free coordinates.

    Attributes:
        linearisation: At θ̂, under the covariances that were used.
        diagnostics: The warnings that the fit gave.
        candidates: θ̂, and the other optima that a better solver could still make the best.
        solver_error: How far an approximate solver may have moved θ̂, in standard errors.
        curve_errors: The mean square error that it left in each output's discrepancy.
    """

    problem: Problem
    linearisation: Linearisation
    converged: bool = True
    diagnostics: tuple[Diagnostic, ...] = ()
    candidates: Sequence[np.ndarray] = ()
    solver_error: float = 0.0
    curve_errors: tuple[float, ...] = ()

    @classmethod
    def at(
        cls, problem: Problem, covariances: Sequence[Covariance], theta: np.ndarray, **fields: Any
    ) -> Self:
        """The solution whose θ̂ is already known."""
        return cls(problem, Likelihood.of(problem, covariances).at(theta), **fields)

    def once(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """What `compute` gives, kept under `key`, for results that other modules derive."""
        if key not in self._derived:
            with torch.inference_mode(False):
                self._derived[key] = compute()
        value: _Value = self._derived[key]
        return value

    @cached_property
    def _derived(self) -> dict[Hashable, Any]:
        return {}

    @property
    def theta(self) -> np.ndarray:
        return self.linearisation.theta

    @property
    def outputs(self) -> Sequence[OutputLikelihood]:
        return self.linearisation.outputs

    @property
    def noise_is_known(self) -> bool:
        return self.problem.experiments[0].noise.known

    @cached_property
    def parameter_count(self) -> float:
        """How many parameters the data pay for: p, less the share that a prior determines."""
        point = self.linearisation
        if point.penalty is None:
            return len(self.theta)
        inverse = InverseInformation.of(point.information_root(point.scales)).matrix
        return len(self.theta) - float(np.sum(point.penalty.root @ inverse * point.penalty.root))

    @property
    def dof(self) -> float:
        """The degrees of freedom of the intervals."""
        return math.inf if self.noise_is_known else self.problem.count - self.parameter_count

    @property
    def log_likelihood(self) -> float:
        return -float(self.linearisation.deviance) / 2

    @cached_property
    def scales(self) -> list[float]:
        """σ̂² of each output. The outputs share the p lost degrees of freedom by their size."""
        kept = 1 - self.parameter_count / self.problem.count
        pairs = zip(self.outputs, self.linearisation.misfits)
        return [output.deviance.scale(misfit, output.data.count * kept) for output, misfit in pairs]

    @property
    def noise_variances(self) -> list[float]:
        """τ̂² = nλσ̂² of each output, at weight 1. Without a nugget it is 0, even if σ̂² is inf."""
        pairs = zip(self.outputs, self.scales)
        return [output.nugget * scale if output.nugget else 0.0 for output, scale in pairs]

    @property
    def information_root(self) -> np.ndarray:
        """R with R′R = Σ H/σ̂² over the outputs, and the curvature of any prior."""
        scales = self.scales if self.dof > 0 else [1.0] * len(self.outputs)
        return self.linearisation.information_root(scales)

    @cached_property
    def inverse_information(self) -> InverseInformation:
        return InverseInformation.of(self.information_root)

    @property
    def unidentified(self) -> np.ndarray:
        return self.inverse_information.unidentified

    @property
    def cov(self) -> np.ndarray:
        """σ̂² H⁻¹, and what the errors of emulators add."""
        return self._infinite_if_unknown(self.inverse_information.matrix + sum(self.emulator_covs))

    @cached_property
    def sampling_cov(self) -> np.ndarray:
        """τ̂² H⁻¹ J′A⁻²J H⁻¹."""
        parts = [
            variance * data.noise.covariance_of(influence)
            for data, influence, variance in zip(
                self.problem.data, self.influence, self.noise_variances
            )
        ]
        return self._infinite_if_unknown(torch.stack(parts).sum(0).cpu().numpy())

    def _infinite_if_unknown(self, cov: np.ndarray) -> np.ndarray:
        unknown = self.unidentified | (self.dof <= 0)
        return np.where(unknown[:, None] | unknown, math.inf, cov)

    @cached_property
    def influence(self) -> list[Tensor]:
        """∂θ̂/∂y = A⁻¹J H⁻¹ of each output, `(n, p)`."""
        inverse = self.problem.tensor(self.inverse_information.matrix)
        return [
            output.solver.solve(augmented[:, 1:]) @ inverse / scale
            for output, augmented, scale in zip(
                self.outputs, self.linearisation.augmented, self.scales
            )
        ]

    def _experiment_influence(self, index: int) -> Tensor:
        """`influence` for one experiment, `(p, N, outputs)`."""
        parts = [self.influence[k].T for k in self.problem.outputs_of(index)]
        return self.problem.experiments[index].scatter_outputs(parts)

    @cached_property
    def emulator_covs(self) -> list[np.ndarray]:
        """What each experiment's emulator adds to `cov`: its error moves θ̂ as one in y would."""
        theta = self.problem.tensor(self.theta)
        covs = []
        for index, experiment in enumerate(self.problem.experiments):
            error = experiment.simulator.error
            if error is None:
                covs.append(np.zeros((len(theta), len(theta))))
            else:
                cov = error.propagated(self._experiment_influence(index), experiment.x, theta)
                covs.append(cov.cpu().numpy())
        return covs

    @property
    def emulator_share(self) -> float:
        """The largest share of a parameter's variance that comes from emulators."""
        added = np.diag(sum(self.emulator_covs))
        shares = added / np.maximum(np.diag(self.cov), TINY)
        return float(np.max(shares, initial=0, where=np.isfinite(added)))

    @cached_property
    def interpolants(self) -> list[Interpolant]:
        """x ↦ k(x)′A⁻¹[r J] of each output."""
        pairs = zip(self.outputs, self.linearisation.augmented)
        return [output.solver.interpolant(augmented) for output, augmented in pairs]

    def predict(self, index: int, x: Tensor) -> Moments:
        """Reality in experiment `index` at `x`, `(m, d)`.

        The discrepancy is k′A⁻¹r. The variance is σ̂²(1 − k′A⁻¹k) + g′ cov g, g = J(x) − J′A⁻¹k.
        """
        return self.predict_by(index, x, [self.corrector(index)])[0]

    def predict_by(self, index: int, x: Tensor, correctors: Sequence[Corrector]) -> list[Moments]:
        """Reality by each of the `correctors`, from one run of the simulator."""
        experiment = self.problem.experiments[index]
        if not len(x):
            return [Moments(*x.new_empty(3, 0, len(experiment.outputs))) for _ in correctors]
        theta = self.problem.tensor(self.theta)

        def predict_block(block: Tensor) -> Tensor:
            simulator, inputs = experiment.simulator_for(block)
            value, jacobian = simulator.linearise(inputs, theta)
            fields = [torch.stack([value, *correct(block, jacobian)], 2) for correct in correctors]
            return torch.stack(fields, 3)

        width = _PREDICTION_WIDTH
        if experiment.simulator.error is not None:
            width = len(experiment.x) * len(experiment.outputs) ** 2
        is_series = experiment.dataset.series is not None
        stacked = predict_block(x) if is_series else in_blocks(predict_block, x, width)
        return [Moments(*fields.unbind(2)) for fields in stacked.unbind(3)]

    def corrector(self, index: int) -> Corrector:
        """That of the fit's own covariances."""
        smoothers = []
        if self.problem.experiments[index].simulator.error is not None:
            outputs = [self.outputs[k] for k in self.problem.outputs_of(index)]
            smoothers = [output.solver.smoother(output.data.x) for output in outputs]
        return partial(self._correct, index, smoothers)

    def _correct(
        self, index: int, smoothers: Sequence[Interpolant], x: Tensor, jacobian: Tensor
    ) -> tuple[Tensor, Tensor]:
        experiment = self.problem.experiments[index]
        columns = self.problem.outputs_of(index)
        theta = self.problem.tensor(self.theta)
        smoothed = torch.stack([self.interpolants[k](x) for k in columns], 1)
        sensitivity = jacobian.permute(1, 2, 0) - smoothed[..., 1:]

        # This experiment's emulator comes last, since its errors at x and at the data correlate.
        others = sum(cov for other, cov in enumerate(self.emulator_covs) if other != index)
        cov = self.problem.tensor(self.inverse_information.matrix + others)
        variance = torch.stack([self._discrepancy_variance(k, x) for k in columns], 1)
        variance += ((sensitivity @ cov) * sensitivity).sum(2)
        error = experiment.simulator.error
        if error is not None:
            weights = experiment.smoothing_weights(x, smoothers)
            weights = weights + torch.tensordot(sensitivity, self._experiment_influence(index), 1)
            variance += error.remaining_variance(x, experiment.x, theta, weights)
        if self.dof <= 0:
            variance.fill_(math.inf)
        return smoothed[..., 0], variance

    def _discrepancy_variance(self, k: int, x: Tensor) -> Tensor:
        variance = self.scales[k] * self.outputs[k].solver.variance(x)
        return variance + self.curve_errors[k] if self.curve_errors else variance

    def leave_one_out(self, index: int) -> Moments:
        """Each row of an experiment from all the others: θ held, noise included, NaN in gaps."""
        outputs = dict(enumerate(self.problem.outputs_of(index)))
        predictors = {column: partial(self._held_out, k) for column, k in outputs.items()}
        noise_variances = {column: self.noise_variances[k] for column, k in outputs.items()}
        return self.leave_one_out_by(index, predictors, noise_variances)

    def _held_out(self, k: int, place: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.linearisation.augmented[k][:, 0]
        error, variance = self.outputs[k].leave_one_out(residual, place, y, weight)
        return error, self.scales[k] * variance

    def leave_one_out_by(
        self, index: int, predictors: Mapping[int, HeldOut], noise_variances: dict[int, float]
    ) -> Moments:
        """`leave_one_out` in the columns that have `predictors`, and NaN in the others."""
        experiment = self.problem.experiments[index]
        dataset = experiment.dataset
        weights = experiment.noise.row_weights(dataset)
        y = working_values(experiment.noise, dataset)
        excess = held_out_excess(experiment.noise, dataset)
        moments = Moments(*dataset.y.new_full((3, *dataset.y.shape), math.nan))
        for column, held_out in predictors.items():
            output = experiment.outputs[column]
            cells = (output.rows, column)
            k = self.problem.outputs_of(index)[column]
            value = (output.data.y - self.linearisation.augmented[k][:, 0])[output.place]
            error, variance = held_out(output.place, y[cells], weights[cells])
            moments.simulator[cells] = value
            moments.discrepancy[cells] = y[cells] - error - value
            moments.variance[cells] = variance
            if excess.any():  # the noise variance may be infinite
                moments.variance[cells] += noise_variances[column] * excess[cells]
        return moments
