"""The residuals as r = Jβ + discrepancy + noise, with β integrated out at each node.

With Q(β) = (r − Jβ)′A⁻¹(r − Jβ), H = J′A⁻¹J and the curvature P of any prior, the deviance is

    n log σ² + log det A + log det(H/σ² + P) + the least value of Q(β)/σ² + β′Pβ.

Without a prior this is REML, and the best σ² is Q/(n − p). The slope of a prior is left out: θ̂
has already followed it, and without curvature, as in a Laplace prior, it would pull for ever.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchko._utils.numerics import EPSILON, TINY_ROOT
from torchko.inference.adaptive.slices import Slice
from torchko.inference.linearisation import SINGULAR
from torchko.model.data.observations import Observations
from torchko.model.parameters.penalty import LocalPenalty

_RIDGE = 1e-14  # relative: keeps H positive where rounding would not
_SCALE_ROUNDS = 20  # under a prior, σ² and β depend on each other


@dataclass(frozen=True, eq=False)
class Nodes:
    """The fit at each node of a slice.

    Attributes:
        beta: `(G, q)`.
        beta_cov: `(G, q, q)`.
        scale: σ², `(G,)`.
        deviance: With the prior of the node, `(G,)`.
    """

    algebra: Slice
    beta: Tensor
    beta_cov: Tensor
    scale: Tensor
    deviance: Tensor

    def take(self, nodes: Tensor) -> "Nodes":
        parts = (self.beta, self.beta_cov, self.scale, self.deviance)
        return Nodes(self.algebra.take(nodes), *(part[nodes] for part in parts))

    def residual(self, node: int) -> Tensor:
        """r − Jβ."""
        columns = self.algebra.columns
        return columns[:, 0] - columns[:, 1:] @ self.beta[node]


@dataclass(frozen=True, eq=False)
class Trend:
    """The q directions of θ that one output or the prior can see, in coordinates free of units.

    Attributes:
        basis: From those coordinates to θ, `(p, q)`.
        prior_root: R with P = R′R. It has no rows without a prior.
    """

    basis: Tensor
    prior_root: Tensor

    @classmethod
    def of(cls, data: Observations, augmented: Tensor, prior: LocalPenalty | None) -> Self:
        root = augmented.new_zeros(0, augmented.shape[1] - 1)
        if prior is not None:
            root = augmented.new_tensor(prior.root)
        weighted = augmented * data.noise.weight.sqrt()[:, None]
        squares = max(weighted[:, 0].square().sum().item() + data.noise.scatter, data.rounding)
        information_root = torch.cat([weighted[:, 1:] * (data.count / squares) ** 0.5, root])
        norms = information_root.norm(dim=0)
        norms = norms.where(norms > TINY_ROOT, torch.inf)
        triangle = torch.linalg.qr(information_root / norms, mode="r").R
        _, values, directions = torch.linalg.svd(triangle, full_matrices=False)
        seen = values > SINGULAR
        basis = (directions[seen] / values[seen, None] / norms).T
        return cls(basis, root @ basis)

    @property
    def flat_count(self) -> int:
        """The number of directions that the data alone must determine."""
        held = torch.linalg.svdvals(self.prior_root) > SINGULAR
        return self.basis.shape[1] - int(held.sum())

    def columns(self, augmented: Tensor) -> Tensor:
        """[r J] in these coordinates."""
        return torch.cat([augmented[:, :1], augmented[:, 1:] @ self.basis], 1)

    def fit(self, algebra: Slice, node_prior: Tensor) -> Nodes:
        """β, σ² and the deviance at each node, given the deviance `node_prior` of its prior."""
        noise = algebra.data.noise
        nuggets = algebra.nuggets
        gram = algebra.gram(algebra.columns)
        gram[:, 0, 0] += noise.replicate_misfit(nuggets)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE)
        least_misfit = algebra.data.rounding / nuggets + EPSILON * gram[:, 0, 0]
        curvature = self.prior_root.T @ self.prior_root

        scale = noise.known_scale(nuggets)
        if scale is None:
            scale = (gram[:, 0, 0] + least_misfit) / noise.count
            for _ in range(_SCALE_ROUNDS if len(self.prior_root) else 1):
                beta, beta_cov = _posterior(gram, scale, curvature)
                spent = len(curvature) - (beta_cov * curvature).sum((1, 2))
                misfit = _misfit(gram, beta).maximum(least_misfit)
                scale = misfit / (noise.count - spent).clamp_min(1)
        beta, beta_cov = _posterior(gram, scale, curvature)

        deviance = noise.count * scale.log() + _misfit(gram, beta).maximum(least_misfit) / scale
        deviance += algebra.log_det() + noise.replicate_log_det(nuggets)
        deviance += (beta @ self.prior_root.T).square().sum(1)
        deviance += node_prior - beta_cov.logdet()
        deviance = deviance.nan_to_num(torch.inf, torch.inf, torch.inf)
        return Nodes(algebra, beta, beta_cov, scale, deviance)


def _posterior(gram: Tensor, scale: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of β."""
    scaled = gram / scale[:, None, None]
    cov = torch.linalg.inv_ex(scaled[:, 1:, 1:] + curvature).inverse
    return (cov @ scaled[:, 1:, :1])[..., 0], cov


def _misfit(gram: Tensor, beta: Tensor) -> Tensor:
    """Q(β)."""
    combination = torch.cat([beta.new_ones(len(beta), 1), -beta], 1)
    return torch.einsum("ga,gab,gb->g", combination, gram, combination)
