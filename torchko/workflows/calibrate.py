"""Calibration in one call."""

from collections.abc import Sequence
from typing import Any

import torch

from torchko.core.errors import warn
from torchko.core.problem import Problem
from torchko.core.simulators import SimulatorFunction
from torchko.estimation.methods import fit_by_method
from torchko.estimation.settings import Settings, parse_settings
from torchko.workflows.calibration import Calibration
from torchko.workflows.experiment import Experiment, pose


@torch.inference_mode(False)
def calibrate(
    simulator: SimulatorFunction,
    x: Any,
    y: Any,
    theta0: Any = None,
    *,
    bounds: Any = None,
    method: str = "ko",
    nu: float = 2.5,
    lengthscale: Any = None,
    lam: float | str = "improved",
    lam_z: float | None = None,
    weights: Any = None,
    noise_std: Any = None,
    nan_policy: str = "raise",
    solver: str = "auto",
    starts: int | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Estimate θ in y = simulator(x, θ) + discrepancy(x) + noise.

    By default θ̂ minimises r′(Φ + nλI)⁻¹r, where r is the residual and Φ a Matérn correlation matrix.

    Args:
        simulator: A torch function of `x`, `(N,)` or `(N, d)` like the data, and `theta`, `(p,)`. It
            returns `(N,)` or `(N, k)`, and each row depends only on that row of `x`.
        x: Inputs, `(n,)` or `(n, d)`: a tensor, an array, a list or pandas.
        y: Measurements, `(n,)`, or `(n, k)` for k outputs, each with its own discrepancy and scale.
        theta0: The start, as a sequence or `{name: value}`. Optional when all bounds are finite.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`. None or inf leaves a side open.
        method: "ko" (Kennedy–O'Hagan), "ls" (least squares), "l2", "sgasp" or "orthogonal".
        nu: Smoothness of the Matérn kernel.
        lengthscale: A number or one for each input; by default half of each input's range. "learn"
            chooses one for each input, by the criterion that `lam` names or else by maximum likelihood.
        lam: The noise ratio λ: a number, the rule "improved" or "standard", or chosen from
            the data by "gcv", "ml" or "reml". 0 is for data without noise. With `method="l2"` the
            default stands for "reml".
        lam_z: How strongly "sgasp" shrinks the discrepancy; by default √(‖range/ℓ‖/λ).
        weights: Relative precisions, for each row, output or value.
        noise_std: Known standard deviations of the noise, likewise or as one number. It replaces `lam`.
        nan_policy: "raise", or "omit" to drop missing values; the summary says how many.
        solver: "dense", "statespace" (one input), "lowrank", or "auto" for the fastest that is accurate enough.
        starts: How many starts to try. By default 8 to 24 when all bounds are finite, else 1.
        seed: Seeds the starts.
        device: Where to compute; by default where the data are.
        progress: Show a bar; by default only for long work on a terminal.
    """
    settings = parse_settings(
        noise_std is not None,
        method=method,
        nu=nu,
        lengthscale=lengthscale,
        lam=lam,
        lam_z=lam_z,
        solver=solver,
        starts=starts,
        seed=seed,
        progress=progress,
    )
    experiment = Experiment(simulator, x, y, weights=weights, noise_std=noise_std)
    return finish(pose([experiment], theta0, bounds, nan_policy, device), settings)


@torch.inference_mode(False)
def calibrate_joint(
    experiments: Sequence[Experiment],
    theta0: Any = None,
    *,
    bounds: Any = None,
    nan_policy: str = "raise",
    device: torch.device | str | None = None,
    **options: Any,
) -> Calibration:
    """Estimate one θ from several experiments, each with its own inputs and simulator.

    Every output has its own discrepancy and scale: θ̂ minimises Σ nₖ log Qₖ, so units do not matter.
    The other arguments are those of `calibrate`; `weights` and `noise_std` belong to each `Experiment`.
    """
    problem = pose(experiments, theta0, bounds, nan_policy, device)
    return finish(problem, parse_settings(experiments[0].noise_std is not None, **options))


def finish(problem: Problem, settings: Settings) -> Calibration:
    """Fit a checked problem, and raise its doubts."""
    outcome = fit_by_method(problem, settings)
    warn(*outcome.doubts)
    return Calibration(outcome.estimate, settings, outcome.converged, outcome.doubts)
