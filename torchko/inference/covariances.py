"""What each method assumes of one output's covariance σ²A. A new method is a new subclass."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.wording import option
from torchko.inference.estimator import lam_by_rule
from torchko.inference.settings import DEFAULT_RULE, RULES, SGASP, Settings
from torchko.model.data.observations import Observations, distinct_rows
from torchko.model.kernels.base import Kernel, Matern
from torchko.model.kernels.options import active_columns, kernel_on, unset_lengthscale
from torchko.solvers.base import Family, Solver
from torchko.solvers.choice import SolverSpec, build_solver, fallbacks
from torchko.solvers.conditioned import Scaled
from torchko.solvers.diagonal import Diagonal
from torchko.solvers.limits import SolverLimits
from torchko.solvers.spectral import Spectrum


@dataclass(frozen=True, eq=False)
class Covariance:
    """A = Φ + nugget · N, where the nugget is nλ and N is the noise's matrix.

    Attributes:
        solver: The user's choice of solver.
        spec: Which of that choice's fallbacks runs, once it is no longer the first.
        learns_lengthscale: Whether ℓ is being chosen from the data.
    """

    kernel: Kernel
    nugget: float
    _: KW_ONLY
    solver: str = "auto"
    spec: SolverSpec | None = None
    learns_lengthscale: bool = False
    limits: SolverLimits = SolverLimits()

    def at(self, lengthscale: Tensor | None = None, nugget: float | None = None) -> Self:
        """The same covariance with other hyperparameters."""
        kernel = self.kernel if lengthscale is None else self.kernel.with_lengthscale(lengthscale)
        return replace(self, kernel=kernel, nugget=self.nugget if nugget is None else nugget)

    def fallbacks(self, data: Observations) -> list[SolverSpec]:
        """The solvers to try, from the cheapest to the most exact."""
        return fallbacks(self.solver, self.kernel, data, self.nugget, self.limits)

    def solver_spec(self, data: Observations) -> SolverSpec:
        return self.spec or self.fallbacks(data)[0]

    def on_next_solver(self, data: Observations) -> Self:
        """On the next of the fallbacks, or itself if there is none."""
        specs = self.fallbacks(data)
        spec = self.solver_spec(data)
        if spec in specs:
            later = specs[specs.index(spec) + 1 :]
        else:  # it was chosen for other data, or read from a file
            later = [other for other in specs if other.rank > spec.rank > 0]
        return replace(self, spec=later[0]) if later else self

    def exact(self, data: Observations) -> Self:
        """On a solver that approximates nothing."""
        return replace(self, spec=_exact(self.fallbacks(data)[0]))

    def for_subsample(self, share: float = 1.0) -> Self:
        """On whichever solver is fastest. Scaling the nugget by the subsample's `share` keeps λ."""
        return replace(self, solver="auto", spec=None, nugget=self.nugget * share)

    def factor(self, data: Observations, earlier: Solver | None = None) -> Solver:
        """The solver for A, which takes over what work it can of an `earlier` one."""
        return self._plain_solver(data, self.nugget, earlier)

    def family(self, data: Observations) -> Family:
        """Solvers for any nugget at this lengthscale, which share what work they can."""
        if self.solver_spec(data).name == "dense":
            return Spectrum(self.kernel, data.x, data.noise)
        return partial(self._plain_solver, data)

    def eigenvalues(self, data: Observations, values: Tensor, nuggets: Tensor) -> Tensor:
        """Those of N⁻¹A, from the `values` of N⁻¹Φ."""
        return values + nuggets

    def matrices(self, data: Observations, kernel: Kernel, nuggets: Tensor) -> Tensor:
        """A itself, `(B, n, n)`, for a batch of kernels and nuggets."""
        return kernel(data.x, data.x) + _noise_matrices(data, nuggets)

    def _plain_solver(
        self, data: Observations, nugget: float, earlier: Solver | None = None
    ) -> Solver:
        """The solver for the kernel itself, under no constraint."""
        spacing = self.kernel.lengthscale
        if self.learns_lengthscale:
            # Low-rank centres that moved with the lengthscale would make the criterion jump.
            spacing = data.half_range.where(spacing.isfinite(), math.inf)
        spec = self.solver_spec(data)
        return build_solver(spec, self.kernel, data, nugget, spacing, earlier, self.limits)


def _noise_matrices(data: Observations, nuggets: Tensor) -> Tensor:
    if data.noise.correlated:
        return nuggets[:, None, None] * data.noise.matrix().dense()
    return data.noise.diagonal(nuggets[:, None]).diag_embed()


def _exact(spec: SolverSpec) -> SolverSpec:
    return spec if spec.name == "statespace" else SolverSpec("dense")


class NoiseOnly(Covariance):
    """A = nugget · N: least squares."""

    def factor(self, data: Observations, earlier: Solver | None = None) -> Solver:
        return Diagonal(data.noise.matrix(self.nugget))

    def matrices(self, data: Observations, kernel: Kernel, nuggets: Tensor) -> Tensor:
        return _noise_matrices(data, nuggets)


class Constrained(Covariance):
    """A kernel under a constraint, which the low-rank solver's error control does not cover."""

    def fallbacks(self, data: Observations) -> list[SolverSpec]:
        return [_exact(super().fallbacks(data)[0])]


@dataclass(frozen=True, eq=False)
class ScaledGaSP(Constrained):
    """Gu and Wang's S-GaSP: Φ − Φ(Φ + (n/λ_z)I)⁻¹Φ, which favours a small discrepancy.

    Attributes:
        lam_z: λ_z, or None for √(‖range/ℓ‖/λ).
    """

    lam_z: float | None = None

    def factor(self, data: Observations, earlier: Solver | None = None) -> Solver:
        return self._scaled(data, partial(self._plain_solver, data), self.nugget)

    def family(self, data: Observations) -> Family:
        return partial(self._scaled, data, super().family(data))

    def eigenvalues(self, data: Observations, values: Tensor, nuggets: Tensor) -> Tensor:
        constraint = self._constraint_nugget(data, nuggets, self.kernel.lengthscale)
        return values / (1 + values / constraint) + nuggets

    def matrices(self, data: Observations, kernel: Kernel, nuggets: Tensor) -> Tensor:
        # A frozen kernel has no batch axis.
        phi = kernel(data.x, data.x).expand(len(nuggets), -1, -1)
        lengthscales = kernel.lengthscale.reshape(-1, data.x.shape[1])
        constraint = self._constraint_nugget(data, nuggets, lengthscales)
        constrained = phi + _noise_matrices(data, constraint.expand_as(nuggets))
        return phi + _noise_matrices(data, nuggets) - phi @ torch.linalg.solve(constrained, phi)

    def _scaled(self, data: Observations, plain: Family, nugget: float) -> Solver:
        constraint = self._constraint_nugget(data, nugget, self.kernel.lengthscale)
        return Scaled(plain, data.noise, nugget, constraint.item())

    def _constraint_nugget(
        self, data: Observations, nugget: float | Tensor, lengthscale: Tensor
    ) -> Tensor:
        """n/λ_z, where the total weight stands for n."""
        total_weight = data.noise.weight.sum()
        if self.lam_z is not None:
            return total_weight / self.lam_z
        ranges = 2 * data.half_range.nan_to_num(posinf=0)
        extent = (ranges / lengthscale).norm(dim=-1)
        extent = extent.where(extent > 0, 1.0)
        # The rule is for a correlation, so both nuggets are measured in the kernel's variance.
        variance = self.kernel.variance
        return variance * total_weight / (extent * total_weight * variance / nugget).sqrt()


def initial_covariance(settings: Settings, data: Observations) -> Covariance:
    """The covariance that `settings` ask for, with the paper's rules for whatever is not fixed."""
    kernel = initial_kernel(settings, data)
    options: dict[str, Any] = {
        "solver": settings.solver,
        "learns_lengthscale": settings.learns_lengthscale,
        "limits": settings.limits,
    }
    if not settings.method.has_discrepancy:
        return NoiseOnly(kernel, 1.0, **options)
    nugget = data.count * _initial_lam(settings, data, kernel)
    if settings.method is SGASP:
        return ScaledGaSP(kernel, nugget, settings.lam_z, **options)
    return Covariance(kernel, nugget, **options)


def initial_kernel(settings: Settings, data: Observations) -> Kernel:
    """The user's kernel or the built-in one, on the columns that `active_dims` names."""
    columns = _columns(settings, data)
    if settings.kernel is not None:
        return kernel_on(settings.kernel, data, columns)
    lengthscale = torch.full_like(data.half_range, math.inf)
    lengthscale[columns] = _initial_lengthscale(settings, data, columns)
    return Matern(settings.nu, lengthscale)


def kernel_diagnostics(settings: Settings, data: Observations) -> list[Diagnostic]:
    """A warning if the user's kernel has a lengthscale that was never set for these inputs."""
    if settings.kernel is None:
        return []
    return unset_lengthscale(settings.kernel, data.x[:, _columns(settings, data)])


def varying_columns(settings: Settings, data: Observations) -> list[int]:
    """The active columns that are not constant, in the order of x. The rules' d counts them."""
    varies = data.half_range.isfinite().tolist()
    return [column for column in sorted(_columns(settings, data)) if varies[column]]


def _columns(settings: Settings, data: Observations) -> list[int]:
    return active_columns(settings.active_dims, data.x.shape[1], data.input_names)


def _initial_lengthscale(settings: Settings, data: Observations, columns: list[int]) -> Tensor:
    """For the active `columns`, in their order."""
    if settings.lengthscale is None or settings.learns_lengthscale:
        return data.half_range[columns]
    lengthscale = data.x.new_tensor(settings.lengthscale)
    if not lengthscale.ndim or len(lengthscale) == len(columns):
        return lengthscale
    width = data.x.shape[1]
    if settings.active_dims is None:
        raise ValueError(f"lengthscale has {len(lengthscale)} values, but x has {width} columns.")
    left_out = [column for column in range(width) if column not in columns]
    if len(lengthscale) == width and lengthscale[left_out].isinf().all():
        return lengthscale[columns]  # as `fit.lengthscale` gives it
    raise ValueError(
        f"lengthscale has {len(lengthscale)} values, but {option('active_dims')} has "
        f"{len(columns)}; give one for each active column."
    )


def _initial_lam(settings: Settings, data: Observations, kernel: Kernel) -> float:
    if isinstance(settings.lam, str):
        rule = settings.lam if settings.lam in RULES else DEFAULT_RULE
        dimension = max(len(varying_columns(settings, data)), 1)
        lam = lam_by_rule(rule, data.count, dimension, settings.nu)
        # Neither a common factor of the weights nor one of the kernel may change the estimate.
        return lam * data.noise.mean_weight * kernel.variance
    if settings.lam == 0:
        _check_distinct(settings, data)
    return settings.lam


def _check_distinct(settings: Settings, data: Observations) -> None:
    distinct = len(distinct_rows(data.x[:, _columns(settings, data)])[0])
    where = "" if settings.active_dims is None else f" in its {option('active_dims')}"
    if distinct < data.count:
        raise ValueError(
            f"{option('lam', 0)} interpolates the data, but x has repeated inputs{where} "
            f"({data.count} rows, {distinct} distinct). Use a positive {option('lam')}, or keep "
            "one row for each input."
        )
