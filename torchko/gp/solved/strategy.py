"""The prediction of a GP from its factors, in place of GPyTorch's prediction strategy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import gpytorch
import torch
from gpytorch.models import ExactGP
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from torchko._utils.diagnostics import emit
from torchko._utils.threads import taking_turns
from torchko.gp.compat.changes import are_equal, attributes_of, copied
from torchko.gp.distributions import Normal
from torchko.gp.solved.access import Rows
from torchko.gp.solved.factors import Factors
from torchko.gp.solved.operators import Deferred
from torchko.gp.solved.regression import Direct, Process, Regression
from torchko.gp.theta_uncertainty import ThetaUncertainty


@dataclass(frozen=True, eq=False)
class Strategy:
    """All of a prediction that does not depend on its inputs.

    Attributes:
        regression: Of the residual.
        uncertainty: θ's, if the model adds it.
        sources: What these were computed from, or None if they must not be used again.
    """

    regression: Regression
    uncertainty: ThetaUncertainty | None
    sources: list[Any] | None

    @classmethod
    def of(cls, model: ExactGP, first: Rows, added: Rows, factors: Factors | None) -> Self:
        """The model's own if that still holds. Without `factors` of `first`, on dense algebra."""
        sources = [*first.tensors, *added.tensors, *attributes_of(model.covar_module)]
        sources += [model.mean_module.raw_theta, model.theta_uncertainty]
        sources += [None] if factors is None else factors.members
        has_graph = gpytorch.settings.detach_test_caches.off() and torch.is_grad_enabled()
        if has_graph or torch.jit.is_tracing():
            with torch.set_grad_enabled(has_graph):
                return cls(*_condition(model, first, added, factors), None)
        held = model.prediction_strategy
        if isinstance(held, cls) and held.sources is not None and are_equal(sources, held.sources):
            return held
        with _lasting():
            return cls(*_condition(model, first, added, factors), copied(sources))

    def predict(self, model: ExactGP, x: Tensor) -> Normal:
        """The posterior at `x`, `(..., m, d)`."""
        inputs = x.to(torch.float64, copy=True)  # the covariance reads them later
        mean = model.mean_module(x).double() + self.regression(inputs)[..., 0]
        effects = mean.new_zeros(*mean.shape, 0)
        if self.uncertainty is not None:
            effects = self.uncertainty.effects(inputs)
            mean = mean + (effects @ self.uncertainty.step)[..., 0]
        shape = torch.broadcast_shapes(mean.shape, (*model.train_targets.shape[:-1], 1))
        shape = torch.broadcast_shapes(shape, (*model.covar_module.outputscale.shape, 1))
        mean = mean.to(x.dtype).expand(shape).contiguous()
        prediction = Normal(mean, self._covariance(inputs, effects, mean))
        prediction.theta_effects = effects
        return prediction

    def _covariance(self, x: Tensor, effects: Tensor, mean: Tensor) -> LinearOperator:
        if gpytorch.settings.skip_posterior_variances.on():
            size = (*mean.shape, mean.shape[-1])
            return ZeroLinearOperator(*size, dtype=mean.dtype, device=mean.device)
        covariance = Deferred(
            mean,
            lambda: self.regression.joint_covariance(x) + effects @ effects.mT,
            lambda: self.regression.variance(x) + effects.square().sum(-1),
        )
        if isinstance(self.regression.process, Direct):
            return to_linear_operator(covariance.to_dense())  # its kernel may change later
        return covariance


@contextmanager
def _lasting() -> Iterator[None]:
    """For tensors without a graph that later calls may use in any mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def _condition(
    model: ExactGP, first: Rows, added: Rows, factors: Factors | None
) -> tuple[Regression, ThetaUncertainty | None]:
    process: Process = factors or dense_process(model, first)
    mean = model.mean_module
    residual = first.residual(mean)
    regression = Regression(process, process.curves(residual))
    uncertainty = None
    if model.theta_uncertainty:
        uncertainty = ThetaUncertainty.of(model, process, residual, first.jacobian(mean))
        emit(uncertainty.diagnostics())
    if not len(added):
        return regression, uncertainty
    x = added.x.to(torch.float64, copy=True)
    updated = regression.given(x, added.noise.double(), added.residual(mean))
    return updated, uncertainty and uncertainty.given(added.jacobian(mean), updated)


def dense_process(model: ExactGP, rows: Rows) -> Direct:
    return Direct(partial(_prior, model.covar_module), rows.x.double(), rows.noise.double())


@taking_turns()
def _prior(kernel: gpytorch.kernels.ScaleKernel, left: Tensor, right: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2], kernel.batch_shape)
    inputs = [x.to(kernel.outputscale.dtype).expand(*batch, -1, -1) for x in (left, right)]
    return kernel(*inputs).to_dense().double()
