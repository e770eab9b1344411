"""The mixture of the nodes' predictions, for one output.

Each node is universal kriging. With e = r − Jβ and g = J(x) − J′A⁻¹k(x), it adds to the simulator

    J(x)β + k(x)′A⁻¹e,  with the variance  σ²(Φ(x, x) − k(x)′A⁻¹k(x)) + g′ Cov(β) g.

The mixture weighs the nodes by exp(−deviance/2), and its variance counts their disagreement.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchko._utils.memory import block_rows
from torchko._utils.threads import cached_property
from torchko.inference.adaptive.search import WINDOW, Grid
from torchko.inference.adaptive.slices import quadratic_form
from torchko.inference.adaptive.trend import Nodes
from torchko.inference.covariances import Covariance
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.uncertainty.held_out import HeldOutRows, MeasuredRows
from torchko.model.data.observations import Observations
from torchko.model.noise.base import OutputNoise
from torchko.model.parameters.penalty import LocalPenalty
from torchko.solvers.base import expansion


@dataclass(frozen=True, eq=False)
class BestNode:
    """The node of most weight, on all the inputs.

    Attributes:
        beta: The trend as a step in θ, `(p,)`.
        residual: r − Jβ, `(n,)`.
        scale: σ².
    """

    output: OutputLikelihood
    beta: Tensor
    residual: Tensor
    scale: float


@dataclass(frozen=True, eq=False)
class Average:
    """What to add to the simulator at θ̂. Below, `jacobian` is its Jacobian at `x`, `(m, p)`.

    Attributes:
        basis: From the coordinates of the trend to θ, `(p, q)`.
        weights: Those of all the nodes, slice after slice. They add up to 1.
    """

    basis: Tensor
    slices: Sequence[Nodes]
    weights: Tensor

    @classmethod
    def of(
        cls,
        data: Observations,
        covariance: Covariance,
        augmented: Tensor,
        prior: LocalPenalty | None = None,
    ) -> Self:
        """From [r J] at θ̂. Of `covariance`, only the kernel and the choice of solver count."""
        grid = Grid.of(data, covariance, augmented, prior)
        scored = grid.search().values()
        least = torch.cat([nodes.deviance for nodes in scored]).min()
        kept = [(nodes.deviance <= least + WINDOW).nonzero()[:, 0] for nodes in scored]
        slices = [nodes.take(index) for nodes, index in zip(scored, kept) if len(index)]
        weights = torch.cat([-nodes.deviance / 2 for nodes in slices]).softmax(0)
        return cls(grid.trend.basis, slices, weights)

    @cached_property
    def noise_variance(self) -> float:
        """τ² at weight 1."""
        variances = torch.cat([nodes.algebra.nuggets * nodes.scale for nodes in self.slices])
        return (self.weights @ variances).item()

    @property
    def noises(self) -> list[tuple[OutputNoise, float]]:
        """The variants of the noise that carry weight, each with that weight."""
        totals: dict[OutputNoise, float] = {}
        for nodes, weights in zip(self.slices, self._weights_by_slice):
            noise = nodes.algebra.data.noise
            totals[noise] = totals.get(noise, 0.0) + weights.sum().item()
        return list(totals.items())

    @property
    def _weights_by_slice(self) -> Sequence[Tensor]:
        return self.weights.split([len(nodes.scale) for nodes in self.slices])

    @cached_property
    def best(self) -> BestNode:
        nodes = self._best_slice
        node = int(nodes.deviance.argmin())
        beta = self.basis @ nodes.beta[node]
        output = nodes.algebra.outputs()[node]
        return BestNode(output, beta, nodes.residual(node), nodes.scale[node].item())

    @property
    def _best_slice(self) -> Nodes:
        return min(self.slices, key=lambda nodes: nodes.deviance.min().item())

    @cached_property
    def _curve_error(self) -> float:
        return self._best_slice.algebra.curve_error(self.best.residual)

    def predict(self, x: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """The correction at `x` and its variance, each `(m,)`."""
        rows = block_rows(max(nodes.algebra.width for nodes in self.slices))
        blocks = map(self._predict_block, x.split(rows), (jacobian @ self.basis).split(rows))
        mean, variance = map(torch.cat, zip(*blocks))
        return mean, variance + self._curve_error

    def _predict_block(self, x: Tensor, trend: Tensor) -> tuple[Tensor, Tensor]:
        means = []
        variances = []
        for nodes in self.slices:
            mean, sensitivity, variance = _krige(nodes, x, trend)
            means.append(mean)
            variances.append(variance + quadratic_form(sensitivity, nodes.beta_cov))
        return self._mixed(torch.cat(means), torch.cat(variances))

    def smoother(self, x: Tensor, jacobian: Tensor) -> Tensor:
        """The weight of each residual in the correction at `x`, `(m, n)`."""
        parts = []
        for nodes, weights in zip(self.slices, self._weights_by_slice):
            algebra = nodes.algebra
            _, sensitivity, _ = _krige(nodes, x, jacobian @ self.basis)
            solved = [output.solver.solve(algebra.columns)[:, 1:] for output in algebra.outputs()]
            gain = sensitivity @ nodes.beta_cov * (weights / nodes.scale)[:, None, None]
            through_trend = torch.einsum("gmq,gnq->mn", gain, torch.stack(solved))
            parts.append(algebra.smoother(x, weights) + through_trend)
        return torch.stack(parts).sum(0)

    def functional(self, x: Tensor, jacobian: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of `weights`′ · correction(x), for `(m, s)` weights."""
        means = []
        covs = []
        for nodes in self.slices:
            algebra = nodes.algebra
            mean, sensitivity, _ = _krige(nodes, x, jacobian @ self.basis)
            weighted_kernel = expansion(algebra.covariance.kernel, x, weights)
            explained = algebra.gram(weighted_kernel(algebra.data.x))
            remaining = _positive_part(weights.T @ weighted_kernel(x) - explained)
            gain = weights.T @ sensitivity
            means.append(mean @ weights)
            covs.append(nodes.scale[:, None, None] * remaining + gain @ nodes.beta_cov @ gain.mT)
        mean = self.weights @ torch.cat(means)
        offsets = torch.cat(means) - mean
        within = torch.tensordot(self.weights, torch.cat(covs), 1)
        return mean, within + (offsets.T * self.weights) @ offsets

    def leave_one_out(self, place: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The error of predicting each row from all the others, and its variance with the noise.

        β is fitted anew each time, while θ̂, σ² and the weights of the nodes are held.

        Args:
            place: Each row's input.
            y: Each row's measurement.
            weight: Each row's weight.
        """
        rows = MeasuredRows(place, y, weight)
        errors = []
        variances = []
        for nodes in self.slices:
            columns = nodes.algebra.columns
            fits = zip(nodes.algebra.outputs(), nodes.beta, nodes.beta_cov, nodes.scale)
            for output, beta, beta_cov, scale in fits:
                held_out = HeldOutRows.of(output, rows, columns, beta, beta_cov / scale)
                errors.append(held_out.errors)
                variances.append(scale * held_out.variances)
        return self._mixed(torch.stack(errors), torch.stack(variances))

    def _mixed(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean).square())


def _krige(nodes: Nodes, x: Tensor, trend: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each node's mean `(G, m)`, its g `(G, m, q)`, and its variance if β were known."""
    curves, variance = nodes.algebra.krige(x)
    sensitivity = trend - curves[..., 1:]
    mean = curves[..., 0] + (sensitivity @ nodes.beta[..., None])[..., 0]
    return mean, sensitivity, nodes.scale[:, None] * variance


def _positive_part(matrices: Tensor) -> Tensor:
    """Without the negative eigenvalues that cancellation leaves, in any units."""
    norms = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    norms = norms.where(norms > 0, 1.0)
    outer = norms[:, :, None] * norms[:, None, :]
    values, vectors = torch.linalg.eigh(matrices / outer)
    return (vectors * values.clamp_min(0)[:, None, :]) @ vectors.mT * outer
