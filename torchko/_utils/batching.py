"""Many runs or passes of autograd at once, where `vmap` can follow them, and else in a loop."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchko._utils.linalg import RUN_FAILURES
from torchko._utils.memory import is_out_of_memory
from torchko._utils.threads import ignoring

VMAP_HINT = "There is a performance drop"
_LEAST_BATCH = 8  # fewer backward passes do not repay the overhead of `vmap`
_UNMAPPABLE = (RuntimeError, TypeError, ValueError, MemoryError)

_Result = TypeVar("_Result")


class Batches:
    """How many runs or passes go through `vmap` at once. At a `size` of 1 a loop takes them."""

    def __init__(self, size: int = sys.maxsize) -> None:
        self.size = size

    def attempt(self, count: int, mapped: Callable[[int], _Result]) -> _Result | None:
        """What `mapped` makes of `count` items at some size, or None if that is left to a loop.

        Running out of memory halves the size. A real error comes again from the loop.
        """
        while (size := min(self.size, count)) > 1:
            try:
                with ignoring(message=VMAP_HINT):
                    return mapped(size)
            except RUN_FAILURES:
                break  # the fault of one item, and not of `vmap`
            except _UNMAPPABLE as error:
                self.size = size // 2 if is_out_of_memory(error) else 1
        return None

    def over_rows(
        self,
        function: Callable[..., Tensor],
        *tables: Tensor,
        alone: Callable[..., Tensor] | None = None,
    ) -> Tensor:
        """`function` of each row of the `tables`, stacked. In a loop, `alone` may stand for it."""

        def mapped(size: int) -> Tensor:
            parts = zip(*(table.split(size) for table in tables))
            values = [torch.vmap(function)(*part) for part in parts]
            return values[0] if len(values) == 1 else torch.cat(values)

        values = self.attempt(len(tables[0]), mapped)
        return torch.stack(list(map(alone or function, *tables))) if values is None else values


def over_rows(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`function` applied to each row of its arguments: at once where `vmap` can, else in a loop."""
    return partial(Batches().over_rows, function)


def gradients(vector: Tensor, leaf: Tensor, batch: int, *, allow_unused: bool = False) -> Tensor:
    """The gradient in `leaf` of each entry of `vector`, stacked; `batch` at once if `vmap` can.

    A graph that does not reach `leaf` is an error, or gives 0 if `allow_unused`.
    """

    def backward(root: Tensor, cotangent: Tensor | None = None) -> Tensor:
        return torch.autograd.grad(
            root, leaf, cotangent, retain_graph=True, materialize_grads=allow_unused
        )[0]

    def mapped(size: int) -> Tensor:
        passes = torch.vmap(partial(backward, vector))
        return torch.cat([passes(part) for part in directions(vector, size)])

    found = Batches(batch).attempt(len(vector), mapped) if len(vector) >= _LEAST_BATCH else None
    return torch.stack([backward(entry) for entry in vector]) if found is None else found


def directions(vector: Tensor, batch: int) -> Iterator[Tensor]:
    """The rows of the identity that `vector` is a vector of, `batch` at a time."""
    places = torch.arange(len(vector), device=vector.device)
    for part in places.split(batch):
        yield (part[:, None] == places).to(vector.dtype)


@contextlib.contextmanager
def attempting_vmap() -> Iterator[None]:
    """Leaves the block if `vmap` cannot follow. A real error comes again from the loop after it."""
    with contextlib.suppress(*_UNMAPPABLE), ignoring(message=VMAP_HINT):
        yield


def is_transforming() -> bool:
    """Whether `vmap`, `torch.func.grad` or the like is under way. torch has no public test."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001
