"""Many runs or passes of autograd at once, where `vmap` can follow them, and else in a loop."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchko._utils.threads import ignoring

VMAP_HINT = "There is a performance drop"
_LEAST_BATCH = 8  # fewer backward passes do not repay the overhead of `vmap`


def over_rows(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`function` applied to each row of its arguments: at once where `vmap` can, else in a loop."""
    mapped = torch.vmap(function)
    can_map = True

    def apply(*tables: Tensor) -> Tensor:
        nonlocal can_map
        if can_map and len(tables[0]) > 1:
            try:
                return mapped(*tables)
            except (RuntimeError, TypeError, ValueError):
                can_map = False  # a real error comes again from the loop
        return torch.stack([function(*row) for row in zip(*tables)])

    return apply


def gradients(vector: Tensor, leaf: Tensor, batch: int, *, allow_unused: bool = False) -> Tensor:
    """The gradient in `leaf` of each entry of `vector`, stacked; `batch` at once if `vmap` can.

    A graph that does not reach `leaf` is an error, or gives 0 if `allow_unused`.
    """

    def backward(root: Tensor, cotangent: Tensor | None = None) -> Tensor:
        return torch.autograd.grad(
            root, leaf, cotangent, retain_graph=True, materialize_grads=allow_unused
        )[0]

    if batch > 1 and len(vector) >= _LEAST_BATCH:
        with attempting_vmap():
            mapped = torch.vmap(partial(backward, vector))
            return torch.cat([mapped(part) for part in directions(vector, batch)])
    return torch.stack([backward(entry) for entry in vector])


def directions(vector: Tensor, batch: int) -> Iterator[Tensor]:
    """The rows of the identity that `vector` is a vector of, `batch` at a time."""
    places = torch.arange(len(vector), device=vector.device)
    for part in places.split(batch):
        yield (part[:, None] == places).to(vector.dtype)


@contextlib.contextmanager
def attempting_vmap() -> Iterator[None]:
    """Leaves the block if `vmap` cannot follow. A real error comes again from the loop after it."""
    with contextlib.suppress(RuntimeError, TypeError, ValueError), ignoring(message=VMAP_HINT):
        yield
