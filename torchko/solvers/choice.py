"""Which solver runs. A new solver adds a case to `fallbacks` and one to `build_solver`.

An exact solver is used wherever it is fast. Elsewhere a fit starts at a low rank, measures its
error, and moves down the list of fallbacks until that error is small.
"""

from dataclasses import dataclass

from torch import Tensor

from torchko._utils.memory import FLOAT_BYTES, free_memory
from torchko.model.data.observations import Observations
from torchko.model.kernels.base import Kernel, Matern
from torchko.model.noise.correlation import Full
from torchko.solvers.base import Solver
from torchko.solvers.cells.basis import ORDER
from torchko.solvers.cells.features import node_features
from torchko.solvers.cells.solver import CellLowRank
from torchko.solvers.conjugate import Conjugate
from torchko.solvers.dense import CORRELATED_COPIES, Dense
from torchko.solvers.lowrank import FullRank, LowRank, choose_centres
from torchko.solvers.serial import SerialStateSpace, order_along
from torchko.solvers.statespace import StateSpace

SOLVERS = ("auto", "dense", "statespace", "lowrank")

FIRST_RANK = 256  # enough for a smooth discrepancy in a few inputs
MOST_WORK = 1.1e12  # n · rank²: about a minute on two cores
MOST_REFINED = 50_000  # inputs; each step of conjugate gradients costs n² kernel values
_MOST_RANK = 2048  # choosing the centres costs rank³, one pivot at a time

_DENSE_BEFORE_STATESPACE = 1000  # inputs up to which Cholesky is about as fast as the filter
_DENSE_BEFORE_LOWRANK = 4000  # inputs up to which Cholesky is too cheap to approximate
_MOST_DENSE_FALLBACK = 20_000  # inputs up to which Cholesky takes about as long as MOST_WORK
_DENSE_FALLBACK_COPIES = 1.5  # n × n matrices that must fit: the factor, and room to work
_INPUTS_PER_CENTRE = 8  # with fewer, a low rank saves too little over Cholesky

LOWRANK_BEFORE_CELLS = 50_000  # inputs up to which cells would have nearly as many nodes
CELL_RANKS = (512, 1024, 2048)
_CELL_INPUTS = (2, 3)  # with more, a cell has too many nodes
_INPUTS_PER_NODE = 5  # with fewer, interpolating saves too little
_LEAST_NODES = 2**15  # where the inputs allow them: 8³ cells for three inputs
_NODES_PER_CENTRE = 24  # higher ranks have finer features, which need finer cells
_MOST_CELLS = 1024  # two inputs need no more


@dataclass(frozen=True)
class SolverLimits:
    """The sizes at which one solver gives way to another."""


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


def fallbacks(name: str, kernel: Kernel, data: Observations, nugget: float) -> list[SolverSpec]:
    """The solvers to try for the user's `solver=name`, from the cheapest to the most exact.

    Raises:
        ValueError: If the solver that was named does not apply.
    """
    _check_applies(name, kernel, data, nugget)
    if name in ("dense", "statespace"):
        return [SolverSpec(name)]
    if name == "lowrank":
        return _approximate_fallbacks(kernel, data)
    return _automatic_fallbacks(kernel, data, nugget)


def build_solver(
    spec: SolverSpec,
    kernel: Kernel,
    data: Observations,
    nugget: float,
    centre_lengthscale: Tensor,
    smaller: LowRank | None = None,
) -> Solver:
    """Factor A = Φ + nugget · N. Low-rank centres are chosen at `centre_lengthscale`, `(d,)`.

    A low rank takes over the features that it shares with the `smaller` solver.

    Raises:
        FactorError: If A is singular to working precision.
    """
    if spec.name == "cells" and isinstance(kernel, Matern) and _suits_cells(kernel, data):
        cells = _cell_count(spec.rank, len(data), _varying_inputs(kernel, data))
        features = node_features(kernel, data, spec.rank, cells, centre_lengthscale)
        return CellLowRank(features, nugget)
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
        return Conjugate(kernel, data.x, noise, centres, smaller)
    return LowRank(kernel, data.x, noise, centres, smaller)


def _varying_inputs(kernel: Kernel, data: Observations) -> int:
    return int((kernel.lengthscale.isfinite() & data.half_range.isfinite()).sum())


def _suits_cells(kernel: Kernel, data: Observations) -> bool:
    """A user's kernel need not be smooth within a cell, and correlated noise couples the cells."""
    if len(data) <= LOWRANK_BEFORE_CELLS or data.noise.correlated:
        return False
    return isinstance(kernel, Matern) and _varying_inputs(kernel, data) in _CELL_INPUTS


def _cell_count(rank: int, count: int, inputs: int) -> int:
    nodes = min(max(_LEAST_NODES, _NODES_PER_CENTRE * rank), count // _INPUTS_PER_NODE)
    return min(nodes // ORDER**inputs, _MOST_CELLS)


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
        raise ValueError(
            'solver="statespace" needs one input and nu of 0.5, 1.5 or 2.5, but this fit has '
            f'{len(_active_columns(kernel))} input(s) and {smoothness}. Use solver="auto".'
        )
    if name == "statespace" and not _can_filter_noise(kernel, data):
        raise ValueError(
            'solver="statespace" takes no noise_cov, and noise="ar1" only if x rises or falls '
            'from row to row. Use solver="auto".'
        )
    if name == "lowrank" and nugget == 0:
        raise ValueError('solver="lowrank" needs a positive lam. Use solver="auto" to interpolate.')


def _automatic_fallbacks(kernel: Kernel, data: Observations, nugget: float) -> list[SolverSpec]:
    count = len(data)
    if count > _DENSE_BEFORE_STATESPACE and _can_filter(kernel) and _can_filter_noise(kernel, data):
        return [SolverSpec("statespace")]
    if count <= _DENSE_BEFORE_LOWRANK or nugget == 0 or isinstance(data.noise.correlation, Full):
        return [SolverSpec("dense")]
    copies = CORRELATED_COPIES if data.noise.correlated else _DENSE_FALLBACK_COPIES
    dense_bytes = copies * FLOAT_BYTES * count**2
    if count <= _MOST_DENSE_FALLBACK and dense_bytes < free_memory(data.x.device):
        ranks = [rank for rank in _affordable_ranks(count) if rank * _INPUTS_PER_CENTRE <= count]
        return [*(SolverSpec("lowrank", rank) for rank in ranks), SolverSpec("dense")]
    return _approximate_fallbacks(kernel, data)


def _approximate_fallbacks(kernel: Kernel, data: Observations) -> list[SolverSpec]:
    """Rising ranks, and then conjugate gradients if those are both needed and affordable."""
    count = len(data)
    ranks = _affordable_ranks(count)
    specs = [SolverSpec("lowrank", rank) for rank in ranks]
    if _suits_cells(kernel, data):
        without_cells = [spec for spec in specs if spec.rank >= CELL_RANKS[-1]]
        specs = [*(SolverSpec("cells", rank) for rank in CELL_RANKS), *without_cells]
    if ranks[-1] < count <= MOST_REFINED:
        specs.append(SolverSpec("conjugate", ranks[-1]))
    return specs


def _affordable_ranks(count: int) -> list[int]:
    """`FIRST_RANK`, whatever it costs, and its doublings."""
    ranks = [FIRST_RANK]
    while ranks[-1] < min(count, _MOST_RANK):
        doubled = 2 * ranks[-1]
        if count * doubled**2 > MOST_WORK:
            break
        ranks.append(doubled)
    return ranks
