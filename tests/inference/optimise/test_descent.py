"""The descent on batches, on blocks of groups and along weak directions, against SciPy."""

import numpy as np
import pytest
import torch
from reference import close
from scipy import optimize, stats

import torchko
from torchko.inference.optimise import descent
from torchko.inference.optimise.descent import Limits, Points, Status
from torchko.inference.optimise.quadratics import Dense, Grouped, Layout

X = np.linspace(0, 4, 25)
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def residual(theta, y):
    return y - theta[..., :1] * np.exp(-theta[..., 1:2] * X) - theta[..., 2:]


def points(theta, y, convert):
    theta = np.asarray(theta)
    shape = np.exp(-theta[:, 1:2] * X)
    table = np.stack([residual(theta, y), shape, -theta[:, :1] * X * shape, 1 + 0 * shape], -1)
    norm = np.linalg.norm(table[..., 0], axis=1)
    numbers = map(convert, (norm, norm, 1e-9 + 0 * norm, 1e-7 + 0 * norm, norm == 0))
    return Points(convert(theta), Dense.of(convert(np.linalg.qr(table, mode="r"))), *numbers)


def descended(y, lower, upper, convert=np.asarray, budget=100):
    start = points(np.tile([1.0, 1.0, 0.2], (len(y), 1)), y, convert)
    limits = Limits(convert(lower), convert(upper), 1e-10, budget)
    with np.errstate(all="ignore"):
        state = descent.init(start, limits, 1 + 0 * start.theta)
        while state.is_running.any():
            state = descent.step(state, points(state.trial, y, convert))
    return state


def curves(count):
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 0.5, -0.5], [4, 3, 1], (count, 3))
    return -residual(truths, 0.1 * np.sin(3 * X) + rng.normal(0, 0.05, (count, len(X))))


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
def test_each_data_set_of_a_batch_ends_where_scipy_does_and_exactly_on_its_bounds(convert):
    y = curves(30)
    lower, upper = np.array([0, 0.8, 0.0]), np.array([3, np.inf, np.inf])
    state = descended(y, lower, upper, convert)
    found = np.asarray(state.best.theta)
    expected = [
        optimize.least_squares(
            residual, [1, 1, 0.2], "3-point", (lower, upper), args=[one], **TIGHT
        )
        for one in y
    ]
    close(found, [fit.x for fit in expected], 1e-6, 1e-7)
    held = np.array([fit.active_mask != 0 for fit in expected])
    assert 10 < held.sum() < 60
    assert np.array_equal((found == lower) | (found == upper), held)


def test_a_member_does_not_feel_the_others():
    y = curves(6)
    lower, upper = np.array([0, 0.8, 0.0]), np.full(3, 3.0)
    together = descended(y, lower, upper).best.theta
    close(together, np.vstack([descended(one[None], lower, upper).best.theta for one in y]), 1e-9)


def test_the_status_says_why_a_member_stopped():
    y = np.vstack([curves(1), -residual(np.array([1.0, 1.0, 0.2]), 0)])
    state = descended(y, np.full(3, -np.inf), np.full(3, np.inf), budget=2)
    assert state.status.tolist() == [Status.EXHAUSTED, Status.FLAT]


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
@pytest.mark.parametrize("shared", [0, 2])
@pytest.mark.parametrize("damping", [0.0, 0.3])
def test_the_schur_complement_solves_the_whole_system(convert, shared, damping):
    rng = np.random.default_rng(0)
    places = rng.permutation(10 + shared)
    layout = Layout(places[:10].reshape(5, 2), places[10:])
    tables = rng.normal(size=(5, 7, 3 + shared))
    whole = np.zeros((5, 7, 11 + shared))
    for table, block, own in zip(tables, whole, layout.own):
        block[:, np.r_[0, 1 + own, 1 + layout.shared]] = table
    r, jacobian = whole[..., 0].ravel(), whole[..., 1:].reshape(35, -1)
    units = rng.uniform(0.1, 10, len(places)) * (np.arange(len(places)) != places[3])

    model = Grouped.of(convert((tables.swapaxes(1, 2) @ tables)[None]), layout)
    solve = model.inverse(convert(units[None]), 1e-7)
    found = solve(convert(np.array([damping])), model.slope * convert(units))
    rows = np.vstack([jacobian * units, damping**0.5 * np.eye(len(units))])
    close(found[0], np.linalg.lstsq(rows, np.r_[r, 0 * units], rcond=None)[0], 1e-9, 1e-12)
    close(model.times(convert(units[None]))[0], jacobian.T @ jacobian @ units)


@pytest.mark.filterwarnings("ignore:The estimate is on a bound")
@pytest.mark.parametrize("highest", [np.inf, 4e6])
def test_many_groups_get_the_estimates_and_errors_of_one_stacked_fit(highest):
    count = 25
    rng = np.random.default_rng(0)
    x, label = np.tile(np.linspace(0, 4e-3, 8), count), np.repeat(range(count), 8)
    units = np.r_[[1e6] * count, 1e3, [1e5] * count]

    def stacked(x, *scaled):
        theta = scaled * units
        return theta[label] * np.exp(-theta[count] * x) + theta[count + 1 + label]

    y = stacked(x, *rng.uniform(1, 5, count), 1.3, *rng.normal(size=count))
    y += rng.normal(0, 5e4, len(x))
    upper = np.r_[[highest] * count, [np.inf] * (count + 1)] / units
    exact = {"bounds": (-np.inf, upper), "method": "trf", "jac": "3-point", **TIGHT}
    theta, cov = optimize.curve_fit(stacked, x, y, 0 * units + 2, **exact)

    start = {
        "size": torchko.Param(2e6, bounds=(None, highest), per_experiment=True),
        "rate": 2e3,
        "level": torchko.Param(2e5, per_experiment=True),
    }
    fit = torchko.calibrate(
        lambda x, size, rate, level: size * torch.exp(-rate * x) + level,
        x,
        y,
        start,
        groups=label,
        method="ls",
    )
    close(fit.theta.numpy() / units, theta, 1e-5, 1e-6)
    close(fit.stderr.numpy() / units, np.sqrt(cov.diagonal()), 1e-4)


@pytest.mark.parametrize("origin, span", [(1.7e9, 3), (1.7e18, 3e10), (2460000.5, 1e-3)])
@pytest.mark.parametrize("near", [False, True])
def test_a_line_on_dates_is_that_of_ordinary_regression(origin, span, near, tmp_path):
    times = origin + np.linspace(0, span, 16)
    elapsed = times - origin
    y = 800 + 135 * elapsed / span + np.random.default_rng(1).normal(0, 0.5, 16)
    right = stats.linregress(elapsed, y)
    start = [120 / span, 800 - 120 / span * origin] if near else [1, 1]

    def line(t, slope, offset):
        return slope * t + offset

    fit = torchko.calibrate(line, times, y, start, method="ls")
    fit.save(tmp_path / "fit.torchko")
    for result in (fit, torchko.load(tmp_path / "fit.torchko", line)):
        close(result.theta[0], right.slope, 0, 0.02 * right.stderr)
        close(result.stderr[0], right.stderr, 1e-2)
        close(result.predict([origin]).std, right.intercept_stderr, 1e-2)
        derived = result.derive(lambda theta: theta[0] * origin + theta[1])
        close(derived.std, right.intercept_stderr, 1e-2)


@pytest.mark.parametrize("pinned", [1e-6, 1e-8, 1e-10])
def test_a_line_forced_through_one_point_keeps_its_errors(pinned):
    x = np.arange(1.0, 9)
    y = 1.4 * x + 3 + np.random.default_rng(0).normal(size=8)
    std = np.r_[pinned, np.ones(7)]
    fit = torchko.calibrate(lambda x, a, b: a * x + b, x, y, [1, 1], noise_std=std, method="ls")
    lever = x - 1
    close(fit.theta[0], lever @ (y - y[0]) / (lever @ lever), 1e-4)
    close(fit.stderr, 1 / np.linalg.norm(lever), 1e-4)


@pytest.mark.parametrize("options", [{"method": "ls"}, {"lam": 1e-10}, {"lam": 0, "nu": 1.5}])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_rounding_does_not_tell_the_factors_of_a_product_apart(options, dtype):
    def product(x, a, b, rate):
        a, b, rate, x = (value.to(dtype) for value in (a, b, rate, x))
        return a * torch.exp(-rate * x) * b

    with pytest.warns(torchko.CalibrationWarning) as caught:
        fit = torchko.calibrate(
            product, X, 3 * np.exp(-X) + 0.01 * np.sin(X), [1, 2.3, 0.7], **options
        )
    assert any("not identifiable" in str(warning.message) for warning in caught)
    assert fit.stderr.isinf().tolist() == [True, True, False]
