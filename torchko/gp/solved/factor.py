"""One factored A = Φ + noise, for rows in any order, with gradients in all but A.

The solver holds Ā, at the distinct inputs. With D the noise of the rows, D̄ that of the weighted
means V̄ of their replicates, and P the matrix that repeats each input for its rows,

    A⁻¹V = D⁻¹(V − PV̄) + D⁻¹PD̄ Ā⁻¹V̄.

Every prediction is Φ(x, centres) · weights. The centres are the distinct inputs, or the few of a
low-rank solver. Everything is in float64, and a right-hand side may have batch axes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchko._utils.repeatable import add_rows_
from torchko._utils.threads import cached_property
from torchko.gp.kernel import frozen_matern
from torchko.inference.covariances import Covariance
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.model.data.observations import Observations, OutputNoise, distinct_rows
from torchko.model.kernels.base import Kernel, Matern, ModuleKernel
from torchko.solvers.base import Interpolant, Solver, solve_lower, solve_transposed
from torchko.solvers.cells.solver import CellLowRank
from torchko.solvers.choice import SolverSpec
from torchko.solvers.conjugate import Conjugate
from torchko.solvers.dense import Dense
from torchko.solvers.limits import SolverLimits
from torchko.solvers.lowrank import LowRank

_MOST_ENTRIES = 2**22  # of Φ at a time: 32 MiB, and enough columns to make a solve efficient
_SAME_NOISE = 1e-9  # relative; more than the roundings on the way from the model to a problem


@dataclass(frozen=True, eq=False)
class Factor:
    """A solver, and the way from the rows to its distinct inputs.

    Attributes:
        output: The solver, with the data and the covariance that it was built from.
        noise: The diagonal of D, `(n,)`.
        place: Each row's distinct input, `(n,)`.
    """

    output: OutputLikelihood
    noise: Tensor
    place: Tensor
    _last_solve: list[Tensor] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def of(
        cls,
        kernel_on: Callable[[Observations], Kernel],
        x: Tensor,
        noise: Tensor,
        limits: SolverLimits,
    ) -> Self:
        """On the solver that `calibrate` would start with. A singular A raises `FactorError`."""
        distinct, place = distinct_rows(x)
        if len(distinct) < len(x) and not noise.all():
            # A replicate without noise has no finite weight.
            distinct = x
            place = torch.arange(len(x), device=x.device)
        nugget = noise.mean().item()
        weight = nugget / noise if nugget else torch.ones_like(noise)
        total_weight = add_rows_(noise.new_zeros(len(distinct)), place, weight)
        no_targets = torch.zeros_like(total_weight)
        data = Observations(distinct, no_targets, OutputNoise(total_weight, len(x)))
        covariance = Covariance(kernel_on(data), nugget, limits=limits)
        return cls(OutputLikelihood.of(data, covariance), noise, place)

    def on_next_solver(self) -> Self:
        """On a more exact solver, or itself if there is none."""
        data = self.output.data
        covariance = self.output.covariance.on_next_solver(data)
        if covariance is self.output.covariance:
            return self
        return replace(self, output=OutputLikelihood.of(data, covariance))

    def as_covariance(self, nugget: float) -> Covariance:
        """For the same rows as `calibrate` collapses them, where D is `nugget` over the weights."""
        limits = self.output.covariance.limits
        return _HeldCovariance(self.kernel, nugget, spec=self.spec, limits=limits, held=self)

    @property
    def solver(self) -> Solver:
        return self.output.solver

    @property
    def kernel(self) -> Kernel:
        return self.output.covariance.kernel

    @property
    def spec(self) -> SolverSpec:
        return self.output.covariance.solver_spec(self.output.data)

    @property
    def low_rank(self) -> LowRank | CellLowRank | None:
        """The solver, if its solves are approximate."""
        if isinstance(self.solver, LowRank | CellLowRank) and not isinstance(
            self.solver, Conjugate
        ):
            return self.solver
        return None

    @cached_property
    def log_det(self) -> float:
        if not self._has_replicates:
            return self.solver.log_det
        of_means = self.output.data.noise.diagonal(self.output.nugget)
        return self.solver.log_det + (self.noise.log().sum() - of_means.log().sum()).item()

    def means(self, columns: Tensor) -> Tensor:
        """V̄."""
        if not self._has_replicates:
            return columns[..., self._order, :]
        shares = (self._share * columns).movedim(-2, 0)
        total = shares.new_zeros(len(self.output.data), *shares.shape[1:])
        return add_rows_(total, self.place, shares).movedim(0, -2)

    def solve(self, columns: Tensor) -> Tensor:
        """A⁻¹V, `(..., n, c)`."""
        means = self.means(columns)
        solved = self._solve_distinct(means)[..., self.place, :]
        if not self._has_replicates:
            return solved
        return self._share * solved + (columns - means[..., self.place, :]) / self.noise[:, None]

    def gram(self, columns: Tensor) -> Tensor:
        """V′A⁻¹V, `(..., c, c)`."""
        means = self.means(columns)
        solved = _side_by_side(self._solve_again, means.detach())
        gram = Gram.apply(means, solved, self._solve_distinct)
        if not self._has_replicates:
            return gram
        scatter = columns - means[..., self.place, :]
        return gram + scatter.mT @ (scatter / self.noise[:, None])

    def curves(self, columns: Tensor) -> Interpolant:
        """The function x ↦ k(x)′A⁻¹V, from `(..., m, d)` to `(..., m, c)`."""
        return _Curves(self, self.means(columns))

    def prior(self, left: Tensor, right: Tensor) -> Tensor:
        """Φ, from `(..., m, d)` and `(..., q, d)` to `(..., m, q)`."""
        batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        kernel = self._smooth_kernel if _needs_gradient(left, right) else self.kernel
        return kernel(left.expand(*batch, -1, -1), right.expand(*batch, -1, -1))

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """Φ(left, right) − k(left)′A⁻¹k(right). It takes a solve for each row of `right`."""
        if right.shape[:-1].numel() <= self._most_rows:
            return self.prior(left, right) - self.expansion(left, self._explaining(right))
        axis = next(axis for axis in range(-right.ndim, -1) if right.shape[axis] > 1)
        if axis == -2:
            return torch.cat([self.covariance(left, half) for half in right.chunk(2, -2)], -1)
        splits_left = left.ndim >= -axis and left.shape[axis] > 1
        lefts = left.chunk(2, axis) if splits_left else (left, left)
        return torch.cat(list(map(self.covariance, lefts, right.chunk(2, axis))), axis)

    def joint_covariance(self, x: Tensor) -> Tensor:
        """`covariance(x, x)`. Rows that a whole batch shares, such as a baseline, cost once."""
        if x.shape[:-2].numel() > 1 and not _needs_gradient(x):
            batches = x.flatten(0, -3)
            is_shared = (batches == batches[0]).all(2).all(0)
            if is_shared.any() and not is_shared.all():
                return self._sharing(batches, is_shared).unflatten(0, x.shape[:-2])
        covariance = self.covariance(x, x)
        return (covariance + covariance.mT) / 2

    def variance(self, x: Tensor) -> Tensor:
        """The diagonal of `covariance(x, x)`, as a column, `(..., m, 1)`."""
        if _needs_gradient(x) or isinstance(self.solver, Conjugate) or not x.numel():
            alone = x[..., None, :]
            return self.covariance(alone, alone)[..., 0]
        return self.solver.variance(x.detach().flatten(0, -2)).reshape(*x.shape[:-1], 1)

    def expansion(self, x: Tensor, weights: Tensor) -> Tensor:
        """Φ(x, centres) · weights, `(..., m, c)`."""
        if weights.shape[:-2].numel() != 1:
            return torch.einsum("...mn,...nc->...mc", self._at_centres(x), weights)
        matrix = weights.reshape(weights.shape[-2:])
        blocks = x.flatten(0, -2).split(self._most_rows)
        values = torch.cat([self._at_centres(block) @ matrix for block in blocks])
        batch = torch.broadcast_shapes(x.shape[:-2], weights.shape[:-2])
        return values.reshape(*batch, x.shape[-2], weights.shape[-1])

    def weights(self, means: Tensor) -> Tensor:
        """Those of the curves through V̄."""
        if isinstance(self.solver, CellLowRank):
            maps = self.solver.coefficients, self.solver.coefficients_transposed
            return _side_by_side(lambda matrix: Linear.apply(matrix, *maps), means)
        solved = self._solve_distinct(means)
        if self.low_rank is None:
            return solved
        blocks = zip(self.output.data.x.split(self._most_rows), solved.split(self._most_rows, -2))
        projected = torch.stack([self._at_centres(x).T @ block for x, block in blocks]).sum(0)
        return torch.cholesky_solve(projected, self.low_rank.centre_factor)

    @cached_property
    def _smooth_kernel(self) -> Kernel:
        """The GPyTorch form of the kernel, which has second derivatives where two inputs meet."""
        if not isinstance(self.kernel, Matern):
            return self.kernel
        lengthscale = self.kernel.lengthscale
        return ModuleKernel(frozen_matern(self.kernel.nu, lengthscale), lengthscale)

    @property
    def _has_replicates(self) -> bool:
        return len(self.output.data) < len(self.place)

    @cached_property
    @torch.inference_mode(False)  # a later call may need a gradient
    def _order(self) -> Tensor:
        return self.place.argsort()

    @cached_property
    @torch.inference_mode(False)
    def _share(self) -> Tensor:
        """Each row's weight in the mean of its replicates, `(n, 1)`."""
        weight = self.output.nugget / self.noise
        return (weight / self.output.data.noise.weight[self.place])[:, None]

    @property
    def _centres(self) -> Tensor:
        return self.output.data.x if self.low_rank is None else self.low_rank.centres

    @property
    def _most_rows(self) -> int:
        return max(_MOST_ENTRIES // len(self._centres), 1)

    def _at_centres(self, x: Tensor) -> Tensor:
        values = self.prior(x.flatten(0, -2), self._centres)
        return values.reshape(*x.shape[:-1], len(self._centres))

    def _solve_distinct(self, columns: Tensor) -> Tensor:
        """Ā⁻¹V̄. Autograd can follow Cholesky's solves, but not the others."""
        if isinstance(self.solver, Dense):
            return _side_by_side(self.solver.solve, columns)
        return _side_by_side(lambda matrix: Solve.apply(matrix, self.solver), columns)

    def _solve_again(self, columns: Tensor) -> Tensor:
        """Ā⁻¹V̄ without a graph. σ² and then the loss ask for the same residual at every step."""
        if columns.device.type != "cpu" or torch.is_inference_mode_enabled():
            return self._solve_distinct(columns)  # comparing would cost a trip to the host
        if not (self._last_solve and torch.equal(columns, self._last_solve[0])):
            self._last_solve[:] = [columns, self._solve_distinct(columns)]
        return self._last_solve[1]

    def _explaining(self, x: Tensor) -> Tensor:
        """The weights of the curves k(·)′A⁻¹k(x)."""
        columns = self._at_centres(x).mT
        if self.low_rank is None:
            return self._solve_distinct(columns)
        return _side_by_side(partial(_explaining_at_low_rank, self.low_rank), columns)

    def _sharing(self, batches: Tensor, is_shared: Tensor) -> Tensor:
        shared = batches[0, is_shared]
        own = batches[:, ~is_shared]
        among_shared = self.joint_covariance(shared).expand(len(batches), -1, -1)
        between = self.covariance(own, shared)
        upper = torch.cat([self.joint_covariance(own), between], -1)
        lower = torch.cat([between.mT, among_shared], -1)
        back = is_shared.int().argsort(stable=True).argsort()
        return torch.cat([upper, lower], -2)[:, back][:, :, back]


@dataclass(frozen=True, eq=False, kw_only=True)
class _HeldCovariance(Covariance):
    """Hands out the solver of a `Factor`, until a fit asks for another."""

    held: Factor

    def factor(self, data: Observations, earlier: Solver | None = None) -> Solver:
        held = self.held
        is_same = self.spec == held.spec and self.kernel is held.kernel
        if is_same and data.x.shape == held.output.data.x.shape:
            noise = data.noise.diagonal(self.nugget)
            held_noise = held.output.data.noise.diagonal(held.output.nugget)
            if torch.allclose(noise, held_noise, _SAME_NOISE, atol=0):
                return held.solver
        return super().factor(data, earlier)


class _Curves:
    """The solver's own interpolant can be far faster than the expansion, but has no gradient."""

    def __init__(self, factor: Factor, means: Tensor) -> None:
        self._factor = factor
        self._means = means
        self._weights = factor.weights(means)

    def __call__(self, x: Tensor) -> Tensor:
        is_state_space = self._factor.solver.name == "statespace"
        is_single = self._means.shape[:-2].numel() == 1
        if not (is_state_space and is_single and x.numel()) or _needs_gradient(x, self._means):
            return self._factor.expansion(x, self._weights)
        batch = torch.broadcast_shapes(x.shape[:-2], self._means.shape[:-2])
        return self._interpolant(x.detach().flatten(0, -2)).reshape(*batch, x.shape[-2], -1)

    @cached_property
    def _interpolant(self) -> Interpolant:
        return self._factor.solver.interpolant(self._means.detach().flatten(0, -2))


def _explaining_at_low_rank(solver: LowRank | CellLowRank, columns: Tensor) -> Tensor:
    """In the symbols of `lowrank`, k(·)′Ã⁻¹k(x) = f(·)′(I − C⁻¹)f(x)."""
    features = solve_lower(solver.centre_factor, columns)
    explained = features - torch.cholesky_solve(features, solver.capacitance_factor)
    return solve_transposed(solver.centre_factor, explained)


def _side_by_side(function: Interpolant, columns: Tensor) -> Tensor:
    """Apply a function of matrices to a batch of columns at once, with no copy of the factor."""
    rows_first = columns.movedim(-2, 0)
    result = function(rows_first.flatten(1))
    return result.reshape(len(result), *rows_first.shape[1:]).movedim(0, -2)


def _needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd records what is done with these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


class Solve(torch.autograd.Function):
    """A⁻¹V. A is symmetric, so each derivative is another solve."""

    @staticmethod
    def forward(columns: Tensor, solver: Solver) -> Tensor:
        return solver.solve(columns) if columns.numel() else columns.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, Solver], output: Tensor) -> None:
        context.solver = inputs[1]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Solve.apply(gradient, context.solver), None


class Linear(torch.autograd.Function):
    """A linear map that autograd cannot follow, given with its transpose."""

    @staticmethod
    def forward(columns: Tensor, function: Interpolant, transposed: Interpolant) -> Tensor:
        return function(columns)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, context.function, context.transposed = inputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return Linear.apply(gradient, context.transposed, context.function), None, None


class Gram(torch.autograd.Function):
    """V′A⁻¹V from V and A⁻¹V, whose first derivative needs no further solve."""

    @staticmethod
    def forward(columns: Tensor, solved: Tensor, solve: Interpolant) -> Tensor:
        return columns.mT @ solved

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        columns, solved, context.solve = inputs
        context.save_for_backward(columns, solved)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        columns, solved = context.saved_tensors
        if torch.is_grad_enabled():  # a second derivative may follow
            solved = context.solve(columns)
        return solved @ (gradient + gradient.mT), None, None
