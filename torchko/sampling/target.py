"""The density that the chains sample.

A point has D = p + q coordinates, which `LogitCoordinates` maps into their bounds. The first p give
θ. The other q are latent: the z of each hyperparameter that the likelihood cannot integrate out.

Those that it can are either summed out, or `Held` at values that are drawn given the point.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.threads import usual_torch_threads
from torchko.inference.problem import Problem
from torchko.model.parameters.coordinates import LogitCoordinates
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.priors import log_prior
from torchko.sampling.hyperpriors import Z_LIMIT
from torchko.sampling.sample import Hyperparameters


class Held(NamedTuple):
    """For each point and each pool of outputs, a `node` of its grid and σ²: `(B, pools)`."""

    node: Tensor
    scale: Tensor

    def where(self, chosen: Tensor, other: "Held") -> "Held":
        return Held(self.node.where(chosen, other.node), self.scale.where(chosen, other.scale))

    def take(self, rows: Tensor | slice) -> "Held":
        return Held(self.node[rows], self.scale[rows])


@dataclass(frozen=True, eq=False)
class Points:
    """Points at which the simulator has run.

    Attributes:
        u: `(B, D)`.
        log_prior: That of u, `(B,)`.
        runs: What `BatchLikelihood.run` gave.
    """

    u: Tensor
    log_prior: Tensor
    runs: Tensor

    def __len__(self) -> int:
        return len(self.u)

    def where(self, chosen: Tensor, other: "Points") -> "Points":
        """These where `chosen`, `(B,)`, and the `other` ones elsewhere."""
        return Points(
            self.u.where(chosen[:, None], other.u),
            self.log_prior.where(chosen, other.log_prior),
            self.runs.where(chosen[:, None], other.runs),
        )

    def take(self, rows: Tensor | slice) -> "Points":
        return Points(self.u[rows], self.log_prior[rows], self.runs[rows])

    def thinned(self, most: int) -> "Points":
        return self.take(slice(None, None, math.ceil(len(self) / most)))

    def detach(self) -> "Points":
        return Points(self.u.detach(), self.log_prior.detach(), self.runs.detach())

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> Self:
        columns = zip(*((part.u, part.log_prior, part.runs) for part in parts))
        return cls(*map(torch.cat, columns))


Density: TypeAlias = Callable[[Points], Tensor]
"""A log density up to a constant, `(B,)`. It is −inf wherever the simulator is not finite."""


class Gram(NamedTuple):
    """[r J]′A⁻¹[r J] at each node of a pool, `(G, 1 + q, 1 + q)`, for q `places` in θ."""

    places: np.ndarray
    at_nodes: Tensor


class BatchLikelihood(ABC):
    """The likelihood at many points. The defaults suit one that holds nothing.

    Attributes:
        latent_count: q.
        batch_size: How many points may be run at once.
    """

    latent_count: int
    batch_size: int

    @abstractmethod
    def run(self, thetas: Tensor, latent: Tensor) -> Tensor:
        """From `(B, p)` and `(B, q)`, what the other methods need of the simulator: `(B, m)`."""

    @abstractmethod
    def grams(self, theta: Tensor, latent: Tensor) -> list[Gram]:
        """The linearised model of each pool, at one point."""

    @abstractmethod
    def hyperparameters(self, latent: Tensor, held: Held) -> Hyperparameters:
        """What those stand for, `(B, outputs)`."""

    def marginal(self, runs: Tensor) -> Tensor:
        """The log-likelihood up to a constant, `(B,)`."""
        return runs[:, 0]

    def given(self, held: Held) -> Callable[[Tensor], Tensor]:
        """Likewise with hyperparameters `held`, and with their prior in the node and log σ²."""
        return self.marginal

    def draw(self, runs: Tensor, rng: np.random.Generator) -> Held:
        """From the posterior of the hyperparameters at each point."""
        return Held(runs.new_zeros(len(runs), 1, dtype=torch.long), runs.new_ones(len(runs), 1))

    def guesses(self, runs: Tensor) -> "list[Guess]":
        """Their posterior in each pool, over all these points; none if nothing is uncertain."""
        return []

    def refine(self, runs: Tensor) -> None:
        """Become more accurate around these points. Earlier nodes lose their meaning."""
        return

    def covers(self, runs: Tensor) -> bool:
        """Whether it is still accurate at these."""
        return True


class Guess(NamedTuple):
    """A distribution of one pool's hyperparameters. Each has a last axis of G nodes.

    Attributes:
        chance: That of each node.
        centre: That of log σ² there.
        spread: Its standard deviation, which is 0 if σ² is known.
    """

    chance: Tensor
    centre: Tensor
    spread: Tensor


class Target:
    """The posterior of points.

    Args:
        parameters: As the priors gave them. Their scales are the priors' widths, whereas those of
            the `problem` are chosen for differences.

    Attributes:
        evaluations: At how many points it has run the simulator.
    """

    def __init__(
        self, problem: Problem, parameters: ParameterSet, likelihood: BatchLikelihood
    ) -> None:
        self.problem = problem
        self.parameters = parameters
        self.likelihood = likelihood
        self.evaluations = 0
        box = parameters.free
        self._sizes = [len(box), likelihood.latent_count]
        self.dimension = sum(self._sizes)
        self._lower = self._padded(box.lower, -Z_LIMIT)
        self._upper = self._padded(box.upper, Z_LIMIT)
        self._start = self._padded(problem.box.start, 0)
        self._scale = self._padded(box.scale, 1)
        self.coordinates = LogitCoordinates(self._lower, self._upper, self._scale, self._start)

    def straighten(self, centre: np.ndarray, chosen: np.ndarray) -> None:
        """Make the `chosen` parameters linear in u, with bounds that are merely walls.

        Even the slight bend of a logit far from its bounds is too much for a very thin ridge.
        """
        is_linear = self._padded(chosen, 0).bool()
        lower = self._lower.masked_fill(is_linear, -math.inf)
        upper = self._upper.masked_fill(is_linear, math.inf)
        self.coordinates = LogitCoordinates(lower, upper, self._scale, self._padded(centre, 0))

    def log_density(self, u: Tensor) -> Tensor:
        """`(B, D)` to `(B,)`, with hyperparameters summed out. Autograd passes through."""
        return self.marginal(self.at(u))

    def at(self, u: Tensor) -> Points:
        """Run the simulator, though never where the prior has no density."""
        if len(u) > self.likelihood.batch_size:
            return Points.joined(list(map(self.at, u.split(self.likelihood.batch_size))))
        theta, latent, prior = self._possible(u)
        self.evaluations += len(u)
        with usual_torch_threads():
            return Points(u, prior, self.likelihood.run(theta, latent))

    def log_prior(self, u: Tensor) -> Tensor:
        return self._possible(u)[2]

    def _possible(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`split`, with the start in place of what the prior rules out, and `log_prior`."""
        values = self.coordinates.to_theta(u)
        is_inside = ((values > self._lower) & (values < self._upper)).all(1, keepdim=True)
        theta, latent = values.where(is_inside, self._start).split(self._sizes, 1)
        prior = log_prior(self.parameters, theta) + self.coordinates.log_slopes(u).sum(1)
        if self.likelihood.latent_count:
            prior = prior - latent.square().sum(1) / 2
        is_possible = is_inside[:, 0] & prior.isfinite()
        theta = theta.where(is_possible[:, None], self._start[: theta.shape[1]])
        return theta, latent, prior.where(is_possible, -math.inf)

    def marginal(self, points: Points) -> Tensor:
        return _finite(points.log_prior + self.likelihood.marginal(points.runs))

    def given(self, held: Held) -> Density:
        likelihood = self.likelihood.given(held)
        return lambda points: _finite(points.log_prior + likelihood(points.runs))

    def split(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """`(..., D)` to θ, `(..., p)`, and what is latent, `(..., q)`."""
        theta, latent = self.coordinates.to_theta(u).split(self._sizes, -1)
        return theta, latent

    def u_of(self, thetas: np.ndarray, latent: np.ndarray) -> Tensor:
        """The inverse of `split`. It is not finite outside the bounds."""
        return self.coordinates.from_theta(self.problem.tensor(np.hstack([thetas, latent])))

    def _padded(self, values: np.ndarray, if_latent: float) -> Tensor:
        return self.problem.tensor(np.r_[values, [if_latent] * self.likelihood.latent_count])


def _finite(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)
