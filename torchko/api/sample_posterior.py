"""Bayesian calibration in one call."""

from dataclasses import replace
from typing import Any

import torch

from torchko._utils.checks import as_choice, as_count
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.linalg import column_norms
from torchko._utils.pickling import public
from torchko._utils.types import ArrayLike, Bounds, Device, Labels, Lengthscale, SimulatorFunction
from torchko._utils.wording import option
from torchko.api.experiment import (
    Experiment,
    has_known_noise,
    is_shared,
    labels_of,
    members_of,
    with_shared_discrepancy,
)
from torchko.inference.methods.mixed import MixedSolution
from torchko.inference.methods.solve import solve
from torchko.inference.noise.learning import NOT_SETTLED, noise_findings
from torchko.inference.problem import Member, Problem, build_problem
from torchko.inference.settings import (
    CRITERION_NAMES,
    DEFAULT_RULE,
    METHODS,
    Settings,
    parse_settings,
)
from torchko.model.param import Starts
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.priors import Priors, for_mode, parse_priors
from torchko.results.posterior import Posterior
from torchko.sampling.convergence import import_arviz
from torchko.sampling.sample import RUNS
from torchko.sampling.sampler import draw_sample
from torchko.simulators.base import defaults_of

_METHODS = [name for name, method in METHODS.items() if not method.integrates]
_LEAST_DRAWS_PER_RUN = 4  # ArviZ gives no effective sample size for fewer


@public
def sample_posterior(
    simulator: SimulatorFunction,
    x: ArrayLike | None,
    y: ArrayLike,
    theta0: Starts = None,
    *,
    bounds: Bounds = None,
    priors: Priors = None,
    draws: int = 4000,
    budget: int = 2_000_000,
    lengthscale: Lengthscale = None,
    lam: float | str | None = None,
    weights: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    nan_policy: str = "raise",
    device: Device = None,
    groups: Labels = None,
    noise: str = "normal",
    noise_cov: ArrayLike | None = None,
    transform: str | None = None,
    discrepancy: str = "separate",
    **options: Any,
) -> Posterior:
    """Draw from the posterior distribution of the parameters θ. This needs the extra `bayes`.

    The draws allow for not knowing the discrepancy's variance σ², its lengthscale ℓ and the noise
    ratio λ. Many chains of Hamiltonian Monte Carlo run until they agree (R-hat is under 1.01),
    hardly any diverge, and the effective sample size is at least 1,000 and a quarter of `draws`.

    Args:
        simulator: A torch function of `x` and `theta`, as in `calibrate`. An emulator's own error
            is counted.
        x: The inputs, `(n,)` or `(n, d)`. It is None for an emulator whose runs had no inputs.
        y: The measurements, `(n,)`, or `(n, k)` for k outputs.
        theta0: Where the search for modes starts, as a sequence or `{name: value}`, in which a
            value may be a `Param`. A parameter that has a prior or finite bounds needs no start.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`. None or inf leaves a side open,
            and equal bounds fix a parameter.
        priors: `{name: torch distribution}`, or one distribution over all of θ. Priors are on
            physical values, and are cut off at the bounds. A parameter without a prior is uniform
            between its bounds, which must be finite. With `log=True`, its logarithm is uniform.
        draws: How many draws to return.
        budget: The most values of θ at which to run the simulator while sampling.
        lengthscale: The lengthscale ℓ. By default it is half of each input's range, times one
            uncertain factor. A number, or one for each input, fixes it.
        lam: The noise ratio λ, which is uncertain by default. A number,
            "improved" or "standard" fixes it.
        weights: Relative precisions, for each row, output or value.
        noise_std: Known standard deviations of the noise, as one number or like `weights`.
        nan_policy: "raise", or "omit" to drop missing values; the summary says how many.
        device: Where to compute. By default it is the device of the data.
        groups: A label for each row. Each group becomes an experiment of that name, with its own
            σ², ℓ and λ. With `method="ls"` the groups share σ².
        noise: As in `calibrate`. Its shape is learnt at the posterior mode, and then held.
        noise_cov: As in `calibrate`.
        transform: As in `calibrate`.
        discrepancy: As in `calibrate`.
        **options: `method` ("ko", "sgasp" or "ls"), `nu`, `kernel`, `active_dims`, `lam_z`,
            `starts`, `seed` and `progress`, as in `calibrate`. A `kernel` is frozen, so only σ²
            and λ are then uncertain.

    Returns:
        A `Posterior`: draws of θ and of the hyperparameters, and predictions of reality.

    Raises:
        ValueError: As in `calibrate`, or if the posterior may be improper, a prior is discrete or
            has no mass within its bounds, or `budget` is too small to start with.
        TypeError: If an argument has the wrong type, or an option is unknown.
        ImportError: Without the extra `bayes`.

    Warns:
        CalibrationWarning: For each reason to doubt the result, such as a spent budget.
            `posterior.diagnostics` keeps them.

    Example:
        >>> import torch
        >>> import torchko
        >>> def fall_time(height, theta):
        ...     return torch.sqrt(2 * height / theta[0])
        >>> height, time = [5, 10, 20, 30, 40], [1.02, 1.44, 2.05, 2.49, 2.91]
        >>> priors = {"g": torch.distributions.LogNormal(2.3, 0.1)}
        >>> post = torchko.sample_posterior(fall_time, height, time, priors=priors)
        >>> round(post.params["g"], 1)
        9.5
    """
    # Whatever is wrong with ArviZ must show before the simulator has run.
    import_arviz()
    with torch.inference_mode(False):
        draws = as_count(draws, "draws", least=_LEAST_DRAWS_PER_RUN * RUNS)
        budget = as_count(budget, "budget")
        experiment = Experiment(
            simulator,
            x,
            y,
            weights=weights,
            noise_std=noise_std,
            noise=noise,
            noise_cov=noise_cov,
            transform=transform,
        )
        settings = _sampling_settings(lengthscale, lam, has_known_noise(experiment), options)
        shares = is_shared(discrepancy, groups, settings)
        members = members_of([experiment], nan_policy, device, groups)
        defaults = defaults_of(simulator)
        labels = labels_of(members)
        parameters = parse_priors(
            priors, theta0, bounds, defaults, labels=labels, require_proper=True
        )
        problem = build_problem(parameters, members)
        if shares:
            problem = with_shared_discrepancy(problem, experiment, groups, nan_policy)
            parameters = replace(parameters, arguments=())
            members = [Member(simulator, one.dataset, one.noise) for one in problem.experiments]
        if parameters.effects:
            parameters = _with_population_priors(parameters, members, settings)
            problem = build_problem(parameters, members)
        of_noise: list[Diagnostic] = []
        if members[0].noise.is_learnt:
            problem, of_noise = _with_learnt_noise(problem, members, settings)
        sample = draw_sample(problem, parameters, settings, draws, budget)
        sample = replace(sample, diagnostics=(*sample.diagnostics, *of_noise))
    emit(sample.diagnostics)
    return Posterior(sample, settings)


def _with_population_priors(
    parameters: ParameterSet, members: list[Member], settings: Settings
) -> ParameterSet:
    """Each spread's prior holds its estimate, or the error of a group's value if that is larger."""
    plain = replace(settings, lengthscale=None) if settings.learns_lengthscale else settings
    if plain.learns_lam and not members[0].noise.known:
        plain = replace(plain, lam=DEFAULT_RULE)
    pilot = solve(build_problem(for_mode(parameters), members), plain)
    assert isinstance(pilot, MixedSolution)
    point = pilot.linearisation
    information = column_norms(replace(point, penalty=None).information_root(pilot.scales)) ** 2
    effects = []
    for effect, std in zip(parameters.effects, pilot.population.stds):
        own = (
            information[list(effect.places)].mean()
            + pilot.problem.box.scale[effect.places[0]] ** -2
        )
        effects.append(replace(effect, prior_std=float(max(std, own**-0.5))))
    return replace(parameters.with_start(pilot.theta), effects=tuple(effects))


def _with_learnt_noise(
    problem: Problem, members: list[Member], settings: Settings
) -> tuple[Problem, list[Diagnostic]]:
    """`problem` under the noise of the posterior mode, and what that fit said of the noise."""
    parameters = replace(for_mode(problem.parameters), effects=())  # they are in the prior
    mode = solve(build_problem(parameters, members), settings)
    noises = [experiment.noise for experiment in mode.problem.experiments]
    unsettled = [found for found in mode.diagnostics if found.code == NOT_SETTLED]
    return problem.with_noises(noises), unsettled + noise_findings(mode.problem, settings)


def _sampling_settings(
    lengthscale: Lengthscale, lam: float | str | None, known_noise: bool, options: dict[str, Any]
) -> Settings:
    """Settings in which "learn" and "ml" mark ℓ and λ as uncertain."""
    method = as_choice(options.get("method", "ko"), "method", _METHODS)
    has_discrepancy = METHODS[method].has_discrepancy
    if "max_runs" in options:
        raise TypeError(f"sample_posterior takes no max_runs; its cap is {option('budget')}.")
    if "solver" in options:
        raise TypeError("sample_posterior always uses an exact solver; leave solver out.")
    if isinstance(lam, str) and (lam in CRITERION_NAMES or known_noise):
        raise ValueError(
            f"{option('lam', lam)} does not apply here; leave {option('lam')} out, and it is "
            "integrated over."
        )
    if has_discrepancy and lengthscale is None and options.get("kernel") is None:
        lengthscale = "learn"
    settings = parse_settings(known_noise, lengthscale=lengthscale, lam=lam, **options)
    if has_discrepancy and lam is None:
        return replace(settings, lam="ml")
    return settings
