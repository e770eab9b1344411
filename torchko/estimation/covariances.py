"""What each method assumes of one output's covariance σ²A. A new method is a new subclass."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchko.core.kernels import Matern, lam_by_rule
from torchko.core.observations import Observations
from torchko.estimation.settings import RULES, Settings
from torchko.solvers.base import Family, Solver
from torchko.solvers.choice import build, ladder
from torchko.solvers.conditioned import Scaled
from torchko.solvers.diagonal import Diagonal
from torchko.solvers.spectral import Spectrum


@dataclass(frozen=True, eq=False)
class Covariance:
    """A = Φ + nugget · W⁻¹, where the nugget is nλ and W holds the weights.

    `rung` is its place on the ladder of solvers, once it has left the first.
    """

    settings: Settings
    lengthscale: Tensor
    nugget: float
    rung: tuple[str, int] | None = field(default=None, kw_only=True)

    @property
    def kernel(self) -> Matern:
        return Matern(self.settings.nu, self.lengthscale)

    def steps(self, data: Observations) -> list[tuple[str, int]]:
        return ladder(self.settings.solver, self.kernel, data, self.nugget)

    def step(self, data: Observations) -> tuple[str, int]:
        return self.rung or self.steps(data)[0]

    def climbed(self, data: Observations) -> "Covariance":
        """On the next solver, or itself if there is none."""
        steps, step = self.steps(data), self.step(data)
        return replace(self, rung=steps[steps.index(step) + 1]) if step in steps[:-1] else self

    def plain(self, data: Observations, nugget: float) -> Solver:
        """The solver for the Matérn kernel itself."""
        # Centres that moved with a lengthscale being learnt would make the criterion jump.
        metric = data.half_range if self.settings.lengthscale == "learn" else self.lengthscale
        return build(self.step(data), self.kernel, data, nugget, metric)

    def plain_family(self, data: Observations) -> Family:
        if self.step(data)[0] == "dense":
            return Spectrum(self.kernel, data.x, data.weight)
        return partial(self.plain, data)

    def factor(self, data: Observations) -> Solver:
        return self.plain(data, self.nugget)

    def family(self, data: Observations) -> Family:
        """Solvers for any nugget at this lengthscale, which share what work they can."""
        return self.plain_family(data)

    def eigenvalues(self, data: Observations, values: Tensor, nuggets: Tensor) -> Tensor:
        """Those of W^½ A W^½, from the `values` of W^½ Φ W^½."""
        return values + nuggets

    def matrices(self, data: Observations, kernel: Matern, nuggets: Tensor) -> Tensor:
        """A itself, `(B, n, n)`, for a batch of kernels and nuggets."""
        return kernel(data.x, data.x) + (nuggets[:, None] / data.weight).diag_embed()

    def exact(self, data: Observations) -> "Covariance":
        return replace(self, rung=_exact(self.steps(data)[0]))

    def for_sample(self, share: float = 1.0) -> "Covariance":
        """For a subsample, on whichever solver is fastest. Scaling the nugget by its `share` keeps λ."""
        return replace(self, settings=replace(self.settings, solver="auto"), nugget=self.nugget * share, rung=None)


def _exact(step: tuple[str, int]) -> tuple[str, int]:
    return step if step[0] == "statespace" else ("dense", 0)


class NoiseOnly(Covariance):
    """A = nugget · W⁻¹: least squares."""

    def factor(self, data: Observations) -> Solver:
        return Diagonal(self.nugget / data.weight)

    def matrices(self, data: Observations, kernel: Matern, nuggets: Tensor) -> Tensor:
        return (nuggets[:, None] / data.weight).diag_embed()


class Constrained(Covariance):
    """A kernel under a constraint. The low-rank solver's error control does not cover these."""

    def steps(self, data: Observations) -> list[tuple[str, int]]:
        return [_exact(super().steps(data)[0])]


class ScaledGaSP(Constrained):
    """Gu and Wang's S-GaSP: Φ − Φ(Φ + (n/λ_z)I)⁻¹Φ, which favours a small discrepancy."""

    def slack(self, data: Observations, nugget: Any, lengthscale: Tensor | None = None) -> Any:
        """n/λ_z, by default with λ_z = √(‖range/ℓ‖/λ). The total weight stands for n."""
        total = data.weight.sum().item()
        extents = 2 * data.half_range.nan_to_num(posinf=0) / (self.lengthscale if lengthscale is None else lengthscale)
        extent: Any = extents.norm(dim=-1) if len(data) > 1 else 1.0
        return total / (self.settings.lam_z or (extent * total / nugget) ** 0.5)

    def eigenvalues(self, data: Observations, values: Tensor, nuggets: Tensor) -> Tensor:
        return values / (1 + values / self.slack(data, nuggets)) + nuggets

    def matrices(self, data: Observations, kernel: Matern, nuggets: Tensor) -> Tensor:
        phi, slack = kernel(data.x, data.x), self.slack(data, nuggets, kernel.lengthscale[:, 0])
        shrunk = phi @ torch.linalg.solve(super().matrices(data, kernel, slack + 0 * nuggets), phi)
        return super().matrices(data, kernel, nuggets) - shrunk

    def factor(self, data: Observations) -> Solver:
        return Scaled(partial(self.plain, data), data.weight, self.nugget, float(self.slack(data, self.nugget)))

    def family(self, data: Observations) -> Family:
        family = self.plain_family(data)
        return lambda nugget: Scaled(family, data.weight, nugget, float(self.slack(data, nugget)))


COVARIANCES = {"ls": NoiseOnly, "sgasp": ScaledGaSP}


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
    return COVARIANCES.get(settings.method, Covariance)(settings, lengthscale, data.count * lam)
