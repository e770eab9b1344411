"""The methods side by side."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.pickling import public
from torchko._utils.progress import capped, progress_bar
from torchko._utils.types import ArrayLike, Bounds, Device, Labels, SimulatorFunction
from torchko._utils.wording import option
from torchko.api.experiment import Experiment, has_known_noise, pose
from torchko.inference.methods.solve import solve
from torchko.inference.problem import Problem
from torchko.inference.settings import KO, METHODS, Method, Settings, parse_settings
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.cross_validation import (
    CrossValidation,
    assign_folds,
    cross_validate,
)
from torchko.model.param import Starts
from torchko.model.parameters.priors import Priors
from torchko.results.comparison import Comparison
from torchko.results.fit import Fit, settings_of, solution_of
from torchko.simulators.base import refuse_series


@public
def compare(
    simulator: SimulatorFunction,
    x: ArrayLike | None,
    y: ArrayLike,
    theta0: Starts = None,
    *,
    bounds: Bounds = None,
    folds: int = 5,
    weights: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    nan_policy: str = "raise",
    device: Device = None,
    priors: Priors = None,
    groups: Labels = None,
    noise: str = "normal",
    noise_cov: ArrayLike | None = None,
    transform: str | None = None,
    **options: Any,
) -> Comparison:
    """Fit all five methods, to see how much θ and the predictions depend on the choice.

    Args:
        simulator: A torch function of `x` and `theta`, as in `calibrate`.
        x: Inputs, `(n,)` or `(n, d)`, with at least three distinct rows.
        y: Measurements, `(n,)`, or `(n, k)` for k outputs.
        theta0: The start, as a sequence or `{name: value}`, in which a value may be a `Param`.
            Optional when all bounds are finite.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`. None or inf leaves a side open,
            and equal bounds fix a parameter.
        folds: Folds of the cross-validation. Replicates stay together, so as many folds as
            distinct inputs leave one input out at a time.
        weights: Relative precisions, for each row, output or value. They also weigh the
            cross-validated errors.
        noise_std: Known standard deviations of the noise, likewise or as one number.
        nan_policy: "raise", or "omit" to drop missing values.
        device: Where to compute; by default where the data are.
        priors: As in `calibrate`; they hold in every fold too. "l2" is then refused.
        groups: A label for each row, as in `calibrate`. Each group needs three distinct inputs
            and is spread over the folds, and the errors are over all the groups together. "l2"
            and "orthogonal" are then refused.
        noise: As in `calibrate`. Each fold learns its shape anew.
        noise_cov: As in `calibrate`.
        transform: As in `calibrate`. The errors are then those of log y.
        **options: `nu`, `lengthscale`, `kernel`, `active_dims`, `lam`, `lam_z`, `solver`, `starts`,
            `seed`, `progress` and `max_runs`, as in `calibrate`. Each goes to the methods that use
            it. `seed` also draws the folds, and `max_runs` holds for each fit and each fold.

    Returns:
        A `Comparison`, with a fit and a cross-validated error for each method that applies, and
        the reason for each that does not.

    Raises:
        ValueError: As in `calibrate` with `method="ko"`, or if the data are too few to
            cross-validate.
        TypeError: If an option is unknown, or is `method`.

    Warns:
        CalibrationWarning: For each reason to doubt a fit, after the name of its method.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4, 5, 6], [2.1, 3.9, 6.1, 7.9, 10.1, 11.9]
        >>> result = torchko.compare(lambda x, theta: theta[0] * x, x, y, [1], folds=2, lam=1e-3)
        >>> {method: round(fit.theta.item()) for method, fit in result.fits.items()}
        {'ko': 2, 'ls': 2, 'l2': 2, 'sgasp': 2, 'orthogonal': 2}
    """
    if "method" in options:
        raise TypeError("compare runs every method; leave method out.")
    refuse_series(simulator, "compare", "holds out scattered rows, which is no test of a series")
    with torch.inference_mode(False):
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
        # S-GaSP uses every option, so this checks them all. It refuses some values of solver and
        # lam that other methods take, so those two are left to the first fit.
        unchecked = {"method": "sgasp", "solver": "auto", "lam": None}
        shared = parse_settings(has_known_noise(experiment), **options | unchecked)
        problem = pose(
            [experiment], theta0, bounds, nan_policy, device, priors=priors, groups=groups
        )
        row_folds = assign_folds(problem, folds, shared.seed)
        comparison = _fit_all_methods(problem, row_folds, options, shared.progress)
    emit(comparison.diagnostics)
    return comparison


def _fit_all_methods(
    problem: Problem, row_folds: list[Tensor], options: dict[str, Any], progress: bool | None
) -> Comparison:
    fits = {}
    cv_errors: dict[str, float | Tensor] = {}
    refused = {}
    diagnostics: list[Diagnostic] = []
    weighed = problem
    for method in progress_bar(progress, "methods", METHODS.values()):
        try:
            settings = _settings_for(method, options, problem.experiments[0].noise.known)
            with capped(settings.max_runs):
                solution = solve(problem, settings)
            if method is KO:
                # Every method's errors are weighed alike, by what the default learnt of the noise.
                weighed = problem.with_noises([part.noise for part in solution.problem.experiments])
            validation = cross_validate(weighed, solution.theta, settings, row_folds)
        except ValueError as error:
            if method is KO:  # the default applies to every problem, so the input is bad
                raise
            refused[method.name] = str(error)
            continue
        fits[method.name] = Fit(solution, settings)
        is_single = len(validation.error) == 1
        cv_errors[method.name] = validation.error.item() if is_single else validation.error
        diagnostics += _method_diagnostics(method.name, solution, validation)
    diagnostics += _shared_rule(problem, fits)
    return Comparison(fits, cv_errors, refused, tuple(diagnostics))


def _shared_rule(problem: Problem, fits: dict[str, Fit]) -> list[Diagnostic]:
    """A note if the methods lie closer to each other than to a fit whose λ the data choose."""
    default = fits[KO.name]
    settings = settings_of(default)
    if not settings.follows_rule or not len(problem.box):
        return []
    try:
        with capped(settings.max_runs):
            learnt = solve(problem, replace(settings, lam="reml")).theta
    except ValueError:
        return []
    thetas = np.array([solution_of(fit).theta for fit in fits.values()])
    gaps = np.abs(thetas - learnt).min(0)
    nominal = np.sqrt(solution_of(default).cov.diagonal())
    differs = (gaps > np.ptp(thetas, axis=0)) & (gaps > nominal)
    if not differs.any():
        return []
    places = np.flatnonzero(differs)
    message = (
        "The methods agree only because they all allow so little discrepancy: those that have one "
        f"share the rule {option('lam', settings.lam)}. With {option('lam', 'reml')}, the default "
        f"method gives {problem.box.take(places).describe(learnt[places], 4)}."
    )
    return [Diagnostic.note("shared_rule", message)]


def _settings_for(method: Method, options: dict[str, Any], known_noise: bool) -> Settings:
    used = {name: value for name, value in options.items() if name not in method.unused}
    return parse_settings(known_noise, **used | {"method": method.name, "progress": False})


def _method_diagnostics(
    method: str, solution: Solution, validation: CrossValidation
) -> list[Diagnostic]:
    """The warnings of one method, each after its name."""
    diagnostics = list(solution.diagnostics)
    if validation.unconverged:
        message = f"{validation.unconverged} folds of the cross-validation did not converge."
        diagnostics.append(Diagnostic.warning("folds_not_converged", message))
    return [replace(found, message=f"{method}: {found.message}") for found in diagnostics]
