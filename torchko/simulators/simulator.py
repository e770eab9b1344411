"""A user's function, in the one form in which the rest of the package runs it."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import VMAP_HINT, over_rows
from torchko._utils.checks import moved
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.progress import is_capped, spend
from torchko._utils.threads import cached_property, ignoring
from torchko._utils.types import SimulatorFunction
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.simulators.adapters.named import NamedSimulator, as_simulator
from torchko.simulators.adapters.numerical import Numerical
from torchko.simulators.adapters.provenance import unbatched
from torchko.simulators.base import Adapter, Uncertain, has_independent_rows, innermost
from torchko.simulators.derivatives.checks import NUMPY_ADVICE
from torchko.simulators.derivatives.jacobians import Function
from torchko.simulators.derivatives.methods import Autograd, Differences, JacobianMethod
from torchko.simulators.derivatives.response import Response, Site
from torchko.simulators.emulator_error import EmulatorError
from torchko.simulators.signatures import argument_advice, form_advice

_UNVERIFIED = Autograd()

_DTYPE_NOTE = "The simulator runs in float64; make its own tensors with x.new_tensor or .double()."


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
    """

    function: SimulatorFunction
    parameters: ParameterSet
    flat: bool
    outputs: int = 1
    data_size: np.ndarray | None = None
    experiment: int = 0
    method: JacobianMethod = _UNVERIFIED
    diagnostics: tuple[Diagnostic, ...] = ()

    def __post_init__(self) -> None:
        function = self.function
        if not callable(function):
            raise TypeError(f"simulator must be a function of (x, theta), but is {function!r}.")
        object.__setattr__(self, "function", as_simulator(function, self.own.names))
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
            return EmulatorError(self.function, self.arguments)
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
        vars(other).update(method=method, diagnostics=diagnostics)
        return other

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
        """A function from θ, `(B, p)`, to values, `(B, N, outputs)`, that uses `vmap` if it can."""
        mapped = over_rows(self.at(x))

        def values(thetas: Tensor) -> Tensor:
            with torch.no_grad(), ignoring(message=VMAP_HINT):
                return mapped(self._own(thetas))

        return values

    def linearise(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The value, `(N, outputs)`, and the Jacobian in θ, `(p, N, outputs)`."""
        value, jacobian = self.method.linearise(self.site(x, theta))
        if not self.parameters.arguments:
            return value, jacobian
        whole = x.new_zeros(len(theta), len(x), self.outputs)
        whole[self.places.tolist()] = jacobian
        return value, whole

    def site(self, x: Tensor, theta: Tensor) -> Site:
        """For runs at `x`, at and beside the own coordinates of `theta`, `(p,)`."""
        return Site(self.at(x), self._own(theta.detach()), self.own.free, len(x), self.data_size)

    def at(self, x: Tensor) -> Function:
        """The value at `x` as a function of the own coordinates, or of copies for each row."""
        if x.shape[1] > 1 or has_independent_rows(self.function) or not (x[1:] < x[:-1]).any():
            return partial(self.run, x)
        # The data arrive sorted, so code such as SciPy's odeint would fail only in prediction.
        order = x[:, 0].argsort()
        places = order.argsort()
        return lambda theta: self.run(x[order], theta[order] if theta.ndim == 2 else theta)[places]

    def run(self, x: Tensor, theta: Tensor) -> Tensor:
        """The value at the own coordinates `theta`. Every run of the function passes here."""
        function = self.function.evaluate if isinstance(self.function, Adapter) else self.function
        inputs = x[:, 0] if self.flat else x
        if is_capped():
            spend(len(unbatched(theta)))  # under `vmap`, each θ counts
        # The function may write to its arguments. One with names gets copies in any case.
        arguments = self.own.to_physical(theta)
        if not isinstance(self.function, NamedSimulator):
            arguments = arguments.clone()
        try:
            value = function(inputs.clone(), arguments)
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
            if advice := self._advice(error):
                error.add_note(advice)
            raise
        self._check_output(value, inputs)
        if value.dtype != x.dtype or value.device != x.device:
            value = moved(value, x.device)
        return value.reshape(x.shape[0], self.outputs)  # a trace takes len(x) for a constant

    def _advice(self, error: Exception) -> str:
        """What to change, if the function's `error` may come from how it is called; else empty."""
        if isinstance(error, RuntimeError) and ("dtype" in str(error) or "Double" in str(error)):
            return _DTYPE_NOTE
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
