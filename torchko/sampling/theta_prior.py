"""The priors on θ as the sampler needs them: a finite integral, starts, and curves to plot.

Priors are on physical values. The points and the curves are in the free coordinates.
"""

import numpy as np
import scipy

from torchko._utils.wording import option
from torchko.inference.linearisation import Linearisation
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.parameters.distributions import (
    draws_within,
    log_prob,
    mass_within,
    reference_draws,
)
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.priors import ENOUGH_DRAWS

_CURVE_POINTS = 200  # about one to a pixel of a panel
_SMOOTHED_DRAWS = 4000  # give a density to a few per cent


def joint_draws(parameters: ParameterSet) -> np.ndarray:
    """Physical draws of the free parameters from a joint prior, whatever the bounds, `(count, p)`.

    There are none without such a prior, or if it cannot be sampled.
    """
    none = np.empty((0, len(parameters.free)))
    if parameters.joint_prior is None:
        return none
    try:
        return reference_draws(parameters.joint_prior)[:, parameters.places]
    except NotImplementedError:
        return none


def prior_points(parameters: ParameterSet, count: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, p)` points that are distributed roughly like the prior."""
    joint = _joint_points(parameters)
    if len(joint) > ENOUGH_DRAWS:
        return rng.choice(joint, count)
    indices = range(len(parameters.free))
    return np.transpose([_prior_values(parameters, j, count, rng) for j in indices])


def are_drawn_from_prior(parameters: ParameterSet) -> np.ndarray:
    """For each parameter, whether its `prior_points` follow the prior exactly."""
    if parameters.joint_prior is not None:
        is_exact = not parameters.fixed and len(_joint_points(parameters)) > ENOUGH_DRAWS
        return np.full(len(parameters.free), is_exact)
    priors = map(parameters.priors.get, parameters.free.names)
    return np.array(
        [
            prior is None or len(draws_within(prior, low, high)) > ENOUGH_DRAWS
            for prior, low, high in zip(priors, *parameters.physical_bounds)
        ]
    )


def _joint_points(parameters: ParameterSet) -> np.ndarray:
    """The `joint_draws` that lie within the bounds, as coordinates."""
    draws = joint_draws(parameters)
    lower, upper = parameters.physical_bounds
    points = draws[((draws > lower) & (draws < upper)).all(1)]
    log = parameters.free.log
    points[:, log] = np.log(points[:, log])
    return points


def _prior_values(
    parameters: ParameterSet, j: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """From the prior of parameter j, or uniform if it has none or little of it is in the bounds."""
    box = parameters.free
    prior = parameters.priors.get(box.names[j])
    if prior is not None:
        lower, upper = parameters.physical_bounds
        draws = draws_within(prior, lower[j], upper[j])
        if len(draws) > ENOUGH_DRAWS:
            return rng.choice(np.log(draws) if box.log[j] else draws, count)
    low = box.lower[j]
    high = box.upper[j]
    if not np.isfinite(high - low):
        low = max(low, box.start[j] - box.scale[j])
        high = min(high, box.start[j] + box.scale[j])
    return rng.uniform(low, high, count)


def prior_curves(parameters: ParameterSet, theta: np.ndarray) -> np.ndarray:
    """Points over the range of the draws `theta` and the prior density there, `(p, 2, points)`.

    The density is NaN where a joint prior does not tell it.
    """
    points = [np.linspace(values.min(), values.max(), _CURVE_POINTS) for values in theta.T]
    if parameters.joint_prior is None:
        densities = [_density(parameters, j, along) for j, along in enumerate(points)]
    else:
        densities = _marginal_densities(parameters, points)
    return np.stack([points, densities], 1)


def _density(parameters: ParameterSet, j: int, points: np.ndarray) -> np.ndarray:
    box = parameters.free
    prior = parameters.priors.get(box.names[j])
    if prior is None:
        return np.full(len(points), 1 / box.width[j])
    lower, upper = parameters.physical_bounds
    values = np.exp(points) if box.log[j] else points
    density = np.exp(log_prob(prior, values)) / mass_within(prior, lower[j], upper[j])
    return density * values if box.log[j] else density


def _marginal_densities(parameters: ParameterSet, points: list[np.ndarray]) -> list[np.ndarray]:
    """Smoothed from draws. Those are not conditional on fixed values, as the prior in use is."""
    draws = _joint_points(parameters)[:_SMOOTHED_DRAWS]
    if parameters.fixed or len(draws) <= ENOUGH_DRAWS:
        return [np.full(len(along), np.nan) for along in points]
    box = parameters.free
    densities = []
    for values, along, low, high in zip(draws.T, points, box.lower, box.upper):
        smoothed = scipy.stats.gaussian_kde(values)
        # What smoothing spills over a bound is folded back.
        mirrored = [2 * bound - along for bound in (low, high) if np.isfinite(bound)]
        densities.append(sum(map(smoothed, mirrored), smoothed(along)))
    return densities


def check_samplable(problem: Problem, settings: Settings) -> None:
    """What can be told before any search."""
    if not len(problem.box):
        raise ValueError("Every parameter is fixed, so there is no theta to sample. Free one.")
    _check_joint_prior(problem.parameters)
    has_own_scales = settings.method.has_discrepancy and may_be_exact(problem)
    if len(problem.experiments) > 1 and has_own_scales:
        _check_group_sizes(problem)


def may_be_exact(problem: Problem) -> bool:
    """Whether σ² can shrink to 0 with the residuals."""
    first = problem.experiments[0]
    return not first.noise.known and first.simulator.error is None


def check_inexact(problem: Problem, best: Linearisation) -> None:
    """Q^(−n/2) has no finite integral around a θ at which Q is 0."""
    for k, label in enumerate(problem.labels):
        if best.fits_exactly(k):
            raise ValueError(
                f"The simulator fits {label} exactly, so with the prior 1/sigma^2 the posterior "
                f"is improper. Give {option('noise_std')}."
            )


def _check_joint_prior(parameters: ParameterSet) -> None:
    if parameters.joint_prior is None or parameters.free.bounded:
        return
    if not len(joint_draws(parameters)):
        raise ValueError(
            "priors cannot be sampled and a bound is open, so the posterior may be improper. "
            "Give finite bounds, or a distribution that has a sample method."
        )


def _check_group_sizes(problem: Problem) -> None:
    """Some θ fits so small a group exactly, though the other groups keep the search from it."""
    for index in range(len(problem.experiments)):
        used = len(problem.parameters.used_by(index))
        for k in problem.outputs_of(index):
            data = problem.data[k]
            if len(data) <= used and not data.noise.scatter:
                raise ValueError(
                    f"{problem.labels[k]} has {len(data)} distinct inputs for {used} parameters "
                    "and its own variance, so the posterior may be improper. "
                    f"Give {option('noise_std')}, use {option('method', 'ls')}, "
                    "or make larger groups."
                )
