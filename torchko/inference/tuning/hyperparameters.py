"""The coordinates and ranges in which λ and ℓ are searched for."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from torchko.inference.covariances import Covariance, initial_kernel, varying_columns
from torchko.inference.settings import Settings
from torchko.model.data.observations import Observations

_LEAST_NUGGET = 1e-9  # float64 can still factor Φ with this ...
_LEAST_NUGGET_SIZE = 1e4  # ... up to this many inputs, beyond which rounding grows with n
LARGEST_LAM = 1e3  # the discrepancy has vanished
_SHORTEST = 0.02  # in half-ranges; or the spacing of the inputs, if that is less
_LONGEST = 100.0  # in half-ranges: the discrepancy is all but a polynomial


def nugget_range(data: Observations, variance: float = 1.0) -> tuple[float, float]:
    """The least and the largest nugget worth trying beside a kernel of this `variance`."""
    weight = data.noise.weight * variance
    least = _LEAST_NUGGET * max(1.0, len(data) / _LEAST_NUGGET_SIZE) * weight.median().item()
    return least, LARGEST_LAM * weight.sum().item()


def log_grid(ends: np.ndarray, spacing: float) -> np.ndarray:
    """Evenly spaced logarithms between the two `ends`, at most `spacing` apart."""
    low, high = ends
    return np.linspace(low, high, 1 + math.ceil((high - low) / spacing))


@dataclass(frozen=True, eq=False)
class HyperparameterSpace:
    """One output's free hyperparameters as a vector: log(ℓ / half-range), then log nugget.

    Attributes:
        inputs: The inputs whose lengthscales are free.
        has_nugget: Whether the nugget is free.
        bounds: The range of each coordinate, `(size, 2)`.
    """

    data: Observations
    inputs: list[int]
    has_nugget: bool
    bounds: np.ndarray

    @classmethod
    def of(cls, data: Observations, settings: Settings) -> Self:
        inputs = varying_columns(settings, data) if settings.learns_lengthscale else []
        spacing = len(data) ** (-1 / max(len(inputs), 1))
        ranges = [(min(_SHORTEST, spacing), _LONGEST)] * len(inputs)
        if settings.learns_lam:
            ranges.append(nugget_range(data, initial_kernel(settings, data).variance))
        return cls(data, inputs, settings.learns_lam, np.log(ranges).reshape(-1, 2))

    def __len__(self) -> int:
        return len(self.bounds)

    def coordinates(self, covariance: Covariance) -> np.ndarray:
        values = (covariance.kernel.lengthscale / self.data.half_range)[self.inputs].tolist()
        if self.has_nugget:
            values.append(covariance.nugget)
        return np.log(values).clip(*self.bounds.T)

    def covariance(self, coordinates: np.ndarray, template: Covariance) -> Covariance:
        """The `template`, with its free hyperparameters at `coordinates`."""
        factors = self.data.x.new_tensor(np.exp(coordinates[: len(self.inputs)]))
        lengthscale = template.kernel.lengthscale.clone()
        lengthscale[self.inputs] = self.data.half_range[self.inputs] * factors
        nugget = math.exp(coordinates[-1]) if self.has_nugget else None
        return template.at(lengthscale, nugget)
