"""Simulators that run over all of their input, against SciPy and dense algebra."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from matplotlib import pyplot
from scipy import optimize, signal

import torchko
from torchko.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")

WARM_UP = 10
START = {"gain": 1.0, "keep": 0.5}


def tank_numpy(rain, gain, keep):
    return signal.lfilter([gain], [1, -keep], rain)


def tank(rain, gain, keep):
    steps = torch.arange(len(rain))
    return gain * (keep ** (steps[:, None] - steps).clamp_min(0)).tril() @ rain


SERIES = torchko.from_series(tank)


def record(count=60, seed=0):
    """Rain with many equal rows, and a flow that is missing in the warm-up and once later."""
    rng = np.random.default_rng(seed)
    rain = rng.choice([0.0, 0.0, 1.0, 2.0, 5.0], count)
    flow = tank_numpy(rain, 2.0, 0.7) + 0.3 * np.sin(rain) + rng.normal(0, 0.1, count)
    flow[:WARM_UP] = np.nan
    flow[count // 2] = np.nan
    return rain, flow


def calibrate(simulator=SERIES, **options):
    return torchko.calibrate(simulator, *record(), START, nan_policy="omit", **options)


def matern(left, right, lengthscale):
    z = 5**0.5 * np.abs(left[:, None] - right) / lengthscale
    return (1 + z + z**2 / 3) * np.exp(-z)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize(
    "inner",
    [tank, lambda x, theta: tank(x, *theta), torchko.from_numpy(tank_numpy)],
    ids=["named", "torch", "numpy"],
)
def test_least_squares_is_scipys(inner, unit):
    rain, flow = record()
    seen = ~np.isnan(flow)
    theta, cov = optimize.curve_fit(
        lambda _, *theta: tank_numpy(rain, *theta)[seen], None, flow[seen], [1, 0.5]
    )
    series = torchko.from_series(inner)
    fit = torchko.calibrate(series, rain * unit, flow * unit, START, method="ls", nan_policy="omit")
    np.testing.assert_allclose(fit.theta, theta, rtol=1e-5)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-3)
    expected = (flow - tank_numpy(rain, *theta))[seen]
    np.testing.assert_allclose(fit.residuals / unit, expected, atol=1e-4)


@pytest.mark.parametrize("solver", ["dense", "statespace", "lowrank"])
def test_fit_prediction_and_loo_match_dense_algebra(solver):
    rain, flow = record()
    seen = ~np.isnan(flow)
    fit = calibrate(lam=0.01, lengthscale=2.0, solver=solver)
    count = seen.sum()
    inverse = np.linalg.inv(matern(rain[seen], rain[seen], 2.0) + count * 0.01 * np.eye(count))
    root = np.linalg.cholesky(inverse).T
    best = optimize.least_squares(lambda t: root @ (flow - tank_numpy(rain, *t))[seen], [1, 0.5])
    np.testing.assert_allclose(fit.theta, best.x, rtol=1e-5)

    weights = inverse @ (flow - tank_numpy(rain, *best.x))[seen]
    np.testing.assert_allclose(fit.loo().mean, flow[seen] - weights / inverse.diagonal(), atol=1e-4)

    new = np.array([4.0, 0.0, 3.0, 0.0, 0.5])
    cross = matern(new, rain[seen], 2.0)
    prediction = fit.predict(new)
    np.testing.assert_allclose(prediction.simulator, tank_numpy(new, *best.x), atol=1e-4)
    np.testing.assert_allclose(prediction.discrepancy, cross @ weights, atol=1e-4)
    at_data = optimize.approx_fprime(best.x, lambda t: tank_numpy(rain, *t)[seen])
    g = optimize.approx_fprime(best.x, lambda t: tank_numpy(new, *t)) - cross @ inverse @ at_data
    shape = 1 - (cross @ inverse * cross).sum(1)
    shape += (g @ np.linalg.inv(at_data.T @ inverse @ at_data) * g).sum(1)
    scale = 2 * best.cost / (count - 2)
    np.testing.assert_allclose(prediction.std, np.sqrt(scale * shape), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"method": "sgasp"}, {"lam": "reml"}, {"noise_std": 0.1}])
def test_independent_rows_give_the_ordinary_fit(options):
    def line(x, theta):
        return theta[0] * x

    rain, _ = record()
    y = 2 * rain + np.sin(rain) + np.random.default_rng(1).normal(0, 0.1, len(rain))
    plain = torchko.calibrate(line, rain, y, [1], **options)
    series = torchko.calibrate(torchko.from_series(line), rain, y, [1], **options)
    np.testing.assert_allclose(series.theta, plain.theta, rtol=1e-4)
    np.testing.assert_allclose(series.stderr, plain.stderr, rtol=1e-3)
    assert series.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)


def test_a_long_series_is_never_cut_or_thinned():
    rain, flow = record(70_000)

    def whole(x, gain, keep):
        assert np.array_equal(x, rain)
        return tank_numpy(x, gain, keep)

    series = torchko.from_series(torchko.from_numpy(whole))
    fit = torchko.calibrate(series, rain, flow, START, nan_policy="omit", method="ls")
    expected = tank_numpy(rain, *fit.theta.numpy())
    np.testing.assert_allclose(fit.predict(rain).mean, expected)
    assert fit.params["keep"] == pytest.approx(0.7, abs=0.02)


def test_each_group_is_a_series_even_if_their_rows_alternate():
    records = [record(seed=1), record(seed=2)]
    rain, flow = np.stack(records, -1).reshape(2, -1)
    options = {"nan_policy": "omit", "method": "ls"}
    fit = torchko.calibrate(SERIES, rain, flow, START, groups=["a", "b"] * 60, **options)

    def residuals(theta):
        both = np.stack([y - tank_numpy(x, *theta) for x, y in records], -1).ravel()
        return both[~np.isnan(both)]

    best = optimize.least_squares(residuals, [1, 0.5])
    np.testing.assert_allclose(fit.residuals, best.fun, atol=1e-4)
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(copy.residuals, fit.residuals)


def test_active_dims_says_what_the_discrepancy_follows():
    rain, flow = record()
    x = np.c_[np.arange(len(rain)), rain]
    series = torchko.from_series(lambda x, gain, keep: tank(x[:, 1], gain, keep))
    fit = torchko.calibrate(series, x, flow, START, nan_policy="omit", active_dims=[1])
    np.testing.assert_allclose(fit.theta, calibrate().theta, rtol=1e-6)
    assert fit.lengthscale.tolist() == [np.inf, 2.5]
    assert fit.predict(x * [1, 0]).discrepancy.std() < 1e-12
    assert fit.plot().axes[0].get_xlabel() == "x0"
    pyplot.close("all")


def test_outputs_weights_priors_and_another_experiment_match_a_stacked_fit():
    rain, flow = record()
    seen = ~np.isnan(flow)
    std = np.linspace(0.1, 0.3, len(rain))
    both = torchko.from_series(lambda x, t: torch.stack([tank(x, *t), t[0] * x.cumsum(0)], 1))
    y = np.c_[flow, 2.001 * rain.cumsum()]
    experiments = [
        torchko.Experiment(both, rain, y, noise_std=np.c_[std, 50 * std]),
        torchko.Experiment(lambda x, t: t[1] * x, [1, 2, 3], [0.7, 1.5, 2], noise_std=0.05),
    ]
    priors = {"keep": torch.distributions.Normal(0.75, 2**-8)}
    fit = torchko.calibrate_joint(experiments, START, priors=priors, method="ls", nan_policy="omit")

    def stacked(theta):
        return np.r_[
            ((tank_numpy(rain, *theta) - flow) / std)[seen],
            (theta[0] - 2.001) * rain.cumsum() / (50 * std),
            (theta[1] * np.array([1, 2, 3]) - [0.7, 1.5, 2]) / 0.05,
            (theta[1] - 0.75) * 2**8,
        ]

    best = optimize.least_squares(stacked, [1, 0.5], ftol=1e-14)
    np.testing.assert_allclose(fit.theta, best.x, rtol=1e-6)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(best.jac.T @ best.jac), rtol=1e-4)


def test_a_kernel_and_weights():
    kernel = torchko.MaternKernel(2.5).double()
    kernel.lengthscale = 1.5
    options = {"lam": 0.01, "weights": np.linspace(1, 3, 60)}
    fits = [calibrate(kernel=kernel, **options), calibrate(lengthscale=1.5, **options)]
    np.testing.assert_allclose(fits[0].theta, fits[1].theta, rtol=1e-6)
    np.testing.assert_allclose(*(fit.predict([3.0, 0, 1]).std for fit in fits), rtol=1e-5)
    assert (fits[1].theta - calibrate(lengthscale=1.5, lam=0.01).theta).abs().max() > 1e-4


def test_reports_files_and_pickles(tmp_path):
    fit = calibrate()
    assert "keep" in str(fit)
    assert [axes.get_xlabel() for axes in fit.plot().axes] == ["row", "row"]
    pyplot.close("all")
    fit.save(tmp_path / "fit")
    for copy in (torchko.load(tmp_path / "fit", SERIES), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(copy.predict([3, 0, 1]).mean, fit.predict([3, 0, 1]).mean)
    with pytest.raises(ValueError, match="from_series"):
        torchko.load(tmp_path / "fit", tank)


def test_posterior():
    series = torchko.from_series(torchko.from_numpy(tank_numpy))
    bounds = {"gain": (1, 3), "keep": (0.4, 0.9)}
    options = {"bounds": bounds, "method": "ls", "nan_policy": "omit"}
    post = torchko.sample_posterior(series, *record(), draws=400, **options)
    fit = calibrate(method="ls")
    np.testing.assert_allclose(list(post.params.values()), fit.theta, atol=fit.stderr.max() / 2)
    steady = np.ones(1100)  # more rows than a posterior otherwise predicts at once
    expected = tank_numpy(steady, *fit.theta.numpy())
    copy = pickle.loads(pickle.dumps(post))
    np.testing.assert_allclose(copy.predict(steady).mean, expected, rtol=0.01)


def test_a_given_jacobian_gets_the_whole_series():
    rain, _ = record()
    calls = []

    def jacobian(x, theta):
        calls.append(x)
        unit = tank_numpy(x, 1.0, theta[1])
        return np.c_[unit, signal.lfilter([0, theta[0]], [1, -theta[1]], unit)]

    inner = torchko.from_numpy(lambda x, theta: tank_numpy(x, *theta), jac=jacobian)
    fit = calibrate(torchko.from_series(inner))
    np.testing.assert_allclose(fit.cov, calibrate().cov, rtol=1e-5)
    assert calls
    assert all(np.array_equal(x, rain) for x in calls)


def test_command_line(tmp_path, capsys):
    source = tmp_path / "tank.py"
    source.write_text(
        "import scipy.signal, torchko\n"
        "def run(x, gain, keep): return scipy.signal.lfilter([gain], [1, -keep], x)\n"
        "tank = torchko.from_series(torchko.from_numpy(run))\n"
    )
    table = tmp_path / "record.csv"
    pandas.DataFrame(dict(zip(("rain", "flow"), record()))).to_csv(table, index=False)
    command = ["calibrate", str(table), "--simulator", f"{source}:tank", "--json"]
    command += ["--x", "rain", "--y", "flow", "--nan-policy", "omit"]
    command += ["--param", "gain=1", "--param", "keep=0.5"]
    main(command)
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(calibrate().params, 1e-5)
    main([*command, "--replicates"])
    assert "from_series" in capsys.readouterr().err


RAIN, FLOW = (values[WARM_UP:30] for values in record())
REFUSED = {
    "dependent rows": lambda: calibrate(tank),
    "hidden": lambda: calibrate(lambda x, theta: SERIES(x, theta)),
    "hidden, and without memory at the start": lambda: torchko.calibrate(
        lambda x, theta: SERIES(x, theta), RAIN, FLOW, [1, 0]
    ),
    "l2": lambda: calibrate(method="l2"),
    "orthogonal": lambda: calibrate(method="orthogonal"),
    "SimulatorMean": lambda: torchko.SimulatorMean(SERIES, START),
    "compare": lambda: torchko.compare(SERIES, RAIN, FLOW, START),
    "expensive": lambda: torchko.calibrate_expensive(
        SERIES, RAIN, FLOW, bounds=[(0, 1)] * 2, budget=9
    ),
    "limit_theta": lambda: torchko.theory.limit_theta(SERIES, torch.sin, [(0, 1)], START),
    "on or off": lambda: torchko.calibrate(tank, 1.0 * (RAIN > 0), FLOW, START),
    "gap in y": lambda: torchko.calibrate(SERIES, *record(), START),
    "gap in x": lambda: torchko.calibrate(SERIES, *record()[::-1], START, nan_policy="omit"),
    "short output": lambda: calibrate(torchko.from_series(lambda x, theta: theta[0] * x[1:])),
    "random": lambda: calibrate(torchko.from_series(lambda x, t: t[0] * torch.rand_like(x))),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_from_series(case):
    with pytest.raises(ValueError, match="from_series"):
        REFUSED[case]()


def test_interpolation_is_refused_at_equal_rows():
    with pytest.raises(ValueError, match="repeated inputs"):
        calibrate(lam=0)


def hymod(x, cmax, b, alpha, slow, quick):
    full = cmax / (b + 1)
    cmax, full, power = float(cmax), float(full), float(b + 1)
    soil = 0.0
    runoff = []
    for rain, evaporation in x.tolist():
        wet = full * (1 - max(max(1 - soil / full, 0) ** (1 / power) - rain / cmax, 0) ** power)
        runoff.append(rain - (wet - soil))
        soil = max(wet * (1 - evaporation / full), 0)
    fast = alpha * np.array(runoff)
    for _ in range(3):
        fast = tank_numpy(fast, quick, 1 - quick)
    return (fast + tank_numpy((1 - alpha) * np.array(runoff), slow, 1 - slow)) * 1.783e6 / 86400


@pytest.mark.study
def test_hymod_with_a_year_of_warm_up_predicts_two_more_years():
    path = Path(os.environ.get("TORCHKO_DATA", "")) / "hymod" / "catchment.csv"
    if not path.exists():
        pytest.skip("TORCHKO_DATA does not hold the HYMOD record")
    table = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=(1, 2, 3))
    x, y = table[:, :2], table[:, 2]
    first, end = 366, 1096  # 2013 and 2014
    start = [412.33, 0.1725, 0.8127, 0.0404, 0.5592]
    bounds = [(1, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99)]
    series = torchko.from_series(torchko.from_numpy(hymod))
    options = {"bounds": bounds, "nan_policy": "omit", "starts": 1}
    fit = torchko.calibrate(series, x[:end], y[:end], start, method="ls", **options)
    errors = y - hymod(x, *fit.theta.numpy())
    np.testing.assert_allclose(fit.residuals, errors[first:end], atol=1e-9)
    np.testing.assert_allclose(fit.predict(x).mean[end:], (y - errors)[end:], atol=1e-9)
    # SciPy's least_squares, from this start with x_scale="jac", gives 8.023 and 8.335 l/s.
    assert np.sqrt(np.mean(errors[first:end] ** 2)) < 8.03
    assert np.sqrt(np.mean(errors[end:] ** 2)) < 8.4

    logs = torchko.calibrate(series, x[:end], y[:end], fit.params, transform="log", **options)
    low, high = logs.predict(x, observation_noise=True).interval()[end:].numpy().T
    assert (low > 0).all()
    assert np.mean((low < y[end:]) & (y[end:] < high)) > 0.87

    held = {name: torchko.Param(value, fixed=True) for name, value in fit.params.items()}
    options = {"nan_policy": "omit", "active_dims": [0]}
    fit = torchko.calibrate(series, x[:end], y[:end], held | {"alpha": 0.5}, **options)
    dry = fit.predict(x * [0, 1])
    assert dry.simulator.abs().max() < 1e-9
    assert dry.discrepancy.std() < 1e-9
