"""What solvers on the same data share.

Another nugget costs one Cholesky factorisation of size rank. Another kernel or rank keeps the cells
and their Gram matrices, and finer cells keep the sorting. Only rounding depends on what was kept.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from torch import Tensor

from torchko.model.kernels import Matern
from torchko.model.noise import OutputNoise
from torchko.model.observations import Observations
from torchko.solvers.cells.basis import Basis, Cells
from torchko.solvers.cells.features import NodeFeatures
from torchko.solvers.cells.tree import Tree
from torchko.solvers.centres import choose_centres

_Part = TypeVar("_Part")

# The latest part of each kind, with what it was built from. A data set is known by its noise,
# which its copies share and no part refers to.
_KEPT: WeakKeyDictionary[OutputNoise, dict[str, tuple[Hashable, Any]]] = WeakKeyDictionary()


def node_features(
    kernel: Matern, data: Observations, rank: int, cells: int, spacing: Tensor
) -> NodeFeatures:
    """On at most so many `cells`. They and the centres follow the lengthscale `spacing`."""
    kept = _KEPT.setdefault(data.noise, {})
    if "tree" in kept and kept["tree"][1].x is not data.x:
        kept.clear()

    def latest(kind: str, key: Hashable, build: Callable[[], _Part]) -> _Part:
        entry = kept.get(kind)
        if entry is None or entry[0] != key:
            entry = None
            kept.pop(kind, None)  # frees the old part before the new one is built
            entry = kept[kind] = key, build()
        return entry[1]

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
