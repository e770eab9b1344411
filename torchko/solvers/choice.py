"""Which solver runs. A new solver adds a case to `fallbacks` and one to `build_solver`.

An exact solver is used wherever it is fast. Elsewhere a fit starts at a low rank, measures its
error, and moves down the list of fallbacks until that error is small.

The rank doubles first. Then, under "auto" and if n is moderate, comes the dense solver, and else
conjugate gradients, which make θ̂, its errors and the predicted mean exact. On cells the rank
rises, then the cells get finer, and last a high rank is tried without them. `SolverLimits` has the
sizes.
"""

from dataclasses import dataclass

from torch import Tensor

from torchko._utils.memory import FLOAT_BYTES, free_memory
from torchko._utils.wording import option
from torchko.model.data.observations import Observations
from torchko.model.kernels.base import Kernel, Matern
from torchko.model.noise.correlation import Full
from torchko.solvers.base import Solver
from torchko.solvers.cells.basis import ORDER
from torchko.solvers.cells.features import node_features
from torchko.solvers.cells.solver import CellLowRank
from torchko.solvers.conjugate import Conjugate
from torchko.solvers.dense import CORRELATED_COPIES, Dense
from torchko.solvers.limits import SolverLimits
from torchko.solvers.lowrank import FullRank, LowRank, choose_centres
from torchko.solvers.statespace import SerialStateSpace, StateSpace, order_along

SOLVERS = ("auto", "dense", "statespace", "lowrank")

_MOST_RANK = 2048  # choosing the centres costs rank³, one pivot at a time
_DENSE_FALLBACK_COPIES = 1.5  # n × n matrices that must fit: the factor, and room to work
_INPUTS_PER_CENTRE = 8  # with fewer, a low rank saves too little over Cholesky
_CELL_INPUTS = (2, 3)  # with more, a cell has too many nodes


@dataclass(frozen=True)
class SolverSpec:
    """Which solver to build.

    Attributes:
        name: "dense", "statespace", "lowrank", "cells" or "conjugate".
        rank: The most centres that the last three may use, and 0 for the others. With the
            data, it determines the cells.
    """

    name: str
    rank: int = 0


def fallbacks(
    name: str,
    kernel: Kernel,
    data: Observations,
    nugget: float,
    limits: SolverLimits = SolverLimits(),
) -> list[SolverSpec]:
    """The solvers to try for the user's `solver=name`, from the cheapest to the most exact.

    Raises:
        ValueError: If the solver that was named does not apply.
    """
    _check_applies(name, kernel, data, nugget)
    if name in ("dense", "statespace"):
        return [SolverSpec(name)]
    if name == "lowrank":
        return _approximate_fallbacks(kernel, data, limits)
    return _automatic_fallbacks(kernel, data, nugget, limits)


def build_solver(
    spec: SolverSpec,
    kernel: Kernel,
    data: Observations,
    nugget: float,
    centre_lengthscale: Tensor,
    earlier: Solver | None = None,
    limits: SolverLimits = SolverLimits(),
) -> Solver:
    """Factor A = Φ + nugget · N. Low-rank centres are chosen at `centre_lengthscale`, `(d,)`.

    The solver takes over what work it can of an `earlier` one.

    Raises:
        FactorError: If A is singular to working precision.
    """
    if spec.name == "cells" and isinstance(kernel, Matern) and _suits_cells(kernel, data, limits):
        cells = _cell_count(spec.rank, len(data), _varying_inputs(kernel, data), limits)
        features = node_features(kernel, data, spec.rank, cells, centre_lengthscale)
        return CellLowRank(features, nugget, limits)
    noise = data.noise.matrix(nugget)
    if spec.name == "dense":
        return Dense(kernel, data.x, noise)
    if spec.name == "statespace":
        filtered = StateSpace if noise.is_diagonal else SerialStateSpace
        return filtered(kernel, data.x, noise, _active_columns(kernel)[0])
    if spec.rank >= len(data):
        return FullRank(kernel, data.x, noise)
    centres = choose_centres(kernel.with_lengthscale(centre_lengthscale), data.x, spec.rank)
    if spec.name == "conjugate":
        return Conjugate(kernel, data.x, noise, centres, earlier, limits)
    return LowRank(kernel, data.x, noise, centres, earlier, limits)


def _varying_inputs(kernel: Kernel, data: Observations) -> int:
    return int((kernel.lengthscale.isfinite() & data.half_range.isfinite()).sum())


def _suits_cells(kernel: Kernel, data: Observations, limits: SolverLimits) -> bool:
    """A user's kernel need not be smooth within a cell, and correlated noise couples the cells."""
    if len(data) <= limits.lowrank_before_cells or data.noise.correlated:
        return False
    return type(kernel) is Matern and _varying_inputs(kernel, data) in _CELL_INPUTS


def _cell_count(rank: int, count: int, inputs: int, limits: SolverLimits) -> int:
    wanted = max(limits.least_nodes, limits.nodes_per_centre * rank)
    nodes = min(wanted, int(count // limits.inputs_per_node))
    return min(nodes // ORDER**inputs, limits.most_cells)


def _active_columns(kernel: Kernel) -> list[int]:
    """The columns of x that the kernel reads. If there are none, the first serves."""
    return kernel.lengthscale.isfinite().nonzero()[:, 0].tolist() or [0]


def _can_filter(kernel: Kernel) -> bool:
    return len(_active_columns(kernel)) == 1 and kernel.state_space is not None


def _can_filter_noise(kernel: Kernel, data: Observations) -> bool:
    if not data.noise.correlated:
        return True
    return order_along(data.x[:, _active_columns(kernel)[0]], data.noise.correlation) is not None


def _check_applies(name: str, kernel: Kernel, data: Observations, nugget: float) -> None:
    if name == "statespace" and not _can_filter(kernel):
        smoothness = f"nu = {kernel.nu:g}" if isinstance(kernel, Matern) else "another kernel"
        needs = (
            "one input and nu of 0.5, 1.5 or 2.5, but this fit has "
            f"{len(_active_columns(kernel))} input(s) and {smoothness}"
        )
    elif name == "statespace" and not _can_filter_noise(kernel, data):
        needs = (
            f"independent noise, or {option('noise', 'ar1')} with an x that rises or falls from "
            "row to row, and takes no noise_cov"
        )
    elif name == "lowrank" and nugget == 0:
        needs = f"a positive {option('lam')}, and cannot interpolate"
    else:
        return
    raise ValueError(f"{option('solver', name)} needs {needs}. Use {option('solver', 'auto')}.")


def _automatic_fallbacks(
    kernel: Kernel, data: Observations, nugget: float, limits: SolverLimits
) -> list[SolverSpec]:
    count = len(data)
    is_long = count > limits.dense_before_statespace
    if is_long and _can_filter(kernel) and _can_filter_noise(kernel, data):
        return [SolverSpec("statespace")]
    is_small = count <= limits.dense_before_lowrank
    if is_small or nugget == 0 or isinstance(data.noise.correlation, Full):
        return [SolverSpec("dense")]
    copies = CORRELATED_COPIES if data.noise.correlated else _DENSE_FALLBACK_COPIES
    dense_bytes = copies * FLOAT_BYTES * count**2
    if count <= limits.most_dense_fallback and dense_bytes < free_memory(data.x.device):
        ranks = _affordable_ranks(count, limits)
        ranks = [rank for rank in ranks if rank * _INPUTS_PER_CENTRE <= count]
        return [*(SolverSpec("lowrank", rank) for rank in ranks), SolverSpec("dense")]
    return _approximate_fallbacks(kernel, data, limits)


def _approximate_fallbacks(
    kernel: Kernel, data: Observations, limits: SolverLimits
) -> list[SolverSpec]:
    """Rising ranks, and then conjugate gradients if those are both needed and affordable."""
    count = len(data)
    ranks = _affordable_ranks(count, limits)
    specs = [SolverSpec("lowrank", rank) for rank in ranks]
    if _suits_cells(kernel, data, limits):
        without_cells = [spec for spec in specs if spec.rank >= limits.cell_ranks[-1]]
        specs = [*(SolverSpec("cells", rank) for rank in limits.cell_ranks), *without_cells]
    if ranks[-1] < count <= limits.most_refined:
        specs.append(SolverSpec("conjugate", ranks[-1]))
    return specs


def _affordable_ranks(count: int, limits: SolverLimits) -> list[int]:
    """The first rank, whatever it costs, and its doublings."""
    ranks = [limits.first_rank]
    while ranks[-1] < min(count, _MOST_RANK):
        doubled = 2 * ranks[-1]
        if count * doubled**2 > limits.most_work:
            break
        ranks.append(doubled)
    return ranks
