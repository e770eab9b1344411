"""Calibration in one call."""

from typing import Any

import torch

from torchko.core.checks import pick_device
from torchko.core.errors import warn
from torchko.core.observations import parse_table
from torchko.core.parameters import parse_parameters
from torchko.core.problem import Problem, build_problem
from torchko.core.simulators import SimulatorFunction
from torchko.estimation.fitting import fit_problem
from torchko.estimation.settings import Settings, parse_settings
from torchko.workflows.calibration import Calibration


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
            returns `(N,)`, and each row depends only on that row of `x`.
        x: Inputs, `(n,)` or `(n, d)`: a tensor, an array, a list or pandas.
        y: Measurements, `(n,)`.
        theta0: The start, as a sequence or `{name: value}`. Optional when all bounds are finite.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`. None or inf leaves a side open.
        method: "ko" (Kennedy–O'Hagan) or "ls" (least squares).
        nu: Smoothness of the Matérn kernel.
        lengthscale: A number or one for each input; by default half of each input's range. "learn"
            chooses one for each input, by the criterion that `lam` names or else by maximum likelihood.
        lam: The noise ratio λ: a number, the rule "improved" or "standard", or chosen from
            the data by "gcv", "ml" or "reml". 0 is for data without noise.
        solver: "dense", "statespace" (one input), "lowrank", or "auto" for the fastest that is accurate enough.
        starts: How many starts to try. By default 8 to 24 when all bounds are finite, else 1.
        seed: Seeds the starts.
        device: Where to compute; by default where the data are.
        progress: Show a bar; by default only for long work on a terminal.
    """
    settings = parse_settings(
        method=method,
        nu=nu,
        lengthscale=lengthscale,
        lam=lam,
        solver=solver,
        starts=starts,
        seed=seed,
        progress=progress,
    )
    table = parse_table(x, y, pick_device(device, x, y))
    return finish(build_problem(parse_parameters(theta0, bounds), [(simulator, table)]), settings)


def finish(problem: Problem, settings: Settings) -> Calibration:
    """Fit a checked problem, and raise its doubts."""
    outcome = fit_problem(problem, settings)
    for doubt in outcome.doubts:
        warn(doubt)
    return Calibration(outcome.estimate, settings, outcome.converged, outcome.doubts)
