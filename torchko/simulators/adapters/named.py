"""A function in the form of SciPy's `curve_fit`, `f(x, a, b)`, as a simulator."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchko._utils.pickling import Versioned
from torchko.simulators.base import Adapter
from torchko.simulators.signatures import Signature, arguments_of, parameter_names, stems


class NamedSimulator(Adapter, Versioned):
    """Gives `function` each entry of θ as an argument of its own, from tensors or NumPy arrays."""

    def __init__(self, function: Callable[..., Any], names: tuple[str, ...]) -> None:
        self.function = function
        self.names = names
        required, defaults = arguments_of(function)
        optional = tuple(name for name in defaults if name not in names)
        self.defaults = Signature(dict.fromkeys(names), optional=optional)
        self._positional = len(required) if names[: len(required)] == required else 0

    def named(self, names: tuple[str, ...]) -> Adapter:
        if stems(names) == self.names:
            return self
        return NamedSimulator(self.function, parameter_names(self.function, names) or self.names)

    def wrapped(self) -> Callable[..., Any]:
        return self.function

    def around(self, function: Callable[..., Any]) -> Adapter:
        return NamedSimulator(function, self.names)

    def __call__(self, x: Any, theta: Any) -> Any:
        values = _entries(theta) if isinstance(theta, Tensor) else theta
        if len(values) != len(self.names):
            raise ValueError(
                f"theta has {len(values)} values, "
                f"but the simulator has the parameters {list(self.names)}."
            )
        count = self._positional
        return self.function(x, *values[:count], **dict(zip(self.names[count:], values[count:])))

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "names": self.names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        NamedSimulator.__init__(self, state["function"], state["names"])


def _entries(theta: Tensor) -> Sequence[Tensor]:
    """Each in memory of its own, since autograd forbids `a *= 2` on a view of θ."""
    if theta.ndim == 2:  # a copy of θ for each row
        unbind: Any = torch.unbind_copy  # its stub differs between versions of torch
        return unbind(theta, 1)  # one node of the graph, but `vmap` cannot follow it
    return [value.clone() for value in theta.unbind()]


def as_simulator(
    function: Callable[..., Any], names: tuple[str, ...] = ()
) -> Callable[[Any, Any], Any]:
    """`function` as one of `(x, theta)`, where the entries of θ have those `names`, if known.

    One that takes θ as a vector stays as it is.
    """
    if isinstance(function, Adapter):
        return function.named(names) if names else function
    arguments = parameter_names(function, names)
    return NamedSimulator(function, arguments) if arguments else function
