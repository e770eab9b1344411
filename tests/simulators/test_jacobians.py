"""How the Jacobian is taken: from a `jac`, in the mode that costs least, or by differences."""

import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from reference import close
from scipy import optimize

import torchko
from torchko import Param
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


def test_numpy_code_is_fitted_in_few_runs_and_never_twice_at_one_theta():
    x = np.linspace(0, 5, 50)
    runs = []

    def ringing(times, t):
        runs.append((len(times), *t))
        return t[0] * np.exp(-t[1] * times) * np.cos(t[2] * times + t[3]) + t[4]

    y = ringing(x, [2, 0.5, 3, 0.4, 1]) + 0.02 * np.cos(40 * x)
    start = [1.5, 0.8, 2.7, 0.2, 0.7]
    expected = optimize.least_squares(lambda t: ringing(x, t) - y, start).x
    allowed = 2 * len(runs) + 30
    runs.clear()
    fit = torchko.calibrate(torchko.from_numpy(ringing), x, y, start, method="ls")
    close(fit.theta, expected, 1e-4)
    assert len(runs) <= allowed
    whole = [run for run in runs if run[0] == len(x)]
    assert len(set(whole)) == len(whole)


@pytest.mark.parametrize("digits", [3, 6, 9])
def test_the_noise_and_the_error_of_differences_are_those_of_the_rounding(digits):
    rounded = torchko.from_numpy(lambda x, t: decay(x, *t).round(digits))
    x, theta = torch.tensor(X)[:, None], torch.tensor([2.1, 0.73], dtype=torch.float64)
    simulator = verified(rounded, x, theta)
    noise = 10.0**-digits / np.sqrt(12) / decay(X, 2.1, 0.73).std()
    assert 1 / 3 < simulator.method.noise / noise < 3
    exact = decay_jac(X, 2.1, 0.73)
    missed = simulator.linearise(x, theta)[1][..., 0].T.numpy() - exact
    error = (np.linalg.norm(missed, axis=0) / np.linalg.norm(exact, axis=0)).max()
    assert 1 / 10 < simulator.method.error / error < 10


def test_autograd_has_the_error_of_the_coarsest_type_that_it_passes_through():
    x, theta = torch.tensor(X)[:, None], torch.ones(1, dtype=torch.float64)
    for dtype in (torch.float32, torch.float64):
        simulator = verified(lambda x, t, dtype=dtype: (t * x).to(dtype).sin().double(), x, theta)
        assert simulator.method.error == torch.finfo(dtype).eps


@pytest.mark.parametrize(
    "shape",
    [
        lambda x, rate: torch.exp(-rate * x),
        lambda x, rate: torch.exp(-rate.mean() * x),
        lambda x, rate: torch.exp(-rate.sum() * x),
        lambda x, rate: torch.exp(-rate * x) if rate > 0 else x,
    ],
    ids=["pointwise", "mean", "sum", "branch"],
)
def test_a_formula_need_not_take_a_copy_of_theta_for_each_row(shape):
    fit = torchko.calibrate(
        lambda x, height, rate: height * shape(x, rate), X, Y, START, method="ls"
    )
    theta, cov = optimize.curve_fit(decay, X, Y, jac=decay_jac, xtol=1e-14, ftol=1e-14)
    close(fit.theta, theta)
    close(fit.cov, cov, 1e-5)
    close(fit.predict(X[::-1].copy()).std.flip(0), fit.predict(X).std, 1e-10)


@pytest.mark.parametrize("wrap", [lambda function: function, torchko.from_numpy])
@pytest.mark.parametrize("groups", [None, np.arange(20) % 4])
def test_a_use_of_other_rows_that_the_start_hides_is_refused(wrap, groups):
    centred = wrap(lambda x, level, slope: level + slope * (x - x.mean()))
    with pytest.raises(ValueError, match="subset of the rows"):
        torchko.calibrate(centred, X, Y, [1, 0], method="ls", groups=groups)


def test_a_fit_goes_on_where_the_middle_of_the_bounds_is_singular():
    def oral(t, ka, ke):
        return ka / (ka - ke) * (torch.exp(-ke * t) - torch.exp(-ka * t))

    def root(t, ka, ke):
        return oral(t, ke + (ka - ke).sqrt() ** 2 + 1, ke)  # finite there, but not its derivative

    def solved(t, ka, ke):
        return oral(t, ka, ke) + 0 * torch.linalg.inv((ka - ke).reshape(1, 1))[0]

    y = oral(torch.tensor(X), 2.5, 0.3)
    bounds = {"ka": (0.01, 10), "ke": (0.01, 10)}
    for simulator, ka in ((oral, 2.5), (root, 1.5), (solved, 2.5)):
        close(torchko.calibrate(simulator, X, y, bounds=bounds, method="ls").theta, [ka, 0.3])
    with pytest.raises(ValueError, match="not finite at the start"):
        torchko.calibrate(oral, X, y, {"ka": 1, "ke": 1}, bounds=bounds)


GROUPS = np.repeat(np.arange(12), [6] * 8 + [7] * 3 + [9])
TIMES = np.random.default_rng(0).uniform(0, 4, len(GROUPS))
LEVELS = (1 + GROUPS) * np.exp(-0.7 * TIMES) + 0.02 * np.sin(30 * TIMES)
EACH = {"height": Param(2, per_experiment=True, log=True), "rate": 1, "base": Param(0, fixed=True)}


@pytest.mark.parametrize("can_map", [True, False])
def test_groups_give_the_fit_of_the_whole_table_in_few_calls(can_map):
    calls = []

    def simulator(x, theta):
        calls.append(can_map or bool(theta[0] > 0))
        return theta[0] * torch.exp(-theta[1] * x) + theta[2]

    fit = torchko.calibrate(simulator, TIMES, LEVELS, EACH, groups=GROUPS, method="ls")
    theta, cov = optimize.curve_fit(
        lambda x, *t: decay(x, np.array(t)[GROUPS], t[-1]), TIMES, LEVELS, np.ones(13), xtol=1e-14
    )
    close(fit.theta[:13], theta, 1e-6)
    close(fit.stderr[:13], np.sqrt(cov.diagonal()), 1e-4)
    assert (len(calls) < 12 * 12) == can_map


def test_a_graph_that_is_cut_in_one_group_alone_is_refused():
    def simulator(x, height, rate, base):
        return height * torch.exp(-torch.where(height > 4.5, rate.detach(), rate) * x) + base

    with pytest.raises(ValueError, match="breaks the autograd graph for rate"):
        torchko.calibrate(simulator, TIMES, LEVELS, EACH | {"height[5]": 6}, groups=GROUPS)


def test_saving_and_loading_a_kernel_of_low_rank_does_not_warn(tmp_path, recwarn):
    kernels = pytest.importorskip("gpytorch").kernels
    kernel = kernels.ScaleKernel(kernels.RBFKernel()) + kernels.LinearKernel()
    simulator = torchko.from_numpy(decay)
    fit = torchko.calibrate(simulator, X, Y, START, kernel=kernel)
    recwarn.clear()
    fit.save(tmp_path / "fit")
    torchko.load(tmp_path / "fit", simulator, kernel=kernel)
    assert not [found.message for found in recwarn]
