"""KOModel and SimulatorMean, with a test for each way in which the libraries can mislead."""

import copy
import gc
import pickle
import subprocess
import sys
import threading
import weakref
from pathlib import Path

import botorch
import gpytorch
import numpy as np
import pytest
import reference as ref
import torch
from botorch.acquisition import (
    UpperConfidenceBound,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import close, wave, wave_data
from scipy import optimize

import torchko
from torchko import KOModel, SimulatorMean
from torchko.theory import limit_theta

pytestmark = ref.UNREVIEWED

X, Y = (torch.tensor(values)[:, None] for values in wave_data(20))
NEW = torch.tensor([[0.4], [1.9]], dtype=torch.float64)


def likelihood_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def fitted(simulator=wave, y=Y, **options):
    model = KOModel(X, y, simulator, [1, 1.3], **options)
    fit_gpytorch_mll(likelihood_of(model))
    return model


def adam(model, steps=300, lr=0.03):
    mll, optimiser = likelihood_of(model).train(), torch.optim.Adam(model.parameters(), lr=lr)
    for _ in range(steps):
        optimiser.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimiser.step()
    return model


def dense_posterior(theta, x=X, y=Y, scale=None, nugget=20 ** (7 / 13)):
    x, y, new, ell = x[:, 0].numpy(), y[:, 0].numpy(), NEW[:, 0].numpy(), np.ptp(X.numpy()) / 2
    theta = np.asarray(theta.tolist())
    inverse = np.linalg.inv(ref.matern(x, x, 2.5, ell) + nugget * np.eye(len(x)))
    r, k = y - ref.wave_numpy(x, theta), ref.matern(x, new, 2.5, ell)
    variance = (scale or r @ inverse @ r / len(x)) * (1 - np.diag(k.T @ inverse @ k))
    return ref.wave_numpy(new, theta) + k.T @ inverse @ r, variance


def check_posterior(model, *args, rtol=1e-8, **kwargs):
    posterior, (mean, variance) = (
        model.posterior(NEW),
        dense_posterior(model.theta, *args, **kwargs),
    )
    close(posterior.mean[:, 0], mean, rtol)
    close(posterior.variance[:, 0], variance, rtol)


def test_only_theta_trains():
    model = KOModel(X, Y, wave, [1, 1.3])
    assert [name for name, p in model.named_parameters() if p.requires_grad] == [
        "mean_module.raw_theta"
    ]
    assert isinstance(model.covar_module.base_kernel, gpytorch.kernels.MaternKernel)


@pytest.mark.parametrize("bounds", [[(None, None), (1, 2)], [(0, None), (None, 2)]])
def test_every_way_to_train_agrees(bounds):
    fit = torchko.calibrate(wave, X, Y, [1, 1.3], bounds=bounds)
    trained, fast, slow = (
        adam(KOModel(X, Y, wave, [1, 1.3], bounds=bounds)),
        fitted(bounds=bounds),
        fitted(),
    )
    slow.theta = [1, 1.3]
    fit_gpytorch_mll(likelihood_of(slow), optimizer=fit_gpytorch_mll_scipy)
    for model in (trained, fast, slow, fit.model):
        close(model.theta, fit.theta, 1e-4)
        check_posterior(model)
    close(20 * likelihood_of(fast).train()(fast(X), Y[:, 0]), fit.log_likelihood)


@pytest.mark.study
def test_exact_past_the_size_at_which_gpytorch_approximates():
    script = """
import torchko, reference as ref
x, y = ref.wave_data(801)
model = torchko.KOModel(x, y, ref.wave, [2, 1.5], lam=1e-4)
from test_ko_model import *
fit = torchko.calibrate(wave, x, y, [2, 1.5], lam=1e-4)
close(adam(model, 130, 0.01).theta, fit.theta, 1e-3)
fit_gpytorch_mll(likelihood_of(model))
close(model.theta, fit.theta)
close(model(NEW).mean, fit.predict(NEW).mean)
mll = likelihood_of(model).train()
close(801 * mll(model(*model.train_inputs), model.train_targets), fit.log_likelihood)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parent)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_y(unit):
    def simulator(x, theta):
        return unit * wave(x, theta)

    plain = fitted()
    for model in (fitted(simulator, unit * Y), adam(KOModel(X, unit * Y, simulator, [1, 1.3]))):
        close(model.theta, plain.theta, 1e-4)
        for noise in (False, True):
            found, expected = (
                m.posterior(NEW, observation_noise=noise).variance for m in (model, plain)
            )
            close(found, unit**2 * expected, 1e-4)


def test_predictions_follow_every_change_of_theta_or_dtype():
    model = fitted()
    check_posterior(model)
    model.theta = {"theta_0": 1.0}
    check_posterior(model)
    model.mean_module.initialize(raw_theta=model.mean_module.raw_theta + 0.1)
    check_posterior(model)
    model.mean_module.load_state_dict(fitted().mean_module.state_dict())
    check_posterior(model)
    assert model.float().posterior(NEW.float()).mean.dtype == torch.float32
    check_posterior(model, rtol=1e-4)


def test_the_gradient_of_a_prediction_in_theta_is_whole_or_absent():
    model = fitted()
    theta, raw = model.theta.detach(), model.mean_module.raw_theta
    step = torch.tensor([1e-6, 0], dtype=torch.float64)
    slope = (dense_posterior(theta + step)[0][0] - dense_posterior(theta - step)[0][0]) / 2e-6
    for _ in range(2):
        assert not model.posterior(NEW).mean.requires_grad
        for _ in range(2):
            with botorch.settings.propagate_grads(True):
                (gradient,) = torch.autograd.grad(model.posterior(NEW).mean[0, 0], raw)
            close(gradient[0] / torch.autograd.grad(model.theta[0], raw)[0][0], slope, 1e-6)


def test_broken_gradients_are_named():
    def half(x, theta):
        return theta[0] * torch.sin(theta[1].item() * x)

    for attempt in (
        lambda: KOModel(X, Y, half, [1, 1.3]),
        lambda: SimulatorMean(half, [1, 1.3])(X),
    ):
        with pytest.raises(ValueError, match="graph for theta_1"):
            attempt()
    with pytest.raises(ValueError, match="graph for column 0 of x"):
        fitted(lambda x, t: wave(x.detach(), t)).posterior(NEW.clone().requires_grad_())


def test_transforms_are_refused():
    with pytest.raises(ValueError, match="input_transform"):
        fitted().input_transform = Normalize(1)
    with pytest.raises(ValueError, match="outcome_transform=None"):
        SingleTaskGP(X / 3, Y, mean_module=SimulatorMean(wave, [1, 1.3])).posterior(NEW)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_simulator_mean_in_a_gp_of_ones_own():
    model = SingleTaskGP(X, Y, mean_module=SimulatorMean(wave, [1, 1.3]), outcome_transform=None)
    fit_gpytorch_mll(likelihood_of(model))
    kernel = model.covar_module(X).to_dense() + model.likelihood.noise * torch.eye(20)
    theta = ref.gls(
        lambda t: (Y.numpy() - ref.wave_numpy(X.numpy(), t))[:, 0], kernel.detach(), [2, 1.5]
    )
    close(model.mean_module.theta, theta, 1e-3)


def test_no_digits_are_lost_and_noise_has_no_floor():
    model = KOModel(X.float(), Y.float(), wave, [1, 1.3], lengthscale=0.1, lam=1e-12)
    assert model.covar_module.base_kernel.lengthscale.item() == 0.1
    close(model.likelihood.noise / model.outputscale, 2e-11, 1e-14)
    assert SimulatorMean(wave, [1e9 + 2, 1], [(1e9, 1e9 + 10), None]).theta[0].item() == 1e9 + 2


def test_a_singular_matrix_gets_no_jitter():
    with pytest.raises(ValueError, match="Raise lam"):
        KOModel(X, Y, wave, [1, 1.3], lengthscale=1e4, lam=1e-20)


def test_near_points_with_a_rough_kernel():
    x = torch.cat([X, X, X + 1e-9])
    kernel = KOModel(X, Y, wave, [1, 1.3], nu=0.5, lengthscale=0.1).covar_module.base_kernel
    close(kernel(x).to_dense(), torch.exp(-(x - x.T).abs() / 0.1), 1e-13)
    close(kernel(x, x + 0.1, diag=True), np.exp(-1), 1e-13)


@pytest.mark.parametrize(
    ("y", "match"),
    [(Y.repeat(1, 2), "shape|one output"), (Y * torch.nan, "NaN"), (Y[1:], "one row")],
)
def test_bad_targets(y, match):
    with pytest.raises(ValueError, match=match):
        KOModel(X, y, wave, [1, 1.3])
    with pytest.raises(ValueError, match=match):
        fitted().set_train_data(targets=y, strict=False)


def test_a_modules_own_weights_stay_put():
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.offset = torch.nn.Parameter(torch.zeros(()))

        def forward(self, x, theta):
            return wave(x, theta) + self.offset

    network = Network()
    close(adam(KOModel(X, Y, network, [1, 1.3])).theta, fitted().theta, 1e-4)
    assert (network.offset.item(), network.offset.grad, network.offset.requires_grad) == (
        0,
        None,
        True,
    )


def test_bounds_hold_and_a_start_on_one_is_not_stuck():
    close(
        adam(KOModel(X, Y, wave, [0, 2], bounds=[(0, None), (1, 2)]), 500).theta,
        fitted().theta,
        1e-3,
    )
    bounds = [(0, 1.5), (1, 2)]
    close(adam(KOModel(X, Y, wave, bounds=bounds)).theta[0], 1.5, 1e-6)
    with pytest.warns(torchko.CalibrationWarning, match="on a bound"):
        model = fitted(bounds=bounds)
    close(model.theta[0], 1.5, 1e-13)
    with pytest.raises(ValueError, match="outside its bounds"):
        model.theta = [2, 1.5]


def test_conditioning_freezes_the_noise_until_a_refit():
    model, x, y = fitted(), X[:2] * 0.9 + 0.2, Y[:2]
    more = copy.deepcopy(model).condition_on_observations(x, y)
    check_posterior(more, torch.cat([X, x]), torch.cat([Y, y]), model.outputscale.item())
    copied = KOModel(torch.cat([X, x]), torch.cat([Y, y]), wave, [1, 1])
    copied.load_state_dict(more.state_dict())
    close(copied.posterior(NEW).variance, more.posterior(NEW).variance)
    expected = torchko.calibrate(wave, torch.cat([X, x]), torch.cat([Y, y]), [1, 1.3]).theta
    model.set_train_data(torch.cat([X, x]), torch.cat([Y, y]), strict=False)
    for each in (more, model):
        fit_gpytorch_mll(likelihood_of(each))
        close(each.theta, expected)


def test_a_failed_copy_leaves_the_model_whole():
    model = fitted()
    model.extra = torch.ones(1, requires_grad=True) * 2
    with pytest.raises(RuntimeError, match="deepcopy"):
        model.condition_on_observations(X[:1], Y[:1])
    check_posterior(model)


def test_the_simulator_sees_only_flat_test_rows():
    shapes = []
    model = fitted(lambda x, t: shapes.append(x.shape) or wave(x[:, 0], t))
    model.posterior(NEW)
    shapes.clear()
    assert model.posterior(NEW.expand(512, 2, 1)).mean.shape == (512, 2, 1)
    assert shapes == [(1024, 1)]


@pytest.mark.parametrize("name", ["ei", "nei", "kg"])
def test_acquisition_gradients(name):
    model, sampler = fitted(), SobolQMCNormalSampler(torch.Size([2]), seed=0)
    acquisition, q = {
        "ei": lambda: (qLogExpectedImprovement(model, 1.9), 1),
        "nei": lambda: (qLogNoisyExpectedImprovement(model, X[:4]), 1),
        "kg": lambda: (qKnowledgeGradient(model, 2, sampler), 3),
    }[name]()
    x = torch.linspace(0.9, 1.3, q, dtype=torch.float64).reshape(1, q, 1).requires_grad_()
    assert torch.autograd.gradcheck(acquisition, x, atol=1e-7)
    assert model.fantasize(NEW, sampler).posterior(NEW).mean.shape == (2, 2, 1)


def test_saving():
    model = fitted(bounds=[(0, 5), (1, 2)])
    model.posterior(NEW)
    other = KOModel(X, Y, wave, [3, 3])
    other.load_state_dict(model.state_dict())
    for restored in (other, pickle.loads(pickle.dumps(model))):
        close(restored.theta, model.theta)
        check_posterior(restored)
    with pytest.raises(ValueError, match=r"nu = 2\.5"):
        KOModel(X, Y, wave, [1, 1], nu=0.5).load_state_dict(model.state_dict())


def test_a_kernel_of_ones_own():
    kernel = gpytorch.kernels.RBFKernel()
    model = fitted(covar_module=kernel, lam=0.01)
    matrix = kernel.double()(X).to_dense().detach() + 0.2 * torch.eye(20, dtype=torch.float64)
    close(
        model.theta,
        ref.gls(lambda t: (Y.numpy() - ref.wave_numpy(X.numpy(), t))[:, 0], matrix, [2, 1.5]),
    )
    assert kernel.raw_lengthscale.requires_grad


@pytest.mark.filterwarnings("ignore:A not p.d.")  # from GPyTorch, as it adds the kernels
def test_a_sum_of_kernels_on_some_inputs():
    kernel = gpytorch.kernels.RBFKernel(active_dims=[0]) + gpytorch.kernels.LinearKernel(
        active_dims=[1]
    )
    x = torch.cat([X, X.flip(0)], 1)
    model = KOModel(x, Y, lambda x, t: wave(x[:, 0], t), [2, 1.5], covar_module=kernel, lam=0.01)
    phi, r = kernel.double()(x).to_dense(), Y - wave(X, [2, 1.5])
    close(
        model.posterior(x[:3]).mean,
        (Y - r + phi @ torch.linalg.solve(phi + 0.2 * torch.eye(20).double(), r))[:3],
    )


def test_pathwise_samples_follow_the_posterior():
    model = adam(KOModel(X, 1000 * Y, lambda x, t: 1000 * wave(x, t), [1, 1.3])).eval()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        paths, posterior = draw_matheron_paths(model, torch.Size([2000]))(NEW), model.posterior(NEW)
    close((paths.mean(0) - posterior.mean[:, 0]) / paths.std(0), 0, atol=0.1)
    close(paths.var(0), posterior.variance[:, 0], 0.2)


def test_unfrozen_noise_stays_positive_and_error_bars_are_refused():
    model = KOModel(X, Y, wave, [1, 1.3])
    model.likelihood.requires_grad_(True)
    assert adam(model, 60, 0.1).likelihood.noise > 0
    with pytest.raises(ValueError, match="equal noise"):
        model.likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(20))


def test_a_prior_on_theta_is_not_skipped_by_the_fast_path():
    model = KOModel(X, Y, wave, [1, 1.3])
    model.register_prior("tight", gpytorch.priors.NormalPrior(1.0, 1e-3), lambda m: m.theta[0])
    fit_gpytorch_mll(likelihood_of(model))
    close(model.theta[0], 1, 1e-2)


def test_tensors_stay_on_the_device_of_the_data():
    with torch.device("meta"):
        model = fitted(bounds=[(0, 5), (1, 2)])
        mean = model.posterior(NEW).mean
    close(mean[:, 0], dense_posterior(model.theta)[0])


@pytest.mark.parametrize("start", [[1, 1.3], [3, 1.6]])
def test_a_priors_weight_does_not_depend_on_the_start(start):
    x, y = X[:, 0].numpy(), Y[:, 0].numpy()
    inverse = np.linalg.inv(ref.matern(x, x, 2.5, 1) + 0.2 * np.eye(20))

    def loss(theta):
        r = y - ref.wave_numpy(x, theta)
        return 20 * np.log(r @ inverse @ r) + ((theta[0] - 1.7) / 0.1) ** 2

    models = [KOModel(X, Y, wave, start, lengthscale=1, lam=0.01) for _ in range(2)]
    for model in models:
        model.register_prior("height", gpytorch.priors.NormalPrior(1.7, 0.1), lambda m: m.theta[0])
    for model in (fit_gpytorch_mll(likelihood_of(models[0])).model, adam(models[1], 250)):
        close(model.theta, optimize.minimize(loss, [2, 1.5]).x, 1e-3)


def test_the_scale_of_a_kernel_of_ones_own_changes_nothing():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel()).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = 1e-6, np.ptp(X.numpy()) / 2
    model = fitted(covar_module=kernel)
    check_posterior(model, rtol=1e-6)
    model.set_train_data(X, Y)
    check_posterior(model, rtol=1e-6)


def test_only_its_own_cast_takes_it_to_float32():
    model = fitted(lam=1e-8)
    before = model.posterior(NEW).variance
    UpperConfidenceBound(model, 1.0)(NEW.float()[:, None])
    assert torch.equal(model.posterior(NEW).variance, before)
    close(
        fit_gpytorch_mll(likelihood_of(model).float()).model.posterior(NEW).variance, before, 1e-4
    )
    with pytest.warns(torchko.CalibrationWarning, match="float32"):
        fitted(lam=1e-6).float().posterior(NEW)


def test_slips_in_porting_a_model():
    model, old = KOModel(X, Y, wave, {"a": 1, "b": 1.3}), gpytorch.likelihoods.GaussianLikelihood()
    assert torch.equal(likelihood_of(model)(model(X), Y), likelihood_of(model)(model(X), Y[:, 0]))
    with pytest.raises(ValueError, match=r"model\.likelihood"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(old, model))
    with pytest.raises(TypeError, match="own likelihood"):
        KOModel(X, Y, old, wave)
    with pytest.raises(ValueError, match="covar_module="):
        model.covar_module = gpytorch.kernels.RBFKernel()
    with pytest.raises(ValueError, match="b, a in another order"):
        KOModel(X, Y, wave, {"b": 1, "a": 1.3}).load_state_dict(model.state_dict())


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_simulator_mean_refuses_several_outputs():
    with pytest.raises(ValueError, match="one output"):
        SingleTaskGP(
            X, Y.repeat(1, 2), mean_module=SimulatorMean(wave, [1, 1]), outcome_transform=None
        ).posterior(NEW)


@pytest.mark.parametrize("seed", range(6))
def test_a_simulator_that_scales_by_any_columns_largest_value_is_refused(seed):
    x = np.random.default_rng(seed).random((20, 2))
    with pytest.raises(ValueError, match="only on that row"):
        KOModel(x, Y, lambda x, t: wave(x[:, 1] / x[:, 1].max(), t), [1, 1.3])


def standardised(mean):
    return SingleTaskGP(X / 3, Y, mean_module=mean)


class Doubled(gpytorch.means.Mean):
    def __init__(self, mean=None):
        super().__init__()
        self.mean = mean

    def forward(self, x):
        return 2 * self.mean(x)


@pytest.mark.parametrize("train", [adam, lambda model: fit_gpytorch_mll(likelihood_of(model))])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_a_gp_with_a_transform_cannot_train(train, duplicate):
    with pytest.raises(ValueError, match="outcome_transform=None"):
        train(duplicate(standardised(SimulatorMean(wave, [1, 1.3]))))


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_transforms_are_refused_however_the_mean_and_the_transform_arrive():
    late = SingleTaskGP(X / 3, Y, mean_module=SimulatorMean(wave, [1, 1]), outcome_transform=None)
    late.posterior(NEW)
    late.input_transform = Normalize(1)
    with pytest.raises(ValueError, match="input_transform=None"):
        late.posterior(NEW)

    nested = standardised(Doubled(SimulatorMean(wave, [1, 1])))
    listed = ModelListGP(standardised(SimulatorMean(wave, [1, 1])), standardised(None))
    for model in (nested, listed):
        with pytest.raises(ValueError, match="outcome_transform=None"):
            model.posterior(NEW)

    filled_later = standardised(Doubled())
    filled_later.mean_module.mean = SimulatorMean(wave, [1, 1])
    with pytest.raises(ValueError, match="outcome_transform=None"):
        adam(filled_later)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_only_the_present_owner_of_a_mean_counts():
    mean = SimulatorMean(wave, [1, 1.3])
    refused = standardised(mean)
    with pytest.raises(ValueError, match="outcome_transform=None"):
        refused.posterior(NEW)
    sound = SingleTaskGP(X / 3, Y, mean_module=mean, outcome_transform=None)
    assert ModelListGP(standardised(None), sound).posterior(NEW).mean.shape == (2, 2)

    owner = weakref.ref(standardised(mean))
    gc.collect()
    assert owner() is None
    close(mean(X), wave(X, mean.theta)[:, 0])


def test_torch_has_our_hook_only_while_a_mean_lives_outside_a_ko_model():
    script = """
import copy, gc, torch, torchko, reference as ref
hooks = torch.nn.modules.module._global_module_registration_hooks
model = torchko.KOModel(*ref.wave_data(20), ref.wave, [1, 1.3])
duplicate = copy.deepcopy(model)
assert not hooks
means = [torchko.SimulatorMean(ref.wave, [1, 1.3]) for _ in range(3)]
assert len(hooks) == 1
del means
gc.collect()
assert not hooks
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parent)


class Annotated(KOModel):
    """A subclass whose attributes have names that a state might also use."""

    def __init__(self, *args):
        super().__init__(*args)
        self.simulator = "mine"
        self.settings = ["mine"]


def test_a_subclass_survives_copying_pickling_and_conditioning():
    model = Annotated(X, Y, wave, [2, 1.5]).eval()
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    for duplicate in copies:
        check_posterior(duplicate)
    for duplicate in [*copies, model.condition_on_observations(NEW, Y[:2])]:
        assert type(duplicate) is Annotated
        assert (duplicate.simulator, duplicate.settings) == ("mine", ["mine"])
        assert duplicate.settings is not model.settings
        for_the_solvers = {"_factored", "_fitted_rows", "_fitted_rows_have_graph", "_graphs"}
        assert vars(duplicate).keys() ^ vars(model).keys() <= for_the_solvers


def test_a_pickle_names_no_private_module_and_keeps_the_rules():
    model = fitted(lam="standard", lengthscale=0.7)
    with botorch.settings.propagate_grads(True):
        model.posterior(NEW)
    pickled = pickle.dumps(model)
    assert b"torchko." not in pickled
    restored = pickle.loads(pickled)
    for each in (model, restored):
        each.set_train_data(X[:12], Y[:12], strict=False)
    assert torch.equal(restored.posterior(NEW).variance, model.posterior(NEW).variance)


def test_copies_share_a_simulator_that_cannot_be_copied():
    class Locked:
        def __init__(self):
            self.lock = threading.Lock()

        def __call__(self, x, theta):
            return wave(x, theta)

    model = fitted(Locked())
    check_posterior(copy.deepcopy(model))
    assert model.condition_on_observations(NEW, Y[:2]).train_targets.shape == (22,)


def test_warnings_point_at_the_users_line():
    model = KOModel(X, Y, wave, bounds=[(0, 1.5), (1, 2)], lam=1e-6)
    with pytest.warns(torchko.CalibrationWarning) as from_fitting:
        fit_gpytorch_mll(likelihood_of(model))
    with pytest.warns(torchko.CalibrationWarning, match="float32") as from_assigning:
        model.float().theta = [1, 1.5]
    assert {warning.filename for warning in [*from_fitting, *from_assigning]} == {__file__}


def test_a_wrapped_numpy_simulator_stays_within_the_bounds():
    heights = []
    inner = torchko.from_numpy(lambda x, t: heights.append(t[0]) or ref.wave_numpy(x, t))
    mean = SimulatorMean(lambda x, t: inner(x, 2 * t), [0.5, 0.7], [(0, 0.75), None])
    mean.theta = [0.75, 0.7]
    for each in (mean, copy.deepcopy(mean)):
        each(X).sum().backward()
    assert max(heights) <= 1.5


def offset_decay(x, offset, height, rate):
    return offset + height * torch.exp(-rate * x)


def stated_model(unit=1.0, **changes):
    x = torch.linspace(0, 4, 15, dtype=torch.float64)
    y = 0.1 + 2 * torch.exp(-0.7 * x) + 0.02 * torch.sin(9 * x)
    theta0 = {
        "rate": torchko.Param(0.3 / unit, log=True),
        "height": 1.0,
        "offset": torchko.Param(0.1, fixed=True),
    } | changes
    return torchko.KOModel(x * unit, y, offset_decay, theta0), theta0


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_fixed_and_log_parameters_train(unit):
    model, theta0 = stated_model(unit)
    fit = torchko.calibrate(offset_decay, model.train_inputs[0][:, 0], model.train_targets, theta0)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(150):
        optimiser.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimiser.step()
    assert model.theta[0] == 0.1
    ref.close(model.theta.detach() / fit.theta, [1, 1, 1], 5e-3)
    botorch.fit.fit_gpytorch_mll(mll)
    assert model.theta[0] == 0.1
    ref.close(model.theta.detach() / fit.theta, [1, 1, 1], 1e-5)
    for again in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert torch.equal(again.theta, model.theta)


def test_no_prior_or_assignment_moves_a_fixed_parameter():
    model, _ = stated_model(rate=torchko.Param(bounds=(1e-3, 1e3), log=True))
    ref.close(model.theta[2].item(), 1)
    model.register_prior("pull", gpytorch.priors.NormalPrior(1.0, 1.0), lambda model: model.theta)
    botorch.fit.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.theta[0] == 0.1
    model.theta = {"rate": 1e3}
    for theta, message in [
        ({"offset": 0.2}, "offset is fixed at 0.1"),
        ({"rate": 0}, "must be positive"),
        ({"rate": 2e3}, r"rate = 2000, outside its bounds \[0.001, 1000\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.theta = theta
    with pytest.raises(ValueError, match="height is per_experiment or random, but KOModel"):
        stated_model(height=torchko.Param(1, per_experiment=True))


def test_a_model_may_fix_every_parameter():
    model, _ = stated_model(height=torchko.Param(2, fixed=True), rate=torchko.Param(1, fixed=True))
    botorch.fit.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.theta.tolist() == [0.1, 2, 1]
    assert model.posterior(torch.ones(1, 1)).variance > 0


def test_a_state_with_other_fixed_or_log_settings_is_refused():
    model, _ = stated_model()
    model.theta = {"rate": 0.9}
    same, _ = stated_model(height=5.0)
    same.load_state_dict(model.state_dict())
    assert torch.equal(same.theta, model.theta)
    fixed = torchko.Param(0.2, fixed=True)
    for changes in (
        {"rate": 0.3},
        {"offset": fixed},
        {"offset": 0.1, "height": fixed},
        {"offset": 0.1, "rate": 0.3},
    ):
        other, _ = stated_model(**changes)
        for target, source in ((other, model), (model, other)):
            with pytest.raises(ValueError, match="another fixed or log setting"):
                target.load_state_dict(source.state_dict())


@pytest.mark.parametrize("kernel", [None, gpytorch.kernels.RBFKernel()])
def test_active_dims_leave_the_other_columns_to_the_simulator(kernel):
    x = torch.rand(20, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = 2 * x[:, 1] + 0.1 * torch.sin(5 * x[:, 1])
    model = torchko.KOModel(
        x[:15], y[:15], second_column_line, [1], covar_module=kernel, active_dims=[1]
    )
    model = pickle.loads(pickle.dumps(model))
    model.set_train_data(x, y, strict=False)
    plain = torchko.KOModel(x[:, 1], y, lambda x, theta: theta[0] * x, [1], covar_module=kernel)
    ref.close(model.posterior(x + 0.1).mean, plain.posterior(x[:, 1:] + 0.1).mean)


def second_column_line(x, theta):
    return theta[0] * x[:, 1]


def test_limit_theta_takes_param():
    theta0 = {"c": torchko.Param(0.1, fixed=True), "k": torchko.Param(1, log=True)}
    limit = limit_theta(lambda x, k, c: k * x + c, torch.square, [(0, 1)], theta0, norm="l2")
    ref.close(limit.theta, [0.6, 0.1], 1e-6)
    assert limit.error[1] == 0
