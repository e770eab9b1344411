"""noise="student", "ar1" and "proportional", and noise_cov."""

import cProfile
import math
import pickle
import pstats
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import ROOT
from scipy import optimize, signal, stats

import torchko
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.noise.family import LinearProblem, Pool, smooth
from torchko.inference.noise.learning import NoisePolicy, fit_with_noise
from torchko.inference.noise.proportional import ProportionalNoise
from torchko.results.fit import settings_of, solution_of
from torchko.results.goodness import chi_square

BENCHMARKS = ROOT / "examples" / "benchmarks"
KINDS = ["student", "ar1", "proportional"]
COUNT = 60
X = np.linspace(0, 4, COUNT)
TRUTH = 2 * np.exp(-0.7 * X)
SPOILT = [3, 11, 20]
COV = 0.02**2 * np.outer(1 + X, 1 + X) * np.exp(-np.abs(np.subtract.outer(X, X)) / 0.3)


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def numpy_decay(x, height, rate):
    return height * np.exp(-rate * x)


def line(x, theta):
    return theta[0] * x + theta[1]


def draws(seed=0, count=COUNT):
    return np.random.default_rng(seed).normal(size=count)


def serial_draws(seed=0, count=COUNT, rho=0.5):
    return signal.lfilter([math.sqrt(1 - rho**2)], [1, -rho], draws(seed, count))


def data(kind, seed=0):
    if kind == "proportional":
        return TRUTH * (1 + 0.05 * draws(seed))
    if kind != "student":
        return TRUTH + 0.02 * serial_draws(seed)
    y = TRUTH + 0.02 * draws(seed)
    y[SPOILT] += [1.4, -1.1, 0.9]
    return y


def option(kind):
    return {"noise_cov": COV} if kind == "known" else {"noise": kind}


def fit_of(kind, y=None, x=X, **options):
    y = data(kind) if y is None else y
    return torchko.calibrate(decay, x, y, [1, 1], **option(kind) | options)


def noise_of(fit, index=0):
    return solution_of(fit).problem.experiments[index].noise


def errors(fit):
    return fit.cov.diagonal().sqrt().numpy()


def distance(fit, theta):
    """In standard errors."""
    return np.max(np.abs(fit.theta.numpy() - np.asarray(theta)) / errors(fit))


def messages(result):
    return {found.code: found.message for found in result.diagnostics}


def test_student_is_the_maximum_of_the_t_likelihood():
    y = data("student")
    fit = fit_of("student", method="ls")
    (dof,) = noise_of(fit).dof

    def deviance(values):
        residuals = y - numpy_decay(X, *values[:2])
        return -2 * stats.t.logpdf(residuals, dof, scale=math.exp(values[2])).sum()

    best = optimize.minimize(deviance, [2, 0.7, -4], method="Nelder-Mead")
    assert distance(fit, best.x[:2]) < 0.15
    assert fit.noise_std == pytest.approx(math.exp(best.x[2]), rel=0.05)
    assert fit.log_likelihood == pytest.approx(-best.fun / 2, abs=0.15)
    assert fit.aic == pytest.approx(2 * 4 - 2 * fit.log_likelihood)
    assert fit.residuals.numpy() == pytest.approx(y - numpy_decay(X, *fit.theta.numpy()))


@pytest.mark.parametrize("method", ["ko", "ls", "l2", "sgasp", "orthogonal"])
def test_student_names_its_outliers_by_the_users_rows(method):
    y = data("student")
    y[[0, 5]] = np.nan
    fit = fit_of("student", y, method=method, nan_policy="omit")
    assert "rows 3, 11, 20 " in messages(fit)["outliers_discounted"]
    assert fit.theta.numpy() == pytest.approx([2, 0.7], abs=0.03)


@pytest.mark.parametrize("method", ["ko", "ls"])
@pytest.mark.parametrize(("row", "value"), [(0, 1e6), (30, -9999), (1, 1e30)])
def test_student_starts_robustly(method, row, value):
    y = TRUTH + 0.02 * draws()
    y[row] = value
    fit = fit_of("student", y, method=method)
    assert fit.theta.numpy() == pytest.approx([2, 0.7], abs=0.03)
    assert f"row {row} " in messages(fit)["outliers_discounted"]


def test_a_peak_that_the_simulator_knows_is_no_outlier():
    def peak(x, theta):
        return theta[0] + theta[1] * torch.exp(-(((x - X[30]) / 0.05) ** 2))

    y = peak(torch.tensor(X), [1, 50]).numpy() + 0.02 * draws()
    fit = torchko.calibrate(peak, X, y, [0, 1], noise="student", method="ls")
    assert distance(fit, [1, 50]) < 3
    assert "outliers_discounted" not in messages(fit)


def test_student_recovers_exact_data_from_their_outliers():
    y = TRUTH.copy()
    y[SPOILT] += 1
    assert fit_of("student", y, method="ls").theta.numpy() == pytest.approx([2, 0.7], rel=1e-8)


def test_student_sees_outliers_on_a_large_offset():
    """A clock that counts seconds since 1970, with a jitter of a millisecond."""
    y = 100 * X + 1e-3 * draws()
    y[SPOILT] += 0.05
    plain, clock = (
        torchko.calibrate(line, X, y + epoch, [100, epoch + 1], method="ls", noise="student")
        for epoch in (0, 1.7e9)
    )
    assert "rows 3, 11, 20 " in messages(clock)["outliers_discounted"]
    assert abs(clock.theta[0] - plain.theta[0]) < 0.1 * plain.stderr[0]
    assert clock.stderr.numpy() == pytest.approx(plain.stderr.numpy(), rel=0.01)


def test_a_wrong_simulator_is_taken_neither_for_outliers_nor_for_correlation():
    y = TRUTH + 0.4 * np.exp(-(((X - 2) / 0.4) ** 2)) + 0.01 * draws()
    robust = fit_of("student", y)
    assert "outliers_discounted" not in messages(robust)
    assert distance(robust, fit_of("normal", y).theta) < 0.1
    assert abs(noise_of(fit_of("ar1", y)).rho[0]) < 0.4


@pytest.mark.parametrize("adaptive", [False, True])
def test_loo_does_not_predict_an_outlier_from_itself(adaptive):
    fit = fit_of("student")
    held_out = fit.loo(adaptive=adaptive)
    assert held_out.mean.numpy() == pytest.approx(TRUTH, abs=0.04)
    new = fit.predict(X, observation_noise=True, adaptive=adaptive)
    assert held_out.std.numpy() == pytest.approx(new.std.numpy(), rel=0.1)


def test_too_many_outliers_are_a_warning():
    y = TRUTH + 0.02 * draws()
    y[::4] += 0.5 * (-1) ** np.arange(15)
    with pytest.warns(torchko.CalibrationWarning, match="discounted 15 of the 60"):
        fit_of("student", y, method="ls", noise_std=0.02)


def test_ar1_is_restricted_maximum_likelihood_across_gaps():
    y = 2 * X + 1 + 0.1 * serial_draws()
    y[[7, 8, 30]] = np.nan
    kept = np.flatnonzero(~np.isnan(y))
    design = np.column_stack([X, np.ones_like(X)])[kept]

    def solved(rho):
        matrix = rho ** np.abs(np.subtract.outer(kept, kept))
        information = design.T @ np.linalg.solve(matrix, design)
        theta = np.linalg.solve(information, design.T @ np.linalg.solve(matrix, y[kept]))
        residual = y[kept] - design @ theta
        return matrix, information, theta, residual @ np.linalg.solve(matrix, residual)

    def restricted(rho):
        matrix, information, _, misfit = solved(rho)
        log_det = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1]
        return (len(kept) - 2) * math.log(misfit) + log_det

    rho = optimize.minimize_scalar(restricted, bounds=(0, 0.99)).x
    matrix, information, theta, misfit = solved(rho)
    fit = torchko.calibrate(line, X, y, [1, 0], noise="ar1", method="ls", nan_policy="omit")
    assert noise_of(fit).rho[0] == pytest.approx(rho, abs=1e-4)
    assert fit.theta.numpy() == pytest.approx(theta, rel=1e-5)
    expected = misfit / (len(kept) - 2) * np.linalg.inv(information)
    assert fit.cov.numpy() == pytest.approx(expected, rel=1e-3)
    density = stats.multivariate_normal(design @ theta, misfit / len(kept) * matrix)
    assert fit.log_likelihood == pytest.approx(density.logpdf(y[kept]), abs=1e-3)
    assert fit.bic == pytest.approx(4 * math.log(len(kept)) - 2 * fit.log_likelihood)


def test_ar1_follows_the_rows_of_each_group_when_they_interleave():
    y = np.stack([data("ar1", seed) for seed in (0, 1)])
    labels = np.array([["a"], ["b"]]).repeat(len(X), 1)
    x = np.stack([X, X])
    apart = fit_of("ar1", y.ravel(), x.ravel(), groups=labels.ravel(), method="ls")
    mixed = fit_of("ar1", y.T.ravel(), x.T.ravel(), groups=labels.T.ravel(), method="ls")
    assert noise_of(mixed).rho == pytest.approx(noise_of(apart, 1).rho)
    assert mixed.aic == pytest.approx(2 * 4 - 2 * apart.log_likelihood)


@pytest.mark.parametrize("series", [False, True])
def test_interleaved_groups_with_gaps_are_their_own_experiments(series):
    """A gap counts as a step of its own group alone, and a group without values is left out."""
    simulator = decay
    x = X
    if series:
        simulator = torchko.from_series(lambda steps, theta: decay(steps.cumsum(0), theta))
        x = np.full(len(X), X[1])
    y = np.column_stack([data("ar1", 0), np.full(len(X), np.nan), data("ar1", 1)])
    y[[4, 5, 30], [0, 0, 2]] = np.nan
    options = {"noise": "ar1", "nan_policy": "omit"}
    labels = np.tile([10, 5, 9], len(X))
    table = torchko.calibrate(simulator, x.repeat(3), y.ravel(), [1, 1], groups=labels, **options)
    apart = [torchko.Experiment(simulator, x, y[:, column]) for column in (2, 0)]
    joint = torchko.calibrate_joint(apart, [1, 1], **options)
    assert table.log_likelihood == pytest.approx(joint.log_likelihood)
    assert noise_of(table, 1).rho == pytest.approx(noise_of(joint, 1).rho)


def test_ar1_warns_of_a_drift():
    with pytest.warns(torchko.CalibrationWarning, match="too few to tell the noise from a drift"):
        fit_of("ar1", TRUTH + 0.1 * np.sin(3 * X) + 0.001 * draws(), method="ls")


def test_proportional_weights_follow_the_fit_and_not_the_data():
    x = np.linspace(1, 10, 2000)
    y = 3 * x * (1 + 0.3 * draws(count=len(x)))
    fit = torchko.calibrate(lambda x, a: a[0] * x, x, y, [1], noise="proportional", method="ls")
    assert distance(fit, [np.mean(y / x)]) < 0.5  # weights from y would lie 25 errors lower
    new = fit.predict([2, 10], observation_noise=True)
    assert new.std.numpy() == pytest.approx([0.3 * 6, 0.3 * 30], rel=0.05)
    spread = fit.noise_std * noise_of(fit).learnt[:, 0].rsqrt().numpy()
    expected = stats.norm.logpdf(y, fit.theta.item() * x, spread).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("method", ["ko", "ls"])
def test_proportional_learns_a_floor_where_the_signal_crosses_zero(method):
    x = np.linspace(-5, 5, 301)
    y = 2 * x + np.hypot(0.1 * 2 * x, 0.2) * draws(count=len(x))
    fit = torchko.calibrate(line, x, y, [1, 1], noise="proportional", method=method)
    assert distance(fit, [2, 0]) < 3
    new = fit.predict([0, -5], observation_noise=True)
    assert new.std.numpy() == pytest.approx([0.2, 1.02], rel=0.25)


def test_proportional_counts_the_error_of_the_fitted_signal():
    """The noise follows signal² + the signal's own variance + floor², here for a weighted line."""
    x = np.linspace(-5, 5, 21)
    y = 2 * x * (1 + 0.1 * draws(count=len(x)))
    weights = 1 / (1 + x**2)
    fit = torchko.calibrate(line, x, y, [1, 1], weights=weights, method="ls")
    solution = solution_of(fit)
    linear = LinearProblem.of(solution)
    smoothed = smooth(linear, [solution.outputs[0].covariance])
    shape = ProportionalNoise.update(Pool(linear, settings_of(fit), [0], smoothed))

    design = np.c_[x, np.ones(len(x))]
    signal = design @ fit.theta.numpy()
    cov = np.mean(weights * (y - signal) ** 2) * np.linalg.inv(design.T * weights @ design)
    mean_square = signal**2 + np.sum(design @ cov * design, 1) + shape["floor"] ** 2
    assert shape["level"] ** 2 / shape["learnt"].numpy() == pytest.approx(mean_square)


@pytest.mark.parametrize("method", ["ko", "ls"])
def test_proportional_follows_a_signal_over_five_decades(method):
    y = 2 * np.exp(-3 * X) * (1 + 0.05 * draws())
    fit = fit_of("proportional", y, method=method)
    assert distance(fit, [2, 3]) < 3
    new = fit.predict(X, observation_noise=True, adaptive=True)
    assert np.median((new.std / new.mean).numpy()) == pytest.approx(0.05, rel=0.4)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
def test_noise_cov_agrees_with_curve_fit(unit):
    y = TRUTH + np.linalg.cholesky(COV) @ draws()
    theta, cov = optimize.curve_fit(numpy_decay, X, y, [1, 1], sigma=COV, absolute_sigma=True)
    fit = torchko.calibrate(decay, X, unit * y, [unit, 1], noise_cov=unit**2 * COV, method="ls")
    units = np.array([unit, 1])
    assert fit.theta.numpy() / units == pytest.approx(theta, rel=1e-5)
    assert fit.cov.numpy() / np.outer(units, units) == pytest.approx(cov, rel=1e-4)
    residual = y - numpy_decay(X, *theta)
    assert chi_square(solution_of(fit)) == pytest.approx(
        residual @ np.linalg.solve(COV, residual), rel=1e-6
    )
    density = stats.multivariate_normal(cov=COV).logpdf(residual) - len(X) * math.log(unit)
    assert fit.log_likelihood == pytest.approx(density, abs=1e-5)


def test_noise_cov_follows_the_order_of_the_rows_and_their_gaps():
    y = data("known")
    order = np.random.default_rng(0).permutation(len(X))
    kept = np.sort(order[2:])
    expected = fit_of("known", y[kept], X[kept], noise_cov=COV[np.ix_(kept, kept)])
    cov = COV.copy()
    y[order[0]] = cov[order[1]] = cov[:, order[1]] = np.nan
    fit = fit_of("known", y[order], X[order], noise_cov=cov[order][:, order], nan_policy="omit")
    assert distance(fit, expected.theta) < 1e-3
    assert chi_square(solution_of(fit)) == pytest.approx(
        chi_square(solution_of(expected)), rel=1e-4
    )


def changed(row, column, value):
    cov = COV.copy()
    cov[row, column] = value
    return cov


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "cauchy"}, "noise must be"),
        ({"noise_cov": COV[1:, 1:]}, r"must have shape \(60, 60\)"),
        ({"noise_cov": np.linalg.cholesky(COV)}, "symmetric"),
        ({"noise_cov": 1e-30 * changed(2, 5, 0)}, "symmetric, but is not in rows 2, 5"),
        ({"noise_cov": np.ones_like(COV)}, "positive definite"),
        ({"noise_cov": changed(4, 4, 0)}, "diagonal of noise_cov must be positive"),
        ({"noise_cov": changed(2, 5, np.nan), "nan_policy": "omit"}, "NaN or inf in row 2"),
        ({"noise_cov": COV, "noise_std": 1}, "leave noise_std out"),
        ({"noise_cov": COV, "weights": 1}, "leave weights out"),
        ({"noise_cov": COV, "noise": "ar1"}, 'leave noise="ar1" out'),
        ({"noise_cov": COV, "lam": 0.1}, "noise_cov"),
        ({"noise_cov": COV, "groups": X > 2}, "correlates rows of the groups"),
        ({"noise_std": COV}, "as noise_cov"),
        ({"noise": "proportional", "noise_std": 1}, "already gives the spread"),
        ({"noise": "student", "lam": 0}, "lam=0 is for data without noise"),
        ({"noise": "ar1", "groups": X > 3.8}, "needs at least 7 values"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        torchko.calibrate(decay, X, data("ar1"), [1, 1], **options)


@pytest.mark.parametrize("kind", KINDS)
def test_results_do_not_depend_on_units(kind):
    fit = fit_of(kind)
    scaled = torchko.calibrate(decay, 1e6 * X, 1e-9 * data(kind), [1e-9, 1e-6], noise=kind)
    assert distance(fit, scaled.theta.numpy() * [1e9, 1e6]) < 0.01
    assert errors(scaled) * [1e9, 1e6] == pytest.approx(errors(fit), rel=0.01)


@pytest.mark.parametrize("kind", ["student", "proportional"])
def test_results_do_not_depend_on_the_order_of_replicated_rows(kind):
    x = np.tile(X, 2)
    y = np.concatenate([data(kind), data(kind, 1)])
    order = np.random.default_rng(0).permutation(len(x))
    assert distance(fit_of(kind, y, x), fit_of(kind, y[order], x[order]).theta) < 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_several_outputs_with_gaps_and_weights(kind):
    def both(x, theta):
        return torch.stack([decay(x, theta), 100 * decay(x, theta)], 1)

    y = np.column_stack([data(kind), 100 * data(kind, 1)])
    y[[5, 40], [0, 1]] = np.nan
    fit = torchko.calibrate(both, X, y, [1, 1], noise=kind, weights=7.0, nan_policy="omit")
    assert distance(fit, [2, 0.7]) < 3.5
    assert fit.predict([1.0], observation_noise=False).std.isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_series_gives_the_fit_of_the_same_curve(kind):
    series = torchko.from_series(lambda steps, theta: decay(steps.cumsum(0) - steps[0], theta))
    steps = np.full(len(X), X[1])
    fit = torchko.calibrate(series, steps, data(kind), [1, 1], noise=kind, method="ls")
    assert distance(fit, fit_of(kind, method="ls").theta) < 0.02


def test_each_experiment_has_its_own_kind():
    experiments = [torchko.Experiment(decay, X, data(kind), noise=kind) for kind in KINDS]
    fit = torchko.calibrate_joint(pickle.loads(pickle.dumps(experiments)), [1, 1])
    assert distance(fit, [2, 0.7]) < 3
    assert "rows 3, 11, 20 " in messages(fit)["outliers_discounted"]
    assert noise_of(fit, 1).rho[0] > 0.3


def test_calibrate_joint_gives_one_kind_to_all():
    experiments = [torchko.Experiment(decay, X, data("student", seed)) for seed in (0, 1)]
    fit = torchko.calibrate_joint(experiments, [1, 1], noise="student", method="ls")
    assert fit.theta.numpy() == pytest.approx([2, 0.7], abs=0.03)
    experiments.append(torchko.Experiment(decay, X, data("ar1"), noise="ar1"))
    with pytest.raises(ValueError, match='has noise="ar1"'):
        torchko.calibrate_joint(experiments, [1, 1], noise="student")


@pytest.mark.parametrize("kind", [*KINDS, "known"])
def test_the_noise_is_saved_and_pickled_but_is_no_model(kind, tmp_path):
    y = data(kind)
    y[5] = np.nan
    fit = fit_of(kind, y, nan_policy="omit")
    fit.save(tmp_path / "fit.torchko")
    expected = fit.predict([0.5, 3], observation_noise=True).interval().numpy()
    for copy in (torchko.load(tmp_path / "fit.torchko", decay), pickle.loads(pickle.dumps(fit))):
        assert copy.predict([0.5, 3], observation_noise=True).interval() == pytest.approx(expected)
        assert str(copy) == str(fit)
    with pytest.raises(ValueError, match=r"fit\.model cannot hold noise"):
        _ = fit.model


def test_a_fit_that_does_not_settle_says_so():
    fit = fit_of("student", method="ls")
    hurried = NoisePolicy(most_rounds=1)
    solution = fit_with_noise(fit_problem, solution_of(fit).problem, settings_of(fit), hurried)
    assert fit.converged
    assert not solution.converged
    assert "kept changing" in messages(solution)["noise_not_settled"]


@pytest.mark.parametrize(("kind", "learns"), [("normal", False), ("known", False), ("ar1", True)])
def test_only_a_learnt_noise_pays_for_the_learner(kind, learns):
    fit_of(kind, method="ls")  # so that nothing is left to import
    with cProfile.Profile() as profile:
        fit_of(kind, method="ls")
    files = {Path(file) for file, _, _ in pstats.Stats(profile).stats}
    assert any(file.match("torchko/inference/noise/*") for file in files) == learns


def test_compare_takes_the_noise():
    y = 2 * X[:24] + 0.7 + data("student")[:24] - TRUTH[:24]
    result = torchko.compare(line, X[:24], y, [1, 1], noise="student", folds=2, lam=1e-4)
    assert len(result.fits) == 5
    for fit in result.fits.values():
        assert fit.theta.numpy() == pytest.approx([2, 0.7], abs=0.03)


@pytest.mark.study
def test_a_budget_is_spent_near_the_robust_fit():
    y = data("student")
    y[SPOILT] += 20
    bounds = {"height": (1, 4), "rate": (0.4, 1)}
    fit = torchko.calibrate_expensive(
        numpy_decay, X, y, bounds=bounds, budget=12, noise="student", method="ls"
    )
    assert fit.theta.numpy() == pytest.approx([2, 0.7], abs=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_has_the_noise_of_the_fit(kind):
    fit = fit_of(kind, method="ls")
    posterior = torchko.sample_posterior(
        decay, X, data(kind), bounds=[(1, 3), (0.3, 1)], noise=kind, method="ls", draws=1000
    )
    assert distance(fit, list(posterior.params.values())) < 0.3
    new = [result.predict([0.5, 3], observation_noise=True) for result in (posterior, fit)]
    assert new[0].std.numpy() == pytest.approx(new[1].std.numpy(), rel=0.06)


@pytest.fixture(scope="module")
def benchmark():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(BENCHMARKS)
        yield runpy.run_path(str(BENCHMARKS / "noise.py"))


@pytest.mark.study
@pytest.mark.parametrize("case", ["student, 5% outliers", "ar1", "proportional", "noise_cov"])
def test_bands_hold_on_a_wrong_simulator(benchmark, case):
    ((default, adaptive, new),) = benchmark["band_coverage"](*benchmark["CASES"][case], 3, ["wong"])
    assert min(default, adaptive) > 0.85
    assert 0.9 < new < 0.99


@pytest.mark.study
def test_outliers_cost_student_little(benchmark):
    assert benchmark["cost_of_outliers"]("student", 6, ["bayarri"]).item() < 1.2
