"""Calibration in one call."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch

from torchko._utils.diagnostics import emit
from torchko._utils.pickling import public
from torchko._utils.progress import capped
from torchko._utils.types import ArrayLike, Bounds, Device, Labels, Lengthscale, SimulatorFunction
from torchko.api.experiment import (
    Experiment,
    check_experiments,
    has_known_noise,
    is_shared,
    pose,
    with_noise,
    with_shared_discrepancy,
)
from torchko.inference.methods.solve import solve
from torchko.inference.settings import parse_settings
from torchko.model.param import Starts
from torchko.model.parameters.priors import Priors
from torchko.results.fit import Fit

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

_EXPERIMENT_OPTIONS = ("weights", "noise_std", "noise_cov", "transform")


@public
def calibrate(
    simulator: SimulatorFunction,
    x: ArrayLike | None,
    y: ArrayLike,
    theta0: Starts = None,
    *,
    bounds: Bounds = None,
    method: str = "ko",
    nu: float = 2.5,
    lengthscale: Lengthscale = None,
    lam: float | str | None = None,
    lam_z: float | None = None,
    weights: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    nan_policy: str = "raise",
    solver: str = "auto",
    starts: int | None = None,
    seed: int = 0,
    device: Device = None,
    progress: bool | None = None,
    priors: Priors = None,
    groups: Labels = None,
    kernel: "Kernel | None" = None,
    active_dims: Sequence[int | str] | None = None,
    noise: str = "normal",
    noise_cov: ArrayLike | None = None,
    max_runs: int | None = None,
    transform: str | None = None,
    discrepancy: str = "separate",
) -> Fit:
    """Estimate θ in y = simulator(x, θ) + discrepancy(x) + noise.

    The discrepancy is the smooth part of reality that the simulator misses. By default the
    estimate θ̂ minimises r′(Φ + nλI)⁻¹r, where r holds the n residuals, Φ is the discrepancy's
    Matérn correlation matrix, and λ is the noise ratio `lam`.

    Args:
        simulator: A torch function of `x`, `(N,)` or `(N, d)` like the data, and `theta`, `(p,)`.
            It returns `(N,)` or `(N, k)`, and each row depends only on that row of `x`,
            unless it comes from `from_series`. A function with three or more required arguments
            gets each parameter on its own, as in `curve_fit`.
        x: Inputs, `(n,)` or `(n, d)`: a tensor, an array, a list or pandas. None for an emulator
            whose runs had no inputs.
        y: Measurements, `(n,)`, or `(n, k)` for k outputs, each with its own discrepancy and scale.
        theta0: The start, as a sequence or `{name: value}`, in which a value may be a `Param`.
            Optional when all bounds are finite.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`. None or inf leaves a side open,
            and equal bounds fix a parameter.
        method: "ko" (Kennedy–O'Hagan), "ls" (least squares), "l2", "sgasp" or "orthogonal".
        nu: Smoothness of the Matérn kernel.
        lengthscale: A number or one for each input; by default half of each input's range. "learn"
            chooses one for each input, by the criterion that `lam` names or else by maximum
            likelihood.
        lam: The noise ratio λ: a number, the rule "improved" or "standard", or chosen from the
            data by "gcv", "ml" or "reml". 0 is for data without noise. By default "improved", or
            "reml" with `method="l2"`, which then averages its curve over λ and ℓ unless
            `lengthscale` or `kernel` is given.
        lam_z: How strongly "sgasp" shrinks the discrepancy; by default √(‖range/ℓ‖/λ).
        weights: Relative precisions, for each row, output or value.
        noise_std: Known standard deviations of the noise, likewise or as one number. λ then
            follows by maximum likelihood, so leave `lam` out.
        nan_policy: "raise", or "omit" to drop missing values; the summary says how many.
        solver: "dense", "statespace" (one input), "lowrank", or "auto" for the fastest that is
            accurate enough.
        starts: How many starts to try. By default up to 8 to 24 when all bounds are finite, or
            half as many if those agree (3 where many parameters make Jacobians costly); with an
            open bound, 1 unless it goes astray.
        seed: Seeds the starts.
        device: Where to compute; by default where the data are.
        progress: Show a bar; by default only for long work on a terminal.
        priors: `{name: torch distribution}`, or one distribution over all of θ, on physical
            values. θ̂ is then the posterior mode, and `cov` counts the prior's curvature.
        groups: A label for each row. Each group becomes an experiment of that name.
        kernel: A GPyTorch kernel to use as Φ, in place of `nu` and `lengthscale`. It is frozen.
        active_dims: The columns of x that the discrepancy depends on, by number or name.
        noise: "normal"; "student", which resists outliers; "ar1", where each row's noise
            correlates with that of the row before; "proportional", which grows with the signal; or
            "poisson", for counts.
        noise_cov: The known covariance of the noise, in place of `noise_std`: `(n, n)` for one
            output; for k outputs `(k, k)` within each row, or `(n · k, n · k)`, row by row.
        max_runs: A cap on the runs of the simulator, checks included. If it stops the search,
            the result is the best point so far, is not `converged`, and warns. A profile or a
            limit interval gets as many runs again.
        transform: "log", for a positive y. The discrepancy and the noise, with `noise_std` and
            `noise_cov`, are then those of log y. Predictions come back in the units of y.
        discrepancy: "separate" for each of the `groups`, or one that is "shared" by them all, so
            that a new group can be predicted.

    Returns:
        A `Fit`: θ̂, its uncertainty, and predictions of reality.

    Raises:
        ValueError: If the data, the starts, the bounds or the options are not valid or conflict,
            or the simulator fails its checks at the start.
        TypeError: If an argument has the wrong type.

    Warns:
        CalibrationWarning: For each reason to doubt the result. `fit.diagnostics` keeps them.

    Example:
        >>> import torch
        >>> import torchko
        >>> def fall_time(height, theta):
        ...     return torch.sqrt(2 * height / theta[0])
        >>> height, time = [5, 10, 20, 30, 40], [1.02, 1.44, 2.05, 2.49, 2.91]
        >>> fit = torchko.calibrate(fall_time, height, time, {"g": 9.0})
        >>> round(fit.params["g"], 1)
        9.5
    """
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
        settings = parse_settings(
            has_known_noise(experiment),
            method=method,
            nu=nu,
            lengthscale=lengthscale,
            lam=lam,
            lam_z=lam_z,
            solver=solver,
            starts=starts,
            seed=seed,
            progress=progress,
            kernel=kernel,
            active_dims=active_dims,
            max_runs=max_runs,
        )
        shares = is_shared(discrepancy, groups, settings)
        with capped(settings.max_runs):
            problem = pose(
                [experiment], theta0, bounds, nan_policy, device, priors=priors, groups=groups
            )
            if shares:
                problem = with_shared_discrepancy(problem, experiment, groups, nan_policy)
            solution = solve(problem, settings)
    emit(solution.diagnostics)
    return Fit(solution, settings)


@public
def calibrate_joint(
    experiments: Sequence[Experiment],
    theta0: Starts = None,
    *,
    bounds: Bounds = None,
    nan_policy: str = "raise",
    device: Device = None,
    priors: Priors = None,
    noise: str = "normal",
    **options: Any,
) -> Fit:
    """Estimate one θ from several experiments, each with its own inputs and simulator.

    Every output has its own discrepancy and its own noise level, so the units of one against
    another do not matter. `weights`, `noise_std`, `noise`, `noise_cov` and `transform`
    belong to each `Experiment`.

    Args:
        experiments: A list of `Experiment`. Either all of them have known noise, or none.
        theta0: The start, as a sequence or `{name: value}`, in which a value may be a `Param`.
            Optional when all bounds are finite.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`. None or inf leaves a side open,
            and equal bounds fix a parameter.
        nan_policy: "raise", or "omit" to drop missing values; the summary says how many.
        device: Where to compute; by default where the data are.
        priors: As in `calibrate`.
        noise: A kind of noise for all the experiments, in place of each one's own.
        **options: `method`, `nu`, `lengthscale`, `kernel`, `active_dims`, `lam`, `lam_z`, `solver`,
            `starts`, `seed`, `progress` and `max_runs`, as in `calibrate`. They hold for all the
            experiments. With more than one output in all, `method` is "ko", "sgasp" or "ls".

    Returns:
        A `Fit`, whose `predict` and `loo` take the name or the number of an experiment.

    Raises:
        ValueError: As in `calibrate`, or if two experiments share a name, or only some have
            known noise.
        TypeError: If `experiments` is not a list of `Experiment`, or an option is unknown.

    Warns:
        CalibrationWarning: For each reason to doubt the result. `fit.diagnostics` keeps them.

    Example:
        >>> import torchko
        >>> def speed(time, theta):
        ...     return theta[0] * time
        >>> def distance(time, theta):
        ...     return theta[0] * time**2 / 2
        >>> time = [1, 2, 3, 4]
        >>> radar = torchko.Experiment(speed, time, [9.9, 19.4, 29.6, 39.1], name="radar")
        >>> camera = torchko.Experiment(distance, time, [4.8, 19.8, 44.0, 78.5], name="camera")
        >>> fit = torchko.calibrate_joint([radar, camera], {"g": 9.0})
        >>> round(fit.params["g"], 1)
        9.8
        >>> round(fit.predict([5], experiment="radar").mean.item())
        49
    """
    misplaced = [name for name in _EXPERIMENT_OPTIONS if name in options]
    if misplaced:
        raise TypeError(f"Give {misplaced[0]} to each Experiment, and not to calibrate_joint.")
    if "groups" in options:
        raise TypeError("calibrate_joint takes no groups; make an Experiment of each group.")
    with torch.inference_mode(False):
        check_experiments(experiments)
        experiments = with_noise(experiments, noise)
        settings = parse_settings(has_known_noise(experiments[0]), **options)
        with capped(settings.max_runs):
            problem = pose(experiments, theta0, bounds, nan_policy, device, priors=priors)
            solution = solve(problem, settings)
    emit(solution.diagnostics)
    return Fit(solution, settings)
