"""The kernel Φ of the discrepancy, and the Matérn function. Another is a subclass of `Kernel`.

Matérn's is M_ν(z) = 2^(1−ν) z^ν K_ν(z) / Γ(ν), for any ν > 0. The recurrence of the Bessel function
gives M_(ν+1) = M_ν + z² M_(ν−1) / (4ν(ν − 1)). That adds positive terms only, so unlike K_ν it
cannot overflow. From ν = 1/2 and 3/2 it gives the closed form of every half-integer; other orders
start from SciPy's K_ν.

On the CPU `torch.cdist` is the fastest way to distances in several inputs. On CUDA it launches a
block of threads for each entry, and fails at 2³¹ entries (ATen/native/cuda/DistanceKernel.cu). So
other devices sum the squares column by column.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchko._utils.checks import as_number
from torchko._utils.numerics import TINY_ROOT
from torchko._utils.pickling import public
from torchko._utils.threads import taking_turns

if TYPE_CHECKING:
    import gpytorch

_LARGEST_NU = 1000  # the kernel is all but Gaussian here, and each further unit costs a pass
_STRIP_ROWS = 64  # the temporaries of a strip of Φ then stay in the cache

# For each ν, the `nilpotent` and the `covariance` of its `StateSpaceForm`.
_MATERN_STATES = {
    0.5: ([[0.0]], [1.0]),
    1.5: ([[1.0, 1.0], [-1.0, -1.0]], [1.0, 0.0]),
    2.5: ([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0], [-1.0, -3.0, -2.0]], [1.0, 0.0, -1 / 3]),
}

_FAR = 700  # the result is 0 from here on, and exp is very slow where it underflows
_RUN = 2**16  # entries whose temporaries stay in the cache, and still give two threads work
_HALF = 0.5
_USUAL = 2.5
_LOG2_E = math.log2(math.e)


@dataclass(frozen=True, eq=False)
class StateSpaceForm:
    """Along one input, the process as the first entry of a Markov state of s entries.

    Over a gap Δ the state is multiplied by exp(−z) exp(Nz), where z = rate · Δ.

    Attributes:
        nilpotent: N, `(s, s)`.
        covariance: That of the state with the process, `(s,)`.
        rate: For each input, `(d,)`.
    """

    nilpotent: Tensor
    covariance: Tensor
    rate: Tensor


class Kernel(ABC):
    """A covariance function with fixed hyperparameters.

    Attributes:
        lengthscale: ℓ for each input, `(d,)`. An infinite one leaves its input out.
        variance: The mean of Φ(x, x) over the data. Whatever is compared with Φ scales with it.
    """

    lengthscale: Tensor
    variance: float = 1.0

    @abstractmethod
    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """Φ between two sets of inputs: `(m, d)` and `(n, d)` to `(m, n)`."""

    @abstractmethod
    def diagonal(self, x: Tensor) -> Tensor:
        """Φ(x, x) for each row: `(m, d)` to `(m,)`."""

    def with_lengthscale(self, lengthscale: Tensor) -> "Kernel":
        """The same kernel at another ℓ. One that is frozen stays as it is."""
        return self

    def lengthscale_gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        """Σᵢⱼ weightsᵢⱼ ∂Φ(xᵢ, xⱼ)/∂log ℓ, `(d,)`, for symmetric `weights`. 0 if it is frozen."""
        return torch.zeros_like(self.lengthscale)

    @property
    def state_space(self) -> StateSpaceForm | None:
        """The form that allows O(n) algebra along one input, if the kernel has one."""
        return None


@dataclass(frozen=True, eq=False)
class Matern(Kernel):
    """The radial Matérn correlation of smoothness `nu`. Inputs and ℓ may have batch axes."""

    nu: float
    lengthscale: Tensor

    @property
    def rate(self) -> Tensor:
        """√(2ν) / ℓ."""
        return math.sqrt(2 * self.nu) / self.lengthscale

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        # Centring keeps the digits of inputs far from 0, and direct differences those of near ones.
        origin = right[..., :1, :].detach()
        rate = self.rate
        z = distances((left - origin) * rate, (right - origin) * rate)
        return matern_over(z, self.nu)

    def diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape[:-1])

    def with_lengthscale(self, lengthscale: Tensor) -> Self:
        return replace(self, lengthscale=lengthscale)

    def lengthscale_gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        scaled = ((x - x[:1]) * self.rate).T.contiguous()
        total = torch.zeros_like(self.lengthscale)
        for start in range(0, len(x), _STRIP_ROWS):
            rows = slice(start, start + _STRIP_ROWS)
            squares = (scaled[:, rows, None] - scaled[:, None, start:]).square_()
            terms = matern_decline(squares.sum(0).sqrt_(), self.nu) * weights[rows, start:]
            terms[:, _STRIP_ROWS:] *= 2  # these stand for the lower triangle too
            total += squares.flatten(1) @ terms.flatten()
        return total

    @property
    def state_space(self) -> StateSpaceForm | None:
        if self.nu not in _MATERN_STATES:
            return None
        nilpotent, covariance = map(self.lengthscale.new_tensor, _MATERN_STATES[self.nu])
        return StateSpaceForm(nilpotent, covariance, self.rate)


@dataclass(frozen=True, eq=False)
class ModuleKernel(Kernel):
    """A frozen GPyTorch kernel. `lengthscale` only says how far apart inputs count as distant."""

    module: "gpytorch.kernels.Kernel"
    lengthscale: Tensor
    variance: float = 1.0

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        with taking_turns():  # GPyTorch changes its settings, and the module, as it evaluates
            return self.module(left, right).to_dense()

    def diagonal(self, x: Tensor) -> Tensor:
        with taking_turns():
            return self.module(x, diag=True)


def describe_kernel(kernel: Kernel) -> str:
    """For a summary: "Matern nu 2.5, lengthscale 1, inf" or "RBFKernel as given"."""
    if isinstance(kernel, Matern):
        lengths = ", ".join(f"{value:.4g}" for value in kernel.lengthscale.tolist())
        return f"Matern nu {kernel.nu:g}, lengthscale {lengths}"
    if not isinstance(kernel, ModuleKernel):
        return type(kernel).__name__
    columns = kernel.module.active_dims
    where = "" if columns is None else f" on columns {columns.tolist()}"
    return f"{module_name(kernel.module)} as given{where}"


def module_name(module: "gpytorch.kernels.Kernel") -> str:
    """Its class and those of its parts, as in "ScaleKernel(PeriodicKernel)"."""
    parts = [module.base_kernel] if hasattr(module, "base_kernel") else []
    parts += getattr(module, "kernels", [])
    inside = f"({', '.join(map(module_name, parts))})" if parts else ""
    return type(module).__name__ + inside


def default_lengthscale(x: Tensor) -> Tensor:
    """Half the range of each column, and infinite for a constant one."""
    half_range = (x.amax(0) - x.amin(0)) / 2
    return half_range.masked_fill(half_range == 0, math.inf)


@public
def lengthscale_from_phi(phi: float) -> float:
    """Convert the φ of Tuo, Wang and Wu to a lengthscale, whatever ν is.

    Args:
        phi: The paper's scale parameter, a positive number.

    Returns:
        ℓ = 1/(√2 φ).

    Raises:
        ValueError: If `phi` is not finite and positive.

    Example:
        >>> import torchko
        >>> round(torchko.lengthscale_from_phi(1.0), 4)
        0.7071
    """
    return 1 / (math.sqrt(2) * as_number(phi, "phi"))


def as_smoothness(nu: object) -> float:
    """Check the user's ν."""
    smoothness = as_number(nu, "nu")
    if smoothness > _LARGEST_NU:
        raise ValueError(
            f"nu must be at most {_LARGEST_NU}, where the kernel is all but Gaussian, but is {nu}."
        )
    return smoothness


def matern(z: Tensor, nu: float) -> Tensor:
    """M_ν(z), where z = √(2ν) · distance / ℓ."""
    z = z.clamp_max(_FAR)
    if nu == _USUAL:  # the recurrence would take two more temporaries
        return torch.addcmul(z, z, z, value=1 / 3).add_(1).mul_(_decay(z))
    steps = math.ceil(nu) - 1
    order = nu - steps  # in (0, 1]
    if order == _HALF:
        previous = _decay(z)
        if steps == 0:
            return previous
        current = torch.addcmul(previous, previous, z)
    elif steps <= 1:
        return _Bessel.apply(z, nu, nu)
    else:
        previous = _Bessel.apply(z, order, order)
        current = _Bessel.apply(z, order + 1, order + 1)
    if steps == 1:
        return current

    square = z.square()
    for step in range(1, steps):
        factor = 1 / (4 * (order + step) * (order + step - 1))
        previous, current = current, torch.addcmul(current, square, previous, value=factor)
    return current


def matern_over(z: Tensor, nu: float) -> Tensor:
    """As `matern`, but free to overwrite `z`, which spares it temporaries of that size."""
    is_recorded = z.requires_grad or torch.jit.is_tracing()
    if is_recorded or not z.is_cpu or z.numel() <= _RUN:
        return matern(z, nu)
    entries = z.flatten()
    for start in range(0, len(entries), _RUN):
        run = entries[start : start + _RUN]
        run.copy_(matern(run, nu))
    return entries.view(z.shape)


def matern_of_square(square: Tensor, nu: float) -> Tensor:
    """M_ν(√square), with derivatives of any order. Those that do not exist at 0 are taken as 0.

    Through √square the curvature would be lost at distance 0, and inexact near it.
    """
    if nu > 1:
        return _OfSquare.apply(square, nu)
    coincide = square == 0
    return matern(square.masked_fill(coincide, 1).sqrt(), nu).masked_fill(coincide, 1)


def matern_decline(z: Tensor, nu: float) -> Tensor:
    """−M_ν′(z) / z. For ν ≤ 1 that is unbounded at 0, where this gives 0."""
    if nu > 1:
        return matern(z, nu - 1) / (2 * (nu - 1))
    z = z.clamp_max(_FAR)
    slope = _decay(z) if nu == _HALF else _bessel_term(z, nu, order=nu - 1, at_zero=0.0)
    return (slope / z).masked_fill_(z < TINY_ROOT, 0)


def _decay(z: Tensor) -> Tensor:
    """exp(−z), to the rounding of z. On the CPU torch's exp2 can take half the time of its exp."""
    return (z * -_LOG2_E).exp2_()


def _bessel_term(z: Tensor, nu: float, order: float, at_zero: float) -> Tensor:
    """2^(1−ν) z^ν K_order(z) / Γ(ν)."""
    values = z.detach().cpu().double().numpy()
    positive = values.clip(TINY_ROOT)
    term = 2 ** (1 - nu) / math.gamma(nu) * positive**nu * special.kv(order, positive)
    return z.new_tensor(np.where(values < TINY_ROOT, at_zero, term))


class _OfSquare(torch.autograd.Function):
    """M_ν(√s) for ν > 1, whose derivative in s is −M_(ν−1)(√s) / (4(ν − 1))."""

    generate_vmap_rule = True

    @staticmethod
    def forward(square: Tensor, nu: float) -> Tensor:
        return matern(square.sqrt(), nu)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
        square, context.nu = inputs
        context.save_for_backward(square)
        context.save_for_forward(square)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * _OfSquare.slope(context), None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent * _OfSquare.slope(context)

    @staticmethod
    def slope(context: Any) -> Tensor:
        (square,) = context.saved_tensors
        lower = context.nu - 1
        return matern_of_square(square, lower) / (-4 * lower)


class _Bessel(torch.autograd.Function):
    """`_bessel_term` with its derivatives, on SciPy since torch has K₀ and K₁ only."""

    @staticmethod
    def forward(context: Any, z: Tensor, nu: float, order: float) -> Tensor:
        context.save_for_backward(z)
        context.nu = nu
        context.order = order
        return _bessel_term(z, nu, order, at_zero=float(order == nu))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (z,) = context.saved_tensors
        nu, order = context.nu, context.order
        # K_μ′(z) = −K_(μ−1)(z) − μ K_μ(z) / z.
        slope = -_Bessel.apply(z, nu, order - 1)
        if order != nu:
            slope = slope + (nu - order) * _Bessel.apply(z, nu, order) / z.clamp_min(TINY_ROOT)
        return gradient * slope, None, None


def distances(left: Tensor, right: Tensor) -> Tensor:
    """`(..., m, d)` and `(..., n, d)` to `(..., m, n)`. The gradient is 0 where points meet."""
    if left.shape[-1] == right.shape[-1] == 1:
        return (left - right.mT).abs_()
    if left.is_cpu:
        return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")
    squares = _squared_distances(left, right)
    if not squares.requires_grad:
        return squares.sqrt_()
    coincide = squares == 0
    return squares.masked_fill(coincide, 1).sqrt().masked_fill(coincide, 0)


def _squared_distances(left: Tensor, right: Tensor) -> Tensor:
    total = (left[..., :, None, 0] - right[..., None, :, 0]).square()
    for column in range(1, left.shape[-1]):
        gaps = left[..., :, None, column] - right[..., None, :, column]
        total.addcmul_(gaps, gaps)
    return total
