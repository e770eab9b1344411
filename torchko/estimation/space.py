"""The ranges in which λ and ℓ are searched for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchko.core.observations import Observations
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import Covariance
from torchko.estimation.criteria import CRITERIA
from torchko.estimation.settings import Settings


def nugget_range(data: Observations) -> tuple[float, float]:
    """From what float64 can still factor to where the discrepancy has vanished."""
    return 1e-9 * max(1.0, len(data) / 1e4) * data.weight.median().item(), 1e3 * data.weight.sum().item()


def log_grid(ends: np.ndarray, spacing: float) -> np.ndarray:
    low, high = ends
    return np.linspace(low, high, 1 + math.ceil((high - low) / spacing))


@dataclass(frozen=True, eq=False)
class Space:
    """The logs of one output's free hyperparameters: ℓ / half-range for each of `inputs`, then the nugget."""

    inputs: list[int]
    nugget: bool
    bounds: np.ndarray

    @classmethod
    def of(cls, data: Observations, settings: Settings) -> "Space":
        inputs = data.half_range.isfinite().nonzero()[:, 0].tolist() if settings.lengthscale == "learn" else []
        nugget = settings.lam in CRITERIA
        bounds = [(min(0.02, len(data) ** (-1 / data.dimension)), 100.0)] * len(inputs)
        return cls(inputs, nugget, np.log(bounds + [nugget_range(data)] * nugget).reshape(-1, 2))

    def read(self, block: Block) -> np.ndarray:
        ratios = (block.covariance.lengthscale / block.data.half_range)[self.inputs].tolist()
        return np.log(ratios + [block.nugget] * self.nugget).clip(*self.bounds.T)

    def write(self, block: Block, z: np.ndarray) -> Covariance:
        lengthscale, half = block.covariance.lengthscale.clone(), block.data.half_range[self.inputs]
        lengthscale[self.inputs] = half * half.new_tensor(np.exp(z[: len(self.inputs)]))
        nugget = math.exp(z[-1]) if self.nugget else block.nugget
        return replace(block.covariance, lengthscale=lengthscale, nugget=nugget)
