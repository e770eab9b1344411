"""Fits that `curve_fit` gets right, on dates, on bounds and through noise, and what they cost."""

import runpy

import numpy as np
import pytest
import torch
from reference import ROOT, close, wave, wave_data
from scipy import integrate, optimize, special

import torchko

BENCHMARKS = ROOT / "examples" / "benchmarks"
quiet = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")


@pytest.fixture
def benchmark_script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return lambda name: runpy.run_path(str(BENCHMARKS / name))


def codes(fit):
    return [found.code for found in fit.diagnostics]


@pytest.mark.study
def test_ordinary_fits_are_never_worse_than_curve_fit(benchmark_script):
    script = benchmark_script("ordinary_fits.py")
    outcomes = script["run_cases"]([0], every=5)
    assert {
        case: found for case, found in outcomes.items() if found not in script["NO_FAULT"]
    } == {}
    assert list(outcomes.values()).count("right") > 20


@quiet
@pytest.mark.parametrize("start", [0.01, 0.05, 0.1, 0.25, 0.3])
@pytest.mark.parametrize("high", [0.35, 0.45, 0.5])
def test_an_optimum_on_a_bound(start, high):
    x = np.linspace(0.1, 3, 12)
    y = 2 * np.exp(-0.7 * x) + 0.03 * np.sin(7 * x)
    bounds = [(0.5, 4), (0, high)]
    fit = torchko.calibrate(
        lambda x, t: t[0] * torch.exp(-t[1] * x), x, y, [2, start], bounds=bounds, method="ls"
    )
    shape = np.exp(-high * x)
    close(fit.theta, [shape @ y / (shape @ shape), high], 1e-12)
    assert codes(fit) == ["on_bound"]


def dip(lib, x, theta):
    return theta[3] - theta[0] * lib.exp(-0.5 * ((x - theta[1]) / theta[2]) ** 2)


def orbit(lib, x, theta):
    return theta[3] + theta[0] * lib.sin((x - theta[1]) / theta[2])


@quiet
@pytest.mark.parametrize("method", ["ls", "ko", "l2"])
@pytest.mark.parametrize("lib", [torch, np], ids=["torch", "numpy"])
@pytest.mark.parametrize(("model", "shift"), [(dip, 2459000.5), (orbit, 1.7e9), (dip, -5e9)])
def test_shifting_a_parameter_changes_nothing_but_the_shift(model, shift, lib, method, tmp_path):
    x = (np.linspace(-4, 4, 40) + shift) - shift
    y = model(np, x, [0.2, 0.25, 0.6, 1]) + np.random.default_rng(0).normal(0, 0.005, 40)
    simulator = (torchko.from_numpy if lib is np else lambda f: f)(lambda x, t: model(lib, x, t))
    plain = torchko.calibrate(
        lambda x, t: model(torch, x, t), x, y, [0.15, 0, 0.62, 1], method=method
    )
    fit = torchko.calibrate(simulator, x + shift, y, [0.15, shift, 0.62, 1], method=method)
    assert fit.converged
    close(
        (fit.theta.numpy() - [0, shift, 0, 0] - plain.theta.numpy()) / plain.stderr.numpy(),
        0,
        atol=1e-3,
    )
    close(fit.stderr, plain.stderr, 1e-3)
    fit.save(tmp_path / "fit")
    close(torchko.load(tmp_path / "fit", simulator).stderr, fit.stderr, 1e-9)


@pytest.mark.parametrize("digits", [4, 7])
def test_rounded_output_needs_no_step_from_the_user(digits):
    x, y = wave_data()
    rounded = torchko.from_numpy(lambda x, t: (t[0] * np.sin(t[1] * x)).round(digits))
    fit, exact = (torchko.calibrate(f, x, y, [1, 1.3]) for f in (rounded, wave))
    close((fit.theta - exact.theta) / exact.stderr, 0, atol=0.02)
    close(fit.stderr, exact.stderr, 0.01)


def test_float32_keeps_its_gradient_in_fits_and_in_training():
    calls = []

    def single(x, theta):
        calls.append(theta.requires_grad)
        return wave(x.float(), theta.float())

    x, y = wave_data()
    fit, exact = (torchko.calibrate(f, x, y, [1, 1.3]) for f in (single, wave))
    close((fit.theta - exact.theta) / exact.stderr, 0, atol=1e-3)
    close(fit.stderr, exact.stderr, 1e-4)
    calls.clear()
    fit.predict([1.0])
    assert calls == [True]
    model = torchko.KOModel(x, y, single, [1, 1.3])
    model(torch.tensor(x)).mean.sum().backward()
    assert model.mean_module.raw_theta.grad.abs().min() > 0


def prey(times, *rates, **tolerance):
    a, b, c, d = rates
    assert max(np.abs(np.log(np.abs(rates) / np.array([0.55, 0.028, 0.8, 0.024])))) < 1.5

    def flow(_, state):
        return [state[0] * (a - b * state[1]), state[1] * (d * state[0] - c)]

    return integrate.solve_ivp(flow, (0, 20), [30, 4], t_eval=times, **tolerance).y[0]


def loose_fit(seed):
    """On solve_ivp's default tolerance; with the estimate and the errors of a tight solver."""

    def tight(times, *rates):
        return prey(times, *rates, rtol=1e-8, atol=1e-8, method="DOP853")

    times = np.linspace(0, 20, 21)
    y = tight(times, 0.55, 0.028, 0.8, 0.024) + np.random.default_rng(seed).normal(0, 2, 21)
    theta, cov = optimize.curve_fit(tight, times, y, [0.55, 0.028, 0.8, 0.024])
    fit = torchko.calibrate(LOOSE, times, y, [0.5, 0.025, 0.85, 0.025], method="ls")
    return fit, theta, np.sqrt(np.diag(cov))


LOOSE = torchko.from_numpy(lambda times, rates: prey(times, *rates))


@quiet
def test_a_loose_solver_is_warned_of_and_is_never_run_far_away(tmp_path):
    """Where such a fit ends depends on rounding, so its errors are judged over many data sets."""
    fit, _, _ = loose_fit(0)
    assert "noisy_simulator" in codes(fit)
    assert fit.stderr.isfinite().all()
    fit.save(tmp_path / "fit")
    close(torchko.load(tmp_path / "fit", LOOSE).stderr, fit.stderr, 1e-9)


@quiet
@pytest.mark.study
def test_a_loose_solver_gives_honest_errors():
    gaps, ratios = [], []
    for fit, theta, stderr in map(loose_fit, range(12)):
        gaps.append(np.abs((fit.theta.numpy() - theta) / stderr).max())
        ratios.append(fit.stderr.numpy() / stderr)
        assert "noisy_simulator" in codes(fit) or np.abs(ratios[-1] - 1).max() < 0.15
    assert np.median(gaps) < 1
    close(np.median(ratios, axis=0), 1, 0.3)


@pytest.mark.parametrize("lib", [torch, np], ids=["torch", "numpy"])
def test_a_kink_is_not_taken_for_noise(lib):
    x = np.linspace(0, 10, 200)
    y = 1 + 2 * np.clip(x - 4.01, 0, None) + np.random.default_rng(0).normal(0, 0.05, 200)

    def hinge(x, theta):
        return theta[0] + theta[1] * (x - theta[2]).clip(0)

    simulator = torchko.from_numpy(hinge) if lib is np else hinge
    fit = torchko.calibrate(simulator, x, y, [0, 1, 5], method="ls")
    theta, cov = optimize.curve_fit(lambda x, *theta: hinge(x, theta), x, y, [0, 1, 5])
    close(fit.theta, theta, 1e-6)
    close(fit.stderr, np.sqrt(np.diag(cov)), 1e-3)


@pytest.mark.parametrize(
    ("name", "in_scipy", "in_torch"),
    [
        (
            "bessel_j1",
            lambda x, a, b: a * special.j1(b * x),
            lambda x, t: t[0] * torch.special.bessel_j1(t[1] * x),
        ),
        (
            "gammainc",
            lambda x, a, b: special.gammainc(a, x / b),
            lambda x, t: torch.special.gammainc(t[0], x / t[1]),
        ),
    ],
)
def test_differences_stand_in_where_torch_has_no_derivative(name, in_scipy, in_torch):
    x = np.linspace(0.05, 10, 40)
    y = in_scipy(x, 2.5, 1.2) + np.random.default_rng(0).normal(0, 0.01, 40)
    theta, cov = optimize.curve_fit(in_scipy, x, y, [2, 1.1])
    fit = torchko.calibrate(in_torch, x, y, [2, 1.1], method="ls")
    close(fit.theta, theta, 1e-5)
    close(fit.stderr, np.sqrt(np.diag(cov)), 1e-3)
    assert codes(fit) == ["no_derivative"]
    assert name in str(fit)

    mean = torchko.SimulatorMean(in_torch, [2, 1.1])
    mean(torch.tensor(x)[:, None]).sum().backward()
    slope = (in_scipy(x, 2, 1.1 + 1e-6) - in_scipy(x, 2, 1.1 - 1e-6)).sum() / 2e-6
    close(mean.raw_theta.grad[1], slope * 1.1 * np.sqrt(2), 1e-4)


def test_a_slightly_wrong_gradient_gives_way_to_differences():
    x, y = wave_data()
    fit = torchko.calibrate(
        lambda x, t: 0.95 * wave(x, t) + 0.05 * wave(x, t.detach()), x, y, [1, 1.3]
    )
    close(fit.cov, torchko.calibrate(wave, x, y, [1, 1.3]).cov, 1e-6)


@pytest.mark.parametrize("method", ["ls", "ko"])
def test_a_fit_worse_than_a_constant_says_so(method):
    x = np.linspace(0, 100, 300)
    with pytest.warns(torchko.CalibrationWarning, match="worse than a constant"):
        torchko.calibrate(
            lambda x, t: torch.sin(t[0] * x), x, np.sin(1.759 * x), [1.5], method=method
        )


def test_nan_met_in_the_search_is_named_with_its_place():
    x = np.linspace(1, 5, 20)
    y = np.sqrt(np.clip(x - 1.3, 0, None)) + np.random.default_rng(0).normal(0, 0.01, 20)
    with pytest.warns(torchko.CalibrationWarning, match=r"NaN or inf at x = 1\.0 for .*onset = 1"):
        torchko.calibrate(
            lambda x, t: t[0] * torch.sqrt(x - t[1]), x, y, {"a": 1, "onset": 0}, method="ls"
        )


def test_nan_within_the_interval_of_a_converged_fit_warns():
    x = np.linspace(0, 1, 10)
    y = 1.2 * x + np.random.default_rng(0).normal(0, 0.3, 10)
    wall = 1.02 * np.log(x @ y / (x @ x))

    def walled(x, theta):
        return theta[0].exp() * x + (torch.nan if theta[0] > wall else 0)

    with pytest.warns(torchko.CalibrationWarning, match="within 2 standard errors"):
        assert torchko.calibrate(walled, x, y, [wall - 0.3], method="ls").converged


@pytest.mark.parametrize("lib", [torch, np], ids=["torch", "numpy"])
def test_a_jump_is_not_blamed_on_the_data(lib):
    def step(x, theta):
        return lib.where(x < theta[0], theta[1], theta[2])

    x = np.arange(1000.0)
    y = np.random.default_rng(0).random(1000) - 10 * (x < 250)
    simulator = torchko.from_numpy(step) if lib is np else step
    with pytest.warns(torchko.CalibrationWarning, match="jumps as edge changes"):
        fit = torchko.calibrate(
            simulator, x, y, {"edge": 400.3, "left": 1, "right": 1}, method="ls"
        )
    assert codes(fit) == ["discontinuous"]


def test_large_residuals_converge_fast():
    """Gauss–Newton converges at the rate 0.9 here (Fletcher's example), and needs 200 steps."""
    calls = []

    def simulator(x, theta):
        calls.append(theta)
        return torch.where(x == 0, theta[0], 0.9 * theta[0] ** 2 + theta[0])

    fit = torchko.calibrate(simulator, [0, 1], [-1, 1], [0.1], noise_std=1, method="ls")
    close(fit.theta, 0, atol=1e-8)
    assert len(calls) < 25


@quiet
def test_solves_are_few_beside_a_hand_written_loop(benchmark_script):
    script = benchmark_script("solves.py")
    count, simulator = script["count"], script["simulator"]
    x, y = script["measurements"](0, 0.5, "cpu")
    by_hand, theta = count(script["hand_written"], x, y, 2)
    options = {"bounds": [(-2, 2)] * 2, "method": "ls"}
    one_start, fit = count(torchko.calibrate, simulator, x, y, [0, 0], starts=1, **options)
    close(fit.theta, theta, 1e-4)
    assert one_start <= 2.5 * by_hand
    assert count(torchko.calibrate, simulator, x, y, **options)[0] <= 8 * by_hand


@quiet
@pytest.mark.parametrize("seed", range(6))
def test_a_narrow_valley_that_runs_into_bounds_is_followed_to_its_end(seed):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, 30)
    units = np.logspace(-6, 6, 8)
    decays = np.exp(-np.outer(x, np.arange(8)))
    y = decays @ rng.uniform(0.5, 2, 8) + 1e-3 * rng.normal(size=30)
    expected = optimize.lsq_linear(decays, y, (0.1, 10), "bvls", tol=1e-14, max_iter=200)
    runs = []

    def simulator(x, theta):
        runs.append(1)
        return torch.exp(-x[:, None] * torch.arange(8)) @ (theta / torch.tensor(units))

    bounds = [(0.1 * unit, 10 * unit) for unit in units]
    fit = torchko.calibrate(simulator, x, y, units, bounds=bounds, method="ls", starts=1)
    assert fit.converged
    close(fit.theta.numpy() / units, expected.x, 1e-5)
    assert len(runs) < 40


@quiet
@pytest.mark.parametrize(("amplitude", "warns"), [(1.0, True), (5.0, False)])
def test_an_optimum_that_one_start_found_among_many_like_it_is_doubted(amplitude, warns):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 40)
    y = amplitude * np.sin(50 * x) + rng.normal(size=40)
    fit = torchko.calibrate(
        lambda x, t: t[0] * torch.sin(t[1] * x), x, y, bounds=[(0, 9), (1, 300)], method="ls"
    )
    assert ("seldom_found" in codes(fit)) == warns
    assert abs(fit.theta[1] - 50) < 1
