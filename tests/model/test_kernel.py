"""The Matérn kernel against mpmath."""

import copy
import pickle
import warnings

import gpytorch
import mpmath
import numpy as np
import pytest
import reference
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reference import UNREVIEWED, close

import torchko
from torchko.gp.kernel import frozen_matern
from torchko.model.kernels.base import Matern


def kernel_at(nu, lengthscale):
    kernel = torchko.MaternKernel(nu).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


@settings(max_examples=120)
@given(
    st.floats(0.1, 50) | st.integers(1, 100).map(lambda k: k / 2),
    st.floats(-12, 1.3),
    st.floats(0.1, 10),
)
@example(50.0, -9.0, 1.0)
@example(0.1, -12.0, 1.0)
@example(400.25, 0.0, 1.0)
def test_value_and_slope_match_the_papers_formula(nu, log_distance, phi):
    distance = torch.tensor([[10**log_distance / phi]], dtype=torch.float64, requires_grad=True)
    value = kernel_at(nu, torchko.lengthscale_from_phi(phi))(
        distance, 0 * distance.detach()
    ).to_dense()
    with mpmath.workdps(40):
        order, rate = mpmath.mpf(nu), 2 * mpmath.sqrt(nu) * phi
        z = rate * distance.item()
        factor = z**order / (mpmath.gamma(order) * 2 ** (order - 1))
        expected, slope = (
            factor * mpmath.besselk(order, z),
            -rate * factor * mpmath.besselk(order - 1, z),
        )
    close(value, float(expected), 1e-11)
    close(torch.autograd.grad(value, distance)[0], float(slope), 1e-9, atol=1e-12)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.0, 2.2, 3.5, 50.0])
def test_zero_and_huge_distances_and_the_lengthscales_gradient(nu):
    x = torch.tensor(
        [[0.0, 0], [0, 0], [0.3, 0.4], [1e12, 0]], dtype=torch.float64, requires_grad=True
    )
    kernel = kernel_at(nu, 0.7)
    matrix = kernel(x).to_dense()
    close(matrix[0, [0, 1, 3]], [1, 1, 0], 1e-15, atol=1e-200)
    in_x, in_raw = torch.autograd.grad(matrix.sum(), [x, kernel.raw_lengthscale])
    assert in_x.isfinite().all()
    above, below = (kernel_at(nu, 0.7 + h)(x).to_dense().sum() for h in (1e-6, -1e-6))
    close(in_raw / (1 - np.exp(-0.7)), (above - below) / 2e-6, 1e-6)


class Labelled(torchko.MaternKernel):
    pass


@pytest.mark.parametrize("kind", [torchko.MaternKernel, Labelled])
def test_pickles_and_copies_keep_everything_and_name_no_private_module(kind):
    kernel = kind(2.2, ard_num_dims=2)
    kernel.lengthscale = torch.tensor([0.3, 2.0])
    kernel.label = "mine"
    x = torch.tensor([[0.0, 0.0], [0.3, 0.4]])
    pickled = pickle.dumps(kernel)
    assert b"torchko." not in pickled
    for duplicate in (pickle.loads(pickled), copy.deepcopy(kernel)):
        assert type(duplicate) is kind
        assert vars(duplicate).keys() == vars(kernel).keys()
        assert torch.equal(duplicate(x).to_dense(), kernel(x).to_dense())


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.0, 1.5, 2.5, 3.2])
def test_the_lengthscale_gradient_agrees_with_differences(nu):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(70, 2, generator=generator, dtype=torch.float64)
    weights = torch.rand(70, 70, generator=generator, dtype=torch.float64)
    weights = weights + weights.T
    lengthscale = x.new_tensor([0.3, 2.0])

    def total(shift):
        return (weights * Matern(nu, lengthscale * shift.exp())(x, x)).sum()

    expected = torch.stack([total(s) - total(-s) for s in 1e-5 * torch.eye(2).to(x)]) / 2e-5
    assert torch.allclose(Matern(nu, lengthscale).lengthscale_gradient(x, weights), expected)


def exact_hessian(nu, lengthscale, gap):
    """From the rule that z^ν K_ν(z) has the derivative −z^ν K_(ν−1)(z)."""
    rate = np.sqrt(2 * nu) / lengthscale
    scaled = rate * gap
    z = np.linalg.norm(scaled)
    if z == 0:
        return -np.eye(len(gap)) * nu / (nu - 1) / lengthscale**2
    factor = 2 ** (1 - nu) / mpmath.gamma(nu)
    first, second = (float(factor * z ** (nu - k) * mpmath.besselk(nu - k, z)) for k in (1, 2))
    return rate**2 * (second * np.outer(scaled, scaled) - first * np.eye(len(gap)))


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(
    ("nu", "distance"),
    [(nu, distance) for nu in (1.2, 1.5, 2.0, 2.5, 3.7) for distance in (0.0, 1e-15, 1e-7, 0.4)]
    + [(0.5, 0.4), (0.8, 0.4), (1.0, 0.4)],
)
def test_second_derivatives_in_x(nu, distance, columns):
    kernel = kernel_at(nu, 0.7).requires_grad_(False)
    gap = distance * torch.tensor([-0.6, 0.8], dtype=torch.float64)[:columns]

    def value(x):
        return kernel(x[None], torch.zeros_like(x)[None]).to_dense().sum()

    expected = exact_hessian(nu, 0.7, gap.numpy())
    close(torch.autograd.functional.hessian(value, gap), expected, 1e-9)
    if nu in (1.5, 2.5):
        close(torch.func.hessian(value)(gap), expected, 1e-9)


def test_a_trace_takes_any_number_of_points():
    kernel = kernel_at(2.5, 0.7).requires_grad_(False)
    x = torch.linspace(0, 1, 22, dtype=torch.float64).reshape(11, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the constants in the trace, and that it is deprecated
        traced = torch.jit.trace(lambda rows: kernel.forward(rows, x), x.clone())
    close(traced(x[:4] + 0.1), reference.matern(x[:4] + 0.1, x, 2.5, 0.7), 1e-12)


def built_in(*lengthscale):
    return frozen_matern(2.5, torch.tensor(lengthscale, dtype=torch.float64))


def test_a_frozen_lengthscale_keeps_every_digit():
    kernel = built_in(1e-9 / 3, np.inf)
    assert kernel.lengthscale.tolist() == [[1e-9 / 3, np.inf]]
    kernel.lengthscale = 0.1
    assert kernel.lengthscale.tolist() == [[0.1, 0.1]]
    kernel.lengthscale = [np.inf, 7e11 / 3]
    loaded = built_in(1.0, 1.0)
    loaded.load_state_dict(kernel.state_dict())
    for same in (kernel, loaded, pickle.loads(pickle.dumps(kernel))):
        assert same.lengthscale.tolist() == [[np.inf, 7e11 / 3]]


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, [1.0, 2.0, 3.0]])
def test_a_bad_lengthscale_is_refused_and_changes_nothing(value):
    kernel = built_in(0.3, 2.0)
    with pytest.raises(ValueError, match="lengthscale"):
        kernel.lengthscale = value
    assert kernel.lengthscale.tolist() == [[0.3, 2.0]]


def test_an_unfrozen_lengthscale_stays_positive_and_trains_alike_in_any_units():
    def trained(unit):
        x = unit * torch.tensor([[0.0, 5.0], [0.4, 5.0], [1.0, 5.0]], dtype=torch.float64)
        kernel = built_in(0.5 * unit, np.inf).requires_grad_(True)
        optimiser = torch.optim.Adam(kernel.parameters(), lr=0.3)
        for _ in range(10):
            optimiser.zero_grad()
            kernel(x).to_dense().sum().backward()
            optimiser.step()
        return kernel.lengthscale[0] / unit

    plain = trained(1.0)
    assert 0 < plain[0] < 0.1
    assert plain[1] == np.inf
    close(trained(1e-7), plain, 1e-10)
    close(trained(1e9), plain, 1e-10)


def test_what_the_first_release_stored_gives_the_same_lengthscale():
    constraint = gpytorch.constraints.GreaterThan(0.0, transform=None)
    old = torchko.MaternKernel(ard_num_dims=2, lengthscale_constraint=constraint).double()
    old.raw_lengthscale.data = torch.tensor([[0.1, np.inf]], dtype=torch.float64)
    loaded = built_in(1.0, 1.0)
    loaded.load_state_dict(old.state_dict())
    unpickled = object.__new__(torchko.MaternKernel)
    unpickled.__setstate__(old.__getstate__())
    for kernel in (loaded, unpickled):
        assert kernel.lengthscale.tolist() == [[0.1, np.inf]]
        kernel.raw_lengthscale.data -= 1
        close(kernel.lengthscale[0, 0], 0.1 / np.e)


@pytest.mark.parametrize("by_attribute", [False, True])
def test_a_users_constraint_is_in_the_units_of_x(by_attribute):
    kernel = built_in(300.0, np.inf)
    interval = gpytorch.constraints.Interval(100.0, 500.0)
    if by_attribute:
        kernel.raw_lengthscale_constraint = interval
    else:
        kernel.register_constraint("raw_lengthscale", interval)
    close(kernel.lengthscale, [[300, 300]])
    kernel.raw_lengthscale.data += 100
    close(kernel.lengthscale, [[500, 500]])


def test_restoring_the_parameter_undoes_a_draw_from_a_prior():
    kernel = built_in(0.3)
    kernel.register_prior("prior", gpytorch.priors.UniformPrior(5.0, 6.0), "lengthscale")
    raw = kernel.raw_lengthscale.clone()
    with torch.random.fork_rng():
        kernel.sample_from_prior("prior")
    assert 5 <= kernel.lengthscale.item() <= 6
    kernel.raw_lengthscale.copy_(raw)
    assert kernel.lengthscale.item() == 0.3


def test_a_batch_of_built_in_kernels_can_be_indexed():
    kernel = built_in([0.3], [2.0])
    x = torch.tensor([[0.0], [0.5]], dtype=torch.float64)
    close(kernel(x)[1].to_dense(), reference.matern(x, x, 2.5, 2.0))
    assert kernel[1].lengthscale.tolist() == [[2.0]]


def ko_model(unit=1.0):
    x = torch.linspace(0, 1, 20, dtype=torch.float64)
    y = 2 * x + 0.3 * torch.sin(25 * x)
    return torchko.KOModel(unit * x, y, lambda x, theta: theta[0] * x / unit, [1.0], lam=1e-3)


def test_a_ko_model_learns_the_same_lengthscale_in_any_units():
    def trained(unit):
        model = ko_model(unit)
        kernel = model.covar_module.base_kernel.requires_grad_(True)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(20):
            optimiser.zero_grad()
            (-mll(model(*model.train_inputs), model.train_targets)).backward()
            optimiser.step()
        return [kernel.lengthscale.item() / unit, model.theta.item()]

    def deviance(lengthscale, slope):
        start = ko_model()
        x = start.train_inputs[0][:, 0].numpy()
        residual = start.train_targets.numpy() - slope * x
        matrix = reference.matern(x, x, 2.5, lengthscale) + 20 * 1e-3 * np.eye(20)
        misfit = residual @ np.linalg.solve(matrix, residual)
        return 20 * np.log(misfit) + np.linalg.slogdet(matrix)[1]

    plain = trained(1.0)
    assert deviance(*plain) < deviance(0.5, plain[1]) - 1
    close(trained(1e-6), plain, 1e-6)


@pytest.mark.parametrize("place", [0.31, 1.0])  # the second is a training input
@pytest.mark.parametrize("moment", ["mean", "variance"])
@UNREVIEWED
def test_a_ko_models_prediction_has_second_derivatives(place, moment):
    model = ko_model().eval()

    def predicted(x):
        return getattr(model(x), moment).sum()

    x = torch.tensor([place], dtype=torch.float64)
    step = 1e-4
    expected = (predicted(x + step) - 2 * predicted(x) + predicted(x - step)) / step**2
    close(torch.autograd.functional.hessian(predicted, x), expected, 1e-4)


def test_a_traced_ko_model_predicts_at_any_number_of_points():
    class Moments(torch.nn.Module):
        def __init__(self, model):
            super().__init__()
            self.model = model

        def forward(self, x):
            prediction = self.model(x)
            return torch.stack([prediction.mean, prediction.variance])

    moments = Moments(ko_model().eval())
    x = torch.linspace(0.05, 1.2, 15, dtype=torch.float64)

    with (
        torch.no_grad(),
        gpytorch.settings.fast_pred_var(),
        gpytorch.settings.trace_mode(),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        moments(x[:5])
        traced = torch.jit.trace(moments, x[:5].clone())
    for new in (x[7:9], x.flip(0)):
        close(traced(new), moments(new), 1e-6)
