"""`theta_uncertainty=True`, against a GP whose kernel holds θ's prior, and against `calibrate`."""

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from botorch.settings import propagate_grads
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior, NormalPrior
from reference import UNREVIEWED, model_under
from torch.testing import assert_close

import torchko
from torchko.solvers.limits import SolverLimits

pytestmark = UNREVIEWED

X = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
NEW = X.new_tensor([[0.33], [1.2], [2.5]])


def simulator(x, theta):
    return theta[0] * torch.exp(theta[1] * x[:, 0])


def two_outputs(x, theta):
    return torch.stack([simulator(x, theta), theta[0] * theta[1] * x[:, 0]], 1)


Y = simulator(X, [2.0, 0.7]) + 0.1 * torch.sin(9 * X[:, 0]) + 0.03 * torch.cos(400 * X[:, 0])


def fitted(function=simulator, y=Y, theta0=(1.5, 0.5), x=X, kind=torchko.KOModel, **options):
    model = kind(x, y, function, theta0, lam=1e-2, theta_uncertainty=True, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def dense_covariance(model, function, x, prior_precision=0.0):
    """One output after another, by solving the bordered system of universal kriging."""
    outputs = model.num_outputs
    theta = model.theta.detach()

    def jacobian(at):
        rows = torch.autograd.functional.jacobian(lambda t: function(at, t), theta)
        return rows.reshape(len(at), outputs, -1).transpose(0, 1).flatten(0, 1)

    def kernel(left, right):
        blocks = model.covar_module(left, right).to_dense().detach()
        return torch.block_diag(*blocks.reshape(outputs, len(left), len(right)))

    noise = model.likelihood.noise.expand_as(model.train_targets).flatten().diag()
    corner = -prior_precision * torch.eye(len(theta), dtype=X.dtype)
    upper = torch.cat([kernel(X, X) + noise, jacobian(X)], 1)
    system = torch.cat([upper, torch.cat([jacobian(X).T, corner], 1)])
    right = torch.cat([kernel(X, x), jacobian(x).T])
    return kernel(x, x) - right.T @ torch.linalg.solve(system, right)


def covariance(model, x, **options):
    return model.posterior(x, **options).distribution.covariance_matrix


@pytest.mark.parametrize("path", ["dense", "statespace", "unfrozen"])
def test_the_covariance_is_that_of_universal_kriging(path):
    filtering = model_under(SolverLimits(dense_before_statespace=5))
    model = fitted(kind=filtering if path == "statespace" else torchko.KOModel)
    model.covar_module.base_kernel.raw_lengthscale.requires_grad_(path == "unfrozen")
    expected = dense_covariance(model, simulator, NEW)
    assert_close(covariance(model, NEW), expected)
    assert_close(model.posterior(NEW).variance[:, 0], expected.diagonal())
    model.theta_uncertainty = False
    assert model.posterior(NEW).variance[-1] < expected[-1, -1] / 10


def test_outputs_are_joint():
    model = fitted(two_outputs, torch.stack([Y, 1.4 * X[:, 0] + torch.sin(7 * X[:, 0]) / 9], 1))
    expected = dense_covariance(model, two_outputs, NEW)
    assert_close(covariance(model, NEW), expected)
    assert_close(covariance(model, NEW, output_indices=[1]), expected[3:, 3:])
    swapped = covariance(model, NEW, output_indices=[1, 0])
    assert_close(swapped, expected.roll((3, 3), (0, 1)))


def test_each_data_set_of_a_batch_has_its_own():
    ys = torch.stack([Y, 3 * Y.flip(0)])
    together = fitted(y=ys[..., None], x=X.expand(2, -1, -1))
    apart = torch.stack([covariance(fitted(y=y), NEW) for y in ys])
    assert_close(covariance(together, NEW), apart, rtol=1e-4, atol=0)


def test_a_prior_adds_its_curvature():
    model = fitted(bounds=[(0, 5), (-1, 3)])
    prior = NormalPrior(X.new_tensor([2.0, 0.7]), X.new_tensor(0.05))
    model.register_prior("theta_prior", prior, lambda module: module.theta)
    assert_close(covariance(model, NEW), dense_covariance(model, simulator, NEW, 0.05**-2))


def test_a_prior_that_curves_downward_adds_nothing():
    model = fitted()
    # Beyond e times its median, the negative log density of a lognormal is concave.
    prior = LogNormalPrior(X.new_tensor(-3.0), X.new_tensor(0.05))
    model.register_prior("theta_prior", prior, lambda module: module.theta)
    assert_close(covariance(model, NEW), dense_covariance(model, simulator, NEW))


@pytest.mark.parametrize(
    "theta0",
    [
        {"a": 1.5, "b": 0.5},
        {"a": torchko.Param(1.5, log=True), "b": 0.5},
        {"a": 1.5, "b": torchko.Param(0.7, fixed=True)},
    ],
)
def test_the_variance_is_that_of_calibrate(theta0):
    fit = torchko.calibrate(simulator, X, Y, theta0, lam=1e-2)
    free = int((fit.stderr > 0).sum())
    found = fitted(theta0=theta0).posterior(NEW)
    expected = fit.predict(NEW)
    assert_close(found.mean[:, 0], expected.mean, rtol=1e-5, atol=0)
    assert_close(found.variance[:, 0] * 20 / (20 - free), expected.std**2, rtol=1e-4, atol=0)


def test_units_change_nothing():
    def awkward(x, theta):
        return theta[0] * torch.exp(theta[1] * 1e-9 * (x[:, 0] - 1e3))

    model = fitted(awkward, 1e-8 * Y, (1.5e-8, 0.5e9), X + 1e3)
    assert_close(1e16 * covariance(model, NEW + 1e3), covariance(fitted(), NEW), rtol=1e-4, atol=0)


@pytest.mark.parametrize("kind", ["torch", "numpy"])
def test_the_gradient_in_x(kind):
    in_numpy = torchko.from_numpy(lambda x, theta: theta[0] * np.exp(theta[1] * x[:, 0]))
    model = fitted(simulator if kind == "torch" else in_numpy)
    x = NEW.clone().requires_grad_()
    (found,) = torch.autograd.grad(covariance(model, x).sum(), x)
    steps = 1e-5 * torch.eye(3, dtype=X.dtype)[..., None]
    changes = [
        dense_covariance(model, simulator, NEW + step)
        - dense_covariance(model, simulator, NEW - step)
        for step in steps
    ]
    assert_close(found[:, 0], torch.stack(changes).sum((1, 2)) / 2e-5, rtol=1e-4, atol=0)


@pytest.mark.parametrize("outputs", [1, 2])
def test_conditioning_is_the_gaussian_conditional(outputs):
    model = fitted() if outputs == 1 else fitted(two_outputs, torch.stack([Y, Y.log()], 1))
    added = X.new_tensor([[1.6], [2.0]])
    joint = model.posterior(torch.cat([NEW, added])).distribution
    is_added = (torch.arange(5) >= 3).repeat(outputs)
    mean = joint.mean.reshape(5, outputs).T.flatten()
    matrix = joint.covariance_matrix
    noise = model.likelihood.noise.expand(outputs, 2).flatten().diag()
    cross = matrix[is_added][:, ~is_added]
    weights = torch.linalg.solve(matrix[is_added][:, is_added] + noise, cross).T
    y = (mean[is_added] + 1).reshape(outputs, 2).T

    at_once = model.condition_on_observations(added, y)
    in_turn = model.condition_on_observations(added[:1], y[:1])
    for conditioned in (at_once, in_turn.condition_on_observations(added[1:], y[1:])):
        assert_close(conditioned.posterior(NEW).mean.T.flatten(), mean[~is_added] + weights.sum(1))
        assert_close(
            covariance(conditioned, NEW), matrix[~is_added][:, ~is_added] - weights @ cross
        )


def test_fantasies_have_a_gradient_in_their_inputs():
    model = fitted()

    def fantasy_moments(x):
        with propagate_grads(True):
            fantasy = model.fantasize(x, SobolQMCNormalSampler(torch.Size([2]), seed=0))
            posterior = fantasy.posterior(NEW)
        return posterior.mean, posterior.variance

    x = X.new_tensor([1.4, 0.5]).reshape(2, 1, 1).requires_grad_()
    assert torch.autograd.gradcheck(fantasy_moments, x, fast_mode=True)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    with pytest.warns(torchko.CalibrationWarning, match="theta_uncertainty leaves out"):
        model = torchko.KOModel(
            X, Y, lambda x, t: (t[0] + t[1]) * x[:, 0], [1, 1], theta_uncertainty=True
        )
        model.posterior(NEW)


@pytest.mark.study
def test_the_band_covers_a_fixed_truth_beyond_the_data():
    generator = torch.Generator().manual_seed(0)
    x = X.new_tensor([[4.0]])
    covered = {True: 0, False: 0}
    for _ in range(30):
        noise = 0.1 * torch.randn(20, dtype=X.dtype, generator=generator)
        model = fitted(y=simulator(X, [2.0, 0.7]) + noise)
        for model.theta_uncertainty in covered:
            found = model.posterior(x)
            error = found.mean - simulator(x, [2.0, 0.7])
            covered[model.theta_uncertainty] += bool(error.abs() < 1.96 * found.variance.sqrt())
    assert covered[True] >= 27
    assert covered[False] <= 15


def test_an_emulators_error_also_acts_through_theta(monkeypatch):
    # A model leaves the error out of its likelihood, as `calibrate` does on large data.
    monkeypatch.setattr("torchko.inference.methods.emulated.MOST_VALUES", 0)
    runs = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(24, dtype=X.dtype)
    x_runs = 1.5 * runs[:, :1]
    theta_runs = X.new_tensor([1.5, 0.4]) + runs[:, 1:] * X.new_tensor([1.0, 0.6])
    emulator = torchko.emulate(x_runs, theta_runs, simulator(x_runs, theta_runs.T))
    fit = torchko.calibrate(emulator, X, Y, [2.0, 0.7], lam=1e-2)
    model = fitted(emulator, theta0=(2.0, 0.7))
    found = model.posterior(NEW[:2]).variance[:, 0]
    of_data = dense_covariance(model, emulator, NEW[:2]).diagonal()
    # Only the data's part has σ² in it, which `calibrate` divides by n − p.
    expected = fit.predict(NEW[:2]).std ** 2 - of_data * 20 / 18
    assert_close(found - of_data, expected, rtol=0.01, atol=0)
