"""The Gaussian error of a simulator that is an emulator, and how it spreads to results."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.memory import check_memory
from torchko.simulators.base import Uncertain

_COVARIANCE_COPIES = 24  # matrices of its size that building an emulator's covariance can hold


@dataclass(frozen=True, eq=False)
class EmulatorError:
    """The error e(x) of an emulator with k outputs, at a `theta` in free coordinates.

    `arguments` turns those into what the emulator takes. If it `is_log`, the error is that of the
    logarithm, to first order.
    """

    emulator: Uncertain
    arguments: Callable[[Tensor], Tensor]
    is_log: bool = False

    def covariance(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        """Cov(e(left), e(right)), `(N, k, M, k)`."""
        covariance = self.emulator.covariance(left, right, self.arguments(theta))
        if not self.is_log:
            return covariance
        return covariance / self._mean(left, theta)[..., None, None] / self._mean(right, theta)

    def variance(self, x: Tensor, theta: Tensor) -> Tensor:
        """Var e(x), `(N, k)`."""
        variance = self.emulator.variance(x, self.arguments(theta))
        return variance / self._mean(x, theta).square() if self.is_log else variance

    def _mean(self, x: Tensor, theta: Tensor) -> Tensor:
        return self.emulator.evaluate(x, self.arguments(theta)).reshape(len(x), -1)

    def extrapolation(self, x: Tensor | None, theta: Tensor | None = None) -> list[Diagnostic]:
        """A warning if any of `x`, or much of `theta`, `(p,)` or `(S, p)`, is outside the runs."""
        physical = None if theta is None else self.arguments(theta)
        return self.emulator.extrapolation(x, physical)

    def propagated(self, weights: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """Cov(weights · e(x)), `(q, q)`, for `weights` of shape `(q, N, k)`."""
        advice = "With an emulator, use fewer distinct inputs."
        check_memory(weights[0].numel(), _COVARIANCE_COPIES, x.device, advice)
        weighted = torch.tensordot(weights, self.covariance(x, x, theta))
        return weighted.flatten(1) @ weights.flatten(1).T

    def slope_covariance(self, weights: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """That of the gradient in `theta` of Σ `weights` · e(x), for weights `(N, k)`."""
        if self.is_log:
            weights = weights / self._mean(x, theta)
        physical = self.emulator._slope_covariance(weights, x, self.arguments(theta))  # noqa: SLF001
        with torch.inference_mode(False):
            slopes = torch.autograd.functional.jacobian(self.arguments, theta.clone())
        return slopes.T @ physical @ slopes

    def is_at_edge(self, theta: Tensor) -> Tensor:
        """For each of the emulator's parameters, whether no run lies beyond it."""
        return self.emulator._is_at_edge(self.arguments(theta))  # noqa: SLF001

    def remaining_variance(
        self, x: Tensor, known: Tensor, theta: Tensor, weights: Tensor
    ) -> Tensor:
        """Var(e(x) − weights · e(known)), `(N, k)`, for `weights` of shape `(N, k, M, k)`.

        A prediction that has learnt from the data at `known` has learnt the error there too.
        """
        cross = self.covariance(x, known, theta)
        weighted = torch.tensordot(weights, self.covariance(known, known, theta))
        change = (weights * (weighted - 2 * cross)).sum((2, 3))
        return (self.variance(x, theta) + change).clamp_min(0)

    def remaining_covariance(
        self, x: Tensor, known: Tensor, theta: Tensor, weights: Tensor
    ) -> Tensor:
        """The matrix whose diagonal is `remaining_variance`, `(N · k, N · k)`."""
        own, cross, among, weights = (
            part.flatten(2).flatten(0, 1)
            for part in (
                self.covariance(x, x, theta),
                self.covariance(x, known, theta),
                self.covariance(known, known, theta),
                weights,
            )
        )
        learnt = cross @ weights.T
        return own - learnt - learnt.T + weights @ among @ weights.T
