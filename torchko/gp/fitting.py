"""A GP's data as calibration problems, so that the optimiser of `calibrate` can fit them."""

from dataclasses import replace

import gpytorch
import torch
from torch import Tensor

from torchko._utils.numerics import EPSILON, TINY_ROOT
from torchko.gp.covariance import TiedCovariance
from torchko.gp.exact import SimulatorGP, factor_of, misfit
from torchko.gp.simulator_mean import simulator_of
from torchko.gp.training_data import Index, TrainingData, by_row, indices
from torchko.inference.covariances import Covariance
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.problem import Member, Problem, build_problem
from torchko.inference.settings import DEFAULT_RULE, Settings
from torchko.inference.solution import Solution


def covariance_of(model: SimulatorGP) -> TiedCovariance:
    return TiedCovariance(model.covar_module, model.likelihood)


def members(model: SimulatorGP) -> list[Index]:
    """The place of each θ in the model's batch."""
    return list(indices(model.mean_module.batch_shape))


def holds_fantasies(model: SimulatorGP) -> bool:
    """Whether the data have batch axes that θ lacks."""
    return rows_of(model).batch_shape != model.mean_module.batch_shape


def rows_of(model: SimulatorGP) -> TrainingData:
    """x and y, without their noise."""
    outputs = model.num_outputs
    targets = model.train_targets.detach().double()
    x = model.train_inputs[0].detach().double().expand(*targets.shape, -1)
    if outputs > 1:
        x = x[..., 0, :, :]
    return TrainingData(x, by_row(targets, outputs), pieces=model._pieces)  # noqa: SLF001


def data_of(model: SimulatorGP) -> TrainingData:
    data = replace(rows_of(model), flat=simulator_of(model.mean_module).flat)
    outputs = data.outputs
    targets = data.targets
    covariance = covariance_of(model)
    if covariance.known:
        variance = model.likelihood.noise.detach().double()
        return replace(data, variance=by_row(variance.expand_as(targets), outputs))
    if covariance.weighted:
        return replace(data, weight=by_row(covariance.weight.expand_as(targets), outputs))
    return data


def problem_of(model: SimulatorGP, member: Index = ()) -> Problem:
    """One of the model's data sets with its present θ, and the simulator checked on them."""
    if holds_fantasies(model):
        raise ValueError(
            "A model that holds a batch of fantasies cannot be fitted; fit the original."
        )
    simulator = simulator_of(model.mean_module, member)
    data = data_of(model)
    experiment = Member(data.pieces.simulator(simulator.function), *data.member(member))
    return build_problem(simulator.parameters, [experiment])


def only_theta_trains(model: SimulatorGP) -> bool:
    """Whether the loss is the paper's: nothing but θ trains, and it has no prior."""
    trainable = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    holders = [module for _, module, *_ in gpytorch.Module.named_priors(model)]
    has_prior = model in holders or model.mean_module in holders
    return trainable == ["mean_module.raw_theta"] and not has_prior


def estimate_theta(model: SimulatorGP, settings: Settings, member: Index) -> Solution:
    """Search for one data set's θ̂, with the model's own factors. The model does not change."""
    untuned = replace(settings, lam=DEFAULT_RULE, lengthscale=None)
    return fit_problem(problem_of(model, member), untuned, _covariances(model, member))


def solution_at_theta(model: SimulatorGP, member: Index) -> Solution:
    """As if the present θ of one data set were its estimate."""
    problem = problem_of(model, member)
    return Solution.at(problem, _covariances(model, member), problem.box.start)


def _covariances(model: SimulatorGP, member: Index) -> list[Covariance]:
    shape = model.train_targets.shape[:-1]
    nuggets = covariance_of(model).nugget.expand(shape)
    places = [(*member, *output) for output in indices(shape[len(member) :])]
    return [factor_of(model, place).as_covariance(nuggets[place].item()) for place in places]


@torch.no_grad()
def update_scale(model: SimulatorGP) -> None:
    """Set σ² to its maximum-likelihood value at the present θ, and keep λ."""
    mean = model._training_mean(model.train_inputs[0].double())  # noqa: SLF001
    if not mean.isfinite().all():
        theta = model.mean_module.theta.tolist()
        raise ValueError(f"The simulator is not finite at theta = {theta}.")
    profile_scale(model, mean)


@torch.no_grad()
def profile_scale(model: SimulatorGP, mean: Tensor, holds_level: bool = False) -> None:
    """Set σ² = r′A⁻¹r / n, for the simulator's values `mean`, wherever that is finite.

    With `holds_level` only the ratios between several outputs change, which is all that θ̂ needs.
    """
    covariance = covariance_of(model)
    if covariance.known:
        return
    y = model.train_targets.double()
    nugget = covariance.nugget
    weight = covariance.weight if covariance.weighted else 1.0
    # A perfect fit leaves the rounding of y, and σ² must stay positive.
    rounding = (EPSILON**2 * (weight * y.square()).sum(-1)).clamp_min(TINY_ROOT**2)
    least = rounding / nugget.where(nugget > 0, 1.0)
    old = covariance.scale
    scale = (old * misfit(model, y - mean)).maximum(least) / y.shape[-1]
    if holds_level:
        scale = scale * (old / scale).log().mean(-1, keepdim=True).exp()
    covariance.assign(scale.where(scale.isfinite(), old), nugget)
