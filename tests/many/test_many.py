"""`calibrate_many`, against a loop over `calibrate`, SciPy and closed forms."""

import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from reference import close
from scipy import optimize

import torchko
from torchko import Param
from torchko._utils.linalg import sweep
from torchko.cli.main import main

X = np.linspace(0, 4, 20)
START = {"height": 2.0, "rate": 1.0}
COUNT = 5


def decay(x, height, rate):
    return height * torch.exp(-rate * x)


def curves(x=X, count=COUNT, seed=0):
    rng = np.random.default_rng(seed)
    height, rate, wave = rng.uniform([1, 0.5, 0], [5, 2, 0.2], (count, 3)).T[..., None]
    signal = height * np.exp(-rate * x) + wave * np.sin(2 * x)
    return signal + 0.03 * rng.normal(size=signal.shape)


def codes(fits):
    return [found.code for found in fits.diagnostics]


def alone(*given, **options):
    with warnings.catch_warnings(action="ignore", category=torchko.CalibrationWarning):
        return torchko.calibrate(*given, **{"starts": 1} | options)


def assert_equal(fits, singles, new=(0.3, 2.0), share=2e-3):
    means = fits.predict(new).mean
    for theta, stderr, mean, fit in zip(fits.theta, fits.stderr, means, singles, strict=True):
        assert ((theta - fit.theta).abs() <= share * fit.nominal_cov.diagonal().sqrt()).all()
        close(stderr, fit.stderr, share)
        expected = fit.predict(new)
        assert ((mean - expected.mean).abs() <= share * expected.std).all()


RNG = np.random.default_rng(1)
GAPS = np.where(RNG.random((COUNT, 20)) < 0.2 * np.arange(COUNT)[:, None] / 3, np.nan, 0)
OWN = RNG.uniform(0.02, 0.06, (COUNT, 20))
CASES = {
    "plain": {},
    "gaps": {"y": curves() + GAPS, "nan_policy": "omit"},
    "own inputs": {"x": (own := RNG.uniform(0, 4, (COUNT, 20))), "y": curves(own)},
    "gaps in x": {"x": X + GAPS, "nan_policy": "omit"},
    "replicates": {"x": X.round(), "y": curves(X.round())},
    "weights": {"weights": 1e6 * OWN[0]},
    "own weights": {"weights": OWN},
    "known noise": {"noise_std": 0.03},
    "own known noise": {"noise_std": OWN, "y": curves() + GAPS, "nan_policy": "omit"},
    "on a bound": {"bounds": {"rate": (0.9, 1.2)}},
    "fixed": {"theta0": {"height": Param(3, fixed=True), "rate": 1}},
    "logarithmic": {"theta0": {"height": 2, "rate": Param(1, log=True)}},
}


@pytest.mark.parametrize("method", ["ko", "ls"])
@pytest.mark.parametrize("case", CASES)
def test_each_result_is_that_of_calibrate(case, method):
    given = {"x": X, "y": curves(), "theta0": START, "method": method} | CASES[case]
    fits = torchko.calibrate_many(decay, **given)
    assert fits.converged.all() and "not_batched" not in codes(fits)
    own = [name for name, value in given.items() if np.ndim(value) == 2]
    singles = [alone(decay, **given | {name: given[name][i] for name in own}) for i in range(COUNT)]
    assert_equal(fits, singles, share=0.02 if "known" in case else 2e-3)
    close(fits[-2].theta, singles[-2].theta, 1e-4)


@pytest.mark.parametrize(
    ("options", "is_batched"),
    [
        ({"lam": 0.01}, True),
        ({"lam": "standard", "nu": 1.5, "lengthscale": 0.7}, True),
        ({"lengthscale": 0.01}, True),
        ({"lam": "reml"}, False),
        ({"noise": "student", "method": "ls"}, False),
    ],
)
def test_options_of_the_estimator(options, is_batched):
    y = curves(count=3)
    fits = torchko.calibrate_many(decay, X, y, START, **options)
    assert ("not_batched" not in codes(fits)) == is_batched
    assert_equal(fits, [alone(decay, X, one, START, **options) for one in y], share=0.03)


def cumulative(x, theta):
    return theta[0] * torch.exp(-theta[1] * x.diff(prepend=x[:1]).cumsum(0))


@pytest.mark.parametrize(
    ("simulator", "is_batched"),
    [
        (lambda x, theta: theta[0] * torch.exp(-theta[1] * x), True),
        (lambda x, theta: theta[0] * torch.exp(-(x / theta[1]).sqrt()), True),
        (lambda x, theta: theta[0].float() * torch.exp(-theta[1].float() * x.float()), True),
        (torchko.from_series(cumulative), True),
        (torchko.from_numpy(lambda x, theta: theta[0] * np.exp(-theta[1] * x)), False),
        (lambda x, theta: decay(x, *theta) if theta[1] > 0 else theta[0] * x, False),
    ],
)
def test_every_kind_of_simulator(simulator, is_batched):
    y = curves(count=3)
    fits = torchko.calibrate_many(simulator, X, y, [2, 1])
    assert ("not_batched" not in codes(fits)) == is_batched
    assert_equal(fits, [alone(simulator, X, one, [2, 1]) for one in y], share=0.03)


def test_several_inputs():
    def plane(x, theta):
        return theta[0] * x[:, 0] + torch.exp(theta[1] * x[:, 1])

    x = RNG.random((3, 25, 2))
    y = 2 * x[..., 0] + np.exp(x[..., 1]) + 0.1 * x.prod(2) + 0.02 * RNG.normal(size=(3, 25))
    fits = torchko.calibrate_many(plane, x, y, [1, 0.5])
    assert_equal(fits, [alone(plane, *pair, [1, 0.5]) for pair in zip(x, y)], [[0.5, 0.5]])


def test_counts_have_the_maximum_likelihood():
    counts = np.random.default_rng(0).poisson(12 * np.exp(-1.5 * X), (COUNT, 20))
    fits = torchko.calibrate_many(decay, X, counts, START, noise="poisson", method="ls")
    assert "not_batched" not in codes(fits)
    for theta, stderr, y in zip(fits.theta.numpy(), fits.stderr, counts):
        mean = theta[0] * np.exp(-theta[1] * X)
        slopes = np.array([mean / theta[0], -X * mean])
        errors = np.sqrt(np.linalg.inv(slopes / mean @ slopes.T).diagonal())
        assert (np.abs(slopes @ (y / mean - 1)) * errors < 1e-3).all()
        close(stderr, errors, 1e-6)
    smooth = torchko.calibrate_many(decay, X, counts[:2], START, noise="poisson")
    close(smooth.theta[1], alone(decay, X, counts[1], START, noise="poisson").theta, 1e-6)


def test_lists_a_shuffled_table_and_awkward_units_give_the_same():
    xs = [np.linspace(0, 4, count) for count in (30, 7, 12, 100)]
    ys = [curves(x, 1, seed)[0] for seed, x in enumerate(xs)]
    fits = torchko.calibrate_many(decay, xs, ys, START)
    assert_equal(fits, [alone(decay, x, y, START) for x, y in zip(xs, ys)])

    labels = np.repeat(["01", "1", "=a", "b"], list(map(len, xs)))
    table = pd.DataFrame({"x": np.concatenate(xs), "y": np.concatenate(ys), "well": labels})
    table = table.sample(frac=1, random_state=0)
    start = {"height": 2e-9, "rate": 1e-6}
    other = torchko.calibrate_many(decay, 1e6 * table.x, 1e-9 * table.y, start, groups=table.well)
    units = torch.tensor([1e-9, 1e-6], dtype=torch.float64)
    close(other.theta / units, fits.theta, 1e-6)
    close(other.stderr / units, fits.stderr, 1e-4)
    assert list(other.to_frame().index) == ["01", "1", "=a", "b"]
    close(other["1"].theta, other.theta[1], 1e-5)


def wave(x, theta):
    return torch.sin(theta[0] * x)


def test_several_starts_and_starts_of_their_own():
    truth = np.array([1.0, 3.0, 5.5, 8.0])
    y = np.sin(truth[:, None] * X) + 0.05 * RNG.normal(size=(4, 20))
    given = {"bounds": [(0.1, 9)], "method": "ls"}
    one = torchko.calibrate_many(wave, X, y, [1.0], **given)
    assert not np.allclose(one.theta[:, 0], truth, atol=0.1)
    several = torchko.calibrate_many(wave, X, y, [1.0], starts=6, **given)
    assert_equal(several, [alone(wave, X, row, [1.0], starts=6, **given) for row in y])
    near = truth + 0.1
    for start in (
        near[:, None],
        {"a": near},
        {"a": Param(near, log=True)},
        pd.DataFrame({"a": near}),
    ):
        close(torchko.calibrate_many(wave, X, y, start, **given).theta[:, 0], truth, 0.02)
    with pytest.raises(ValueError, match="for data set 3, outside its bounds"):
        torchko.calibrate_many(wave, X, y, {"a": truth + 1.5}, **given)


@pytest.mark.parametrize("method", ["ko", "ls"])
def test_a_bad_data_set_has_its_own_status_and_alters_no_other(method):
    def rooted(x, height, rate):
        return decay(x, height, rate) + 0 * (x + 1).log()

    x, y = np.tile(X, (9, 1)), curves(count=9)
    clean = torchko.calibrate_many(rooted, x, y, START, method=method)
    y[0], y[2, 3], y[4, 1:], x[5], x[6, 0] = np.nan, np.inf, np.nan, 2.0, -5
    with pytest.warns(torchko.CalibrationWarning, match="Of 9 data sets, 2 cannot") as caught:
        fits = torchko.calibrate_many(rooted, x, y, START, method=method, nan_policy="omit")
    assert len(caught) == 1
    bad = {0: "empty", 2: "invalid", 4: "unidentifiable", 5: "unidentifiable", 6: "failed"}
    assert list(fits.status) == [bad.get(i, "converged") for i in range(9)]
    assert fits.theta[[0, 2, 6]].isnan().all() and not fits.stderr[list(bad)].isfinite().any()
    close(fits.theta[fits.converged], clean.theta[fits.converged], 1e-9)
    close(fits.stderr[fits.converged], clean.stderr[fits.converged], 1e-6)
    assert fits.predict([1.0]).mean[0].isnan().all()
    with pytest.raises(ValueError, match="not finite"):
        fits[6]


def test_all_empty():
    with pytest.warns(torchko.CalibrationWarning, match="2 had no values"):
        fits = torchko.calibrate_many(decay, X, np.full((2, 20), np.nan), START, nan_policy="omit")
    assert fits.to_frame().height_stderr.isna().all() and "0 converged" in str(fits)


def test_a_parameter_that_runs_off_is_not_called_converged():
    spike = np.r_[1, -0.02, np.random.default_rng(0).normal(0, 0.02, 18)]
    with pytest.warns(torchko.CalibrationWarning, match="Of 2 data sets, 1 "):
        fits = torchko.calibrate_many(decay, X, [spike, curves()[0]], START)
    assert fits.converged.tolist() == [False, True]


def test_exact_data_and_a_line_against_unix_time():
    exact = torchko.calibrate_many(decay, X, np.outer([1, 3], np.exp(-0.7 * X)), START)
    close(exact.theta, [[1, 0.7], [3, 0.7]], 1e-12)
    y = 2 * X + 0.1 * RNG.normal(size=(2, 20))
    fits = torchko.calibrate_many(lambda x, a, b: a + b * x, X + 1.7e9, y, [0, 0], method="ls")
    close(fits.theta[:, 1], np.polyfit(X, y.T, 1)[0], 1e-5)
    assert fits.converged.all()


def test_a_memory_map_in_many_blocks_matches_scipy(tmp_path, monkeypatch):
    np.save(tmp_path / "y.npy", curves(count=70).astype(np.float32))
    y = np.load(tmp_path / "y.npy", mmap_mode="r")
    monkeypatch.setattr("torchko.many.data._MOST_COPIED", 100)
    monkeypatch.setattr("torchko.many.plan._BLOCK_VALUES", (300, 300))
    fits = torchko.calibrate_many(decay, X, y, START, method="ls")
    for i in range(0, 70, 9):
        theta, cov = optimize.curve_fit(lambda x, a, k: a * np.exp(-k * x), X, y[i], [2, 1])
        close(fits.theta[i], theta, 1e-4)
        close(fits.stderr[i], np.sqrt(cov.diagonal()), 1e-3)


def test_bands_are_those_of_each_fit():
    y = curves(count=2)
    fits = torchko.calibrate_many(decay, X, y, START)
    for options in ({}, {"adaptive": True, "observation_noise": True}):
        expected = alone(decay, X, y[1], START).predict([1, 5], **options).interval(0.9)
        close(fits.predict([1, 5], **options).interval(0.9)[1], expected, 1e-4)


def test_saved_and_pickled_fits_and_a_changed_simulator_or_array(tmp_path, monkeypatch):
    y = curves() + GAPS
    start = {"height": 2, "rate": Param(1, log=True)}
    fits = torchko.calibrate_many(
        decay, X, pd.DataFrame(y, list("abcde")), start, nan_policy="omit"
    )
    fits.save(tmp_path / "fits")
    for copy in (torchko.load(tmp_path / "fits", decay), pickle.loads(pickle.dumps(fits))):
        pd.testing.assert_frame_equal(copy.to_frame(), fits.to_frame())
        close(copy.predict([1]).mean, fits.predict([1]).mean)
    for other in (lambda x, a, k: a / (1 + k * x), lambda x, a, k: decay(x, 2 * a, k)):
        with pytest.raises(ValueError, match="no longer those that were fitted"):
            torchko.load(tmp_path / "fits", other)
    monkeypatch.setattr("torchko.many.data._MOST_COPIED", 50)
    fits = torchko.calibrate_many(decay, X, y, START, nan_policy="omit")
    y[:] = y[::-1].copy()
    for use in (fits.to_frame, lambda: fits[0]):
        with pytest.raises(ValueError, match="no longer those that were fitted"):
            use()


def spreads_alike(executor):
    y = curves(count=40)
    fits = torchko.calibrate_many(decay, X, y, START, executor=executor)
    close(fits.theta, torchko.calibrate_many(decay, X, y, START).theta, 1e-8)


def test_threads():
    with ThreadPoolExecutor(2) as executor:
        spreads_alike(executor)


@pytest.mark.study
def test_processes_and_a_local_cluster():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        spreads_alike(executor)
    distributed = pytest.importorskip("distributed")
    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(**cluster, host="127.0.0.1") as client:
        spreads_alike(client.get_executor())


def test_the_progress_bar(capsys):
    torchko.calibrate_many(decay, X, curves(), START, progress=True)
    assert "data sets" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": curves()[0]}, "a row for each data set"),
        ({"y": curves().T}, "so x must be"),
        ({"y": curves() + GAPS}, "y has NaN in data set 1"),
        ({"weights": np.ones(COUNT)}, r"\(B, 1\) for each data set"),
        ({"weights": 1, "noise_std": 1}, "not both"),
        ({"method": "l2"}, "method"),
        ({"theta0": {"height": np.ones(3), "rate": 1}}, "each of the 5 data sets"),
        ({"theta0": {"height": Param(np.ones(5), fixed=True), "rate": 1}}, "height is fixed"),
        ({"simulator": lambda x, height, rate: x[1:] * height * rate}, "shape"),
    ],
)
def test_what_is_refused(changes, message):
    given = {"simulator": decay, "x": X, "y": curves(), "theta0": START} | changes
    with pytest.raises(ValueError, match=message):
        torchko.calibrate_many(**given)


def test_a_sweep_is_a_regression():
    columns = torch.tensor(RNG.normal(size=(6, 9, 4))) * torch.tensor([1, 1e-9, 1, 1e9])
    gram = columns.mT @ columns
    swept, log_det = sweep(gram.movedim(0, -1).clone(), 1)
    close(-swept[1:, 1:].movedim(-1, 0), gram[:, 1:, 1:].inverse(), 1e-8)
    close(swept[0, 0], 1 / gram.inverse()[:, 0, 0], 1e-8)
    close(log_det, gram[:, 1:, 1:].logdet(), 1e-8)


@pytest.mark.parametrize("labels", [["007", "1E1", "=A1"], ["007", "010", "1.50"]])
def test_the_command_writes_a_row_for_each_label(tmp_path, capsys, labels):
    y = curves(count=3)
    table = pd.DataFrame({"well": np.repeat(labels, 20), "t": np.tile(X, 3), "y": y.ravel()})
    table.to_csv(tmp_path / "wells.csv", index=False)
    words = ["calibrate", str(tmp_path / "wells.csv"), "--x", "t", "--y", "y", "--each", "well"]
    words += ["--model", "a*exp(-k*t)", "--param", "a=2", "--param", "k=1"]
    assert main([*words, "--output", str(tmp_path / "out.csv")]) == 0
    found = pd.read_csv(tmp_path / "out.csv", dtype={"well": str}).set_index("well")
    found = found.loc[[label.replace("=", "'=") for label in labels]]
    expected = torchko.calibrate_many(decay, X, y, START)
    close(found[["a", "k"]].to_numpy(), expected.theta, 1e-6)
    close(found[["a_stderr", "k_stderr"]].to_numpy(), expected.stderr, 1e-4)
    assert main([*words, "--report", str(tmp_path / "page.html")]) != 0
    assert "--report" in capsys.readouterr().err


def test_a_stuck_sensor_does_not_know_its_rate():
    def with_offset(x, height, rate, offset):
        return decay(x, height, rate) + offset

    y = np.repeat([[3.0], [1], [5], [20.5], [0.1], [255]], len(X), 1)
    with warnings.catch_warnings(action="ignore"):  # rounding decides which are unidentifiable
        fits = torchko.calibrate_many(with_offset, X, y, START | {"offset": 0.5}, method="ls")
    # A rate of 0 fits too, and then the height cannot be told from the offset.
    assert ((fits.stderr[:, 1] > 1) | fits.stderr[:, 0].isinf()).all()
