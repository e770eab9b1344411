"""The Nyström features at the nodes of the cells, which solvers on the same data share.

Another nugget costs one Cholesky factorisation of size rank. Another kernel or rank keeps the cells
and their Gram matrices, and finer cells keep the sorting. Only rounding depends on what was kept.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchko._utils.memory import allocate, block_rows
from torchko.model.data.observations import Observations, OutputNoise
from torchko.model.kernels.base import Kernel, Matern
from torchko.solvers.base import Interpolant, expansion, solve_lower, solve_transposed
from torchko.solvers.cells.basis import Basis, Cells, Tree
from torchko.solvers.lowrank import CENTRE_JITTER, choose_centres

_STRIP_NODES = 512  # at a time: enough for fast products

_Part = TypeVar("_Part")


class NodeFeatures:
    """G, the features f = L⁻¹Φ(centres, ·) at the nodes. BG stands for those at the inputs.

    Attributes:
        centre_factor: L, the Cholesky factor of Φ(centres, centres).
        gram: The lower triangle of G′B′WBG, `(rank, rank)`.
        residual_variance: The mean of Φ(x, x) − |f(x)|² over each cell's nodes.
    """

    def __init__(self, kernel: Kernel, basis: Basis, centres: Tensor) -> None:
        self.kernel = kernel
        self.basis = basis
        self.centres = centres
        rank = len(centres)
        among_centres = kernel(centres, centres)
        among_centres.diagonal().add_(CENTRE_JITTER * kernel.variance)
        self.centre_factor = torch.linalg.cholesky(among_centres)
        self._stored: Tensor | None = None
        stored = allocate(centres, len(basis.nodes), rank)
        self.gram = centres.new_zeros(rank, rank)
        half = rank // 2  # the upper right quarter of the Gram matrix is never read
        for cells, nodes, features in self.strips():
            stored[nodes] = features
            by_cell = stored[nodes].view(-1, basis.size, rank)
            weighted = (basis.gram[cells] @ by_cell).flatten(0, 1)
            self.gram[:, :half].addmm_(features.T, weighted[:, :half])
            self.gram[half:, half:].addmm_(features[:, half:].T, weighted[:, half:])
        self._stored = stored
        residual = kernel.diagonal(basis.nodes) - stored.norm(dim=1).square()
        self.residual_variance = residual.clamp_min(0).view(-1, basis.size).mean(1)

    def __call__(self, x: Tensor) -> Tensor:
        """f(x), `(m, rank)`."""
        return solve_lower(self.centre_factor, self.kernel(x, self.centres).T).T

    def strips(self) -> Iterator[tuple[slice, slice, Tensor]]:
        """A few cells at a time, with their nodes and their rows of G."""
        size = self.basis.size
        step = max(_STRIP_NODES // size, 1)
        for start in range(0, self.basis.cells.count, step):
            nodes = slice(start * size, (start + step) * size)
            rows = self(self.basis.nodes[nodes]) if self._stored is None else self._stored[nodes]
            yield slice(start, start + step), nodes, rows

    def project(self, values: Tensor) -> Tensor:
        """G′ · values, `(rank, c)`."""
        if self._stored is None:
            at_centres = kernel_sums(self.kernel, self.centres, self.basis.nodes, values)
            return solve_lower(self.centre_factor, at_centres)
        return (values.T @ self._stored).T

    def expand(self, weights: Tensor) -> Tensor:
        """G · weights, `(nodes, c)`."""
        if self._stored is None:
            return self.curves(weights)(self.basis.nodes)
        return (weights.T @ self._stored.T).T

    def curves(self, weights: Tensor) -> Interpolant:
        """The function x ↦ f(x)′ · weights."""
        return expansion(self.kernel, self.centres, solve_transposed(self.centre_factor, weights))

    def shed(self) -> None:
        """Free G. It is computed again wherever it is needed."""
        self._stored = None


def kernel_sums(kernel: Kernel, x: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    """Φ(x, nodes) · values, for few x and many nodes."""
    total = values.new_zeros(values.shape[1], len(x))
    size = block_rows(len(x))
    for some, their_values in zip(nodes.split(size), values.split(size)):
        total.addmm_(their_values.T, kernel(some, x))
    return total.T


class _Entry(NamedTuple):
    """A `part`, and a `key` that says what it was built from."""

    key: Hashable
    part: Any


# The latest part of each kind. A data set is known by its noise, which its copies share and no part
# refers to.
_KEPT: WeakKeyDictionary[OutputNoise, dict[str, _Entry]] = WeakKeyDictionary()


def node_features(
    kernel: Matern, data: Observations, rank: int, cells: int, spacing: Tensor
) -> NodeFeatures:
    """The features on at most so many `cells`, which follow the lengthscale `spacing`."""
    kept = _KEPT.setdefault(data.noise, {})
    if "tree" in kept and kept["tree"].part.x is not data.x:
        kept.clear()

    def latest(kind: str, key: Hashable, build: Callable[[], _Part]) -> _Part:
        entry = kept.get(kind)
        if entry is not None and entry.key == key:
            return entry.part
        # Free the old part before the new one is built.
        del entry
        kept.pop(kind, None)
        part = build()
        kept[kind] = _Entry(key, part)
        return part

    layout = tuple(spacing.tolist())
    tree = latest("tree", layout, lambda: Tree(data.x, data.noise.weight, spacing))
    basis = latest("basis", (layout, cells), lambda: Basis(Cells(tree, cells)))
    centres = latest(
        "centres",
        (layout, kernel.nu, rank),
        lambda: choose_centres(kernel.with_lengthscale(spacing), data.x, rank),
    )
    key = (layout, cells, kernel.nu, rank, tuple(kernel.lengthscale.tolist()))
    return latest("features", key, lambda: NodeFeatures(kernel, basis, centres))
