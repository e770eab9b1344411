"""A `KOModel` of a simulator that steps through time, against dense algebra."""

import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import UNREVIEWED, close
from scipy.signal import lfilter

import torchko

pytestmark = UNREVIEWED


def tank(rain, gain, keep):
    levels = [rain.new_zeros(())]
    for amount in rain.reshape(-1):
        levels.append(keep * levels[-1] + gain * amount)
    return torch.stack(levels[1:])


def tank_in_numpy(rain, gain, keep):
    return lfilter([gain], [1, -keep], rain.reshape(-1))


RNG = np.random.default_rng(0)
RAIN = torch.tensor(RNG.exponential(2, 30) * (RNG.random(30) < 0.7))  # dry days repeat an input
FLOW = tank(RAIN, 0.3, 0.8) + 0.1 * RAIN.sin() + torch.tensor(RNG.normal(0, 0.05, 30))
NEW = torch.tensor(RNG.exponential(2, (3, 5, 1)))
START = {"gain": 0.5, "keep": 0.5}
TANK = torchko.from_series(tank)


def fitted(simulator=TANK, x=RAIN, y=FLOW, **options):
    model = torchko.KOModel(x, y, simulator, START, **{"lam": 0.01, **options})
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def dense_mean(model, series, y, new):
    """With each of the `series` run on its own. NaN in `y` is a row that was not measured."""
    theta = model.theta.detach()
    seen = ~y.isnan()
    residual = (y - torch.cat([tank(one, *theta) for one in series]))[seen]
    x = torch.cat([one.reshape(-1, 1) for one in series])[seen]
    kernel = model.covar_module
    matrix = kernel(x).to_dense() + model.likelihood.noise * torch.eye(len(x))
    return tank(new, *theta) + kernel(new, x).to_dense() @ torch.linalg.solve(matrix, residual)


@pytest.mark.parametrize(
    "simulator", [TANK, torchko.from_series(torchko.from_numpy(tank_in_numpy))], ids=["torch", "np"]
)
@pytest.mark.parametrize("free_kernel", [False, True])
def test_each_member_of_a_batch_is_a_series(simulator, free_kernel):
    model = fitted(simulator)
    close(model.theta, torchko.calibrate(TANK, RAIN, FLOW, START, lam=0.01).theta, 1e-6)
    model.covar_module.base_kernel.requires_grad_(free_kernel)
    expected = torch.stack([dense_mean(model, [RAIN], FLOW, new) for new in NEW])
    close(model.posterior(NEW).mean[..., 0], expected, 1e-9)


def test_theta_uncertainty_is_that_of_the_fit():
    fit = torchko.calibrate(TANK, RAIN, FLOW, START, lam=0.01)
    variance = fitted(theta_uncertainty=True).posterior(NEW).variance[..., 0]
    close(variance * 30 / 28, torch.stack([fit.predict(new).std ** 2 for new in NEW]), 1e-6)


def test_a_long_series_is_never_thinned():
    rain = torch.tensor(np.random.default_rng(1).exponential(2, 260))

    def whole(x, gain, keep):
        assert len(x) == len(rain)
        lags = torch.arange(260)[:, None] - torch.arange(260)
        return gain * (keep ** lags.clamp_min(0)).tril() @ x

    flow = tank(rain, 0.3, 0.8) + rain.cos() / 9
    model = fitted(torchko.from_series(whole), rain, flow)
    x = rain[:, None].clone().requires_grad_()
    model.condition_on_observations(x, flow[:, None]).posterior(x).mean.sum().backward()
    assert x.grad.isfinite().all()


def test_batches_of_data_sets_and_several_outputs():
    def both(rain, gain, keep):
        return torch.stack([tank(rain, gain, keep), tank(rain, 2 * gain, keep / 2)], 1)

    x = torch.stack([RAIN, RAIN.flip(0)])[..., None]
    noise = torch.tensor(np.random.default_rng(2).normal(0, 0.05, (2, 30, 2)))
    y = torch.stack([both(one, 0.3, 0.8) for one in x]) + noise
    model = fitted(torchko.from_series(both), x, y, theta_uncertainty=True)
    posterior = model.posterior(NEW[:2])
    for member in range(2):
        fit = torchko.calibrate(torchko.from_series(both), x[member], y[member], START, lam=0.01)
        close(model.theta[member], fit.theta, 1e-6)
        close(posterior.mean[member], fit.predict(NEW[member]).mean, 1e-6)
        close(posterior.variance[member] * 60 / 58, fit.predict(NEW[member]).std ** 2, 1e-5)


@pytest.fixture(scope="module")
def warmed():
    y = FLOW.where((torch.arange(30) > 5) & (torch.arange(30) != 17), torch.nan)
    return y, torchko.calibrate(TANK, RAIN, y, START, lam=0.01, nan_policy="omit")


def test_the_model_of_a_fit_keeps_the_warm_up(warmed):
    y, fit = warmed
    for model in (fit.model, pickle.loads(pickle.dumps(fit.model))):
        close(model.posterior(NEW[0]).mean[:, 0], dense_mean(model, [RAIN], y, NEW[0]), 1e-9)
        close(model.posterior(NEW[0]).mean[:, 0], fit.predict(NEW[0]).mean, 1e-9)

    model.theta = START
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), max_attempts=1)
    close(model.theta, fit.theta, 1e-4)
    with pytest.raises(ValueError, match="warm-up"):
        draw_matheron_paths(model, torch.Size([2]))


def test_each_conditioning_adds_a_series(warmed):
    y, fit = warmed
    model = copy.deepcopy(fit.model)
    later = [tank(new, 0.31, 0.8) for new in NEW[:2]]
    for new, values in zip(NEW, later):
        model = model.condition_on_observations(new, values[:, None])
    series, all_y = [RAIN, *NEW[:2]], torch.cat([y, *later])
    close(model.posterior(NEW[2]).mean[:, 0], dense_mean(model, series, all_y, NEW[2]), 1e-9)
    with pytest.raises(ValueError, match="where they begin"):
        fitted().load_state_dict(model.state_dict())

    # A new fit runs each of them on its own, as `calibrate` does with this function.
    def in_turn(x, gain, keep):
        return torch.cat([tank(part, gain, keep) for part in x.split([30, 5, 5])])

    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    x = torch.cat([RAIN, *NEW[:2, :, 0]])
    options = {"lam": 0.01, "nan_policy": "omit"}
    expected = torchko.calibrate(torchko.from_series(in_turn), x, all_y, START, **options)
    close(model.theta, expected.theta, 1e-6)


def test_new_data_are_one_series():
    model = fitted().condition_on_observations(NEW[0], NEW[1])
    model.set_train_data(RAIN[:20], FLOW[:20], strict=False)
    expected = dense_mean(model, [RAIN[:20]], FLOW[:20], NEW[0])
    close(model.posterior(NEW[0]).mean[:, 0], expected, 1e-9)


def test_botorch_designs_a_series():
    model = fitted(theta_uncertainty=True)
    x = NEW.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model.posterior(x).variance, x, atol=1e-7, rtol=1e-3)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        improvement = qLogExpectedImprovement(model, best_f=1.0)
        best, _ = optimize_acqf(improvement, NEW.new_tensor([[0], [3]]), 3, 2, raw_samples=16)
    close(best, [[3], [3], [3]], 1e-6)  # the most rain gives the highest level


def test_the_gradient_in_x_of_a_numpy_series_is_refused():
    model = fitted(torchko.from_series(torchko.from_numpy(tank_in_numpy)))
    with pytest.raises(ValueError, match="gradients in x would be wrong"):
        model.posterior(NEW.clone().requires_grad_())
