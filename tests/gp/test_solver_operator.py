"""`KOModel` on the solvers, against GPyTorch's dense algebra and algebra written here."""

import copy
import pickle
import warnings

import gpytorch
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from botorch.settings import propagate_grads
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import UNREVIEWED, model_under
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchko
from torchko.gp import exact
from torchko.gp.exact import factor_of
from torchko.inference import covariances
from torchko.solvers import choice
from torchko.solvers.limits import SolverLimits

pytestmark = UNREVIEWED


def simulator(x, theta):
    return theta[0] * torch.sin(theta[1] * x[:, 0])


def two_outputs(x, theta):
    return torch.stack([simulator(x, theta), theta[1] * x[:, 0] + theta[0]], 1)


def uniform(*shape, seed=1):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def data(count, width=1):
    x = uniform(count, width, seed=0)
    discrepancy = 0.3 * torch.cos(5 * x).prod(1)
    return x, simulator(x, [1.5, 2.0]) + discrepancy + 0.2 * (uniform(count, seed=2) - 0.5)


def build(kind="dense"):
    x, y = data(40, 1 if kind in ("statespace", "replicates") else 2)
    options = {"lam": 1e-3}
    function = simulator
    if kind == "replicates":
        x = x.round(decimals=1)
    if kind in ("replicates", "known_noise"):
        options = {"train_Yvar": 0.01 + 0.02 * uniform(40, 1)}
    if kind == "user_kernel":
        options["covar_module"] = gpytorch.kernels.RBFKernel() + gpytorch.kernels.LinearKernel()
    if kind == "outputs":
        function = two_outputs
        y = torch.stack([y, 30 * x[:, 0] ** 2], 1)
    if kind == "batch":
        x = torch.stack([x, x.sqrt()])
        y = torch.stack([y, 2 * y])[..., None]
    model = torchko.KOModel
    if kind in ("statespace", "replicates"):
        model = model_under(SolverLimits(dense_before_statespace=5))
    return model(x, y, function, [1.4, 2.1], **options)


KINDS = ["dense", "statespace", "replicates", "known_noise", "user_kernel", "outputs", "batch"]


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def factorings(monkeypatch):
    """The solvers that were built."""
    built = []

    def counted(spec, *args):
        built.append(spec.name)
        return choice.build_solver(spec, *args)

    monkeypatch.setattr(covariances, "build_solver", counted)
    return built


def on_both_paths(measure, kind, monkeypatch):
    ours = measure(build(kind))
    monkeypatch.setattr(exact, "uses_solvers", lambda *_: False)
    assert_close(ours, measure(build(kind)), rtol=1e-6, atol=1e-9)


def loss_of(model):
    model.train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    return -mll(model(*model.train_inputs), model.train_targets).sum()


def candidates(model, count=3):
    """Four batches, with an axis for the model's own batch."""
    width = model.train_inputs[0].shape[-1]
    return uniform(4, *[1] * len(model.batch_shape), count, width)


def moments(model, x, **options):
    posterior = model.posterior(x, **options)
    return [posterior.mean, posterior.variance, posterior.distribution.covariance_matrix]


def total(tensors):
    return sum((tensor * uniform(*tensor.shape)).sum() for tensor in tensors)


def test_the_loss_and_two_derivatives_are_gpytorchs(kind, monkeypatch):
    def measure(model):
        raw = model.mean_module.raw_theta
        loss = loss_of(model)
        (first,) = torch.autograd.grad(loss, raw, create_graph=True)
        return (
            loss,
            first,
            torch.autograd.grad(first.sum(), raw),
            torch.autograd.grad(loss_of(model), raw),
        )

    on_both_paths(measure, kind, monkeypatch)


def test_the_posterior_and_its_derivatives_are_gpytorchs(kind, monkeypatch):
    def measure(model):
        x = candidates(model)
        x[..., 1, :] = 0.5  # shared by the batch
        plain = moments(model, x, observation_noise=True)
        (first,) = torch.autograd.grad(
            total(moments(model, x.requires_grad_())), x, create_graph=True
        )
        second = torch.autograd.grad(total([first]), x)
        with propagate_grads(True):
            mean = model.posterior(x.detach()).mean
        return plain, first, second, torch.autograd.grad(total([mean]), model.mean_module.raw_theta)

    on_both_paths(measure, kind, monkeypatch)


def test_fantasies_of_fantasies_are_gpytorchs(kind, monkeypatch):
    def measure(model):
        x = candidates(model, 2).requires_grad_()
        sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
        with propagate_grads(True):
            fantasy = model.fantasize(x, sampler)
            once = moments(fantasy, candidates(model) / 2)
        again = fantasy.fantasize(x.detach() / 3, SobolQMCNormalSampler(torch.Size([3]), seed=1))
        return once, torch.autograd.grad(total(once[:1]), x), moments(again, candidates(model) / 2)

    on_both_paths(measure, kind, monkeypatch)


def dense_moments(model, x):
    train_x = model.train_inputs[0]
    matrix = model.covar_module(train_x).to_dense()
    matrix = matrix + model.likelihood.noise * torch.eye(len(train_x))
    cross = model.covar_module(train_x, x).to_dense()
    weights = torch.linalg.solve(matrix, cross).T
    mean = model.mean_module(x) + weights @ (model.train_targets - model.mean_module(train_x))
    return mean.detach(), (model.covar_module(x).to_dense() - weights @ cross).detach()


def assert_is_dense(model, x, tolerance=1e-8):
    found = model.posterior(x).distribution
    assert_close(
        (found.mean, found.covariance_matrix),
        dense_moments(model, x),
        rtol=tolerance,
        atol=tolerance,
    )


@pytest.mark.parametrize("added", [3, 50])
def test_a_conditioned_model_and_its_pickle_are_dense_algebra(added):
    model = build().condition_on_observations(uniform(added, 2, seed=5), uniform(added, 1))
    assert_is_dense(model, uniform(4, 2))
    assert_is_dense(pickle.loads(pickle.dumps(model)), uniform(4, 2))


def test_one_factor_serves_everything(factorings):
    model = build()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(20):
        optimiser.zero_grad()
        loss_of(model).backward()
        optimiser.step()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    qKnowledgeGradient(model, num_fantasies=2)(uniform(5, 3, 2))
    model.theta = [1.0, 1.0]  # and so another σ²
    assert_is_dense(model, uniform(4, 2))
    assert factorings == ["dense"]


CHANGES = {
    "lengthscale": lambda model: model.covar_module.base_kernel.raw_lengthscale.data.add_(0.5),
    "nu": lambda model: setattr(model.covar_module.base_kernel, "nu", 1.5),
    "noise": lambda model: model.likelihood.raw_noise.data.add_(1e-3),
    "inputs": lambda model: model.train_inputs[0].data.mul_(0.5),
    "targets": lambda model: model.train_targets.data.mul_(2),
    "data": lambda model: model.set_train_data(*data(30, 2), strict=False),
}


@pytest.mark.parametrize("change", CHANGES)
def test_no_change_is_missed(change):
    model = build()
    before = model.posterior(uniform(4, 2))
    expected = dense_moments(model, uniform(4, 2))[1]
    CHANGES[change](model)
    assert_is_dense(model, uniform(4, 2))
    assert_close(before.distribution.covariance_matrix, expected)


def test_another_dtype_gets_its_own_factor():
    model = build()
    expected = model.posterior(uniform(4, 2)).mean
    assert_close(
        model.float().posterior(uniform(4, 2).float()).mean, expected.float(), rtol=1e-3, atol=1e-4
    )


def test_whatever_is_unfrozen_gets_its_gradient():
    for name in ("covar_module.base_kernel.raw_lengthscale", "likelihood.noise_covar.raw_noise"):
        model = build()
        loss_of(model)
        parameter = model.get_parameter(name).requires_grad_()
        assert torch.autograd.grad(loss_of(model), parameter)[0].abs().min() > 0


def test_another_noise_is_not_taken_for_the_models():
    model = build().train()
    prior = model(*model.train_inputs)
    noise = torch.full((40,), 0.3, dtype=torch.float64)
    marginal = model.likelihood(prior, noise=noise)
    dense = torch.distributions.MultivariateNormal(
        prior.mean, prior.covariance_matrix + noise.diag()
    )
    assert_close(marginal.log_prob(model.train_targets), dense.log_prob(model.train_targets))


def test_copies_leave_the_factor_behind(factorings):
    model = torchko.KOModel(*data(400, 2), simulator, [1.4, 2.1])
    expected = model.posterior(uniform(4, 2)).mean
    assert len(pickle.dumps(model)) < 8 * 400**2 / 10
    duplicate = copy.deepcopy(model)
    assert factorings == ["dense"]
    assert_close(duplicate.posterior(uniform(4, 2)).mean, expected)


def test_a_prediction_in_inference_mode_spoils_no_later_gradient():
    model = copy.deepcopy(build()).eval()
    with torch.inference_mode():
        moments(model, uniform(4, 2))
    x = uniform(4, 2).requires_grad_()
    assert torch.autograd.grad(total(moments(model, x)), x)[0].abs().min() > 0


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // 8)
        return result


@pytest.mark.parametrize(("width", "solver"), [(1, "statespace"), (2, "lowrank")])
def test_large_data_need_no_square_matrix(width, solver):
    count = 5000
    x, y = data(count, width)
    with LargestTensor() as largest:
        model = torchko.KOModel(x, y, simulator, [1.4, 2.1], theta_uncertainty=True)
        loss_of(model).backward()
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        assert model.posterior(x, observation_noise=True).variance.min() > 0
        for acquisition in (
            qLogNoisyExpectedImprovement(model, x[:10]),
            qKnowledgeGradient(model, 2),
        ):
            points = uniform(3, 3, width).requires_grad_()
            assert torch.autograd.grad(acquisition(points).sum(), points)[0].isfinite().all()
    assert factor_of(model).solver.name == solver
    assert largest.size < count**2 / 5


def low_rank_model(**limits):
    """Low ranks for few rows, where dense algebra can check them."""
    return model_under(SolverLimits(dense_before_lowrank=100, first_rank=8, **limits))


@pytest.mark.parametrize(("lam", "solver"), [(0.1, "lowrank"), (1e-7, "dense")])
def test_a_rough_solver_is_replaced(lam, solver):
    x, y = data(600, 2)
    model = low_rank_model()(x, y, simulator, [1.4, 2.1], lam=lam)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    fit = torchko.calibrate(simulator, x, y, [1.4, 2.1], lam=lam, solver="dense")
    assert factor_of(model).solver.name == solver
    assert ((model.theta - fit.theta).abs() < 0.05 * fit.stderr).all()
    found = model.posterior(uniform(20, 2)).distribution
    mean, covariance = dense_moments(model, uniform(20, 2))
    deviation = covariance.diagonal().sqrt()
    assert ((found.mean - mean).abs() < 0.2 * deviation).all()
    assert ((found.covariance_matrix - covariance).abs() < 0.1 * deviation.outer(deviation)).all()
    assert_close(found.variance, found.covariance_matrix.diagonal())


def test_the_last_solver_says_that_it_is_rough():
    limited = low_rank_model(most_dense_fallback=0, most_refined=0, most_work=0)
    with warnings.catch_warnings(action="ignore"):
        model = limited(*data(300, 2), simulator, [1.4, 2.1], lam=1e-6)
    with pytest.warns(torchko.CalibrationWarning, match="largest rank"):
        model.posterior(uniform(3, 2))


def test_conjugate_gradients_predict_exactly():
    limited = low_rank_model(most_dense_fallback=0, most_work=0)
    model = limited(*data(200, 2), simulator, [1.4, 2.1], lam=1e-4)
    assert_is_dense(model, uniform(3, 2), 1e-6)
    assert factor_of(model).spec.name == "conjugate"
