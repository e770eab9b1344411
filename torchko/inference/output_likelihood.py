"""One output with its factored covariance, and the outputs that share a noise level."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from torch import Tensor

from torchko._utils.linalg import Number
from torchko._utils.threads import cached_property
from torchko.inference.covariances import Covariance, NoiseOnly
from torchko.inference.estimator import Deviance, misfit_triangle
from torchko.inference.joint import with_variances
from torchko.model.data.observations import Observations, pools_of
from torchko.solvers.base import Solver

_MOST_EXACT = 4000  # inputs
_SAMPLE = 1000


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

    @cached_property
    def known_scale(self) -> float | None:
        """σ², where known noise ties it to the nugget."""
        return self.data.noise.known_scale(self.nugget)

    @cached_property
    def rounding(self) -> float:
        """The least Q that floating point can tell from 0."""
        return self.data.rounding / (self.nugget or 1.0)

    @cached_property
    def deviance(self) -> Deviance:
        return Deviance(self.data.noise, self.nugget, self.solver.log_det)

    def r_factor(self, augmented: Tensor) -> np.ndarray:
        """A small R with R′R = [r J]′A⁻¹[r J] over all rows, replicates included."""
        of_replicates = self.data.noise.replicate_misfit(self.nugget)
        return misfit_triangle(self.solver, augmented, of_replicates)

    def misfit(self, r_factor: np.ndarray) -> float:
        """Q = r′A⁻¹r."""
        return max(float(r_factor[:, 0] @ r_factor[:, 0]), self.rounding)

    def misfits(self, residuals: Tensor) -> Tensor:
        """Q for each row of `residuals`, `(B, n)`."""
        at_inputs = self.solver.whiten(residuals.T).square().sum(0)
        return self.deviance.misfit(at_inputs).clamp_min(self.rounding)

    def remaining_covariance(self, x: Tensor) -> Tensor:
        """That of the discrepancy at `x`, given the data and θ, over σ²: `(m, m)`.

        On large data, its correlations are those of a sample with the same λ.
        """
        if isinstance(self.covariance, NoiseOnly):
            return x.new_zeros(len(x), len(x))
        data, solver, kernel = self.data, self.solver, self.covariance.kernel
        if len(data) > _MOST_EXACT or solver.name not in ("dense", "statespace"):
            if len(data) > _SAMPLE:
                data = data.take(data.sample(_SAMPLE))
            share = (data.noise.weight.sum() / self.data.noise.weight.sum()).item()
            solver = self.covariance.for_subsample(share).exact(data).factor(data)
        matrix = solver.covariance(x, kernel(x, x), kernel(data.x, x))
        return with_variances(matrix, self.solver.variance(x))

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


@dataclass(frozen=True, eq=False, kw_only=True)
class HeldOutput(OutputLikelihood):
    """An output whose σ² no longer follows its misfit."""

    scale: float

    @property
    def known_scale(self) -> float:
        return self.scale

    @cached_property
    def deviance(self) -> Deviance:
        return Deviance(self.data.noise, self.nugget, self.solver.log_det, self.scale)


def shared_pools(outputs: Sequence[OutputLikelihood]) -> list[list[int]]:
    """The sets of several outputs that have one σ²."""
    if len(outputs) == 1:
        return []
    has_discrepancy = not isinstance(outputs[0].covariance, NoiseOnly)
    pools = pools_of([output.data for output in outputs], has_discrepancy)
    return [pool for pool in pools if len(pool) > 1]


def pooled(outputs: Sequence[OutputLikelihood], misfits: Sequence[Number]) -> list[Number]:
    """The misfits, shared out by size among the outputs that have one σ²."""
    shared = list(misfits)
    for pool in shared_pools(outputs):
        total = reduce(operator.add, (misfits[k] for k in pool))
        mean = total / sum(outputs[k].data.count for k in pool)
        for k in pool:
            shared[k] = mean * outputs[k].data.count
    return shared
