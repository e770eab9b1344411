"""The steps from a problem to a sample of its posterior.

The optimiser finds the modes (`modes.py`). Walkers start around them and run until they agree
(`chains.py`), on the density of `target.py`. Last, hyperparameters are drawn for each θ that is
kept. In `Settings`, a hyperparameter that `calibrate` would learn is one that is uncertain here.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchko.inference.covariances import Covariance, initial_covariance
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.sampling.chains import Chains, run_chains
from torchko.sampling.convergence import effective_draws
from torchko.sampling.diagnostics import (
    flat_likelihood,
    nuggets_on_edge,
    priors_outside_bounds,
    spent_budget,
)
from torchko.sampling.emulated import EmulatedLikelihood
from torchko.sampling.marginal import MarginalLikelihood
from torchko.sampling.modes import Mode, find_modes
from torchko.sampling.sample import RUNS, PosteriorSample
from torchko.sampling.target import BatchLikelihood, Target
from torchko.sampling.theta_prior import check_samplable, prior_curves

# Joined to the user's seed, so that no step's random numbers depend on how many another took.
_HYPERPARAMETER_STREAM = 1
_MODE_STREAM = 2


def exact_covariances(problem: Problem, settings: Settings) -> list[Covariance]:
    """Each output's covariance at its initial ℓ, on a solver that approximates nothing."""
    return [initial_covariance(settings, data).exact(data) for data in problem.data]


def draw_sample(
    problem: Problem, parameters: ParameterSet, settings: Settings, draws: int, budget: int
) -> PosteriorSample:
    """Sample the posterior of a problem whose experiments share θ. An emulator must be alone.

    Args:
        problem: A checked problem.
        parameters: What `parse_priors` gave, from which the problem was built.
        settings: The options.
        draws: How many draws to return.
        budget: The most evaluations of the posterior density.
    """
    check_samplable(problem, settings)
    covariances = exact_covariances(problem, settings)
    target = Target(problem, parameters, _likelihood(problem, covariances, settings))
    mode_rng = np.random.default_rng([settings.seed, _MODE_STREAM])
    modes = find_modes(target, covariances, settings, mode_rng)
    rng = np.random.default_rng(settings.seed)
    chains = run_chains(target, modes, draws, budget, rng, settings.progress)
    return _as_sample(target, covariances, chains, modes[0], settings, draws, budget)


def _likelihood(
    problem: Problem, covariances: Sequence[Covariance], settings: Settings
) -> BatchLikelihood:
    error = problem.experiments[0].simulator.error
    if error is None:
        return MarginalLikelihood(problem, covariances, settings)
    (experiment,) = problem.experiments
    return EmulatedLikelihood(experiment, covariances, settings, error)


def _as_sample(
    target: Target,
    covariances: Sequence[Covariance],
    chains: Chains,
    best: Mode,
    settings: Settings,
    draws: int,
    budget: int,
) -> PosteriorSample:
    """`draws` of the chains' points, evenly spaced, with their hyperparameters and warnings."""
    problem = target.problem
    first = problem.experiments[0]  # an emulator has no other
    kept = np.linspace(0, chains.points.shape[1] - 1, math.ceil(draws / RUNS)).astype(int)
    by_run = chains.points[:, kept]
    ess = effective_draws(target.theta(by_run))
    points = by_run.reshape(-1, target.dimension)
    theta = problem.tensor(target.theta(points))
    latent = problem.tensor(target.latent(points))
    rng = np.random.default_rng([settings.seed, _HYPERPARAMETER_STREAM])
    hyperparameters = target.likelihood.hyperparameters(theta, latent, rng)
    on_edge = nuggets_on_edge(problem, covariances, hyperparameters) if settings.learns_lam else []
    diagnostics = (
        *problem.diagnostics,
        *priors_outside_bounds(target.parameters),
        *first.extrapolation(first.dataset.x, theta),
        *flat_likelihood(problem.box, best, theta.std(0).cpu().numpy()),
        *on_edge,
        *spent_budget(chains, ess, budget),
    )
    return PosteriorSample(
        problem=problem,
        theta=theta[:draws],
        ess=problem.tensor(ess),
        rhat=problem.tensor(chains.rhat),
        hyperparameters=hyperparameters.stacked()[:draws],
        prior_curves=problem.tensor(prior_curves(target.parameters, theta.cpu().numpy())),
        converged=chains.converged,
        diagnostics=diagnostics,
    )
