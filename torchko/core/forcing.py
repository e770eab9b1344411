"""Doses and switches in an ODE's right-hand side, which an adaptive solver could step over or blur."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchko.core.derivatives import over_rows

_NODES = 2048
_SWITCHES = {"lt", "le", "gt", "ge", "sign", "heaviside", "floor", "ceil", "searchsorted", "bucketize"}


class _Watch(TorchFunctionMode):
    """Notices whether any torch operation reads `tensor`, and whether any is a switch."""

    def __init__(self, tensor: Tensor | None = None) -> None:
        super().__init__()
        self.tensor, self.read, self.switched = tensor, False, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = (*args, *(kwargs or {}).values())
        flat = (item for each in given for item in (each if isinstance(each, list | tuple) else [each]))
        self.read = self.read or any(item is self.tensor for item in flat)
        self.switched = self.switched or getattr(func, "__name__", "").strip("_") in _SWITCHES
        return func(*args, **(kwargs or {}))


def switches(slope: Callable[[], Tensor]) -> bool:
    """Whether `slope()` compares or rounds anything, and so may jump."""
    with _Watch() as watch:
        slope()
    return watch.switched


def turning_points(slope: Callable[[Tensor], Tensor], start: float, span: Tensor) -> Tensor:
    """Shares of `span` at which `slope(time)` starts or stops rising or falling. Every pulse has one inside it."""
    with _Watch(time := start + span) as watch:
        slope(time)
    if not watch.read:
        return span.new_empty(0)
    nodes = torch.linspace(0, 1, _NODES + 1, dtype=span.dtype, device=span.device)
    values = over_rows(slope)(start + span * nodes).nan_to_num(0, 0, 0)
    changes = values.diff(dim=0)
    signs = changes.sign() * (changes.abs() > 1e-12 * values.abs().amax(0))
    return nodes[1:-1][(signs[1:] != signs[:-1]).any(1)]
