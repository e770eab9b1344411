"""What the rest of the package needs to know of a simulator that is itself uncertain."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchko.core.memory import check_memory


class Uncertain(ABC):
    """A simulator with a Gaussian error. `x` is `(N, d)`, `theta` is `(p,)`, and there are k outputs."""

    @abstractmethod
    def covariance(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        """Of its errors at two sets of inputs, `(N, k, M, k)`."""

    @abstractmethod
    def variance(self, x: Tensor, theta: Tensor) -> Tensor:
        """`(N, k)`."""

    @abstractmethod
    def extrapolation(self, x: Tensor | None, theta: Tensor | None) -> list[str]:
        """A doubt if any of `x`, or much of `theta`, `(p,)` or `(S, p)`, lies outside what it has seen."""

    def spread_through(self, weights: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """The covariance of weights · error(x), for `weights` of shape `(p, N, k)`."""
        check_memory(weights[0].numel(), 24, x.device, "With an emulator, use fewer distinct inputs.")
        return torch.tensordot(weights, self.covariance(x, x, theta)).flatten(1) @ weights.flatten(1).T

    def remaining_variance(self, x: Tensor, known: Tensor, theta: Tensor, weights: Tensor) -> Tensor:
        """The variance of error(x) − weights · error(known), for `weights` of shape `(N, k, M, k)`.

        A prediction that has learnt from the data at `known` has learnt the error there too.
        """
        cross, own = self.covariance(x, known, theta), self.covariance(known, known, theta)
        carried = torch.tensordot(weights, own)
        return (self.variance(x, theta) + (weights * (carried - 2 * cross)).sum((2, 3))).clamp_min(0)
