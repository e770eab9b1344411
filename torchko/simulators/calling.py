"""Running a user's torch code as its own training loop would, in a way that is found by trying.

A loop gives a network float32 tensors, and always records a graph. The package would rather use
float64, and spare the graph where it needs only values. So it tries that first, and comes nearer to
the loop only as far as the code demands.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import RUN_FAILURES
from torchko._utils.memory import is_out_of_memory
from torchko._utils.modules import evaluating, module_in
from torchko._utils.progress import is_capped, spend
from torchko._utils.threads import ignoring, sharing
from torchko._utils.types import SimulatorFunction
from torchko.simulators.adapters.provenance import unbatched
from torchko.simulators.base import Adapter, unwrapped, with_module

_UNSUITED = (RuntimeError, TypeError, ValueError)  # for a wrong dtype or a missing graph
_KEPT_DIGITS = 1e-4  # of an input's range: what rounding to float32 may move it by
_NO_GRAPH_HINT = "None of the inputs have requires_grad"  # from a checkpoint, in a run for values

_IN_FLOAT32 = Diagnostic.note(
    "float32_simulator",
    "The simulator does not run in float64, so it gets float32 tensors, and has about 7 digits. "
    "For more, convert the networks and tensors that it holds with .double().",
)


@dataclass(frozen=True)
class _Way:
    """One way to call a function.

    Attributes:
        records: Whether x and θ always require a gradient, so that it can take one itself.
    """

    function: SimulatorFunction
    dtype: torch.dtype = torch.float64
    records: bool = False

    def __call__(self, x: Tensor, theta: Tensor) -> Any:
        if is_capped():
            spend(len(unbatched(theta)))  # under `vmap`, each θ counts
        function = self.function.evaluate if isinstance(self.function, Adapter) else self.function
        if not self.records:
            return function(self._own(x), self._own(theta))
        has_graph = torch.is_grad_enabled() and (x.requires_grad or theta.requires_grad)
        with torch.inference_mode(False), torch.set_grad_enabled(has_graph):
            arguments = self._own(x), self._own(theta)
        with torch.inference_mode(False), torch.enable_grad():
            value = function(*(one.requires_grad_() for one in arguments))
        return value.detach() if isinstance(value, Tensor) and not has_graph else value

    def _own(self, argument: Tensor) -> Tensor:
        """The function may write to its arguments."""
        return argument.to(self.dtype, copy=True)


class Caller:
    """Calls `function`, in the first way that has worked.

    Attributes:
        function: Of `(x, theta)`, as the user gave it.
    """

    def __init__(self, function: SimulatorFunction) -> None:
        self.function = function
        self._way = _Way(function)
        self._has_run = False
        self._has_run_for_values = False

    @property
    def notes(self) -> list[Diagnostic]:
        return [_IN_FLOAT32] if self._way.dtype == torch.float32 else []

    def __call__(self, x: Tensor, theta: Tensor) -> Any:
        try:
            return self._run(self._way, x, theta)
        except _UNSUITED as error:
            if not (isinstance(error, RUN_FAILURES) or is_out_of_memory(error)):
                for way in self._untried(x, error):
                    with suppress(*_UNSUITED):
                        return self._run(way, x, theta)
            raise

    def _run(self, way: _Way, x: Tensor, theta: Tensor) -> Any:
        module = unwrapped(way.function)
        with evaluating(module) if isinstance(module, torch.nn.Module) else nullcontext():
            value = way(x, theta)
        self._way = way
        self._has_run = True
        self._has_run_for_values |= not torch.is_grad_enabled()
        return value

    def _untried(self, x: Tensor, error: Exception) -> Iterator[_Way]:
        """Once a function has run, and has run without a graph, its errors are its own."""
        if not (self._has_run_for_values or self._way.records):
            yield replace(self._way, records=True)
        if self._has_run:
            return
        doubled = with_module(self.function, partial(module_in, dtype=torch.float64))
        if doubled is not self.function:
            yield from (_Way(doubled), _Way(doubled, records=True))
        if _survives_float32(x):
            yield from (_Way(self.function, torch.float32, records) for records in (False, True))
        else:
            error.add_note(
                "The simulator gets float64 tensors, and float32 would lose the differences "
                "between the rows of x. If it holds float32 tensors, convert them with .double()."
            )


def _survives_float32(x: Tensor) -> bool:
    rows = unbatched(x.reshape(len(x), -1))
    spread = rows.amax(0) - rows.amin(0)
    lost = (rows.float() - rows).abs().amax(0)
    return bool(((lost <= _KEPT_DIGITS * spread) | (spread == 0)).all())


@contextmanager
def outside_a_loop() -> Iterator[None]:
    """For runs unlike those of a training loop: at other shapes, under `vmap`, or for values alone.

    `torch.compile` would compile each anew, or give up on the function for good, and its graphs
    have no second derivative. So compiled code runs as it was written.
    """
    with ExitStack() as stack:
        if "torch._dynamo" in sys.modules:  # else nothing is compiled, and the import is slow
            stack.enter_context(
                sharing("stance", partial(torch.compiler.set_stance, "force_eager"))
            )
        stack.enter_context(ignoring(UserWarning, _NO_GRAPH_HINT))
        yield
