"""How BoTorch and torch reach a KOModel without calling it, and slips in its calls."""

from functools import partial

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import UNREVIEWED, close, wave, wave_data

import torchko
from torchko import KOModel

pytestmark = UNREVIEWED

X, Y = (torch.tensor(values)[:, None] for values in wave_data(20))
NEW = X.new_tensor([[0.4], [1.9], [7.0]])
START = [2.0, 1.5]
BOTH = torch.cat([Y, 1e-7 * (3 * X + 0.3 * torch.sin(7 * X))], 1)


def two_outputs(x, theta):
    return torch.cat([wave(x, theta), 1e-7 * theta[0] * theta[1] * x], 1)


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def check_paths(model):
    """Paths are drawn first, since a posterior would bring the model up to date."""
    # BoTorch's Sobol weights would correlate the outputs.
    sampler = partial(draw_kernel_feature_paths, weight_generator=torch.randn)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        values = draw_matheron_paths(model, torch.Size([1000]), sampler)(NEW).detach().flatten(1)
    posterior = model.posterior(NEW)
    covariance = posterior.distribution.covariance_matrix.detach()
    std = covariance.diagonal().sqrt()
    scores = (values - posterior.mean.detach().T.flatten()) / std
    close(scores.mean(0), 0, atol=0.15)
    close(scores.T.cov(), covariance / std.outer(std), atol=0.2)


@pytest.mark.parametrize("training", [True, False])
def test_paths_have_the_variance_of_the_present_theta(training):
    model = KOModel(X, Y, wave, [0.5, 1.0]).train(training)
    model.mean_module.theta = START
    check_paths(model)


@pytest.mark.parametrize(("y", "simulator"), [(Y, wave), (BOTH, two_outputs)], ids=["one", "two"])
def test_paths_count_the_uncertainty_of_theta(y, simulator):
    check_paths(KOModel(X, y, simulator, START, theta_uncertainty=True))


def test_paths_move_with_theta_after_conditioning():
    model = KOModel(X, Y, wave, START, theta_uncertainty=True)
    far = X.new_tensor([[9.0]])
    check_paths(model.condition_on_observations(far, wave(far, [2.0, 1.7])))


def test_a_path_has_its_gradient_in_x():
    with torch.random.fork_rng():
        path = draw_matheron_paths(KOModel(X, Y, wave, START, theta_uncertainty=True), torch.Size())
    assert torch.autograd.gradcheck(path, NEW.clone().requires_grad_(), rtol=1e-4)


def test_paths_say_that_they_leave_out_an_emulators_error():
    runs = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(12, dtype=X.dtype)
    x, theta = 3 * runs[:, :1], 3 * runs[:, 1:]
    emulator = torchko.emulate(x, theta, wave(x, [theta, 1.5]))
    model = KOModel(X[1:-2], Y[1:-2], emulator, [2.0])
    with (
        torch.random.fork_rng(),
        pytest.warns(torchko.CalibrationWarning, match="Pathwise") as seen,
    ):
        draw_matheron_paths(model, torch.Size())
    assert seen[0].filename == __file__


def test_a_state_is_checked_when_it_is_loaded_through_an_owner():
    state = mll_of(KOModel(X, Y, wave, [1.0, 1.0], nu=0.5)).state_dict()
    model = KOModel(X, Y, wave, START)
    with pytest.raises(ValueError, match=r"nu = 0\.5"):
        mll_of(model).load_state_dict(state)
    close(model.theta, START)


@pytest.mark.parametrize("owner", [mll_of, torch.nn.Sequential])
def test_weights_survive_loading_through_an_owner(owner):
    source, target = (torchko.calibrate(wave, X, Y, START, weights=1 + X).model for _ in range(2))
    target.theta = [1.0, 1.0]
    owner(target).load_state_dict(owner(source).state_dict())
    close(target.posterior(NEW).mean, source.posterior(NEW).mean)
    close(target.posterior(NEW).variance, source.posterior(NEW).variance)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda model: model.posterior(NEW, [0]), TypeError, "output_indices= by name"),
        (lambda model: model.posterior(NEW, 0.04), TypeError, "tensor of variances"),
        (lambda model: model.posterior(NEW.numpy()), TypeError, "must be a tensor"),
        (lambda model: model([[1.0]]), TypeError, "must be a tensor"),
        (lambda model: model.posterior(NEW.T), ValueError, r"shape \(1, 3\)"),
        (lambda model: mll_of(model)(model(X), BOTH), ValueError, "model.train_targets"),
    ],
)
def test_a_slip_in_a_call_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(KOModel(X, BOTH, two_outputs, START))


def test_an_unknown_option_is_named():
    model = KOModel(X, Y, wave, START)
    with pytest.warns(torchko.CalibrationWarning, match="observation_nois") as seen:
        model.posterior(NEW, observation_nois=True)
    assert seen[0].filename == __file__
    with pytest.warns(torchko.CalibrationWarning, match="Yvar"):
        model.condition_on_observations(X, Y, Yvar=Y)


def test_a_numpy_flag_adds_the_noise_at_a_weight_of_one():
    model = torchko.calibrate(wave, X, Y, START, weights=1 + X).model
    added = model.posterior(NEW, np.True_).variance - model.posterior(NEW).variance
    close(added, (model.likelihood.noise * (1 + X[:, 0]))[0])


def test_new_data_scale_lam_by_the_weighted_variance_of_a_users_kernel():
    kernel = gpytorch.kernels.LinearKernel()
    fit = torchko.calibrate(wave, X, Y, START, weights=1 + X**2, kernel=kernel)
    fit.model.set_train_data(X, Y)
    close(fit.model.posterior(NEW).mean[:, 0], fit.predict(NEW).mean)


def test_a_table_of_variances_is_matched_by_its_labels():
    y = pd.DataFrame(BOTH.numpy(), columns=["wave", "line"])
    variance = pd.DataFrame({"line": 1e-16, "wave": 0.01}, index=y.index)
    model = KOModel(X, y, two_outputs, START, train_Yvar=variance)
    close(model.likelihood.noise[:, 0], [0.01, 1e-16])
    with pytest.raises(ValueError, match="train_Yvar have the same index in a different order"):
        KOModel(X, y, two_outputs, START, train_Yvar=variance[::-1])


def test_several_experiments_have_no_model():
    fit = torchko.calibrate_joint([torchko.Experiment(wave, X, y) for y in (Y, Y + 0.1)], START)
    with pytest.raises(ValueError, match="several experiments"):
        _ = fit.model


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_kernel_whose_lengthscale_was_never_set_is_reported_in_other_units(unit):
    def simulator(x, theta):
        return wave(x[:, 1:], theta)

    x = torch.cat([unit * X, X], 1)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
    with pytest.warns(torchko.CalibrationWarning, match="default lengthscale"):
        KOModel(x, Y, simulator, START, covar_module=kernel)
    # Any other warning is an error.
    KOModel(x, Y, simulator, START, covar_module=kernel, active_dims=[1])
    kernel.base_kernel.lengthscale = 0.7
    KOModel(x, Y, simulator, START, covar_module=kernel)


def test_printing_shows_theta_by_name():
    model = KOModel(X, Y, wave, {"height": 2e-7, "rate": torchko.Param(1.5, fixed=True)})
    assert "SimulatorMean(height=2e-07, rate=1.5)" in str(model)
    batch = torchko.SimulatorMean(wave, {"height": 2, "rate": 1}, batch_shape=(3,))
    assert str(batch) == "SimulatorMean(height, rate, batch_shape=(3,))"


def test_the_state_of_a_conditioned_model_keeps_what_the_new_rows_say_of_theta():
    fitted = KOModel(X[:8], Y[:8], wave, START, theta_uncertainty=True)
    conditioned = fitted.condition_on_observations(X[8:], Y[8:])
    loaded = KOModel(X, Y, wave, START, theta_uncertainty=True)
    loaded.load_state_dict(conditioned.state_dict())
    close(loaded.posterior(NEW).mean, conditioned.posterior(NEW).mean, 1e-9)
    close(loaded.posterior(NEW).variance, conditioned.posterior(NEW).variance, 1e-7)


def test_a_noise_that_is_assigned_before_the_fit_warns():
    model = KOModel(X, Y, wave, START)
    with pytest.warns(torchko.CalibrationWarning, match="train_Yvar"):
        model.likelihood.noise = 0.01
    model.eval().likelihood.noise = 0.02
    close(model.likelihood.noise, 0.02)
