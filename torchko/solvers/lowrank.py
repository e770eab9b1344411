"""A Nyström approximation with an exact diagonal: O(n · rank²) for any kernel and any inputs.

With LL′ = Φ(centres, centres), the features of an input are f(x) = L⁻¹Φ(centres, x). F holds them
for the n inputs, `(n, rank)`, and A is replaced by

    Ã = FF′ + D,

where D holds the noise and, on its diagonal, the residual variance Φ(x, x) − |f(x)|². By Woodbury's
identity, everything follows from the Cholesky factor of the capacitance matrix C = I + F′D⁻¹F.
Beside correlated noise the residual variance would spoil D's cheap inverse, so there it is left
out, and counts towards the measured error.

L is triangular, so F depends on neither the noise nor later centres. It is computed in blocks of
columns, each from those before it, and a solver takes over what blocks it can of an earlier one's.
The arithmetic is the same either way. C is always formed anew, since D changes with both.

Source: Snelson and Ghahramani (2006), Sparse Gaussian processes using pseudo-inputs, known as FITC.

Each pivot is an input whose variance the earlier ones explain poorly, so the centres cover the
data as the kernel sees them. The draws are seeded: equal inputs give equal centres.

Source: Chen, Epperly, Tropp and Webber, Randomly pivoted Cholesky. They draw a pivot in proportion
to its residual variance, and this file in proportion to a power of it.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.linalg import square_root
from torchko._utils.memory import FLOAT_BYTES, allocate, block_rows, free_memory, in_blocks
from torchko._utils.repeatable import running_sum
from torchko.model.data.observations import OutputNoise
from torchko.model.kernels.base import Kernel
from torchko.model.noise.correlation import NoiseMatrix, Strip
from torchko.solvers.base import (
    Interpolant,
    Omission,
    Solver,
    check_pivots,
    cholesky_log_det,
    expansion,
    solve_lower,
    solve_transposed,
)
from torchko.solvers.dense import Dense
from torchko.solvers.limits import SolverLimits
from torchko.solvers.omission import LowRankSolution, estimate_omission

BLOCK = 256  # centres; the ranks that a fit moves through are multiples of it
CENTRE_JITTER = 1e-11  # only weakens the features, so it is part of their error and λ is unchanged

_STORED_SHARE = 0.5  # of the free memory; the simulator and its Jacobian need the rest
_WIDEST_STRIP = 512  # higher ranks get no fewer rows at a time, or their products would be slow

# The pivots come from a subsample, so that their cost does not grow with n.
_LEAST_CANDIDATES = 4096
_CANDIDATES_PER_CENTRE = 4

_NEGLIGIBLE_VARIANCE = 1e-10  # further centres would only make their own Φ singular
_GREEDINESS = 8  # this power draws a pivot near the largest; argmax would hang on rounding in ties


class Features:
    """The function f.

    Attributes:
        blocks: The columns of each block.
        factor: L.
    """

    def __init__(self, kernel: Kernel, centres: Tensor) -> None:
        self.kernel = kernel
        self.centres = centres
        rank = len(centres)
        self.blocks = [slice(start, start + BLOCK) for start in range(0, rank, BLOCK)]
        self.factor = centres.new_zeros(rank, rank)
        for count, block in enumerate(self.blocks):
            own = centres[block]
            residual = kernel(own, own).clone()
            residual.diagonal().add_(CENTRE_JITTER * kernel.variance)
            for earlier, part in zip(self.blocks, self.parts(own, count=count)):
                self.factor[block, earlier] = part
                residual.addmm_(part, part.T, alpha=-1)
            self.factor[block, block] = torch.linalg.cholesky(residual)

    def __call__(self, x: Tensor) -> Tensor:
        """f(x), `(m, rank)`."""
        return torch.cat(self.parts(x), 1)

    def parts(
        self, x: Tensor, known: Sequence[Tensor] = (), count: int | None = None
    ) -> list[Tensor]:
        """The blocks of f(x), or the first `count` of them. Those `known` are not computed."""
        parts = list(known)
        for block in self.blocks[len(parts) : count]:
            residual = self.kernel(x, self.centres[block])
            for earlier, part in zip(self.blocks, parts):
                residual = torch.addmm(residual, part, self.factor[block, earlier].T, alpha=-1)
            parts.append(solve_lower(self.factor[block, block], residual.T).T)
        return parts

    def shared_blocks(self, other: "Features") -> int:
        """How many of the first blocks are also those of `other`."""
        if other.kernel is not self.kernel:
            return 0
        for count, block in enumerate(self.blocks):
            own = self.centres[block]
            others = other.centres[block]
            if own.shape != others.shape or not torch.equal(own, others):
                return count
        return len(self.blocks)


class LowRank(Solver):
    """Ã in place of A. `omission` says how much that matters.

    Args:
        earlier: If that solver has the same kernel and inputs, the features of the first centres
            that the two share are not computed again.

    Attributes:
        features: The function f.
        centre_factor: L, the Cholesky factor of Φ(centres, centres).
        stored_features: F in blocks of columns, or None if it is too large to keep.
        residual_variance: The diagonal of Φ − FF′, `(n,)`.
        remainder: D, the noise with any residual variance.
        capacitance_factor: The Cholesky factor of C.
        strips: The rows of x, in runs whose features fit in the cache.
    """

    name = "lowrank"
    is_reusable = True

    def __init__(
        self,
        kernel: Kernel,
        x: Tensor,
        noise: NoiseMatrix,
        centres: Tensor,
        earlier: Solver | None = None,
        limits: SolverLimits = SolverLimits(),
    ) -> None:
        self.limits = limits
        self.kernel = kernel
        self.x = x
        self.centres = centres
        self.rank = len(centres)
        size = block_rows(min(self.rank, _WIDEST_STRIP))
        self.strips = [slice(start, start + size) for start in range(0, len(x), size)]
        self.features = Features(kernel, centres)
        self.centre_factor = self.features.factor
        known = self._known_features(earlier)
        self.stored_features = _allocate_features(x, self.features, known, limits.most_stored)
        self.factor_with(noise, known)

    def __str__(self) -> str:
        return f"lowrank solver of rank {self.rank}"

    @property
    def log_det(self) -> float:
        return self._log_det

    def with_noise(self, noise: NoiseMatrix) -> Self:
        """The solver for another noise, which shares this one's centres and features."""
        other = copy.copy(self)
        other.factor_with(noise, self.stored_features or [])
        return other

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
            solved = self.remainder.take(rows).solve(self.features(self.x[rows]))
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
            features=self.features,
            residual_variance=self.residual_variance,
            kept_variance=self.residual_variance * self.noise.is_diagonal,
            solved=self._solve(columns, weights),
            weights=weights,
        )
        return estimate_omission(solution, self.limits)

    def _correlated_trace(self, noise: OutputNoise) -> float:
        """tr Ã⁻¹D = n − rank + tr C⁻¹, and D is the nugget times N."""
        nugget = (self.noise.diagonal[0] * noise.weight[0]).item()
        of_capacitance = torch.cholesky_inverse(self.capacitance_factor).trace().item()
        return (len(self.x) - self.rank + of_capacitance) / nugget

    def _known_features(self, other: Solver | None) -> list[Tensor]:
        """The first blocks of F, as far as `other` holds them."""
        if not isinstance(other, LowRank) or other.x is not self.x or not other.stored_features:
            return []
        return other.stored_features[: self.features.shared_blocks(other.features)]

    def factor_with(self, noise: NoiseMatrix, known: list[Tensor]) -> None:
        """Factor Ã for this `noise` in one pass over the inputs, given the `known` blocks of F."""
        self.noise = noise
        self._noise_strips = noise.correlation.strips(
            len(self.x), block_rows(min(self.rank, BLOCK))
        )
        self.residual_variance = torch.empty_like(noise.diagonal)
        capacitance = torch.eye(self.rank, dtype=self.x.dtype, device=self.x.device)
        for strip in self._noise_strips:
            self._absorb(strip, known, capacitance)
        self.remainder = _remainder(noise, self.residual_variance)
        self.capacitance_factor, failed = torch.linalg.cholesky_ex(capacitance)
        check_pivots(self.remainder.diagonal / self.kernel.variance, failed)
        self._log_det = self.remainder.log_det + cholesky_log_det(self.capacitance_factor)

    def _absorb(self, strip: Strip, known: list[Tensor], capacitance: Tensor) -> None:
        """Fill in these rows of F and of the residual variance, and add their part of C."""
        rows, inner = strip
        x = self.x[rows]
        parts = self.features.parts(x, [block[rows] for block in known])
        if self.stored_features is not None:
            for block, part in zip(self.stored_features[len(known) :], parts[len(known) :]):
                block[rows] = part
        explained = sum(torch.linalg.vector_norm(part, dim=1).square() for part in parts)
        self.residual_variance[rows] = (self.kernel.diagonal(x) - explained).clamp_min(0)
        remainder = _remainder(self.noise.take(rows), self.residual_variance[rows])
        whitened = [remainder.whiten(part)[inner] for part in parts]
        _add_lower_gram(capacitance, self.features.blocks, whitened)

    def _residual_variance(self, x: Tensor, features: Tensor) -> Tensor:
        return (self.kernel.diagonal(x) - features.square().sum(1)).clamp_min(0)

    def _project(self, columns: Tensor) -> Tensor:
        """F′V, `(rank, c)`. It is formed as (V′F)′, which is many times faster for a narrow V."""
        if self.stored_features is not None:
            return torch.cat([columns.T @ block for block in self.stored_features], 1).T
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
        total = weights.new_zeros(weights.shape[1], len(self.x))
        for part, block in zip(weights.split(BLOCK), self.stored_features):
            total.addmm_(part.T, block.T)
        return total.T

    def _weights_variance(self, features: Tensor) -> Tensor:
        """f′C⁻¹f for each row: the variance that comes from not knowing the weights."""
        return solve_lower(self.capacitance_factor, features.T).square().sum(0)

    def _fitted_variance(self, x: Tensor) -> Tensor:
        return self._weights_variance(self.features(x))

    def _variance(self, x: Tensor) -> Tensor:
        features = self.features(x)
        return self._residual_variance(x, features) + self._weights_variance(features)


class FullRank(Dense):
    """At rank n the approximation is A itself, and its factor is Cholesky's."""

    name = "lowrank"


def _remainder(noise: NoiseMatrix, residual_variance: Tensor) -> NoiseMatrix:
    """D, the part of Ã that is not of low rank."""
    return NoiseMatrix(noise.diagonal + residual_variance) if noise.is_diagonal else noise


def _add_lower_gram(total: Tensor, blocks: list[slice], parts: list[Tensor]) -> None:
    """Add the products of the `parts` to `total`, skipping most of its upper triangle."""
    for count, (block, part) in enumerate(zip(blocks, parts)):
        for earlier, other in zip(blocks, parts[:count]):
            total[block, earlier].addmm_(part.T, other)
        half = part.shape[1] // 2
        corner = total[block, block]
        corner[:, :half].addmm_(part.T, part[:, :half])
        corner[half:, half:].addmm_(part[:, half:].T, part[:, half:])


def _allocate_features(
    x: Tensor, features: Features, known: list[Tensor], most_bytes: float
) -> list[Tensor] | None:
    """The `known` blocks of F and room for the others, or None if F would take too much memory."""
    needed = FLOAT_BYTES * len(x) * len(features.centres)
    available = free_memory(x.device) + sum(block.nbytes for block in known)
    if needed > min(most_bytes, _STORED_SHARE * available):
        return None
    widths = [len(features.centres[block]) for block in features.blocks[len(known) :]]
    return [*known, *(allocate(x, len(x), width) for width in widths)]


def choose_centres(kernel: Kernel, x: Tensor, rank: int) -> Tensor:
    """Up to `rank` rows of `x`; fewer if those already explain the rest."""
    rng = np.random.default_rng(0)
    size = min(len(x), max(_LEAST_CANDIDATES, _CANDIDATES_PER_CENTRE * rank))
    candidates = x[rng.choice(len(x), size, replace=False).tolist()]
    residual_variance = kernel.diagonal(candidates)
    factor = x.new_empty(rank, size)
    pivots = []
    for step, draw in enumerate(rng.random(rank)):
        largest = residual_variance.max()
        if largest < _NEGLIGIBLE_VARIANCE * kernel.variance:
            break
        cumulative = running_sum((residual_variance / largest).pow(_GREEDINESS))
        pivot = int(torch.searchsorted(cumulative, draw * cumulative[-1]))
        explained = factor[:step, pivot] @ factor[:step]
        residual = kernel(candidates[pivot, None], candidates)[0] - explained
        factor[step] = residual / residual_variance[pivot].sqrt()
        residual_variance = (residual_variance - factor[step].square()).clamp_min(0)
        pivots.append(pivot)
    return candidates[pivots]
