"""Discrepancies under a constraint, each built on a solver for the unconstrained one."""

from functools import cached_property

import torch
from torch import Tensor

from torchko.solvers.base import Family, Interpolant, Solver, check_pivots


class Scaled(Solver):
    """S-GaSP: Φ is replaced by Φ − Φ(Φ + cW⁻¹)⁻¹Φ, as if the discrepancy had also been seen to be 0 with noise c.

    That observation merges with the real one, of nugget η, into one of nugget ηc/(η + c). So
    A⁻¹ = W/(η + c) + share² · merged⁻¹, where share = c/(η + c).
    """

    def __init__(self, family: Family, weight: Tensor, nugget: float, slack: float) -> None:
        self.family, self.slack, self.share = family, slack, slack / (nugget + slack)
        self.merged, self.precision = family(nugget * self.share), weight / (nugget + slack)
        self.name = self.merged.name

    @cached_property
    def log_det(self) -> float:
        return self.merged.log_det - self.family(self.slack).log_det - self.precision.log().sum().item()

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.cat([columns * self.precision.sqrt()[:, None], self.share * self.merged.whiten(columns)])

    def solve(self, columns: Tensor) -> Tensor:
        return columns * self.precision[:, None] + self.share**2 * self.merged.solve(columns)

    def inverse_diagonal(self) -> Tensor:
        return self.precision + self.share**2 * self.merged.inverse_diagonal()

    def interpolant(self, columns: Tensor) -> Interpolant:
        return self.merged.interpolant(self.share * columns)

    def variance(self, x: Tensor) -> Tensor:
        return self.merged.variance(x)


class Downdated(Solver):
    """Φ(x, x′) is replaced by Φ(x, x′) − h(x)·h(x′), through Woodbury's identity. `at_data` is h at the inputs."""

    def __init__(self, base: Solver, features: Interpolant, at_data: Tensor) -> None:
        self.base, self.features, self.at_data, self.name = base, features, at_data, base.name
        solved = base.solve(at_data)
        eye = torch.eye(at_data.shape[1], dtype=solved.dtype, device=solved.device)
        self.inner, failed = torch.linalg.cholesky_ex(eye - at_data.T @ solved)
        check_pivots(torch.cat([self.inner.diagonal().square(), solved.new_ones(1)]), failed=bool(failed))
        self.update = self._inner_solve(solved)  # A⁻¹ = base⁻¹ + update · update′

    def _inner_solve(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.inner, rows.T, upper=False).T

    @cached_property
    def log_det(self) -> float:
        return self.base.log_det + 2 * self.inner.diagonal().log().sum().item()

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.cat([self.base.whiten(columns), self.update.T @ columns])

    def solve(self, columns: Tensor) -> Tensor:
        return self.base.solve(columns) + self.update @ (self.update.T @ columns)

    def inverse_diagonal(self) -> Tensor:
        return self.base.inverse_diagonal() + self.update.square().sum(1)

    @cached_property
    def _explained(self) -> Interpolant:
        return self.base.interpolant(self.at_data)

    def _unexplained(self, x: Tensor) -> Tensor:
        return self._inner_solve(self.features(x) - self._explained(x))

    def interpolant(self, columns: Tensor) -> Interpolant:
        plain, weights = self.base.interpolant(columns), self.update.T @ columns
        return lambda x: plain(x) - self._unexplained(x) @ weights

    def variance(self, x: Tensor) -> Tensor:
        return (self.base.variance(x) - self._unexplained(x).square().sum(1)).clamp_min(0)
