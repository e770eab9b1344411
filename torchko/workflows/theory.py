"""The quantities of the paper's theorems."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchko.core.checks import as_choice, as_table, as_tensor, check_finite, describe_rows, pick_device
from torchko.core.designs import grid, quadrature, sobol
from torchko.core.errors import FactorError, warn
from torchko.core.parameters import parse_parameters
from torchko.core.problem import build_problem
from torchko.core.simulators import SimulatorFunction
from torchko.core.table import parse_table
from torchko.estimation.fitting import Outcome, fit_problem
from torchko.estimation.settings import parse_settings

_MOST_NODES = 5000


@dataclass(frozen=True, eq=False)
class Limit:
    """What `limit_theta` returns.

    Attributes:
        theta: The minimiser, `(p,)`.
        error: An estimate of its numerical error, `(p,)`, from the last two refinements.
    """

    theta: Tensor
    error: Tensor


@dataclass(frozen=True)
class DesignQuality:
    """What `design_quality` returns.

    Attributes:
        fill_distance: h, the farthest that a point of the domain lies from the design.
        separation: q, the least distance between two points of the design.
        mesh_ratio: h / q. The paper's rates need it to stay bounded as n grows.
    """

    fill_distance: float
    separation: float
    mesh_ratio: float


def _box(domain: Any) -> tuple[np.ndarray, np.ndarray]:
    box = as_tensor(domain, "domain").numpy()
    if box.ndim != 2 or box.shape[1] != 2 or not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(f"domain must be [(low, high), ...], finite and with low < high, but is {domain!r}.")
    return box[:, 0], box[:, 1]


@torch.inference_mode(False)
def limit_theta(
    simulator: SimulatorFunction,
    truth: Callable[[Tensor], Tensor],
    domain: Any,
    theta0: Any = None,
    *,
    bounds: Any = None,
    nu: float = 2.5,
    lengthscale: Any = None,
    norm: str = "rkhs",
) -> Limit:
    """θ′ = argmin ‖truth − simulator(·, θ)‖, the value that θ̂ tends to as n grows.

    The RKHS norm is that of the interpolant on ever finer grids; the L2 norm is found by quadrature.

    Args:
        simulator: As in `calibrate`. It gets `(N,)` for one input and `(N, d)` for more.
        truth: Reality, as a torch function of the same `x`.
        domain: `[(low, high), ...]`, for one to three inputs.
        theta0: As in `calibrate`.
        bounds: As in `calibrate`.
        nu: As in `calibrate`, for the RKHS norm.
        lengthscale: For the RKHS norm; by default half of each side of the domain.
        norm: "rkhs", the limit of `method="ko"`, or "l2", that of least squares on an even design.
    """
    (low, high), parameters = _box(domain), parse_parameters(theta0, bounds, simulator)
    if len(low) > 3:
        raise ValueError(f"domain has {len(low)} inputs; limit_theta can resolve at most 3.")
    if isinstance(lengthscale, str):
        raise ValueError(f"lengthscale must be fixed to define the norm, but is {lengthscale!r}.")
    if as_choice(norm, "norm", ("rkhs", "l2")) == "l2":
        # Least squares has no kernel, but nu and lengthscale are accepted so that one call serves both norms.
        settings, designs = (
            parse_settings(False, method="ls"),
            [quadrature(low, high, power) for power in (10, 12, 14, 16)],
        )
    else:
        settings = parse_settings(False, nu=nu, lengthscale=lengthscale, lam=0, solver="dense")
        sides = [2**power + 1 for power in range(1, 12)]
        designs = [grid(low, high, side) for side in sides if len(parameters) < side ** len(low) <= _MOST_NODES]
    device, levels = pick_device(None, domain, theta0), list[Outcome]()
    for design in designs:
        x = as_tensor(design, "domain", device).squeeze(1)
        y = as_table(truth(x.clone()), "truth(x)", device)
        check_finite(y, "truth(x)")
        problem = build_problem(parameters, [(simulator, parse_table(x, y, device))])
        try:
            levels.append(fit_problem(problem, replace(settings, starts=1) if len(x) > 1100 else settings))
        except FactorError:
            break
        if len(x) > 100:
            parameters = replace(parameters, start=levels[-1].estimate.theta)
    if len(levels) < 3:
        raise ValueError("The kernel is too smooth to resolve the norm in float64. Lower nu or lengthscale.")
    warn(*levels[-1].doubts)
    squares = [each.estimate.point.misfits[0] / (each.estimate.problem.count if norm == "l2" else 1) for each in levels]
    before, last = np.abs(np.diff(squares[-3:]))
    exact = levels[-1].estimate.point.exact(1e8)
    if not exact and last > squares[-1] * (1e-3 if last > 0.8 * before else 0.1):
        warn(
            f"The norm does not settle: its square grew from {squares[-2]:.4g} to {squares[-1]:.4g} at the last "
            "refinement. The discrepancy may be too rough to have one, and then θ′ does not exist. Lower nu."
        )
    earlier, change = np.abs(np.diff([each.estimate.theta for each in levels[-3:]], axis=0))
    # If the changes shrink geometrically, this is the sum of those still to come.
    ratio = np.minimum(change / np.maximum(earlier, 1e-300), 0.9)
    error = change * np.maximum(1, 2 * ratio / (1 - ratio))
    error += 1e-9 * np.abs(levels[-1].estimate.theta)  # where the optimiser stops
    return Limit(problem.tensor(levels[-1].estimate.theta), problem.tensor(error))


def design_quality(x: Any, domain: Any) -> DesignQuality:
    """How evenly the points `x`, `(n,)` or `(n, d)`, fill the box `domain`, in the units of x.

    The fill distance is exact for one input. For more it comes from a search, and can only be too small.
    """
    (low, high), table = _box(domain), as_table(x, "x", "cpu")
    check_finite(table, "x")
    points = table.reshape(len(table), -1).numpy()
    if points.shape[1] != len(low) or len(points) < 2:
        raise ValueError(f"x needs at least 2 rows and {len(low)} columns, like domain, but is {points.shape}.")
    if (outside := (points < low) | (points > high)).any():
        raise ValueError(f"x lies outside domain in {describe_rows(torch.from_numpy(outside))}.")
    points, side = points - low, high - low
    tree = KDTree(points)
    separation = float(tree.query(points, k=2)[0][:, 1].min())
    if len(side) == 1:
        line = np.sort(points[:, 0])
        fill = float(max(line[0], side[0] - line[-1], np.diff(line).max() / 2))
    else:
        # Stretching the cloud past the box and clipping it puts candidates on the faces and corners too.
        far = (1.2 * sobol(max(2**14, 8 * len(points)), len(side), 0) - 0.1).clip(0, 1) * side
        far = far[np.argsort(tree.query(far)[0])[-64:]]
        for step in range(60):
            moves = np.vstack([0 * side, sobol(64, len(side), step) - 0.5]) * tree.query(far[:1])[0] * 0.8**step
            near = (far[:, None] + moves).clip(0, side)
            far = near[np.arange(len(far)), tree.query(near)[0].argmax(1)]
        fill = float(tree.query(far)[0].max())
    return DesignQuality(fill, separation, fill / separation if separation else math.inf)
