"""The likelihood around one θ, as a least-squares problem with only 1 + p rows.

A does not depend on θ, so the fit is nonlinear least squares on whitened residuals. Rotating
those, with their Jacobian, to a triangle keeps the value, the gradient and the Gauss–Newton
matrix, and frees everything that follows from the size of the data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchko._utils.numerics import TINY_ROOT
from torchko._utils.threads import cached_property
from torchko.inference.output_likelihood import OutputLikelihood, pooled
from torchko.model.parameters.penalty import LocalPenalty

SINGULAR = 1e-7
"""Below this, a singular value of a Jacobian with unit columns counts as 0."""

EXACT = 1e4
"""Residuals within this many roundings of y leave nothing to fit, and no errors to judge by."""

_EXACT_MARGIN = 1e5  # residuals within this many roundings of y are no measurement noise


@dataclass(frozen=True, eq=False)
class GaussNewtonStep:
    """A step in θ, and the share of ‖r‖ that it would explain (Bates and Watts's offset)."""

    step: np.ndarray
    offset: float


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The residuals and their Jacobian at `theta`. The other fields have an entry for each output.

    Attributes:
        augmented: [r J], `(n, 1 + p)`.
        r_factors: R with R′R = [r J]′A⁻¹[r J].
        penalty: That of the prior, for all outputs, if the posterior mode is sought.
    """

    theta: np.ndarray
    outputs: Sequence[OutputLikelihood]
    augmented: Sequence[Tensor]
    r_factors: Sequence[np.ndarray]
    penalty: LocalPenalty | None = None

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([output.data.count for output in self.outputs])

    @cached_property
    def misfits(self) -> list[float]:
        """Q of each output."""
        pairs = zip(self.outputs, self.r_factors)
        return pooled(self.outputs, [output.misfit(r_factor) for output, r_factor in pairs])

    @cached_property
    def scales(self) -> np.ndarray:
        """σ² of each output: Q/n, unless it is known."""
        pairs = zip(self.outputs, self.misfits)
        return np.array([output.known_scale or q / output.data.count for output, q in pairs])

    @cached_property
    def deviance(self) -> float:
        """−2 log-likelihood."""
        return sum(output.deviance(misfit) for output, misfit in zip(self.outputs, self.misfits))

    @property
    def objective(self) -> float:
        """What θ̂ minimises: the deviance, and any penalty."""
        return self.deviance if self.penalty is None else self.deviance + self.penalty.value

    @cached_property
    def r_factor(self) -> np.ndarray:
        """[r J] of all outputs as one triangle, `(1 + p, 1 + p)`, with a positive corner.

        Dividing each output by its σ̂ gives the gradient of Σ nₖ log Qₖ. Multiplying all by the
        geometric mean of the σ̂ then makes the sum of squares an increasing function of that.
        """
        width = len(self.theta) + 1
        if self.penalty is not None:
            triangle = np.asarray(np.linalg.qr(self._with_penalty(self.penalty), mode="r"))
        elif len(self.r_factors) == 1 and self._is_triangle(self.r_factors[0]):
            triangle = self.r_factors[0][:width]
        else:
            mean_scale = np.exp(self.counts @ np.log(self.scales) / self.counts.sum())
            factors = np.sqrt(mean_scale / self.scales)
            parts = [factor * r_factor for factor, r_factor in zip(factors, self.r_factors)]
            padding = np.zeros((width, width))  # there may be fewer rows than that
            triangle = np.asarray(np.linalg.qr(np.vstack([*parts, padding]), mode="r"))
        return -triangle if triangle[0, 0] < 0 else triangle

    def _with_penalty(self, penalty: LocalPenalty) -> np.ndarray:
        """Rows whose sum of squares is the objective less a constant, with its derivatives.

        The data and the prior's curvature give their rows. One more holds the prior's gradient,
        and makes up the value.
        """
        parts = [r_factor / math.sqrt(s) for r_factor, s in zip(self.r_factors, self.scales)]
        rest = penalty.excess
        for output, misfit in zip(self.outputs, self.misfits):
            if output.known_scale is None:
                rest += output.data.count * math.log(max(misfit / output.rounding, 1.0))
        height = math.sqrt(rest)
        curvature = np.pad(penalty.root, ((0, 0), (1, 0)))
        return np.vstack([*parts, curvature, np.r_[height, -penalty.gradient / (2 * height)]])

    def _is_triangle(self, r_factor: np.ndarray) -> bool:
        """Whether its last row, that of the replicates, adds nothing to a whole triangle."""
        return len(r_factor) == len(self.theta) + 2 and not r_factor[-1, 0]

    @property
    def residual(self) -> np.ndarray:
        """The rotated residual, `(1 + p,)`."""
        return self.r_factor[:, 0]

    @property
    def jacobian(self) -> np.ndarray:
        """The rotated Jacobian of the simulator, `(1 + p, p)`."""
        return self.r_factor[:, 1:]

    @property
    def residual_norm(self) -> float:
        """What the optimiser minimises."""
        return float(self.r_factor[0, 0])

    @property
    def standard_error(self) -> float:
        """The length of `jacobian` · step, for a step of one standard error."""
        return self.data_norm / math.sqrt(self.counts.sum())

    @property
    def data_norm(self) -> float:
        """`residual_norm`, without the constant that a penalty brings into it."""
        if self.penalty is None:
            return self.residual_norm
        return math.sqrt(max(np.sum(self.misfits / self.scales), self.counts.sum()))

    @property
    def downhill(self) -> np.ndarray:
        """Minus the gradient of `residual_norm`."""
        return self.r_factor[0, 1:]

    @property
    def replicate_share(self) -> float:
        """The share of the residual norm that is the scatter of replicates, and so plain noise."""
        scatter = np.array([r_factor[-1, 0] ** 2 for r_factor in self.r_factors])
        return math.sqrt((scatter / self.scales).sum() / (self.misfits / self.scales).sum())

    def information_root(self, scales: Sequence[float] | np.ndarray) -> np.ndarray:
        """R with R′R = Σ J′A⁻¹J/σ² over the outputs, and the curvature of any prior."""
        parts = [r_factor[:, 1:] / math.sqrt(s) for r_factor, s in zip(self.r_factors, scales)]
        return np.vstack(parts if self.penalty is None else [*parts, self.penalty.root])

    def noise_ratio(self, simulator_noise: np.ndarray) -> float:
        """The simulators' own noise beside that of the measurements, for the worst output."""
        ratios = [
            noise * math.sqrt(output.data.noise.mean_weight / (output.nugget or 1.0) / scale)
            for noise, output, scale in zip(simulator_noise, self.outputs, self.scales)
        ]
        return max(ratios)

    def fits_exactly(self, k: int, margin: float = _EXACT_MARGIN) -> bool:
        """Whether the residuals of output k are within `margin` times what rounding leaves."""
        return self.misfits[k] <= margin**2 * self.outputs[k].rounding

    def is_exact(self, margin: float) -> bool:
        """Whether every output `fits_exactly`."""
        return all(self.fits_exactly(k, margin) for k in range(len(self.outputs)))

    def gauss_newton(self, movable: np.ndarray | None = None) -> GaussNewtonStep:
        """The step to the linearised optimum, in the `movable` parameters or else in all."""
        if movable is None or movable.all():
            return self._full_step
        return gauss_newton(self, self.jacobian, movable)

    @cached_property
    def _full_step(self) -> GaussNewtonStep:
        return gauss_newton(self, self.jacobian, np.ones(len(self.theta), dtype=bool))

    @cached_property
    def column_norms(self) -> np.ndarray:
        """The length of each column of `jacobian`, or 1 for one that is 0."""
        return _column_norms(self.jacobian)


def gauss_newton(
    point: Linearisation, jacobian: np.ndarray, movable: np.ndarray
) -> GaussNewtonStep:
    """The least-squares step in the `movable` parameters, under a `jacobian` like the point's."""
    step = np.zeros(len(movable))
    if point.residual_norm == 0 or not movable.any():
        return GaussNewtonStep(step, 0.0)
    columns = jacobian[:, movable]
    norms = _column_norms(columns)
    step[movable] = np.linalg.lstsq(columns / norms, point.residual, rcond=SINGULAR)[0] / norms
    return GaussNewtonStep(step, float(np.linalg.norm(columns @ step[movable])) / point.data_norm)


def _column_norms(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > TINY_ROOT, norms, 1.0)
