"""Adapters that autograd cannot see into, so that their derivatives are finite differences.

An adapter knows no bounds: a wrapper may have transformed θ on the way to it. So it takes no
differences until a backward pass asks for them, and the package never asks. A `Simulator` that
finds such an adapter (see provenance.py) takes differences of the user's whole function instead,
in the coordinates to which the bounds apply. An adapter that knows its exact Jacobian is spared
that: it hands the Jacobian to autograd, and counts as torch code.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchko._utils.batching import is_transforming
from torchko._utils.checks import as_tensor, with_graph
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.threads import cached_property
from torchko._utils.types import ArrayLike
from torchko.simulators.adapters.provenance import AdapterCall, attach, calls_in, nodes_of
from torchko.simulators.base import Adapter
from torchko.simulators.derivatives.jacobians import (
    STEP,
    open_box,
    relative_steps,
    straight_differences,
)

TIGHTER = 1e-2
"""Times a solver's tolerance: a solve at that shows the error of one at its own."""

LEAST_RTOL = 1e-12
"""No solver is tightened beyond this."""

_tightening: ContextVar[float] = ContextVar("tightening", default=1.0)


def tightening() -> float:
    """The factor on the tolerance of any solver in the present run."""
    return _tightening.get()


@contextmanager
def tightened(factor: float) -> Iterator[None]:
    """A wrapper may hide its adapters, so the factor reaches them through the context."""
    token = _tightening.set(factor)
    try:
        yield
    finally:
        _tightening.reset(token)


class Numerical(Adapter):
    """A simulator whose derivatives are differences.

    Attributes:
        step: The least step of a difference, relative to each parameter's size.
        shares_error: Whether the θ of one `run` have the same error, which differences cancel.
        may_know_jacobian: Whether `knows_jacobian` is worth asking.
        rtol: The relative tolerance of its solver, if it has one.
    """

    step: float = STEP
    shares_error = False
    may_know_jacobian = False
    rtol = 0.0

    @abstractmethod
    def run(self, x: Tensor, thetas: Tensor) -> Tensor:
        """The outputs at each of `thetas`, `(B, p)`, stacked as `(B, N, ...)`."""

    def run_pairs(self, inputs: Tensor, thetas: Tensor) -> Tensor:
        """As `run`, but each θ has inputs of its own, `(B, N, ...)`."""
        raise NotImplementedError("This simulator can be mapped over theta only.")

    def step_at(self, theta: Tensor, *, together: bool = True) -> float:
        """The relative step for differences at `theta`, taken in one `run` or in separate ones."""
        return self.step

    def run_for_gradients(
        self, x: Tensor, theta: Tensor, in_theta: bool
    ) -> tuple[Tensor, "Numerical"]:
        """The outputs at one θ, and the adapter that gives their derivatives when asked later.

        Those in θ are asked for only if `in_theta`.
        """
        return self.run(x, theta[None])[0], self

    def linearise(self, x: Tensor, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """As `run`, and the derivatives in θ too, `(B, p, N, ...)`."""
        values = []
        jacobians = []
        for theta in thetas:
            value, adapter = self.run_for_gradients(x, theta, in_theta=True)
            values.append(value)
            jacobians.append(adapter.jacobian(x, theta, value))
        return torch.stack(values), torch.stack(jacobians)

    def knows_jacobian(self, theta: Tensor) -> bool:
        """Whether `jacobian` is exact, and runs the adapter at no other θ."""
        return False

    def jacobian(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        """The derivative of `value` in θ, `(p, N, ...)`."""
        box = open_box(("",) * len(theta), theta.abs().cpu().numpy())
        steps = relative_steps(theta, box, self.step_at(theta))
        return straight_differences(partial(self.run, x), theta, box, steps)[1]

    def notes(self, theta: Tensor) -> tuple[Diagnostic, ...]:
        """What the user should know of how it runs."""
        return ()

    def failure(self, x: Tensor, theta: Tensor) -> str | None:
        """Why a run is not finite, as a sentence, if it knows."""
        return None

    def input_derivatives(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        """The derivative of each row of `value` in each of that row's inputs, `(d, N, ...)`."""
        table = x.reshape(len(x), -1)
        derivatives = []
        for column, direction in zip(table.T, torch.eye(table.shape[1]).to(x)):
            size = (column.max() - column.min()).item() or column.abs().max().item() or 1.0
            step = self.step * size
            above = self.run((table + step * direction).reshape(x.shape), theta[None])[0]
            below = self.run((table - step * direction).reshape(x.shape), theta[None])[0]
            derivatives.append((above - below) / (2 * step))
        return torch.stack(derivatives)

    def __call__(self, x: ArrayLike, theta: ArrayLike) -> Tensor:
        """The outputs, in float64. Gradients in `x` and `theta`, and `vmap` over `theta`, work."""
        x = x.double() if isinstance(x, Tensor) else as_tensor(x, "x")
        theta = with_graph(theta, "theta", x.device).double()
        # Detaching every θ would drop a tangent of forward mode, which must be refused instead.
        plain_theta = theta.detach() if theta.requires_grad else theta
        if not torch.is_grad_enabled() or not (x.requires_grad or theta.requires_grad):
            return _Run.apply(self, x.detach(), plain_theta)
        value, adapter = _plainly(
            self.run_for_gradients, x.detach(), plain_theta, theta.requires_grad
        )
        call = NumericalCall(adapter, x.detach().clone(), plain_theta.clone(), value)
        return attach(_WithDifferences.apply(call, value, x, theta), call)


@dataclass(eq=False)
class NumericalCall(AdapterCall):
    """One call of a numerical adapter. Its derivatives are taken when they are first needed."""

    adapter: Numerical
    x: Tensor
    theta: Tensor
    value: Tensor

    @cached_property
    @torch.no_grad()
    def jacobian(self) -> Tensor:
        """`(p, N, ...)`."""
        return _plainly(self.adapter.jacobian, self.x, self.theta, self.value)

    @cached_property
    @torch.no_grad()
    def input_derivatives(self) -> Tensor:
        """`(d, N, ...)`."""
        return _plainly(self.adapter.input_derivatives, self.x, self.theta, self.value)

    def skip_differences(self) -> None:
        """Take all derivatives to be NaN, so that a backward pass does not run the adapter."""
        unknown = torch.full_like(self.value, torch.nan)
        self.jacobian = unknown.expand(len(self.theta), *unknown.shape)
        self.input_derivatives = unknown.expand(self.x[0].numel(), *unknown.shape)


def numerical_calls(value: Tensor) -> list[NumericalCall]:
    """Those that `value` depends on through autograd."""
    return [call for call in calls_in(nodes_of(value)) if isinstance(call, NumericalCall)]


class _Run(torch.autograd.Function):
    """Runs an adapter, and hands it all the θ of a `vmap` at once."""

    @staticmethod
    def forward(adapter: Numerical, x: Tensor, theta: Tensor) -> Tensor:
        return adapter.run(x, theta[None])[0]

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Nothing to keep, since gradients do not pass through here."""

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int | None, ...], adapter: Numerical, x: Tensor, theta: Tensor
    ) -> tuple[Tensor, int]:
        _, x_axis, theta_axis = axes
        if theta_axis is None:
            thetas = theta.expand(info.batch_size, -1)
        else:
            thetas = theta.movedim(theta_axis, 0)
        # Within `vmap`, θ hides that it requires a gradient.
        is_recorded = torch.is_grad_enabled() and thetas.requires_grad
        if x_axis is not None and is_recorded:
            raise NotImplementedError("With gradients, a simulator can be mapped over theta only.")
        if x_axis is not None:
            return adapter.run_pairs(x.movedim(x_axis, 0), thetas), 0
        if not is_recorded:
            return adapter.run(x, thetas), 0
        values, jacobians = _plainly(adapter.linearise, x, thetas.detach())
        # The second term is 0, and gives autograd the Jacobians.
        steps = thetas - thetas.detach()
        return values + torch.einsum("bp...,bp->b...", jacobians.nan_to_num(0, 0, 0), steps), 0


def _plainly(method: Callable[..., Any], *arguments: Any) -> Any:
    if is_transforming():
        return _Plain.apply(method, *arguments)
    with torch.no_grad():
        return method(*arguments)


class _Plain(torch.autograd.Function):
    """Hands a method of an adapter plain tensors, even inside `torch.func.grad`."""

    @staticmethod
    def forward(method: Callable[..., Any], *arguments: Any) -> Any:
        return method(*arguments)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """Nothing to keep, since gradients do not pass through here."""

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> None:
        """torch asks for this even where only a cotangent is mapped over, but does not call it."""
        raise NotImplementedError("A simulator with gradients cannot be mapped over.")


class _WithDifferences(torch.autograd.Function):
    """The value of a call, as a function of its x and θ."""

    @staticmethod
    def forward(call: NumericalCall, value: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.call = inputs[0]

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        call: NumericalCall = context.call
        _, _, needs_x, needs_theta = context.needs_input_grad
        x_gradient = None
        theta_gradient = None
        if needs_x:
            terms = call.input_derivatives * cotangent
            x_gradient = terms.reshape(*terms.shape[:2], -1).sum(2).T.reshape(call.x.shape)
        if needs_theta:
            terms = call.jacobian * cotangent
            theta_gradient = terms.reshape(len(terms), -1).sum(1)
        return None, None, x_gradient, theta_gradient
