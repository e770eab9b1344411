"""Keeping a model in float64 while other code casts the modules around it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

Cast = Callable[[Tensor], Tensor]


class KeepsPrecision(torch.nn.Module):
    """Loses digits only by its own `to` or `float`, never by its owner's.

    BoTorch's acquisition functions cast their model to the dtype of X, and float32 cannot hold a
    small λ. An owner's cast reaches this module through `_apply` alone, which tells the two apart.
    """

    _may_lose_digits = False

    def to(self, *args: Any, **kwargs: Any) -> Self:
        self._may_lose_digits = True
        try:
            return super().to(*args, **kwargs)
        finally:
            del self._may_lose_digits

    def float(self) -> Self:
        return self.to(torch.float32)

    def _apply(self, fn: Cast, *args: Any, **kwargs: Any) -> Self:
        if not self._may_lose_digits:
            fn = partial(_cast_without_loss, fn)
        return super()._apply(fn, *args, **kwargs)


def _cast_without_loss(cast: Cast, tensor: Tensor) -> Tensor:
    result = cast(tensor)
    if result.element_size() < tensor.element_size():
        return tensor.to(result.device)
    return result
