"""Whether the runs agree, by ArviZ, and whether their walkers have stopped drifting.

The statistics are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
Rank-normalization, folding, and localization: an improved R-hat.

Traces are `(walkers, kept, D + 1)`: the coordinates, and last the log density. As in Geweke (1992),
Evaluating the accuracy of sampling-based approaches, an early part is compared with a late one.
The walkers are independent, so their spread gives the standard error whatever the autocorrelation.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, Literal

import numpy as np
import scipy
from scipy import special

from torchko._utils.diagnostics import require
from torchko._utils.threads import ignoring, taking_turns

GOOD_RHAT = 1.01
"""The limit that those authors recommend."""

_TAILS = (0.05, 0.95)  # theirs too; ArviZ 1 has no such default

_PARTS = 3  # the first third is compared with the last
_MOST_MEMORY = 0.5  # the correlation between where walkers began and where they ended

_CACHE_VARIABLE = "WIN_PD_OVERRIDE_LOCAL_APPDATA" if os.name == "nt" else "XDG_CACHE_HOME"


def split_rhat(theta: np.ndarray) -> np.ndarray:
    arviz = import_arviz()
    return np.array([arviz.rhat(values) for values in np.moveaxis(theta, 2, 0)])


@taking_turns()  # ArviZ swaps the warning filters
def effective_draws(theta: np.ndarray, method: Literal["bulk", "tail"] = "bulk") -> np.ndarray:
    arviz = import_arviz()
    options = {"prob": _TAILS} if method == "tail" else {}
    columns = np.moveaxis(theta, 2, 0)
    return np.array([arviz.ess(values, method=method, **options) for values in columns])


def is_drifting(traces: np.ndarray, false_alarms: float) -> bool:
    """Paired t-tests of the level of each trace, and of the spread of each coordinate.

    The log density shows most transients first, so it has half of the rate of `false_alarms`, and
    the other tests share the rest.
    """
    scores = _normal_scores(traces)
    coordinates = scores[..., :-1]
    level_and_spread = np.concatenate([coordinates, np.abs(coordinates)], -1)
    return any(_has_moved(part, false_alarms / 2) for part in (scores[..., -1:], level_and_spread))


def has_forgotten(traces: np.ndarray) -> bool:
    """Whether the walkers mixed. In a stretch too short for that, a drift has no time to show."""
    ends = _normal_scores(traces[:, [0, -1]])
    first, last = (ends - ends.mean(0)).swapaxes(0, 1)
    memory = (first * last).mean(0)
    return bool((memory <= _MOST_MEMORY * first.std(0) * last.std(0)).all())


def _has_moved(scores: np.ndarray, false_alarms: float) -> bool:
    walkers, kept, tests = scores.shape
    part = kept // _PARTS
    changes = scores[:, -part:].mean(1) - scores[:, :part].mean(1)
    limit = scipy.stats.t.isf(false_alarms / tests / 2, walkers - 1)
    return bool((np.abs(changes.mean(0)) > limit * changes.std(0, ddof=1) / walkers**0.5).any())


def _normal_scores(traces: np.ndarray) -> np.ndarray:
    """From ranks, so that neither units nor heavy tails matter."""
    values = traces.reshape(-1, traces.shape[-1])
    ranks = scipy.stats.rankdata(values, axis=0)
    return special.ndtri(ranks / (len(values) + 1)).reshape(traces.shape)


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
def as_arviz(posterior: dict[str, np.ndarray]) -> Any:
    """An `InferenceData`, or from version 1 a `DataTree`, of draws `(chains, draws, ...)`."""
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior}, sample_dims=["chain", "draw"])
