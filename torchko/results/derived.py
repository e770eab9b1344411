"""`Derived`: a function of θ, with its uncertainty by the delta method or from draws.

For a fit, the linear approximation is tried on a few draws of θ. Where it fails, many are taken.

The gradient g comes from differences over ever shorter steps. They start from the standard error,
which is the only scale that a parameter such as a date has. Long steps err by the function's
curvature and short ones by its rounding, so each entry takes the step at which the two are least.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_tensor
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.numerics import EPSILON
from torchko._utils.pickling import Versioned
from torchko._utils.types import ArrayLike
from torchko.emulation.emulator import listening
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.error import error_cov, error_root
from torchko.inference.uncertainty.theta_draws import draw_theta
from torchko.model.parameters.parameter_set import Box, ParameterSet
from torchko.results.posterior_prediction import equal_tails
from torchko.results.prediction import student_interval
from torchko.results.summary import to_error
from torchko.results.table import frame
from torchko.sampling.sample import PosteriorSample
from torchko.simulators.signatures import stems

if TYPE_CHECKING:
    from pandas import DataFrame

Quantity: TypeAlias = Callable[..., ArrayLike | float]
"""From θ, `(p,)`, or from parameters by name, to a number or an array."""

VectorFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

_FIRST_STEP = 0.25  # of the standard error, or of the bounds' width if that is less
_LEAST_FIRST_STEP = 1024  # in units of θ's last digit, for a fit without error
_LONGEST_LOG_STEP = 1.0  # an unbounded logarithm must not overflow
_SHRINKAGE = 4
_MOST_STEPS = 20  # down to 1e-12 of the first
_TOLERANCE = 1e-9  # strong correlations cancel most digits of the gradient
_TRIAL_DRAWS = 64
_DRAWS = 4096  # quasi-random, so they place the ends of a 95% interval to about 1%
_LINEAR = 0.1  # of the error: what the linear approximation may miss, in root mean square
_NORMAL_WIDTH = 3.92  # of a 95% interval, in standard deviations
_HEAVY = 2  # times what its interval implies: a larger standard deviation is all in the tails
_ROUNDINGS = 100
_FEW_FAILURES = 0.01  # a smaller share of the draws hardly moves an interval
_UNSEEN = 1e-4  # of its parts: a slope along a direction that no data see, if they all but cancel
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Versioned):
    """What `derive` returns. Each tensor has the shape of the function's result.

    Attributes:
        mean: The function at a fit's estimate, or its mean over a posterior's draws. For True or
            False, it is the chance of True.
        std: Its standard error by the delta method where that holds, and otherwise its standard
            deviation over draws of θ.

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
        """Student t intervals around `mean`, or equal-tailed ones if it comes from draws.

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
        limits = self._draws.quantile(tails, dim=0).movedim(0, -1)
        return limits.where(self.std[..., None] < math.inf, math.inf * (tails - 0.5))

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """A table for pandas.

        Args:
            level: The probability of each interval.

        Returns:
            A row for each `entry` of the flattened result, with the columns `estimate`, `stderr`,
            `lower` and `upper`.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> fit.derive(lambda theta: 1 / theta[0]).to_frame().shape
            (1, 4)
        """
        lower, upper = self.interval(level).unbind(-1)
        columns = {"estimate": self.mean, "stderr": self.std, "lower": lower, "upper": upper}
        return frame(columns, entry=range(self.mean.numel()))

    def __repr__(self) -> str:
        pairs = zip(self.mean.flatten().tolist(), self.std.flatten().tolist())
        texts = [f"{to_error(mean, std)} +/- {to_error(std, std)}" for mean, std in pairs]
        return f"[{', '.join(texts)}]" if self.mean.ndim else texts[0]

    def __getstate__(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std, "dof": self._dof, "draws": self._draws}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Derived.__init__(self, state["mean"], state["std"], state["dof"], state["draws"])


def derive_from_solution(
    solution: Solution, function: Quantity
) -> tuple[Derived, list[Diagnostic]]:
    problem = solution.problem
    quantity = _Quantity(function, problem.parameters)

    def at(theta: np.ndarray) -> np.ndarray:
        physical = problem.parameters.to_physical(problem.tensor(theta))
        return quantity(physical).cpu().numpy()

    with listening() as of_emulators:
        centre = at(solution.theta)
    if not np.isfinite(centre).all():
        raise ValueError(
            f"function must be finite at the estimate, {problem.box.describe(solution.theta)}, "
            f"but gives {centre.tolist()}."
        )
    with listening():
        stds, draws = _spread(lambda theta: at(theta).ravel(), centre.ravel(), solution)
    diagnostics = [*dict.fromkeys(of_emulators), *quantity.doubts(centre.shape)]
    mean, std = problem.tensor(centre), problem.tensor(stds).reshape(centre.shape)
    if draws is None:
        return Derived(mean, std, solution.dof), diagnostics
    kept = problem.tensor(draws).reshape(-1, *centre.shape)
    if len(kept) < (1 - _FEW_FAILURES) * _DRAWS:
        message = (
            f"function is not finite at {1 - len(kept) / _DRAWS:.0%} of the likely values of "
            "theta, which were left out. Exclude them by bounds or log=True, and fit again."
        )
        diagnostics.append(Diagnostic.warning("derive_not_finite", message))
    return Derived(kept.mean(0) if quantity.is_event else mean, std, _draws=kept), diagnostics


def derive_from_sample(
    sample: PosteriorSample, function: Quantity
) -> tuple[Derived, list[Diagnostic]]:
    parameters = sample.problem.parameters
    quantity = _Quantity(function, parameters)
    with listening() as of_emulators:
        values = list(map(quantity, sample.physical_theta))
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
    diagnostics = [*dict.fromkeys(of_emulators), *quantity.doubts(shapes[0])]
    return Derived(draws.mean(0), draws.std(0), _draws=draws), diagnostics


class _Quantity:
    """A user's function, as one from a tensor of all the parameters to a tensor.

    Attributes:
        is_event: Whether it has given True or False.
    """

    def __init__(self, function: Quantity, parameters: ParameterSet) -> None:
        if not callable(function):
            raise TypeError(
                "function must be a function of theta, such as lambda theta: 1 / theta[0], "
                f"but is {function!r}."
            )
        self._function = function
        self._names = parameters.names
        self._places = _places_by_name(function, parameters.names)
        self.is_event = False

    @torch.no_grad()
    def __call__(self, theta: Tensor) -> Tensor:
        try:
            value = self._on_either(theta)
        except (TypeError, IndexError) as error:
            if self._places is None:
                first = self._names[0]
                error.add_note(
                    f"derive calls function(theta) with one tensor, in the order "
                    f"{list(self._names)}. Write theta[0] for {first}, or take parameters by name "
                    f"after a star, as in lambda *, {first}: ..."
                )
            raise
        kind = getattr(value, "dtype", type(value))
        self.is_event = kind is bool or str(kind) in ("bool", "torch.bool")
        return as_tensor(value, "The result of function", theta.device)

    def doubts(self, shape: tuple[int, ...]) -> list[Diagnostic]:
        """A function of all of θ, with a result of this `shape`, that seems meant for one entry."""
        code = getattr(self._function, "__code__", None)
        name = code.co_varnames[0] if code is not None and code.co_argcount else None
        if name not in stems(self._names) or shape != (len(self._names),) or shape == (1,):
            return []
        message = (
            f"function's argument {name} was given all the parameters, {list(self._names)}. "
            f"To take that one alone, put a star before it, as in lambda *, {name}: ..."
        )
        return [Diagnostic.warning("derive_argument", message)]

    def _on_either(self, theta: Tensor) -> Any:
        """NumPy code that mixes θ with its own arrays fails on a tensor, and then gets an array."""
        try:
            return self._on(theta.clone())
        except TypeError as error:
            try:
                return self._on(theta.cpu().numpy().copy())
            except (TypeError, AttributeError):
                raise error from None

    def _on(self, theta: Any) -> Any:
        if self._places is None:
            return self._function(theta)
        return self._function(**{name: theta[place] for name, place in self._places.items()})


def _places_by_name(function: Quantity, names: tuple[str, ...]) -> dict[str, Any] | None:
    """What each keyword takes of θ; None for a function that has a positional argument.

    The name of a parameter that differs between groups takes the values of them all.
    """
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # it has no signature
        return None
    if not arguments or arguments[0].kind < inspect.Parameter.KEYWORD_ONLY:
        return None
    places: dict[str, Any] = {}
    for argument in arguments:
        of_groups = [place for place, stem in enumerate(stems(names)) if stem == argument.name]
        if argument.kind is argument.VAR_KEYWORD:
            places |= {name: place for place, name in enumerate(names)}
        elif of_groups:
            is_plain = argument.name in names
            places[argument.name] = names.index(argument.name) if is_plain else of_groups
        elif argument.default is argument.empty:
            raise TypeError(
                f"function takes {argument.name}, but the parameters are {list(names)}."
            )
    return places


def _spread(
    function: VectorFunction, centre: np.ndarray, solution: Solution
) -> tuple[np.ndarray, np.ndarray | None]:
    """The standard error of each value, and their draws unless the linear approximation holds."""
    theta, box = solution.theta, solution.problem.box
    gradient = _gradient(function, len(centre), solution)
    if solution.dof <= 0 or not len(theta):
        return np.where(gradient.any(1), math.inf, 0.0), None
    root = error_root(solution)
    unseen = solution.unseen_directions
    is_lost = (abs(gradient @ unseen.T) > _UNSEEN * abs(gradient) @ abs(unseen.T)).any(1)
    # Through the root, since g′ cov g cancels all its digits if the parameters correlate strongly.
    std = np.where(is_lost, math.inf, np.linalg.norm(gradient @ root.T, axis=1))

    def at_draws(count: int, dof: float) -> tuple[np.ndarray, np.ndarray]:
        thetas = draw_theta(theta, root, dof, box, count)
        return thetas, np.array([_or_nan(function, one, len(centre)) for one in thetas])

    thetas, values = at_draws(_TRIAL_DRAWS, math.inf)
    with np.errstate(all="ignore"):
        missed = np.sqrt(np.square(values - centre - (thetas - theta) @ gradient.T).mean(0))
    rounding = _ROUNDINGS * EPSILON * (abs(centre) + abs(gradient) @ abs(theta))
    # A function that is flat here may still step further out than so few draws reach.
    is_flat = (std == 0).all()
    if ((missed <= _LINEAR * std + rounding) | is_lost).all() and not is_flat:
        return std, None
    _, values = at_draws(_DRAWS, solution.dof)
    values = values[np.isfinite(values).all(1)]
    if len(values) < 2:
        raise ValueError(
            "function is not finite at the likely values of theta around the estimate."
        )
    std = values.std(0, ddof=1)
    of_interval = np.ptp(np.quantile(values, equal_tails(0.95), axis=0), axis=0) / _NORMAL_WIDTH
    # Beside a pole there is no variance, and the draws' own would be that of a few of them.
    std = np.where((std > _HEAVY * of_interval) & (of_interval > 0), of_interval, std)
    return np.where(is_lost, math.inf, std), values


def _or_nan(function: VectorFunction, theta: np.ndarray, count: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        try:
            values = function(theta)
        except (ValueError, ArithmeticError):  # how `math` says that θ left its domain
            return np.full(count, math.nan)
    if len(values) != count:
        raise ValueError(f"function must always give {count} values, but gave {len(values)}.")
    return values


def _gradient(function: VectorFunction, count: int, solution: Solution) -> np.ndarray:
    """`(count, p)`."""
    theta = solution.theta
    box = solution.problem.box
    stderr = np.sqrt(error_cov(solution).diagonal())
    steps = _FIRST_STEP * np.where(np.isfinite(stderr), stderr, box.scale)
    steps = np.maximum(steps, _LEAST_FIRST_STEP * np.spacing(np.abs(theta)))
    steps = np.minimum(steps, _FIRST_STEP * box.width)
    steps = np.where(box.log, np.minimum(steps, _LONGEST_LOG_STEP), steps)
    gradient = np.zeros((count, len(theta)))
    for index, step in enumerate(steps):
        gradient[:, index] = _derivative(function, theta, index, step, box)
    return gradient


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
