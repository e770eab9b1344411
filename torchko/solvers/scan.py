"""Recurrences over n points with few Python steps.

The points are cut into B chunks of L, and tensors are folded to `(L, ..., B)`, so that one step of
a loop advances every chunk. A first sweep sums up each chunk as a map from the state that enters it
to the state that leaves it. Such maps compose associatively, so a parallel scan links them and
gives each chunk its true entering state.

Sources: Blelloch (1990), Prefix sums and their applications; for the maps of a Kalman filter,
Särkkä and García-Fernández (2021), Temporal parallelization of Bayesian smoothers.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchko._utils.memory import allocate

_LENGTH_DIVISOR = 8  # L = √n / 8 balances Python's cost for each step against the scan's work
_CHUNKS_AT_ONCE = 1024  # keeps a transposition in the cache
_NEGLIGIBLE_FACTOR = 1e-100  # the product of two larger factors is still a normal number


class Layout:
    """How n points are folded into B `chunks` of `length` L.

    Padding fills the first chunk and the end of the last, so that any new input lies between two
    places.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self.length = math.ceil(math.sqrt(count) / _LENGTH_DIVISOR)
        self.chunks = count // self.length + 2

    def fold(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """`(n, c)`, or fewer rows, to `(L, c, B)`. Each column stays in one piece of memory."""
        folded = allocate(values, values.shape[1], self.length, self.chunks)
        full_chunks, leftover = divmod(len(values), self.length)
        split = full_chunks * self.length
        last_chunk = full_chunks + 1
        folded[..., 0] = fill
        folded[..., last_chunk:] = fill
        for column, target in zip(values.T, folded):
            chunks = column[:split].reshape(full_chunks, self.length).split(_CHUNKS_AT_ONCE)
            for part, room in zip(chunks, target[:, 1:last_chunk].split(_CHUNKS_AT_ONCE, 1)):
                room.copy_(part.T)
            target[:leftover, last_chunk] = column[split:]
        return folded.transpose(0, 1)

    def unfold(self, values: Tensor) -> Tensor:
        """`(L, c, B)` to `(n, c)`."""
        padded = values.permute(2, 0, 1).flatten(0, 1)
        return padded[self.length : self.length + self.count]

    def total(self, values: Tensor) -> Tensor:
        """The sum of `(L, B)` values, without the padding."""
        full_chunks, leftover = divmod(self.count, self.length)
        last_chunk = full_chunks + 1
        return values[:, 1:last_chunk].sum() + values[:leftover, last_chunk].sum()

    def pick(self, values: Tensor, counts: Tensor) -> Tensor:
        """`(L, ..., B)` to `(..., m)`: the values at the last of the first `counts` points."""
        places = counts + self.length - 1
        return values[places % self.length, ..., places // self.length].movedim(0, -1)

    def empty(self, like: Tensor, *shape: int) -> Tensor:
        """Room for a value of `shape` at each place, `(L, *shape, B)`."""
        return allocate(like, self.length, *shape, self.chunks)


def times(left: Tensor, right: Tensor) -> Tensor:
    """The product of small matrices whose batch axis is last: `(i, j, B)` by `(j, k, B)`.

    For matrices this small, a sum of outer products is much faster than a batched `matmul`.
    """
    columns = left[:, :, None].unbind(1)
    rows = right.unbind(0)
    product = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:]):
        product.addcmul_(column, row)
    return product


def transposed(matrices: Tensor) -> Tensor:
    """`(i, j, B)` to `(j, i, B)`."""
    return matrices.transpose(0, 1)


def without_underflow(values: Tensor) -> Tensor:
    """Products of decaying factors pass through denormal numbers, on which processors crawl."""
    return torch.nn.functional.hardshrink(values, _NEGLIGIBLE_FACTOR)


def link_linear(transition: Tensor, offset: Tensor, two_sided: bool = False) -> Tensor:
    """The state that enters each chunk of a linear recurrence that starts from 0, `(s, c, B)`.

    A chunk takes the state S to FS + offset, or to FSF′ + offset if `two_sided`. F is its
    `transition`, `(s, s, B)`.
    """
    # Doubling does B log B work, but in few operations, and without inverses that is faster.
    transition = transition.clone()
    leaving = offset.clone()
    stride = 1
    while stride < leaving.shape[-1]:
        later = transition[..., stride:]
        carried = times(later, leaving[..., :-stride])
        if two_sided:
            carried = times(carried, transposed(later))
        leaving[..., stride:] += carried
        transition[..., stride:] = without_underflow(times(later, transition[..., :-stride]))
        stride *= 2
    return _entering(leaving.movedim(-1, 0))


def link_riccati(transition: Tensor, offset: Tensor, information: Tensor) -> Tensor:
    """The matrix that enters each chunk of a Riccati recurrence that starts from 0.

    A chunk takes M to C + F(I − MJ)⁻¹MF′, where F is its `transition`, C its `offset` and J its
    `information`. All are `(s, s, B)`.
    """
    parts = (part.movedim(-1, 0).contiguous() for part in (transition, offset, information))
    return _entering(_prefixes(_RiccatiMaps(*parts)).offset)


@dataclass(frozen=True, eq=False)
class _RiccatiMaps:
    """A sequence of the maps of `link_riccati`, with the batch axis first as LAPACK wants it."""

    transition: Tensor
    offset: Tensor
    information: Tensor

    def __len__(self) -> int:
        return len(self.transition)

    def __getitem__(self, index: slice) -> "_RiccatiMaps":
        return _RiccatiMaps(self.transition[index], self.offset[index], self.information[index])

    def __setitem__(self, index: slice, maps: "_RiccatiMaps") -> None:
        self.transition[index] = maps.transition
        self.offset[index] = maps.offset
        self.information[index] = maps.information

    def clone(self) -> "_RiccatiMaps":
        return _RiccatiMaps(self.transition.clone(), self.offset.clone(), self.information.clone())

    def then(self, later: "_RiccatiMaps") -> "_RiccatiMaps":
        """Each map followed by its partner in `later`, which is one map of the same form."""
        size = self.offset.shape[-1]
        identity = torch.eye(size, dtype=self.offset.dtype, device=self.offset.device)
        coupling = identity - self.offset @ later.information
        solved, _ = torch.linalg.solve_ex(coupling, torch.cat([self.transition, self.offset], -1))
        transition, offset = solved.chunk(2, -1)
        return _RiccatiMaps(
            transition=without_underflow(later.transition @ transition),
            offset=later.offset + later.transition @ offset @ later.transition.mT,
            information=self.information + self.transition.mT @ later.information @ transition,
        )


def _prefixes(maps: _RiccatiMaps) -> _RiccatiMaps:
    """Each map composed with all those before it, in O(B) work: pair up, recurse, and fill in."""
    count = len(maps)
    if count < 2:
        return maps
    at_odd = _prefixes(maps[:-1:2].then(maps[1::2]))
    at_even = at_odd[: (count - 1) // 2].then(maps[2::2])
    prefixes = maps.clone()
    prefixes[1::2] = at_odd
    prefixes[2::2] = at_even
    return prefixes


def _entering(leaving: Tensor) -> Tensor:
    """The state that enters each chunk, `(..., B)`, from the states that leave them, `(B, ...)`."""
    shifted = torch.cat([torch.zeros_like(leaving[:1]), leaving[:-1]])
    return shifted.movedim(0, -1).contiguous()
