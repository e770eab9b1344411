"""A torch module as a simulator."""

import threading
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchko._utils.modules import (
    copy_of,
    evaluating,
    module_in,
    module_on,
    named_tensors,
    sharing_tensors,
)
from torchko._utils.pickling import Versioned, public
from torchko._utils.types import SimulatorFunction
from torchko.model.parameters.parsing import Defaults
from torchko.simulators.base import Adapter


class _Copies(threading.local):
    """`functional_call` puts θ into the module while it runs, so each thread runs its own."""

    def __init__(self) -> None:
        self.by_kind: dict[tuple[torch.device, torch.dtype], torch.nn.Module] = {}


class _Substitution(TorchFunctionMode):
    """Hands each torch function the `replacements` of its tensors, which go by `id`."""

    def __init__(self, replacements: Mapping[int, Tensor]) -> None:
        super().__init__()
        self._replacements = replacements
        self.was_needed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {name: self._replaced(value) for name, value in (kwargs or {}).items()}
        return func(*self._replaced(args), **options)

    def _replaced(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._replaced, value))
        replacement = self._replacements.get(id(value), value)
        self.was_needed |= replacement is not value
        return replacement


class _Within(torch.nn.Module):
    """Runs `module` under a `mode`."""

    def __init__(self, module: torch.nn.Module, mode: TorchFunctionMode) -> None:
        super().__init__()
        self.module = module
        self.mode = mode

    def forward(self, x: Tensor) -> Tensor:
        with self.mode:
            return self.module(x)


class ModuleSimulator(Adapter, Versioned):
    """What `from_module` returns.

    θ replaces the attributes of a copy. But a closure still reaches the user's own module, and a
    plain list holds the copy's old tensors. If the first run meets any such tensor, it is replaced
    wherever it is used, in that run and in all later ones.

    Attributes:
        module: A frozen float64 copy of the user's.
        shapes: The shape of each of its tensors that θ replaces, in θ's order.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        shapes: dict[str, torch.Size],
        original: torch.nn.Module | None = None,
    ) -> None:
        self.module = module
        self.shapes = shapes
        self.defaults = Defaults(self._starts())
        self._copies = _Copies()
        self._original = module if original is None else original
        self._substitutes = True
        self._has_closures = False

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
        module = self._copy(x.device, torch.promote_types(x.dtype, theta.dtype))
        if not self._substitutes:
            return torch.func.functional_call(module, values, (x,))
        substitution = _Substitution(self._replacements(module, values))
        # Only the module's own code may run under it: `functional_call` reads the old tensors.
        running = _Within(module, substitution)
        prefixed = {f"module.{name}": part for name, part in values.items()}
        with evaluating(self._original):
            value = torch.func.functional_call(running, prefixed, (x,))
        self._has_closures |= substitution.was_needed
        self._substitutes = self._has_closures
        return value

    def _copy(self, device: torch.device, dtype: torch.dtype) -> torch.nn.Module:
        """In float32 for a module that makes float32 tensors of its own, and else in float64."""
        kind = (device, dtype if dtype == torch.float32 else torch.float64)
        if kind not in self._copies.by_kind:
            placed = module_on(sharing_tensors(self.module), device)
            self._copies.by_kind[kind] = module_in(placed, kind[1])
        return self._copies.by_kind[kind]

    def _replacements(self, copy: torch.nn.Module, values: dict[str, Tensor]) -> dict[int, Tensor]:
        present = named_tensors(copy) | values
        held = (named_tensors(module).items() for module in (self._original, copy))
        return {id(one): present[name] for pairs in held for name, one in pairs if name in present}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """It never changes, and a copy's closures would lead to tensors that it does not know."""
        return self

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
    copied = copy_of(module).cpu().double().eval()
    shapes = {name: value.shape for name, value in copied.named_parameters() if value.requires_grad}
    if not shapes:
        raise ValueError("module has no trainable parameters to calibrate.")
    return ModuleSimulator(copied.requires_grad_(False), shapes, module)
