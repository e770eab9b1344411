"""GPyTorch's fully Bayesian workflow, from a prior on θ to predictions under Pyro's draws."""

import gpytorch
import numpy as np
import pyro
import pytest
import torch
from gpytorch.priors import LogNormalPrior, NormalPrior, UniformPrior
from pyro.infer import MCMC, NUTS
from reference import close, matern

import torchko

X = torch.linspace(0.1, 2, 12, dtype=torch.float64)
Y = 1.5 * X + 0.3 * torch.sin(9 * X)
NEW = torch.tensor([[0.45], [2.4]], dtype=torch.float64)
LENGTHSCALE = 0.25
NUGGET = 0.125
PRIOR_MEAN, PRIOR_SD = 1.0, 0.5
COVARIANCE = matern(X, X, 2.5, LENGTHSCALE) + NUGGET * np.eye(len(X))


def slope(x, theta):
    return theta[0] * x.flatten()


class PlainGP(gpytorch.models.ExactGP):
    def __init__(self, mean):
        super().__init__(X, Y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = mean
        self.covar_module = gpytorch.kernels.MaternKernel(2.5)
        self.double()
        self.covar_module.lengthscale = X.new_tensor(LENGTHSCALE)
        self.likelihood.noise = X.new_tensor(NUGGET)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def plain_gp(simulator=slope, theta0=(1.0,), bounds=None):
    return PlainGP(torchko.SimulatorMean(simulator, theta0, bounds))


def ko_model():
    return torchko.KOModel(X, Y, slope, [1.0], lengthscale=LENGTHSCALE, lam=NUGGET / len(X))


def with_prior(gp):
    prior = NormalPrior(X.new_tensor([PRIOR_MEAN]), PRIOR_SD)
    gp.mean_module.register_prior("theta_prior", prior, "theta")
    return gp


def pyro_model(gp):
    sampled = gp.pyro_sample_from_prior()
    pyro.sample("y", sampled.likelihood(sampled(X)), obs=Y)


def log_likelihood(gp, draws):
    trace = pyro.poutine.trace(pyro.condition(pyro_model, draws)).get_trace(gp)
    return trace.nodes["y"]["fn"].log_prob(Y)


def weighted_residual(theta):
    return np.linalg.solve(COVARIANCE, (Y - theta * X).numpy())


def misfit(theta):
    return (Y - theta * X).numpy() @ weighted_residual(theta)


@pytest.mark.parametrize(
    ("theta0", "bounds"),
    [
        ([1.0], None),
        ([1.0], [(0, 3)]),
        ([1.0], [(0.75, np.inf)]),  # the draw lies on this bound
        ([0.5], [(0, 0.75)]),
        ({"a": torchko.Param(1.0, log=True)}, {"a": (0.75, 3)}),  # a rounding beyond its logarithm
        ({"a": torchko.Param(1.0, log=True)}, None),
    ],
)
def test_the_gradient_in_theta_is_the_closed_form(theta0, bounds):
    gp = with_prior(plain_gp(slope, theta0, bounds))
    start = gp.mean_module.theta.detach().clone()
    theta = X.new_tensor([0.75]).requires_grad_()
    value = log_likelihood(gp, {"mean_module.theta_prior": theta})
    close(torch.autograd.grad(value, theta)[0], X.numpy() @ weighted_residual(0.75), 1e-9)
    close(gp.mean_module.theta, start)


def test_a_ko_models_gradient_is_that_with_the_scale_integrated_out():
    theta = X.new_tensor([0.75]).requires_grad_()
    value = log_likelihood(with_prior(ko_model()), {"mean_module.theta_prior": theta})
    expected = len(X) * X.numpy() @ weighted_residual(0.75) / misfit(0.75)
    close(torch.autograd.grad(value, theta)[0], expected, 1e-9)


def test_a_ko_models_lengthscale_can_be_drawn_too():
    def profile(lengthscale):
        covariance = matern(X, X, 2.5, lengthscale) + NUGGET * np.eye(len(X))
        residual = (Y - X).numpy()
        square = residual @ np.linalg.solve(covariance, residual)
        return -(len(X) * np.log(square) + np.linalg.slogdet(covariance)[1]) / 2

    gp = ko_model()
    gp.covar_module.base_kernel.register_prior("prior", LogNormalPrior(0.0, 1.0), "lengthscale")
    name = "covar_module.base_kernel.prior"
    lengthscale = X.new_tensor([[0.4]]).requires_grad_()
    (gradient,) = torch.autograd.grad(log_likelihood(gp, {name: lengthscale}), lengthscale)
    close(gradient, (profile(0.4 + 1e-6) - profile(0.4 - 1e-6)) / 2e-6, 1e-6)

    gp.pyro_load_from_samples({name: X.new_tensor([[[0.4]], [[0.1]]])})
    means = gp.eval()(NEW.expand(2, -1, -1)).mean
    for mean, drawn in zip(means, (0.4, 0.1), strict=True):
        covariance = matern(X, X, 2.5, drawn) + NUGGET * np.eye(len(X))
        weights = np.linalg.solve(covariance, (Y - X).numpy())
        close(mean, NEW[:, 0].numpy() + matern(NEW, X, 2.5, drawn) @ weights)


def test_parameters_beside_a_fixed_one_take_priors_of_their_own():
    theta0 = {"a": 1.0, "b": 0.0, "c": torchko.Param(0.0, fixed=True)}
    gp = plain_gp(lambda x, theta: theta[0] * x[:, 0] + theta[1] + theta[2], theta0)
    for place, name in enumerate("ab"):
        gp.mean_module.register_prior(
            name,
            UniformPrior(-2.0, 2.0),
            lambda mean, place=place: mean.theta[..., place],
            lambda mean, value, name=name: setattr(mean, "theta", {name: value}),
        )
    a, b = X.new_tensor(0.75).requires_grad_(), X.new_tensor(0.0).requires_grad_()
    value = log_likelihood(gp, {"mean_module.a": a, "mean_module.b": b})
    weights = weighted_residual(0.75)
    close(torch.stack(torch.autograd.grad(value, [a, b])), [X.numpy() @ weights, weights.sum()])

    draws = X.new_tensor([[0.1, 0.2, 0.0], [0.3, 0.4, 0.0]])
    gp.pyro_load_from_samples({"mean_module.a": draws[:, 0], "mean_module.b": draws[:, 1]})
    close(gp.mean_module.theta, draws)


def test_a_draw_costs_one_call_of_the_simulator():
    calls = []

    def counted(x, theta):
        calls.append(theta)
        return slope(x, theta)

    gp = with_prior(plain_gp(counted))
    log_likelihood(gp, {"mean_module.theta_prior": X.new_tensor([0.5])})
    calls.clear()
    log_likelihood(gp, {"mean_module.theta_prior": X.new_tensor([0.75])})
    assert calls == [0.75]


def test_a_numpy_simulator_gives_its_gradient_in_every_draw():
    gp = with_prior(plain_gp(torchko.from_numpy(slope)))
    for value in (0.5, 0.75):
        theta = X.new_tensor([value]).requires_grad_()
        total = log_likelihood(gp, {"mean_module.theta_prior": theta})
        close(torch.autograd.grad(total, theta)[0], X.numpy() @ weighted_residual(value), 1e-6)


def test_a_draw_beyond_the_bounds_is_refused():
    gp = with_prior(plain_gp(bounds=[(0, 3)]))
    with pytest.raises(ValueError, match="support"):
        log_likelihood(gp, {"mean_module.theta_prior": X.new_tensor([-1.0])})


@pytest.mark.study
@pytest.mark.parametrize("build", [plain_gp, ko_model])
def test_a_chain_matches_quadrature_and_its_draws_predict(build):
    gp = with_prior(build())
    is_profiled = build is ko_model
    with torch.random.fork_rng():
        torch.manual_seed(0)
        kernel = NUTS(pyro_model, max_tree_depth=3)
        chain = MCMC(kernel, num_samples=150, warmup_steps=30, disable_progbar=True)
        chain.run(gp)
    draws = chain.get_samples()["mean_module.theta_prior"]

    grid = np.linspace(-1, 4, 501)
    misfits = np.array([misfit(theta) for theta in grid])
    deviance = len(X) * np.log(misfits) if is_profiled else misfits
    density = np.exp(-(deviance + ((grid - PRIOR_MEAN) / PRIOR_SD) ** 2) / 2)
    centre = np.average(grid, weights=density)
    spread = np.average((grid - centre) ** 2, weights=density) ** 0.5
    # About three Monte Carlo errors, at 50 effective draws.
    close(draws.mean(), centre, 0, atol=0.45 * spread)
    close(draws.std(), spread, 0.3)

    gp.pyro_load_from_samples(chain.get_samples())
    close(gp.mean_module.theta, draws, 1e-12)
    prediction = gp.eval()(NEW.expand(len(draws), -1, -1))
    cross = matern(NEW, X, 2.5, LENGTHSCALE)
    variance = 1 - (cross * np.linalg.solve(COVARIANCE, cross.T).T).sum(1)
    for index in (0, 77, -1):
        theta = draws[index].item()
        close(prediction.mean[index], theta * NEW[:, 0].numpy() + cross @ weighted_residual(theta))
        scale = misfit(theta) / len(X) if is_profiled else 1
        close(prediction.variance[index], scale * variance)
