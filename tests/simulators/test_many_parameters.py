"""Descents on gradients, where Jacobians are costly."""

import numpy as np
import pytest
import torch
from reference import close
from scipy import optimize

import torchko
from torchko.simulators.derivatives.methods import Autograd

pytestmark = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")

COUNT = 40
CENTRES = torch.linspace(0, 1, COUNT, dtype=torch.float64)
PLACES = np.linspace(0, 1, 200)
UNITS = torch.logspace(-6, 6, COUNT, dtype=torch.float64)


class Once(torch.autograd.Function):
    """A first derivative and no more, which `vmap` cannot follow."""

    @staticmethod
    def forward(context, value):
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, gradient):
        return torch.from_numpy(gradient.numpy())


def bumps(x):
    return torch.exp(-(((x[:, None] - CENTRES) * COUNT) ** 2))


def field(x, theta):
    return (bumps(x) * (theta / UNITS).exp()).sum(1)


def adjoint(x, theta):
    return Once.apply(field(x, theta))


def terms(x, theta):
    return (bumps(torch.tensor(x)) * (torch.tensor(theta) / UNITS).exp()).numpy()


WITH_JACOBIAN = torchko.from_numpy(
    lambda x, theta: terms(x, theta).sum(1), jac=lambda x, theta: terms(x, theta) / UNITS.numpy()
)


def field_data():
    truth = UNITS * torch.sin(6 * CENTRES) / 2
    noise = np.random.default_rng(0).normal(0, 0.02, len(PLACES))
    return field(torch.tensor(PLACES), truth).numpy() + noise


@pytest.mark.parametrize("function", [field, adjoint])
@pytest.mark.parametrize("limit", [np.inf, 0.4])
def test_a_descent_on_gradients_ends_where_scipy_does(function, limit, monkeypatch):
    y = field_data()
    x = torch.tensor(PLACES)

    def residual(z):
        return np.r_[(field(x, torch.tensor(z) * UNITS).numpy() - y) / 0.02, z / 0.5]

    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    expected = optimize.least_squares(residual, np.zeros(COUNT), bounds=(-np.inf, limit), **tight)
    stderr = np.sqrt(np.linalg.inv(expected.jac.T @ expected.jac).diagonal())

    jacobians = []
    differentiate = Autograd.differentiate
    monkeypatch.setattr(Autograd, "differentiate", lambda *a: jacobians.append(differentiate(*a)))
    prior = torch.distributions.MultivariateNormal(0 * UNITS, scale_tril=(UNITS / 2).diag())
    bounds = [(None, limit * unit) for unit in UNITS.tolist()]
    fit = torchko.calibrate(
        function, x, y, 0 * UNITS, bounds=bounds, priors=prior, method="ls", noise_std=0.02
    )
    assert np.abs(((fit.theta / UNITS).numpy() - expected.x) / stderr).max() < 0.01
    assert len(jacobians) <= 5
    if limit == np.inf:
        close(fit.stderr / UNITS, stderr, 1e-3)


@pytest.mark.parametrize("options", [{}, {"solver": "statespace"}, {"lam": "reml"}])
def test_gradients_and_jacobians_reach_the_same_optimum(options, tmp_path):
    y = field_data()
    fit = torchko.calibrate(adjoint, PLACES, y, 0.1 * UNITS, **options)
    fit.save(tmp_path / "fit.torchko")
    again = torchko.load(tmp_path / "fit.torchko", adjoint)
    close(again.predict([0.31]).std, fit.predict([0.31]).std)

    expected = torchko.calibrate(WITH_JACOBIAN, PLACES, y, 0.1 * UNITS, **options)
    assert ((fit.theta - expected.theta) / expected.stderr).abs().max() < 0.01
    close(fit.stderr / UNITS, expected.stderr / UNITS, 1e-2)


@pytest.mark.study
def test_finite_bounds_cost_a_few_starts_where_jacobians_are_costly():
    y = field_data()
    runs = []

    def counted(x, theta):
        runs.append(1)
        return adjoint(x, theta)

    def fit_and_cost(starts):
        runs.clear()
        bounds = [(-2 * unit, 2 * unit) for unit in UNITS.tolist()]
        fit = torchko.calibrate(counted, PLACES, y, 0 * UNITS, bounds=bounds, starts=starts)
        return fit, len(runs)

    fit, cost = fit_and_cost(None)
    thorough, thorough_cost = fit_and_cost(12)
    assert ((fit.theta - thorough.theta) / thorough.stderr).abs().max() < 0.01
    assert cost < thorough_cost / 2
