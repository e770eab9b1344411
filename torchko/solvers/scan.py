"""Recurrences over n points with few Python steps.

The points are cut into B chunks of L, and tensors are laid out `(L, ..., B)`, so that one step of a loop
advances every chunk. A first sweep sums up each chunk, a parallel scan links the sums, and each chunk
then gets its true entering state.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchko.core.memory import allocate

Elements = tuple[Tensor, ...]


class Layout:
    """Padding fills the first chunk and the end of the last, so that every input lies between two places."""

    def __init__(self, count: int) -> None:
        self.count, self.length = count, math.ceil(math.sqrt(count) / 8)
        self.chunks = count // self.length + 2

    def fold(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """`(n, c)`, or fewer rows, to `(L, c, B)`. Each column stays in one piece of memory."""
        folded = allocate(values, values.shape[1], self.length, self.chunks)
        whole, rest = divmod(len(values), self.length)
        folded[..., 0], folded[..., whole + 1 :] = fill, fill
        for column, target in zip(values.T, folded):
            target[:, 1 : whole + 1] = column[: len(values) - rest].reshape(whole, self.length).T
            target[:rest, whole + 1] = column[len(values) - rest :]
        return folded.transpose(0, 1)

    def unfold(self, values: Tensor) -> Tensor:
        """`(L, c, B)` to `(n, c)`."""
        return values.permute(2, 0, 1).flatten(0, 1)[self.length : self.length + self.count]

    def pick(self, values: Tensor, counts: Tensor) -> Tensor:
        """`(L, ..., B)` to `(..., m)`: the values at the last of the first `counts` points."""
        places = counts + self.length - 1
        return values[places % self.length, ..., places // self.length].movedim(0, -1)

    def empty(self, like: Tensor, *shape: int) -> Tensor:
        return allocate(like, self.length, *shape, self.chunks)


def times(left: Tensor, right: Tensor) -> Tensor:
    """The product of small matrices whose batch axis is last."""
    columns, rows = left[:, :, None].unbind(1), right.unbind(0)
    result = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:]):
        result.addcmul_(column, row)
    return result


def flipped(matrices: Tensor) -> Tensor:
    return matrices.transpose(0, 1)


def prefixes(combine: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """e₀, e₀ ∘ e₁, e₀ ∘ e₁ ∘ e₂, ... along the first axis, for an associative `combine`, in O(B) work."""
    if len(elements[0]) < 2:
        return elements
    odd = prefixes(combine, combine(tuple(e[:-1:2] for e in elements), tuple(e[1::2] for e in elements)))
    even = combine(tuple(e[: (len(elements[0]) - 1) // 2] for e in odd), tuple(e[2::2] for e in elements))
    result = tuple(e.clone() for e in elements)
    for whole, at_odd, at_even in zip(result, odd, even):
        whole[1::2], whole[2::2] = at_odd, at_even
    return result


def entering(leaving: Tensor) -> Tensor:
    """The state that enters each chunk, `(..., B)`, from the states that leave them, `(B, ...)`."""
    return torch.cat([torch.zeros_like(leaving[:1]), leaving[:-1]]).movedim(0, -1).contiguous()


def link(transfer: Tensor, ends: Tensor, both_sides: bool = False) -> Tensor:
    """The entering states, when chunk b takes a state s to F s + end, or to F s F′ + end on `both_sides`."""
    # Doubling does B log B work, but in few operations, and without inverses that is the faster way.
    transfer, ends, reach = transfer.clone(), ends.clone(), 1
    while reach < ends.shape[-1]:
        later = transfer[..., reach:]
        carried = times(later, ends[..., :-reach])
        ends[..., reach:] += times(carried, flipped(later)) if both_sides else carried
        transfer[..., reach:] = without_underflow(times(later, transfer[..., :-reach]))
        reach *= 2
    return entering(ends.movedim(-1, 0))


def without_underflow(values: Tensor) -> Tensor:
    """Products of decaying factors pass through denormal numbers, on which processors crawl."""
    return torch.nn.functional.hardshrink(values, 1e-100)
