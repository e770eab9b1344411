"""Intervals for θ of the kinds "profile" and "limit"."""

import math

import lmfit
import numpy as np
import pytest
import reference as ref
import torch
from reference import close, decay, decay_truth, wave, wave_data
from scipy import optimize, stats
from scipy.stats import qmc
from torch.distributions import Laplace, Normal

import torchko
from torchko import Param

X = np.linspace(0.1, 3, 12)
NOISE = np.random.default_rng(0).normal(size=(2, 12))
Y = 1 + 2 * X + 0.3 * np.sin(3 * X) + 0.2 * NOISE[0]
SATURATING = 2 * X / (1.5 + X) + 0.12 * NOISE[0]


def straight(x, theta):
    return theta[0] + theta[1] * x


def two_straight(x, theta):
    return torch.stack([straight(x, theta), 100 * (theta[0] - theta[1] * x)], -1)


def saturation(x, theta):
    return theta[0] * x / (theta[1] + x)


def profile(fit, level=0.95):
    return fit.interval(level, kind="profile")


LINEAR = {
    "default": {},
    "least squares": {"method": "ls"},
    "tuned": {"lam": "reml", "lengthscale": "learn"},
    "sgasp": {"method": "sgasp"},
    "orthogonal": {"method": "orthogonal"},
    "weights": {"weights": np.linspace(1, 5, 12)},
    "known noise": {"noise_std": 0.2},
    "replicates": {"x": X.round()},
    "prior": {"priors": {"b": Normal(1.5, 0.1)}},
    "fixed": {"theta0": {"a": Param(1.0, fixed=True), "b": 1.0}},
    "groups": {"theta0": {"a": Param(1.0, per_experiment=True), "b": 1.0}, "groups": [0, 1] * 6},
    "pooled groups": {"groups": [0, 1] * 6, "method": "ls"},
    "outputs": {"simulator": two_straight, "y": np.c_[Y, 100 * (1 - 2 * X) + 50 * NOISE[1]]},
    "numpy": {"simulator": torchko.from_numpy(straight)},
}


@pytest.mark.filterwarnings("ignore:By .*ml, the best value")
@pytest.mark.parametrize("case", LINEAR)
def test_a_linear_simulator_has_the_linear_interval(case):
    problem = {"simulator": straight, "x": X, "y": Y, "theta0": {"a": 1.0, "b": 1.0}}
    fit = torchko.calibrate(**problem | LINEAR[case])
    close(profile(fit, 0.9), fit.interval(0.9), rtol=0, atol=1e-4 * fit.stderr.max().item())


def test_it_agrees_with_lmfit():
    def residual(values):
        return SATURATING - saturation(X, [values["top"], values["half"]])

    minimiser = lmfit.Minimizer(residual, lmfit.create_params(top=2, half=1))
    found = lmfit.conf_interval(minimiser, minimiser.minimize(), sigmas=[0.9])
    expected = [[found[name][0][1], found[name][-1][1]] for name in ("top", "half")]
    fit = torchko.calibrate(saturation, X, SATURATING, [2, 1], method="ls")
    close(profile(fit, 0.9), expected, 5e-4)
    assert (profile(fit, 0.9) > fit.interval(0.9)).all()  # it leans to the right


def brute_force(half, inverse, y, top_bounds=(-np.inf, np.inf)):
    """The least misfit at one value of `half`, over the other parameter, which is linear."""
    shape = X / (half + X)
    top = np.clip(shape @ inverse @ y / (shape @ inverse @ shape), *top_bounds)
    return (y - top * shape) @ inverse @ (y - top * shape)


@pytest.mark.parametrize("top_bounds", [(-np.inf, np.inf), (0, 2.3)])
@pytest.mark.parametrize("log", [False, True])
def test_the_ends_are_those_of_the_f_test(top_bounds, log):
    theta0 = {"top": Param(2.0, bounds=top_bounds), "half": Param(1.0, log=log)}
    fit = torchko.calibrate(saturation, X, SATURATING, theta0, lam=0.5, lengthscale=1)
    inverse = np.linalg.inv(ref.matern(X, X, 2.5, 1) + 6 * np.eye(12))
    estimate = fit.theta[1].item()
    least = brute_force(estimate, inverse, SATURATING, top_bounds)
    allowed = least * (1 + stats.f.ppf(0.95, 1, 10) / 10)

    def excess(half):
        return brute_force(half, inverse, SATURATING, top_bounds) - allowed

    expected = [optimize.brentq(excess, estimate, far) for far in (0.01, 100)]
    limits = profile(fit)
    close(limits[1], expected, 1e-4)
    assert (limits[0, 1] == 2.3) == (top_bounds[1] == 2.3)


@pytest.mark.parametrize(
    ("half", "end"),
    [(1.0, math.inf), (Param(1.0, log=True), math.inf), (Param(1.0, bounds=(0, 500)), 500)],
)
def test_an_open_end_is_infinite_or_the_bound(half, end):
    y = 8 * X / (12 + X) + 0.15 * NOISE[1]
    fit = torchko.calibrate(saturation, X, y, {"top": 2.0, "half": half}, method="ls")
    least = brute_force(fit.theta[1].item(), np.eye(12), y)
    assert brute_force(1e12, np.eye(12), y) < least * (1 + stats.f.ppf(0.95, 1, 10) / 10)
    limits = profile(fit)
    assert limits[1, 1] == end
    assert limits[0, 1].isinf() == math.isinf(end)
    assert (limits[:, 0] > 0).all()


def test_an_estimate_on_its_bound():
    with pytest.warns(torchko.CalibrationWarning, match="bound"):
        fit = torchko.calibrate(lambda x, t: t[0] + 0 * x, X, Y, bounds=[(4.5, 9)], method="ls")
    allowed = np.sum((Y - 4.5) ** 2) * (1 + stats.f.ppf(0.95, 1, 11) / 11)
    close(profile(fit), [[4.5, Y.mean() + np.sqrt(allowed / 12 - Y.var())]], 1e-5)


def test_unidentified_parameters_are_open_and_leave_the_others_closed():
    with pytest.warns(torchko.CalibrationWarning):
        fit = torchko.calibrate(lambda x, t: t[0] + (t[1] + t[2]) * x, X, Y, [1, 1, 1], method="ls")
    limits = profile(fit)
    assert limits[1:].tolist() == [[-math.inf, math.inf]] * 2
    close(limits[0], fit.interval()[0], 1e-4)


def test_where_the_simulator_ends_the_interval_is_left_open():
    y = 0.05 * X + NOISE[0]
    with pytest.warns(torchko.CalibrationWarning, match="NaN or inf"):
        fit = torchko.calibrate(lambda x, t: t[0].sqrt() * x, X, y, [1], method="ls")
    with pytest.warns(torchko.CalibrationWarning, match="profile stops at"):
        low, high = profile(fit)[0]
    slope = torchko.calibrate(lambda x, t: t[0] * x, X, y, [1], method="ls")
    assert low == -math.inf
    close(high, slope.interval()[0, 1] ** 2, 1e-4)


def test_a_better_optimum_is_reported():
    def tilted(x, theta):
        return 0.02 * (theta[0] ** 2 - 1) * x + 0.05 * theta[0]

    y = 0.3 * (NOISE[0] - np.polyval(np.polyfit(X, NOISE[0], 1), X)) + 0.1
    fit = torchko.calibrate(tilted, X, y, [-2], method="ls")
    assert fit.theta < 0
    with pytest.warns(torchko.CalibrationWarning, match="found a better fit"):
        profile(fit)


def test_a_prior_is_followed_and_a_saved_one_is_said_to_be_approximate(tmp_path):
    def level(x, theta):
        return theta[0] + 0 * x

    options = {"priors": {"a": Laplace(3.5, 0.5)}, "noise_std": 2.0, "method": "ls"}
    fit = torchko.calibrate(level, X, Y, {"a": 4.0}, **options)
    values = np.r_[fit.theta.item(), profile(fit)[0]]
    objective = np.sum((Y - values[:, None]) ** 2, 1) / 4 + 4 * np.abs(values - 3.5)
    close(objective[1:] - objective[0], stats.chi2.ppf(0.95, 1), 1e-4)
    fit.save(tmp_path / "fit.pt")
    with pytest.warns(torchko.CalibrationWarning, match="takes them as normal"):
        profile(torchko.load(tmp_path / "fit.pt", level))


def test_an_emulators_error_is_counted():
    x, a, b = qmc.scale(qmc.Halton(3, seed=0).random(25), [-0.1, 1, 1.2], [3.1, 3, 1.8]).T
    runs = a * np.sin(b * x) + 0.05 * np.random.default_rng(0).normal(size=25)
    at = np.linspace(0, 3, 16)
    y = 2 * np.sin(1.5 * at) + 0.05 * np.random.default_rng(1).normal(size=16)
    fit, exact = (
        torchko.calibrate(simulator, at, y, {"a": 2, "b": 1.5}, noise_std=0.05, method="ls")
        for simulator in (torchko.emulate(x, np.c_[a, b], runs), wave)
    )
    close(profile(fit).diff(), fit.interval().diff(), 0.05)
    assert (profile(fit).diff() > 1.1 * profile(exact).diff()).all()


@pytest.mark.filterwarnings("ignore:In the fit by REML.*lower edge")  # as lam="reml" says here
@pytest.mark.parametrize("kind", ["profile", "limit"])
def test_units_order_and_device(kind):
    y = SATURATING + 0.2 * np.sin(3 * X)
    plain = torchko.calibrate(saturation, X, y, [2, 1])
    with torch.device("meta"):
        scaled = torchko.calibrate(saturation, 1e9 * X[::-1], 1e-9 * y[::-1], [2e-9, 1e9])
        with torch.inference_mode():
            limits = scaled.interval(0.5, kind=kind)
    close(limits.numpy() * [[1e9], [1e-9]], plain.interval(0.5, kind=kind), 1e-4)


def test_a_profile_takes_few_runs():
    calls = []

    def counted(x, theta):
        calls.append(theta)
        return wave(x, theta)

    fit = torchko.calibrate(counted, *wave_data(), [2, 1.5], lam=0.2)
    calls.clear()
    profile(fit)
    assert len(calls) <= 4 * 8


def test_exact_data_and_too_few_data():
    fit = torchko.calibrate(straight, X, 1 + 2 * X, [0, 1], method="ls")
    close(profile(fit), [[1, 1], [2, 2]], 1e-10)
    with pytest.warns(torchko.CalibrationWarning):
        fit = torchko.calibrate(straight, X[:2], Y[:2], [0, 1], method="ls")
    assert profile(fit).isinf().all()


@pytest.mark.parametrize("options", [{}, {"lam": 0.1, "nu": 1.5}, {"lengthscale": "learn"}])
def test_the_limit_interval_is_that_of_reml_at_the_same_kernel(options):
    x = np.linspace(0, 5, 40)
    y = decay_truth(x) + 0.05 * np.random.default_rng(0).normal(size=40)
    fit = torchko.calibrate(decay, x, y, [0.5], **options)
    before = fit.interval()
    same_kernel = options | {"lam": "reml", "lengthscale": fit.lengthscale}
    reml = torchko.calibrate(decay, x, y, [0.5], **same_kernel)
    close(fit.interval(kind="limit"), reml.interval(), 1e-4)
    assert torch.equal(reml.interval(kind="limit"), reml.interval())
    assert torch.equal(fit.interval(), before)


def test_the_limit_interval_holds_the_papers_limit_where_the_nominal_one_does_not():
    x = np.linspace(-1, 1, 600)
    y = ref.paper_truth(torch.tensor(x)) + 0.001 * torch.tensor(
        np.random.default_rng(0).normal(size=600)
    )
    fit = torchko.calibrate(ref.paper_simulator, x, y, [0], nu=0.5)
    with pytest.warns(torchko.CalibrationWarning, match='REML that kind="limit" makes'):
        low, high = fit.interval(kind="limit")[0]
    assert low < -2.3533692447 < high
    assert fit.theta + 2 * fit.nominal_cov.sqrt() < -2.3533692447


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({}, "wald", "kind must be one of"),
        ({"method": "l2", "lam": 0.01}, "profile", "no likelihood of theta"),
        ({"method": "ls"}, "limit", 'not of method="ls"'),
        ({"method": "sgasp"}, "limit", 'not of method="sgasp"'),
        ({"groups": [0, 1] * 6}, "limit", "several outputs or experiments"),
        ({"priors": {"a": Normal(0, 1)}}, "limit", "priors have no part"),
    ],
)
def test_refusals(options, kind, message):
    fit = torchko.calibrate(straight, X, Y, {"a": 1, "b": 1}, **options)
    with pytest.raises(ValueError, match=message):
        fit.interval(kind=kind)
