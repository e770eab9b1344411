"""Which solver runs. A new solver adds its name and its case here."""

from torch import Tensor

from torchko.core.kernels import Matern
from torchko.core.memory import free_memory
from torchko.core.observations import Observations
from torchko.solvers.base import Solver
from torchko.solvers.conjugate import Conjugate
from torchko.solvers.dense import Dense
from torchko.solvers.lowrank import FullRank, LowRank, choose_centres
from torchko.solvers.statespace import MODELS, StateSpace

SOLVERS = ("auto", "dense", "statespace", "lowrank")
_FIRST_RANK = 256
_MOST_WORK = 1.1e12  # n · rank²: about a minute on two cores
_MOST_REFINED = 50_000


def _line(kernel: Matern, data: Observations) -> int | None:
    """The one input that matters, if the state-space form applies."""
    columns = (data.half_range.isfinite() | kernel.lengthscale.isfinite()).nonzero()[:, 0].tolist()
    return (columns or [0])[0] if len(columns) <= 1 and kernel.nu in MODELS else None


def ladder(name: str, kernel: Matern, data: Observations, nugget: float) -> list[tuple[str, int]]:
    """The solvers to try, each with its rank, from the cheapest to the most exact."""
    count, has_line = len(data), _line(kernel, data) is not None
    if name == "statespace" and not has_line:
        raise ValueError(
            f'solver="statespace" needs one input and nu of 0.5, 1.5 or 2.5, but there are {data.x.shape[1]} '
            f'inputs and nu = {kernel.nu:g}. Use solver="auto".'
        )
    if name == "lowrank" and nugget == 0:
        raise ValueError('solver="lowrank" needs a positive lam. Use solver="auto" to interpolate.')
    if name == "statespace" or (name == "auto" and has_line and count > 1000):
        return [("statespace", 0)]
    if name == "dense" or (name == "auto" and (count <= 4000 or nugget == 0)):
        return [("dense", 0)]
    ranks = [_FIRST_RANK]
    while ranks[-1] < min(count, 2048) and count * (2 * ranks[-1]) ** 2 <= _MOST_WORK:
        ranks.append(2 * ranks[-1])
    steps = [("lowrank", rank) for rank in ranks]
    if name == "auto" and count <= 20_000 and 12 * count**2 < free_memory(data.x.device):
        return [*(step for step in steps if step[1] <= count / 8), ("dense", 0)]
    return [*steps, ("conjugate", ranks[-1])] if ranks[-1] < count <= _MOST_REFINED else steps


def build(step: tuple[str, int], kernel: Matern, data: Observations, nugget: float, metric: Tensor) -> Solver:
    """`metric` holds the lengthscales by which low-rank centres are spread."""
    (name, rank), noise = step, nugget / data.weight
    if name == "dense":
        return Dense(kernel, data.x, noise)
    if name == "statespace":
        return StateSpace(kernel, data.x, noise, _line(kernel, data) or 0)
    if rank >= len(data):
        return FullRank(kernel, data.x, noise)
    kind = LowRank if name == "lowrank" else Conjugate
    return kind(kernel, data.x, noise, choose_centres(Matern(kernel.nu, metric), data.x, rank))
