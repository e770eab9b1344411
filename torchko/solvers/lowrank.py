"""A Nyström approximation with an exact diagonal: O(n · rank²) for any kernel and any number of inputs."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchko.core.kernels import Kernel
from torchko.core.memory import allocate, block_rows, free_memory, in_blocks
from torchko.solvers.base import Interpolant, Omission, Solver, check_pivots, expansion
from torchko.solvers.dense import Dense

_MOST_STORED = 2.1e9  # bytes of features; beyond this each pass computes them again
_PROBES = 192
_ALL_PROBED = 4000


def choose_centres(kernel: Kernel, x: Tensor, rank: int) -> Tensor:
    """The pivots of a Cholesky factorisation of some random rows: up to `rank`, fewer if those are enough."""
    rng = np.random.default_rng(0)
    points = x[rng.choice(len(x), min(len(x), max(4096, 4 * rank)), replace=False).tolist()]
    missing, factor, chosen = kernel.diagonal(points), x.new_empty(rank, len(points)), []
    for step, draw in enumerate(rng.random(rank)):
        if (largest := missing.max()) < 1e-10:
            break
        # Nearly always the largest, but unlike argmax a draw does not hang on rounding among ties.
        total = (missing / largest).pow(8).cumsum(0)
        pivot = int(torch.searchsorted(total, draw * total[-1]))
        column = kernel(points[pivot, None], points)[0] - factor[:step, pivot] @ factor[:step]
        factor[step] = column / missing[pivot].sqrt()
        missing = (missing - factor[step].square()).clamp_min(0)
        chosen.append(pivot)
    return points[chosen]


class LowRank(Solver):
    """Ã = FF′ + D, where F = Φ(x, centres) L⁻′ and D holds the noise and the rest of Φ's diagonal."""

    name = "lowrank"

    def __init__(self, kernel: Kernel, x: Tensor, noise: Tensor, centres: Tensor) -> None:
        self.kernel, self.x, self.centres, self.noise = kernel, x, centres, noise
        eye = torch.eye(len(centres), dtype=x.dtype, device=x.device)
        # This ridge only weakens the features a little; D takes up the difference, so λ is unchanged.
        self.lower = torch.linalg.cholesky(kernel(centres, centres) + 1e-11 * eye)
        fits = 8 * len(x) * len(centres) <= min(_MOST_STORED, free_memory(x.device) / 2)
        stored = allocate(x, len(x), len(centres)) if fits else None
        self.missing, capacitance = torch.empty_like(noise), eye.clone()
        for rows in self._blocks():
            features = self._features(x[rows])
            if stored is not None:
                stored[rows] = features
            self.missing[rows] = (kernel.diagonal(x[rows]) - features.square().sum(1)).clamp_min(0)
            features *= (noise[rows] + self.missing[rows]).rsqrt()[:, None]
            # Only the lower triangle is read, so a quarter of the product is skipped.
            half = len(centres) // 2
            capacitance[:, :half].addmm_(features.T, features[:, :half])
            capacitance[half:, half:].addmm_(features[:, half:].T, features[:, half:])
        self.stored, self.diagonal = stored, noise + self.missing
        self.inner, failed = torch.linalg.cholesky_ex(capacitance)
        check_pivots(self.diagonal, failed=bool(failed))

    def __str__(self) -> str:
        return f"lowrank solver of rank {len(self.centres)}"

    def _blocks(self) -> Iterator[slice]:
        size = block_rows(min(len(self.centres), 512))
        return (slice(start, start + size) for start in range(0, len(self.x), size))

    def _features(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower, self.kernel(x, self.centres).T, upper=False).T

    def _project(self, columns: Tensor) -> Tensor:
        """F′V."""
        if self.stored is not None:
            return (columns.T @ self.stored).T
        total = columns.new_zeros(columns.shape[1], len(self.centres))  # this way round is many times faster
        for rows in self._blocks():
            total.addmm_(columns[rows].T, self.kernel(self.x[rows], self.centres))
        return torch.linalg.solve_triangular(self.lower, total.T, upper=False)

    def _expansion(self, weights: Tensor) -> Interpolant:
        """x ↦ features(x) · weights."""
        return expansion(self.kernel, self.centres, torch.linalg.solve_triangular(self.lower.T, weights, upper=True))

    def _weights(self, columns: Tensor) -> Tensor:
        """F′Ã⁻¹V."""
        return torch.cholesky_solve(self._project(columns / self.diagonal[:, None]), self.inner)

    def _solve(self, columns: Tensor, weights: Tensor) -> Tensor:
        fitted = self._expansion(weights)(self.x) if self.stored is None else (weights.T @ self.stored.T).T
        return (columns - fitted) / self.diagonal[:, None]

    def _unexplained(self, features: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.inner, features.T, upper=False).square().sum(0)

    @cached_property
    def log_det(self) -> float:
        return (self.diagonal.log().sum() + 2 * self.inner.diagonal().log().sum()).item()

    def whiten(self, columns: Tensor) -> Tensor:
        if self.stored is not None:
            # The penalised residuals, whose squares add up without cancelling.
            weights = self._weights(columns)
            return torch.cat([self._solve(columns, weights) * self.diagonal.sqrt()[:, None], weights])
        scaled = columns / self.diagonal[:, None]
        seen = torch.linalg.solve_triangular(self.inner, self._project(scaled), upper=False)
        return square_root(columns.T @ scaled - seen.T @ seen)

    def solve(self, columns: Tensor) -> Tensor:
        return self._solve(columns, self._weights(columns))

    def inverse_diagonal(self) -> Tensor:
        leverage = in_blocks(lambda x: self._unexplained(self._features(x)), self.x, len(self.centres))
        return (1 - leverage / self.diagonal) / self.diagonal

    def interpolant(self, columns: Tensor) -> Interpolant:
        return self._expansion(self._weights(columns))

    def variance(self, x: Tensor) -> Tensor:
        def block_variance(block: Tensor) -> Tensor:
            features = self._features(block)
            return (self.kernel.diagonal(block) - features.square().sum(1)).clamp_min(0) + self._unexplained(features)

        return in_blocks(block_variance, x, len(self.centres))

    def omission(self, columns: Tensor) -> Omission | None:
        """Exact rows of Φ at a few inputs, drawn where the approximation is weak, show what it misses."""
        weights = self._weights(columns)
        solved, count = self._solve(columns, weights), len(self.x)
        rows = torch.arange(count, device=self.x.device)
        if count > _ALL_PROBED:
            sizes = (solved / solved.norm(dim=0).clamp_min(1e-300)).norm(dim=1) * self.missing.sqrt()
            chance = 0.8 * sizes / sizes.sum().clamp_min(1e-300) + 0.2 / count
            draws = self.x.new_tensor(np.random.default_rng(0).random(2 * _PROBES))
            rows = torch.searchsorted(chance.cumsum(0), draws * chance.sum()).clamp_max(count - 1)
        probes, features = self.x[rows], self._features(self.x[rows])
        missed = -(weights.T @ features.T)
        for block in self._blocks():
            missed.addmm_(solved[block].T, self.kernel(self.x[block], probes))
        missed, restored = missed.T, (solved.T * self.missing) @ solved
        if count <= _ALL_PROBED:
            return Omission(solved.T @ missed - restored, restored[None][:0], missed[:, 0].square().mean().item())
        # Half the probes, taken as further centres, explain most of it; the others sample what is left.
        share, left_out = 1 / chance[rows], self.kernel(probes, probes[:_PROBES]) - features @ features[:_PROBES].T
        gain = torch.linalg.pinv(left_out[:_PROBES], atol=1e-10, hermitian=True) @ missed[:_PROBES]
        rest = (missed - left_out @ gain)[_PROBES:]
        samples = (solved[rows] * share[:, None])[_PROBES:, :, None] * rest[:, None]
        curve = (share @ missed[:, 0].square()).item() / (len(rows) * count)
        return Omission(missed[:_PROBES].T @ gain + samples.mean(0) - restored, samples, curve)


class FullRank(Dense):
    """At rank n the approximation is A itself, and its factor is Cholesky's."""

    name = "lowrank"


def square_root(gram: Tensor) -> Tensor:
    """M with M′M = gram, in a way that does not depend on the units of its columns."""
    norms = gram.diagonal().clamp_min(1e-300).sqrt()
    values, vectors = torch.linalg.eigh((gram + gram.T) / 2 / norms / norms[:, None])
    # What rounding leaves of a zero eigenvalue would hide parameters that cannot be told apart.
    return values.where(values > 1e-13, 0.0).sqrt()[:, None] * vectors.T * norms
