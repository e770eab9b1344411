"""The Gaussian likelihood of one output, with its factored covariance.

For n rows with the covariance σ²A and the misfit Q = r′A⁻¹r, the deviance is

    −2 log L = n log(2πσ²) + log det A + Q/σ².

Unless σ² is known it is set to its best value, Q/n. Integrating it out under the prior 1/σ²
gives the same function of Q and A, up to a constant.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.numerics import Number, log
from torchko._utils.threads import cached_property
from torchko.inference.covariances import Covariance, NoiseOnly
from torchko.model.data.observations import Observations
from torchko.model.noise.base import OutputNoise
from torchko.solvers.base import Solver

Batch: TypeAlias = Any  # a float, or a tensor that broadcasts against the misfits

_TALL = 20_000  # rows above which a Gram matrix is several times faster than QR
_INDEPENDENT = 1e-6  # a column with less of its square left after the others needs QR's digits


class Deviance:
    """The deviance of one output as a function of its misfit, for one A or for a batch of them.

    Args:
        noise: The output's noise, which puts its collapsed replicates back.
        nugget: nλ.
        log_det: log det A at the distinct inputs.
        scale: σ², to hold it at another value than known noise or the misfit would give it.
    """

    def __init__(
        self, noise: OutputNoise, nugget: Batch, log_det: Batch, scale: Batch = None
    ) -> None:
        self.count = noise.count
        self.known_scale = noise.known_scale(nugget) if scale is None else scale
        self._replicate_misfit = noise.replicate_misfit(nugget)
        self._has_scatter = noise.scatter > 0
        log_det = log_det + noise.replicate_log_det(nugget)
        if self.known_scale is None:
            self._constant = log_det + self.count * (math.log(2 * math.pi / self.count) + 1)
        else:
            self._constant = log_det + self.count * log(2 * math.pi * self.known_scale)

    def misfit(self, at_inputs: Number) -> Number:
        """Q over all rows, from r′A⁻¹r at the distinct inputs."""
        return at_inputs + self._replicate_misfit if self._has_scatter else at_inputs

    def scale(self, misfit: float, dof: float) -> float:
        """σ̂² = Q / dof, unless σ² is known."""
        if self.known_scale is not None:
            return self.known_scale
        return misfit / dof if dof > 0 else math.inf

    def __call__(self, misfit: Number) -> Number:
        if self.known_scale is not None:
            return self._constant + misfit / self.known_scale
        if isinstance(self._constant, Tensor):
            fused: Batch = self._constant.add(log(misfit), alpha=self.count)  # saves a pass
            return fused
        return self._constant + self.count * log(misfit)


@dataclass(frozen=True, eq=False)
class OutputLikelihood:
    """The data of one output, and a solver for their covariance A."""

    data: Observations
    covariance: Covariance
    solver: Solver

    @classmethod
    def of(cls, data: Observations, covariance: Covariance) -> Self:
        return cls(data, covariance, covariance.factor(data))

    @property
    def nugget(self) -> float:
        return self.covariance.nugget

    @property
    def known_scale(self) -> float | None:
        """σ², where known noise ties it to the nugget."""
        return self.data.noise.known_scale(self.nugget)

    @property
    def pool(self) -> int | None:
        """Outputs of one pool have the same σ²."""
        return self.data.noise.pool if isinstance(self.covariance, NoiseOnly) else None

    @property
    def rounding(self) -> float:
        """The least Q that floating point can tell from 0."""
        return self.data.rounding / (self.nugget or 1.0)

    @cached_property
    def deviance(self) -> Deviance:
        return Deviance(self.data.noise, self.nugget, self.solver.log_det)

    def r_factor(self, augmented: Tensor) -> np.ndarray:
        """A small R with R′R = [r J]′A⁻¹[r J] over all rows, replicates included."""
        at_inputs = _triangular_factor(self.solver.whiten(augmented)).cpu().numpy()
        r_factor = np.zeros((len(at_inputs) + 1, at_inputs.shape[1]))
        r_factor[:-1] = at_inputs
        r_factor[-1, 0] = math.sqrt(self.data.noise.replicate_misfit(self.nugget))
        return r_factor

    def misfit(self, r_factor: np.ndarray) -> float:
        """Q = r′A⁻¹r."""
        return max(float(r_factor[:, 0] @ r_factor[:, 0]), self.rounding)

    def misfits(self, residuals: Tensor) -> Tensor:
        """Q for each row of `residuals`, `(B, n)`."""
        at_inputs = self.solver.whiten(residuals.T).square().sum(0)
        return self.deviance.misfit(at_inputs).clamp_min(self.rounding)

    def generalised_cross_validation(self, augmented: Tensor) -> float:
        """n‖A⁻¹r‖² / (tr A⁻¹)², in the metric of the noise."""
        noise = self.data.noise
        solved = self.solver.solve(augmented)[:, :1]
        if noise.correlated:
            squares = noise.covariance_of(solved).item()
        else:
            squares = (solved[:, 0].square() / noise.weight).sum().item()
        squares += max(noise.scatter, self.data.rounding) / self.nugget**2
        trace = self.solver.inverse_trace(noise) + noise.repeats / self.nugget
        return noise.count * squares / trace**2

    def leave_one_out(
        self, residual: Tensor, place: Tensor, y: Tensor, weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The error of predicting each row from all the others, and its variance over σ².

        They are (A⁻¹r)ᵢ / (A⁻¹)ᵢᵢ and 1 / (A⁻¹)ᵢᵢ, with A over all rows. Where the noise
        correlates, the other rows also predict some of this row's noise.

        Args:
            residual: At the distinct inputs.
            place: Each row's input.
            y: Each row's measurement.
            weight: Each row's weight.
        """
        share = weight / self.data.noise.weight[place]
        solved = share * self.solver.solve(residual[:, None])[place, 0]
        diagonal = share.square() * self.solver.inverse_diagonal()[place]
        if self.data.noise.repeats:
            solved += weight * (y - self.data.y[place]) / self.nugget
            diagonal += weight * (1 - share) / self.nugget
        return solved / diagonal, 1 / diagonal


def pooled(outputs: Sequence[OutputLikelihood], misfits: Sequence[Number]) -> list[Number]:
    """The misfits, shared out by size among the outputs that have one noise level.

    Without a discrepancy the groups of a table do, as in one stacked least-squares fit.
    """
    shared = list(misfits)
    for pool in {output.pool for output in outputs} - {None}:
        members = [k for k, output in enumerate(outputs) if output.pool == pool]
        total = reduce(operator.add, (misfits[k] for k in members))
        mean = total / sum(outputs[k].data.count for k in members)
        for k in members:
            shared[k] = mean * outputs[k].data.count
    return shared


def _triangular_factor(tall: Tensor) -> Tensor:
    """The R of a QR decomposition."""
    if len(tall) > _TALL:
        gram = tall.T @ tall
        upper, failed = torch.linalg.cholesky_ex(gram, upper=True)
        if not failed and bool((upper.diagonal().square() > _INDEPENDENT * gram.diagonal()).all()):
            return upper
    return torch.linalg.qr(tall, mode="r").R
