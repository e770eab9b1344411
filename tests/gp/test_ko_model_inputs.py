"""What BoTorch's users pass to a KOModel, and the lines from tutorials that must not mislead it."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import reference as ref
import torch
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize, Standardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import close, wave, wave_data

import torchko
from torchko import KOModel

pytestmark = ref.UNREVIEWED

X, Y = (torch.tensor(values)[:, None] for values in wave_data(20))
NEW = torch.tensor([[0.4], [1.9], [2.5]], dtype=torch.float64)
START = [1.8, 1.4]
VARIANCE = 0.01 * (1 + X)
WEIGHTS = 7 / (1 + X)
BOTH = torch.cat([Y, 1e-7 * (3 * X + 0.3 * torch.sin(7 * X) + 0.1 * X**2)], 1)


def two_outputs(x, theta):
    return torch.cat([wave(x, theta), 1e-7 * theta[0] * theta[1] * x], 1)


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def fitted(*arguments, **options):
    return fit_gpytorch_mll(mll_of(KOModel(*arguments, **options))).model


def loss_of(model, x=X):
    return -mll_of(model).train()(model(x), model.train_targets).sum()


def dense_posterior(model, x, y, noise, value=wave, output=()):
    """From the model's θ, ℓ and σ², and the variances `noise`."""
    theta = model.theta.detach()
    ell = model.covar_module.base_kernel.lengthscale[output].item()
    scale = model.outputscale[output].item()
    inputs, new = x[:, 0].numpy(), NEW[:, 0].numpy()
    cross = scale * ref.matern(new, inputs, 2.5, ell)
    matrix = scale * ref.matern(inputs, inputs, 2.5, ell) + np.diag(noise.flatten().numpy())
    gain = np.linalg.solve(matrix, cross.T).T
    mean = value(NEW, theta).numpy() + gain @ (y - value(x, theta)).numpy()
    return mean, (scale - (gain * cross).sum(1))[:, None]


def check_posterior(model, *arguments):
    mean, variance = dense_posterior(model, *arguments)
    close(model.posterior(NEW).mean, mean, 1e-7)
    close(model.posterior(NEW).variance, variance, 1e-6)


@pytest.mark.parametrize("theta", [[1.0, 1.3], [3.0, 1.6]])
@pytest.mark.parametrize("start", [[1.0, 1.3], [5.0, 1.0]])
def test_the_loss_is_the_profiled_one_and_its_gradient_keeps_the_first_scale(start, theta):
    model = KOModel(X, Y, wave, start, lengthscale=1, lam=0.01)
    model.theta = theta
    matrix = torch.tensor(ref.matern(X[:, 0].numpy(), X[:, 0].numpy(), 2.5, 1) + 0.2 * np.eye(20))
    r = (Y - wave(X, model.theta))[:, 0]
    scale = r @ torch.linalg.solve(matrix, r) / 20
    expected = (1 + torch.log(2 * torch.pi * scale) + matrix.logdet() / 20) / 2
    loss = loss_of(model)
    close(loss, expected.item(), 1e-10)
    raw = model.mean_module.raw_theta
    first = (Y - wave(X, X.new_tensor(start)))[:, 0]
    held = scale / (first @ torch.linalg.solve(matrix, first) / 20) / 2
    close(torch.autograd.grad(loss, raw)[0], torch.autograd.grad(held, raw)[0], 1e-8)


@pytest.mark.parametrize(
    ("optimiser", "outputs"),
    [
        (torch.optim.Adam, 1),
        pytest.param(torch.optim.SGD, 1, marks=pytest.mark.study),
        pytest.param(torch.optim.Adam, 2, marks=pytest.mark.study),
        (torch.optim.SGD, 2),
    ],
)
def test_a_constant_rate_settles_on_precise_data(optimiser, outputs):
    def decays(x, theta):
        return theta[0] * torch.exp(-theta[1] * x * torch.arange(1, outputs + 1))

    y = decays(X, [2, 0.7]) + 0.002 * torch.tensor(
        np.random.default_rng(0).normal(size=(20, outputs))
    )
    model = KOModel(X, y, decays, [1.0, 1.0])
    steps = optimiser(model.parameters(), lr=0.1 / outputs)
    for _ in range(300):
        steps.zero_grad()
        loss_of(model).backward()
        steps.step()
    close(model.theta.detach(), torchko.calibrate(decays, X, y, [1.0, 1.0]).theta, 1e-4)


def test_a_perfect_fit_has_a_finite_loss():
    model = KOModel(X, 2 * X, lambda x, theta: theta[0] * x, [2.0])
    assert loss_of(model).isfinite()


@pytest.mark.parametrize(
    "constraint", [GreaterThan(1e-5), Interval(1e-3, 1e9), GreaterThan(1e-5, transform=None)]
)
@pytest.mark.parametrize("duplicate", [lambda m: m, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_late_constraint_keeps_lam(constraint, duplicate):
    plain = KOModel(X, 1000 * Y, wave, [1800, 1.4])
    model = duplicate(copy.deepcopy(plain))
    model.likelihood.noise_covar.register_constraint("raw_noise", copy.deepcopy(constraint))
    model.covar_module.register_constraint("raw_outputscale", copy.deepcopy(constraint))
    close(loss_of(model), loss_of(plain).item(), 1e-8)
    for each in (model, plain):
        fit_gpytorch_mll(mll_of(each))
    close(model.likelihood.noise / model.outputscale, 20 ** (7 / 13), 1e-8)
    close(duplicate(model).posterior(NEW).variance, plain.posterior(NEW).variance, 1e-6)
    with pytest.raises(ValueError, match="Register the same constraint"):
        plain.load_state_dict(model.state_dict())


def test_a_constraint_that_cannot_hold_the_noise_is_refused():
    model = KOModel(X, Y, wave, [1.0, 1.3])
    noise = model.likelihood.noise.item()
    with pytest.raises(ValueError, match="raw_noise cannot hold the noise"):
        model.likelihood.noise_covar.register_constraint("raw_noise", GreaterThan(2 * noise))
    assert model.likelihood.noise.item() == noise
    model.likelihood.noise_covar.register_constraint("raw_noise", GreaterThan(0.9 * noise))
    with pytest.raises(ValueError, match="raw_noise cannot hold the noise"):
        fit_gpytorch_mll(mll_of(model))


def test_a_likelihood_left_over_in_the_loop_is_refused():
    model = KOModel(X, Y, wave, START)
    mll = ExactMarginalLogLikelihood(gpytorch.likelihoods.GaussianLikelihood(), model)
    with pytest.raises(ValueError, match=r"model\.likelihood"):
        mll(model(X), Y[:, 0])


def test_standardised_data_are_named():
    standardised = (Y - Y.mean()) / Y.std()
    with pytest.warns(torchko.CalibrationWarning, match=r"in Ax, pass transforms=\[\]"):
        KOModel(X, standardised, wave, START)
    with pytest.raises(ValueError, match="looks standardised"):
        KOModel.construct_inputs(
            SupervisedDataset(X, standardised, feature_names=["x"], outcome_names=["y"])
        )


def test_construct_inputs_passes_the_options_on():
    data = SupervisedDataset(X, Y, feature_names=["x"], outcome_names=["y"], Yvar=VARIANCE)
    model = KOModel(**KOModel.construct_inputs(data, simulator=wave, theta0=START))
    check_posterior(model, X, Y, VARIANCE)


def test_transforms_may_only_be_none():
    model = KOModel(X, Y, wave, START, outcome_transform=None, input_transform=None)
    model.outcome_transform = None
    close(model.posterior(NEW).mean, KOModel(X, Y, wave, START).posterior(NEW).mean)
    for name, transform in {
        "outcome_transform": Standardize(1),
        "input_transform": Normalize(1),
    }.items():
        with pytest.raises(ValueError, match=f"{name}=None"):
            KOModel(X, Y, wave, START, **{name: transform})


@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_known_noise_is_calibrates(unit):
    y, variance, start = unit * Y, unit**2 * VARIANCE, [unit * 1.8, 1.4]
    fit = torchko.calibrate(wave, X, y, start, noise_std=variance.sqrt())
    model = fitted(X, y, wave, start, train_Yvar=variance)
    close(model.theta, fit.theta, 1e-5)
    check_posterior(model, X, y, variance)
    close(-20 * loss_of(model), fit.log_likelihood, 1e-7)

    more = model.condition_on_observations(X[:2] + 0.1, y[:2], noise=variance[-2:])
    rows = torch.cat([X, X[:2] + 0.1]), torch.cat([y, y[:2]]), torch.cat([variance, variance[-2:]])
    check_posterior(more, *rows)
    refit = torchko.calibrate(wave, *rows[:2], start, noise_std=rows[2].sqrt())
    close(fit_gpytorch_mll(mll_of(more)).model.theta, refit.theta, 1e-4)


def test_known_noise_with_a_kernel_of_ones_own():
    kernel = gpytorch.kernels.RBFKernel()
    fit = torchko.calibrate(wave, X, Y, START, noise_std=0.1, kernel=kernel)
    close(fitted(X, Y, wave, START, train_Yvar=0.01, covar_module=kernel).theta, fit.theta, 1e-5)


def test_bad_known_noise():
    for options, message in [
        ({"train_Yvar": VARIANCE[1:]}, "shape of train_Y"),
        ({"train_Yvar": 0 * VARIANCE}, "must be positive"),
        ({"train_Yvar": VARIANCE, "lam": 0.1}, "leave lam out"),
    ]:
        with pytest.raises(ValueError, match=message):
            KOModel(X, Y, wave, START, **options)
    model = KOModel(X, Y, wave, START, train_Yvar=VARIANCE)
    with pytest.raises(ValueError, match="as noise="):
        model.condition_on_observations(NEW, NEW)
    with pytest.raises(ValueError, match=r"Assign model\.likelihood\.noise first"):
        model.set_train_data(X[:9], Y[:9], strict=False)
    model.likelihood.noise = VARIANCE[:9, 0]
    model.set_train_data(X[:9], Y[:9], strict=False)
    check_posterior(model, X[:9], Y[:9], VARIANCE[:9])


def test_several_outputs_share_theta_as_in_calibrate():
    fit = torchko.calibrate(two_outputs, X, BOTH, START)
    model = fitted(X, BOTH, two_outputs, START)
    by_gradient = KOModel(X, BOTH, two_outputs, START)
    fit_gpytorch_mll(mll_of(by_gradient), optimizer=fit_gpytorch_mll_scipy)
    close(model.theta, fit.theta, 1e-6)
    close(by_gradient.theta, fit.theta, 1e-3)
    close(-20 * loss_of(model), fit.log_likelihood, 1e-8)

    x, y = NEW + 0.05, BOTH[:3]
    more = pickle.loads(pickle.dumps(model)).condition_on_observations(x, y)
    for each, inputs, targets in [
        (model, X, BOTH),
        (more, torch.cat([X, x]), torch.cat([BOTH, y])),
    ]:
        for k in range(2):
            noise = model.likelihood.noise[k].expand(len(inputs))
            mean, variance = dense_posterior(
                each, inputs, targets[:, [k]], noise, lambda x, t, k=k: two_outputs(x, t)[:, [k]], k
            )
            close(each.posterior(NEW).mean[:, [k]], mean, 1e-7)
            close(each.posterior(NEW).variance[:, [k]], variance, 1e-6)
            close(each.posterior(NEW, output_indices=[k]).variance, variance, 1e-6)


def test_a_prior_on_theta_counts_once_for_all_outputs():
    model = KOModel(X, BOTH, two_outputs, START)
    before = loss_of(model).item()
    prior = gpytorch.priors.NormalPrior(torch.tensor(1.0).double(), 0.5)
    model.register_prior("height", prior, lambda m: m.theta[0])
    close(20 * (before - loss_of(model)), prior.log_prob(model.theta[0]).item())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": WEIGHTS},
        {"noise_std": VARIANCE.sqrt()},
        {"lengthscale": "learn", "lam": 0.001},
    ],
    ids=["equal", "weights", "known", "learnt"],
)
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
def test_a_fits_model_predicts_as_the_fit_does(options, outputs):
    units = torch.tensor([1, 1e7]).double()[:outputs]

    def simulator(x, theta):
        return units * two_outputs(x, theta)[:, :outputs]

    y = units * BOTH[:, :outputs]
    fit = torchko.calibrate(simulator, X, y, START, **options)
    model = copy.deepcopy(fit.model)
    close(model.posterior(NEW).mean, fit.predict(NEW).mean.reshape(3, -1), 1e-7)
    close(-20 * loss_of(model), fit.log_likelihood, 1e-7)
    close(fit_gpytorch_mll(mll_of(model)).model.theta, fit.theta, 1e-4)


@pytest.mark.parametrize("options", [{"weights": WEIGHTS, "lam": 0.01}, {"noise_std": 0.2}])
@pytest.mark.parametrize("observation_noise", [False, True])
@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
def test_with_theta_uncertainty_a_fits_model_has_the_fits_band(options, observation_noise):
    fit = torchko.calibrate(wave, X, Y, START, **options)
    fit.model.theta_uncertainty = True
    variance = fit.model.posterior(NEW, observation_noise).variance[:, 0]
    # The fit divides Q by n − p, and the model by n.
    factor = 1 if "noise_std" in options else 20 / 18
    close(factor * variance, fit.predict(NEW, observation_noise).std.square(), 1e-6)


def test_a_weighted_model_keeps_its_weights():
    fit = torchko.calibrate(wave, X, Y, START, weights=WEIGHTS, lam=0.01)
    model = pickle.loads(pickle.dumps(fit.model))
    model.theta = START
    level = 0.2 * model.outputscale
    check_posterior(model, X, Y, level / WEIGHTS)
    noisy = model.posterior(NEW, observation_noise=True)
    close(noisy.variance - model.posterior(NEW).variance, level.item())
    more = model.condition_on_observations(NEW, Y[:3])
    noise = torch.cat([level / WEIGHTS, level.expand(3, 1)])
    check_posterior(more, torch.cat([X, NEW]), torch.cat([Y, Y[:3]]), noise)
    fit.model.load_state_dict(model.state_dict())
    check_posterior(fit.model, X, Y, level / WEIGHTS)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
def test_each_fold_of_a_cross_validation_has_its_own_theta(known, outputs):
    simulator = wave if outputs == 1 else two_outputs
    variance = (VARIANCE * torch.tensor([1, 1e-14]))[::3, :outputs] if known else None
    folds = gen_loo_cv_folds(X[::3], BOTH[::3, :outputs], variance)
    options = {"simulator": simulator, "theta0": START}
    result = batch_cross_validation(
        KOModel, ExactMarginalLogLikelihood, folds, None, False, options
    )
    for fold in (0, 3, 6):
        noise_std = folds.train_Yvar[fold].sqrt() if known else None
        x, y = folds.train_X[fold], folds.train_Y[fold]
        fit = torchko.calibrate(simulator, x, y, START, noise_std=noise_std)
        close(result.model.theta[fold], fit.theta, 1e-4)
        close(
            result.posterior.mean[fold], fit.predict(folds.test_X[fold]).mean.reshape(1, -1), 1e-4
        )


def test_the_loss_of_a_batch_is_that_of_its_members():
    x, y = torch.stack([X, 1.1 * X]), torch.stack([Y, 1e3 * Y])
    model = KOModel(x, y, wave, START)
    alone = [loss_of(KOModel(x[i], y[i], wave, START), x[i]).item() for i in range(2)]
    close(-mll_of(model)(model(x), y[..., 0]), alone)
    with pytest.raises(ValueError, match=r"train_Y\[1\]"):
        KOModel(x, torch.stack([Y, Y * torch.nan]), wave, START)
    with pytest.raises(ValueError, match="A batch needs"):
        KOModel(x, y[:, 1:], wave, START)
    with pytest.raises(ValueError, match="batch axes"):
        model.set_train_data(X, Y, strict=False)


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("outputs", [1, 2])
def test_acquisition_gradients(known, outputs, frozen):
    units = torch.tensor([1, 1e7]).double()[:outputs]
    model = KOModel(
        X,
        units * BOTH[:, :outputs],
        lambda x, theta: units * two_outputs(x, theta)[:, :outputs],
        START,
        train_Yvar=0.01 if known else None,
    )
    model.covar_module.base_kernel.requires_grad_(not frozen)
    objective = LinearMCObjective(torch.ones(outputs).double())
    outer, inner = (SobolQMCNormalSampler(torch.Size([2]), seed=seed) for seed in (0, 1))
    gradient = qKnowledgeGradient(model, 2, outer, objective, inner_sampler=inner)
    improvement = qLogNoisyExpectedImprovement(model, X[:3], inner, objective, prune_baseline=False)
    for acquisition, q in [(gradient, 3), (improvement, 1)]:
        x = torch.linspace(0.9, 1.3, 2 * q).double().reshape(2, q, 1).requires_grad_()
        assert torch.autograd.gradcheck(acquisition, x, atol=1e-6, fast_mode=True)


def test_theta_uncertainty_is_kept_and_checked():
    model = KOModel(X, Y, wave, START, theta_uncertainty=True)
    assert pickle.loads(pickle.dumps(model)).theta_uncertainty is True
    with pytest.raises(TypeError, match="theta_uncertainty must be True or False"):
        model.theta_uncertainty = "no"


def test_each_draw_from_pyro_has_the_scale_of_its_theta():
    model = KOModel(X, Y, wave, START)
    prior = gpytorch.priors.NormalPrior(torch.tensor(START).double(), 1.0)
    model.mean_module.register_prior("theta_prior", prior, "theta")
    draws = torch.tensor([[2.0, 1.5], [1.0, 1.2], [2.2, 1.4]]).double()
    model.pyro_load_from_samples({"mean_module.theta_prior": draws})
    posterior = model.posterior(NEW)
    for draw, theta in enumerate(draws):
        alone = KOModel(X, Y, wave, theta).posterior(NEW)
        close(posterior.mean[draw], alone.mean, 1e-8)
        close(posterior.variance[draw], alone.variance, 1e-8)
