"""The value θ′ that θ̂ tends to as the data grow.

θ′ minimises a norm of the discrepancy over the whole domain. The RKHS norm of a function is the
limit of that of its interpolants on ever finer grids, which is √(r′Φ⁻¹r), and the L2 norm is the
limit of quadratures. So θ′ is the limit of fits to noiseless data on a sequence of designs, and the
last steps of that sequence show its error, and whether the norm is finite at all.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_choice, as_table, as_tensor, check_finite, pick_device
from torchko._utils.designs import grid, quadrature
from torchko._utils.diagnostics import Diagnostic, FactorError, emit
from torchko._utils.numerics import TINY
from torchko._utils.pickling import Versioned
from torchko._utils.types import ArrayLike, Bounds, SimulatorFunction
from torchko.api.domain import Domain, parse_domain
from torchko.inference.diagnostics.checks import WORSE_THAN_CONSTANT
from torchko.inference.methods.solve import solve
from torchko.inference.problem import Member, build_problem
from torchko.inference.settings import DEFAULT_NU, Settings, parse_settings
from torchko.inference.solution import Solution
from torchko.model.data.parsing import parse_data
from torchko.model.param import Starts
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.simulators.base import parameters_of, refuse_series

_MOST_NODES = 5000  # each grid is factored densely
_MOST_INPUTS = 3  # with more, fewer than three grids stay under _MOST_NODES
_GRID_POWERS = range(1, 12)  # a side has 2^power + 1 nodes, so each grid contains the last
_QUADRATURE_POWERS = (10, 12, 14, 16)  # 2^power nodes, which are cheap without a kernel
_LEAST_REFINEMENTS = 3  # a rate of convergence needs two changes
_WARM_START_NODES = 100  # a finer design gives a θ good enough to start the next fit from
_SINGLE_START_NODES = 1100  # above this, more starts cost much and find nothing new

_EXACT_MARGIN = 1e8  # within this many roundings the norm is 0, and its changes mean nothing
_STALLED = 0.8  # a change above this share of the one before is hardly shrinking
# The largest change of the squared norm, as a share of it, that counts as settled.
_SETTLED = 0.1
_SETTLED_IF_STALLED = 1e-3

_SLOWEST_RATE = 0.9  # keeps the sum of the changes still to come finite
_SAFETY = 2  # on that sum, since its rate comes from only two changes
_OPTIMISER_ERROR = 1e-9  # relative; the optimiser stops about here


@dataclass(frozen=True, eq=False)
class Limit(Versioned):
    """What `limit_theta` returns.

    Attributes:
        theta: The minimiser, `(p,)`.
        error: An estimate of its numerical error, `(p,)`, from the last two refinements.

    Example:
        >>> from torchko.theory import limit_theta
        >>> limit = limit_theta(lambda x, t: t[0] * x, lambda x: x**2, [(0, 1)], [1], norm="l2")
        >>> abs(limit.theta.item() - 0.75) <= limit.error.item() < 1e-6
        True
    """

    theta: Tensor
    error: Tensor

    def __getstate__(self) -> dict[str, Any]:
        return {"theta": self.theta, "error": self.error}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 had the same keys.
        Limit.__init__(self, state["theta"], state["error"])


def limit_theta(
    simulator: SimulatorFunction,
    truth: Callable[[Tensor], Tensor],
    domain: ArrayLike,
    theta0: Starts = None,
    *,
    bounds: Bounds = None,
    nu: float = DEFAULT_NU,
    lengthscale: ArrayLike | None = None,
    norm: str = "rkhs",
) -> Limit:
    """θ′ = argmin ‖truth − simulator(·, θ)‖, the value that θ̂ tends to as n grows.

    The RKHS norm is that of the interpolant on ever finer grids; the L2 norm is found by
    quadrature. If the norm does not settle, a `CalibrationWarning` says so.

    Args:
        simulator: As in `calibrate`. It gets `(N,)` for one input and `(N, d)` for more.
        truth: Reality, as a torch function of the same `x`.
        domain: `[(low, high), ...]`, for one to three inputs.
        theta0: As in `calibrate`.
        bounds: As in `calibrate`.
        nu: As in `calibrate`, for the RKHS norm.
        lengthscale: For the RKHS norm; by default half of each side of the domain.
        norm: "rkhs", the limit of `method="ko"`, or "l2", that of least squares on an even design.

    Returns:
        θ′, and an estimate of its numerical error.

    Raises:
        ValueError: If an argument is not valid, if `truth` is not finite, or if the kernel is too
            smooth for its norm to be resolved in float64.

    Example:
        >>> from torchko.theory import limit_theta
        >>> limit = limit_theta(lambda x, t: t[0] * x, lambda x: x**2, [(0, 1)], [1], norm="l2")
        >>> round(limit.theta.item(), 6)
        0.75
    """
    with torch.inference_mode(False):
        box = parse_domain(domain)
        refuse_series(simulator, "limit_theta", "runs it on rows of its own")
        parameters = parameters_of(simulator, theta0, bounds, "limit_theta")
        if box.dimension > _MOST_INPUTS:
            raise ValueError(
                f"domain has {box.dimension} inputs; "
                f"limit_theta can resolve at most {_MOST_INPUTS}."
            )
        if isinstance(lengthscale, str):
            raise ValueError(
                f"lengthscale must be fixed to define the norm, but is {lengthscale!r}."
            )
        if as_choice(norm, "norm", ("rkhs", "l2")) == "l2":
            # nu and lengthscale are accepted here too, so that one call serves both norms.
            settings = parse_settings(False, method="ls")
            designs = [quadrature(box.low, box.high, power) for power in _QUADRATURE_POWERS]
        else:
            settings = parse_settings(False, nu=nu, lengthscale=lengthscale, lam=0, solver="dense")
            designs = _nested_grids(box, len(parameters.free))
        device = pick_device(None, domain, theta0)
        members = (_noiseless_data(simulator, truth, design, device) for design in designs)
        solutions = _refine(parameters, members, settings)
        limit = _extrapolate(solutions)
    # The limit is what it is, however far the simulator stays from the truth.
    fitting = [found for found in solutions[-1].diagnostics if found.code != WORSE_THAN_CONSTANT]
    emit([*fitting, *_unsettled_norm(solutions, norm)])
    return limit


def _nested_grids(box: Domain, parameter_count: int) -> list[np.ndarray]:
    """The grids that have more nodes than there are parameters, and can still be factored."""
    sides = [2**power + 1 for power in _GRID_POWERS]
    usable = [side for side in sides if parameter_count < side**box.dimension <= _MOST_NODES]
    return [grid(box.low, box.high, side) for side in usable]


def _noiseless_data(
    simulator: SimulatorFunction,
    truth: Callable[[Tensor], Tensor],
    design: np.ndarray,
    device: torch.device,
) -> Member:
    x = as_tensor(design, "domain", device).squeeze(1)
    y = as_table(truth(x.clone()), "truth(x)", device)
    check_finite(y, "truth(x)")
    return Member(simulator, *parse_data(x, y, device))


def _refine(
    parameters: ParameterSet, members: Iterable[Member], settings: Settings
) -> list[Solution]:
    """Fit the data on each design, from coarse to fine, until Φ can no longer be factored."""
    solutions = []
    for member in members:
        nodes = len(member.dataset.x)
        problem = build_problem(parameters, [member])
        if nodes > _SINGLE_START_NODES:
            settings = replace(settings, starts=1)
        try:
            solution = solve(problem, settings)
        except FactorError:
            break
        solutions.append(solution)
        if nodes > _WARM_START_NODES:
            parameters = parameters.with_start(solution.theta)
    if len(solutions) < _LEAST_REFINEMENTS:
        raise ValueError(
            "The kernel is too smooth to resolve the norm in float64. Lower nu or lengthscale."
        )
    return solutions


def _extrapolate(solutions: Sequence[Solution]) -> Limit:
    """The finest θ. Its error is the sum of the changes to come, if they shrink geometrically."""
    problem = solutions[-1].problem
    free = problem.tensor(np.array([solution.theta for solution in solutions]))
    thetas = problem.parameters.to_physical(free).cpu().numpy()
    earlier_change, last_change = np.abs(np.diff(thetas[-_LEAST_REFINEMENTS:], axis=0))
    rate = np.minimum(last_change / np.maximum(earlier_change, TINY), _SLOWEST_RATE)
    error = last_change * np.maximum(1, _SAFETY * rate / (1 - rate))
    places = problem.parameters.places
    error[places] += _OPTIMISER_ERROR * np.abs(thetas[-1, places])
    return Limit(problem.tensor(thetas[-1]), problem.tensor(error))


def _unsettled_norm(solutions: Sequence[Solution], norm: str) -> list[Diagnostic]:
    """A warning if the norm is still growing at the finest design."""
    if solutions[-1].linearisation.is_exact(_EXACT_MARGIN):
        return []
    squares = [_squared_norm(solution, norm) for solution in solutions[-_LEAST_REFINEMENTS:]]
    earlier_change, last_change = np.abs(np.diff(squares))
    tolerance = _SETTLED_IF_STALLED if last_change > _STALLED * earlier_change else _SETTLED
    if last_change <= tolerance * squares[-1]:
        return []
    message = (
        f"The norm does not settle: its square grew from {squares[-2]:.4g} to {squares[-1]:.4g} "
        "at the last refinement. The discrepancy may be too rough to have one, and then the limit "
        "does not exist. Lower nu."
    )
    return [Diagnostic.warning("norm_unsettled", message)]


def _squared_norm(solution: Solution, norm: str) -> float:
    """r′Φ⁻¹r, or for the L2 norm the mean of r²."""
    misfit = solution.linearisation.misfits[0]
    return misfit / solution.problem.count if norm == "l2" else misfit
