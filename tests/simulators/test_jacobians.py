"""How the Jacobian is taken: from a `jac`, in the mode that costs least, or by differences."""

import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from reference import close
from scipy import optimize

import torchko
from torchko.model.parameters.parsing import parse_parameters
from torchko.simulators.derivatives.differentiation import verify
from torchko.simulators.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")

X = np.linspace(0, 4, 20)
Y = 2 * np.exp(-0.7 * X) + 0.02 * np.sin(9 * X)
START = {"height": 1.0, "rate": 1.0}


def decay(x, height, rate):
    return height * np.exp(-rate * x)


def decay_jac(x, height, rate):
    return np.column_stack([np.exp(-rate * x), -x * decay(x, height, rate)])


def wrapped(function):
    return lambda x, theta: function(x, theta) + 0


@pytest.mark.parametrize("wrap", [lambda function: function, wrapped])
def test_a_jac_is_used_and_gives_the_fit_of_curve_fit(wrap):
    calls = Counter()

    def fn(x, theta):
        calls["fn"] += 1
        return decay(x, *theta)

    def jac(x, theta):
        calls["jac"] += 1
        return decay_jac(x, *theta)

    fit = torchko.calibrate(wrap(torchko.from_numpy(fn, jac)), X, Y, START, method="ls")
    theta, cov = optimize.curve_fit(decay, X, Y, jac=decay_jac, xtol=1e-14, ftol=1e-14)
    close(fit.theta, theta)
    close(fit.cov, cov, 1e-5)
    assert calls["jac"] < calls["fn"] <= calls["jac"] + 10


def test_a_jac_of_two_outputs_in_curve_fits_form_with_log_and_fixed_parameters():
    def fn(x, height, rate):
        return np.column_stack([decay(x, height, rate), 1e6 * rate * x])

    def jac(x, height, rate):
        return np.stack([decay_jac(x, height, rate), np.column_stack([0 * x, 1e6 * x])], 1)

    y = np.column_stack([Y, 7e5 * X + 1e4 * np.cos(7 * X)])
    start = {"height": torchko.Param(2, fixed=True), "rate": torchko.Param(1, log=True)}
    fit = torchko.calibrate(torchko.from_numpy(fn, jac), X, y, start)
    expected = torchko.calibrate(torchko.from_numpy(fn), X, y, start)
    close(fit.theta, expected.theta)
    close(fit.stderr, expected.stderr)


@pytest.mark.parametrize("wrap", [lambda function: function, wrapped])
@pytest.mark.parametrize("factor", [-1, 0, 1.01])
def test_a_wrong_jac_is_refused_by_name(wrap, factor):
    simulator = torchko.from_numpy(decay, lambda x, t: decay_jac(x, *t) * [1, factor])
    with pytest.raises(ValueError, match=r"jac disagrees .* for rate, at"):
        torchko.calibrate(wrap(simulator), X, Y, START)
    with pytest.raises(ValueError, match="jac disagrees"):
        torchko.SimulatorMean(wrap(lambda x, t: simulator(x[:, 0], t)), START)(torch.tensor(X))


def test_a_jac_that_is_right_only_at_the_start_is_refused():
    simulator = torchko.from_numpy(decay, lambda x, t: decay_jac(x, 1, t[1]))
    with pytest.raises(ValueError, match="jac disagrees"):
        torchko.calibrate(simulator, X, Y, START)


def test_a_jac_that_cannot_be_called_says_why():
    with pytest.raises(TypeError, match="jac must be a function"):
        torchko.from_numpy(decay, "2-point")
    with pytest.raises(ValueError, match="same order"):
        torchko.from_numpy(decay, lambda x, rate, height: 0)
    transposed = torchko.from_numpy(decay, lambda x, t: decay_jac(x, *t).T)
    with pytest.raises(ValueError, match=r"jac returned shape \(2, 20\)"):
        torchko.calibrate(transposed, X, Y, START)
    with pytest.raises(TypeError, match="missing 1 required"):
        torchko.calibrate(torchko.from_numpy(decay, lambda x, t: decay_jac(x, t)), X, Y, START)


def test_a_jac_that_differences_replace_is_reported():
    given = torchko.from_numpy(decay, decay_jac)
    plain = torchko.from_numpy(decay)
    not_finite = torchko.from_numpy(decay, lambda x, t: decay_jac(x, *t) * (x / x)[:, None])
    for simulator in (not_finite, lambda x, t: (given(x, t) + plain(x, t)) / 2):
        fit = torchko.calibrate(simulator, X, Y, START)
        assert "jac_unused" in [diagnostic.code for diagnostic in fit.diagnostics]
        close(fit.theta, torchko.calibrate(plain, X, Y, START).theta)


def test_a_pickle_keeps_the_jac():
    assert pickle.loads(pickle.dumps(torchko.from_numpy(decay, decay_jac))).jac is decay_jac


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


def field_jacobian(x, theta):
    return bumps(x) * (theta / UNITS).exp() / UNITS


def verified(function, x, theta, **options):
    simulator = Simulator(function, parse_parameters(theta, None), flat=True)
    return verify(simulator, simulator.site(x, theta), **options)


@pytest.mark.parametrize(
    ("function", "rows", "large", "mode"),
    [
        (field, 200, False, "reverse"),
        (field, 200, True, "forward"),
        (field, 30, False, "adjoint"),
        (adjoint, 100, False, "adjoint"),
        (adjoint, 100, True, "adjoint"),
    ],
)
def test_the_mode_follows_the_cost_and_is_checked_in_few_runs(function, rows, large, mode):
    runs = []
    x = torch.linspace(0, 1, rows, dtype=torch.float64)[:, None]
    theta = 0.3 * UNITS
    options = {"large_graph": 100} if large else {}
    simulator = verified(lambda x, t: runs.append(1) or function(x, t), x, theta, **options)
    assert simulator.method.mode == mode
    assert len(runs) < COUNT / 2
    for inputs in (x, torch.tensor(PLACES)[:, None]):
        jacobian = simulator.linearise(inputs, 2 * theta)[1][..., 0].T
        error = jacobian - field_jacobian(inputs[:, 0], 2 * theta)
        assert (error * UNITS).abs().max() < 1e-8


@pytest.mark.parametrize("function", [field, adjoint])
@pytest.mark.parametrize("share", [1.0, 0.3])
def test_one_cut_parameter_among_many_is_refused(function, share):
    cut = share * (torch.arange(COUNT) == 17).double()

    def simulator(x, theta):
        return function(x, cut * theta.detach() + (1 - cut) * theta)

    with pytest.raises(ValueError, match=r"breaks the autograd graph for \S*17\S*:"):
        verified(simulator, torch.tensor(PLACES)[:, None], 0.3 * UNITS)
