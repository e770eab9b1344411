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
