"""Whether draws can be trusted, by ArviZ, and their export to it.

The statistics are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
Rank-normalization, folding, and localization: an improved R-hat.

Many short chains can look alike for no better reason than that they started alike. So the
effective size is that of the single chains, which is large only if each has crossed the posterior
many times. R-hat compares the single chains, and also the early and late halves of a few runs.

A stage passes if R-hat is under 1.01 between those halves and under 1.1 between chains, the bulk
and tail sizes of θ are those that `schedule.py` wants, all else that is sampled has 400 effective
draws, and at most 1% of the trajectories diverge.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal

import numpy as np

from torchko._utils.diagnostics import require
from torchko._utils.threads import ignoring, taking_turns
from torchko.sampling.sample import RUNS

GOOD_RHAT = 1.01
"""The limit that those authors recommend."""

_TAILS = (0.05, 0.95)  # theirs too; ArviZ 1 has no such default

_CHAIN_RHAT = 1.1  # one chain has too few draws for the stricter limit
_OTHER_DRAWS = 400  # effective ones of all but θ: the least for which those authors trust R-hat

DIVERGENT_SHARE = 0.01
"""Of the trajectories. A region that so few head for holds too little mass to matter."""

_CACHE_VARIABLE = "WIN_PD_OVERRIDE_LOCAL_APPDATA" if os.name == "nt" else "XDG_CACHE_HOME"


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the tests make of a stage.

    Attributes:
        rhat: That of θ over the runs, `(p,)`.
        worst_rhat: It counts the other traces too.
        chain_rhat: The worst over single chains.
        ess: The least effective size of any parameter, in the bulk or the tails.
        shortfall: The factor by which the effective sizes must still grow.
        divergent_share: Of the trajectories.
        is_covered: Whether the grids of the hyperparameters still span their posterior.
    """

    rhat: np.ndarray
    worst_rhat: float
    chain_rhat: float
    ess: float
    shortfall: float
    divergent_share: float
    is_covered: bool

    @property
    def has_mixed(self) -> bool:
        agree = self.worst_rhat < GOOD_RHAT and self.chain_rhat < _CHAIN_RHAT
        return agree and self.shortfall <= 1 and self.is_covered

    @property
    def converged(self) -> bool:
        return self.has_mixed and self.divergent_share <= DIVERGENT_SHARE


@np.errstate(all="ignore")  # chains that never moved have no variance
def judge(
    theta: np.ndarray, others: np.ndarray, wanted: float, divergent_share: float, is_covered: bool
) -> Verdict:
    """From `(chains, draws, p)` and further traces like it, for `wanted` effective draws of θ."""
    traces = np.concatenate([theta, others], 2)
    rhat = split_rhat(in_runs(traces))
    ess = min(effective_draws(theta).min(), effective_draws(theta, "tail").min())
    shortfall = np.max([wanted / ess, _OTHER_DRAWS / effective_draws(others).min()])
    worst = float(rhat.max()), float(split_rhat(traces).max())
    sizes = float(ess), float(shortfall)
    return Verdict(rhat[: theta.shape[2]], *worst, *sizes, divergent_share, is_covered)


def in_runs(traces: np.ndarray) -> np.ndarray:
    """`(chains, draws, ...)` as `(RUNS, ·, ...)`: each run's early halves, then the late ones."""
    halves = np.array_split(traces, 2, axis=1)
    return np.concatenate([half.reshape(RUNS, -1, *traces.shape[2:]) for half in halves], 1)


def split_rhat(theta: np.ndarray) -> np.ndarray:
    """The larger of the rank-normalised one and the folded one."""
    arviz = import_arviz()
    return np.array([arviz.rhat(values, method="rank") for values in np.moveaxis(theta, 2, 0)])


@taking_turns()  # ArviZ swaps the warning filters
def effective_draws(theta: np.ndarray, method: Literal["bulk", "tail"] = "bulk") -> np.ndarray:
    arviz = import_arviz()
    options = {"prob": _TAILS} if method == "tail" else {}
    columns = np.moveaxis(theta, 2, 0)
    return np.array([arviz.ess(values, method=method, **options) for values in columns])


def import_arviz() -> ModuleType:
    """On import, version 0.23 warns of version 1, and notes the date in the user's cache."""
    with taking_turns(), ignoring(FutureWarning):
        try:
            return require("arviz", "bayes")
        except OSError:
            with _temporary_cache():
                return require("arviz", "bayes")


@contextmanager
def _temporary_cache() -> Iterator[None]:
    before = os.environ.get(_CACHE_VARIABLE)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[_CACHE_VARIABLE] = folder
        try:
            yield
        finally:
            if before is None:
                del os.environ[_CACHE_VARIABLE]
            else:
                os.environ[_CACHE_VARIABLE] = before


@taking_turns()  # pandas swaps the warning filters
def as_arviz(groups: dict[str, dict[str, np.ndarray]]) -> Any:
    """An `InferenceData`, or from version 1 a `DataTree`, of arrays `(chains, draws, ...)`."""
    arviz = import_arviz()
    groups = {name: group for name, group in groups.items() if group}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups)
    return arviz.from_dict(groups, sample_dims=["chain", "draw"])
