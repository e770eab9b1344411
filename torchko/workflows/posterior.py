"""Bayesian calibration."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchko.core.checks import as_choice, as_count, pick_device
from torchko.core.errors import require, warn
from torchko.core.problem import build_problem
from torchko.core.simulators import SimulatorFunction
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import Covariance, first_covariance
from torchko.estimation.estimate import Estimate
from torchko.estimation.objective import Objective
from torchko.estimation.optimiser import descend
from torchko.estimation.settings import CHOSEN, Settings, parse_settings
from torchko.estimation.starts import distinct, resume, search
from torchko.sampling.chains import GOOD_RHAT, RUNS, Target, effective_draws, run_chains
from torchko.sampling.emulated import Emulated
from torchko.sampling.marginal import Marginal
from torchko.sampling.priors import parse_prior
from torchko.workflows.draws import Draws
from torchko.workflows.experiment import Experiment, table_of


@torch.inference_mode(False)
def sample_posterior(
    simulator: SimulatorFunction,
    x: Any,
    y: Any,
    theta0: Any = None,
    *,
    bounds: Any = None,
    priors: Any = None,
    draws: int = 4000,
    budget: int = 2_000_000,
    lengthscale: Any = None,
    lam: float | str | None = None,
    weights: Any = None,
    noise_std: Any = None,
    nan_policy: str = "raise",
    device: torch.device | str | None = None,
    **options: Any,
) -> Draws:
    """Sample the posterior of θ, with σ², ℓ and λ integrated out. Needs the extra `bayes`.

    It runs until R-hat is under 1.01 and the effective draws are a quarter of `draws`, and at least 1,000.

    Args:
        priors: `{name: torch distribution}`, each cut to the bounds. The others are uniform on their
            bounds, which must then be finite. A prior can stand in for a start.
        draws: How many draws to return.
        budget: The most values of θ at which to run the simulator while sampling. Reaching it warns.
        lengthscale: Uncertain by default, as a common multiple of half of each input's range.
            A number, or one for each input, fixes it.
        lam: Uncertain by default. A number, "improved" or "standard" fixes it.
        **options: `method` ("ko", "sgasp" or "ls"), `nu`, `lam_z`, `starts`, `seed` and `progress`. These and
            the other arguments are as in `calibrate`.
    """
    require("emcee", "bayes")
    draws, budget = as_count(draws, "draws", least=4 * RUNS), as_count(budget, "budget")
    settings, prior = (
        _settings(lengthscale, lam, noise_std is not None, options),
        parse_prior(priors, theta0, bounds, simulator),
    )
    table = table_of(
        Experiment(simulator, x, y, weights=weights, noise_std=noise_std), pick_device(device, x, y), nan_policy
    )
    problem = build_problem(prior.parameters, [(simulator, table)])
    covariances = [first_covariance(settings, data).exact(data) for data in problem.data]
    emulator = problem.studies[0].emulator
    target = Target(
        problem, prior, Emulated(problem, covariances, emulator) if emulator else Marginal(problem, covariances)
    )
    modes = _modes(target, covariances, settings)
    chains = run_chains(target, modes, draws, budget, settings)

    each = -(-draws // RUNS)
    points = chains.points[:, np.linspace(0, chains.points.shape[1] - 1, each).astype(int)]
    theta, latent = target.split(points.reshape(RUNS * each, -1))
    ess = effective_draws(theta.unflatten(0, (RUNS, each)).cpu().numpy())
    hyperparameters = target.likelihood.hyperparameters(theta, latent, np.random.default_rng([settings.seed, 1]))
    doubts = prior.doubts() + problem.studies[0].extrapolation(table.x, theta)
    if (flat := ~(np.abs(modes[0][1]) * theta.std(0).cpu().numpy() > 1e-6).any(0)).any():
        doubts.append(
            f"At the best fit found, the data say nothing of {problem.parameters.named(flat)}. If they should, a "
            "narrow peak was missed: give theta0 or narrower bounds."
        )
    if not chains.passed:
        doubts.append(
            f"Sampling did not converge in its budget of {budget:,} evaluations: R-hat is {chains.rhat.max():.3f} "
            f"(under {GOOD_RHAT} is needed), with {ess.min():.0f} effective draws. Raise budget, or narrow the priors."
        )
    warn(*doubts)
    ess_, rhat, curves = map(problem.tensor, (ess, chains.rhat, prior.curves(theta.cpu().numpy())))
    return Draws(
        theta[:draws], ess_, rhat, chains.passed, tuple(doubts), problem, settings, hyperparameters[:draws], curves
    )


def _settings(lengthscale: Any, lam: Any, known_noise: bool, options: dict[str, Any]) -> Settings:
    """Here "learn" and "ml" mark what is uncertain."""
    if as_choice(options.get("method", "ko"), "method", ("ko", "sgasp", "ls")) != "ls" and lengthscale is None:
        lengthscale = "learn"
    if "solver" in options:
        raise TypeError("sample_posterior always uses an exact solver; leave solver out.")
    if isinstance(lam, str) and (lam in CHOSEN or known_noise):
        raise ValueError(f"lam={lam!r} does not apply here; leave lam out, and it is integrated over.")
    settings = parse_settings(known_noise, lengthscale=lengthscale, lam="improved" if lam is None else lam, **options)
    return replace(settings, lam="ml") if lam is None and settings.method != "ls" else settings


def _modes(target: Target, covariances: list[Covariance], settings: Settings) -> list[tuple[np.ndarray, np.ndarray]]:
    """The optimiser's optima, each with the root of its information."""
    problem, rng = target.problem, np.random.default_rng([settings.seed, 2])
    objective = Objective(problem, list(map(Block.of, problem.data, covariances)))
    # Beside its usual starts it takes the best of many draws from the prior, which are cheap in bulk.
    thetas = target.prior.sample(min(200 * len(problem.parameters), 1500), rng)
    heights = target(np.hstack([target.prior.to_free(thetas), np.zeros((len(thetas), target.likelihood.latent))]))
    optima = resume(objective, thetas[np.argsort(-heights)[:4]], 1e-3)
    optima = distinct(optima + search(objective, problem.parameters.start, settings, 1e-3), problem.parameters)
    best = descend(objective, optima[0].point).point
    for block, misfit, label in zip(best.blocks, best.misfits, problem.labels):
        if not (block.known_scale or problem.studies[0].emulator) and misfit < 1e10 * block.rounding:
            raise ValueError(
                f"The simulator fits {label} exactly, so with the prior 1/σ² the posterior is improper. Give noise_std."
            )
    return [(each.point.theta, Estimate(problem, each.point).information_root) for each in optima[:8]]
