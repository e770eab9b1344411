"""A torch module as a simulator."""

import copy
import itertools
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import module_on
from torchko._utils.pickling import Versioned, public
from torchko._utils.types import SimulatorFunction
from torchko.model.parameters.parsing import Defaults
from torchko.simulators.base import Adapter


class _Copies(threading.local):
    """`functional_call` puts θ into the module while it runs, so each thread runs its own."""

    def __init__(self) -> None:
        self.by_device: dict[torch.device, torch.nn.Module] = {}


def _sharing_tensors(module: torch.nn.Module) -> torch.nn.Module:
    """A copy of all but the tensors, which cannot be copied inside a transform such as `grad`."""
    attributes = (value for part in module.modules() for value in vars(part).values())
    held = itertools.chain(module.parameters(), module.buffers(), attributes)
    with torch.inference_mode(False):  # the copy may later enter a gradient
        return copy.deepcopy(module, {id(v): v for v in held if isinstance(v, Tensor)})


class ModuleSimulator(Adapter, Versioned):
    """What `from_module` returns.

    Attributes:
        module: A frozen float64 copy of the user's.
        shapes: The shape of each of its tensors that θ replaces, in θ's order.
    """

    def __init__(self, module: torch.nn.Module, shapes: dict[str, torch.Size]) -> None:
        self.module = module
        self.shapes = shapes
        self.defaults = Defaults(self._starts())
        self._copies = _Copies()

    def _starts(self) -> dict[str, float | None]:
        start: dict[str, float | None] = {}
        for name, shape in self.shapes.items():
            values = self.module.get_parameter(name)
            for index in np.ndindex(*shape):
                suffix = f"[{','.join(map(str, index))}]" if shape.numel() > 1 else ""
                start[name + suffix] = values[index].item()
        return start

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        parts = theta.split([shape.numel() for shape in self.shapes.values()])
        values = {name: part.reshape(self.shapes[name]) for name, part in zip(self.shapes, parts)}
        by_device = self._copies.by_device
        if x.device not in by_device:
            by_device[x.device] = module_on(_sharing_tensors(self.module), x.device)
        return torch.func.functional_call(by_device[x.device], values, (x,))

    def __getstate__(self) -> dict[str, Any]:
        shapes = {name: tuple(shape) for name, shape in self.shapes.items()}
        return {"module": self.module, "shapes": shapes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 wrote the same keys, and the defaults, which follow from them."""
        shapes = {name: torch.Size(shape) for name, shape in state["shapes"].items()}
        ModuleSimulator.__init__(self, state["module"], shapes)


@public
def from_module(module: torch.nn.Module) -> SimulatorFunction:
    """A simulator from a module, whose trainable parameters become θ.

    Names and starts come from the module, as in `"rate"` or `"weight[0,1]"`, so `theta0` may be
    left out. A float64 copy in eval mode is run; the module itself does not change.

    Args:
        module: Maps `x` to `y`.

    Returns:
        A function of `(x, theta)` that takes and returns float64 tensors.

    Raises:
        TypeError: If `module` is not a `torch.nn.Module`.
        ValueError: If it has no trainable parameters.

    Example:
        >>> import torch
        >>> import torchko
        >>> line = torchko.from_module(torch.nn.Linear(1, 1))
        >>> fit = torchko.calibrate(line, [[0], [1], [2], [3]], [1.1, 2.9, 4.9, 7.1], method="ls")
        >>> {name: round(value, 3) for name, value in fit.params.items()}
        {'weight': 2.0, 'bias': 1.0}
    """
    if not isinstance(module, torch.nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, but is {module!r}.")
    copied = copy.deepcopy(module).cpu().double().eval()
    shapes = {name: value.shape for name, value in copied.named_parameters() if value.requires_grad}
    if not shapes:
        raise ValueError("module has no trainable parameters to calibrate.")
    return ModuleSimulator(copied.requires_grad_(False), shapes)
