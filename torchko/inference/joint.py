"""The joint uncertainty of predictions at m inputs and k outputs, flattened row by row."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchko._utils.linalg import unique_root
from torchko._utils.memory import check_memory

_COPIES = 8  # of the covariance, while it is built and decomposed


@dataclass(frozen=True, eq=False)
class Joint:
    """The covariance is `through_theta` times its transpose, plus `rest`.

    Attributes:
        through_theta: How each value moves with q standard normal errors of θ, `(m · k, q)`.
        rest: The covariance if θ were known, `(m · k, m · k)`.
    """

    through_theta: Tensor
    rest: Tensor

    @property
    def covariance(self) -> Tensor:
        return self.rest + self.through_theta @ self.through_theta.T


def check_joint_size(count: int, device: torch.device) -> None:
    check_memory(count, _COPIES, device, "Their joint covariance is needed, so use fewer inputs.")


def by_output(blocks: list[Tensor]) -> Tensor:
    """The covariance of independent outputs, from one `(m, m)` for each."""
    return torch.stack(blocks, -1).diag_embed().transpose(1, 2).flatten(2).flatten(0, 1)


def with_variances(covariance: Tensor, variances: Tensor) -> Tensor:
    """With the same correlations. A value that had no variance gets its own."""
    old = covariance.diagonal()
    factors = (variances.clamp_min(0) / old).where(old > 0, 0.0).sqrt()
    scaled = covariance * factors * factors[:, None]
    scaled.diagonal().copy_(variances)
    return scaled


def normal_draws(covariance: Tensor, normals: Tensor) -> Tensor:
    """From standard `normals`, `(S, m)`. Rounding in the correlations changes no variance."""
    root = unique_root(covariance)  # so that a seed gives the same draws on any device
    lengths = root.norm(dim=0)
    return normals @ (root * (covariance.diagonal().sqrt() / lengths).where(lengths > 0, 0.0))
