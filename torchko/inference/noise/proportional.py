"""Noise that grows with the signal m: its variance is proportional to m² + floor².

The weights follow the fit, since weights from y itself favour the rows that fell low (Carroll and
Ruppert, 1988, Transformation and Weighting in Regression). The floor is learnt, so the signal may
reach or cross zero.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from torch import Tensor

from torchko.inference.noise.smoothing import Rows

_FLOORS = (1e-8, 10.0)  # in the largest signal: from none that weights could hold, to even noise
_FLOORS_SCANNED = 19  # half a decade apart, since the deviance is flat below the least signal
_LOG_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Spread:
    """The weights of some rows, `(n,)`, and the numbers behind them, as in `ProportionalNoise`."""

    learnt: Tensor
    floor: float
    level: float


def follow_signal(rows: Rows, working_weight: Tensor) -> Spread:
    """The weights for the signal of `rows`, which were fitted with `working_weight`."""
    # The mean square counts the signal's own error, so that no row gains weight by chance.
    uncertainty = rows.uncertainty / (1 + working_weight * rows.uncertainty)
    power = rows.signal.square() + rows.noise_variance * uncertainty
    floor = _best_floor(rows, power)
    variance = power + floor**2
    return Spread(variance.mean() / variance, floor, variance.mean().sqrt().item())


def _best_floor(rows: Rows, power: Tensor) -> float:
    """By the likelihood of the held-out errors."""
    largest = power.max().sqrt().item()
    relative_power = (power / largest**2).cpu().numpy()
    squares = (rows.error / largest).square().cpu().numpy()
    weight = rows.weight.cpu().numpy()
    uncertainty = rows.uncertainty.cpu().numpy()
    if not squares.any():
        return largest * _FLOORS[0]

    def deviance(log_floor: float) -> float:
        spread = relative_power + math.exp(2 * log_floor)
        variance = spread / spread.mean() / weight + uncertainty
        return np.log(variance).mean() + math.log((squares / variance).mean())

    scanned = np.log(np.geomspace(*_FLOORS, _FLOORS_SCANNED))
    best = int(np.argmin([deviance(log_floor) for log_floor in scanned]))
    around = scanned[max(best - 1, 0) : best + 2]
    bounds = (around[0], around[-1])
    found = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": _LOG_TOLERANCE})
    return largest * math.exp(found.x)
