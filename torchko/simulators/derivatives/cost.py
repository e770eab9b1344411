"""What a simulator's derivatives cost in time and memory, counted on the graph of one run.

Nothing is timed, so the same problem always takes the same path and gives the same digits. A pass
costs a fixed overhead for each operation, which a batch of passes shares, and arithmetic on each
entry, which it does not.
"""

import math
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchko.simulators.adapters.provenance import nodes_of

MANY_PARAMETERS = 20
"""From here on, a run for each parameter costs as much as a whole descent on gradients."""

_LARGE_GRAPH = 2**24  # entries: 128 MiB, of which a double backward pass would hold several times
_BATCH_ENTRIES = 2**21  # 16 MiB for each tensor of a batched pass
_OVERHEAD = 3_000  # entries whose arithmetic takes as long as dispatching one operation


@dataclass(frozen=True)
class Cost:
    """The size of one run.

    Attributes:
        rows: Those of the inputs that it ran on.
        operations: How many it recorded.
        entries: Of all their results together.
        widest: The entries of the largest result.
        has_adapters: Whether it calls an adapter, which gives its whole Jacobian or nothing.
    """

    rows: int
    operations: int
    entries: int
    widest: int
    has_adapters: bool

    @classmethod
    def of(cls, value: Tensor, has_adapters: bool) -> Self:
        """From the graph of `value`, `(N, outputs)`."""
        # torch has no public name for the shapes of a node's results.
        results = [getattr(node, "_input_metadata", ()) for node in nodes_of(value)]
        sizes = [math.prod(result.shape) for group in results for result in group]
        widest = max([value.numel(), *sizes])
        return cls(len(value), len(results), sum(sizes), widest, has_adapters)

    @property
    def is_large(self) -> bool:
        """Whether memory matters more than time."""
        return self.entries > _LARGE_GRAPH

    def batch(self, rows: int) -> int:
        """How many passes over that many rows may run at once."""
        growth = max(rows / self.rows, 1.0)
        return max(int(_BATCH_ENTRIES / (growth * self.widest)), 1)

    def in_gradients(self, passes: int) -> float:
        """How many gradients take as long as that many batched passes."""
        arithmetic = self.entries / max(self.entries + _OVERHEAD * self.operations, 1)
        batches = math.ceil(passes / self.batch(self.rows))
        return batches * (1 - arithmetic) + passes * arithmetic
