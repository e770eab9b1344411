"""The questions that follow a fit: draws, derived values, validation, indices and designs."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from matplotlib import pyplot
from reference import close, wave, wave_data
from scipy import stats
from scipy.stats import qmc

import torchko
from torchko import CalibrationWarning, Param, calibrate
from torchko.inference.uncertainty.reality import shaped_average

X, Y = wave_data(25)
NEW = np.array([0.3, 0.35, 1.7, 2.9, 3.4])
COUNT = 40_000


def line(x, offset, slope):
    return offset + slope * x


def assert_covariance(draws, expected, dof=math.inf):
    found = np.cov(draws.flatten(1).numpy().T) * (1 - 2 / dof)
    stds = np.sqrt(expected.diagonal())
    close(found / stds / stds[:, None], expected / stds / stds[:, None], 0, atol=0.04)


def assert_fills_the_band(prediction, count=COUNT):
    draws = prediction.sample(count)
    assert draws.shape == (count, *prediction.mean.shape)
    for level in (0.5, 0.95):
        low, high = prediction.interval(level).unbind(-1)
        close(((low < draws) & (draws < high)).double().mean(0), level, 0, atol=3 / count**0.5)
    return draws


def dense_parts(x, new, theta, ell, nugget):
    """A⁻¹, k, J at the data and g at the new inputs."""
    inverse = np.linalg.inv(ref.matern(x, x, 2.5, ell) + nugget * np.eye(len(x)))
    k, jacobian = ref.matern(x, new, 2.5, ell), ref.wave_jacobian(x, theta)
    return inverse, k, jacobian, ref.wave_jacobian(new, theta) - k.T @ inverse @ jacobian


@pytest.mark.parametrize("solver", ["dense", "statespace", "lowrank"])
@pytest.mark.parametrize("noise", [False, True])
def test_draws_against_dense_algebra(solver, noise):
    fit = calibrate(wave, X, Y, [2, 1.5], lam=0.002, lengthscale=0.8, solver=solver)
    inverse, k, _, g = dense_parts(X, NEW, fit.theta.numpy(), 0.8, 0.05)
    scale = fit.noise_std**2 / 0.05
    expected = scale * (ref.matern(NEW, NEW, 2.5, 0.8) - k.T @ inverse @ k)
    expected += g @ fit.cov.numpy() @ g.T + noise * fit.noise_std**2 * np.eye(5)
    assert_covariance(assert_fills_the_band(fit.predict(NEW, noise)), expected, 23)


def test_outputs_are_drawn_together_in_any_units():
    def two(x, theta):
        return torch.stack([theta[0] * x, 1e-12 * (theta[0] + theta[1] * x)], 1)

    y = np.c_[2 * X, 1e-12 * (2 + X)] + [0.1, 1e-13] * np.random.default_rng(0).normal(size=(25, 2))
    fit = calibrate(two, X, y, [1, 1], noise_std=[0.1, 1e-13], method="ls")
    jacobian = np.array([[[x, 0], [1e-12, 1e-12 * x]] for x in NEW]).reshape(10, 2)
    assert_covariance(fit.predict(NEW).sample(COUNT), jacobian @ fit.cov.numpy() @ jacobian.T)


def test_adaptive_draws_against_the_mixture_of_the_nodes():
    fit = calibrate(wave, X, Y, [2, 1.5], lam="reml")
    inside = np.array([0.3, 0.35, 1.7, 2.5])

    average = shaped_average(fit._solution, 0, adaptive=True)
    theta = fit.theta.numpy()
    r, jacobian = Y - ref.wave_numpy(X, theta), ref.wave_jacobian(X, theta)
    second, mean = np.zeros((4, 4)), np.zeros(4)
    nodes = zip(
        average.nodes.grid.outputs(), average.weights.tolist(), average.nodes.scale.tolist()
    )
    for output, weight, scale in nodes:
        phi = output.covariance.kernel(*[torch.tensor(np.r_[X, inside])[:, None]] * 2).numpy()
        inverse = np.linalg.inv(phi[:25, :25] + np.diag(output.nugget / output.data.noise.weight))
        smoother = phi[25:, :25] @ inverse
        g = ref.wave_jacobian(inside, theta) - smoother @ jacobian
        cov = np.linalg.inv(jacobian.T @ inverse @ jacobian)
        own = smoother @ r + g @ cov @ jacobian.T @ inverse @ r
        within = scale * (phi[25:, 25:] - smoother @ phi[:25, 25:] + g @ cov @ g.T)
        second += weight * (within + np.outer(own, own))
        mean += weight * own
    draws = fit.predict(inside, adaptive=True).sample(COUNT)
    assert_covariance(draws, second - np.outer(mean, mean), 23)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "l2"}, {"method": "sgasp"}, {"method": "orthogonal"}, {"transform": "log"}],
    ids=str,
)
def test_draws_fill_the_band_and_are_smooth(options):
    fit = calibrate(lambda x, theta: wave(x, theta) + 5, X, Y + 5, [2, 1.5], **options)
    draws = assert_fills_the_band(fit.predict(NEW))
    assert torch.corrcoef(draws.T)[0, 1] > 0.8
    assert torch.equal(fit.predict(NEW).sample(3, seed=1), fit.predict(NEW).sample(3, seed=1))


def test_large_data_are_drawn_with_the_correlations_of_a_sample(monkeypatch):
    x, y = wave_data(1500)
    fit = calibrate(wave, x, y, [2, 1.5], lam=1e-4)
    exact = torch.corrcoef(fit.predict(NEW).sample(COUNT).T)
    monkeypatch.setattr("torchko.inference.output_likelihood._MOST_EXACT", 1000)
    close(torch.corrcoef(assert_fills_the_band(fit.predict(NEW)).T), exact, 0, atol=0.06)


@pytest.fixture(scope="module")
def emulator():
    x, a, b = qmc.scale(qmc.Halton(3, seed=0).random(25), [-0.1, 1, 1.2], [3.5, 3, 1.8]).T
    return torchko.emulate(x, np.c_[a, b], a * np.sin(b * x))


@pytest.fixture(scope="module")
def posterior():
    return torchko.sample_posterior(wave, X, Y, bounds={"a": (0, 5), "b": (1, 2)})


def test_draws_count_an_emulators_error(emulator):
    fit = calibrate(emulator, X, Y, lam=0.01)
    joint = fit._solution.joint(0, torch.tensor(NEW)[:, None])
    close(joint.covariance.diagonal().sqrt(), fit.predict(NEW).std)
    assert_fills_the_band(calibrate(emulator, X, Y).predict(NEW))
    assert_fills_the_band(torchko.sample_posterior(emulator, X, Y).predict(NEW), 5000)


def test_a_posteriors_draws_and_probabilities(posterior):
    for noise in (False, True):
        prediction = posterior.predict(NEW, noise)
        draws = assert_fills_the_band(prediction)
        assert (torch.corrcoef(draws.T)[0, 1] > 0.8) != noise
    low, high = prediction.interval(0.8).unbind(-1)
    close(pickle.loads(pickle.dumps(prediction)).probability(above=high), 0.1, 1e-5)
    close(prediction.probability(low, high), 0.8, 1e-5)


@pytest.mark.parametrize("transform", [None, "log"])
def test_probabilities_are_those_of_the_band(transform):
    fit = calibrate(lambda x, t: wave(x, t) + 5, X, Y + 5, [2, 1.5], transform=transform)
    prediction = fit.predict(NEW)
    low, high = prediction.interval(0.9).unbind(-1)
    close(prediction.probability(above=high), 0.05)
    close(prediction.probability(below=low.numpy()), 0.05)
    close(prediction.probability(above=low, below=high), 0.9)
    close(prediction.probability(above=high, below=low), 0.1)
    close(prediction.probability(above=-math.inf), 1)
    for arguments, match in [((), "Give a limit"), (([1, 2],), "shape"), ((math.nan,), "NaN")]:
        with pytest.raises(ValueError, match=match):
            prediction.probability(*arguments)
    for other in (fit.loo(), pickle.loads(pickle.dumps(prediction))):
        with pytest.raises(ValueError, match="no joint distribution"):
            other.sample()


@pytest.fixture(scope="module")
def rough():
    """A rate on the log scale that is known to about 30%, and an offset near its bound."""
    x = np.linspace(0, 2, 12)
    y = 0.4 * x + 0.03 + 0.25 * np.cos(2.4 * np.arange(12))
    start = {"offset": Param(0.1, bounds=(0, 5)), "slope": Param(1, log=True)}
    return calibrate(line, x, y, start, method="ls", noise_std=0.25)


def test_derive_takes_parameters_by_name_and_stays_linear_where_it_can(rough, posterior):
    found = rough.derive(lambda *, slope, unit=3: unit * math.log(slope))
    close(found.std, 3 * rough.stderr[1] / rough.theta[1])
    close(found.interval(), 3 * rough.interval()[1].log())
    close(rough.derive(lambda **named: named["offset"]).std, rough.stderr[0])
    close(posterior.derive(lambda *, b: b).std, posterior.stderr[1])
    with pytest.raises(TypeError, match=r"takes rate, but the parameters are \['offset'"):
        rough.derive(lambda *, rate: rate)


def test_derive_draws_within_bounds_and_on_log_scales_where_it_must(rough):
    mean = np.array([rough.theta[0], rough.theta[1].log()])
    units = np.array([1, rough.theta[1]])
    draws = np.random.default_rng(0).multivariate_normal(
        mean, rough.cov.numpy() / units / units[:, None], 400_000
    )
    draws = draws[draws[:, 0] > 0]
    found = rough.derive(lambda *, offset, slope: [math.sqrt(offset), 1 / slope])
    exact = np.c_[np.sqrt(draws[:, 0]), np.exp(-draws[:, 1])]
    close(found.mean, [rough.theta[0].sqrt(), 1 / rough.theta[1]])
    close(found.std, exact.std(0), 0.04)
    close(found.interval(0.9), np.quantile(exact, [0.05, 0.95], axis=0).T, 0.06)
    assert list(found.to_frame()) == ["estimate", "stderr", "lower", "upper"]


def test_derive_of_steps_events_and_holes():
    fit = calibrate(line, X, 2 * X + np.cos(7 * X), [0, 1], method="ls", noise_std=0.7)
    slope, error = fit.params["slope"], fit.stderr[1].item()
    close(fit.derive(lambda *, slope: round(slope.item() / 0.002) * 0.002).std, error, 0.02)
    for distance in (-0.5, 3):
        chance = fit.derive(lambda theta, at=slope + distance * error: theta[1] > at)
        close(chance.mean, stats.norm.sf(distance), 0.2)
    with pytest.warns(CalibrationWarning, match="not finite at 16%"):
        fit.derive(lambda theta: math.log(theta[1] - slope + error))
    assert fit.derive(lambda theta: 3.0).std == 0


def test_derive_of_confounded_parameters_and_of_an_emulator(emulator):
    y = 6 * X + 0.1 * np.cos(7 * X)
    with pytest.warns(CalibrationWarning, match="cannot tell apart"):
        fit = calibrate(lambda x, a, b: a * b * x, X, y, [1e-6, 1e6], method="ls")
    plain = calibrate(ref.slope, X, y, [1], method="ls")
    found = fit.derive(lambda *, a, b: [a * b, a / b, a])
    close(found.std, [plain.stderr[0] * (24 / 23) ** 0.5, math.inf, math.inf], 1e-3)
    with pytest.warns(CalibrationWarning, match="calls an emulator") as caught:
        calibrate(wave, X, Y, [2, 1.5]).derive(lambda theta: emulator([1.0], theta))
    assert len(caught) == 1


def test_validation_against_its_definitions(posterior):
    fit = calibrate(wave, X, Y, [2, 1.5], lam=0.002)
    x = np.linspace(0.05, 2.95, 30)
    y = np.interp(x, np.sort(X), Y[X.argsort()]) + 0.1 * np.cos(9 * x)
    y[4] = np.nan
    found, prediction = fit.validate(x, y), fit.predict(x, observation_noise=True)
    errors = y - prediction.mean.numpy()
    low, high = prediction.interval().numpy().T
    close(found.rmse, np.nanmean(errors**2) ** 0.5)
    close(found.coverage, ((low <= y) & (y <= high)).sum() / 29)
    np.testing.assert_allclose(found.scores, errors / prediction.std.numpy())
    alone = y - prediction.simulator.numpy()
    jacobian = ref.wave_jacobian(x, fit.theta.numpy())
    variance = np.diag(jacobian @ fit.cov.numpy() @ jacobian.T) + fit.noise_std**2
    close(found.simulator_rmse, np.nanmean(alone**2) ** 0.5)
    np.testing.assert_allclose(found.simulator_scores, alone / variance**0.5)
    shifted = fit.validate(x, y + 0.3)
    is_inside = abs(alone + 0.3) <= stats.t.ppf(0.975, len(X) - 2) * variance**0.5
    assert 0 < is_inside.sum() < 29
    close(shifted.simulator_coverage, is_inside.sum() / 29)
    known = fit.validate(x, y, noise_std=1 + x).scores
    np.testing.assert_allclose(known, errors / np.hypot(fit.predict(x).std.numpy(), 1 + x))
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert "29 held-out values" in str(found)
    drawn = [line.get_ydata() for line in found.plot().axes[0].lines if len(line.get_ydata()) == 29]
    close(drawn[0], np.delete(prediction.mean.numpy(), 4))
    of_posterior = posterior.validate(x, y)
    close(of_posterior.rmse, np.nanmean((y - posterior.predict(x).mean.numpy()) ** 2) ** 0.5)
    assert of_posterior.simulator_rmse > of_posterior.rmse
    for bad, match in [
        (y[:5], "a row for each"),
        (y * np.nan, "no measurement"),
        (y + np.inf, "y"),
    ]:
        with pytest.raises(ValueError, match=match):
            fit.validate(x, bad)


def tank(inflow, theta):
    return inflow.cumsum(0) / theta[0]


def test_validation_of_named_outputs_and_of_a_series_with_a_warm_up():
    table = pd.DataFrame({"low": X + 0.1 * np.cos(9 * X), "high": 50 * X + np.sin(9 * X)})
    fit = calibrate(lambda x, t: torch.stack([x, 50 * x], 1) * t[0], X, table, [1], method="ls")
    close(fit.validate(X, table[["high", "low"]]).rmse, fit.residuals.square().mean(0).sqrt())

    level = np.cumsum(X) / 2 + 0.1 * np.cos(9 * X)
    fit = calibrate(torchko.from_series(tank), X[:15], level[:15], [1], method="ls")
    found = fit.validate(X, np.r_[np.full(15, np.nan), level[15:]])
    close(found.rmse, np.mean((np.cumsum(X) / fit.theta.item() - level)[15:] ** 2) ** 0.5)


def test_next_inputs_are_the_known_d_optimal_designs():
    x, grid = np.linspace(-0.2, 0.2, 5), np.linspace(-1, 1, 41)
    options = {"method": "ls", "noise_std": 0.1}
    parabola = calibrate(lambda x, a, b, c: a + b * x + c * x**2, x, x, [0, 1, 0], **options)
    chosen = parabola.next_inputs(grid, 30)
    values, counts = chosen.x.round(decimals=1).unique(return_counts=True)
    close(values, [-1, 0, 1], atol=1e-12)
    assert np.ptp(counts.numpy() + np.array([0, 5, 0])) <= 1
    design = np.vander(np.r_[x, chosen.x], 3)
    logs = [np.linalg.slogdet(rows.T @ rows)[1] for rows in (design, design[:5])]
    close(chosen.gain.sum(), (logs[0] - logs[1]) / 2)

    # A decay is best measured at the start and after one lifetime (Box and Lucas, 1959).
    x = np.linspace(4e6, 5e6, 4)
    options["noise_std"] = 1e-10
    decay = calibrate(
        lambda x, a, k: a * (-k * x).exp(), x, 1e-9 * np.exp(-x / 2e6), [1e-9, 5e-7], **options
    )
    later = decay.next_inputs(np.linspace(0, 1e7, 51), 40).x[20:]
    close(later.unique(), [0, 2e6], atol=1e-3)


@pytest.mark.parametrize("goal", ["parameters", "predictions"])
def test_next_inputs_against_refits_in_dense_algebra(goal):
    fit = calibrate(wave, X, Y, [2, 1.5], lam=0.002, lengthscale=0.8)
    grid, scale = np.linspace(0, 5, 11), fit.noise_std**2 / 0.05

    def criterion(added):
        inverse, k, jacobian, g = dense_parts(np.r_[X, added], grid, fit.theta.numpy(), 0.8, 0.05)
        cov = np.linalg.inv(jacobian.T @ inverse @ jacobian)
        if goal == "parameters":
            return np.linalg.slogdet(cov)[1] / 2
        return scale * np.mean(1 - np.diag(k.T @ inverse @ k) + np.diag(g @ cov @ g.T))

    found, added = fit.next_inputs(grid, 4, goal), []
    for index, gain in zip(found.index, found.gain):
        falls = [criterion(added) - criterion([*added, x]) for x in grid]
        assert index == np.argmax(falls)
        close(gain * (1 if goal == "parameters" else criterion([])), max(falls), 1e-6)
        added.append(grid[index])
    assert found.to_frame()["x"].tolist() == added
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_next_inputs_give_smaller_errors_than_even_ones():
    def saturation(x, top, half):
        return top * x / (half + x)

    rng, errors = np.random.default_rng(0), []
    first, grid = np.linspace(1, 20, 5), np.linspace(0.1, 20, 60)

    def measure(x):
        return saturation(x, 2, 1.5) + 0.03 * rng.normal(size=len(x))

    for _ in range(40):
        y, options = measure(first), {"method": "ls", "noise_std": 0.03}
        chosen = calibrate(saturation, first, y, [2, 1], **options).next_inputs(grid, 8).x.numpy()
        for x in (chosen, np.linspace(0.1, 20, 8)):
            fit = calibrate(saturation, np.r_[first, x], np.r_[y, measure(x)], [2, 1], **options)
            errors.append(fit.params["half"] - 1.5)
    ours, even = np.sqrt(np.square(errors).reshape(-1, 2).mean(0))
    assert ours < 0.85 * even


def test_next_inputs_of_other_results(posterior):
    grid = np.linspace(0, 4, 9)
    for result in (posterior, *(calibrate(wave, X, Y, [2, 1.5], method=m) for m in ("ko", "l2"))):
        assert result.next_inputs(grid, goal="predictions").x >= 3.5
        assert (result.next_inputs(grid, 3).gain > 0).all()
    with pytest.warns(CalibrationWarning, match="do not determine"):
        fit = calibrate(
            lambda x, a, b: a * x + b * (x - 3.2).relu(), X, X + Y / 9, [1, 1], method="ls"
        )
    assert fit.next_inputs([-50, 3.5]).x == 3.5
    for arguments in ([[]], [grid, 0], [grid, 1, "both"]):
        with pytest.raises(ValueError, match=r"empty|count|goal"):
            fit.next_inputs(*arguments)


def ishigami(x, a, b, c):
    return x * (a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin())


def test_the_indices_of_the_ishigami_function():
    found = torchko.sensitivity(ishigami, [0, 1e-9, 1e9], bounds=[(-math.pi, math.pi)] * 3)
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    first, total = (
        np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0]]),
        np.array([[1, 0, 1], [0, 1, 0], [0, 0, 1]]),
    )
    for indices, errors, exact in [
        (found.first, found.first_error, first),
        (found.total, found.total_error, total),
    ]:
        gaps = (indices[1:] - torch.tensor(exact @ parts / parts.sum())).abs()
        assert (gaps < 0.015).all() and (gaps < 5 * errors[1:]).all() and (errors < 0.01).all()
        assert not indices[0].any()
    assert found.to_frame().loc[(1, "b"), "first"] == found.first[1, 1]
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_the_indices_of_the_g_function_with_two_outputs_and_a_fixed_parameter():
    weights = np.array([0, 1, 4.5, 9, 99])

    def g(x, theta):
        product = np.prod((abs(4 * theta[:5] - 2) + weights) / (1 + weights))
        return np.array([[product, theta[0] + theta[5]]])

    bounds = [(0, 1)] * 5 + [(2, 2)]
    found = torchko.sensitivity(torchko.from_numpy(g), [0], bounds, draws=4096)
    parts = 1 / 3 / (1 + weights) ** 2
    variance = np.prod(1 + parts) - 1
    close(found.first[0, 0], [*parts / variance, 0], atol=0.02)
    close(found.total[0, 0], [*parts * (variance + 1) / (1 + parts) / variance, 0], atol=0.02)
    close(found.total[0, 1], [1, 0, 0, 0, 0, 0], atol=0.01)


def test_indices_under_priors_and_log_scales_and_of_an_emulator(emulator):
    priors = {"offset": torch.distributions.Normal(0.0, 2.0)}
    start = {"slope": Param(bounds=(1, math.e**3), log=True)}
    found = torchko.sensitivity(
        lambda x, offset, slope: offset + x * slope.log(), [2], priors=priors, theta0=start
    )
    close(found.first, [[4 / 7, 3 / 7]], atol=0.02)
    assert torchko.sensitivity(ref.slope, [1], [(0, 1)]).first.shape == (1, 1)
    bounds = [(1.2, 2.8), (1.3, 1.7)]
    emulated, exact = (
        torchko.sensitivity(one, [1, 2], bounds, draws=512) for one in (emulator, wave)
    )
    close(emulated.total, exact.total, atol=0.1)
    with pytest.raises(ValueError, match="Give slope finite bounds"):
        torchko.sensitivity(line, [1], theta0={"slope": 1}, priors=priors)
    with pytest.raises(ValueError, match=r"not finite at 25\.0% of the draws"):
        torchko.sensitivity(lambda x, theta: x * theta[0].log(), [1], [(-1, 3)])


def test_the_plot_against_measured_values_is_held_out():
    x = np.random.default_rng(0).random((14, 3))
    fit = calibrate(lambda x, t: t[0] * x[:, 0], x, 5 * x[:, 0] + np.cos(40 * x[:, 1]), [1])
    figure = fit.plot(adaptive=True)
    (drawn,) = [line for line in figure.axes[0].lines if line.get_label() == "held-out prediction"]
    close(drawn.get_ydata(), fit.loo(adaptive=True).mean)
    new = np.c_[np.linspace(2, 0, 5), np.full((5, 2), 0.5)]
    last = fit.plot(new).axes[-1]
    assert last.get_xlabel() == "x0, at the new inputs"
    close(last.lines[-1].get_ydata(), fit.predict(new[::-1].copy()).mean)


def test_a_plot_reaches_new_inputs_and_a_series_goes_by_its_dates(tmp_path, posterior):
    for result in (calibrate(wave, X, Y, [2, 1.5]), posterior):
        axes = result.plot([-1, 5], observation_noise=True).axes[0]
        simulator, prediction = (line for line in axes.lines if line.get_label() != "data")
        assert (prediction.get_xdata()[[0, -1]] == [-1, 5]).all()
        assert simulator.get_zorder() > prediction.get_zorder()
        (band,) = axes.collections
        highest = result.predict(prediction.get_xdata(), True).interval().max()
        close(band.get_paths()[0].vertices[:, 1].max(), highest)

    inflow = pd.Series(1 + np.cos(9 * X), pd.date_range("2024-03-01", periods=25, tz="Asia/Tokyo"))
    level, series = inflow.cumsum() / 2 + np.sin(X) / 9, torchko.from_series(tank)
    calibrate(series, inflow[:15], level[:15], [1]).save(tmp_path / "fit")
    for x, days in [(None, 15), (inflow, 25)]:
        axes = torchko.load(tmp_path / "fit", series).plot(x).axes[0]
        assert axes.get_xlabel() == "date"
        assert axes.lines[-1].get_xdata()[-1] == np.datetime64(f"2024-03-{days}")
    pyplot.close("all")


def test_held_out_scores_of_a_log_fit_are_those_of_a_fit_to_the_logarithms():
    y = np.exp(0.5 + X + 0.4 * np.sin(40 * X))
    held_out = np.exp(0.5 + NEW + np.array([0.8, -0.8, 0.1, 0.5, -0.3]))

    def growth(x, offset, slope):
        return torch.exp(line(x, offset, slope))

    of_log = calibrate(growth, X, y, [0, 1], transform="log", method="ls").validate(NEW, held_out)
    plain = calibrate(line, X, np.log(y), [0, 1], method="ls").validate(NEW, np.log(held_out))
    close(of_log.scores, plain.scores, 1e-5)


def test_mean_indices_count_each_input_by_its_variance():
    # The variances at the two inputs are 1 + 0 and 1 + 9, so the offset has 2 parts of 11.
    found = torchko.sensitivity(line, [0, 3], bounds=[(0, 1), (0, 1)])
    (row,) = (text for text in str(found).splitlines() if text.startswith("offset"))
    close(float(row.split()[1]), 2 / 11, atol=0.02)


def test_a_positional_argument_that_is_named_like_a_parameter_is_pointed_out():
    fit = calibrate(line, X, 1 + 2 * X + 0.01 * np.sin(40 * X), [0, 1], method="ls")
    with pytest.warns(CalibrationWarning, match=r"lambda \*, slope:"):
        fit.derive(lambda slope: 1 / slope)
    close(fit.derive(lambda slope: 1 / slope[1]).mean, 1 / fit.params["slope"])


def test_draws_do_not_depend_on_the_signs_of_eigenvectors(monkeypatch):
    def draws():
        fit = calibrate(wave, X, Y, [2, 1.5])
        derived = fit.derive(lambda theta: (theta[0] - 2) ** 2)
        return torch.cat([fit.predict([0.5, 1, 2]).sample(3).flatten(), derived.interval()])

    def flipped(matrix, eigh=torch.linalg.eigh):
        values, vectors = eigh(matrix)
        return values, -vectors

    expected = draws()
    monkeypatch.setattr(torch.linalg, "eigh", flipped)
    close(draws(), expected)
