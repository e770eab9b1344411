"""What each method assumes of one output's covariance σ²A. A new method is a new subclass."""

from dataclasses import dataclass

from torch import Tensor

from torchko.core.kernels import Matern, lam_by_rule
from torchko.core.observations import Observations
from torchko.estimation.settings import RULES, Settings
from torchko.solvers.base import Family, Solver
from torchko.solvers.dense import Dense
from torchko.solvers.diagonal import Diagonal
from torchko.solvers.spectral import Spectrum


@dataclass(frozen=True, eq=False)
class Covariance:
    """A = Φ + nugget · W⁻¹, where the nugget is nλ and W holds the weights."""

    settings: Settings
    lengthscale: Tensor
    nugget: float

    @property
    def kernel(self) -> Matern:
        return Matern(self.settings.nu, self.lengthscale)

    def factor(self, data: Observations) -> Solver:
        return Dense(self.kernel, data.x, self.nugget / data.weight)

    def family(self, data: Observations) -> Family:
        """Solvers for any nugget at this lengthscale, which share what work they can."""
        return Spectrum(self.kernel, data.x, data.weight)


class NoiseOnly(Covariance):
    """A = nugget · W⁻¹: least squares."""

    def factor(self, data: Observations) -> Solver:
        return Diagonal(self.nugget / data.weight)


def first_covariance(settings: Settings, data: Observations) -> Covariance:
    """The covariance that `settings` ask for, with the paper's rules for whatever is not fixed."""
    if settings.method == "ls":
        return NoiseOnly(settings, data.half_range, 1.0)
    lengthscale = data.half_range
    if isinstance(settings.lengthscale, float | list):
        lengthscale = data.x.new_tensor(settings.lengthscale)
        if lengthscale.ndim and len(lengthscale) != data.x.shape[1]:
            raise ValueError(f"lengthscale has {len(lengthscale)} values, but x has {data.x.shape[1]} columns.")
        lengthscale = lengthscale.expand(data.x.shape[1]).clone()
    lam = settings.lam
    if lam == 0 and data.count > len(data):
        raise ValueError(
            f"lam=0 interpolates the data, but x has repeated inputs ({data.count} rows, {len(data)} distinct). "
            "Use a positive lam, or keep one row for each input."
        )
    if isinstance(lam, str):
        # Weights are relative: their common factor must not change the estimate.
        rule = lam if lam in RULES else "improved"
        lam = lam_by_rule(rule, data.count, data.dimension, settings.nu) * data.mean_weight
    return Covariance(settings, lengthscale, data.count * lam)
