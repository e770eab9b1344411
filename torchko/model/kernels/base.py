"""The kernel Φ of the discrepancy. Another kernel is another subclass of `Kernel`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchko._utils.checks import as_number
from torchko._utils.pickling import public
from torchko._utils.threads import taking_turns
from torchko.model.kernels.matern import distances, matern_decline, matern_over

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
