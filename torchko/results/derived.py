"""`Derived`: a function of θ, with its uncertainty by the delta method or from draws.

The gradient g comes from differences over ever shorter steps. They start from the standard error,
which is the only scale that a parameter such as a date has. Long steps err by the function's
curvature and short ones by its rounding, so each entry takes the step at which the two are least.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_tensor
from torchko._utils.numerics import EPSILON
from torchko._utils.pickling import Versioned
from torchko._utils.types import ArrayLike
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.error import error_cov, error_root
from torchko.model.parameters.parameter_set import Box, ParameterSet
from torchko.results.posterior_prediction import equal_tails
from torchko.results.prediction import student_interval
from torchko.results.summary import to_error
from torchko.sampling.sample import PosteriorSample

Quantity: TypeAlias = Callable[[Tensor], ArrayLike | float]
"""From θ, `(p,)`, to a number or an array."""

VectorFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

_FIRST_STEP = 0.25  # of the standard error, or of the bounds' width if that is less
_LEAST_FIRST_STEP = 1024  # in units of θ's last digit, for a fit without error
_LONGEST_LOG_STEP = 1.0  # an unbounded logarithm must not overflow
_SHRINKAGE = 4
_MOST_STEPS = 20  # down to 1e-12 of the first
_TOLERANCE = 1e-9  # strong correlations cancel most digits of the gradient
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Versioned):
    """What `derive` returns. Each tensor has the shape of the function's result.

    Attributes:
        mean: The function at a fit's estimate, or its mean over a posterior's draws.
        std: Its standard error by the delta method, or its standard deviation over the draws.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
        >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1], method="ls")
        >>> fit.derive(lambda theta: 1 / theta[0])
        0.50167 +/- 0.00522
    """

    mean: Tensor
    std: Tensor
    _dof: float = np.inf
    _draws: Tensor | None = None

    def interval(self, level: float = 0.95) -> Tensor:
        """Student t intervals around `mean` for a fit, and equal-tailed ones for a posterior.

        Args:
            level: The probability of each interval.

        Returns:
            Lower and upper limits along a new last axis.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> low, high = fit.derive(lambda theta: 1 / theta[0]).interval(0.9).tolist()
            >>> low < 0.5 < high
            True
        """
        if self._draws is None:
            return student_interval(self.mean, self.std, self._dof, level)
        tails = self._draws.new_tensor(equal_tails(level))
        return self._draws.quantile(tails, dim=0).movedim(0, -1)

    def __repr__(self) -> str:
        pairs = zip(self.mean.flatten().tolist(), self.std.flatten().tolist())
        texts = [f"{to_error(mean, std)} +/- {to_error(std, std)}" for mean, std in pairs]
        return f"[{', '.join(texts)}]" if self.mean.ndim else texts[0]

    def __getstate__(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std, "dof": self._dof, "draws": self._draws}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Derived.__init__(self, state["mean"], state["std"], state["dof"], state["draws"])


def derive_from_solution(solution: Solution, function: Quantity) -> Derived:
    problem = solution.problem

    def at(theta: np.ndarray) -> Tensor:
        physical = problem.parameters.to_physical(problem.tensor(theta))
        return _evaluate(function, physical, problem.parameters)

    mean = at(solution.theta)
    if not mean.isfinite().all():
        raise ValueError(
            f"function must be finite at the estimate, {problem.box.describe(solution.theta)}, "
            f"but gives {mean.tolist()}."
        )
    std = _propagated_std(lambda theta: at(theta).flatten().cpu().numpy(), solution)
    return Derived(mean, problem.tensor(std).reshape(mean.shape), solution.dof)


def derive_from_sample(sample: PosteriorSample, function: Quantity) -> Derived:
    parameters = sample.problem.parameters
    values = [_evaluate(function, theta, parameters) for theta in sample.physical_theta]
    shapes = sorted({tuple(value.shape) for value in values})
    if len(shapes) > 1:
        raise ValueError(f"function must give one shape at every draw, but gives {shapes}.")
    draws = torch.stack(values)
    failed = ~draws.reshape(len(draws), -1).isfinite().all(1)
    if failed.any():
        example = parameters.free.describe(sample.theta[failed][0])
        raise ValueError(
            f"function must be finite at every draw, but is not at {int(failed.sum()):,} of "
            f"{len(draws):,}, such as {example}. Change it, or exclude such values by bounds."
        )
    return Derived(draws.mean(0), draws.std(0), _draws=draws)


@torch.no_grad()
def _call(function: Callable[[Any], Any], theta: Tensor) -> Any:
    """NumPy code that mixes θ with its own arrays fails on a tensor, so it then gets an array."""
    try:
        return function(theta.clone())
    except TypeError as error:
        try:
            return function(theta.cpu().numpy().copy())
        except (TypeError, AttributeError):
            raise error from None


def _evaluate(function: Quantity, theta: Tensor, parameters: ParameterSet) -> Tensor:
    if not callable(function):
        raise TypeError(
            "function must be a function of theta, such as lambda theta: 1 / theta[0], "
            f"but is {function!r}."
        )
    try:
        value = _call(function, theta)
    except (TypeError, IndexError) as error:
        names = parameters.names
        error.add_note(
            f"derive calls function(theta) with one tensor, in the order {list(names)}. "
            f"Write theta[0] for {names[0]}."
        )
        raise
    return as_tensor(value, "The result of function", theta.device)


def _propagated_std(function: VectorFunction, solution: Solution) -> np.ndarray:
    """The standard error of each value; inf where it depends on a parameter that has none."""
    theta = solution.theta
    box = solution.problem.box
    stderr = np.sqrt(error_cov(solution).diagonal())
    known = np.isfinite(stderr)
    steps = _FIRST_STEP * np.where(known, stderr, box.scale)
    steps = np.maximum(steps, _LEAST_FIRST_STEP * np.spacing(np.abs(theta)))
    steps = np.minimum(steps, _FIRST_STEP * box.width)
    steps = np.where(box.log, np.minimum(steps, _LONGEST_LOG_STEP), steps)

    gradient = np.zeros((len(function(theta)), len(theta)))
    for index, step in enumerate(steps):
        gradient[:, index] = _derivative(function, theta, index, step, box)
    # Through the root, since g′ cov g cancels all its digits if the parameters correlate strongly.
    std = np.linalg.norm(gradient[:, known] @ error_root(solution)[:, known].T, axis=1)
    return np.where(gradient[:, ~known].any(1), math.inf, std)


def _derivative(
    function: VectorFunction, theta: np.ndarray, index: int, step: float, box: Box
) -> np.ndarray:
    best = np.array(math.nan)
    least_error = np.array(math.inf)
    previous = np.array(math.nan)
    for power in range(_MOST_STEPS):
        slope, rounding = _secant(function, theta, index, step / _SHRINKAGE**power, box)
        error = np.abs(slope - previous) + rounding
        best = np.where(error < least_error, slope, best)
        least_error = np.fmin(error, least_error)
        if np.all((least_error <= _TOLERANCE * np.abs(best)) | (least_error <= rounding)):
            break
        previous = slope
    if np.isnan(best).any():
        raise ValueError(
            f"function must be finite around the estimate, {box.describe(theta)}, but is not "
            f"when {box.names[index]} changes slightly."
        )
    return best


def _secant(
    function: VectorFunction, theta: np.ndarray, index: int, step: float, box: Box
) -> tuple[np.ndarray, np.ndarray]:
    """The slope across θ, within the bounds, and what rounding can add to it. NaN if it fails."""
    failure = np.array(math.nan)
    shift = np.zeros(len(theta))
    shift[index] = step
    low = box.clip(theta - shift)
    high = box.clip(theta + shift)
    width = high[index] - low[index]
    with np.errstate(all="ignore"):
        try:
            values = np.stack([function(low), function(high)])
        except (ValueError, ArithmeticError):  # how `math` says that the step left its domain
            return failure, failure
        # A result that went through torch.tensor([...]) has only the digits of float32.
        is_single = (values.astype(np.float32) == values).all(0)
        rounding = np.where(is_single, _SINGLE_EPSILON, EPSILON) * np.abs(values).max(0) / width
        slope = (values[1] - values[0]) / width
    return np.where(np.isfinite(slope), slope, math.nan), rounding
