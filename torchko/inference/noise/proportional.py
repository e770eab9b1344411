"""Noise that grows with the signal m: its variance is proportional to m² + floor².

The weights follow the fit, since weights from y itself favour the rows that fell low (Carroll and
Ruppert, 1988, Transformation and Weighting in Regression). The floor is learnt, so the signal may
reach or cross zero.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from torch import Tensor

from torchko._utils.wording import option
from torchko.inference.noise.family import LearntNoise, Pool, Rows, Shape
from torchko.model.data.dataset import Dataset

_FLOORS = (1e-8, 10.0)  # in the largest signal: from none that weights could hold, to even noise
_FLOORS_SCANNED = 19  # half a decade apart, since the deviance is flat below the least signal
_LOG_TOLERANCE = 1e-3
_EVEN_FLOOR = 3.0  # times the signal, which then adds a twentieth to the noise
_NOTICEABLE_FLOOR = 0.01  # of the level


@dataclass(frozen=True, eq=False)
class ProportionalNoise(LearntNoise):
    """The variance is that at weight 1 times (signal² + floor²) / level².

    Attributes:
        floor: For each output, the signal below which the noise stops shrinking.
        level: For each output, the root mean square of √(signal² + floor²) over the data.
    """

    kind = "proportional"
    parameter_count = 1
    explains = ("growing_spread",)
    stored = ("floor", "level")

    floor: tuple[float, ...] = ()
    level: tuple[float, ...] = ()

    def check(self, dataset: Dataset) -> None:
        if self.known:
            raise ValueError(
                f"{option('noise_std')} already gives the spread of each value; leave {self} out."
            )
        for label, has_signal in zip(dataset.output_labels, dataset.y.nan_to_num().any(0).tolist()):
            if not has_signal:
                raise ValueError(f"{self} needs a signal, but {label} is 0 in every row.")

    @classmethod
    def update(cls, pool: Pool) -> Shape:
        rows = pool.rows
        # The mean square counts the signal's own error, so that no row gains weight by chance.
        uncertainty = rows.uncertainty / (1 + rows.working_weight * rows.uncertainty)
        power = rows.signal.square() + rows.noise_variance * uncertainty
        floor = _best_floor(rows, power)
        variance = power + floor**2
        mean = variance.mean()
        return {"learnt": mean / variance, "floor": floor, "level": mean.sqrt().item()}

    def new_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        spread = mean.hypot(mean.new_tensor(self.floor))
        return variance * (spread / mean.new_tensor(self.level)).square()

    def describe(self, column: int, size: str) -> str:
        level = self.level[column]
        floor = self.floor[column]
        signal = math.sqrt(max(level**2 - floor**2, 0))  # its root mean square over the data
        if floor > _EVEN_FLOOR * signal:
            return f"{size}, with no part in proportion to the signal"
        text = f"{size} at a signal of {signal:.4g}, in proportion to it"
        return f"{text} above about {floor:.2g}" if floor > _NOTICEABLE_FLOOR * level else text


def _best_floor(rows: Rows, power: Tensor) -> float:
    """By the likelihood of the held-out errors."""
    largest = power.max().sqrt().item()
    relative_power = (power / largest**2).cpu().numpy()
    squares = ((rows.error.square() + _lost_to_rounding(rows.y)) / largest**2).cpu().numpy()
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
    found = scipy.optimize.minimize_scalar(
        deviance, bounds=bounds, options={"xatol": _LOG_TOLERANCE}
    )
    return largest * math.exp(found.x)


def _lost_to_rounding(y: Tensor) -> Tensor:
    """A variance for each 0, which stands for anything that is too small to have been written.

    Without it, a few such rows would seem to be exact, and would decide the fit.
    """
    least = y.abs().masked_fill(y == 0, math.inf).min()
    return (y == 0) * least.square() / 12
