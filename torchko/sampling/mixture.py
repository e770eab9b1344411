"""A mixture of Student t that follows the posterior, however it bends or splits.

Jumps drawn from it, whatever the present point, make an independence sampler (Tierney 1994, Markov
chains for exploring posterior distributions). They cross between modes, and so weigh them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
import torch
from torch import Tensor

from torchko._utils.threads import ignoring

DOF = 5
"""A proposal with lighter tails than the posterior's would leave chains stuck there."""

_RELATIVE_JITTER = 1e-12  # on the diagonal, so that a flat cloud still has a Cholesky factor
_ABSOLUTE_JITTER = 1e-30  # likewise, for a coordinate that does not vary
_MOST_CLUSTERS = 32  # each makes every jump dearer
_DRAWS_PER_CLUSTER = 128  # so that the short stages of an easy posterior have few
_POINTS_PER_CLUSTER = 20  # distinct ones, for each dimension, on average
_LEAST_CLUSTER_POINTS = 4  # likewise, in any one: fewer give too poor a covariance
_WHOLE_CLOUD_WEIGHT = 0.2  # of the component that covers the gaps between clusters
_CLUSTER_WIDENING = 1.5  # k-means cuts a cluster's tails off, so its covariance is too small


def lower_root(matrices: Tensor) -> Tensor:
    """The Cholesky factors of `(..., D, D)`, or the roots of the diagonal where there is none."""
    diagonals = matrices.diagonal(dim1=-2, dim2=-1)
    jitter = _RELATIVE_JITTER * diagonals + _ABSOLUTE_JITTER
    lower, failed = torch.linalg.cholesky_ex(matrices + jitter.diag_embed())
    if not failed.any():
        return lower
    return lower.where(failed[..., None, None] == 0, (diagonals + jitter).sqrt().diag_embed())


def covariance_of(points: Tensor) -> Tensor:
    """`(count, D)` to `(D, D)`."""
    deviations = points - points.mean(0)
    return deviations.T @ deviations / (len(points) - 1)


@dataclass(frozen=True, eq=False)
class Component:
    """One part of a mixture in D dimensions: `centre` is `(D,)`, and `covariance` is `(D, D)`."""

    weight: float
    centre: Tensor
    covariance: Tensor

    @classmethod
    def fitted(cls, points: Tensor, weight: float = 1.0) -> Self:
        """With the moments of `points`, `(count, D)`."""
        return cls(weight, points.mean(0), covariance_of(points))


class Mixture:
    """The `components`, with their weights scaled to add up to 1."""

    def __init__(self, components: Sequence[Component]) -> None:
        weights = np.array([component.weight for component in components])
        self.weights = weights / weights.sum()
        self._centres = torch.stack([component.centre for component in components])
        self._roots = lower_root(torch.stack([component.covariance for component in components]))
        half_log_dets = self._roots.diagonal(dim1=1, dim2=2).log().sum(1)
        self._log_peaks = self._centres.new_tensor(np.log(self.weights)) - half_log_dets
        self._dimension = self._centres.shape[1]

    def sample(self, count: int, rng: np.random.Generator, spread: float = 1.0) -> Tensor:
        """Independent draws, `(count, D)`, from components that are `spread` times as wide."""
        tensor = self._centres.new_tensor
        chosen = tensor(rng.choice(len(self.weights), count, p=self.weights)).long()
        normal = rng.standard_normal((count, self._dimension))
        student = tensor(spread * normal / np.sqrt(rng.chisquare(DOF, (count, 1)) / DOF))
        return self._centres[chosen] + (self._roots[chosen] @ student[..., None])[..., 0]

    def log_density(self, points: Tensor) -> Tensor:
        """Up to a constant: `(count, D)` to `(count,)`."""
        return self.log_terms(points).logsumexp(1)

    def log_terms(self, points: Tensor) -> Tensor:
        """That of each component, with its weight, `(count, components)`."""
        gaps = (points - self._centres[:, None]).mT
        squares = torch.linalg.solve_triangular(self._roots, gaps, upper=False).square().sum(1)
        return self._log_peaks - (DOF + self._dimension) / 2 * (squares.T / DOF).log1p()


def cluster_components(points: Tensor, rng: np.random.Generator) -> list[Component]:
    """Components of total weight about 1 that follow a cloud of draws.

    There are none if the cloud has too few distinct points for a covariance.
    """
    dimension = points.shape[1]
    distinct = count_distinct(points)
    if distinct <= dimension + 1:
        return []
    clusters = min(
        _MOST_CLUSTERS,
        len(points) // _DRAWS_PER_CLUSTER,
        distinct // (_POINTS_PER_CLUSTER * dimension),
    )
    if clusters < 2:
        return [Component.fitted(points)]

    standardised = ((points - points.mean(0)) / points.std(0)).cpu().numpy()
    with ignoring():  # an empty cluster is no harm
        _, labels = scipy.cluster.vq.kmeans2(standardised, clusters, minit="++", seed=rng)
    clouds = [points[np.flatnonzero(labels == label).tolist()] for label in range(clusters)]
    clouds = [one for one in clouds if count_distinct(one) > _LEAST_CLUSTER_POINTS * dimension]
    # Small clusters get more than their share, since chains stick where the mixture is too low.
    weights = np.sqrt([len(cloud) for cloud in clouds])
    components = [Component.fitted(points, _WHOLE_CLOUD_WEIGHT)]
    for cloud, weight in zip(clouds, (1 - _WHOLE_CLOUD_WEIGHT) * weights / weights.sum()):
        tight = Component.fitted(cloud, weight)
        components.append(replace(tight, covariance=_CLUSTER_WIDENING * tight.covariance))
    return components


def count_distinct(points: Tensor) -> int:
    """A chain repeats its point at every move that is refused."""
    return len(np.unique(points[:, 0].cpu().numpy()))
