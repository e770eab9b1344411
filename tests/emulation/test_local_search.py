"""calibrate_expensive from a start."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import optimize
from torch.distributions import Gamma, Normal

import torchko
from torchko import CalibrationWarning, Param, calibrate_expensive
from torchko.emulation import local_model, local_search
from torchko.model.parameters.parameter_set import Box

X = np.linspace(0, 3, 24)
Y = 2 * np.exp(-0.8 * X) + 0.3 + 0.02 * np.random.default_rng(0).normal(size=24)
START = {"height": 1.0, "rate": 1.5, "level": 0.1}
LS = {"theta0": START, "budget": 60, "method": "ls"}


def run(x, height, rate, level):
    return height * np.exp(-rate * x) + level


def assert_exact(fit, theta0=START, y=Y, **options):
    exact = torchko.calibrate(torchko.from_numpy(run), X, y, theta0, **options)
    errors = exact.nominal_cov.diagonal().sqrt()
    assert fit.converged
    assert ((fit.theta - exact.theta).abs() <= 0.25 * errors).all()
    close(fit.nominal_cov.diagonal().sqrt(), errors, 0.15)
    return exact


@pytest.fixture(scope="module")
def few_runs():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ref.ROOT / "examples" / "benchmarks")
        yield __import__("few_runs")


# The last numbers are the runs that DFO-LS 1.6.5 needs.
@pytest.mark.parametrize(
    ("name", "count", "peer"), [("rod", 5, 14), ("peaks", 10, 23), ("chain", 20, 47)]
)
def test_it_needs_few_runs_and_its_errors_are_the_exact_ones(few_runs, name, count, peer):
    case = few_runs.Case(getattr(few_runs, name), count, seed=1)
    fit = case.ours()
    assert case.runs_needed(fit.runs.theta.numpy()) <= 1.5 * peer
    assert fit.converged and len(fit.runs) < 4 * count
    close(fit.stderr, case.stderr, 0.25)
    close((fit.theta.numpy() - case.theta) / case.stderr, 0, atol=0.25)


@pytest.mark.study
def test_the_search_from_bounds_ends_in_the_local_one(few_runs):
    case = few_runs.Case(few_runs.peaks, 10, seed=0)
    fit = case.ours(theta0=None, budget=64)
    close(fit.stderr, case.stderr, 0.25)
    close((fit.theta.numpy() - case.theta) / case.stderr, 0, atol=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise_std": 0.02},
        {"method": "ls", "noise": "student"},
        {"method": "ls", "weights": 1 + X},
        {"method": "ls", "noise_cov": 4e-4 * 0.5 ** abs(np.subtract.outer(range(24), range(24)))},
        {"method": "ls", "priors": {"rate": Normal(0.9, 0.01), "level": Gamma(30.0, 100.0)}},
        {"method": "l2"},
    ],
    ids=lambda options: " ".join(options),
)
def test_it_finds_what_calibrate_finds(options):
    fit = calibrate_expensive(run, X, Y, theta0=START, budget=60, **options)
    assert_exact(fit, **options)
    assert len(fit.runs) < 30


def test_a_log_scale_and_a_fixed_parameter_reach_the_runs_the_emulator_and_the_file(tmp_path):
    theta0 = {"height": Param(2, fixed=True), "rate": Param(20, log=True), "level": 0.1}
    fit = calibrate_expensive(run, X, Y, **LS | {"theta0": theta0})
    exact = assert_exact(fit, theta0, method="ls")
    assert fit.runs.theta[0].tolist() == pytest.approx([2, 20, 0.1])
    close(fit.interval(kind="profile"), exact.interval(kind="profile"), 0.003)
    close(fit.emulator(X, fit.theta), run(X, *fit.theta.tolist()), 1e-4)
    fit.save(tmp_path / "fit")
    for copy in (torchko.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        close(copy.predict([0.3, 1]).interval(), fit.predict([0.3, 1]).interval(), 1e-9)


def test_units_and_the_order_of_rows_change_nothing():
    plain = calibrate_expensive(run, X, Y, **LS)
    units = ref.double([1e-9, 1e-5, 1e-9])
    start = dict(zip(START, (units * ref.double(list(START.values()))).tolist()))
    other = calibrate_expensive(run, 1e5 * X[::-1], 1e-9 * Y[::-1], **LS | {"theta0": start})
    close((other.theta / units - plain.theta) / plain.stderr, 0, atol=0.02)
    close(other.stderr / units, plain.stderr, 0.01)


def test_data_without_noise_end_the_search_too():
    fit = calibrate_expensive(run, X, run(X, 2, 0.8, 0.3), **LS)
    close(fit.theta, [2, 0.8, 0.3], 1e-5)
    assert len(fit.runs) < 40


@pytest.mark.parametrize("digits", [3, 6])
def test_a_program_that_prints_few_digits(digits):
    fit = calibrate_expensive(lambda x, theta: run(x, *theta).round(digits), X, Y, **LS)
    assert_exact(fit, method="ls")


def test_the_bounds_are_kept_and_the_advice_is_to_widen_them():
    with pytest.warns(CalibrationWarning, match="on a bound for rate.*wider bounds"):
        fit = calibrate_expensive(run, X, Y, **LS, bounds={"rate": (1, 1.5)})
    assert fit.params["rate"] == 1
    assert ((fit.runs.theta[:, 1] >= 1) & (fit.runs.theta[:, 1] <= 1.5)).all()


@pytest.mark.parametrize("every", [3, 5])
def test_runs_that_fail_by_accident_only_cost_runs(every):
    calls = []

    def flaky(x, theta):
        calls.append(theta)
        return run(x, *theta) if len(calls) % every != 1 else 1 / 0

    fit = calibrate_expensive(flaky, X, Y, **LS)
    assert_exact(fit, method="ls")
    assert fit.runs.errors[0].startswith("ZeroDivisionError")


def test_a_wall_of_failures_before_the_optimum_is_named():
    def walled(x, theta):
        if theta[1] < 1.1:
            raise RuntimeError("mesh tangled")
        return run(x, *theta)

    with pytest.warns(CalibrationWarning) as caught:
        fit = calibrate_expensive(walled, X, Y, **LS | {"budget": 100})
    assert "mesh tangled" in str(caught[0].message)
    assert not fit.converged and len(fit.runs) < 100


def test_it_stops_if_all_the_first_runs_fail():
    with pytest.raises(ValueError, match=r"4 of the 4 runs failed.*height = 1, rate = 1\.5"):
        calibrate_expensive(lambda x, theta: 1 / 0, X, Y, **LS)


def test_a_small_budget_warns_and_a_larger_one_goes_on_from_the_log(tmp_path):
    calls = []

    def counted(x, theta):
        calls.append(theta.tolist())
        return run(x, *theta)

    options = LS | {"log": tmp_path / "log"}
    with pytest.warns(CalibrationWarning) as caught:
        short = calibrate_expensive(counted, X, Y, **options | {"budget": 5})
    assert "Raise budget" in str(caught[0].message)
    assert not short.converged
    for _ in range(2):
        fit = calibrate_expensive(counted, X, Y, **options)
        assert fit.runs.theta.tolist() == calls
    close(calibrate_expensive(run, X, Y, **LS).runs.theta, calls, 1e-9)
    with pytest.raises(ValueError, match="another problem, with other theta0"):
        calibrate_expensive(counted, X, Y, **options | {"theta0": START | {"rate": 3}})


def test_batches_are_the_same_on_an_executor_and_after_an_interrupt(tmp_path):
    options = LS | {"batch_size": 3}
    with ThreadPoolExecutor(3) as pool:
        fit = calibrate_expensive(run, X, Y, **options, executor=pool, log=tmp_path / "log")
    assert_exact(fit, method="ls")
    assert len(fit.runs) % 3 == 1
    header, *lines = (tmp_path / "log").read_text().splitlines(keepends=True)
    kept = [line for line in lines if json.loads(line)["index"] in (*range(7), 8)]
    (tmp_path / "log").write_text("".join([header, *kept]))
    resumed = calibrate_expensive(run, X, Y, **options, log=tmp_path / "log")
    assert torch.equal(resumed.runs.theta, fit.runs.theta)


def test_replicates_gaps_and_outputs_in_other_units():
    def two(x, theta):
        return np.stack([run(x, *theta), 1e6 * theta[0] * x], 1)

    x = np.r_[X, X]
    y = two(x, [2, 0.8, 0.3]) + [0.02, 1e5] * np.random.default_rng(1).normal(size=(48, 2))
    y[3, 0] = y[30, 1] = np.nan
    fit = calibrate_expensive(two, x, y, **LS, nan_policy="omit")
    exact = torchko.calibrate(torchko.from_numpy(two), x, y, START, method="ls", nan_policy="omit")
    close((fit.theta - exact.theta) / exact.stderr, 0, atol=0.25)
    close(fit.stderr, exact.stderr, 0.15)


def test_the_curvature_of_the_expected_misfit_against_differences():
    thetas = np.vstack([np.zeros(2), np.random.default_rng(0).normal(size=(5, 2))])
    residuals = np.sin(thetas @ [[1, 2, 0.5], [2, -1, 1]])  # 0 at the best run
    box = Box(("a", "b"), np.zeros(2), np.full(2, -9.0), np.full(2, 9.0), np.ones(2))
    around = local_search.Neighbourhood.of(box, None, thetas, residuals, best=0)
    steps = 1e-5 * np.eye(2)
    slopes = [[around.model.expected_misfit(sign * step)[1] for step in steps] for sign in (1, -1)]
    floor = around.policy.least_information * np.eye(2)
    close(around._curvature, np.subtract(*slopes) / 4e-5 + floor, 1e-5)


def test_the_models_gradients_against_differences():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(9, 3))
    values = np.sin(points @ rng.normal(size=(3, 5)))
    arguments = (np.square(points[:, None] - points), values)
    logs = np.array([0.3, 1.0, -0.2, -5.0])
    found = optimize.approx_fprime(logs, lambda z: local_model._deviance(z, *arguments)[0])
    close(local_model._deviance(logs, *arguments)[1], found, 1e-4)

    model, at = local_model.LocalModel.fit(points, values), np.full(3, 0.1)
    found = optimize.approx_fprime(at, lambda point: model.expected_misfit(point)[0])
    close(model.expected_misfit(at)[1], found, 1e-4)
    (lesson,) = model.design.lessons(at, at[None] + 0.2, caution=1)
    after = model.design.with_point(at + 0.2).slope_covariance(at)
    close(model.design.slope_covariance(at) - after, np.outer(lesson, lesson), 1e-6)
