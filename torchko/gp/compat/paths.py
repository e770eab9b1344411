"""Pathwise samples of a `KOModel`, on which BoTorch builds Thompson sampling and entropy search.

BoTorch draws them from the kernel and the noise without calling the model. So it would use a σ²
that belongs to an earlier θ, and miss what `theta_uncertainty` adds. That part is linear in p
standard normals, so it is one more path of BoTorch's linear form.
"""

from typing import Any

import torch
from botorch.sampling.pathwise import GeneralizedLinearPath, MatheronPath
from botorch.sampling.pathwise.features import FeatureMap
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.models import ExactGP
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, emit
from torchko.gp.botorch_model import BoTorchGP, fill_cache
from torchko.gp.simulator_mean import simulator_of
from torchko.gp.theta_uncertainty import ThetaUncertainty

_WITHOUT_EMULATOR = Diagnostic.warning(
    "emulator_left_out",
    "Pathwise samples leave out the emulator's error, so they may vary too little. "
    "Sample from model.posterior(X), which counts it.",
)


class _ThetaEffects(FeatureMap):
    """From `(..., m, d)` to `(..., m, p)`."""

    def __init__(self, uncertainty: ThetaUncertainty) -> None:
        super().__init__()
        self._uncertainty = uncertainty

    def forward(self, x: Tensor) -> Tensor:
        return self._uncertainty.effects(x.double()).to(x.dtype)


def draw_paths(model: BoTorchGP, *, sample_shape: torch.Size, **options: Any) -> MatheronPath:
    """What `draw_matheron_paths` gives. Like `posterior`, it puts the model in eval mode."""
    if not model._pieces.is_one_run:  # noqa: SLF001
        raise ValueError(
            "BoTorch would run all the training rows as one series, but they hold several, or "
            "lack their warm-up. Sample from model.posterior(X)."
        )
    fill_cache(model)
    if simulator_of(model.mean_module).error is not None:
        emit([_WITHOUT_EMULATOR])
    paths = DrawMatheronPaths.dispatch(ExactGP)(model, sample_shape=sample_shape, **options)
    if model.theta_uncertainty:
        paths["theta_paths"] = _theta_paths(model, sample_shape)
    return paths


def _theta_paths(model: BoTorchGP, sample_shape: torch.Size) -> GeneralizedLinearPath:
    uncertainty = model.prediction_strategy.uncertainty
    step = uncertainty.step[..., 0]
    batch = model.covar_module.batch_shape
    if model.num_outputs > 1:
        batch = (*batch[:-1], 1)  # the outputs share θ
    normals = step.new_empty(*sample_shape, *batch, step.shape[-1]).normal_()
    weight = (step + normals).to(model.train_targets.dtype)
    return GeneralizedLinearPath(_ThetaEffects(uncertainty), weight)
