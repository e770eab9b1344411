"""The error of the low-rank solver, measured with a few exact rows of Φ.

Let R = Φ − FF′ be the residual kernel matrix. The solver keeps a diagonal K of it, so it leaves
out E = R − K, and with Z = Ã⁻¹V,

    Z′EZ = Z′RZ − Z′KZ.

The last term is cheap, but each row of RZ costs n kernel values. Small problems compute every row.
Large ones draw probe rows where the approximation is weak. Half of the probes act as further
centres, which explain most of Z′RZ exactly, and the others sample what is left without bias.

Hutch++ splits its probes in the same way to estimate a trace: Meyer, Musco, Musco and Woodruff
(2021), Hutch++: optimal stochastic trace estimation.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchko._utils.numerics import TINY
from torchko._utils.repeatable import running_sum
from torchko.model.kernels.base import Kernel
from torchko.solvers.base import Interpolant, Omission
from torchko.solvers.limits import SolverLimits

_UNIFORM_SHARE = 0.2  # of the probes' distribution; it bounds the importance weights
_NEGLIGIBLE_VARIANCE = 1e-10  # smaller eigenvalues of R are rounding and jitter


@dataclass(frozen=True, eq=False)
class LowRankSolution:
    """Z = Ã⁻¹V, with the parts of Ã that its error depends on.

    Attributes:
        x: The inputs, `(n, d)`.
        strips: Their rows, in the runs in which to evaluate the kernel.
        features: The function that gives rows of F, `(m, d)` to `(m, rank)`.
        residual_variance: The diagonal of R, `(n,)`.
        kept_variance: That of K, `(n,)`.
        solved: Z, `(n, c)`.
        weights: F′Z, `(rank, c)`.
    """

    kernel: Kernel
    x: Tensor
    strips: list[slice]
    features: Interpolant
    residual_variance: Tensor
    kept_variance: Tensor
    solved: Tensor
    weights: Tensor

    def missed_at(self, probes: Tensor, features: Tensor) -> Tensor:
        """The rows of RZ at `probes`, given their `features`: what the interpolants miss there."""
        missed = -(self.weights.T @ features.T)
        for rows in self.strips:
            missed.addmm_(self.solved[rows].T, self.kernel(self.x[rows], probes))
        return missed.T

    def diagonal_term(self) -> Tensor:
        """Z′KZ, `(c, c)`."""
        return (self.solved.T * self.kept_variance) @ self.solved


def estimate_omission(solution: LowRankSolution, limits: SolverLimits) -> Omission:
    """Z′EZ: exactly for few inputs, and from seeded probes for many."""
    if len(solution.x) <= limits.all_probed:
        return _from_all_rows(solution)
    return _from_probes(solution, limits.probes)


def _from_all_rows(solution: LowRankSolution) -> Omission:
    missed = solution.missed_at(solution.x, solution.features(solution.x))
    matrix = solution.solved.T @ missed - solution.diagonal_term()
    no_samples = matrix.new_empty(0, *matrix.shape)
    return Omission(matrix, no_samples, curve=missed[:, 0].square().mean().item())


def _from_probes(solution: LowRankSolution, half: int) -> Omission:
    count = len(solution.x)
    probability = _probe_probability(solution)
    rows = _draw_rows(probability, 2 * half)
    importance = 1 / probability[rows]
    probes = solution.x[rows]
    features = solution.features(probes)
    missed = solution.missed_at(probes, features)

    # The first half: a Nyström approximation of R itself.
    centres = slice(half)
    residual_kernel = solution.kernel(probes, probes[centres]) - features @ features[centres].T
    negligible = _NEGLIGIBLE_VARIANCE * solution.kernel.variance
    inverse = torch.linalg.pinv(residual_kernel[centres], atol=negligible, hermitian=True)
    coefficients = inverse @ missed[centres]
    explained = missed[centres].T @ coefficients

    # The second half: an importance sample of the rows of Z′(RZ − its approximation).
    sampled = slice(half, None)
    remainder = (missed - residual_kernel @ coefficients)[sampled]
    weighted = (solution.solved[rows] * importance[:, None])[sampled]
    samples = weighted[:, :, None] * remainder[:, None]

    matrix = explained + samples.mean(0) - solution.diagonal_term()
    curve = (importance @ missed[:, 0].square()).item() / (len(rows) * count)
    return Omission(matrix, samples, curve)


def _probe_probability(solution: LowRankSolution) -> Tensor:
    """For each row, the chance to be a probe: high where both Z and R are large."""
    column_norms = solution.solved.norm(dim=0).clamp_min(TINY)
    row_norms = (solution.solved / column_norms).norm(dim=1)
    influence = row_norms * solution.residual_variance.sqrt()
    targeted = (1 - _UNIFORM_SHARE) * influence / influence.sum().clamp_min(TINY)
    return targeted + _UNIFORM_SHARE / len(influence)


def _draw_rows(probability: Tensor, size: int) -> Tensor:
    """Draw with replacement, always with the same seed."""
    draws = probability.new_tensor(np.random.default_rng(0).random(size))
    rows = torch.searchsorted(running_sum(probability), draws * probability.sum())
    return rows.clamp_max(len(probability) - 1)
