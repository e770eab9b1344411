"""What follows from θ̂: its covariances, and predictions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko.core.memory import in_blocks
from torchko.core.problem import Problem
from torchko.estimation.blocks import Block
from torchko.estimation.objective import SINGULAR, Point
from torchko.solvers.base import Interpolant


def _invert(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse of R′R, and which parameters lie in its null space."""
    norms = np.linalg.norm(root, axis=0)
    norms[norms < 1e-140] = math.inf
    _, values, vectors = np.linalg.svd(root / norms)
    seen = np.pad(values, (0, len(norms) - len(values))) > SINGULAR
    half = vectors[seen] / values[values > SINGULAR, None] / norms
    return half.T @ half, np.linalg.norm(vectors[~seen], axis=0) > 1e-4


@dataclass(frozen=True, eq=False)
class Estimate:
    """`solver_error` and `slack` are those of `accuracy.Accuracy`."""

    problem: Problem
    point: Point
    solver_error: float = 0.0
    slack: tuple[float, ...] = ()

    @property
    def theta(self) -> np.ndarray:
        return self.point.theta

    @property
    def blocks(self) -> Sequence[Block]:
        return self.point.blocks

    @property
    def dof(self) -> float:
        """Degrees of freedom of the intervals."""
        return math.inf if self.blocks[0].known_scale else self.problem.count - len(self.theta)

    @property
    def log_likelihood(self) -> float:
        return -float(self.point.deviance) / 2

    @cached_property
    def scales(self) -> list[float]:
        """σ̂² of each output. The outputs share the p lost degrees of freedom by size."""
        kept = 1 - len(self.theta) / self.problem.count
        return [b.scale(q, b.data.count * kept) for b, q in zip(self.blocks, self.point.misfits)]

    @property
    def noise_variances(self) -> list[float]:
        """τ̂² = nλσ̂² of each output, at weight 1."""
        return [block.nugget and block.nugget * scale for block, scale in zip(self.blocks, self.scales)]

    @property
    def information_root(self) -> np.ndarray:
        """R with R′R = J′A⁻¹J / σ̂², summed over the outputs."""
        scales = self.scales if self.dof > 0 else np.ones(len(self.blocks))
        return np.vstack([root[:, 1:] / math.sqrt(s) for root, s in zip(self.point.roots, scales)])

    @cached_property
    def inverse(self) -> tuple[np.ndarray, np.ndarray]:
        return _invert(self.information_root)

    @cached_property
    def interpolants(self) -> list[Interpolant]:
        """x ↦ k(x)′A⁻¹[r J] of each output."""
        return [block.solver.interpolant(columns) for block, columns in zip(self.blocks, self.point.columns)]

    @property
    def unidentified(self) -> np.ndarray:
        return self.inverse[1]

    @property
    def cov(self) -> np.ndarray:
        """σ̂² (J′A⁻¹J)⁻¹, and what the errors of emulators add."""
        return self._widened(self.inverse[0] + sum(self.emulated))

    def _influence_of(self, study: int) -> Tensor:
        """`(p, N, outputs)`."""
        return self.problem.studies[study].scattered([self.influence[k].T for k in self.problem.span(study)])

    @cached_property
    def emulated(self) -> list[Any]:
        """For each study, the covariance that its emulator's error gives θ̂: it moves θ̂ as a change of y would."""
        theta = self.problem.tensor(self.theta)
        return [
            each.emulator.spread_through(self._influence_of(index), each.x, theta).cpu().numpy()
            if each.emulator
            else 0.0
            for index, each in enumerate(self.problem.studies)
        ]

    @property
    def emulated_share(self) -> float:
        """The largest share of a parameter's variance that comes from emulators."""
        added = np.diag(np.zeros_like(self.cov) + sum(self.emulated))
        return float(np.max(added / np.maximum(np.diag(self.cov), 1e-300), initial=0, where=np.isfinite(added)))

    @cached_property
    def influence(self) -> list[Tensor]:
        """∂θ̂/∂y of each output, `(n, p)`: A⁻¹J (J′A⁻¹J)⁻¹."""
        inverse = self.problem.tensor(self.inverse[0])
        return [
            block.solver.solve(columns[:, 1:]) @ inverse / scale
            for block, columns, scale in zip(self.blocks, self.point.columns, self.scales)
        ]

    @cached_property
    def sampling_cov(self) -> np.ndarray:
        """τ̂² H⁻¹ J′A⁻²J H⁻¹."""
        parts = [
            variance * (influence.T / block.data.weight) @ influence
            for block, influence, variance in zip(self.blocks, self.influence, self.noise_variances)
        ]
        return self._widened(torch.stack(parts).sum(0).cpu().numpy())

    def _widened(self, cov: np.ndarray) -> np.ndarray:
        """Infinite wherever the data say nothing."""
        unknown = self.unidentified | (self.dof <= 0)
        return np.where(unknown[:, None] | unknown, math.inf, cov)

    def predict(self, study: int, x: Tensor) -> Tensor:
        """The simulator, the discrepancy k′A⁻¹r and the variance of their sum, as `(m, outputs, 3)`.

        The variance is σ̂²(1 − k′A⁻¹k) + g′ cov g, with g = J(x) − J′A⁻¹k.
        """
        span, own = self.problem.span(study), self.problem.studies[study]
        # This study's own emulator is counted apart, since its errors at x and at the data are correlated.
        others = sum(part for index, part in enumerate(self.emulated) if index != study)
        theta, cov = self.problem.tensor(self.theta), self.problem.tensor(self.inverse[0] + others)
        gains = [self.blocks[k].solver.smoother(self.blocks[k].data.x) for k in span] if own.emulator else []

        def part(points: Tensor) -> Tensor:
            value, slopes = own.simulator.linearise(points, theta)
            fitted = torch.stack([self.interpolants[k](points) for k in span], 1)
            g = slopes.permute(1, 2, 0) - fitted[..., 1:]
            variance = torch.stack([self.scales[k] * self.blocks[k].solver.variance(points) for k in span], 1)
            variance += ((g @ cov) * g).sum(2) + (points.new_tensor([self.slack[k] for k in span]) if self.slack else 0)
            if own.emulator:
                weights = own.smoothing(points, gains) + torch.tensordot(g, self._influence_of(study), 1)
                variance += own.emulator.remaining_variance(points, own.x, theta, weights)
            variance = variance if self.dof > 0 else torch.full_like(variance, math.inf)
            return torch.stack([value, fitted[..., 0], variance], 2)

        return (
            in_blocks(part, x, len(own.x) * len(span) ** 2 if own.emulator else 4)
            if len(x)
            else x.new_empty(0, len(span), 3)
        )

    def leave_one_out(self, study: int) -> Tensor:
        """As `predict`, at each row from all the others with θ held, noise included; NaN in gaps."""
        table, outputs = self.problem.studies[study].table, self.problem.studies[study].outputs
        result = table.y.new_full((*table.y.shape, 3), math.nan)
        for column, (k, output) in enumerate(zip(self.problem.span(study), outputs)):
            y, residual = table.y[output.rows, column], self.point.columns[k][:, 0]
            weight = torch.ones_like(y) if table.weight is None else table.weight[output.rows, column]
            error, variance = self.blocks[k].leave_one_out(residual, output.place, y, weight)
            value = (output.data.mean - residual)[output.place]
            result[output.rows, column] = torch.stack([value, y - error - value, self.scales[k] * variance], 1)
        return result
