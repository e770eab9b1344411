"""`KOModel` and its parts give the CPU's values on the second device."""

import pickle

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchko
from second_device.check_placement import Decay
from second_device.check_placement import emulators as emulators
from second_device.comparison import BOUNDS, CPU, NEW, X, Y, assert_same, decay, on


def outcomes(model, device):
    """The loss and its gradient, and then the posterior and its slope."""
    model.train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    loss = -mll(model(*model.train_inputs), model.train_targets).sum()
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    gradients = torch.autograd.grad(loss, trained)
    x_new = on(device, [[value] for value in NEW])[0].double().requires_grad_()
    posterior = model.posterior(x_new)
    (slope,) = torch.autograd.grad((posterior.mean + posterior.variance).sum(), x_new)
    return [model.theta, loss, *gradients, posterior.mean, posterior.variance, slope]


def test_training():
    def task(device):
        model = torchko.KOModel(*on(device, X, Y), decay, bounds=BOUNDS)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        copy = pickle.loads(pickle.dumps(model))
        return [model.theta, copy.posterior(*on(device, X[:2, None])).mean]

    assert_same(task)


def two_outputs(x, theta):
    return torch.stack([decay(x[..., 0], theta), theta[0] * x[..., 0]], -1)


def build(kind, device):
    x, y = on(device, X[:, None], Y[:, None])
    options = {}
    simulator = two_outputs if kind == "outputs" else decay
    if kind == "outputs":
        y = torch.cat([y, 2 * x + y.sin()], 1)
    elif kind == "batch":
        x = torch.stack([x, x + 0.01])
        y = torch.stack([y, 1.1 * y])
    elif kind == "train_Yvar":
        options = {"train_Yvar": 1e-4 * (1 + x)}
    elif kind == "theta_uncertainty":
        options = {"theta_uncertainty": True}
    elif kind == "large":
        x = torch.linspace(0, 3, 3000, dtype=x.dtype, device=device)[:, None]
        y = 2 * torch.exp(-0.7 * x) + 0.03 * torch.sin(1000 * x**2)
    return torchko.KOModel(x, y, simulator, [1.8, 0.6], **options)


@pytest.mark.parametrize("kind", ["outputs", "batch", "train_Yvar", "theta_uncertainty", "large"])
def test_what_botorch_users_pass(kind):
    assert_same(lambda device: outcomes(build(kind, device), device))


@pytest.mark.parametrize("kind", ["outputs", "train_Yvar", "theta_uncertainty"])
def test_a_model_that_was_used_can_be_moved(kind):
    def task(device):
        model = build(kind, CPU)
        outcomes(model, CPU)
        return outcomes(model.to(device), device)

    assert_same(task)


def test_the_model_of_a_fit_takes_new_data():
    def task(device):
        fit = torchko.calibrate(decay, *on(device, X, Y), [1.8, 0.6], weights=1 + X)
        x, y = on(device, X[:2, None] + 0.05, Y[:2, None])
        before = fit.model.posterior(x)
        after = fit.model.condition_on_observations(x, y, noise=1e-3 + 0 * y).posterior(x)
        return [before.mean, before.variance, after.mean, after.variance]

    assert_same(task)


def test_a_kernel_that_trains():
    def task(device):
        model = build("plain", device)
        model.covar_module.requires_grad_()
        return outcomes(model, device)

    assert_same(task)


@pytest.mark.parametrize("kind", ["function", "module", "emulator"])
@pytest.mark.parametrize("is_moved", [False, True], ids=["built there", "moved there"])
def test_simulators_follow_the_model(kind, is_moved, emulators):
    module = Decay()
    simulator = {"function": decay, "module": module, "emulator": emulators[CPU]}[kind]

    def task(device):
        data = on(CPU if is_moved else device, X, Y)
        model = torchko.KOModel(*data, simulator, [1.8, 0.6])
        return outcomes(model.to(device) if is_moved else model, device)

    assert_same(task)
    assert module.gain.device == CPU


def test_a_series_and_a_float32_network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layer = torch.nn.Linear(1, 1)

    class Summed(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = layer

        def forward(self, x, theta):
            return decay(x, theta) + 0.01 * self.layer(x.reshape(-1, 1)).cumsum(0).reshape(x.shape)

    def task(device):
        x, y, new = on(device, X, Y, NEW)
        y[:3] = torch.nan
        simulator = torchko.from_series(Summed())
        fit = torchko.calibrate(simulator, x, y, [2.0, 0.7], nan_policy="omit")
        (gradient,) = torch.autograd.grad(fit.predict(new.requires_grad_()).mean.sum(), new)
        rows = new.detach()[:, None]
        model = fit.model.condition_on_observations(rows, rows, noise=rows / 100)
        return [fit.theta, gradient, model.posterior(rows.expand(2, -1, -1)).mean]

    assert_same(task)
