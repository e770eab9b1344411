"""Discrepancies under a constraint, each built on a solver for the unconstrained one.

Conditioning a Gaussian process subtracts a term from its kernel. Both solvers here reduce the new
A to matrices of the old form, so they keep the cost of whichever solver lies underneath.

Sources: Gu and Wang (2018), Scaled Gaussian stochastic process for computer model calibration and
prediction; Plumlee (2017), Bayesian calibration of inexact computer models.
"""

import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.model.data.observations import OutputNoise
from torchko.model.noise.correlation import INDEPENDENT, NoiseMatrix
from torchko.solvers.base import (
    Family,
    Interpolant,
    Solver,
    check_pivots,
    cholesky_log_det,
    solve_lower,
)


class Scaled(Solver):
    """S-GaSP: Φ is replaced by Φ − Φ(Φ + cN)⁻¹Φ, where c is the `constraint_nugget`.

    It is as if the discrepancy had also been observed to be 0, with the nugget c. That observation
    merges with the real one, of nugget η, into one of nugget ηc/(η + c). So

        A⁻¹ = precision + share² · merged⁻¹,

    where precision = N⁻¹/(η + c), and share = c/(η + c) is the real observation's part of the
    merged. So the constraint measures the discrepancy as the likelihood does the noise.
    """

    def __init__(
        self, family: Family, noise: OutputNoise, nugget: float, constraint_nugget: float
    ) -> None:
        self.family = family
        self.constraint_nugget = constraint_nugget
        self.share = constraint_nugget / (nugget + constraint_nugget)
        self.total_nugget = nugget + constraint_nugget
        self.row_precision = noise.weight / self.total_nugget
        self.correlation = noise.correlation
        self.merged = family(nugget * self.share)
        self.name = self.merged.name

    @cached_property
    def log_det(self) -> float:
        constraint = self.family(self.constraint_nugget)
        of_precision = self.row_precision.log().sum().item() - self.correlation.log_det
        return self.merged.log_det - constraint.log_det - of_precision

    def whiten(self, columns: Tensor) -> Tensor:
        noise_part = self.correlation.whiten(columns * self.row_precision.sqrt()[:, None])
        merged_part = self.share * self.merged.whiten(columns)
        return torch.cat([noise_part, merged_part])

    def solve(self, columns: Tensor) -> Tensor:
        return self._times_precision(columns) + self.share**2 * self.merged.solve(columns)

    def inverse_diagonal(self) -> Tensor:
        of_precision = self.row_precision * self.correlation.inverse_diagonal
        return of_precision + self.share**2 * self.merged.inverse_diagonal()

    def interpolant(self, columns: Tensor) -> Interpolant:
        return self.merged.interpolant(self.share * columns)

    def variance(self, x: Tensor) -> Tensor:
        return self.merged.variance(x)

    def covariance(self, x: Tensor, prior: Tensor, cross: Tensor) -> Tensor:
        return self.merged.covariance(x, prior, cross)

    def _correlated_trace(self, noise: OutputNoise) -> float:
        return noise.count / self.total_nugget + self.share**2 * self.merged.inverse_trace(noise)

    def _times_precision(self, columns: Tensor) -> Tensor:
        if self.correlation == INDEPENDENT:
            return columns * self.row_precision[:, None]
        return NoiseMatrix(1 / self.row_precision, self.correlation).solve(columns)


class Downdated(Solver):
    """Φ(x, x′) is replaced by Φ(x, x′) − h(x)·h(x′), for a few `features` h.

    With H = `at_data`, the features at the inputs, A = base − HH′. By Woodbury's identity,

        A⁻¹ = base⁻¹ + update · update′,    update = base⁻¹H L⁻′,

    where L is the Cholesky factor of the capacitance matrix I − H′base⁻¹H.
    """

    def __init__(self, base: Solver, features: Interpolant, at_data: Tensor) -> None:
        self.base = base
        self.features = features
        self.at_data = at_data
        self.name = base.name
        solved = base.solve(at_data)
        identity = torch.eye(at_data.shape[1], dtype=solved.dtype, device=solved.device)
        self.capacitance_factor, failed = torch.linalg.cholesky_ex(identity - at_data.T @ solved)
        pivots = self.capacitance_factor.diagonal().square()
        # The pivots are differences from 1, so their rounding is relative to 1.
        check_pivots(torch.cat([pivots, pivots.new_ones(1)]), failed)
        self.update = solve_lower(self.capacitance_factor, solved.T).T

    @cached_property
    def log_det(self) -> float:
        return self.base.log_det + cholesky_log_det(self.capacitance_factor)

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.cat([self.base.whiten(columns), self.update.T @ columns])

    def solve(self, columns: Tensor) -> Tensor:
        return self.base.solve(columns) + self.update @ (self.update.T @ columns)

    def inverse_diagonal(self) -> Tensor:
        return self.base.inverse_diagonal() + self.update.square().sum(1)

    def interpolant(self, columns: Tensor) -> Interpolant:
        unconstrained = self.base.interpolant(columns)
        weights = self.update.T @ columns

        def evaluate(x: Tensor) -> Tensor:
            return unconstrained(x) - self._residual_features(x) @ weights

        return evaluate

    def variance(self, x: Tensor) -> Tensor:
        removed = self._residual_features(x).square().sum(1)
        return (self.base.variance(x) - removed).clamp_min(0)

    def covariance(self, x: Tensor, prior: Tensor, cross: Tensor) -> Tensor:
        removed = self._residual_features(x)
        return self.base.covariance(x, prior, cross) - removed @ removed.T

    def _correlated_trace(self, noise: OutputNoise) -> float:
        return self.base.inverse_trace(noise) + noise.covariance_of(self.update).trace().item()

    @cached_property
    def _interpolated_features(self) -> Interpolant:
        return self.base.interpolant(self.at_data)

    def _residual_features(self, x: Tensor) -> Tensor:
        """(h(x)′ − k(x)′base⁻¹H) L⁻′, one row for each new input."""
        residual = self.features(x) - self._interpolated_features(x)
        return solve_lower(self.capacitance_factor, residual.T).T
