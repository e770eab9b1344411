"""The linearised model r = Jβ + discrepancy + noise on a grid, and the criteria for λ and ℓ.

Let Q(β) = (r − Jβ)′A⁻¹(r − Jβ) and H = J′A⁻¹J, and let a prior add β′Pβ − 2b′β to the deviance. At
the best β, with e = r − Jβ,

    ML   = n log σ² + log det A + Q/σ², and what the prior adds,
    REML = ML + log det(H/σ² + P), which is ML with β integrated out,
    GCV  = n log(n‖A⁻¹e‖² / (tr A⁻¹)²), in the metric of the noise.

Lower is better, and all are on the scale of a deviance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.linalg import SINGULAR
from torchko._utils.numerics import EPSILON, TINY_ROOT
from torchko._utils.threads import cached_property
from torchko.inference.linearisation import Linearisation
from torchko.inference.output_likelihood import Deviance
from torchko.inference.tuning.hypergrid import HyperGrid, SolvedSlice
from torchko.model.data.observations import Observations

_RIDGE = 1e-14  # relative: keeps H positive where rounding would not
_SCALE_ROUNDS = 20  # under a prior, σ² and β depend on each other
_RANKING_ROUNDS = 3  # of that, and of holding β at its bounds, where a node need only be ranked


def criterion(name: str, point: Linearisation) -> float:
    """ML, REML or GCV at one θ, over all outputs."""
    if name == "gcv":
        return sum(cross_validations(point))
    if name == "ml":
        return point.objective
    root = point.information_root(point.scales)
    norms = np.linalg.norm(root, axis=0)
    seen = norms > 0
    # Directions that the data do not see would contribute only rounding.
    values = np.linalg.svd(root[:, seen] / norms[seen], compute_uv=False).clip(SINGULAR)
    return point.objective + 2 * float(np.log(values).sum() + np.log(norms[seen]).sum())


def cross_validations(point: Linearisation) -> list[float]:
    """GCV of each output."""
    values = []
    for output, augmented in zip(point.outputs, point.augmented):
        node = SolvedSlice(output)
        gram, trace = node.noise_terms(augmented[:, :1])
        values.append(_gcv(output.data, node.nuggets, gram[:, 0, 0], trace).item())
    return values


def _gcv(data: Observations, nuggets: Tensor, squares: Tensor, trace: Tensor) -> Tensor:
    """From ‖A⁻¹e‖² and tr A⁻¹ at the distinct inputs."""
    noise = data.noise
    squares = squares + max(noise.scatter, data.rounding) / nuggets.square()
    trace = trace + noise.repeats / nuggets
    return noise.count * (noise.count * squares / trace.square()).log()


class Least(NamedTuple):
    deviance: float
    node: int


@dataclass(frozen=True, eq=False)
class Nodes:
    """The fit at each node of a `grid`, in the q coordinates of a trend.

    Attributes:
        beta: `(G, q)`.
        beta_cov: `(G, q, q)`.
        scale: σ², `(G,)`.
        deviance: The criterion, `(G,)`; infinite where it cannot be had.
    """

    grid: HyperGrid
    beta: Tensor
    beta_cov: Tensor
    scale: Tensor
    deviance: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        grid = HyperGrid(piece for part in parts for piece in part.grid.slices)
        fields = [(part.beta, part.beta_cov, part.scale, part.deviance) for part in parts]
        return cls(grid, *map(torch.cat, zip(*fields)))

    def take(self, kept: Tensor) -> "Nodes":
        """Some of the nodes, by a mask."""
        fields = (self.beta, self.beta_cov, self.scale, self.deviance)
        on_host = kept.cpu()  # a mask on a device would wait for it at each use
        places = on_host.nonzero()[:, 0]
        return Nodes(self.grid.take(on_host), *(field[places] for field in fields))

    @cached_property
    def least(self) -> Least:
        """The least deviance and its place, from one trip to the host."""
        deviances = self.deviance.cpu()
        return Least(deviances.min().item(), int(deviances.argmin()))

    def best(self) -> "Nodes":
        """The one node of least deviance."""
        index = torch.arange(len(self.deviance), device=self.deviance.device)
        return self.take(index == self.deviance.argmin())


@dataclass(frozen=True, eq=False)
class Trend:
    """Jβ along the q directions of θ that one output or the prior sees, in unitless coordinates.

    Attributes:
        basis: From those coordinates to θ, `(p, q)`.
        columns: [r J] in those coordinates, `(n, 1 + q)`.
        prior_root: R with P = R′R. It has no rows without a prior.
        log_volume: What log det(H/σ² + P) is larger by in θ's own coordinates.
    """

    basis: Tensor
    columns: Tensor
    prior_root: Tensor
    log_volume: Tensor

    @classmethod
    def of(
        cls,
        data: Observations,
        augmented: Tensor,
        prior_root: np.ndarray | None,
        cutoff: float = SINGULAR,
    ) -> Self:
        """From [r J], the root of a prior's curvature in θ, and the least singular value seen."""
        root = augmented.new_zeros(0, augmented.shape[1] - 1)
        if prior_root is not None:
            root = augmented.new_tensor(prior_root)
        weighted = augmented * data.noise.weight.sqrt()[:, None]
        squares = max(weighted[:, 0].square().sum().item() + data.noise.scatter, data.rounding)
        information_root = torch.cat([weighted[:, 1:] * (data.count / squares) ** 0.5, root])
        norms = information_root.norm(dim=0)
        norms = norms.where(norms > TINY_ROOT, torch.inf)
        triangle = torch.linalg.qr(information_root / norms, mode="r").R
        _, values, directions = torch.linalg.svd(triangle, full_matrices=False)
        rank = int((values > cutoff).sum())
        basis = (directions[:rank] / values[:rank, None] / norms).T
        columns = torch.cat([augmented[:, :1], augmented[:, 1:] @ basis], 1)
        log_volume = values.clamp_min(SINGULAR).log().sum() + norms.log().nan_to_num(0, 0).sum()
        return cls(basis, columns, root @ basis, 2 * log_volume)

    @property
    def flat_count(self) -> int:
        """The number of directions that the data alone must determine."""
        held = torch.linalg.svdvals(self.prior_root) > SINGULAR
        return self.basis.shape[1] - int(held.sum())

    def fit(
        self,
        grid: HyperGrid,
        name: str = "reml",
        pull: Tensor | None = None,
        limits: Tensor | None = None,
    ) -> Nodes:
        """β, σ² and a criterion at each node. Without a prior, σ² is Q/(n − q).

        Args:
            grid: The nodes.
            name: The criterion.
            pull: The prior's b in θ's coordinates, `(p,)`; 0 by default.
            limits: The least and the largest step in θ, `(2, p)`; none by default.
        """
        noise = grid.data.noise
        gram = grid.gram(self.columns)
        gram[:, 0, 0] += noise.replicate_misfit(grid.nuggets)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE)
        least_misfit = grid.data.rounding / grid.nuggets + EPSILON * gram[:, 0, 0]
        curvature = self.prior_root.T @ self.prior_root
        slope = gram.new_zeros(len(curvature)) if pull is None else pull @ self.basis

        def posterior(scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            scaled = gram / scale[:, None, None]
            cov = torch.linalg.inv_ex(scaled[:, 1:, 1:] + curvature).inverse
            beta = (cov @ (scaled[:, 1:, 0] + slope)[..., None])[..., 0]
            if limits is not None:
                beta = self._held_within(beta, cov, limits)
            return beta, cov, _at_beta(gram, beta).maximum(least_misfit)

        known = noise.known_scale(grid.nuggets)
        scale = (gram[:, 0, 0] + least_misfit) / noise.count if known is None else known
        beta, beta_cov, misfit = posterior(scale)
        if known is None and not len(self.prior_root):  # β does not depend on σ²
            first, scale = scale, misfit / max(noise.count - len(curvature), 1)
            beta_cov *= (scale / first)[:, None, None]
        elif known is None:
            for _ in range(_SCALE_ROUNDS if pull is None else _RANKING_ROUNDS):
                spent = len(curvature) - (beta_cov * curvature).sum((1, 2))
                scale = misfit / (noise.count - spent).clamp_min(1)
                beta, beta_cov, misfit = posterior(scale)

        if name == "gcv":
            noise_gram, trace = grid.noise_terms(self.columns)
            squares = _at_beta(noise_gram, beta).maximum(EPSILON * noise_gram[:, 0, 0])
            values = _gcv(grid.data, grid.nuggets, squares, trace)
        else:
            held_scale = scale if name == "reml" else None
            values = Deviance(noise, grid.nuggets, grid.log_det, held_scale)(misfit)
            values += ((beta @ curvature - 2 * slope) * beta).sum(1)
        if name == "reml":
            values += self.log_volume - beta_cov.logdet()
        return Nodes(grid, beta, beta_cov, scale, values.nan_to_num(*[torch.inf] * 3))

    def _held_within(self, beta: Tensor, cov: Tensor, limits: Tensor) -> Tensor:
        """Nearly the best β within the `limits`: its mean, given that what passed one is on it."""
        step = beta @ self.basis.T
        held = torch.zeros_like(step, dtype=torch.bool)
        for _ in range(_RANKING_ROUNDS):
            inside = step.clamp(*limits)
            passed = (inside != step) & ~held
            if not passed.any():
                break
            held |= passed
            cross = cov @ self.basis.T * held[:, None]
            system = self.basis @ cross * held[..., None] + (~held).to(cov).diag_embed()
            system.diagonal(dim1=1, dim2=2).mul_(1 + SINGULAR**2)
            forces = torch.linalg.solve_ex(system, ((inside - step) * held)[..., None]).result
            beta = beta + (cross @ forces)[..., 0]
            step = beta @ self.basis.T
        return beta


def _at_beta(gram: Tensor, beta: Tensor) -> Tensor:
    """The quadratic form of r − Jβ, from that of [r J]."""
    combination = torch.cat([beta.new_ones(len(beta), 1), -beta], 1)
    return ((gram @ combination[..., None])[..., 0] * combination).sum(1)
