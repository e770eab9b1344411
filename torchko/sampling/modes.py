"""The posterior before any sampling: its local optima, and a normal around each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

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
from torchko.sampling.mixture import Component
from torchko.sampling.target import Target
from torchko.sampling.theta_prior import check_inexact, may_be_exact, prior_points

# Draws from the prior are cheap in bulk, so many are screened and the best few descend.
_SCREENED_PER_PARAMETER = 200
_MOST_SCREENED = 1500
_SCREENED_STARTS = 4

_ROUGH_TOLERANCE = 1e-3  # a proposal needs no more digits
_MOST_MODES = 8  # each takes weight from the others in the first proposal
_FAR_FROM_BOUNDS = 12  # in errors of the Laplace fit, which can be several times too small
_CLOUD_POINTS = 1000  # give a covariance to a few per cent
_CLOUD_POINTS_PER_DIMENSION = 100  # and its eigenvalues to a fifth


@dataclass(frozen=True, eq=False)
class Mode:
    """A local optimum `theta`, and R such that the information there is R′R.

    Attributes:
        data_root: The rows of R that come from the data. Any others come from a prior.
    """

    theta: np.ndarray
    information_root: np.ndarray
    data_root: np.ndarray


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """Normals in u that stand for the prior, and for the posterior around each mode.

    Attributes:
        least_prior: The lowest `Target.log_prior` among the prior's own draws.
    """

    prior: Component
    modes: list[Component]
    least_prior: float


def find_modes(
    target: Target, covariances: Sequence[Covariance], settings: Settings, rng: np.random.Generator
) -> list[Mode]:
    """The optima from the optimiser's usual starts and from the prior's best draws, best first.

    Raises:
        ValueError: If the simulator can fit so well that the posterior is improper.
    """
    plain = Likelihood.of(target.problem, covariances)
    problem = _penalised(target.problem)
    likelihood = replace(plain, problem=problem)
    optima = resume(likelihood, _best_prior_points(target, rng), _ROUGH_TOLERANCE)
    optima += search(likelihood, problem.box.start, settings, _ROUGH_TOLERANCE)
    points = [optimum.linearisation for optimum in distinct(optima, problem)[:_MOST_MODES]]
    if may_be_exact(problem):
        check_inexact(problem, descend(plain, plain.at(points[0].theta)).linearisation)
    return [_as_mode(problem, point) for point in points]


def _penalised(problem: Problem) -> Problem:
    """With its priors, if the optimiser can differentiate them. The sampler need not."""
    try:
        return problem.with_parameters(for_mode(problem.parameters))
    except (RuntimeError, ValueError):
        return problem


def _as_mode(problem: Problem, point: Linearisation) -> Mode:
    root = Solution(problem, point).information_root
    of_prior = 0 if point.penalty is None else len(point.penalty.root)
    return Mode(point.theta, root, root[: len(root) - of_prior])


def _best_prior_points(target: Target, rng: np.random.Generator) -> np.ndarray:
    count = min(_SCREENED_PER_PARAMETER * len(target.problem.box), _MOST_SCREENED)
    thetas = prior_points(target.parameters, count, rng)
    latent = np.zeros((count, target.likelihood.latent_count))
    densities = target.log_density(target.u_of(thetas, latent)).cpu().numpy()
    return thetas[np.argsort(-densities)[:_SCREENED_STARTS]]


def first_guess(target: Target, modes: Sequence[Mode], rng: np.random.Generator) -> FirstGuess:
    """The prior and a normal around each mode, carried over to u by fitting to their draws.

    This also settles the coordinates u of the `target`.
    """
    count = max(_CLOUD_POINTS, _CLOUD_POINTS_PER_DIMENSION * target.dimension)
    prior_cloud = prior_points(target.parameters, count, rng)
    clouds = [_laplace_cloud(mode, prior_cloud, rng) for mode in modes]
    box = target.parameters.free
    best = modes[0].theta
    room = np.minimum(best - box.lower, box.upper - best)
    target.straighten(best, room > _FAR_FROM_BOUNDS * clouds[0].std(0))

    usable = []
    for cloud in [prior_cloud, *clouds]:
        latent = rng.normal(size=(count, target.likelihood.latent_count))
        u = target.u_of(_reflect_into(box, cloud), latent)
        # Each coordinate may leave its bounds now and then, and so most points in some of them.
        is_inside = u.isfinite()
        centre = u.where(is_inside, 0.0).sum(0) / is_inside.sum(0)
        if centre.isfinite().all():
            usable.append(u.where(is_inside, centre))
    prior, *around_modes = map(Component.fitted, usable)
    least_prior = target.log_prior(usable[0]).nan_to_num(neginf=math.inf).min().item()
    return FirstGuess(prior, around_modes or [prior], least_prior)


def _laplace_cloud(mode: Mode, prior_cloud: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal draws of precision R′R + diag(prior_std)⁻², which is proper where data say little."""
    prior_std = prior_cloud.std(0)
    root = np.vstack([mode.information_root * prior_std, np.eye(len(prior_std))])
    _, singular_values, directions = np.linalg.svd(root, full_matrices=False)
    normal = rng.normal(size=prior_cloud.shape)
    return mode.theta + (normal / singular_values) @ directions * prior_std


def _reflect_into(box: Box, points: np.ndarray) -> np.ndarray:
    """A mode on a bound would otherwise lose half of its draws."""
    reflected = np.where(points > box.upper, 2 * box.upper - points, points)
    return np.where(points < box.lower, 2 * box.lower - points, reflected)
