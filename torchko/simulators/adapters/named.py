"""A function in the form of SciPy's `curve_fit`, `f(x, a, b)`, as a simulator."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchko._utils.pickling import Versioned
from torchko.model.parameters.parsing import Defaults
from torchko.simulators.base import Adapter
from torchko.simulators.signatures import parameter_names


class NamedSimulator(Adapter, Versioned):
    """Gives `function` each entry of θ as an argument of its own, from tensors or NumPy arrays."""

    def __init__(self, function: Callable[..., Any], names: tuple[str, ...]) -> None:
        self.function = function
        self.names = names
        self.defaults = Defaults(dict.fromkeys(names))

    def __call__(self, x: Any, theta: Any) -> Any:
        if len(theta) != len(self.names):
            raise ValueError(
                f"theta has {len(theta)} values, "
                f"but the simulator has the parameters {list(self.names)}."
            )
        if isinstance(theta, Tensor):
            # Autograd forbids `a *= 2` on a view of θ.
            return self.function(x, *(value.clone() for value in theta))
        return self.function(x, *theta)

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "names": self.names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        NamedSimulator.__init__(self, state["function"], state["names"])


def as_simulator(function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """`function` as one of `(x, theta)`. Any that is not in curve_fit's form stays as it is."""
    names = () if isinstance(function, Adapter) else parameter_names(function)
    return NamedSimulator(function, names) if names else function
