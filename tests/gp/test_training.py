"""The loss of a `KOModel`, what it says before it predicts, and the libraries' other features."""

import copy
import pickle
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.fit import fit_gpytorch_mll
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.settings import propagate_grads
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import UNREVIEWED, close

import torchko

X = torch.linspace(0.1, 3, 30, dtype=torch.float64)
NOISE = torch.tensor(np.random.default_rng(0).normal(size=30))
NEW = torch.tensor([[0.55], [1.7], [3.4]], dtype=torch.float64)
START = {"a": 1.0, "b": 1.0}


def growth(x, a, b):
    return a * torch.exp(b * x.reshape(-1))


def pair(x, a, b):
    return torch.stack([growth(x, a, b), 100 * growth(x, b, a / 4)], 1)


Y = growth(X, 2, 0.5) + 0.05 * NOISE


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def loss_of(model):
    return -mll_of(model)(model(*model.train_inputs), model.train_targets).sum()


def warned_by(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    assert {one.filename for one in caught} <= {__file__}
    return [str(one.message) for one in caught]


def with_prior(model):
    prior = gpytorch.priors.NormalPrior(X.new_tensor([1.9, 0.5]), 0.01)
    model.mean_module.register_prior("prior", prior, "theta")
    return model


MODELS = {
    "plain": lambda **more: torchko.KOModel(X, Y, growth, START, **more),
    "tiny": lambda **more: torchko.KOModel(X, 1e-9 * Y, growth, {"a": 1e-9, "b": 1.0}, **more),
    "known": lambda **more: torchko.KOModel(X, Y, growth, START, train_Yvar=0.0025, **more),
    "prior": lambda **more: with_prior(torchko.KOModel(X, Y, growth, START, **more)),
    "bound": lambda **more: torchko.KOModel(X, Y, growth, START, bounds={"a": (0, 1.8)}, **more),
    "outputs": lambda **more: torchko.KOModel(
        X, pair(X, 2, 0.5) + torch.stack([NOISE / 20, NOISE.flip(0)], 1), pair, START, **more
    ),
    "batch": lambda **more: torchko.KOModel(
        X.expand(9, -1)[..., None] * torch.linspace(0.8, 1.2, 9)[:, None, None],
        Y[:, None],
        growth,
        START,
        **more,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_exact_gradient_is_the_derivative_of_the_usual_value(name):
    model = MODELS[name](exact_gradient=True)
    raw = model.mean_module.raw_theta
    raw.data += 0.2  # away from where σ² was set
    direction = torch.linspace(1, 2, raw.numel()).reshape(raw.shape)
    (gradient,) = torch.autograd.grad(loss_of(model), raw)
    model.exact_gradient = False
    values = []
    for step in (1e-6, -2e-6):
        raw.data += step * direction.double()
        values.append(loss_of(model).item())
    close((gradient * direction).sum(), (values[0] - values[1]) / 2e-6, 1e-5)


def off_by(model, y=Y):
    fit = torchko.calibrate(growth, X, y, START)
    return ((model.theta - fit.theta) / fit.stderr).abs().max()


@pytest.mark.parametrize("rate", [0.1, 1.0, 2.0])
def test_lbfgs_reaches_the_estimate(rate):
    model = torchko.KOModel(X, Y, growth, {"a": 1.0, "b": rate}, exact_gradient=True)
    optimiser = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = loss_of(model)
        loss.backward()
        return loss

    for _ in range(10):
        optimiser.step(closure)
    assert off_by(model) < 0.01


@pytest.mark.parametrize(
    "fit",
    [
        fit_gpytorch_mll_scipy,
        lambda mll: fit_gpytorch_mll(mll, max_attempts=1),
    ],
)
def test_botorchs_optimisers_reach_it_from_afar(fit):
    model = torchko.KOModel(X, Y, growth, {"a": 1.0, "b": 3.0})
    fit(mll_of(model))
    assert off_by(model) < 0.1
    assert model.exact_gradient is False


@pytest.mark.parametrize("rate", [0.1, 1.0, 3.0])
@pytest.mark.parametrize("noise", [1e-4, 1e-7, 0])
def test_botorchs_optimiser_fits_precise_data(noise, rate):
    y = growth(X, 2, 0.5) + noise * NOISE
    model = torchko.KOModel(X, y, growth, {"a": 1.0, "b": rate})
    fit_gpytorch_mll(mll_of(model), max_attempts=1)
    close(model.theta, torchko.calibrate(growth, X, y, START).theta, 1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_warns_once_if_it_predicts_before_it_is_fitted(name):
    model = MODELS[name]()
    (message,) = warned_by(lambda: model.posterior(NEW))
    assert "from the optimum" in message
    model.theta = model.theta * 1.1
    assert warned_by(lambda: (model.posterior(NEW), copy.deepcopy(model).posterior(NEW))) == []


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("errors", "warns"), [(0.0, False), (0.3, True)])
def test_the_distance_is_in_standard_errors(name, errors, warns):
    model = MODELS[name](**{} if name == "known" else {"lam": 1.0})
    with warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(mll_of(model))
    # The log-likelihood falls by z² / 2 at z standard errors.
    best, theta = 30 * loss_of(model.train()).item(), model.theta.detach()
    change = 1e-6
    while errors and 30 * loss_of(model).item() - best < errors**2 / 2 * len(theta.view(-1, 2)):
        change *= 1.1
        model.theta = theta * theta.new_tensor([1, 1 + change])
    model.theta = model.theta * (1 - 1e-12)  # no longer where the optimiser left it
    assert bool(warned_by(lambda: model.posterior(NEW))) == warns


@pytest.mark.parametrize(
    ("size", "options", "warns"), [(0.3, {}, True), (0.0, {}, False), (0.3, {"lam": "reml"}, False)]
)
def test_a_model_warns_once_if_the_data_reject_its_rule(size, options, warns):
    y = growth(X, 2, 0.5) + size * torch.sin(4 * X) + 0.01 * NOISE
    model = torchko.KOModel(X, y, growth, START, **options)
    fit_gpytorch_mll(mll_of(model))
    fit = torchko.calibrate(growth, X, y, START, **options)
    assert ("lam_rejected" in [found.code for found in fit.diagnostics]) == warns
    for one in (model, fit.model):
        messages = warned_by(lambda one=one: (one.posterior(NEW), one.train().posterior(NEW)))
        assert ['lam="reml"' in message for message in messages] == [True] * warns


def test_after_eval_the_noise_is_the_fitted_one():
    model = torchko.KOModel(X, Y, growth, START)
    fit = torchko.calibrate(growth, X, Y, START)
    model.theta = fit.theta
    close(model.eval().likelihood.noise, [fit.noise_std**2 * 28 / 30], 1e-9)


@pytest.mark.parametrize("offset", [1e3, 1e4])
def test_a_model_counts_the_directions_that_its_fit_counts(offset):
    y = 1 + X + X**2 + 0.05 * NOISE
    fit = torchko.calibrate(
        lambda x, t: t[0] + t[1] * x + t[2] * x**2, X + offset, y, [1, 1, 1], lam=0.2
    )
    fit.model.theta_uncertainty = True
    variance = fit.model.posterior(NEW + offset).variance[:, 0]
    close(variance * 30 / 27, fit.predict(NEW + offset).std ** 2, 1e-4)


@UNREVIEWED
def test_a_compiled_model_trains_and_predicts():
    model = MODELS["plain"]()
    compiled = torch.compile(model, backend="eager")
    raw = model.mean_module.raw_theta
    losses = [mll_of(model)(one(X), Y) for one in (compiled, model)]
    close(*(torch.autograd.grad(loss, raw)[0] for loss in losses), 1e-12)
    close(compiled.eval()(NEW).stddev, model(NEW).stddev, 1e-12)


def sparse_kernel(likelihood):
    base = gpytorch.kernels.MaternKernel().double()
    base.lengthscale = 0.8
    return gpytorch.kernels.InducingPointKernel(base, X[2::6, None] + 0.01, likelihood)


@UNREVIEWED
@pytest.mark.parametrize("lam", [0.01, "reml"])
@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
def test_a_sparse_kernel_predicts_as_in_a_stock_model(lam):
    own = gpytorch.likelihoods.GaussianLikelihood()
    model = torchko.KOModel(X, Y + X.sin(), growth, START, covar_module=sparse_kernel(own), lam=lam)
    fit_gpytorch_mll(mll_of(model))
    assert own.raw_noise.requires_grad
    assert own.raw_noise.dtype == torch.float32

    class Stock(gpytorch.models.ExactGP):
        def forward(self, x):
            mean = growth(x, *model.theta.detach())
            return gpytorch.distributions.MultivariateNormal(mean, self.kernel(x))

    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = model.likelihood.noise / model.outputscale
    stock = Stock(X, Y + X.sin(), likelihood)
    stock.kernel = sparse_kernel(likelihood)
    expected = stock.eval()(NEW)
    for one in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        close(one(NEW).mean, expected.mean, 1e-8)
        close(one(NEW).variance / one.outputscale, expected.variance, 1e-6)


def dense_weights(model, x, noise):
    matrix = model.covar_module(x).to_dense() + noise.diag()
    return torch.linalg.solve(matrix, model.covar_module(x, NEW).to_dense()).T


@UNREVIEWED
def test_a_model_of_equal_noise_takes_new_rows_with_their_own():
    model = MODELS["plain"](lam=0.01).eval()
    model.theta = [2.0, 0.5]
    x, y, noise = NEW[:2] + 0.1, X.new_tensor([[3.0], [5.0]]), X.new_tensor([[1e-6], [0.3]])
    conditioned = model.condition_on_observations(x, y, noise=noise)
    all_x = torch.cat([X[:, None], x])
    weights = dense_weights(
        model, all_x, torch.cat([model.likelihood.noise.expand(30), noise[:, 0]])
    )
    expected = growth(NEW, 2, 0.5) + weights @ (torch.cat([Y, y[:, 0]]) - growth(all_x, 2, 0.5))
    close(conditioned.posterior(NEW).mean[:, 0], expected, 1e-9)
    noisy, exact = (conditioned.posterior(NEW, flag).variance for flag in (True, False))
    close(noisy - exact, model.likelihood.noise.expand(3, 1), 1e-9)

    optima = NEW[:2], X.new_tensor([[9.1], [9.2]])
    assert (qJointEntropySearch(model, *optima)(NEW[:, None] + 0.01) > 0).all()


@UNREVIEWED
@pytest.mark.parametrize("shape", [(30,), (30, 1)])
def test_gradients_reach_the_training_data_when_asked(shape):
    x, y = (one.reshape(shape).clone().requires_grad_() for one in (X, Y))

    def mean_at(x, y):
        model = torchko.KOModel(x, y, growth, START, lam=0.01, lengthscale=1.0).eval()
        return model, model.posterior(NEW).mean.sum()

    assert not mean_at(x, y)[1].requires_grad
    with propagate_grads(True):
        model, total = mean_at(x, y)
        conditioned = model.condition_on_observations(NEW + 0.1, NEW).posterior(NEW).mean.sum()
    in_x, in_y = torch.autograd.grad(total, [x, y])
    close(in_y.flatten(), dense_weights(model, X, model.likelihood.noise.expand(30)).sum(0), 1e-9)
    shift = 1e-6 * NOISE.reshape(shape)
    difference = (mean_at(x + shift, y)[1] - mean_at(x - shift, y)[1]) / 2
    close((in_x * shift).sum(), difference, 1e-6)
    assert torch.autograd.grad(conditioned, y)[0].abs().max() > 0
    assert copy.deepcopy(model).train_targets.grad_fn is None
