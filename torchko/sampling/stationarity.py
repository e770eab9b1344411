"""Whether walkers have stopped drifting, which R-hat cannot tell if all runs drift alike.

Traces are `(walkers, kept, D + 1)`: the coordinates, and last the log density. As in Geweke (1992),
Evaluating the accuracy of sampling-based approaches, an early part is compared with a late one.
The walkers are independent, so their spread gives the standard error whatever the autocorrelation.
"""

import numpy as np
import scipy
from scipy import special

_PARTS = 3  # the first third is compared with the last
_MOST_MEMORY = 0.5  # the correlation between where walkers began and where they ended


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
