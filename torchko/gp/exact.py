"""An exact GP for a mean that is costly and may itself be uncertain.

While its kernel and its noise are frozen, the covariance is factored once, by the solvers in
`solved`, and the loss, σ² and every prediction share that. Otherwise GPyTorch does the algebra.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.warnings import GPInputWarning
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from torchko._utils.diagnostics import warn
from torchko._utils.threads import taking_turns
from torchko.gp.distributions import Normal
from torchko.gp.pieces import Pieces
from torchko.gp.simulator_mean import SimulatorMean
from torchko.gp.solved.access import (
    STORE,
    Rows,
    accurate_factors,
    factored,
    holds,
    improve,
    store_of,
    uses_solvers,
)
from torchko.gp.solved.factor import Factor
from torchko.gp.solved.factors import Factors, without_repeats
from torchko.gp.solved.operators import TrainingPrior
from torchko.gp.solved.regression import Process
from torchko.gp.solved.strategy import Strategy, dense_process
from torchko.gp.theta_uncertainty import Information
from torchko.gp.training_data import Graphs
from torchko.solvers.base import check_pivots
from torchko.solvers.limits import SolverLimits

_MOST_ADDED = 32  # rows; each costs a solve in every prediction, so more are worth a new factor


class SimulatorGP(gpytorch.models.ExactGP):
    """The prior of a `KOModel`, and its prediction. Methods named `_get_…` are GPyTorch's hooks."""

    mean_module: SimulatorMean
    covar_module: gpytorch.kernels.ScaleKernel
    prediction_strategy: Any

    theta_uncertainty = False
    _limits = SolverLimits()
    _pieces = Pieces()
    _graphs: Graphs | None = None  # a copy has none, since a graph cannot be copied

    # After conditioning: the leading rows to which θ was fitted, and whether they need a gradient.
    _fitted_rows: int | None = None
    _fitted_rows_have_graph = True

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `x`, `(..., n, d)`."""
        return Normal(self.mean_module(x), self._prior_covariance(x))

    def _training_mean(self, x: Tensor) -> Tensor:
        """The simulator at `x`, which holds the training rows."""
        if self._pieces.is_one_run:
            return self.mean_module(x)
        return self._pieces.run(lambda part: self.mean_module(part)[..., None], x)[..., 0]

    def __call__(self, *args: Tensor, **kwargs: Any) -> MultivariateNormal:
        if self.training or gpytorch.settings.prior_mode.on():
            return super().__call__(*args, **kwargs)
        strategy = self._strategy()
        if strategy is None:
            if isinstance(self.prediction_strategy, Strategy):
                self.prediction_strategy = None
            return super().__call__(*args, **kwargs)
        self.prediction_strategy = strategy
        (x,) = args
        if gpytorch.settings.debug.on() and torch.equal(x, self.train_inputs[0]):
            message = "The input matches the stored training data. Did you forget model.train()?"
            warn(message, GPInputWarning)
        return strategy.predict(self, x)

    def _prior_covariance(self, x: Tensor) -> LinearOperator:
        """σ²Φ at `x`. At the training inputs it knows their factors."""
        rows = Rows.of(self)
        has_shape = x.shape == rows.x.shape
        rows = replace(rows, x=x)  # its values are compared with the factors', at no further cost
        if not (has_shape and uses_solvers(self, rows)):
            return self.covar_module(x)
        batch = torch.broadcast_shapes(x.shape[:-2], self.covar_module.batch_shape)
        like = x[..., 0].expand(*batch, -1)
        return TrainingPrior(like, partial(self.covar_module, x), partial(self._factors_with, rows))

    def _factors_with(self, rows: Rows, noise: Tensor) -> Factors | None:
        """Those of the training covariance, if these are its inputs and its `noise`."""
        noisy = replace(rows, noise=noise)
        if holds(self, noisy):
            held = store_of(self)[len(rows)]
        elif torch.equal(rows.x, self.train_inputs[0]) and (noise == Rows.of(self).noise).all():
            held = factored(self, noisy)
        else:
            return None
        factors = accurate_factors(self, noisy, held)
        held.has_trained |= self.training
        return factors

    def _strategy(self) -> Strategy | None:
        """Ours, or None where GPyTorch's is needed."""
        first, added = self._split_rows()
        if uses_solvers(self, first):
            factors = accurate_factors(self, first, factored(self, first))
            return Strategy.of(self, first, added, factors)
        is_needed = self.theta_uncertainty or self._pieces or self._reaches_data
        return Strategy.of(self, first, added, None) if is_needed else None

    @property
    def _reaches_data(self) -> bool:
        """Whether a prediction is to have gradients in the tensors that the model was given."""
        return self._graphs is not None and gpytorch.settings.detach_test_caches.off()

    def _split_rows(self) -> tuple[Rows, Rows]:
        """The rows to factor, and those to condition on afterwards."""
        rows = Rows.of(self)
        if self._graphs is not None and self._reaches_data:
            x, y = self._graphs.attached(rows.x, rows.y)
            rows = replace(rows, x=x, y=y)
        count = self._fitted_rows or len(rows)
        added = rows.part(slice(count, None))
        is_shared = added.x.shape[:-2].numel() == 1 and not added.x.requires_grad
        if len(added) > _MOST_ADDED and is_shared and not self.theta_uncertainty:
            return rows.part(slice(None)), rows.part(slice(len(rows), None))
        has_graph = self._fitted_rows_have_graph or self._reaches_data
        return (rows if has_graph else rows.detach()).part(slice(count)), added

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """A copy with more rows, `(..., m, d)` and `(..., m)`, which shares this one's factors."""
        rows = Rows.of(self)
        has_graph = self._fitted_rows_have_graph and (rows.x.requires_grad or rows.y.requires_grad)
        fitted_rows = self._fitted_rows or len(rows)
        (x,) = inputs if isinstance(inputs, list | tuple) else (inputs,)
        x = x[:, None] if x.ndim == 1 else x
        if isinstance(self.prediction_strategy, Strategy):
            model = self._with_rows(x, targets, kwargs)
        else:
            # GPyTorch does not broadcast the batches of the old and the new inputs.
            batch = torch.broadcast_shapes(x.shape[:-2], rows.x.shape[:-2])
            model = super().get_fantasy_model(x.expand(*batch, -1, -1), targets, **kwargs)
        model.__dict__.update(_fitted_rows=fitted_rows, _fitted_rows_have_graph=has_graph)
        model.__dict__.update(_pieces=self._pieces.extended(x.shape[-2]), _graphs=self._graphs)
        if fitted_rows in store_of(self):
            store_of(model)[fitted_rows] = store_of(self)[fitted_rows]
        return model

    def _with_rows(self, x: Tensor, targets: Tensor, options: dict[str, Any]) -> Self:
        train_x = self.train_inputs[0]
        if x.shape[-2:] != (targets.shape[-1], train_x.shape[-1]):
            raise ValueError(
                f"inputs must end in the shape {(targets.shape[-1], train_x.shape[-1])}, to match "
                f"the targets and train_X, but have the shape {tuple(x.shape)}."
            )
        train_y = self.train_targets
        batch = torch.broadcast_shapes(x.shape[:-2], targets.shape[:-1], train_y.shape[:-1])
        # The copy is handed these in place of copies of the old ones.
        likelihood = self.likelihood.get_fantasy_likelihood(**options)
        all_x = _joined(without_repeats(train_x, 2), x).expand(*batch, -1, -1)
        all_y = _joined(train_y[..., None], targets[..., None])[..., 0].expand(*batch, -1)
        replacements = {id(self.likelihood): likelihood, id(train_x): all_x, id(train_y): all_y}
        return copy.deepcopy(self, replacements)

    def train(self, mode: bool = True) -> Self:
        if mode:
            self._end_conditioning()
        return super().train(mode)

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        super().set_train_data(*args, **kwargs)
        self._end_conditioning()

    def _end_conditioning(self) -> None:
        self.__dict__.pop("_fitted_rows", None)
        self.__dict__.pop("_fitted_rows_have_graph", None)
        store = store_of(self)
        for count in store.keys() - {self.train_targets.shape[-1]}:
            del store[count]

    def __getstate__(self) -> dict[str, Any]:
        """Factors are large, and the next call rebuilds them."""
        state = dict(super().__getstate__())
        state.pop(STORE, None)
        state.pop("_graphs", None)
        return state | {"prediction_strategy": None}

    def _get_train_prior_distribution(
        self, train_inputs: Sequence[Tensor], **kwargs: Any
    ) -> MultivariateNormal:
        x = train_inputs[0]
        # Dense, since the structure of a sum of kernels can lead GPyTorch to a singular factor.
        return Normal(self.mean_module(x), to_linear_operator(self.covar_module(x).to_dense()))

    def _get_test_prior_mean_and_covariances(
        self, train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor], **kwargs: Any
    ) -> tuple[Tensor, LinearOperator, LinearOperator, torch.Size, torch.Size, type[Normal]]:
        # GPyTorch would run the simulator on the training rows again, once for each batch.
        mean = self.mean_module(test_inputs[0])
        batch = torch.broadcast_shapes(train_inputs[0].shape[:-2], test_inputs[0].shape[:-2])
        train = train_inputs[0].expand(*batch, -1, -1)
        test = test_inputs[0].expand(*batch, -1, -1)
        test_test = self.covar_module(test, test).evaluate_kernel()
        test_train = self.covar_module(test, train).evaluate_kernel()
        return mean.expand(*batch, -1), test_test, test_train, batch, test.shape[-2:-1], Normal


def _joined(first: Tensor, second: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([first.expand(*batch, -1, -1), second.expand(*batch, -1, -1)], -2)


@torch.no_grad()
def misfit(model: SimulatorGP, residual: Tensor) -> Tensor:
    """r′(σ²Φ + noise)⁻¹r in float64, from `(..., n)` to `(...)`.

    Raises:
        FactorError: If the covariance is singular.
    """
    rows = Rows.of(model)
    column = residual.double()[..., None]
    if uses_solvers(model, rows):
        return accurate_factors(model, rows, factored(model, rows)).gram(column)[..., 0, 0]
    kernel = model.covar_module
    if kernel.outputscale.dtype != torch.float64:
        kernel = copy.deepcopy(kernel).double()
    with taking_turns():
        prior = kernel(rows.x.double()).to_dense()
    factor, failed = torch.linalg.cholesky_ex(prior + rows.noise.double().diag_embed())
    variance = prior.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
    check_pivots(factor.diagonal(dim1=-2, dim2=-1).square() / variance, failed.any())
    return torch.linalg.solve_triangular(factor, column, upper=False).square().sum((-2, -1))


def information_of(model: SimulatorGP) -> Information:
    """At the present θ."""
    rows = Rows.of(model).detach()
    process: Process = dense_process(model, rows)
    if uses_solvers(model, rows):
        process = accurate_factors(model, rows, factored(model, rows))
    mean = model.mean_module
    return Information.of(model, process, rows.residual(mean), rows.jacobian(mean))


def factor_of(model: SimulatorGP, index: tuple[int, ...] = ()) -> Factor:
    """The factor of one member of the batch of targets, whether or not the model is frozen."""
    held = factored(model, Rows.of(model))
    places = np.arange(len(held.members)).reshape(held.shape)
    return held.members[np.broadcast_to(places, model.train_targets.shape[:-1])[index]]


def refine(model: SimulatorGP) -> bool:
    """Replace any solver that is too rough at the present θ, and say whether there was one."""
    rows = Rows.of(model)
    held = factored(model, rows)
    members = held.members
    if held.is_approximate:
        improve(model, rows, held)
    return held.members != members


def gain(model: SimulatorGP, x: Tensor) -> Tensor:
    """The weight of each datum in the prediction at each x, `(..., n, m)`.

    It is Σ⁻¹k(x), and under `theta_uncertainty` also what the datum does through θ.
    """
    rows = Rows.of(model)
    process = dense_process(model, rows.detach())
    columns = process.prior(process.x, x)
    uncertainty = model.prediction_strategy.uncertainty if model.theta_uncertainty else None
    if uncertainty is not None:
        jacobian = rows.detach().jacobian(model.mean_module)
        columns = columns + jacobian @ uncertainty.root @ uncertainty.effects(x.double()).mT
    return torch.cholesky_solve(columns, process.factor).to(x.dtype)
