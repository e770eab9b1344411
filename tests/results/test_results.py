"""Residuals, correlations, criteria and derived quantities, against lmfit and closed forms."""

import json
import math
import pickle

import lmfit
import numpy as np
import pytest
import torch
from reference import close, line, wave, wave_data
from scipy import stats
from torch.distributions import Normal

import torchko
from torchko import Param
from torchko.results import export

X = np.linspace(0.5, 10, 30)
NOISE = np.random.default_rng(0).normal(size=30)
STD = np.linspace(0.05, 0.15, 30)
Y = 1 + 2 * X + STD * NOISE


def fit_line(theta0=None, **options):
    return torchko.calibrate(line, X, Y, theta0 or {"a": 1, "b": 1}, method="ls", **options)


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x) + theta[2]


def saturation(x, theta):
    return theta[0] * x / (1e9 * theta[1] + x) + theta[2]


def peak(x, theta):
    return theta[0] * torch.exp(-((x - theta[1]) ** 2) / 4) + theta[2]


@pytest.mark.parametrize(
    ("simulator", "truth", "expression", "options"),
    [
        (decay, (5, 0.4, 0.5), "log(2) / b", {}),
        (saturation, (6, 2e-9, 0.1), "a / b", {"weights": STD**-2}),
        (peak, (3, 5, 1), "sqrt(a) * b + c", {"noise_std": STD}),
    ],
)
def test_a_fit_agrees_with_lmfit(simulator, truth, expression, options):
    def values(theta):
        return simulator(torch.tensor(X), theta).numpy()

    a, b, c = truth
    y = values(truth) + STD * NOISE
    std = STD if options else np.ones(30)
    known = "noise_std" in options
    parameters = lmfit.create_params(a=a, b=b, c={"value": c, "vary": False})
    parameters.add("derived", expr=expression)
    theirs = lmfit.minimize(
        lambda given: (y - values([given[name].value for name in "abc"])) / std,
        parameters,
        scale_covar=not known,
        xtol=1e-13,
        ftol=1e-13,
    )
    theta0 = {"a": 1.2 * a, "b": Param(0.9 * b, log=True), "c": Param(c, fixed=True)}
    fit = torchko.calibrate(simulator, X, y, theta0, method="ls", **options)

    close(fit.theta, [theirs.params[name].value for name in "abc"], 1e-6)
    close(fit.stderr, [theirs.params[name].stderr for name in "abc"], 1e-4)
    corr = theirs.params["a"].correl["b"]
    close(fit.corr, [[1, corr, 0], [corr, 1, 0], [0, 0, 1]], atol=1e-4)
    close(fit.residuals, theirs.residual * std, atol=1e-5)
    derived = fit.derive(lambda theta: eval(expression, vars(math).copy(), dict(zip("abc", theta))))
    close(derived.mean, theirs.params["derived"].value, 1e-6)
    close(derived.std, theirs.params["derived"].stderr, 1e-4)
    constant = np.log(2 * np.pi * std**2).sum()
    if known:
        deviance = theirs.chisqr + constant
        close([fit.aic, fit.bic], [deviance + 4, deviance + 2 * math.log(30)])
        assert f"chi-square {theirs.chisqr:.6g} on 28 degrees" in str(fit)
    else:
        close(fit.aic, theirs.aic + 30 + constant + 2)
        close(fit.bic, theirs.bic + 30 + constant + math.log(30))


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 3),
        ({"lam": "ml"}, 4),
        ({"lam": "ml", "lengthscale": "learn"}, 5),
        ({"noise_std": 0.1}, 3),
        ({"method": "ls", "groups": np.arange(30) % 3}, 3),
        ({"groups": np.arange(30) % 2}, 4),
    ],
)
def test_the_criteria_count_what_was_estimated(options, count):
    fit = torchko.calibrate(line, X, Y + np.sin(X), [1, 2], **options)
    close(fit.aic + 2 * fit.log_likelihood, 2 * count)
    close(fit.bic + 2 * fit.log_likelihood, math.log(30) * count)


def test_residuals_keep_the_rows_of_a_table_with_groups_replicates_and_gaps():
    def pair(x, theta):
        return torch.stack([line(x, theta), theta[1] * x], 1)

    x = np.random.default_rng(1).permutation(X.round())
    y = np.c_[1 + 2 * x + NOISE, 2 * x - NOISE[::-1]]
    y[3, 0] = y[7] = np.nan
    for groups in (None, np.arange(30) % 3):
        fit = torchko.calibrate(pair, x, y, [1, 2], method="ls", groups=groups, nan_policy="omit")
        expected = np.delete(y - pair(torch.tensor(x), fit.theta).numpy(), 7, 0)
        np.testing.assert_allclose(fit.residuals, expected, atol=1e-12)
        close(export.as_plain(fit)["rmse"], np.nanmean(expected**2, 0) ** 0.5)


def test_residuals_of_several_experiments_come_by_name():
    experiments = [
        torchko.Experiment(line, X[:10], Y[:10], name="early"),
        torchko.Experiment(line, X[10:], Y[10:]),
    ]
    fit = torchko.calibrate_joint(experiments, [1, 2])
    assert list(fit.residuals) == ["early", "experiment 1"]
    close(fit.residuals["early"], Y[:10] - line(X[:10], fit.theta.numpy()), atol=1e-12)


def test_a_group_is_found_by_its_label_and_never_by_its_position():
    fit = fit_line({"a": Param(1, per_experiment=True), "b": 1}, groups=[1, 5] * 15)
    for label in (1, 1.0, np.int64(1), "1"):
        close(fit.predict([0], experiment=label).mean, [fit.params["a[1]"]])
    assert len(fit.loo(experiment=5).mean) == 15
    for label in (0, None):
        with pytest.raises(ValueError, match="one of the labels in groups"):
            fit.predict([0], experiment=label)


def test_the_frame_and_the_summary_know_fixed_and_log_parameters():
    fit = fit_line({"a": Param(1, fixed=True), "b": Param(1, log=True)})
    frame = fit.to_frame(0.9)
    assert frame.loc["a"].tolist() == [1, 0, 1, 1, True]
    b, stderr = frame.loc["b", ["estimate", "stderr"]]
    factor = math.exp(stats.t.ppf(0.95, 29) * stderr / b)
    close(frame.loc["b", ["lower", "upper"]].tolist(), [b / factor, b * factor], 1e-12)
    assert str(fit).splitlines()[3].split() == ["a", "1", "fixed"]
    assert "on the log scale: b" in str(fit)


def test_the_summary_shows_correlations_goodness_and_priors():
    fit = fit_line()
    regression = stats.linregress(X, Y)
    assert f"correlation of a and b: {-X.mean() / np.mean(X**2) ** 0.5:.3f}" in str(fit)
    assert f"R-squared {regression.rvalue**2:.5f}" in str(fit)
    fit = fit_line(priors={"a": Normal(1.0, 0.5)})
    assert "prior of a: Normal(loc=1, scale=0.5)" in str(fit)
    plain = json.loads(json.dumps(export.as_plain(fit), allow_nan=False))
    assert (plain["aic"], plain["corr"], plain["chi_square"]) == (fit.aic, fit.corr.tolist(), None)


def test_a_date_keeps_its_digits_and_its_derived_error():
    epoch = 2_460_000.0

    def ramp(x, theta):
        return theta[1] * (x - theta[0])

    fit = torchko.calibrate(ramp, X + epoch, Y, {"onset": epoch, "b": 2}, method="ls")
    cells = str(fit).splitlines()[3].translate(str.maketrans("[,]", "   ")).split()
    close([float(cell) for cell in cells[3:]], fit.interval()[0], 0, atol=fit.stderr[0] / 100)
    onset, slope = fit.theta.tolist()
    derived = fit.derive(lambda t: [math.sin(t[0] - epoch), t[0] + 1 / t[1]])
    gradient = np.array([[math.cos(onset - epoch), 0], [1, -1 / slope**2]])
    close(derived.std, np.diag(gradient @ fit.cov.numpy() @ gradient.T) ** 0.5, 1e-4)


def test_derive_copes_with_edges_poles_and_single_precision():
    fit = fit_line()
    b = fit.params["b"]
    stderr = fit.stderr[1].item()
    gap = stderr / 1000
    with pytest.warns(torchko.CalibrationWarning, match="not finite at 50%"):
        fit.derive(lambda t: math.log(t[1] - b + gap))
    low, high = fit.derive(lambda t: 1 / (t[1] - b + gap)).interval(0.5).tolist()
    quartile = fit.interval(0.5)[1, 1].item() - b  # the pole swaps the middle and the tails
    close([low, high], [-1 / quartile, 1 / quartile], 0.1)
    close(fit.derive(lambda t: torch.tensor([math.log(t[1])])).std, [stderr / b], 1e-3)
    same = pickle.loads(pickle.dumps(fit.derive(lambda theta: theta)))
    close(same.interval(0.8), fit.interval(0.8))


def test_derive_stays_within_the_bounds():
    def square(theta):
        assert theta[1] <= 1.9
        return theta[1] ** 2

    with pytest.warns(torchko.CalibrationWarning):
        fit = fit_line(bounds={"b": (0, 1.9)})
    close(fit.derive(square).std, 3.8 * fit.stderr[1], 1e-6)


def test_derive_has_no_error_to_give_for_a_lost_parameter():
    with pytest.warns(torchko.CalibrationWarning):
        fit = torchko.calibrate(lambda x, t: t[0] + t[1] * t[2] * x, X, Y, [1, 1, 1], method="ls")
    close(fit.derive(lambda theta: theta[0]).std, fit.stderr[0])
    assert fit.derive(lambda theta: theta[1]).std == math.inf
    assert fit.corr[0, 1].isnan()


def test_derive_takes_numpy_code_that_mixes_theta_with_arrays():
    fit = fit_line()
    grid = np.array([1.0, 2.0])
    derived = fit.derive(lambda theta: np.sum(theta[0] + grid * theta[1]))
    gradient = fit.theta.new_tensor([2.0, 3.0])
    close(derived.mean, gradient @ fit.theta)
    close(derived.std**2, gradient @ fit.cov @ gradient, 1e-6)


def test_derive_refuses_what_it_cannot_use():
    fit = fit_line()
    with pytest.raises(TypeError, match="function of theta"):
        fit.derive("a / b")
    with pytest.raises(ValueError, match="finite at the estimate"):
        fit.derive(lambda theta: (-theta[1]).log())
    with pytest.raises((TypeError, IndexError), match=r"Write theta\[0\] for a"):
        fit.derive(lambda theta: theta["a"])


def test_a_posterior_derives_from_its_draws():
    post = torchko.sample_posterior(
        line, X, Y, bounds={"<a>": (-5, 5), "b": (0, 5)}, method="ls", noise_std=0.1
    )
    a, b = post.theta.numpy().T
    derived = post.derive(lambda theta: [theta[0] / theta[1], math.log(theta[1])])
    draws = np.c_[a / b, np.log(b)]
    close(derived.mean, draws.mean(0))
    close(derived.std, draws.std(0, ddof=1))
    close(derived.interval(0.8), np.quantile(draws, [0.1, 0.9], axis=0).T)
    close(post.corr, np.corrcoef(a, b))
    close(post.to_frame()["rhat"].tolist(), post.rhat)
    assert "correlation of &lt;a&gt; and b" in post._repr_html_()
    with pytest.raises(ValueError, match="finite at every draw"):
        post.derive(lambda theta: (theta[1] - b.mean()).sqrt())


def test_html_keeps_names_as_text():
    theta0 = {"<i>$a$</i>": 2, "b & c": 1.5}
    fit = torchko.calibrate(wave, *wave_data(), theta0)
    comparison = torchko.compare(wave, *wave_data(), theta0, folds=2, lam=1e-3)
    for html in (fit._repr_html_(), comparison._repr_html_()):
        assert "&lt;i&gt;$a$&lt;/i&gt;" in html
        assert "<i>" not in html
        assert "b &amp; c" in html


def test_a_plot_has_error_bars_a_log_axis_and_its_legend_outside():
    x = np.geomspace(1e-2, 1e2, 30)
    fit = torchko.calibrate(line, x, 1 + 2 * x + STD * NOISE, [1, 2], method="ls", noise_std=STD)
    figure = fit.plot()
    figure.canvas.draw()
    (legend,) = figure.legends
    assert figure.axes[1].get_ylabel() == "residuals of y"
    for axes in figure.axes:
        assert axes.get_xscale() == "log"
        assert not legend.get_window_extent().overlaps(axes.get_window_extent())
        bars = np.array(axes.containers[0].lines[2][0].get_segments())
        close(np.sort(np.ptp(bars[..., 1], axis=1)), 2 * STD)

    even = torchko.calibrate(line, X - 0.499, Y, [1, 2]).plot().axes[0]
    assert (even.get_xscale(), even.containers) == ("linear", [])
