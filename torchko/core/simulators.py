"""A user's simulator, behind the checks that let the rest of the package trust it."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko.core import derivatives
from torchko.core.checks import all_finite
from torchko.core.parameters import NO_PARAMETERS, Parameters

SimulatorFunction = Callable[[Tensor, Tensor], Tensor]
_CHECKED_ROWS = 200
_NUMPY = "Wrap NumPy code in torchko.from_numpy."
_ADVICE = f"Use only torch operations on theta: no .item(), float(), math or torch.tensor([...]). {_NUMPY}"
# Lets an adapter keep its differences within the bounds, however deeply the user has wrapped it.
_IN_FORCE: ContextVar[tuple["Simulator", Tensor] | None] = ContextVar("simulator", default=None)


def running_function() -> SimulatorFunction | None:
    """The user's simulator that the package is now running, if any."""
    return running[0].function if (running := _IN_FORCE.get()) else None


def report_precision(precision: float) -> None:
    """Tell the running simulator that it holds an adapter whose values have this relative error."""
    if running := _IN_FORCE.get():
        running[0].precisions.add(precision)


def parameters_in_force(theta: Tensor) -> Parameters:
    """Bounds and scales for an adapter's θ: the running simulator's, for each entry that was passed on unchanged."""
    running = _IN_FORCE.get()
    outer, given = (running[0].parameters, running[1]) if running else (NO_PARAMETERS, theta[:0])
    count = len(theta)
    lower, upper, scale = np.full(count, -np.inf), np.full(count, np.inf), np.ones(count)
    values, known = theta.tolist(), given.tolist()
    for index, value in enumerate(values):
        scale[index] = abs(value) or 1.0
        if value in known:
            own = index if values == known else known.index(value)
            lower[index], upper[index], scale[index] = outer.lower[own], outer.upper[own], outer.scale[own]
    return Parameters(("",) * count, np.zeros(count), lower, upper, scale)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Takes `(N, d)` inputs and gives `(N, outputs)`, whatever ranks `function` uses."""

    function: SimulatorFunction
    parameters: Parameters
    flat: bool
    outputs: int = 1
    mode: str = "reverse"
    precisions: set[float] = field(default_factory=lambda: {1e-14})

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"simulator must be a function of (x, theta), but is {self.function!r}.")

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        if x.shape[1] == 1 and bool((x[1:] < x[:-1]).any()):
            # The data arrive sorted, so code such as SciPy's odeint would fail only when it came to predict.
            order = x[:, 0].argsort()
            return self._run(x[order], theta)[order.argsort()]
        return self._run(x, theta)

    def _run(self, x: Tensor, theta: Tensor) -> Tensor:
        token = _IN_FORCE.set((self, theta))
        try:
            value = self.function((x[:, 0] if self.flat else x).clone(), theta.clone())
        except RuntimeError as error:
            if "dtype" in str(error) or "Double" in str(error):
                error.add_note("The simulator runs in float64; make its own tensors with x.new_tensor or .double().")
            raise
        finally:
            _IN_FORCE.reset(token)
        if not isinstance(value, Tensor) or value.is_complex():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"The simulator must return a real torch tensor, but returned {found}. {_NUMPY}")
        shapes = [(len(x),), (len(x), 1)] if self.outputs == 1 else [(len(x), self.outputs)]
        if value.shape not in shapes:
            raise ValueError(
                f"The simulator returned shape {tuple(value.shape)} for x of shape "
                f"{tuple(x.shape[: 2 - self.flat])}; it must return {' or '.join(map(str, shapes))}: one row "
                f"for each of those inputs, and one column for each of y's {self.outputs}."
            )
        return value.to(x.device, torch.float64).reshape(len(x), self.outputs)

    def linearise(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The value `(N, outputs)` and its slopes in θ, `(p, N, outputs)`."""
        function = partial(self, x)
        if not len(theta):
            return function(theta), x.new_empty(0, len(x), self.outputs)
        if self.mode == "differences":
            return derivatives.differences(function, theta, self.parameters)
        differentiate = derivatives.reverse_twice if self.mode == "reverse" else derivatives.forward_mode
        value, slopes = differentiate(function, theta)
        if not all_finite(slopes) and all_finite(value):
            # Autograd makes 0 · ∞ of harmless cases such as sqrt(x / θ) at x = 0.
            slopes = slopes.where(slopes.isfinite(), derivatives.differences(function, theta, self.parameters)[1])
        return value, slopes

    def checked(self, x: Tensor, theta: Tensor) -> "Simulator":
        """This simulator, in the first mode whose Jacobian at `theta` agrees with differences."""
        if getattr(self.function, "differenced", False):
            return self
        x = some_rows(x)
        function = partial(self, x)
        for mode in dict.fromkeys((self.mode, "reverse", "forward")):
            candidate = replace(self, mode=mode)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # torch's hints about .item(); the error below says more
                    slopes = candidate.linearise(x, theta)[1]
            except (RuntimeError, TypeError):
                continue
            if mode == "differences" or not any(self._disagreement(function, theta, slopes)):
                return candidate
        # Adjoint solvers and custom functions may be right in plain reverse mode, and only there.
        self.check_gradient(x, theta)
        return replace(self, mode="differences")

    def _disagreement(self, function: derivatives.Function, theta: Tensor, slopes: Tensor) -> list[bool]:
        return derivatives.disagreement(function, theta, self.parameters, slopes, max(self.precisions))

    def check_gradient(self, x: Tensor, theta: Tensor) -> None:
        if any(wrong := self.broken_gradients(x, theta)):
            raise ValueError(
                f"The simulator breaks the autograd graph for {self.parameters.named(wrong)}: its gradient "
                f"disagrees with finite differences at {self.parameters.describe(theta)}. {_ADVICE}"
            )

    def broken_gradients(self, x: Tensor, theta: Tensor) -> list[bool]:
        """For each parameter, whether a plain backward pass disagrees with differences."""
        if getattr(self.function, "differenced", False):
            return [False] * len(theta)
        x, theta = some_rows(x), theta.detach().clone().requires_grad_()
        with torch.no_grad():
            slopes = derivatives.differences(partial(self, x), theta, self.parameters)[1].nan_to_num(0, 0, 0)
        wrong = []
        for index, slope in enumerate(slopes):
            # Weighing the rows by the slope itself keeps their terms from cancelling.
            weight = slope / slope.square().sum(0).clamp_min(1e-300)

            def total(theta: Tensor, weight: Tensor = weight) -> Tensor:
                return (self(x, theta) * weight).sum().reshape(1, 1)

            try:
                with torch.enable_grad(), warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    value = total(theta)
                    found = torch.autograd.grad(value, theta, allow_unused=True)[0] if value.requires_grad else None
            except (RuntimeError, TypeError) as error:
                raise ValueError(f"The simulator cannot be differentiated: {error} {_ADVICE}") from error
            found = torch.zeros_like(theta) if found is None else found
            wrong.append(self._disagreement(total, theta, found[:, None, None])[index])
        return wrong

    @torch.no_grad()
    def check_start(self, x: Tensor, theta: Tensor) -> None:
        """Refuse a simulator that is not finite at `theta`, or whose rows depend on each other."""
        value = self(x, theta)
        if not all_finite(value):
            row = x[(~value.isfinite()).any(1)][0].tolist()
            raise ValueError(
                f"The simulator is not finite at the start, {self.parameters.describe(theta)}, "
                f"for example at x = {row[0] if self.flat else row}. Change theta0 or bounds."
            )
        if len(x) < 3:
            return
        # Leaves out both ends, keeps the order, and spaces the rest unevenly.
        rows = some_rows(torch.arange(1, len(x) - 1, device=x.device))
        rows = rows[rows != rows[len(rows) // 3]] if len(rows) > 2 else rows
        rule = "each row of its output must depend only on that row of x, and on theta"
        # Those may still hold a column's extremes, but two pairs from their ends cannot both.
        subsets = [rows, rows[:2], rows[-2:]] if len(rows) > 3 else [rows]
        try:
            rows, again = torch.cat(subsets), torch.cat([self(x[subset], theta) for subset in subsets])
        except (RuntimeError, IndexError, ValueError) as error:
            raise ValueError(f"The simulator failed on a subset of the rows ({error}); {rule}.") from error
        allowed = 1e-3 * (value.amax(0) - value.amin(0)) + 1e-6 * value[rows].abs()
        if not bool(((again - value[rows]).abs() <= allowed).all()):
            raise ValueError(
                f"The simulator gave other values when run again on a subset of the rows; {rule}. "
                "Look for random numbers, sums or means over x, or an ODE that starts at x[0]."
            )

    @torch.no_grad()
    def scales(self, x: Tensor, spread: Tensor) -> np.ndarray:
        """Sizes for the parameters that start at 0: the change that moves the output by its `spread`."""
        parameters, x = self.parameters, some_rows(x)
        theta, scale = x.new_tensor(parameters.start), parameters.scale.copy()
        for index in np.flatnonzero((parameters.start == 0) & np.isinf(parameters.upper - parameters.lower)):
            value, sign = self(x, theta), 1 if parameters.upper[index] == np.inf else -1
            for step in 10.0 ** np.arange(-30, 31, 3):
                moved = self(x, derivatives.shifted(theta, int(index), sign * step))
                change = ((moved - value).abs() / spread).max().item()
                if not change < 1e-7:
                    scale[index] = step / change if np.isfinite(change) else scale[index]
                    break
        return scale


def some_rows(x: Tensor) -> Tensor:
    """Evenly spaced rows, few enough that a check costs little."""
    if len(x) <= _CHECKED_ROWS:
        return x
    return x[torch.arange(_CHECKED_ROWS, device=x.device) * (len(x) - 1) // (_CHECKED_ROWS - 1)]
