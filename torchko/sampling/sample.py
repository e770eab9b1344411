"""What a run of the sampler leaves: draws, and the means to judge them."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko.inference.problem import Problem

RUNS = 4
"""How many runs the chains are divided into. R-hat needs several, and four is the custom."""


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """Draws of what sets a covariance σ²A. All three have one shape, such as `(draws, outputs)`.

    Attributes:
        lengthscale_factor: ℓ over its initial value, the same for all inputs.
        nugget: nλ.
        scale: σ².
    """

    lengthscale_factor: Tensor
    nugget: Tensor
    scale: Tensor

    @classmethod
    def from_stacked(cls, stacked: Tensor) -> Self:
        """The inverse of `stacked`."""
        return cls(*stacked.unbind(-1))

    def stacked(self) -> Tensor:
        """The fields in order along a new last axis, as files hold them."""
        return torch.stack([self.lengthscale_factor, self.nugget, self.scale], -1)

    @property
    def noise_variance(self) -> Tensor:
        """That of a measurement of weight 1."""
        return self.nugget * self.scale

    def of_output(self, k: int) -> Self:
        """`(draws, outputs)` to `(draws,)`."""
        return type(self)(self.lengthscale_factor[:, k], self.nugget[:, k], self.scale[:, k])


@dataclass(frozen=True, eq=False)
class PosteriorSample:
    """Draws from the posterior of a problem that has p free coordinates.

    Outputs are those of all the experiments, in the order of `problem.data`.

    Attributes:
        theta: The draws, run after run, `(draws, p)`.
        ess: Their bulk effective sample size, `(p,)`.
        rhat: The rank-normalised split R-hat, `(p,)`.
        hyperparameters: `Hyperparameters.stacked` of the same draws, `(draws, outputs, 3)`.
        prior_curves: Points over the draws' range and the prior density there, `(p, 2, points)`.
        statistics: What ArviZ calls `sample_stats`, `(draws,)` each. Releases to 0.2.0 kept none.
        converged: Whether the tests of `convergence.py` passed within budget.
        diagnostics: The warnings, and those notes that cannot be worked out later.
    """

    problem: Problem
    theta: Tensor
    ess: Tensor
    rhat: Tensor
    hyperparameters: Tensor
    prior_curves: Tensor
    statistics: dict[str, Tensor]
    converged: bool
    diagnostics: tuple[Diagnostic, ...]

    @property
    def physical_theta(self) -> Tensor:
        """The draws as users see them, with a column for every parameter."""
        return self.problem.parameters.to_physical(self.theta)
