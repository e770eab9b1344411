"""The Matérn correlation, and the paper's rules for ℓ and λ."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchko.core.checks import as_number

_SMOOTHEST = 1000


class Kernel(Protocol):
    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """`(m, d)` and `(n, d)` to `(m, n)`."""

    def diagonal(self, x: Tensor) -> Tensor:
        """`(m, d)` to `(m,)`."""


class _Bessel(torch.autograd.Function):
    """The Matérn correlation for 0 < ν ≤ 2, on SciPy since torch has K₀ and K₁ only."""

    @staticmethod
    def _term(z: Tensor, nu: float, order: float, at_zero: float) -> Tensor:
        values = z.detach().cpu().double().numpy()
        safe = values.clip(1e-140)
        term = 2 ** (1 - nu) / math.gamma(nu) * safe**nu * special.kv(order, safe)
        return z.new_tensor(np.where(values < 1e-140, at_zero, term))

    @staticmethod
    def forward(context: Any, z: Tensor, nu: float) -> Tensor:
        context.save_for_backward(z)
        context.nu = nu
        return _Bessel._term(z, nu, nu, 1.0)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return -gradient * _Bessel._term(context.saved_tensors[0], context.nu, context.nu - 1, 0.0), None


def matern(z: Tensor, nu: float) -> Tensor:
    """M_ν(z) = 2^(1−ν) z^ν K_ν(z) / Γ(ν), at z = √(2ν) · distance / ℓ.

    M_(ν+1) = M_ν + z² M_(ν−1) / (4ν(ν − 1)) adds positive terms only, so unlike K_ν it cannot overflow.
    From ν = 1/2 and 3/2 it gives the closed form of every half-integer.
    """
    z = z.clamp_max(700)  # the result is 0 from here on, and exp is very slow where it underflows
    steps = math.ceil(nu) - 1
    order = nu - steps
    if order == 0.5:
        lower = z.neg().exp_()
        upper = torch.addcmul(lower, lower, z) if steps else lower
    elif steps < 2:
        return _Bessel.apply(z, nu)
    else:
        lower, upper = _Bessel.apply(z, order), _Bessel.apply(z, order + 1)
    square = z.square() if steps > 1 else z
    for step in range(1, steps):
        factor = 1 / (4 * (order + step) * (order + step - 1))
        lower, upper = upper, torch.addcmul(upper, square, lower, value=factor)
    return upper


def lengthscale_from_phi(phi: float) -> float:
    """ℓ = 1/(√2 φ): the lengthscale for the φ of Tuo, Wang and Wu, whatever ν is."""
    return 1 / (math.sqrt(2) * as_number(phi, "phi"))


def as_smoothness(nu: Any) -> float:
    if as_number(nu, "nu") > _SMOOTHEST:
        raise ValueError(f"nu must be at most {_SMOOTHEST}, where the kernel is all but Gaussian, but is {nu}.")
    return float(nu)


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
        z = torch.cdist((left - origin) * rate, (right - origin) * rate, compute_mode="donot_use_mm_for_euclid_dist")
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
