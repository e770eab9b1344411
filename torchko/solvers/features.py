"""The features of the low-rank solver: f(x) = L⁻¹Φ(centres, x), where LL′ = Φ(centres, centres).

L is triangular, so the first features do not depend on later centres. They are therefore computed
in blocks of columns, each from those before it, and further centres only add blocks. The arithmetic
is the same whether the blocks are computed at once or taken over from a lower rank.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchko.model.kernels.base import Kernel
from torchko.solvers.base import solve_lower

BLOCK = 256  # centres; the ranks that a fit moves through are multiples of it
CENTRE_JITTER = 1e-11  # only weakens the features, so it is part of their error and λ is unchanged


class Features:
    """The function f.

    Attributes:
        blocks: The columns of each block.
        factor: L.
    """

    def __init__(self, kernel: Kernel, centres: Tensor) -> None:
        self.kernel = kernel
        self.centres = centres
        rank = len(centres)
        self.blocks = [slice(start, start + BLOCK) for start in range(0, rank, BLOCK)]
        self.factor = centres.new_zeros(rank, rank)
        for count, block in enumerate(self.blocks):
            own = centres[block]
            residual = kernel(own, own).clone()
            residual.diagonal().add_(CENTRE_JITTER * kernel.variance)
            for earlier, part in zip(self.blocks, self.parts(own, count=count)):
                self.factor[block, earlier] = part
                residual.addmm_(part, part.T, alpha=-1)
            self.factor[block, block] = torch.linalg.cholesky(residual)

    def __call__(self, x: Tensor) -> Tensor:
        """f(x), `(m, rank)`."""
        return torch.cat(self.parts(x), 1)

    def parts(
        self, x: Tensor, known: Sequence[Tensor] = (), count: int | None = None
    ) -> list[Tensor]:
        """The blocks of f(x), or the first `count` of them. Those `known` are not computed."""
        parts = list(known)
        for block in self.blocks[len(parts) : count]:
            residual = self.kernel(x, self.centres[block])
            for earlier, part in zip(self.blocks, parts):
                residual = torch.addmm(residual, part, self.factor[block, earlier].T, alpha=-1)
            parts.append(solve_lower(self.factor[block, block], residual.T).T)
        return parts

    def shared_blocks(self, other: "Features") -> int:
        """How many of the first blocks are also those of `other`."""
        if other.kernel is not self.kernel:
            return 0
        for count, block in enumerate(self.blocks):
            own = self.centres[block]
            others = other.centres[block]
            if own.shape != others.shape or not torch.equal(own, others):
                return count
        return len(self.blocks)
