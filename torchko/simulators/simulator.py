"""A user's function, in the one form in which the rest of the package runs it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import over_rows
from torchko._utils.checks import all_finite, moved
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.types import SimulatorFunction
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.simulators.adapters.named import as_simulator
from torchko.simulators.adapters.numerical import Numerical
from torchko.simulators.base import Adapter, Uncertain, innermost
from torchko.simulators.derivatives.cost import MANY_PARAMETERS, Cost
from torchko.simulators.derivatives.gradient_checks import NUMPY_ADVICE
from torchko.simulators.derivatives.jacobians import (
    STEP,
    Function,
    Stencil,
    differences,
    forward_mode,
    relative_steps,
    reverse_once,
    reverse_twice,
)
from torchko.simulators.derivatives.probing import Prober
from torchko.simulators.derivatives.response import (
    Response,
    differences_along,
    measured_differences,
)
from torchko.simulators.derivatives.wrapping import DifferencePlan, run_together, without_vmap_hints
from torchko.simulators.emulator_error import EmulatorError
from torchko.simulators.signatures import argument_advice, check_takes_vector, form_advice

Mode: TypeAlias = Literal["reverse", "forward", "adjoint", "differences"]
"""Saved fits hold these. "adjoint" relies on nothing but plain backward passes."""

_BACKWARD_PASSES = 4  # for each parameter: about the cost of its two differences, and exact

_AUTOGRAD = {"reverse": reverse_twice, "forward": forward_mode, "adjoint": reverse_once}

_DTYPE_NOTE = "The simulator runs in float64; make its own tensors with x.new_tensor or .double()."


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A value and its Jacobian, with the arguments that gave them."""

    x: Tensor
    theta: Tensor
    value: Tensor
    jacobian: Tensor

    def is_at(self, x: Tensor, theta: Tensor) -> bool:
        return torch.equal(theta, self.theta) and torch.equal(x, self.x)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Takes `(N, d)` inputs and free coordinates `(p,)`, and gives `(N, outputs)`.

    A new one has not run its function. `checked`, in differentiation.py, finds out how to
    differentiate it, and fills in the attributes from `mode` on.

    Attributes:
        function: The user's, which takes physical values.
        flat: Whether it takes x as `(N,)`.
        data_size: How much each measured output varies, `(outputs,)`, if there are data.
        experiment: Which experiment's arguments it takes, where parameters differ between them.
        mode: How `linearise` gets the Jacobian.
        cost: The size of its graph, if autograd can see through it.
        plan: How to take differences, if autograd cannot see through the function.
        response: Its noise, and how its output responds to each parameter.
        diagnostics: What the user should know of the function.
        rtol: The loosest tolerance among the solvers of the adapters that it calls.
        known: The linearisation that the check made, which spares the search its first.
    """

    function: SimulatorFunction
    parameters: ParameterSet
    flat: bool
    outputs: int = 1
    data_size: Tensor | None = None
    experiment: int = 0
    mode: Mode = "reverse"
    plan: DifferencePlan | None = None
    response: Response | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    known: Evaluation | None = None
    cost: Cost | None = None
    rtol: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"simulator must be a function of (x, theta), but is {self.function!r}."
            )
        object.__setattr__(self, "function", as_simulator(self.function))
        check_takes_vector(innermost(self.function), self.parameters.names)

    @property
    def error(self) -> EmulatorError | None:
        """The function's own uncertainty, if it is an emulator."""
        if isinstance(self.function, Uncertain):
            return EmulatorError(self.function, self.arguments)
        return None

    @property
    def noise(self) -> float:
        """The error of its values in units of each output's size, or 0 if it was not measured."""
        return 0.0 if self.response is None else self.response.noise

    @property
    def is_numerical(self) -> bool:
        """Whether autograd is known to be unable to see through the function."""
        if isinstance(self.function, Numerical) and not self.function.may_know_jacobian:
            return True
        return self.plan is not None

    def arguments(self, theta: Tensor) -> Tensor:
        """The physical values that the function is given."""
        return self.parameters.to_arguments(theta, self.experiment)

    def with_parameters(self, parameters: ParameterSet) -> Self:
        return replace(self, parameters=parameters)

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        """The value, `(N, outputs)`, with gradients in `x` and `theta` if they require them."""
        if not (self.is_numerical and theta.requires_grad and torch.is_grad_enabled()):
            return self.evaluate(x, theta)
        value, jacobian = self.linearise(x.detach(), theta.detach())
        if x.requires_grad:
            value = self.evaluate(x, theta.detach())
        # The second term is 0, and gives autograd a Jacobian that was taken within the bounds.
        return value + jacobian.movedim(0, -1) @ (theta - theta.detach())

    def at_many(self, x: Tensor) -> Function:
        """A function from θ, `(B, p)`, to values, `(B, N, outputs)`, that uses `vmap` if it can."""
        return without_vmap_hints()(over_rows(partial(self.evaluate, x)))

    def linearise(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The value, `(N, outputs)`, and the Jacobian in θ, `(p, N, outputs)`."""
        if self.known is not None and self.known.is_at(x, theta):
            return self.known.value, self.known.jacobian
        function = partial(self.evaluate, x)
        if not len(theta):
            return function(theta), x.new_empty(0, len(x), self.outputs)
        if self.is_numerical or self.mode == "differences":
            return self._differences(x, theta)
        if self.mode == "adjoint" and not self.takes_rows(len(x)):
            return self._differences(x, theta)
        if isinstance(self.function, Numerical) and self.function.has_independent_rows:
            value, jacobian = self._from_adapter(self.function, x, theta.detach())
        else:
            value, jacobian = _AUTOGRAD[self.mode](function, theta, self.batch(len(x)))
        if not all_finite(jacobian) and all_finite(value):
            # Autograd makes 0 · ∞ of harmless cases such as sqrt(x / θ) at x = 0.
            _, fallback = self._differences(x, theta)
            jacobian = jacobian.where(jacobian.isfinite(), fallback)
        return value, jacobian

    def batch(self, rows: int) -> int:
        """How many passes of autograd over that many rows may run at once."""
        return 1 if self.cost is None else self.cost.batch(rows)

    def takes_rows(self, rows: int) -> bool:
        """Whether a backward pass for each value at that many rows is better than differences."""
        if self.cost is not None and self.cost.has_adapters:
            return True  # their Jacobian is computed once, however many passes ask for it
        return rows * self.outputs <= _BACKWARD_PASSES * len(self.parameters.free)

    def jacobian_cost(self, rows: int) -> float:
        """How many gradients cost as much as a Jacobian; 0 if they cannot stand in for it."""
        count = len(self.parameters.free)
        if self.cost is None or self.cost.has_adapters or count < MANY_PARAMETERS:
            return 0.0
        if self.mode == "adjoint":
            return min(rows * self.outputs, count)  # the graph does not show an adjoint's work
        if self.mode == "differences" or rows > self.cost.rows:
            return 0.0  # a gradient would hold the graph of all rows at once
        return self.cost.in_gradients(count)

    def prober(self, x: Tensor, theta: Tensor, value: Tensor | None = None) -> Prober:
        """For runs beside `theta`, where the `value` may be known."""
        function = partial(self.evaluate, x)
        unused = self.parameters.unused_by(self.experiment)
        return Prober(function, theta, self.parameters.free, value, self.data_size, unused)

    def difference_plan(self, theta: Tensor) -> DifferencePlan:
        if not isinstance(self.function, Numerical):
            return self.plan or DifferencePlan()
        step = self.function.step_at(self.arguments(theta.detach()))
        return DifferencePlan(step, together=self.function.shares_error)

    @torch.no_grad()
    def _from_adapter(self, adapter: Numerical, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """What autograd would find by p + 1 backward passes, where no wrapper lies in between."""
        arguments = self.arguments(theta).clone()
        value, run = adapter.run_for_gradients(x, arguments, in_theta=True)
        self._check_output(value, x)
        jacobian = run.jacobian(x, arguments, value)
        return value, self.parameters.free_jacobian(theta, jacobian, self.experiment)

    def _differences(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        function = partial(self.evaluate, x)
        box = self.parameters.free
        plan = self.difference_plan(theta)
        steps = relative_steps(theta, box, plan.step)
        if plan.together:
            stencil = Stencil.around(theta, box, steps)
            values = run_together(function, stencil.points)
            return values[0], stencil.jacobian(values)
        if self.response is None:
            return differences(function, theta, box, steps)
        prober = self.prober(x, theta)
        if not all_finite(prober.value):
            return prober.value, prober.value.expand(len(theta), -1, -1)  # no use in more runs
        if self.response.axes is not None:
            return prober.value, differences_along(prober, self.response.axes)
        asked = np.minimum(steps, plan.step * self.response.lengths) if plan.step > STEP else 0.0
        steps = np.maximum(self.response.steps, asked)
        return prober.value, measured_differences(prober, self.response, steps)

    def evaluate(self, x: Tensor, theta: Tensor) -> Tensor:
        """The value, with whatever graph the function itself records."""
        if x.shape[1] > 1 or not (x[1:] < x[:-1]).any():
            return self._run(x, theta)
        # The data arrive sorted, so code such as SciPy's odeint would fail only in prediction.
        order = x[:, 0].argsort()
        return self._run(x[order], theta)[order.argsort()]

    def _run(self, x: Tensor, theta: Tensor) -> Tensor:
        function = self.function.evaluate if isinstance(self.function, Adapter) else self.function
        inputs = x[:, 0] if self.flat else x
        try:
            # The function may write to its arguments.
            value = function(inputs.clone(), self.arguments(theta).clone())
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
            if advice := self._advice(error):
                error.add_note(advice)
            raise
        self._check_output(value, inputs)
        # A trace takes len(x) for a constant.
        return moved(value, x.device).reshape(x.shape[0], self.outputs)

    def _advice(self, error: Exception) -> str:
        """What to change, if the function's `error` may come from how it is called; else empty."""
        if isinstance(error, RuntimeError) and ("dtype" in str(error) or "Double" in str(error)):
            return _DTYPE_NOTE
        names = self.parameters.names
        return form_advice(innermost(self.function), names) or argument_advice(error, names)

    def _check_output(self, value: object, inputs: Tensor) -> None:
        if not isinstance(value, Tensor) or value.is_complex():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"The simulator must return a real torch tensor, but returned {found}. "
                + NUMPY_ADVICE
            )
        rows = len(inputs)
        shapes = [(rows,), (rows, 1)] if self.outputs == 1 else [(rows, self.outputs)]
        if value.shape not in shapes:
            raise ValueError(
                f"The simulator returned shape {tuple(value.shape)} for x of shape "
                f"{tuple(inputs.shape)}; it must return {' or '.join(map(str, shapes))}: one row "
                f"for each of those inputs, and one column for each of y's {self.outputs}."
            )
