"""Whatever a plain torch loop can train, the three entry points fit, and leave as it was."""

import copy
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import close
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchko
from torchko._utils.batching import Batches, gradients
from torchko._utils.memory import PeakMemory
from torchko.simulators.adapters.provenance import unbatched

# torch's compiler hides this warning of its own, unless warnings are errors.
pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")

X = torch.linspace(0.1, 3, 24, dtype=torch.float64)[:, None]
NOISE = torch.tensor(np.random.default_rng(0).normal(0, 0.05, 24))
START = {"a": 1.7, "b": 1.4}
BOUNDS = {"a": (1.0, 3.0), "b": (1.2, 1.8)}
LAM, LENGTH = 0.05, 1.5


def wave(x, a, b):
    return a * torch.sin(b * x[:, 0])


Y = wave(X, 2.0, 1.5) + NOISE


@dataclass
class Kind:
    """A `simulator`, and the same code as a loop would call it: `run(x, theta)`, in `dtype`."""

    simulator: Any
    run: Any = None
    dtype: torch.dtype = torch.float64
    module: nn.Module | None = None


def of_function(function, **fields):
    return Kind(function, lambda x, theta: function(x, *theta), **fields)


class Corrected(nn.Module):
    """The wave, and a small float32 network of x and θ."""

    def __init__(self, *more):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.net = nn.Sequential(nn.Linear(3, 8), *more, nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x, theta):
        features = torch.cat([x, theta.expand(len(x), 2)], 1)
        return wave(x, *theta) + 0.05 * self.net(features)[:, 0]


class CorrectedByName(Corrected):
    def forward(self, x, a, b):
        return super().forward(x, torch.stack([a, b]))


def float32_module():
    module = Corrected()
    return Kind(module, module, torch.float32, module)


def float32_module_with_names():
    module = CorrectedByName()
    return of_function(module, dtype=torch.float32, module=module)


def float32_network_in_a_function():
    module = Corrected()
    return Kind(lambda x, theta: module(x, theta), module, torch.float32)


def module_in_training_mode():
    module = Corrected(nn.BatchNorm1d(8), nn.Dropout()).double()
    return Kind(module, copy.deepcopy(module).eval(), module=module)


def scripted():
    module = Corrected()
    with warnings.catch_warnings(action="ignore"):  # TorchScript is deprecated
        traced = torch.jit.trace(module.net, torch.zeros(1, 3))
    module.net = traced
    return Kind(module, module, torch.float32, module)


def compiled():
    return of_function(torch.compile(wave, backend="aot_eager"))


def checkpointed():
    return of_function(lambda x, a, b: checkpoint(wave, x, a, b, use_reentrant=False))


def checkpointed_reentrantly():
    return of_function(lambda x, a, b: checkpoint(wave, x, a, b, use_reentrant=True))


def gradient_taken_inside():
    def force(x, a, b):
        x.requires_grad = True
        energy = a / b * torch.cos(b * x)
        return -torch.autograd.grad(energy.sum(), x, create_graph=True)[0][:, 0]

    return of_function(force)


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(context, angle):
        context.save_for_backward(angle)
        return angle.sin()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, cotangent):
        return cotangent * context.saved_tensors[0].cos()


def first_derivative_only():
    return of_function(lambda x, a, b: a * Sine.apply(b * x[:, 0]))


def factorisation_that_can_fail():
    def factored(x, a, b):
        root = torch.linalg.cholesky((a - 1.6).reshape(1, 1))[0, 0]  # fails within the bounds
        return wave(x, root**2 + 1.6, b)

    return of_function(factored)


class Closed(nn.Module):
    """Reaches its parameters through `self` in a closure, directly in one, or through a list."""

    def __init__(self, way):
        super().__init__()
        self.a = a = nn.Parameter(torch.tensor(START["a"]))
        self.b = nn.Parameter(torch.tensor(START["b"]))
        self.listed = [self.a]
        self.law = {
            "self": lambda x: wave(x, self.a, self.b),
            "tensor": lambda x: wave(x, (a + self.a) / 2, self.b),
        }.get(way)

    def forward(self, x):
        self.last = self.law(x) if self.law else wave(x, (self.listed[0] + self.a) / 2, self.b)
        return self.last


def closed(way):
    module = Closed(way)
    module(X)  # leaves a result with its graph
    return Kind(torchko.from_module(module), lambda x, theta: wave(x, *theta), module=module)


def closure_over_the_module():
    return closed("self")


def closure_over_a_parameter():
    return closed("tensor")


def parameter_in_a_list():
    return closed("list")


class Stepped(nn.Module):
    def __init__(self):
        super().__init__()
        self.keep = nn.Linear(1, 1, bias=False)
        nn.init.constant_(self.keep.weight, 0.05)

    def forward(self, x, theta):
        states = [x.new_zeros(1)]
        for drive in wave(x, *theta):
            states.append(self.keep(states[-1]) + drive)
        return torch.cat(states[1:])


def stepped_float32_module():
    module = Stepped()
    return Kind(torchko.from_series(module), module, torch.float32, module)


KINDS = [
    float32_module,
    float32_module_with_names,
    float32_network_in_a_function,
    module_in_training_mode,
    scripted,
    compiled,
    checkpointed,
    checkpointed_reentrantly,
    gradient_taken_inside,
    first_derivative_only,
    factorisation_that_can_fail,
    closure_over_the_module,
    closure_over_a_parameter,
    parameter_in_a_list,
    stepped_float32_module,
]


def plain_loop(kind):
    """The generalised least squares of the paper by `loss.backward()`, and its standard errors."""
    distance = 5**0.5 * (X - X.T).abs() / LENGTH
    kernel = (1 + distance + distance**2 / 3) * torch.exp(-distance)
    whiten = torch.linalg.cholesky(kernel + len(X) * LAM * torch.eye(len(X))).inverse()

    def residual(theta):
        return whiten @ (Y - kind.run(X.to(kind.dtype, copy=True), theta.to(kind.dtype)))

    theta = X.new_tensor([1.9, 1.45]).requires_grad_()
    optimiser = torch.optim.Rprop([theta], lr=0.01, step_sizes=(1e-9, 0.02))
    for _ in range(60):
        optimiser.zero_grad()
        loss = residual(theta).square().sum()
        loss.backward()
        optimiser.step()
    moves = 1e-3 * torch.eye(2)
    jacobian = torch.stack([residual(theta + h) - residual(theta - h) for h in moves]) / 2e-3
    cov = loss / (len(X) - 2) * (jacobian @ jacobian.T).inverse()
    return theta.detach(), cov.diagonal().sqrt().detach()


def by_calibrate(simulator):
    fit = torchko.calibrate(simulator, X, Y, START, bounds=BOUNDS, lam=LAM, lengthscale=LENGTH)
    assert fit.predict(X[:5]).std.isfinite().all()
    return fit.theta, fit.stderr, 0.002


def by_botorch(simulator):
    model = torchko.KOModel(X, Y, simulator, START, lam=LAM, lengthscale=LENGTH)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.posterior(X[:6].reshape(2, 3, 1)).variance.isfinite().all()
    return model.theta, None, 0.002


def by_a_loop(simulator):
    model = torchko.KOModel(X, Y, simulator, START, lam=LAM, lengthscale=LENGTH)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Rprop(model.parameters(), lr=0.01, step_sizes=(1e-9, 0.02))
    for _ in range(60):
        optimiser.zero_grad()
        (-mll(model(X), Y)).backward()
        optimiser.step()
    model.eval()(X[:3] + 0.01)  # would warn of a θ that is not fitted
    return model.theta, None, 0.002


def by_sampling(simulator):
    options = {"bounds": BOUNDS, "lam": LAM, "lengthscale": LENGTH, "draws": 1000}
    posterior = torchko.sample_posterior(simulator, X, Y, theta0=START, **options)
    return posterior.theta.mean(0), None, 0.2


@pytest.fixture(scope="module")
def expected():
    return {}


@pytest.mark.parametrize("entry", [by_calibrate, by_botorch, by_a_loop, by_sampling])
@pytest.mark.parametrize("make", KINDS)
def test_each_entry_point_agrees_with_a_plain_loop(make, entry, expected):
    if make not in expected:
        expected[make] = plain_loop(make())
    theta, stderr = expected[make]
    kind = make()
    module = kind.module or nn.Identity()
    before = copy.deepcopy(module.state_dict())

    found, errors, allowed = entry(kind.simulator)

    assert ((found - theta).abs() / stderr).max() < allowed
    if errors is not None:
        close(errors, stderr, 2e-3)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert all(part.training for part in module.modules())
    assert all(one.requires_grad and one.grad is None for one in module.parameters())


def codes(simulator):
    return [found.code for found in torchko.calibrate(simulator, X, Y, START, lam=LAM).diagnostics]


def test_a_fit_says_when_it_has_fewer_digits_or_no_derivatives():
    assert codes(float32_module().simulator) == []
    assert codes(float32_network_in_a_function().simulator) == ["float32_simulator"]
    assert codes(checkpointed_reentrantly().simulator) == ["no_derivative"]


def test_float32_is_not_used_where_it_would_merge_the_inputs():
    weight = torch.ones(1, 1)
    with pytest.raises(RuntimeError, match="float32 would lose"):
        torchko.calibrate(lambda x, a, b: wave(x @ weight - 1.7e9, a, b), X + 1.7e9, Y, START)


def test_a_module_that_makes_float32_tensors_of_its_own():
    class Mixing(Closed):
        def forward(self, x):
            return wave(x @ torch.ones(1, 1), self.a, self.b)

    fit = torchko.calibrate(torchko.from_module(Mixing("list")), X, Y)
    close(fit.theta, torchko.calibrate(wave, X, Y, START).theta, 1e-5)


def test_a_compiled_simulator_stays_compiled_and_trains_so():
    was_compiled = []

    @torch.compile(backend="aot_eager")
    def marked(x, theta):
        return wave(x, theta[0], theta[1]), torch.compiler.is_compiling()

    def simulator(x, theta):
        value, flag = marked(x, theta)
        was_compiled.append(flag)
        return value

    by_calibrate(simulator)
    by_sampling(simulator)
    model = torchko.KOModel(X, Y, simulator, START)
    assert not any(was_compiled)
    model(X)
    assert was_compiled[-1]


@pytest.mark.parametrize("task", [torchko.calibrate, lambda f, *rest: torchko.KOModel(*rest, f)])
def test_a_module_of_x_alone_is_pointed_to_from_module(task):
    with pytest.raises(TypeError, match="from_module"):
        task(nn.Linear(1, 1), X, Y)


@pytest.mark.parametrize("options", [{}, {"lam": "reml"}, {"method": "l2"}, {"noise": "student"}])
@pytest.mark.parametrize("library", [torch, np], ids=["torch", "numpy"])
@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning", "ignore::RuntimeWarning")
def test_a_failed_factorisation_is_a_rejected_step(library, options):
    failures = []

    def factored(x, a, b):
        failures.append(bool((a <= 0).any()))
        return library.linalg.cholesky(a.reshape(1, 1))[0, 0] * library.sin(b * x[:, 0])

    simulator = factored if library is torch else torchko.from_numpy(factored)
    start = {"a": 4.0, "b": 1.3}
    fit = torchko.calibrate(simulator, X, Y / 20, start, **options)
    plain = torchko.calibrate(lambda x, a, b: wave(x, a.sqrt(), b), X, Y / 20, start, **options)
    assert any(failures)
    close(fit.theta, plain.theta, 1e-4)


def test_a_factorisation_that_fails_at_the_start_says_so_itself():
    with pytest.raises(torch.linalg.LinAlgError, match="not positive-definite"):
        torchko.calibrate(factorisation_that_can_fail().simulator, X, Y, {"a": 1.0, "b": 1.4})


class Hungry(torch.autograd.Function):
    @staticmethod
    def forward(context, value):
        return value.clone()

    @staticmethod
    def backward(context, cotangent):
        raise torch.OutOfMemoryError("CUDA out of memory.")


def test_running_out_of_memory_is_called_by_its_name():
    fit = torchko.calibrate(lambda x, a, b: Hungry.apply(wave(x, a, b)), X, Y, START, lam=LAM)
    close(fit.theta, torchko.calibrate(wave, X, Y, START, lam=LAM).theta, 1e-6)
    assert "out of memory" in fit.diagnostics[0].message

    def fails_on_subsets(x, a, b):
        if len(x) < len(X):
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return wave(x, a, b)

    with pytest.raises(torch.OutOfMemoryError):
        torchko.calibrate(fails_on_subsets, X, Y, START)


class Limited(torch.autograd.Function):
    """The identity, which has room for batches of up to 5 and lists their sizes."""

    @staticmethod
    def forward(value, sizes):
        return value.clone()

    @staticmethod
    def setup_context(context, inputs, output):
        context.sizes = inputs[1]

    @staticmethod
    def backward(context, cotangent):
        return Limited.apply(cotangent, context.sizes), None

    @staticmethod
    def vmap(info, axes, value, sizes):
        if info.batch_size > 5:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        sizes.add(info.batch_size)
        return value.clone(), axes[0]


def test_a_batch_that_runs_out_of_memory_is_halved():
    rows = torch.arange(16.0)
    sizes = set()
    assert torch.equal(Batches().over_rows(lambda row: Limited.apply(row, sizes), rows), rows)
    assert sizes == {4}

    sizes = set()
    leaf = rows.requires_grad_()
    assert torch.equal(gradients(Limited.apply(leaf, sizes), leaf, 16), torch.eye(16))
    assert sizes == {4}


def test_the_peak_counts_what_is_held_at_once():
    with PeakMemory() as memory:
        state = torch.zeros(1000, dtype=torch.float64)
        for _ in range(50):
            state = state[:].add_(1) * 2
    assert memory.peak == 16_000


@pytest.mark.parametrize("cells", [10, 20_000])
def test_batches_of_theta_follow_the_memory_of_a_run(cells):
    grid = torch.linspace(0, 1, cells, dtype=torch.float64)
    sizes = []

    def field(x, theta):
        sizes.append(len(unbatched(theta)))
        return wave(x, 2 * (grid * theta[0]).mean(), theta[1])

    close(by_sampling(field)[0], by_sampling(wave)[0], 1e-3)
    assert max(sizes) >= 100 if cells == 10 else 5 <= max(sizes) <= 2**24 / (8 * cells)


def test_threads_share_a_module_in_training_mode():
    kind = module_in_training_mode()
    found = []
    threads = [
        threading.Thread(target=lambda: found.append(by_calibrate(kind.simulator)[0]))
        for _ in range(3)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [torch.equal(theta, found[0]) for theta in found] == [True] * 3
    assert kind.module.net[2].training
