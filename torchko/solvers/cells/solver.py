"""A Nyström approximation whose features are interpolated within cells.

With B of `basis` and G of `features`, F = BG and A is replaced by

    Ã = FF′ + nugget · W⁻¹.

The data enter the capacitance matrix C = I + G′(B′WB)G / nugget through one small Gram matrix for
each cell. Unlike `lowrank`, Ã leaves out the residual variance, so that those serve every nugget
and every rank. What it leaves out counts towards the measured error.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchko._utils.memory import in_blocks
from torchko._utils.threads import cached_property
from torchko.model.data.observations import OutputNoise
from torchko.solvers.base import (
    Interpolant,
    Omission,
    Solver,
    check_pivots,
    cholesky_log_det,
    solve_lower,
    solve_transposed,
)
from torchko.solvers.cells.basis import ORDER, Basis
from torchko.solvers.cells.features import NodeFeatures, kernel_sums
from torchko.solvers.limits import SolverLimits
from torchko.solvers.omission import LowRankSolution, estimate_omission

_CHECKING_ORDER = ORDER + 2  # so that a cell's leading errors, even and odd, are both seen


class CellLowRank(Solver):
    """Ã in place of A, for independent noise. `omission` says how much that matters.

    Attributes:
        centre_factor: L, the Cholesky factor of Φ(centres, centres).
        noise: The diagonal of nugget · W⁻¹.
        capacitance_factor: The Cholesky factor of C.
    """

    name = "lowrank"

    def __init__(
        self, features: NodeFeatures, nugget: float, limits: SolverLimits = SolverLimits()
    ) -> None:
        self.limits = limits
        self.features = features
        self.nugget = nugget
        self.kernel = features.kernel
        self.basis = features.basis
        self.cells = features.basis.cells
        self.centres = features.centres
        self.centre_factor = features.centre_factor
        self.rank = len(self.centres)
        capacitance = features.gram / nugget
        capacitance.diagonal().add_(1)
        self.capacitance_factor, failed = torch.linalg.cholesky_ex(capacitance)
        check_pivots(self.noise / self.kernel.variance, failed)

    def __str__(self) -> str:
        return f"lowrank solver of rank {self.rank} on {self.cells.count} cells"

    @property
    def noise(self) -> Tensor:
        return self.nugget / self.cells.tree.weight

    @cached_property
    def log_det(self) -> float:
        return self.noise.log().sum().item() + cholesky_log_det(self.capacitance_factor)

    def whiten(self, columns: Tensor) -> Tensor:
        # The residuals and the penalty of a ridge regression, whose squares add without cancelling.
        residuals, weights = self._regression(columns)
        residuals *= (self.cells.weight / self.nugget).sqrt_()[:, None]
        return torch.cat([residuals.transpose(0, 1).flatten(1), weights.T], 1).T

    def solve(self, columns: Tensor) -> Tensor:
        return self._solved(self._regression(columns)[0])

    def inverse_diagonal(self) -> Tensor:
        size = self.basis.size
        covariances = torch.empty_like(self.basis.gram)
        for cells, _, features in self.features.strips():
            roots = solve_lower(self.capacitance_factor, features.T).T.reshape(-1, size, self.rank)
            covariances[cells] = roots @ roots.mT
        noise = self.noise
        return (1 - self.basis.quadratic_form(covariances) / noise) / noise

    def inverse_trace(self, noise: OutputNoise) -> float:
        """tr Ã⁻¹D = n − rank + tr C⁻¹, where D is the noise's part of Ã."""
        of_capacitance = torch.cholesky_inverse(self.capacitance_factor).trace().item()
        nugget = self.nugget * (noise.weight[0] / self.cells.tree.weight[0]).item()
        return (len(noise.weight) - self.rank + of_capacitance) / nugget

    def interpolant(self, columns: Tensor) -> Interpolant:
        return self.features.curves(self._weights(self.cells.laid_out(columns)))

    def coefficients(self, columns: Tensor) -> Tensor:
        """The coefficients of the interpolant on Φ(·, centres), `(rank, c)`."""
        return solve_transposed(self.centre_factor, self._weights(self.cells.laid_out(columns)))

    def coefficients_transposed(self, values: Tensor) -> Tensor:
        """The transpose of the linear map `coefficients`, from `(rank, c)` to `(n, c)`."""
        whitened = solve_lower(self.centre_factor, values)
        weights = torch.cholesky_solve(whitened, self.capacitance_factor)
        zeros = values.new_zeros(values.shape[1], *self.cells.rows.shape).transpose(0, 1)
        return self._solved(self.basis.subtract_(zeros, self.features.expand(-weights)))

    def variance(self, x: Tensor) -> Tensor:
        return in_blocks(self._variance, x, self.rank)

    def omission(self, columns: Tensor) -> Omission:
        """With the true features F₀ and R = Φ − F₀F₀′, Z′EZ = Z′RZ + Z′(F₀F₀′ − FF′)Z.

        The first term is the rank's error, and the second the interpolation's. Both need sums over
        all inputs, which are taken with polynomials of a higher order in the same cells.
        """
        residuals, weights = self._regression(columns)
        finer = Basis(self.cells, _CHECKING_ORDER, stored=False)
        at_nodes = finer.project(residuals) / self.nugget
        at_centres = kernel_sums(self.kernel, self.centres, finer.nodes, at_nodes)
        true_weights = solve_lower(self.centre_factor, at_centres)
        x = self.cells.tree.x
        of_blocks = self.features.residual_variance[self.cells.cell]
        residual_variance = of_blocks[self.cells.slots // self.cells.rows.shape[1]]
        solution = _CellSolution(
            kernel=self.kernel,
            x=x,
            strips=[],
            features=self.features,
            residual_variance=residual_variance,
            kept_variance=torch.zeros_like(residual_variance),
            solved=self._solved(residuals),
            weights=true_weights,
            nodes=finer.nodes,
            at_nodes=at_nodes,
        )
        of_rank = estimate_omission(solution, self.limits)
        of_cells = true_weights.T @ true_weights - weights.T @ weights
        curve = self._curve_error(columns[:, 0], solution.solved[:, 0], weights, true_weights)
        return replace(of_rank, matrix=of_rank.matrix + of_cells, curve=of_rank.curve + curve)

    def _curve_error(
        self, column: Tensor, solved: Tensor, weights: Tensor, true_weights: Tensor
    ) -> float:
        """The mean square that interpolating adds to the first curve's error, over some inputs.

        The coefficients are off, and they were fitted to a curve that is not quite the predicted.
        """
        rows = self.cells.tree.order[:: max(len(column) // self.limits.probes, 1)]
        features = self.features(self.cells.tree.x[rows])
        shift = torch.cholesky_solve(true_weights - weights, self.capacitance_factor)[:, 0]
        interpolated = column[rows] - self.noise[rows] * solved[rows]
        gap = features @ weights[:, 0] - interpolated
        return ((features @ shift).square() + gap.square()).mean().item()

    def _weights(self, laid: Tensor) -> Tensor:
        """F′Ã⁻¹V: the coefficients of the ridge regression of V on F, `(rank, c)`."""
        projected = self.features.project(self.basis.project(laid)) / self.nugget
        return torch.cholesky_solve(projected, self.capacitance_factor)

    def _regression(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals of that ridge regression, in the slots, and its coefficients."""
        laid = self.cells.laid_out(columns)
        weights = self._weights(laid)
        return self.basis.subtract_(laid, self.features.expand(weights)), weights

    def _solved(self, residuals: Tensor) -> Tensor:
        return self.cells.in_rows(residuals).div_(self.noise[:, None])

    def _variance(self, x: Tensor) -> Tensor:
        features = self.features(x)
        residual = (self.kernel.diagonal(x) - features.square().sum(1)).clamp_min(0)
        return residual + solve_lower(self.capacitance_factor, features.T).square().sum(0)


@dataclass(frozen=True, eq=False)
class _CellSolution(LowRankSolution):
    """Z, and the values `at_nodes` that stand for it in sums of smooth functions."""

    nodes: Tensor
    at_nodes: Tensor

    def missed_at(self, probes: Tensor, features: Tensor) -> Tensor:
        return kernel_sums(self.kernel, probes, self.nodes, self.at_nodes) - features @ self.weights
