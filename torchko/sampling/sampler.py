"""The steps from a problem to a sample of its posterior.

The optimiser finds the modes (`modes.py`). Chains start around them (`chains.py`) and run until
they agree (`schedule.py`), on the density of `target.py`. Last, hyperparameters are drawn for each
θ that is kept. In `Settings`, a hyperparameter that `calibrate` would learn is uncertain here.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchko._utils.threads import one_blas_thread
from torchko.inference.covariances import Covariance, initial_covariance
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.sampling.chains import CHAINS, Chains, Stage
from torchko.sampling.convergence import Verdict, effective_draws, in_runs
from torchko.sampling.diagnostics import (
    flat_likelihood,
    nuggets_on_edge,
    priors_outside_bounds,
    sampler_findings,
    unmoved_priors,
)
from torchko.sampling.joint import JointLikelihood
from torchko.sampling.marginal import MarginalLikelihood
from torchko.sampling.modes import Mode, find_modes, first_guess
from torchko.sampling.sample import RUNS, PosteriorSample
from torchko.sampling.schedule import check_budget, run_chains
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
    """Sample the posterior of a problem whose experiments share θ.

    Args:
        problem: A checked problem.
        parameters: What `parse_priors` gave, from which the problem was built.
        settings: The options.
        draws: How many draws to return.
        budget: The most evaluations of the posterior density.
    """
    check_samplable(problem, settings)
    check_budget(budget, draws)
    covariances = exact_covariances(problem, settings)
    target = Target(problem, parameters, likelihood_of(problem, covariances, settings))
    with torch.no_grad(), one_blas_thread():
        mode_rng = np.random.default_rng([settings.seed, _MODE_STREAM])
        modes = find_modes(target, covariances, settings, mode_rng)
        rng = np.random.default_rng(settings.seed)
        chains = Chains(target, first_guess(target, modes, rng), rng)
        stage, verdict = run_chains(chains, draws, budget, settings.progress)
        return _as_sample(target, covariances, stage, verdict, modes[0], settings, draws, budget)


def likelihood_of(
    problem: Problem, covariances: Sequence[Covariance], settings: Settings
) -> BatchLikelihood:
    is_joint = problem.simulators[0].error is not None or problem.couples_outputs
    return (JointLikelihood if is_joint else MarginalLikelihood)(problem, covariances, settings)


def _as_sample(
    target: Target,
    covariances: Sequence[Covariance],
    stage: Stage,
    verdict: Verdict,
    best: Mode,
    settings: Settings,
    draws: int,
    budget: int,
) -> PosteriorSample:
    """`draws` of the stage's points, evenly spaced, with their hyperparameters and warnings."""
    problem = target.problem
    order = in_runs(np.arange(len(stage.points)).reshape(CHAINS, -1))
    kept = order[:, np.linspace(0, order.shape[1] - 1, math.ceil(draws / RUNS)).astype(int)]
    points = stage.points.take(torch.as_tensor(kept.ravel(), device=stage.points.u.device))
    theta, latent = target.split(points.u)
    on_host = theta.cpu().numpy()
    ess = effective_draws(on_host.reshape(*kept.shape, -1))
    rng = np.random.default_rng([settings.seed, _HYPERPARAMETER_STREAM])
    held = target.likelihood.draw(points.runs, rng)
    hyperparameters = target.likelihood.hyperparameters(latent, held)
    on_edge = nuggets_on_edge(problem, covariances, hyperparameters) if settings.learns_lam else []
    outside = [
        found for one in problem.experiments for found in one.extrapolation(one.dataset.x, theta)
    ]
    diagnostics = (
        *problem.diagnostics,
        *priors_outside_bounds(target.parameters),
        *dict.fromkeys(outside),
        *flat_likelihood(problem.box, best, on_host.std(0)),
        *on_edge,
        *sampler_findings(stage, verdict, budget),
        *unmoved_priors(target.parameters, target.split(stage.points.u)[0].cpu().numpy(), rng),
    )
    return PosteriorSample(
        problem=problem,
        theta=theta[:draws],
        ess=problem.tensor(ess),
        rhat=problem.tensor(verdict.rhat),
        hyperparameters=hyperparameters.stacked()[:draws],
        prior_curves=problem.tensor(prior_curves(target.parameters, on_host)),
        statistics={
            name: values.flatten()[kept.ravel()[:draws].tolist()]
            for name, values in stage.statistics.items()
        },
        converged=verdict.converged,
        diagnostics=diagnostics,
    )
