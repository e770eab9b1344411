"""Where the chains start: the likelihood's local optima, and a mixture of Student t around them.

Jumps drawn from it, whatever the present point, make an independence sampler (Tierney 1994, Markov
chains for exploring posterior distributions). They cross between modes, and so weigh them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.cluster.vq import kmeans2

from torchko._utils.threads import ignoring
from torchko.inference.covariances import Covariance
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.least_squares import descend
from torchko.inference.optimise.starts import distinct, resume, search
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.model.parameters.parameter_set import Box
from torchko.model.parameters.priors import for_mode
from torchko.sampling.target import Target
from torchko.sampling.theta_prior import check_inexact, prior_points

_DOF = 5  # a proposal with lighter tails than the posterior's would leave walkers stuck there
_RELATIVE_JITTER = 1e-12  # on the diagonal, so that a flat cloud still has a Cholesky factor
_ABSOLUTE_JITTER = 1e-30  # likewise, for a coordinate that does not vary
_MOST_CLUSTERS = 8  # each makes every jump dearer
_POINTS_PER_CLUSTER = 20  # distinct ones, for each dimension, on average
_LEAST_CLUSTER_POINTS = 4  # likewise, in any one: fewer give too poor a covariance
_WHOLE_CLOUD_WEIGHT = 0.2  # of the component that covers the gaps between clusters
_CLUSTER_WIDENING = 1.5  # k-means cuts a cluster's tails off, so its covariance is too small

# Draws from the prior are cheap in bulk, so many are screened and the best few descend.
_SCREENED_PER_PARAMETER = 200
_MOST_SCREENED = 1500
_SCREENED_STARTS = 4

_ROUGH_TOLERANCE = 1e-3  # a proposal needs no more digits
_MOST_MODES = 8  # each takes weight from the others in the first proposal
_CLOUD_POINTS = 1000  # give a covariance to a few per cent
_LEAST_CLOUD_POINTS = 100  # within the bounds; no more give too poor a covariance


@dataclass(frozen=True, eq=False)
class Component:
    """One part of a mixture in D dimensions: `centre` is `(D,)`, and `covariance` is `(D, D)`."""

    weight: float
    centre: np.ndarray
    covariance: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray, weight: float) -> Self:
        """With the moments of `points`, `(count, D)`."""
        return cls(weight, points.mean(0), np.atleast_2d(np.cov(points.T)))


class Mixture:
    """The `components`, with their weights scaled to add up to 1."""

    def __init__(self, components: Sequence[Component]) -> None:
        weights = np.array([component.weight for component in components])
        covariances = np.array([component.covariance for component in components])
        self._weights = weights / weights.sum()
        self._centres = np.array([component.centre for component in components])
        self._dimension = self._centres.shape[1]
        jitter = np.eye(self._dimension) * (_RELATIVE_JITTER * covariances + _ABSOLUTE_JITTER)
        self._choleskys = np.linalg.cholesky(covariances + jitter)
        self._whiteners = np.linalg.inv(self._choleskys).transpose(0, 2, 1)
        half_log_dets = np.log(self._choleskys.diagonal(axis1=1, axis2=2)).sum(1)
        self._log_peaks = np.log(self._weights) - half_log_dets

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws, `(count, D)`."""
        chosen = rng.choice(len(self._weights), count, p=self._weights)
        normal = rng.standard_normal((count, self._dimension))
        student = normal / np.sqrt(rng.chisquare(_DOF, (count, 1)) / _DOF)
        return self._centres[chosen] + np.einsum("bij,bj->bi", self._choleskys[chosen], student)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant: `(count, D)` to `(count,)`."""
        squares = np.square((points - self._centres[:, None]) @ self._whiteners).sum(2)
        falls = (_DOF + self._dimension) / 2 * np.log1p(squares / _DOF)
        return np.logaddexp.reduce(self._log_peaks[:, None] - falls)


def cluster_components(points: np.ndarray, seed: int) -> list[Component]:
    """Components of total weight about 1 that follow a cloud of draws, however it bends.

    There are none if the cloud has too few distinct points for a covariance.
    """
    dimension = points.shape[1]
    distinct = _count_distinct(points)
    if distinct <= dimension + 1:
        return []
    clusters = min(_MOST_CLUSTERS, distinct // (_POINTS_PER_CLUSTER * dimension))
    if clusters < 2:
        return [Component.fitted(points, 1.0)]

    standardised = (points - points.mean(0)) / points.std(0)
    with ignoring():  # an empty cluster is no harm
        _, labels = kmeans2(standardised, clusters, minit="++", seed=seed)
    components = [Component.fitted(points, _WHOLE_CLOUD_WEIGHT)]
    for label in range(clusters):
        members = points[labels == label]
        if _count_distinct(members) > _LEAST_CLUSTER_POINTS * dimension:
            weight = (1 - _WHOLE_CLOUD_WEIGHT) * len(members) / len(points)
            tight = Component.fitted(members, weight)
            components.append(replace(tight, covariance=_CLUSTER_WIDENING * tight.covariance))
    return components


def _count_distinct(points: np.ndarray) -> int:
    """A walker repeats its point at every move that is refused."""
    return len(np.unique(points, axis=0))


@dataclass(frozen=True, eq=False)
class Mode:
    """A local optimum `theta`, and R such that the information there is R′R."""

    theta: np.ndarray
    information_root: np.ndarray


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """The posterior before any sampling: a component for the prior, then one for each mode."""

    components: list[Component]

    @property
    def modes(self) -> list[Component]:
        return self.components[1:]


def find_modes(
    target: Target, covariances: Sequence[Covariance], settings: Settings, rng: np.random.Generator
) -> list[Mode]:
    """The optima from the optimiser's usual starts and from the prior's best draws, best first.

    Under a joint prior the posterior's own optima follow, since such a prior may tie parameters
    to a narrow ridge that neither its draws nor the likelihood's optima find.

    Raises:
        ValueError: If the best one fits so well that the posterior is improper.
    """
    problem = target.problem
    likelihood = Likelihood.of(problem, covariances)
    starts = _best_prior_points(target, rng)
    points = _optima(likelihood, starts, settings)
    check_inexact(problem, descend(likelihood, points[0]).linearisation)
    modes = [_as_mode(problem, point) for point in points]
    if problem.parameters.joint_prior is not None:
        penalised = problem.with_parameters(for_mode(problem.parameters))
        points = _optima(replace(likelihood, problem=penalised), starts, settings)
        modes += [_as_mode(penalised, point) for point in points]
    return modes


def _optima(likelihood: Likelihood, starts: np.ndarray, settings: Settings) -> list[Linearisation]:
    problem = likelihood.problem
    optima = resume(likelihood, starts, _ROUGH_TOLERANCE)
    optima += search(likelihood, problem.box.start, settings, _ROUGH_TOLERANCE)
    return [optimum.linearisation for optimum in distinct(optima, problem)[:_MOST_MODES]]


def _as_mode(problem: Problem, point: Linearisation) -> Mode:
    return Mode(point.theta, Solution(problem, point).information_root)


def _best_prior_points(target: Target, rng: np.random.Generator) -> np.ndarray:
    count = min(_SCREENED_PER_PARAMETER * len(target.problem.box), _MOST_SCREENED)
    thetas = prior_points(target.parameters, count, rng)
    latent = np.zeros((count, target.likelihood.latent_count))
    densities = target(np.hstack([target.coordinates.from_theta(thetas), latent]))
    return thetas[np.argsort(-densities)[:_SCREENED_STARTS]]


def first_guess(target: Target, modes: Sequence[Mode], rng: np.random.Generator) -> FirstGuess:
    """The prior and a normal around each mode, carried over to u by fitting to their draws."""
    prior_cloud = prior_points(target.parameters, _CLOUD_POINTS, rng)
    prior_std = prior_cloud.std(0)
    clouds = [prior_cloud]
    for mode in modes:
        clouds.append(_reflect_into(target.parameters.free, _laplace_cloud(mode, prior_std, rng)))

    usable = []
    for cloud in clouds:
        u = target.coordinates.from_theta(cloud)
        u = u[np.isfinite(u).all(1)]
        if len(u) > _LEAST_CLOUD_POINTS:
            latent = rng.normal(size=(len(u), target.likelihood.latent_count))
            usable.append(np.hstack([u, latent]))
    return FirstGuess([Component.fitted(points, 1 / len(usable)) for points in usable])


def _laplace_cloud(mode: Mode, prior_std: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal draws of precision R′R + diag(prior_std)⁻², which is proper where data say little."""
    size = len(mode.theta)
    root = np.vstack([mode.information_root * prior_std, np.eye(size)])
    _, singular_values, directions = np.linalg.svd(root, full_matrices=False)
    normal = rng.normal(size=(_CLOUD_POINTS, size))
    return mode.theta + (normal / singular_values) @ directions * prior_std


def _reflect_into(box: Box, points: np.ndarray) -> np.ndarray:
    """A mode on a bound would otherwise lose half of its draws."""
    reflected = np.where(points > box.upper, 2 * box.upper - points, points)
    return np.where(points < box.lower, 2 * box.lower - points, reflected)
