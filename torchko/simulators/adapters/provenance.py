"""How to learn which adapters a user's function calls.

`lambda x, theta: solved(x, theta.exp())[:, 0]` hides its adapter from `isinstance`. So an adapter
writes a note into the autograd node of its output. Running the function once with a θ that
requires a gradient, and walking the graph of the result, finds every adapter between θ and that
result. The note travels with the value: there is no global state.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchko.simulators.base import Adapter

_NOTE = "torchko.adapter_call"


@dataclass(eq=False)
class AdapterCall:
    """The note on a value that an adapter made. A subclass may say more of the call."""

    adapter: Adapter


def mark(value: Tensor, adapter: Adapter) -> Tensor:
    """`value`, with an autograd graph that names `adapter`. Derivatives and `vmap` pass through."""
    return attach(value, AdapterCall(adapter))


def attach(value: Tensor, call: AdapterCall) -> Tensor:
    """`value`, with `call` in its autograd graph if it has one."""
    if not value.requires_grad:
        return value
    value = value.clone()  # the node of a view would be replaced by an operation in place
    node: Any = value.grad_fn  # torch's stubs take its `metadata` for a method
    if node is not None:
        node.metadata[_NOTE] = call
    return value


def calls_in(nodes: Iterable[Any]) -> list[AdapterCall]:
    """The calls of adapters among the `nodes_of` a value."""
    return [node.metadata[_NOTE] for node in nodes if _NOTE in node.metadata]


def nodes_of(value: Tensor) -> Iterator[Any]:
    """Each node of the autograd graph of `value`, once."""
    pending = [value.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        yield node
        pending.extend(parent for parent, _ in node.next_functions)


def unbatched(rows: Tensor) -> Tensor:
    """`(..., p)` as a plain, detached `(S, p)`, with the rows of every enclosing `vmap`.

    Python cannot branch on a tensor inside `vmap`. It can on this, so an adapter may check its
    arguments without making the caller fall back to a loop.
    """
    return _Unbatched.apply(rows.detach())


class _Unbatched(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor) -> Tensor:
        return torch.atleast_2d(rows).flatten(end_dim=-2).clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        """Nothing to keep, since gradients do not pass through here."""

    @staticmethod
    def vmap(info: Any, axes: tuple[int], rows: Tensor) -> tuple[Tensor, None]:
        return _Unbatched.apply(rows.movedim(axes[0], 0)), None
