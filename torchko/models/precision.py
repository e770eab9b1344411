"""Keeping a model in float64 while other code casts the modules around it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor


class KeepsPrecision(torch.nn.Module):
    """Loses digits only by its own `to` or `float`, never by its owner's.

    BoTorch's acquisition functions cast their model to the dtype of X, and float32 cannot hold a small λ.
    """

    _asked = False

    def to(self, *args: Any, **kwargs: Any) -> Self:
        self._asked = True
        try:
            return super().to(*args, **kwargs)
        finally:
            self._asked = False

    def float(self) -> Self:
        return self.to(torch.float32)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        def keeping(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return tensor.to(moved.device) if moved.element_size() < tensor.element_size() else moved

        return super()._apply(fn if self._asked else keeping, *args, **kwargs)
