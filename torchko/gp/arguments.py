"""Checking what is given to a `KOModel`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.module import RandomModuleMixin
from torch import Tensor

from torchko._utils.checks import as_tensor, check_finite
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.types import Lengthscale
from torchko.gp.compat.owners import TRANSFORMS
from torchko.gp.covariance import TiedCovariance
from torchko.gp.training_data import TrainingData
from torchko.inference.settings import DEFAULT_NU, DEFAULT_RULE, Settings, parse_settings
from torchko.model.kernels.options import active_columns, as_active_dims
from torchko.model.param import Param
from torchko.model.parameters.parameter_set import ParameterSet

_STANDARDISED = 1e-6  # measurements do not come this near a mean of 0 and a std of 1 by chance
_FEWEST_TO_TELL = 4  # rows; fewer round numbers may, such as -1, 0 and 1
_TIED_CONSTRAINTS = (
    "likelihood.noise_covar.raw_noise_constraint.",
    "covar_module.raw_outputscale_constraint.",
)


def parse_model_settings(
    nu: float,
    lengthscale: Lengthscale,
    lam: float | str,
    covar_module: gpytorch.kernels.Kernel | None,
    known_noise: bool,
) -> Settings:
    """A user's kernel brings its ν if it has one."""
    if known_noise and lam != DEFAULT_RULE:
        raise ValueError(
            "train_Yvar already fixes the noise, so lam follows from it; leave lam out."
        )
    given = None if known_noise else lam
    if covar_module is None:
        return parse_settings(known_noise, nu=nu, lengthscale=lengthscale, lam=given)
    if not isinstance(covar_module, gpytorch.kernels.Kernel):
        raise TypeError(f"covar_module must be a GPyTorch kernel, but is {covar_module!r}.")
    unscaled = getattr(covar_module, "base_kernel", covar_module)
    kernel_nu = getattr(unscaled, "nu", nu)
    if lengthscale is not None or nu not in (kernel_nu, DEFAULT_NU):
        raise ValueError(
            "covar_module brings its own nu and lengthscale; leave those arguments out."
        )
    if covar_module.batch_shape:
        raise ValueError(
            f"covar_module has the batch_shape {tuple(covar_module.batch_shape)}, but one kernel "
            "serves every output and data set; leave batch_shape out."
        )
    return parse_settings(known_noise, nu=kernel_nu, lam=given)


def with_active_dims(
    settings: Settings, active_dims: Sequence[int | str] | None, data: TrainingData
) -> Settings:
    """With the columns by number, since a model does not keep their names."""
    if active_dims is None:
        return settings
    columns = active_columns(as_active_dims(active_dims), data.x.shape[-1], data.input_names)
    return replace(settings, active_dims=tuple(columns))


def as_theta0(parameters: ParameterSet, theta: np.ndarray) -> dict[str, Param]:
    """The `theta0` that states `parameters` again, starting from the free coordinates `theta`."""
    box = parameters.free
    lower, upper = parameters.physical_bounds
    starts = np.clip(box.values(theta), lower, upper)
    params = {name: Param(value, fixed=True) for name, value in parameters.fixed.items()}
    for name, start, low, high in zip(box.names, starts.tolist(), lower.tolist(), upper.tolist()):
        params[name] = Param(start, bounds=(low, high), log=name in box.logarithmic)
    return {name: params[name] for name in parameters.names}


def check_not_likelihood(simulator: object) -> None:
    """Other exact GPs take their likelihood where `KOModel` takes its simulator."""
    if isinstance(simulator, gpytorch.likelihoods.Likelihood):
        raise TypeError(
            "KOModel makes its own likelihood: pass the simulator third, and use model.likelihood."
        )


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")


def as_new_inputs(x: object, columns: int) -> Tensor:
    """The points at which a model is called, as `(..., m, columns)`."""
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, but is a {type(x).__name__}; use torch.tensor(x).")
    rows = x.reshape(-1, 1) if x.ndim < 2 else x
    if rows.shape[-1] != columns:
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but train_X has {columns} columns. "
            f"Give one row for each point, as in the shape (m, {columns})."
        )
    return rows


def as_observation_noise(value: object) -> bool | Tensor:
    """BoTorch would read a variance that is a number, or a list of outputs, as True."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, int | np.bool_ | None) and value in (True, False, None):
        return bool(value)
    raise TypeError(
        f"observation_noise must be True, False or a tensor of variances, but is {value!r}. "
        "To choose outputs, pass output_indices= by name."
    )


def unknown_options(task: str, options: Mapping[str, object]) -> list[Diagnostic]:
    """A warning for the keywords that BoTorch's signatures accept, but that nothing reads."""
    if not options:
        return []
    message = f"{task} has no option {', '.join(options)}, so it has no effect. Check the spelling."
    return [Diagnostic.warning("unknown_option", message)]


def check_no_transform(name: str, transform: object) -> None:
    if transform is not None:
        raise ValueError(
            f"KOModel takes no {name}: the simulator needs physical units, and the model already "
            f"scales itself to the data. Pass {name}=None."
        )


def standardised(y: Tensor) -> list[Diagnostic]:
    """A warning if a column of `y`, `(..., n, k)`, has plainly been standardised."""
    if y.shape[-2] < _FEWEST_TO_TELL:
        return []
    stds = torch.stack([y.std(-2), y.std(-2, correction=0)])
    has_unit_std = ((stds - 1).abs() < _STANDARDISED).any(0)
    # A balanced design of -1 and 1 has those moments too.
    is_signs = (y.abs() == 1).all(-2)
    if not (has_unit_std & (y.mean(-2).abs() < _STANDARDISED) & ~is_signs).any():
        return []
    message = (
        "train_Y has a mean of 0 and a std of 1, so it looks standardised. Unless the simulator "
        "is too, theta loses its units. Give y as it was measured; in Ax, pass transforms=[]."
    )
    return [Diagnostic.warning("standardised_y", message)]


def check_new_observations(
    x: Tensor, y: Tensor, noise: Tensor | None, covariance: TiedCovariance
) -> None:
    """Check data to condition on, which may have batch axes."""
    if noise is None and covariance.known:
        raise ValueError("This KOModel has train_Yvar, so give the new variances as noise=.")
    if noise is not None and not (noise.isfinite() & (noise > 0)).all():
        raise ValueError("noise must be positive and finite.")
    check_finite(as_tensor(x, "X", x.device).reshape(-1, 1), "X")
    check_finite(as_tensor(y, "Y", y.device).reshape(-1, 1), "Y")


def check_replacement(
    new: TrainingData, old: TrainingData, batch_shape: torch.Size, covariance: TiedCovariance
) -> None:
    """Refuse data that do not suit a model whose θ has this `batch_shape`."""
    if new.x.shape[-1] != old.x.shape[-1]:
        raise ValueError(
            f"inputs has {new.x.shape[-1]} columns, but train_X has {old.x.shape[-1]}."
        )
    if new.outputs != old.outputs or new.batch_shape != batch_shape:
        raise ValueError(
            f"targets has shape {tuple(new.y.shape)}, but this model needs the batch axes "
            f"{tuple(batch_shape)} and {old.outputs} columns; build a new KOModel."
        )
    if covariance.by_row and covariance.likelihood.noise.shape != new.targets.shape:
        raise ValueError(
            f"The noise has shape {tuple(covariance.likelihood.noise.shape)}, but the new targets "
            f"need {tuple(new.targets.shape)}. Assign model.likelihood.noise first, or build a new "
            "KOModel with train_Yvar."
        )


def check_nu(nu: Tensor, state_dict: Mapping[str, Any], prefix: str) -> None:
    """Refuse a state from a kernel of another smoothness."""
    stored = state_dict.get(prefix + "nu", nu)
    if stored.float().item() != nu.float().item():
        raise ValueError(
            f"state_dict is from nu = {stored.item()}, but nu = {nu.item()} here. "
            "Build the model with the same nu."
        )


def check_constraints(model: torch.nn.Module, state_dict: Mapping[str, Any], prefix: str) -> None:
    """Refuse raw values of σ² and the noise that were stored under other constraints."""
    for name, bound in model.named_buffers():
        key = prefix + name
        if name.startswith(_TIED_CONSTRAINTS) and key in state_dict:
            stored = state_dict[key].cpu().float()
            if not torch.equal(stored, bound.cpu().float()):
                raise ValueError(
                    f"state_dict has {key} = {stored.tolist()}, but it is {bound.tolist()} here, "
                    "so lam would change. Register the same constraint before loading."
                )


def check_assignment(model: torch.nn.Module, name: str, value: object) -> None:
    """Refuse the attributes that would make `model` another estimator without any error."""
    if name in TRANSFORMS:
        check_no_transform(name, value)
    if name in ("theta_uncertainty", "exact_gradient"):
        check_flag(name, value)
    # Pyro's copy of a model is given copies of its modules.
    if name not in ("likelihood", "covar_module") or isinstance(value, RandomModuleMixin):
        return
    present = dict(model.named_children()).get(name)
    if present is None or value is present:
        return
    if name == "covar_module":
        raise ValueError(
            "To use another kernel, pass it to KOModel as covar_module=, "
            "which ties it to the noise."
        )
    # GPyTorch sets the likelihood to None while it copies a model.
    if value is None:
        return
    if not (isinstance(value, GaussianLikelihood) and isinstance(present, GaussianLikelihood)):
        raise ValueError(
            "Only equal noise may replace equal noise; for error bars, give KOModel train_Yvar."
        )
