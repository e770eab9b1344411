"""What follows from the adapters that a user's function wraps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchko._utils.batching import VMAP_HINT
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.threads import ignoring
from torchko.simulators.adapters.numerical import numerical_calls
from torchko.simulators.adapters.provenance import AdapterCall, calls_in
from torchko.simulators.base import Uncertain
from torchko.simulators.derivatives.gradient_checks import AUTOGRAD_ERRORS, quiet_autograd
from torchko.simulators.derivatives.jacobians import STEP, Function

_WRAPPED_EMULATOR = Diagnostic.warning(
    "wrapped_emulator",
    "The emulator is wrapped in another function, so its uncertainty is left out. "
    "Pass it as it is.",
)


@dataclass(frozen=True)
class DifferencePlan:
    """How to take differences of a function that autograd cannot see through.

    Attributes:
        step: The least step, relative to each parameter's size.
        together: Whether all points go through one `vmap`, and so reach the adapter at once.
    """

    step: float = STEP
    together: bool = False


@dataclass(frozen=True, eq=False)
class Trace:
    """One run of `function` that recorded its graph.

    Attributes:
        theta: The leaf of the graph.
        value: Its root.
        calls: The calls of adapters between the two.
    """

    function: Function
    theta: Tensor
    value: Tensor
    calls: list[AdapterCall]

    @classmethod
    def of(cls, function: Function, theta: Tensor) -> Self:
        """A function that fails has no calls here; the checks of its gradient explain why."""
        theta = theta.detach().clone().requires_grad_()
        try:
            with quiet_autograd():
                value = function(theta)
        except AUTOGRAD_ERRORS:
            value = theta.new_empty(0)
        return cls(function, theta, value, calls_in(value))

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        calls = numerical_calls(self.calls)
        found = [note for call in calls for note in call.adapter.notes(call.theta)]
        if any(isinstance(call.adapter, Uncertain) for call in self.calls):
            found.append(_WRAPPED_EMULATOR)
        return tuple(dict.fromkeys(found))

    def failure(self) -> str | None:
        """Why the value is not finite, if an adapter knows."""
        calls = numerical_calls(self.calls)
        return next(
            filter(None, (call.adapter.failure(call.x, call.theta) for call in calls)), None
        )

    def difference_plan(self) -> DifferencePlan | None:
        """None if autograd can see all the way through the function."""
        calls = numerical_calls(self.calls)
        if all(call.adapter.knows_jacobian(call.theta) for call in calls):
            return None
        together = any(call.adapter.shares_error for call in calls) and self._can_map()
        step = max(call.adapter.step_at(call.theta, together=together) for call in calls)
        return DifferencePlan(step, together)

    def _can_map(self) -> bool:
        """Whether `vmap` takes the function over as many θ as a difference has."""
        copies = self.theta.detach().repeat(1 + 2 * len(self.theta), 1)
        try:
            run_together(self.function, copies)
        except (*AUTOGRAD_ERRORS, ValueError):
            return False
        return True


def run_together(function: Function, thetas: Tensor) -> Tensor:
    """`function` at each row of `thetas`, in one `vmap`."""
    with without_vmap_hints():
        return torch.vmap(function)(thetas)


@contextmanager
def without_vmap_hints() -> Iterator[None]:
    """No gradients, and no warning where `vmap` has to loop over one of the user's operations."""
    with torch.no_grad(), ignoring(message=VMAP_HINT):
        yield
