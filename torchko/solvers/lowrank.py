"""A Nyström approximation with an exact diagonal: O(n · rank²) for any kernel and any inputs.

With LL′ = Φ(centres, centres), the features of an input are f(x) = L⁻¹Φ(centres, x). F holds them
for the n inputs, `(n, rank)`, and A is replaced by

    Ã = FF′ + D,

where D holds the noise and, on its diagonal, the residual variance Φ(x, x) − |f(x)|². By Woodbury's
identity, everything follows from the Cholesky factor of the capacitance matrix C = I + F′D⁻¹F.
Beside correlated noise the residual variance would spoil D's cheap inverse, so there it is left
out, and counts towards the measured error.

Source: Snelson and Ghahramani (2006), Sparse Gaussian processes using pseudo-inputs, known as FITC.
"""

import torch
from torch import Tensor

from torchko._utils.caching import cached_property
from torchko._utils.memory import FLOAT_BYTES, allocate, block_rows, free_memory, in_blocks
from torchko.model.correlation import NoiseMatrix, Strip
from torchko.model.kernels import Kernel
from torchko.model.noise import OutputNoise
from torchko.solvers.base import Interpolant, Omission, Solver, expansion
from torchko.solvers.dense import Dense
from torchko.solvers.factors import (
    check_pivots,
    cholesky_log_det,
    solve_lower,
    solve_transposed,
    square_root,
)
from torchko.solvers.omission import LowRankSolution, estimate_omission

MOST_STORED = 2.1e9  # bytes of F, which is rank 256 at a million inputs; a larger F is recomputed
_STORED_SHARE = 0.5  # of the free memory; the simulator and its Jacobian need the rest
_CENTRE_JITTER = 1e-11  # only weakens the features; D takes up the difference, so λ is unchanged
_WIDEST_STRIP = 512  # higher ranks get no fewer rows at a time, or their products would be slow


class LowRank(Solver):
    """Ã in place of A. `omission` says how much that matters.

    Attributes:
        centre_factor: L.
        stored_features: F, or None if it is too large to keep.
        residual_variance: The diagonal of Φ − FF′, `(n,)`.
        remainder: D.
        capacitance_factor: The Cholesky factor of C.
        strips: The rows of x, in runs whose features fit in the cache.
    """

    name = "lowrank"

    def __init__(self, kernel: Kernel, x: Tensor, noise: NoiseMatrix, centres: Tensor) -> None:
        self.kernel = kernel
        self.x = x
        self.noise = noise
        self.centres = centres
        self.rank = len(centres)
        size = block_rows(min(self.rank, _WIDEST_STRIP))
        self.strips = [slice(start, start + size) for start in range(0, len(x), size)]
        self._noise_strips = noise.correlation.strips(len(x), size)
        identity = torch.eye(self.rank, dtype=x.dtype, device=x.device)
        self.centre_factor = torch.linalg.cholesky(
            kernel(centres, centres) + _CENTRE_JITTER * kernel.variance * identity
        )
        self.stored_features = _allocate_features(x, self.rank)
        self.residual_variance = torch.empty_like(noise.diagonal)
        capacitance = identity.clone()
        for strip in self._noise_strips:
            self._absorb(strip, capacitance)
        self.remainder = _remainder(noise, self.residual_variance)
        self.capacitance_factor, failed = torch.linalg.cholesky_ex(capacitance)
        check_pivots(self.remainder.diagonal / kernel.variance, failed)

    def __str__(self) -> str:
        return f"lowrank solver of rank {self.rank}"

    @cached_property
    def log_det(self) -> float:
        return self.remainder.log_det + cholesky_log_det(self.capacitance_factor)

    def whiten(self, columns: Tensor) -> Tensor:
        if self.stored_features is None:
            # V′D⁻¹V − V′D⁻¹F C⁻¹F′D⁻¹V loses digits, but computes the features only once.
            scaled = self.remainder.solve(columns)
            explained = solve_lower(self.capacitance_factor, self._project(scaled))
            return square_root(columns.T @ scaled - explained.T @ explained)
        # The residuals and the penalty of a ridge regression, whose squares add without cancelling.
        weights = self._weights(columns)
        if self.noise.is_diagonal:
            residuals = self._solve(columns, weights) * self.remainder.diagonal.sqrt()[:, None]
        else:
            residuals = self.remainder.whiten(columns - self._fitted(weights))
        return torch.cat([residuals, weights])

    def solve(self, columns: Tensor) -> Tensor:
        return self._solve(columns, self._weights(columns))

    def inverse_diagonal(self) -> Tensor:
        if self.noise.is_diagonal:
            variance = self.remainder.diagonal
            leverage = in_blocks(self._fitted_variance, self.x, self.rank) / variance
            return (1 - leverage) / variance
        diagonal = self.remainder.inverse_diagonal()
        places = torch.arange(len(self.x), device=self.x.device)
        for rows, inner in self._noise_strips:
            solved = self.remainder.take(rows).solve(self._features(self.x[rows]))
            diagonal[places[rows][inner]] -= self._weights_variance(solved[inner])
        return diagonal

    def interpolant(self, columns: Tensor) -> Interpolant:
        return self._curves(self._weights(columns))

    def variance(self, x: Tensor) -> Tensor:
        return in_blocks(self._variance, x, self.rank)

    def omission(self, columns: Tensor) -> Omission | None:
        weights = self._weights(columns)
        solution = LowRankSolution(
            kernel=self.kernel,
            x=self.x,
            strips=self.strips,
            features=self._features,
            residual_variance=self.residual_variance,
            kept_variance=self.residual_variance * self.noise.is_diagonal,
            solved=self._solve(columns, weights),
            weights=weights,
        )
        return estimate_omission(solution)

    def _correlated_trace(self, noise: OutputNoise) -> float:
        """tr Ã⁻¹D = n − rank + tr C⁻¹, and D is the nugget times N."""
        nugget = (self.noise.diagonal[0] * noise.weight[0]).item()
        of_capacitance = torch.cholesky_inverse(self.capacitance_factor).trace().item()
        return (len(self.x) - self.rank + of_capacitance) / nugget

    def _absorb(self, strip: Strip, capacitance: Tensor) -> None:
        """Fill in these rows of F and of the residual variance, and add their part of C."""
        rows, inner = strip
        x = self.x[rows]
        features = self._features(x)
        if self.stored_features is not None:
            self.stored_features[rows] = features
        self.residual_variance[rows] = self._residual_variance(x, features)
        remainder = _remainder(self.noise.take(rows), self.residual_variance[rows])
        features = remainder.whiten(features)[inner]
        # Only the lower triangle is read, so a quarter of the product is skipped.
        half = self.rank // 2
        capacitance[:, :half].addmm_(features.T, features[:, :half])
        capacitance[half:, half:].addmm_(features[:, half:].T, features[:, half:])

    def _features(self, x: Tensor) -> Tensor:
        """f(x), `(m, rank)`."""
        return solve_lower(self.centre_factor, self.kernel(x, self.centres).T).T

    def _residual_variance(self, x: Tensor, features: Tensor) -> Tensor:
        return (self.kernel.diagonal(x) - features.square().sum(1)).clamp_min(0)

    def _project(self, columns: Tensor) -> Tensor:
        """F′V, `(rank, c)`. It is formed as (V′F)′, which is many times faster for a narrow V."""
        if self.stored_features is not None:
            return (columns.T @ self.stored_features).T
        total = columns.new_zeros(columns.shape[1], self.rank)
        for rows in self.strips:
            total.addmm_(columns[rows].T, self.kernel(self.x[rows], self.centres))
        return solve_lower(self.centre_factor, total.T)

    def _weights(self, columns: Tensor) -> Tensor:
        """F′Ã⁻¹V = C⁻¹F′D⁻¹V: the coefficients of the ridge regression of V on F, `(rank, c)`."""
        projected = self._project(self.remainder.solve(columns))
        return torch.cholesky_solve(projected, self.capacitance_factor)

    def _curves(self, weights: Tensor) -> Interpolant:
        """The function x ↦ f(x)′ · weights."""
        return expansion(self.kernel, self.centres, solve_transposed(self.centre_factor, weights))

    def _solve(self, columns: Tensor, weights: Tensor) -> Tensor:
        """Ã⁻¹V = D⁻¹(V − F · weights)."""
        return self.remainder.solve(columns - self._fitted(weights))

    def _fitted(self, weights: Tensor) -> Tensor:
        """F · weights."""
        if self.stored_features is None:
            return self._curves(weights)(self.x)
        return (weights.T @ self.stored_features.T).T

    def _weights_variance(self, features: Tensor) -> Tensor:
        """f′C⁻¹f for each row: the variance that comes from not knowing the weights."""
        return solve_lower(self.capacitance_factor, features.T).square().sum(0)

    def _fitted_variance(self, x: Tensor) -> Tensor:
        return self._weights_variance(self._features(x))

    def _variance(self, x: Tensor) -> Tensor:
        features = self._features(x)
        return self._residual_variance(x, features) + self._weights_variance(features)


class FullRank(Dense):
    """At rank n the approximation is A itself, and its factor is Cholesky's."""

    name = "lowrank"


def _remainder(noise: NoiseMatrix, residual_variance: Tensor) -> NoiseMatrix:
    """D."""
    return NoiseMatrix(noise.diagonal + residual_variance) if noise.is_diagonal else noise


def _allocate_features(x: Tensor, rank: int) -> Tensor | None:
    """Room for F, or None if it would take too much memory."""
    needed = FLOAT_BYTES * len(x) * rank
    if needed > min(MOST_STORED, _STORED_SHARE * free_memory(x.device)):
        return None
    return allocate(x, len(x), rank)
