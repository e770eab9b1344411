"""`fit.predict` carries gradients in x, or says that it does not."""

import numpy as np
import pytest
import torch
from reference import close

import torchko

RNG = np.random.default_rng(0)
X = torch.tensor(RNG.uniform(0, 3, (40, 2)))
NEW = torch.tensor(RNG.uniform(0, 3.5, (4, 2)))
NOISE = torch.tensor(RNG.normal(0, 0.02, 40))


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x[:, 0]) + x[:, -1] / 5


def in_numpy(x, theta):
    return theta[0] * np.exp(-theta[1] * x[:, 0]) + x[:, -1] / 5


def two(x, theta):
    return torch.stack([decay(x, theta), theta[0] * x[:, 1]], 1)


def summed(x, theta):
    return decay(x, theta).cumsum(0)


def fit_of(simulator=decay, truth=decay, x=X, **options):
    error = 0.2 * torch.sin(2 * x[:, 0]) + NOISE
    y = (truth(x, [2.0, 0.7]).T + error).T if truth is two else truth(x, [2.0, 0.7]) + error
    return torchko.calibrate(simulator, x, y, [1.0, 1.0], **options)


FITS = {
    "default": fit_of,
    "ls": lambda: fit_of(method="ls"),
    "l2": lambda: fit_of(method="l2"),
    "reml": lambda: fit_of(lam="reml"),
    "proportional": lambda: fit_of(noise="proportional"),
    "lowrank": lambda: fit_of(solver="lowrank"),
    "statespace": lambda: fit_of(x=X[:, :1], solver="statespace"),
    "numpy": lambda: fit_of(torchko.from_numpy(in_numpy)),
    "outputs": lambda: fit_of(two, two),
    "series": lambda: fit_of(torchko.from_series(summed), summed),
}


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
@pytest.mark.parametrize("name", FITS)
def test_gradients_are_those_of_differences(name):
    fit = FITS[name]()
    new = NEW[:, :1] if name == "statespace" else NEW
    direction = torch.tensor(np.random.default_rng(1).normal(size=new.shape))
    for options in ({}, {"observation_noise": True, "adaptive": name != "ls"}):
        x = new.clone().requires_grad_()
        found = fit.predict(x, **options)
        ahead, behind = (fit.predict(new + step * direction, **options) for step in (1e-4, -1e-4))
        close(found.interval(), fit.predict(new, **options).interval(), 1e-9)
        for field in ("mean", "std", "discrepancy"):
            weights = torch.arange(1.0, 5).double()
            total, above, below = (
                (weights @ getattr(one, field)).sum() for one in (found, ahead, behind)
            )
            (gradient,) = torch.autograd.grad(total, x, retain_graph=True)
            close((gradient * direction).sum(), (above - below) / 2e-4, 1e-3, atol=1e-7)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0.0), (86400.0, 1.7e9)])
def test_gradients_follow_the_units_of_x(unit, origin):
    def gradient(unit, origin):
        y = decay(X[:, :1], [2.0, 0.7]) + 0.2 * torch.sin(2 * X[:, 0]) + NOISE
        x = origin + unit * X[:, 0]
        fit = torchko.calibrate(lambda x, t: decay((x[:, None] - origin) / unit, t), x, y, [1, 1])
        new = (origin + unit * NEW[:, 0]).requires_grad_()
        return unit * torch.autograd.grad(fit.predict(new).interval()[:, 1].sum(), new)[0]

    close(gradient(unit, origin), gradient(1.0, 0.0), 1e-5)


def test_a_gradient_that_cannot_be_given_is_warned_of():
    x = NEW.clone().requires_grad_()
    hidden = fit_of(lambda x, theta: decay(x.detach(), theta))
    y = decay(X, [2.0, 0.7]) + NOISE
    posterior = torchko.sample_posterior(decay, X, y, bounds=[(1, 3), (0.3, 1)], method="ls")
    for result in (hidden, posterior, torchko.kernel_ridge(X, y)):
        with pytest.warns(torchko.CalibrationWarning, match="gradient"):
            result.predict(x)
        with torch.no_grad():
            result.predict(x)
    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.autograd.grad(fit_of().predict(x).mean.sum(), x, create_graph=True)
