"""The Matérn correlation, and the paper's rules for ℓ and λ."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Kernel(Protocol):
    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """`(m, d)` and `(n, d)` to `(m, n)`."""

    def diagonal(self, x: Tensor) -> Tensor:
        """`(m, d)` to `(m,)`."""


def matern(z: Tensor, nu: float) -> Tensor:
    """2^(1−ν) z^ν K_ν(z) / Γ(ν), at z = √(2ν) · distance / ℓ."""
    decay = z.neg().exp_()
    if nu == 0.5:
        return decay
    if nu == 1.5:
        return torch.addcmul(decay, decay, z)
    return torch.addcmul(decay, decay, torch.addcmul(z, z, z, value=1 / 3))


@dataclass(frozen=True, eq=False)
class Matern:
    """The radial Matérn correlation. An infinite lengthscale leaves its input out."""

    nu: float
    lengthscale: Tensor

    @property
    def rate(self) -> Tensor:
        return math.sqrt(2 * self.nu) / self.lengthscale

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        # Centring keeps the digits of inputs far from 0; direct differences keep those of near points.
        origin, rate = right[..., :1, :].detach(), self.rate
        z = torch.cdist(
            (left - origin) * rate, (right - origin) * rate, compute_mode="donot_use_mm_for_euclid_dist"
        )
        return matern(z, self.nu)

    def diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape[:-1])


def default_lengthscale(x: Tensor) -> Tensor:
    """Half the range of each column, and infinite for a constant one."""
    half = (x.amax(0) - x.amin(0)) / 2
    return half.masked_fill(half == 0, math.inf)


def lam_by_rule(rule: str, count: int, dimension: int, nu: float) -> float:
    """n^(−2m/(4m+d)) if "improved" and n^(−2m/(2m+d)) if "standard", with m = ν + d/2."""
    order = nu + dimension / 2
    return count ** (-2 * order / ({"improved": 4, "standard": 2}[rule] * order + dimension))
