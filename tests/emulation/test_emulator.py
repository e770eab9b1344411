"""Emulators in place of simulators."""

import dataclasses
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from botorch.acquisition import qLogExpectedImprovement
from reference import close, wave, wave_data
from scipy import special, stats
from scipy.stats import qmc

import torchko
from torchko.cli.main import main
from torchko.emulation.emulator import emulator_from_state, emulator_state
from torchko.emulation.process_fitting import FittedProcesses
from torchko.simulators.base import moments_of

X, Y = wave_data(8, repeats=2)


def runs(count, noise=0.0):
    x, a, b = qmc.scale(qmc.Halton(3, seed=0).random(count), [-0.1, 1, 1.2], [3.1, 3, 1.8]).T
    return x, np.c_[a, b], a * np.sin(b * x) + noise * np.random.default_rng(0).normal(size=count)


@pytest.fixture(scope="module")
def poor():
    return torchko.emulate(*runs(25, noise=0.05))


def test_a_good_emulator_gives_the_exact_fit_and_a_poor_one_widens_it(poor):
    good = torchko.emulate(*runs(150))
    exact, near, rough = (
        torchko.calibrate(each, X, Y, {"a": 2, "b": 1.5}, starts=1) for each in (wave, good, poor)
    )
    close((near.interval() - exact.interval()) / exact.stderr[:, None], 0, atol=0.1)
    known = {"noise_std": 0.05, "method": "ls", "starts": 1}
    y = ref.wave_numpy(X, [2, 1.5]) + 0.05 * np.random.default_rng(1).normal(size=16)
    wide, narrow = (torchko.calibrate(each, X, y, [2, 1.5], **known) for each in (poor, wave))
    assert (wide.stderr > 1.1 * narrow.stderr).all()
    # The default band is mostly the bias of smoothing here, whatever the simulator.
    wide, narrow = (fit.predict([0.7, 2.0], adaptive=True).std for fit in (rough, exact))
    assert (wide > 1.1 * narrow).all()
    assert good.cv_error < poor.cv_error / 10


def slope_covariance(emulator, x, weights, theta):
    """That of the gradient of weights · error, by differences of the covariance between θ."""
    steps = 1e-3 * torch.eye(len(theta)).double()
    thetas = torch.cat([theta + steps, theta - steps])
    _, (joint,) = moments_of(emulator, [x] * len(thetas))(thetas[None])
    stencil = np.kron(np.c_[np.eye(len(theta)), -np.eye(len(theta))], weights) / 2e-3
    smooth = joint[:, 0, :, 0].numpy()
    surrogate = emulator._surrogate
    white = (surrogate.scores.noise * surrogate.inflation * surrogate.loadings[0] ** 2).item()
    same = np.kron(np.eye(len(thetas)), (x == x.T).numpy())
    return stencil @ (smooth - white * same) @ stencil.T


def test_its_error_is_in_the_likelihood_and_is_carried_into_theta_and_predictions(poor):
    fit, new = torchko.calibrate(poor, X, Y, lam=0.01, lengthscale=1), np.array([0.7, 2.0])
    points = torch.tensor(np.r_[X, new])[:, None]
    anchor = torch.tensor(fit._solution.weighing.anchor)
    close((anchor - fit.theta) / fit.stderr, 0, atol=0.05)
    C = poor.covariance(points, points, fit.theta)[:, 0, :, 0].numpy()
    E = poor.covariance(points[:16], points[:16], anchor)[:, 0, :, 0].numpy()
    J = torch.autograd.functional.jacobian(lambda t: poor(points, t), fit.theta).numpy()
    A, k = ref.matern(X, X, 2.5, 1) + 0.16 * np.eye(16), ref.matern(X, new, 2.5, 1)
    scale, r = fit.noise_std**2 / 0.16, Y - poor(X, fit.theta).numpy()
    precision, inverse = np.linalg.inv(scale * A + E * 16 / 14), np.linalg.inv(A)

    H = np.linalg.inv(J[:16].T @ precision @ J[:16])
    gain, solved = H @ J[:16].T @ precision, precision @ r
    close(gain @ r / fit.stderr.numpy(), 0, atol=1e-6)
    close(solved @ A @ solved, 14 / 16 * np.trace(precision @ A), 0.02)
    close(fit.log_likelihood, stats.multivariate_normal(cov=14 / 16 * scale * A + E).logpdf(r))
    of_slopes = H @ slope_covariance(poor, points[:16], solved, fit.theta) @ H
    widths = np.ptp(runs(25)[1], axis=0)
    cov = H + np.linalg.inv(np.linalg.inv(of_slopes) + np.diag(widths**-2))
    close(fit.cov, cov, 1e-4)

    g = J[16:] - k.T @ inverse @ J[:16]
    own, weights = 1 - np.diag(k.T @ inverse @ k), np.c_[-k.T @ inverse - g @ gain, np.eye(2)]
    of_others = g @ (cov - gain @ C[:16, :16] @ gain.T) @ g.T
    variance = scale * own + np.diag(of_others + weights @ C @ weights.T)
    close(fit.predict(new).std ** 2, variance, 1e-4)
    close(pickle.loads(pickle.dumps(fit)).cov, fit.cov, 1e-9)
    scale = r @ inverse @ r / 14  # a model counts the emulator in its predictions alone
    weights, model = np.c_[-k.T @ inverse, np.eye(2)], fit.model
    close(
        model.posterior(points[16:]).variance[:, 0],
        scale * 14 / 16 * own + np.diag(weights @ C @ weights.T),
        1e-6,
    )
    assert torch.autograd.gradcheck(
        qLogExpectedImprovement(model, 1.9), points[16:, None].requires_grad_(), atol=1e-4
    )


def test_l2_intervals_count_its_error(poor):
    fit = torchko.calibrate(poor, X, Y, method="l2", lam=1e-3, starts=1)
    assert (fit.cov.diagonal() > 1.2 * fit.sampling_cov.diagonal()).all()


def test_an_overconfident_process_is_widened():
    theta = np.linspace(0, 1, 60)
    emulator = torchko.emulate(None, theta, np.abs(theta - 0.52) ** 0.3)
    gp = emulator._surrogate.scores
    gp = dataclasses.replace(gp, scale=gp.scale / 100, noise=gp.noise / 100)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "torchko.emulation.construction.fit_processes",
            lambda *arguments: FittedProcesses(gp, None),
        )
        sure = torchko.emulate(None, theta, np.abs(theta - 0.52) ** 0.3)
    at = torch.zeros(1, 1).double(), torch.tensor([0.3]).double()
    close(sure.variance(*at), emulator.variance(*at), 0.2)


def test_its_gradients(poor):
    arguments = (
        torch.tensor([0.5, 2.0]).double().requires_grad_(),
        torch.tensor([2, 1.5]).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(poor, arguments)


def test_its_covariance_and_cross_validation_are_those_of_a_gaussian_process(poor):
    gp, theta, x = (
        poor._surrogate.scores,
        torch.tensor([2, 1.5]).double(),
        torch.tensor([[0.5], [0.6]]).double(),
    )
    known, points, unit = (
        gp.inputs.numpy(),
        np.c_[x, [[2, 1.5]] * 2],
        poor._surrogate.loadings.item(),
    )
    both = np.r_[known, points]
    K = gp.scale.item() * ref.matern(
        both, both, 2.5, gp.lengthscale[0].numpy()
    ) + gp.noise.item() * np.eye(27)
    expected = K[25:, 25:] - K[25:, :25] @ np.linalg.solve(K[:25, :25], K[:25, 25:])
    close(
        poor.covariance(x, x, theta)[:, 0, :, 0],
        expected * unit**2 * poor._surrogate.inflation.item(),
        1e-6,
    )
    close(poor.variance(x, theta)[:, 0], poor.covariance(x, x, theta)[:, 0, :, 0].diagonal())
    z, errors = (gp.targets[0] - gp.level).numpy(), []
    for i in range(25):
        rest = np.delete(np.arange(25), i)
        errors.append(z[i] - K[i, rest] @ np.linalg.solve(K[np.ix_(rest, rest)], z[rest]))
    close(poor.cv_error, abs(unit) * np.sqrt(np.mean(np.square(errors))), 1e-6)


@pytest.mark.study
def test_a_posterior_without_noise_has_the_spread_of_the_exact_simulator():
    def simulator(x, theta):
        return 2 * torch.sin(theta[0] * x)

    x, theta, _ = runs(60)
    emulator = torchko.emulate(x, theta[:, 1], 2 * np.sin(theta[:, 1] * x))
    inputs = np.linspace(0, 3, 8)
    y = 2 * np.sin(1.5 * inputs) + 0.3 * np.cos(3 * inputs)
    options = {"bounds": [(1.3, 1.7)], "lam": 0, "lengthscale": 1}
    exact = torchko.sample_posterior(simulator, inputs, y, **options).predict([0.7, 2.0])
    emulated = torchko.sample_posterior(emulator, inputs, y, **options).predict([0.7, 2.0])
    close(emulated.std / exact.std, 1, atol=0.2)
    close((emulated.mean - exact.mean) / exact.std, 0, atol=0.2)


@pytest.mark.parametrize(
    "method", ["ko", *(pytest.param(name, marks=pytest.mark.study) for name in ("sgasp", "ls"))]
)
def test_the_posterior_counts_its_error(method):
    x, theta, _ = runs(12)
    emulator = torchko.emulate(x, theta[:, 1], 2 * np.sin(theta[:, 1] * x))
    options = {} if method == "ls" else {"lengthscale": 1, "lam": 0.01}
    post, grid = (
        torchko.sample_posterior(emulator, X, Y, method=method, **options),
        np.linspace(theta[:, 1].min(), theta[:, 1].max(), 150),
    )
    phi, z, points, table = (
        ref.matern(X, X, 2.5, 1),
        np.linspace(-3.5, 3.5, 200),
        torch.tensor(X)[:, None],
        [],
    )
    if method == "sgasp":
        phi = phi - phi @ np.linalg.solve(phi + 16 / np.sqrt(np.ptp(X) / 0.01) * np.eye(16), phi)
    noise = (
        0.01 * Y.var() * np.exp(4 * z)[:, None, None] * (np.eye(16) + phi / 0.16 * (method != "ls"))
    )
    for value in torch.tensor(grid)[:, None]:
        A, r = (
            noise + emulator.covariance(points, points, value)[:, 0, :, 0].numpy(),
            Y - emulator(points, value).numpy(),
        )
        table.append(-(z**2 + np.linalg.slogdet(A)[1] + np.linalg.inv(A) @ r @ r) / 2)
    chances = special.softmax(special.logsumexp(table, 1))
    assert (
        stats.kstest(
            post.theta[:, 0], lambda v: np.interp(v, grid, chances.cumsum() - chances / 2)
        ).statistic
        < 0.045
    )
    assert post.predict([1.0]).std.item() > 0


def test_units_order_failed_runs_and_devices(poor):
    x, theta, y = runs(25, noise=0.05)
    with torch.device("meta"):
        scaled = torchko.emulate(
            1e9 * np.r_[x[::-1], 1],
            1e-9 * np.r_[theta[::-1], [[9, 9]]],
            1e6 * np.r_[y[::-1], np.nan],
        )
        found = 1e9 * torchko.calibrate(scaled, 1e9 * X, 1e6 * Y).interval()
    close(found, torchko.calibrate(poor, X, Y).interval(), 1e-5)
    assert scaled.dropped == 1
    assert "25 runs (1 failed" in str(scaled)


def test_doubts(poor):
    with pytest.warns(torchko.CalibrationWarning, match="outside the range of its runs in theta_1"):
        poor([1.0], [2, 3])
    with pytest.warns(torchko.CalibrationWarning, match="outside the range of its runs in input 0"):
        torchko.calibrate(poor, X, Y).predict([5.0])
    with pytest.warns(torchko.CalibrationWarning, match="outside the range of its runs in theta_0"):
        torchko.calibrate(poor, X, 1.8 * Y, [2, 1.5], bounds=[(0, 9), (1.3, 1.7)])
    with pytest.warns(torchko.CalibrationWarning, match="wrapped"):
        torchko.calibrate(lambda x, t: poor(x, t), X, Y, [2, 1.5])
    with pytest.raises(ValueError, match="one row for each run"):
        torchko.emulate([1, 2], [1, 2, 3], [1, 2, 3])


def test_a_call_refuses_named_arguments_in_another_order():
    table = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (20, 4)), columns=list("uvab"))
    emulator = torchko.emulate(table[["u", "v"]], table[["a", "b"]], table.a * table.u + table.v)
    x = pd.DataFrame({"u": [1.3], "v": [1.6]})
    theta = pd.Series({"a": 1.7, "b": 1.4})
    close(emulator(x, theta), [1.7 * 1.3 + 1.6], 0.01)
    assert emulator(x[:0], theta).shape == (0,)
    for arguments, match in [
        ((x[["v", "u"]], theta), r"x has the columns \['v', 'u'\].*reorder"),
        ((x, theta[["b", "a"]]), r"theta has the entries \['b', 'a'\].*reorder"),
        ((x, theta.to_dict()), "values as a list"),
        ((1.5, theta), "single number"),
    ]:
        with pytest.raises((ValueError, TypeError), match=match):
            emulator(*arguments)


@pytest.mark.parametrize(
    ("theta", "y", "match"),
    [
        (pd.DataFrame({"a": [1, 2, 3], "b": 5}), [1, 2, 3], "same value of b\\."),
        ([[1, 5], [2, 5], [3, 5], [4, 6]], [1, 2, 3, np.nan], "3 successful.*of theta_1\\."),
        ([1, 2, 3], [1, np.inf, 3], "there are 2.*NaN or inf"),
    ],
)
def test_runs_that_cannot_be_emulated_are_refused_with_the_cause(theta, y, match):
    with pytest.raises(ValueError, match=match):
        torchko.emulate(None, theta, y)


def test_parameters_that_share_a_name_can_be_emulated_but_not_calibrated():
    theta = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (12, 2)), columns=["a", "a"])
    emulator = torchko.emulate(None, theta, theta.sum(axis=1))
    close(emulator(None, theta.iloc[0]), [theta.iloc[0].sum()], 1e-3)
    with pytest.raises(ValueError, match="its own name"):
        torchko.calibrate(emulator, None, [3.0, 3.1, 2.9])


def test_only_the_users_own_call_warns_and_at_the_users_line(poor):
    x = torch.tensor([1.0]).double()
    outside = torch.tensor([2.0, 3.0]).double()
    with pytest.warns(torchko.CalibrationWarning) as caught:
        value = poor(x, outside)
    assert [warning.filename for warning in caught] == [__file__]
    assert torch.equal(poor.evaluate(x, outside), value)
    assert [found.code for found in poor.extrapolation(x, outside)] == ["emulator_extrapolation"]


def test_a_wrapped_emulator_can_be_mapped_and_sampled(poor):
    def wrapped(x, theta):
        return poor(x, theta)

    x = torch.tensor([0.5, 2.0]).double()
    thetas = torch.tensor([[2, 1.5], [2.5, 1.4]]).double()
    mapped = torch.vmap(wrapped, in_dims=(None, 0))(x, thetas)
    close(mapped, torch.stack([poor(x, theta) for theta in thetas]), 1e-12)
    with pytest.warns(torchko.CalibrationWarning, match="outside the range of its runs"):
        torch.vmap(wrapped, in_dims=(None, 0))(x, 2 * thetas)
    with pytest.warns(torchko.CalibrationWarning, match="wrapped"):
        post = torchko.sample_posterior(wrapped, X, Y, bounds=[(1.2, 2.8), (1.3, 1.7)])
    close(post.theta.mean(0), [2, 1.5], 0.2)


def test_its_state_and_its_pickle_hold_no_private_path(poor):
    state = emulator_state(poor)
    assert " ".join(state) == (
        "scores curves offset loadings inflation x_range theta_range cv_error cv_coverage "
        "dropped logarithmic input_names output_names names runs"
    )
    assert " ".join(state["scores"]) == "inputs targets lengthscale level scale noise"
    pickled = pickle.dumps(poor)
    assert b"torchko." not in pickled
    x = torch.tensor([[0.5], [2.0]]).double()
    theta = torch.tensor([2, 1.5]).double()
    for copy in (pickle.loads(pickled), emulator_from_state(state)):
        assert (str(copy), copy.defaults) == (str(poor), poor.defaults)
        assert torch.equal(copy(x, theta), poor(x, theta))
        assert torch.equal(copy.variance(x, theta), poor.variance(x, theta))


def test_many_outputs_without_x_and_a_single_row(tmp_path):
    times, theta = torch.linspace(0.2, 3, 6).double(), pd.DataFrame(runs(40)[1], columns=["a", "b"])
    y = pd.DataFrame([wave(times, row).numpy() for row in theta.to_numpy()], columns=list("uvwxyz"))
    emulator, row = (
        torchko.emulate(None, theta, y),
        wave(times, [2, 1.5]) + 0.01 * (-1) ** torch.arange(6),
    )
    fit = torchko.calibrate(emulator, None, row, noise_std=0.03)
    exact = torchko.calibrate(wave, times, row, [2, 1.5], noise_std=0.03, method="ls")
    close((fit.interval() - exact.interval()) / exact.stderr[:, None], 0, atol=0.2)
    fit.save(tmp_path / "fit")
    assert torch.equal(
        torchko.load(tmp_path / "fit").predict(None).interval(), fit.predict(None).interval()
    )
    assert (list(fit.params), len(fit.plot().axes)) == (["a", "b"], 1)
    with pytest.raises(ValueError, match="reorder"):
        torchko.calibrate(emulator, None, y[:1][list("zyxwvu")], noise_std=0.03)


def test_ball_from_its_stored_runs(tmp_path, capsys):
    field, table = ref.outside("ball/field.csv"), ref.outside("ball/simulator.csv")
    flags = f"--runs {table} --x height --y time --param g --json --save {tmp_path / 'f'}"
    assert main(f"calibrate {field} {flags}".split()) == 0
    close(
        json.loads(capsys.readouterr().out)["params"]["g"], 7.855866, rtol=0, atol=0.25 * 0.429877
    )
    assert main(["predict", str(tmp_path / "f"), str(field)]) == 0


def test_repeated_runs_that_disagree_are_reported():
    x, theta, y = (np.r_[each, each[:2]] for each in runs(12))
    y[13] += 0.1
    with pytest.warns(torchko.CalibrationWarning, match="different outputs, in rows 1, 13 "):
        torchko.emulate(x, theta, y)


def test_the_command_line_keeps_its_error_however_it_is_given(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x, theta, y = runs(25, noise=0.05)
    pd.DataFrame({"x": x, "a": theta[:, 0], "b": theta[:, 1], "y": y}).to_csv(
        "runs.csv", index=False
    )
    pd.DataFrame({"x": X, "y": Y}).to_csv("data.csv", index=False, sep=";", decimal=",")
    (tmp_path / "m.py").write_text(
        "import pandas, torchko\nr = pandas.read_csv('runs.csv')\n"
        "f = torchko.emulate(r.x, r[['a', 'b']], r.y)\n"
    )
    emulator = torchko.emulate(x, theta, y)
    for flags in ("--runs runs.csv --param a --param b", "--simulator m.py:f"):
        assert main(f"calibrate data.csv --x x --y y --decimal , --json {flags}".split()) == 0
        found = json.loads(capsys.readouterr().out)
        close(list(found["stderr"].values()), torchko.calibrate(emulator, X, Y).stderr, 1e-3)
        close(found["emulator"]["cv_error"], emulator.cv_error, 1e-3)


def test_groups_share_its_error(poor):
    y = Y[:8] + 1e-3 * np.sin(np.arange(8))
    options = {"noise_std": 1e-3, "method": "ls", "starts": 1}
    with warnings.catch_warnings(action="ignore"):
        alone = torchko.calibrate(poor, X[:8], y, **options)
        twice = torchko.calibrate(
            poor, np.r_[X[:8], X[:8]], np.r_[y, y], groups=np.arange(16) < 8, **options
        )
    of_values = [fit._solution.emulator_cov - slopes(fit._solution) for fit in (alone, twice)]
    close(*of_values, 0.02)


def slopes(solution):
    weighed = solution._weighed_root.T @ solution._weighed_root
    free = weighed @ solution.weighing.score_covariance(solution.scales) @ weighed
    return np.linalg.inv(np.linalg.inv(free) + np.diag(solution.problem.box.width**-2))


def test_it_keeps_the_components_that_it_can_learn():
    rng = np.random.default_rng(0)
    theta = rng.random((50, 18))
    assert (
        torchko.emulate(None, theta, theta @ rng.normal(size=(18, 30)))._surrogate.scores.count
        == 18
    )
    noisy = theta[:, :2] @ rng.normal(size=(2, 30)) + 0.01 * rng.normal(size=(50, 30))
    assert 2 <= torchko.emulate(None, theta[:, :2], noisy)._surrogate.scores.count < 16


def test_the_test_of_the_residuals_counts_its_error_and_its_edge_asks_for_runs(poor):
    exact = ref.wave_numpy(X, [2, 1.5]) + 0.003 * np.random.default_rng(0).normal(size=16)
    options = {"noise_std": 0.003, "method": "ls", "starts": 1}
    assert not torchko.calibrate(poor, X, exact, **options).warnings
    with pytest.warns(torchko.CalibrationWarning, match="the emulator's error allow"):
        torchko.calibrate(poor, X, Y, **options)
    with pytest.warns(torchko.CalibrationWarning, match="add runs beyond"):
        torchko.calibrate(poor, X, 2 * Y, starts=1)
    with pytest.warns(torchko.CalibrationWarning, match="Widen bounds"):
        torchko.calibrate(poor, X, Y, bounds=[(1.3, 1.6), (1.3, 1.7)], starts=1)


@pytest.mark.study
def test_the_intervals_hold_the_truths_of_the_jets(monkeypatch):
    monkeypatch.syspath_prepend(ref.ROOT / "examples" / "benchmarks")
    ref.outside("jetscape")
    with warnings.catch_warnings(action="ignore", category=torchko.CalibrationWarning):
        assert __import__("emulators").jets("cpu") >= 60
