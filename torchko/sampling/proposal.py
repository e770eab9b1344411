"""A mixture of Student t distributions that resembles the posterior. Jumps drawn from it weigh its modes."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2

_DOF = 5


@dataclass(frozen=True, eq=False)
class Mixture:
    """`whiteners` are the inverses of the `roots`, which are Cholesky factors."""

    weights: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    whiteners: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[tuple[float, np.ndarray, np.ndarray]]) -> "Mixture":
        """From the weight, centre and covariance of each part."""
        weights, centres, covariances = (np.array(each) for each in zip(*parts))
        ridge = np.eye(centres.shape[1]) * (1e-12 * covariances + 1e-30)
        roots = np.linalg.cholesky(covariances + ridge)
        return cls(weights / weights.sum(), centres, roots, np.linalg.inv(roots))

    def sample(self, count: int, rng: np.random.RandomState) -> np.ndarray:
        part = rng.choice(len(self.weights), count, p=self.weights)
        steps = rng.standard_normal((count, self.centres.shape[1])) / np.sqrt(rng.chisquare(_DOF, (count, 1)) / _DOF)
        return self.centres[part] + np.einsum("bij,bj->bi", self.roots[part], steps)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        squares = np.square((points - self.centres[:, None]) @ self.whiteners.transpose(0, 2, 1)).sum(2)
        heights = np.log(self.weights) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(1)
        return np.logaddexp.reduce(heights[:, None] - (_DOF + points.shape[1]) / 2 * np.log1p(squares / _DOF))

    def propose(self, points: np.ndarray, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """For `emcee.moves.MHMove`: new points, and the log ratio of the proposal's densities."""
        new = self.sample(len(points), rng)
        before, after = np.split(self.log_density(np.vstack([points, new])), 2)
        return new, before - after


def moments(points: np.ndarray, weight: float) -> tuple[float, np.ndarray, np.ndarray]:
    return weight, points.mean(0), np.atleast_2d(np.cov(points.T))


def clusters(points: np.ndarray, seed: int) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Parts of total weight about 1 that follow a cloud of draws, however it bends."""
    distinct, size = np.unique(points, axis=0), points.shape[1]
    count, parts = min(8, len(distinct) // (20 * size)), [moments(points, 0.2)]
    if count < 2:
        return [moments(points, 1.0)] if len(distinct) > size + 1 else []
    with warnings.catch_warnings(action="ignore"):  # an empty cluster is no harm
        labels = kmeans2((points - points.mean(0)) / points.std(0), count, minit="++", seed=seed)[1]
    for label in range(count):
        if len(np.unique(members := points[labels == label], axis=0)) > 4 * size:
            weight, centre, covariance = moments(members, 0.8 * len(members) / len(points))
            parts.append((weight, centre, 1.5 * covariance))
    return parts
