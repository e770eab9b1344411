"""The prior as a penalty on the deviance, whose minimum is then the posterior mode.

The penalty is −2 log of the prior's density in the free coordinates. So the mode of a parameter
on the log scale is that of its logarithm, like its interval.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import gradients
from torchko._utils.linalg import square_root
from torchko._utils.threads import cached_property

FLOOR_MARGIN = 1e4  # more than a heavy tail lies below a start's quadratic, and few lost digits


@dataclass(frozen=True, eq=False)
class LocalPenalty:
    """The penalty about one θ, to second order.

    Attributes:
        gradient: `(p,)`.
        root: R, where R′R is half the Hessian, less any part that curves downward.
        excess: How far `value` lies above a floor that it cannot reach.
        is_diagonal: Whether R′R is known to be.
    """

    value: float
    gradient: np.ndarray
    root: np.ndarray
    excess: float
    is_diagonal: bool = False


class Penalty(ABC):
    """What the optimiser asks of a prior.

    Attributes:
        descriptions: The prior of each parameter that has one, in words.
    """

    descriptions: dict[str, str]

    @abstractmethod
    def values(self, thetas: np.ndarray) -> np.ndarray:
        """`(B, p)` to `(B,)`; inf where the prior has no density."""

    @abstractmethod
    def around(self, theta: np.ndarray) -> LocalPenalty | None:
        """None where the prior has no density, or no derivatives."""


@dataclass(frozen=True, eq=False)
class DensityPenalty(Penalty):
    """The penalty of any density that autograd can differentiate twice.

    Attributes:
        log_density: From `(..., p)` to `(...)`, on the CPU.
        likely: Some θ at which the density is high, `(B, p)`, of which the first is the start.
    """

    log_density: Callable[[Tensor], Tensor]
    likely: np.ndarray
    descriptions: dict[str, str]

    def values(self, thetas: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            values = -2 * self.log_density(torch.from_numpy(thetas)).numpy()
        return np.where(np.isfinite(values), values, math.inf)

    def around(self, theta: np.ndarray) -> LocalPenalty | None:
        found = self._derivatives(theta)
        if found is None:
            return None
        value, gradient, root = found
        return LocalPenalty(value, gradient, root, max(value - self._floor, 1.0))

    @cached_property
    def _floor(self) -> float:
        lowest = self.values(self.likely).min()
        found = self._derivatives(self.likely[0])
        if found is not None:
            value, gradient, root = found
            step = np.linalg.lstsq(root.T, gradient / 2, rcond=None)[0]
            lowest = min(lowest, value - step @ step)
        return float(lowest) - FLOOR_MARGIN

    @torch.enable_grad()
    def _derivatives(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray] | None:
        """The value, the gradient and the root of half the Hessian."""
        point = torch.from_numpy(theta.copy()).requires_grad_()
        value = -2 * self.log_density(point)
        if not value.isfinite():
            return None
        gradient = _gradient(value, point)
        hessian = _hessian(gradient, point)
        if not (gradient.isfinite().all() and hessian.isfinite().all()):
            return None
        root = square_root(hessian.detach().numpy() / 2)
        return value.item(), gradient.detach().numpy(), root


@dataclass(frozen=True, eq=False)
class QuadraticPenalty(Penalty):
    """A penalty's expansion about `theta`: all that a finished fit needs, and free of code."""

    theta: np.ndarray
    local: LocalPenalty
    descriptions: dict[str, str]

    def values(self, thetas: np.ndarray) -> np.ndarray:
        steps = thetas - self.theta
        curvature = np.square(steps @ self.local.root.T).sum(-1)
        return self.local.value + steps @ self.local.gradient + curvature

    def around(self, theta: np.ndarray) -> LocalPenalty:
        root = self.local.root
        value = float(self.values(theta))
        gradient = self.local.gradient + 2 * root.T @ (root @ (theta - self.theta))
        return LocalPenalty(value, gradient, root, self.local.excess + value - self.local.value)


def _gradient(value: Tensor, point: Tensor) -> Tensor:
    """With a graph of its own; 0 if `value` does not depend on `point`."""
    if not value.requires_grad:
        return torch.zeros_like(point)
    return torch.autograd.grad(value, point, create_graph=True, materialize_grads=True)[0]


def _hessian(gradient: Tensor, point: Tensor) -> Tensor:
    if not gradient.requires_grad:
        return point.new_zeros(len(point), len(point))
    return gradients(gradient, point, batch=len(point), allow_unused=True)
