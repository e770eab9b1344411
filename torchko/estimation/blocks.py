"""One output with its factored covariance. Here the collapsed replicates are put back into each formula."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchko.core.observations import Observations
from torchko.estimation.covariances import Covariance
from torchko.solvers.base import Solver


@dataclass(frozen=True, eq=False)
class Block:
    data: Observations
    covariance: Covariance
    solver: Solver

    @classmethod
    def of(cls, data: Observations, covariance: Covariance) -> "Block":
        return cls(data, covariance, covariance.factor(data))

    @property
    def nugget(self) -> float:
        return self.covariance.nugget

    @property
    def known_scale(self) -> float | None:
        """σ², where known noise ties it to the nugget."""
        return None if self.data.noise_variance is None else self.data.noise_variance / self.nugget

    @property
    def rounding(self) -> float:
        """The least Q that floating point can tell from 0."""
        return self.data.rounding / (self.nugget or 1.0)

    @property
    def log_det(self) -> float:
        """log det A over all rows."""
        data = self.data
        repeats = (data.count - len(data)) * math.log(self.nugget) if data.count > len(data) else 0.0
        return self.solver.log_det + repeats + data.weight.log().sum().item() - data.log_weight

    def root(self, columns: Tensor) -> np.ndarray:
        """A small R with R′R = [r J]′A⁻¹[r J] over all rows."""
        white = _compress(self.solver.whiten(columns)).cpu().numpy()
        within = np.zeros((1, white.shape[1]))
        within[0, 0] = math.sqrt(self.data.scatter / self.nugget) if self.data.scatter else 0.0
        return np.vstack([white, within])

    def misfit(self, root: np.ndarray) -> float:
        """Q = r′A⁻¹r."""
        return max(float(root[:, 0] @ root[:, 0]), self.rounding)

    def scale(self, misfit: float, dof: float) -> float:
        """σ̂² = Q / dof."""
        return self.known_scale or (misfit / dof if dof > 0 else math.inf)

    def deviance(self, misfit: float) -> float:
        """−2 log-likelihood, at σ² = Q/n unless σ² is known."""
        scale = self.scale(misfit, self.data.count)
        return self.data.count * math.log(2 * math.pi * scale) + self.log_det + misfit / scale

    def cross_validation(self, columns: Tensor) -> float:
        """n‖A⁻¹r‖² / (tr A⁻¹)², in the metric of the weights."""
        data = self.data
        squares = (self.solver.solve(columns)[:, 0].square() / data.weight).sum().item()
        squares += max(data.scatter, data.rounding) / self.nugget**2
        trace = self.solver.inverse_trace(data.weight) + (data.count - len(data)) / self.nugget
        return data.count * squares / trace**2

    def leave_one_out(self, residual: Tensor, place: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """For each row, its error (A⁻¹r)ᵢ / (A⁻¹)ᵢᵢ when left out, and that error's variance over σ²."""
        share = weight / self.data.weight[place]
        solved = share * self.solver.solve(residual[:, None])[place, 0]
        diagonal = share.square() * self.solver.inverse_diagonal()[place]
        if self.data.count > len(self.data):
            solved += weight * (y - self.data.mean[place]) / self.nugget
            diagonal += weight * (1 - share) / self.nugget
        return solved / diagonal, 1 / diagonal


def _compress(tall: Tensor) -> Tensor:
    """The triangular factor of a tall matrix."""
    if len(tall) > 20_000:
        # Several times faster than QR, and as good unless the columns are nearly dependent.
        gram = tall.T @ tall
        upper, failed = torch.linalg.cholesky_ex(gram, upper=True)
        if not failed and bool((upper.diagonal().square() > 1e-6 * gram.diagonal()).all()):
            return upper
    return torch.linalg.qr(tall, mode="r").R
