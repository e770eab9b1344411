"""θ̂ with all that follows from it: its covariances, and predictions.

The formulas are those of estimator.py, with the simulator linearised at θ̂. Here they are put
together for several outputs, with the errors of emulators and solvers. H is J′A⁻¹J.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import InverseInformation, column_norms, square_root
from torchko._utils.memory import in_blocks
from torchko._utils.numerics import TINY
from torchko._utils.threads import cached_property
from torchko.inference import estimator
from torchko.inference.covariances import Covariance
from torchko.inference.joint import Joint, by_output
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.least_squares import rank_cutoff
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.inference.weighing import Weighing
from torchko.simulators.derivatives.jacobians import with_row_gradients
from torchko.solvers.base import Interpolant

HeldOut = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""Each row's input, value and weight, to its leave-one-out error and the variance of that."""

_PREDICTION_WIDTH = 4  # about how many numbers a prediction holds for each row

_VAGUE = 1e3  # times its own size: the error of a parameter that nothing is known of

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
class Solution:
    """The outcome of an estimator. θ and its covariances are in the free coordinates.

    Attributes:
        linearisation: At θ̂, under the covariances that were used.
        diagnostics: The warnings that the fit gave.
        candidates: θ̂, and the other optima that a better solver could still make the best.
        is_lone: Whether hardly any start led to θ̂, and others to optima nearly as good.
        solver_error: How far an approximate solver may have moved θ̂, in standard errors.
        curve_errors: The mean square error that it left in each output's discrepancy.
        errors: "averaged" if a rule chose λ, so that `error.py` gives the errors that users see.
            Otherwise "nominal", or "tested" for a fit from release 0.2.0 or before. Its errors
            are nominal too, and a test of the rule decides its bands.
        weighing: The likelihood that θ̂ maximises, if that counts the errors of emulators.
    """

    problem: Problem
    linearisation: Linearisation
    converged: bool = True
    diagnostics: tuple[Diagnostic, ...] = ()
    candidates: Sequence[np.ndarray] = ()
    is_lone: bool = False
    solver_error: float = 0.0
    curve_errors: tuple[float, ...] = ()
    errors: Literal["nominal", "averaged", "tested"] = "nominal"
    weighing: Weighing | None = None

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

    @property
    def fitted_scales(self) -> np.ndarray:
        """The σ² at which θ̂ is the optimum."""
        return (self.weighing or self.linearisation).scales

    @cached_property
    def parameter_count(self) -> float:
        """How many parameters the data pay for: p, less the share that a prior determines."""
        point = self.linearisation
        if point.penalty is None:
            return len(self.theta)
        root = InverseInformation.of(point.information_root(self.fitted_scales)).root
        return len(self.theta) - float(np.square(point.penalty.root @ root.T).sum())

    @property
    def dof(self) -> float:
        """The degrees of freedom of the intervals."""
        return math.inf if self.noise_is_known else self.problem.count - self.parameter_count

    @property
    def log_likelihood(self) -> float:
        if self.weighing is not None:
            return self.weighing.log_likelihood
        return -float(self.linearisation.deviance) / 2

    @cached_property
    def scales(self) -> list[float]:
        """σ̂² of each output. The outputs share the p lost degrees of freedom by their size."""
        kept = 1 - self.parameter_count / self.problem.count
        if self.weighing is not None:
            return list(self.weighing.scales / (1 if self.noise_is_known else kept))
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
        cutoff = rank_cutoff(self.linearisation, self.problem)
        return InverseInformation.of(self.information_root, cutoff)

    @property
    def unidentified(self) -> np.ndarray:
        return self.inverse_information.unidentified

    @cached_property
    def unseen_directions(self) -> np.ndarray:
        """Moves of θ that the data cannot tell from none, as rows. Each is of θ's own size."""
        if not self.unidentified.any():
            return np.zeros((0, len(self.theta)))
        root = self.information_root
        norms = np.where(root.any(0), column_norms(root), 1 / self.problem.box.scale)
        padded = np.pad(root / norms, ((0, len(self.theta)), (0, 0)))
        axes = np.linalg.svd(padded, full_matrices=False)[2][len(self.inverse_information.root) :]
        directions = axes / norms * self.unidentified
        sizes = np.abs(directions / self.problem.box.scale).max(1, keepdims=True)
        return directions / sizes.clip(TINY)

    @property
    def cov(self) -> np.ndarray:
        """σ̂² H⁻¹, and what the errors of emulators add."""
        return self.infinite_if_unknown(self.inverse_information.matrix + self.emulator_cov)

    @property
    def cov_root(self) -> np.ndarray:
        """R with R′R = `cov` where that is finite. It keeps the digits of g′ cov g."""
        return np.vstack([self.inverse_information.root, self.emulator_root])

    @cached_property
    def sampling_cov(self) -> np.ndarray:
        """τ̂² H⁻¹ J′A⁻²J H⁻¹."""
        cov = self.problem.tensor(np.zeros((len(self.theta), len(self.theta))))
        for data, influence, variance in zip(
            self.problem.data, self.influence, self.noise_variances
        ):
            cov += variance * data.noise.covariance_of(influence)
        return self.infinite_if_unknown(cov.cpu().numpy())

    def infinite_if_unknown(self, cov: np.ndarray) -> np.ndarray:
        unknown = self.unidentified | (self.dof <= 0)
        return np.where(unknown[:, None] | unknown, math.inf, cov)

    @property
    def informed_blocks(self) -> Sequence[Tensor]:
        """The [r J] of each output that its own solver must be given."""
        return self.linearisation.blocks

    @cached_property
    def influence(self) -> list[Tensor]:
        """∂θ̂/∂y = A⁻¹J H⁻¹ of each output, `(n, p)`."""
        root = self.problem.tensor(self._weighed_root)
        blocks = self.informed_blocks if self.weighing is None else self.weighing.informed_blocks
        parts = zip(self.outputs, blocks, self.scales, self.problem.places)
        return [
            estimator.influence(output.solver, block[:, 1:], scale, root, own.tolist())
            for output, block, scale, own in parts
        ]

    @cached_property
    def _weighed_root(self) -> np.ndarray:
        """That of `inverse_information`, under the likelihood that θ̂ maximises."""
        if self.weighing is None:
            return self.inverse_information.root
        information = self.weighing.point.information_root(self.scales)
        return InverseInformation.of(
            information, rank_cutoff(self.linearisation, self.problem)
        ).root

    def _experiment_influence(self, index: int) -> Tensor:
        """`influence` for one experiment, `(p, N, outputs)`."""
        parts = [self.influence[k].T for k in self.problem.outputs_of(index)]
        return self.problem.experiments[index].scatter_outputs(parts)

    @cached_property
    def emulator_covs(self) -> dict[int, np.ndarray]:
        """By experiment, how far its emulator's error moves θ̂, as one in y would."""
        covs = {}
        for index, experiment in enumerate(self.problem.experiments):
            error = experiment.simulator.error
            if error is not None:
                weights = self._experiment_influence(index)
                cov = error.propagated(weights, experiment.x, self.problem.tensor(self.theta))
                covs[index] = cov.cpu().numpy()
        return covs

    @cached_property
    def emulator_cov(self) -> np.ndarray:
        """All that emulators add to `cov`."""
        if self.weighing is None:
            return sum(self.emulator_covs.values(), np.zeros((len(self.theta), len(self.theta))))
        weighed = self._weighed_root.T @ self._weighed_root
        influences = list(map(self._experiment_influence, range(len(self.problem.experiments))))
        through_slopes = weighed @ self.weighing.score_covariance(self.scales) @ weighed
        # However doubtful the slopes are, they cannot move θ̂ further than its bounds allow.
        damping = np.eye(len(self.theta)) + through_slopes / self.problem.box.width**2
        through_slopes = np.linalg.solve(damping, through_slopes)
        across = self.weighing.across_experiments(influences)
        return weighed - self.inverse_information.matrix + through_slopes + across

    @property
    def emulator_root(self) -> np.ndarray:
        """R with R′R = `emulator_cov`."""
        if self.emulator_covs:
            return square_root(self.emulator_cov)
        return np.zeros((0, len(self.theta)))

    @property
    def emulator_share(self) -> float:
        """The largest share of a parameter's variance that comes from emulators."""
        added = np.diag(self.emulator_cov)
        shares = added / np.maximum(np.diag(self.cov), TINY)
        return float(np.max(shares, initial=0, where=np.isfinite(added)))

    def _curves(self, k: int) -> Interpolant:
        """x ↦ k(x)′A⁻¹[r J] of output k."""
        solver = self.outputs[k].solver
        return self.once(("curves", k), lambda: solver.interpolant(self.informed_blocks[k]))

    def predict(self, index: int, x: Tensor) -> Moments:
        """Reality in experiment `index` at `x`, `(m, d)`."""
        return self.predict_by(index, x, [self.corrector(index)])[0]

    def predict_by(self, index: int, x: Tensor, correctors: Sequence[Corrector]) -> list[Moments]:
        """Reality by each of the `correctors`, from one run of the simulator."""
        experiment = self.problem.experiments[index]
        if not len(x):
            return [Moments(*x.new_empty(3, 0, len(experiment.outputs))) for _ in correctors]
        if x.requires_grad:
            return self._predict_with_graph(index, x, correctors)

        def predict_block(block: Tensor) -> Tensor:
            value, jacobian = self.linearise_at(index, block)
            fields = [torch.stack([value, *correct(block, jacobian)], 2) for correct in correctors]
            return torch.stack(fields, 3)

        width = _PREDICTION_WIDTH
        if experiment.simulator.error is not None:
            width = len(experiment.x) * len(experiment.outputs) ** 2
        is_series = experiment.dataset.series is not None
        stacked = predict_block(x) if is_series else in_blocks(predict_block, x, width)
        return [Moments(*fields.unbind(2)) for fields in stacked.unbind(3)]

    def linearise_at(self, index: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The simulator at new inputs, `(m, outputs)`, and its Jacobian, `(p, m, outputs)`."""
        simulator, inputs = self.problem.experiments[index].simulator_for(x)
        return simulator.linearise(inputs, self.problem.tensor(self.theta))

    def _predict_with_graph(
        self, index: int, x: Tensor, correctors: Sequence[Corrector]
    ) -> list[Moments]:
        experiment = self.problem.experiments[index]
        simulator = experiment.simulator_of_x
        theta = self.problem.tensor(self.theta)
        value = simulator(x, theta)
        jacobian = simulator.jacobian(x, theta).movedim(-1, 0)
        ranges = experiment.dataset.x.amax(0) - experiment.dataset.x.amin(0)
        found = []
        for correct in correctors:
            # Autograd follows the Jacobian into the result, but not x through the solvers.
            fields = torch.stack(correct(x.detach(), jacobian), -1)
            at_same_jacobian = partial(_fields, correct, jacobian.detach())
            fields = with_row_gradients(fields, at_same_jacobian, x, ranges)
            found.append(Moments(value, *fields.unbind(-1)))
        return found

    def corrector(self, index: int) -> Corrector:
        """That of the fit's own covariances."""
        return partial(self._correct, index)

    def _correct(self, index: int, x: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        kriged = self._krige(index, x, jacobian)
        variance = kriged.variance
        experiment = self.problem.experiments[index]
        if (error := experiment.simulator.error) is not None:
            weights = self._data_weights(index, x, kriged)
            theta = self.problem.tensor(self.theta)
            variance += error.remaining_variance(x, experiment.x, theta, weights)
        if self.dof <= 0:
            variance.fill_(math.inf)
        return kriged.correction, variance

    def joint(self, index: int, x: Tensor, unseen: bool = False) -> Joint:
        """That of `predict`. If `unseen`, θ also moves along the directions that no data see."""
        experiment = self.problem.experiments[index]
        kriged = self._krige(index, x, self.linearise_at(index, x)[1])
        root = self._prediction_root(index)
        if unseen:
            vague = _VAGUE * self.unseen_directions[:, experiment.simulator.places]
            root = np.vstack([root, vague])
        rest = by_output(
            [
                self.scales[k] * self.outputs[k].remaining_covariance(x)
                for k in self.problem.outputs_of(index)
            ]
        )
        if (error := experiment.simulator.error) is not None:
            weights = self._data_weights(index, x, kriged)
            theta = self.problem.tensor(self.theta)
            rest += error.remaining_covariance(x, experiment.x, theta, weights)
        return Joint(kriged.sensitivity.flatten(0, 1) @ self.problem.tensor(root).T, rest)

    def _krige(self, index: int, x: Tensor, jacobian: Tensor) -> estimator.Kriged:
        columns = self.problem.outputs_of(index)
        places = self.problem.experiments[index].simulator.places.tolist()
        return estimator.krige(
            curves=torch.stack([self._curves(k)(x) for k in columns], 1),
            jacobian=jacobian[places].permute(1, 2, 0),
            unexplained=torch.stack([self._discrepancy_variance(k, x) for k in columns], 1),
            root=self.problem.tensor(self._prediction_root(index)),
        )

    def _prediction_root(self, index: int) -> np.ndarray:
        """That of θ's error, without what the experiment's own emulator causes.

        That part correlates with the emulator's error at x, so `_data_weights` counts it.
        """
        own = self.emulator_covs.get(index, 0)
        others = [square_root(self.emulator_cov - own)] if self.emulator_covs else []
        places = self.problem.experiments[index].simulator.places
        return np.vstack([part[:, places] for part in (self.inverse_information.root, *others)])

    def _data_weights(self, index: int, x: Tensor, kriged: estimator.Kriged) -> Tensor:
        """The weight of each datum in each prediction, `(m, outputs, N, outputs)`."""
        experiment = self.problem.experiments[index]
        outputs = [self.outputs[k] for k in self.problem.outputs_of(index)]
        smoothers = self.once(
            ("smoothers", index), lambda: [one.solver.smoother(one.data.x) for one in outputs]
        )
        influence = self._experiment_influence(index)[experiment.simulator.places.tolist()]
        through_theta = torch.tensordot(kriged.sensitivity, influence, 1)
        return experiment.smoothing_weights(x, smoothers) + through_theta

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
        residual = self.linearisation.blocks[k][:, 0]
        error, variance = self.outputs[k].leave_one_out(residual, place, y, weight)
        return error, self.scales[k] * variance

    def leave_one_out_by(
        self, index: int, predictors: Mapping[int, HeldOut], noise_variances: dict[int, float]
    ) -> Moments:
        """`leave_one_out` in the columns that have `predictors`, and NaN in the others."""
        experiment = self.problem.experiments[index]
        dataset = experiment.dataset
        weights = experiment.noise.row_weights(dataset)
        y = experiment.noise.working_values(dataset)
        excess = experiment.noise.held_out_excess(dataset)
        moments = Moments(*dataset.y.new_full((3, *dataset.y.shape), math.nan))
        for column, held_out in predictors.items():
            output = experiment.outputs[column]
            cells = (output.rows, column)
            k = self.problem.outputs_of(index)[column]
            value = (output.data.y - self.linearisation.blocks[k][:, 0])[output.place]
            error, variance = held_out(output.place, y[cells], weights[cells])
            moments.simulator[cells] = value
            moments.discrepancy[cells] = y[cells] - error - value
            moments.variance[cells] = variance
            if excess.any():  # the noise variance may be infinite
                moments.variance[cells] += noise_variances[column] * excess[cells]
        return moments


def _fields(correct: Corrector, jacobian: Tensor, x: Tensor) -> Tensor:
    return torch.stack(correct(x, jacobian), -1)
