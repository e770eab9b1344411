"""Coordinates in which the posterior is nearly a standard normal, whatever its hyperparameters.

The scale of θ depends on (ℓ, λ, σ²), so that no one metric suits the whole posterior. Given them,
and within the *basin* of one mode, the model linearised at a centre c has the precision

    H = P + Σ J′A⁻¹J / σ² = LL′,    and the mean    m = c + H⁻¹(pull + Σ J′A⁻¹r / σ²).

P is the prior's precision, and the sums are over pools. Earlier draws give the pull, and a root S
of the covariance that the linearisation misses. The *frame* is then u = m + L⁻ᵀSz.

A chain's basin and its held hyperparameters are its *labels*. Moving those at a constant z is the
non-centred step of Papaspiliopoulos, Roberts and Sköld (2007), A general framework for the
parametrization of hierarchical models.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchko._utils.repeatable import choose
from torchko.sampling.mixture import (
    DOF,
    Component,
    Mixture,
    count_distinct,
    covariance_of,
    lower_root,
)
from torchko.sampling.target import Gram, Guess, Held, Points, Target

_LEAST_POINTS = 4  # distinct ones for each dimension: fewer give too poor a covariance
_MOST_POINTS = 50  # for each dimension: more are hardly better
_GUESSED_POINTS = 256  # each takes a number at every node
_BLOCK_ENTRIES = 2**20  # of the frames that are built at once
_FLATTENING = 0.75  # the power of the nodes' chances in a proposal, which so reaches their tails
_POOLS_AT_ONCE = 3  # a proposal for many more would seldom be accepted
_SHARPNESS = 8  # a basin's share falls off like this power of the distance, in any dimension


class Labels(NamedTuple):
    """The `basin` of each chain, `(B,)`, and its hyperparameters."""

    basin: Tensor
    held: Held

    def where(self, chosen: Tensor, other: "Labels") -> "Labels":
        held = self.held.where(chosen[:, None], other.held)
        return Labels(self.basin.where(chosen, other.basin), held)


class Frame(NamedTuple):
    """m, `(B, D)`, and L and S, `(B, D, D)`."""

    mean: Tensor
    lower: Tensor
    shape: Tensor

    @property
    def root(self) -> Tensor:
        """∂u/∂z."""
        return torch.linalg.solve_triangular(self.lower.mT, self.shape, upper=True)

    @property
    def log_det(self) -> Tensor:
        """That of `root`."""
        pivots = self.shape.diagonal(dim1=1, dim2=2) / self.lower.diagonal(dim1=1, dim2=2)
        return pivots.log().sum(1)

    def to_u(self, z: Tensor) -> Tensor:
        shaped = self.shape @ z[..., None]
        return self.mean + torch.linalg.solve_triangular(self.lower.mT, shaped, upper=True)[..., 0]

    def to_z(self, u: Tensor) -> Tensor:
        shaped = self.lower.mT @ (u - self.mean)[..., None]
        return torch.linalg.solve_triangular(self.shape, shaped, upper=False)[..., 0]

    def where(self, chosen: Tensor, other: "Frame") -> "Frame":
        return Frame(
            self.mean.where(chosen[:, None], other.mean),
            self.lower.where(chosen[:, None, None], other.lower),
            self.shape.where(chosen[:, None, None], other.shape),
        )


@dataclass(frozen=True, eq=False)
class Basin:
    """The posterior around one mode.

    Attributes:
        component: Its moments, whose centre is c.
        grams: In u, and with r last.
    """

    component: Component
    prior_precision: Tensor
    grams: list[Gram]
    pull: Tensor
    shape: Tensor
    guesses: list[Guess]

    @classmethod
    def fitted(
        cls,
        target: Target,
        component: Component,
        prior_precision: Tensor,
        cloud: Points | None,
        rng: np.random.Generator,
    ) -> "Basin":
        """To a `cloud` of draws, chain after chain; without one, to the Laplace fit alone."""
        centre = component.centre
        most = max(_GUESSED_POINTS, _MOST_POINTS * len(centre))
        points = target.at(centre[None]) if cloud is None else cloud.thinned(most)
        identity = torch.ones_like(centre).diag()
        guesses = target.likelihood.guesses(points.thinned(_GUESSED_POINTS).runs)
        plain = cls(
            component, prior_precision, _grams(target, centre), 0 * centre, identity, guesses
        )

        held = target.likelihood.draw(points.runs, rng)
        basin = replace(plain, pull=plain.pull_towards(points.u, held))
        if cloud is None:
            return basin
        z = torch.cat([frame.to_z(u) for frame, u in basin.in_blocks(points.u, held)])
        return replace(basin, shape=lower_root(_shrunk_covariance(z)))

    def pull_towards(self, points: Tensor, held: Held) -> Tensor:
        """That which brings the mean of the frames to the mean of the `points`."""
        gap = torch.zeros_like(self.pull)
        inverses = torch.zeros_like(self.shape)
        for frame, u in self.in_blocks(points, held):
            gap += (u - frame.mean).sum(0)
            inverses += torch.cholesky_inverse(frame.lower).sum(0)
        return torch.cholesky_solve(gap[:, None], lower_root(inverses))[:, 0].nan_to_num(0, 0, 0)

    def in_blocks(self, points: Tensor, held: Held) -> Iterator[tuple[Frame, Tensor]]:
        size = max(_BLOCK_ENTRIES // self.shape.numel(), 1)
        for start in range(0, len(points), size):
            rows = slice(start, start + size)
            yield self.frame(held.take(rows)), points[rows]

    def frame(self, held: Held) -> Frame:
        centre = self.component.centre
        size = len(centre)
        total = centre.new_zeros(len(held.node), size + 1, size + 1)
        for gram, node, scale in zip(self.grams, held.node.T, held.scale.T):
            term = gram.at_nodes[node] / scale[:, None, None]
            if len(gram.places) == size:
                total += term
            else:
                places = torch.as_tensor(np.r_[gram.places, size], device=centre.device)
                total[:, places[:, None], places] += term
        lower = lower_root(self.prior_precision + total[:, :-1, :-1])
        step = torch.cholesky_solve(self.pull[:, None] + total[:, :-1, -1:], lower)[..., 0]
        return Frame(centre + step, lower, self.shape.expand_as(lower))


def _grams(target: Target, centre: Tensor) -> list[Gram]:
    """Where the simulator has no finite Jacobian, the prior and the draws must do."""
    slopes = target.coordinates.slopes(centre)
    grams = []
    for places, at_nodes in target.likelihood.grams(*target.split(centre)):
        factors = torch.cat([slopes[places.tolist()], slopes.new_ones(1)])
        in_u = at_nodes.roll((-1, -1), (1, 2)) * factors * factors[:, None]
        grams.append(Gram(places, in_u.nan_to_num(0, 0, 0)))
    return grams


def _shrunk_covariance(z: Tensor) -> Tensor:
    """Correlations are kept as far as two halves of the chains agree on them."""
    covariance = covariance_of(z)
    diagonal = covariance.diagonal().diag()
    units = covariance.diagonal().rsqrt()
    first, second = ((covariance_of(half * units)).tril(-1) for half in z.tensor_split(2))
    agreement = (first * second).sum() / ((first + second) / 2).square().sum()
    return diagonal + agreement.nan_to_num().clamp(0, 1) * (covariance - diagonal)


class Frames:
    """All the basins, and the distributions of labels."""

    def __init__(self, basins: Sequence[Basin]) -> None:
        self.basins = basins
        self.mixture = Mixture([basin.component for basin in basins])
        self._guesses = [
            Guess(*map(torch.stack, zip(*of_pool)))
            for of_pool in zip(*(basin.guesses for basin in basins))
        ]
        self._chances = [(_FLATTENING * guess.chance.log()).softmax(1) for guess in self._guesses]

    @property
    def are_many(self) -> bool:
        """Whether labels can differ."""
        return len(self.basins) > 1 or bool(self._guesses)

    def log_shares(self, u: Tensor) -> Tensor:
        """The log of each basin's chance at `u`, `(B, basins)`. Any would be exact."""
        if len(self.basins) == 1:
            return u.new_zeros(len(u), 1)
        # Sharp borders would keep chains from crossing between basins that overlap.
        softness = min(_SHARPNESS / (DOF + u.shape[1]), 1)
        return (softness * self.mixture.log_terms(u)).log_softmax(1)

    def frame(self, labels: Labels) -> Frame:
        if len(self.basins) == 1:
            return self.basins[0].frame(labels.held)
        members = [(labels.basin == index).nonzero()[:, 0] for index in range(len(self.basins))]
        parts = [basin.frame(labels.held.take(rows)) for basin, rows in zip(self.basins, members)]
        places = torch.cat(members).argsort()
        return Frame(*(torch.cat(columns)[places] for columns in zip(*parts)))

    def pace(self, basin: Tensor, root: Tensor) -> Tensor:
        """Under 1 in a frame that is wider than its basin, and so spans more of any bend."""
        variances = torch.stack([one.component.covariance.diagonal() for one in self.basins])
        return (root.square().sum(2) / variances[basin]).amax(1).clamp_min(1).rsqrt()

    def propose(self, present: Labels, rng: np.random.Generator) -> tuple[Labels, Tensor]:
        """Other labels, and the log of q(present | those) / q(those | present)."""
        tensor = present.held.scale.new_tensor
        count = len(present.basin)
        weights = tensor(self.mixture.weights)
        basin = choose(weights.expand(count, -1), rng)
        log_ratio = (weights[present.basin] / weights[basin]).log()
        node, scale = (part.clone() for part in present.held)
        for pool in rng.permutation(len(self._guesses))[:_POOLS_AT_ONCE].tolist():
            guess = self._guesses[pool]
            log_ratio += self._log_chance(pool, present)
            node[:, pool] = choose(self._chances[pool][basin], rng)
            at = basin, node[:, pool]
            student = tensor(rng.standard_t(DOF, count))
            scale[:, pool] = (guess.centre[at] + guess.spread[at] * student).exp()
            log_ratio -= self._log_chance(pool, Labels(basin, Held(node, scale)))
        return Labels(basin, Held(node, scale)), log_ratio

    def _log_chance(self, pool: int, labels: Labels) -> Tensor:
        guess = self._guesses[pool]
        at = labels.basin, labels.held.node[:, pool]
        spread = guess.spread[at]
        student = (labels.held.scale[:, pool].log() - guess.centre[at]) / spread
        of_scale = -(DOF + 1) / 2 * (student.square() / DOF).log1p() - spread.log()
        return self._chances[pool][at].log() + of_scale.where(spread > 0, 0.0)


def is_enough(cloud: Points) -> bool:
    """Whether a basin can be fitted to it."""
    return count_distinct(cloud.u) > _LEAST_POINTS * (cloud.u.shape[1] + 1)
