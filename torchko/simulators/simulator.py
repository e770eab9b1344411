"""A user's function, in the one form in which the rest of the package runs it."""

import copy
import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import Batches
from torchko._utils.checks import moved
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import RUN_FAILURES
from torchko._utils.memory import FLOAT_BYTES, PeakMemory
from torchko._utils.progress import spend
from torchko._utils.threads import cached_property
from torchko._utils.types import SimulatorFunction
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.simulators.adapters.named import as_simulator
from torchko.simulators.adapters.numerical import Numerical, tightened
from torchko.simulators.adapters.series import BoundSeries
from torchko.simulators.base import Uncertain, has_independent_rows, innermost, is_series
from torchko.simulators.calling import Caller, outside_a_loop
from torchko.simulators.derivatives.checks import NUMPY_ADVICE
from torchko.simulators.derivatives.jacobians import Function, Stencil, relative_steps
from torchko.simulators.derivatives.methods import Autograd, Differences, JacobianMethod
from torchko.simulators.derivatives.response import Response, Site
from torchko.simulators.emulator_error import EmulatorError
from torchko.simulators.signatures import argument_advice, form_advice

_UNVERIFIED = Autograd()
_NO_CALLER = Caller(lambda x, theta: x)

_MIXED_STEP = 1e-4  # ε^(1/4) suits a difference in θ that is then differentiated in x

# What the runs of one batch of θ may hold. These are constants, so that a result repeats exactly.
_HOST_BATCH_BYTES = 2**24
_DEVICE_BATCH_BYTES = 2**30


@dataclass(frozen=True, eq=False)
class Simulator:
    """Takes `(N, d)` inputs and free coordinates `(p,)`, and gives `(N, outputs)`.

    Where parameters differ between experiments, it depends only on its *own* coordinates, which
    stand at `places` among the p. Its `method` knows of no others.

    Attributes:
        function: The user's, which takes physical values.
        flat: Whether it takes x as `(N,)`.
        data_size: How much each measured output varies, `(outputs,)`, if there are data.
        experiment: Which experiment's arguments it takes.
        method: How it is differentiated. `verify`, in differentiation.py, finds that out.
        diagnostics: What `verify` found that the user should know.
        caller: Knows how the function must be called. All copies share it.
        is_in_loop: Whether its runs are those of the user's training loop.
        tightening: The factor on the tolerances of the ODE solvers that it calls.
        is_log: Whether it gives the logarithm of the function.
    """

    function: SimulatorFunction
    parameters: ParameterSet
    flat: bool
    outputs: int = 1
    data_size: np.ndarray | None = None
    experiment: int = 0
    method: JacobianMethod = _UNVERIFIED
    diagnostics: tuple[Diagnostic, ...] = ()
    caller: Caller = field(default=_NO_CALLER, repr=False)
    is_in_loop: bool = False
    tightening: float = 1.0
    is_log: bool = False

    def __post_init__(self) -> None:
        function = self.function
        if not callable(function):
            raise TypeError(f"simulator must be a function of (x, theta), but is {function!r}.")
        object.__setattr__(self, "function", as_simulator(function, self.own.names))
        if isinstance(self.function, BoundSeries):
            object.__setattr__(self, "caller", self.function.caller)
        elif self.caller.function is not self.function:
            object.__setattr__(self, "caller", Caller(self.function))
        is_new = self.method is _UNVERIFIED
        if is_new and isinstance(function, Numerical) and not function.may_know_jacobian:
            object.__setattr__(self, "method", Differences(step=function.step))

    @cached_property
    def own(self) -> ParameterSet:
        """The parameters that the function takes."""
        return self.parameters.of_experiment(self.experiment)

    @cached_property
    def places(self) -> np.ndarray:
        return self.parameters.used_by(self.experiment)

    @property
    def error(self) -> EmulatorError | None:
        """The function's own uncertainty, if it is an emulator."""
        if isinstance(self.function, Uncertain):
            return EmulatorError(self.function, self.arguments, self.is_log)
        return None

    @property
    def response(self) -> Response | None:
        """How its output responds to each of the p coordinates, if that was measured."""
        response = self.method.response
        return response and response.spread(self.places, len(self.parameters.free))

    @property
    def is_numerical(self) -> bool:
        """Whether autograd is known to be unable to see through the function."""
        return isinstance(self.method, Differences)

    def jacobian_cost(self, rows: int) -> float:
        """How many gradients cost as much as a Jacobian; 0 if they cannot stand in for it."""
        return self.method.cost(rows, self.outputs, len(self.places))

    def with_parameters(self, parameters: ParameterSet) -> Self:
        return replace(self, parameters=parameters)

    def using(self, method: JacobianMethod, notes: Iterable[Diagnostic] | None = None) -> Self:
        """With another method and, if there are `notes`, those for diagnostics."""
        other = copy.copy(self)  # unlike `replace`, this keeps what is known of the function
        diagnostics = self.diagnostics if notes is None else tuple(dict.fromkeys(notes))
        vars(other).pop("in_loop", None)
        vars(other).update(method=method, diagnostics=diagnostics)
        return other

    def tighter(self, factor: float) -> Self:
        """With the tolerances of its ODE solvers, if it has any, multiplied by `factor`."""
        if not self.method.rtol:
            return self
        method = replace(self.method, rtol=factor * self.method.rtol)
        return replace(self, method=method, tightening=factor * self.tightening)

    @cached_property
    def in_loop(self) -> Self:
        """For a training loop, in which compiled code runs compiled."""
        return self if self.is_numerical else replace(self, is_in_loop=True)

    def _own(self, theta: Tensor) -> Tensor:
        return theta[..., self.places.tolist()] if self.parameters.arguments else theta

    def arguments(self, theta: Tensor) -> Tensor:
        """The physical values that the function is given."""
        return self.own.to_physical(self._own(theta))

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        """The value, `(N, outputs)`, with gradients in `x` and `theta` if they require them."""
        if not (self.is_numerical and theta.requires_grad and torch.is_grad_enabled()):
            return self.evaluate(x, theta)
        value, jacobian = self.linearise(x.detach(), theta)
        if x.requires_grad:
            value = self.evaluate(x, theta.detach())
        # The second term is 0, and gives autograd a Jacobian that was taken within the bounds.
        return value + jacobian.movedim(0, -1) @ (theta - theta.detach())

    def evaluate(self, x: Tensor, theta: Tensor) -> Tensor:
        """The value, with whatever graph the function itself records."""
        return self.at(x)(self._own(theta))

    def at_many(self, x: Tensor) -> Function:
        """A function from θ, `(B, p)`, to values, `(B, N, outputs)`, that uses `vmap` if it can.

        A θ at which a factorisation fails gives NaN. There is a graph only if θ needs a gradient.
        """
        function = self.at(x)
        budget = _HOST_BATCH_BYTES if x.is_cpu else _DEVICE_BATCH_BYTES
        batches = Batches()
        most_bytes = self._most_bytes(len(x))

        def alone(theta: Tensor) -> Tensor:
            try:
                return function(theta)
            except RUN_FAILURES:
                return x.new_full((len(x), self.outputs), math.nan)

        def values(thetas: Tensor) -> Tensor:
            with torch.set_grad_enabled(thetas.requires_grad):
                return within_budget(thetas)

        def within_budget(thetas: Tensor) -> Tensor:
            nonlocal most_bytes
            if len(thetas) == 1 or len(thetas) * most_bytes <= budget:
                return batches.over_rows(function, self._own(thetas), alone=alone)
            with PeakMemory() as memory:
                first = alone(self._own(thetas[0]))
            batches.size = min(batches.size, max(budget // max(memory.peak, 1), 1))
            most_bytes = 0  # the size of the batches now keeps to the budget
            return torch.cat([first[None], within_budget(thetas[1:])])

        return values

    def _most_bytes(self, rows: int) -> float:
        """A bound on what one run adds to a batch, as far as that is known without measuring."""
        if isinstance(self.function, Numerical | Uncertain):
            return 0  # these divide their own work
        if isinstance(self.method, Autograd) and self.method.graph.operations:
            graph = self.method.graph
            return FLOAT_BYTES * graph.entries * max(rows / graph.rows, 1)
        return math.inf

    def linearise(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The value, `(N, outputs)`, and the Jacobian in θ, `(p, N, outputs)`."""
        value, jacobian = self.method.linearise(self.site(x, theta))
        if not self.parameters.arguments:
            return value, jacobian
        whole = x.new_zeros(len(theta), len(x), self.outputs)
        whole[self.places.tolist()] = jacobian
        return value, whole

    def jacobian(self, x: Tensor, theta: Tensor) -> Tensor:
        """`(N, outputs, p)`, with gradients in `x` if it requires them."""
        if not len(theta) or not len(x):
            return x.new_zeros(len(x), self.outputs, len(theta))
        if torch.jit.is_tracing():
            return self._differences(x, theta)  # a trace cannot record a backward pass
        with torch.inference_mode(False):
            _, jacobian = self.linearise(x.detach().clone(), theta.clone())
        jacobian = jacobian.detach().movedim(0, -1)
        if not (x.requires_grad and torch.is_grad_enabled()):
            return jacobian
        # Few simulators have mixed second derivatives, but differences of any have a gradient in x.
        differences = self._differences(x, theta)
        return jacobian + (differences - differences.detach())

    def _differences(self, x: Tensor, theta: Tensor) -> Tensor:
        box = self.parameters.free
        share = max(_MIXED_STEP, self.method.step)
        steps = relative_steps(theta, box, share)
        if self.response is not None:
            measured = np.maximum(share * self.response.lengths, self.response.steps)
            steps = np.where(np.isfinite(measured), measured, steps)
        stencil = Stencil.around(theta, box, steps)
        values = torch.stack([self.evaluate(x, point) for point in stencil.points])
        return stencil.jacobian(values).movedim(0, -1)

    def site(self, x: Tensor, theta: Tensor) -> Site:
        """For runs at `x`, at and beside the own coordinates of `theta`, `(p,)`."""
        return Site(self.at(x), self._own(theta.detach()), self.own.free, len(x), self.data_size)

    def at(self, x: Tensor) -> Function:
        """The value at `x` as a function of the own coordinates, or of copies for each row."""
        keeps_order = has_independent_rows(self.function) or is_series(self.function)
        if x.shape[1] > 1 or keeps_order or not (x[1:] < x[:-1]).any():
            return partial(self.run, x)
        # The data arrive sorted, so code such as SciPy's odeint would fail only in prediction.
        order = x[:, 0].argsort()
        places = order.argsort()
        return lambda theta: self.run(x[order], theta[order] if theta.ndim == 2 else theta)[places]

    def run(self, x: Tensor, theta: Tensor) -> Tensor:
        """The value at the own coordinates `theta`. Every run of the function passes here."""
        call = self.function if isinstance(self.function, BoundSeries) else self.caller
        inputs = x[:, 0] if self.flat else x
        try:
            with nullcontext() if self.is_in_loop else outside_a_loop(), tightened(self.tightening):
                value = call(inputs, self.own.to_physical(theta))
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
            if advice := self._advice(error):
                error.add_note(advice)
            raise
        self._check_output(value, inputs)
        if value.dtype != x.dtype or value.device != x.device:
            value = moved(value, x.device)
        value = value.reshape(x.shape[0], self.outputs)  # a trace takes len(x) for a constant
        return value.log() if self.is_log else value

    @torch.no_grad()
    def solve(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the Jacobian of a verified adapter that knows both, with no graph."""
        assert isinstance(self.function, Numerical)
        spend(1)
        arguments = self.own.to_physical(theta)
        with tightened(self.tightening):
            value, adapter = self.function.run_for_gradients(x, arguments, in_theta=True)
            return value, self.own.free_jacobian(theta, adapter.jacobian(x, arguments, value))

    def _advice(self, error: Exception) -> str:
        """What to change, if the function's `error` may come from how it is called; else empty."""
        names = self.own.names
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
