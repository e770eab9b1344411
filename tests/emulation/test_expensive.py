"""Sequential design, executors and the log."""

import hashlib
import json
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close, decay

import torchko
from torchko.emulation.run_log import Record, RunLog
from torchko.model.data.parsing import parse_data
from torchko.model.parameters.parsing import parse_parameters

X = np.tile(np.linspace(0, 2, 8), 2)
Y = 5 * np.exp(-1.3 * X) + 0.1 * X + 0.1 * np.random.default_rng(0).normal(size=16)
PROBLEM = {"x": X, "y": Y, "bounds": {"rate": (0.2, 3)}, "budget": 8}


def run(x, theta):
    return 5 * np.exp(-theta[0] * x)


def check(fit):
    exact = torchko.calibrate(decay, X, Y, [1.0])
    close((fit.interval() - exact.interval()) / exact.stderr, 0, atol=0.25)
    found, expected = fit.predict([0, 1.1]), exact.predict([0, 1.1])
    close((found.mean - expected.mean) / expected.std, 0, atol=0.25)


@pytest.mark.study
def test_ball():
    data, calls = ref.field("ball"), []

    def fall(height, theta):
        calls.append(height.shape)
        return np.sqrt(2 * height / theta[0])

    fit = torchko.calibrate_expensive(
        fall, data.height, data.time, bounds={"g": (6, 14)}, budget=15
    )
    close(fit.params["g"], 7.855866, rtol=0, atol=0.25 * 0.429877)
    assert calls == [(63,)] * 15
    points = torch.tensor([[1.0], [2.2]]).double()
    close(fit.model.posterior(points).mean[:, 0], fit.predict(points).mean, 1e-6)


def test_failures_are_recorded_and_avoided_and_the_runs_are_saved(tmp_path):
    def fragile(x, theta):
        if theta[0] > 2:
            raise RuntimeError("mesh tangled")
        return run(x, theta) if theta[0] > 0.6 else x * np.nan

    before = torch.get_rng_state()
    with torch.device("meta"):
        fit = torchko.calibrate_expensive(fragile, **PROBLEM | {"budget": 12})
    assert torch.equal(before, torch.get_rng_state())
    check(fit)
    assert "RuntimeError: mesh tangled" in fit.runs.errors
    assert sum(error is None for error in fit.runs.errors[-4:]) >= 3
    fit.save(tmp_path / "fit")
    loaded = torchko.load(tmp_path / "fit")
    assert (str(loaded), loaded.runs.errors) == (str(fit), fit.runs.errors)
    assert torch.equal(loaded.predict([1.1]).interval(), fit.predict([1.1]).interval())


@pytest.mark.study
def test_a_failure_beside_the_best_guess_is_not_tried_again_and_again():
    def holed(x, theta):
        return x * np.nan if 1.1 < theta[0] < 1.45 else run(x, theta)

    with warnings.catch_warnings(action="ignore", category=torchko.CalibrationWarning):
        runs = torchko.calibrate_expensive(holed, **PROBLEM, batch_size=1).runs
    failed = runs.theta[runs.y[:, 0].isnan(), 0].sort().values
    assert 1 <= len(failed) <= 3
    assert (failed.diff() > 0.02).all()


def test_too_small_a_budget_warns():
    with pytest.warns(torchko.CalibrationWarning) as caught:
        torchko.calibrate_expensive(run, X, Y, bounds=[(0, 30)], budget=4)
    assert any("Raise budget" in str(warning.message) for warning in caught)


def test_the_budget_warning_comes_first_and_points_at_the_users_line():
    with pytest.warns(torchko.CalibrationWarning) as caught:
        fit = torchko.calibrate_expensive(run, X, Y, bounds=[(0, 30)], budget=4)
    assert {warning.filename for warning in caught} == {__file__}
    assert fit.diagnostics[0].code == "budget_too_small"


def test_the_design_follows_a_tuned_likelihood_and_its_runs_can_be_pickled():
    fit = torchko.calibrate_expensive(run, **PROBLEM, lam="reml")
    exact = torchko.calibrate(decay, X, Y, [1.0], lam="reml")
    close((fit.theta - exact.theta) / exact.stderr, 0, atol=0.25)
    assert b"torchko." not in pickle.dumps(fit.runs)
    for runs in (pickle.loads(pickle.dumps(fit.runs)), pickle.loads(pickle.dumps(fit)).runs):
        assert torch.equal(runs.theta, fit.runs.theta)
        assert torch.equal(runs.y, fit.runs.y)
        assert runs.errors == fit.runs.errors


def test_the_bytes_of_the_log_are_those_of_version_2_and_version_1_is_read(tmp_path):
    path = tmp_path / "log"
    dataset, _ = parse_data([1, 2], [3, 4], torch.device("cpu"))
    parameters = parse_parameters(None, {"rate": (0, 2)})
    records = [Record(1, [0.5], None, "It broke."), Record(0, [1.5], [[3.0], [4.5]], None)]
    log = RunLog(path, dataset, parameters)
    for record in records:
        log.add(record)
    x = hashlib.sha256(b"[[1.0], [2.0]]").hexdigest()
    y = hashlib.sha256(b"[[3.0], [4.0]]").hexdigest()
    expected = (
        f'{{"format": "torchko runs", "version": 1, "x": "{x}", "y": "{y}", '
        '"bounds": [["rate", 0.0, 2.0]]}\n'
        '{"index": 1, "theta": [0.5], "y": null, "error": "It broke."}\n'
        '{"index": 0, "theta": [1.5], "y": [[3.0], [4.5]], "error": null}\n'
    )
    header = (
        '{"format": "torchko runs", "version": 2, "x": [[1.0], [2.0]], "y": [[3.0], [4.0]], '
        '"bounds": [["rate", 0.0, 2.0]], "theta0": null, "program": null}'
    )
    assert path.read_text().splitlines() == [header, *expected.splitlines()[1:]]
    assert RunLog(path, dataset, parameters).records == records[::-1]
    rounded, _ = parse_data(np.nextafter([1, 2], 9), np.nextafter([3, 4], 0), torch.device("cpu"))
    assert RunLog(path, rounded, parameters).records == records[::-1]

    path.write_bytes(expected.encode())
    assert RunLog(path, dataset, parameters, has_start=True).records == records[::-1]
    with pytest.raises(ValueError, match="other x and y"):
        RunLog(path, rounded, parameters)

    path.write_bytes(expected.replace('"theta": [1.5], ', "").encode())
    with pytest.raises(ValueError, match=r"Line 3 .* is damaged"):
        RunLog(path, dataset, parameters)


def test_its_emulator_takes_groups_and_priors_and_knows_the_order_of_the_outputs():
    def two_outputs(x, theta):
        return np.stack([theta[0] * x, 5 + theta[0] * x], 1)

    y = pd.DataFrame(two_outputs(X, [2]) + 0.1 * np.sin(9 * X)[:, None], columns=["low", "high"])
    fit = torchko.calibrate_expensive(two_outputs, X, y, bounds={"a": (1, 3)}, budget=4)
    options = {"priors": {"a": torch.distributions.Normal(2, 1)}, "groups": np.arange(16) < 8}
    close(torchko.calibrate(fit.emulator, X, y, method="ls", **options).theta, [2], 0.02)
    with pytest.raises(ValueError, match="reorder"):
        torchko.calibrate(fit.emulator, X, y[["high", "low"]])


def test_if_all_fail_the_first_error_is_shown():
    with pytest.raises(ValueError, match=r"8 of the 8 runs failed.*rate = .*ZeroDivisionError"):
        torchko.calibrate_expensive(lambda x, t: 1 / 0, **PROBLEM)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"budget": 2}, "budget"),
        ({"bounds": [(0, None)]}, "finite bounds"),
        ({"lam": 0}, "repeated"),
        ({"executor": 4}, "Executor"),
        ({"log": True}, "log must be a path"),
        ({"theta0": [9]}, "outside its bounds"),
        ({"priors": {"rate": 3}}, "torch distribution"),
        ({"groups": X > 1}, "takes no groups"),
    ],
)
def test_bad_input_costs_no_run(change, match):
    with pytest.raises((ValueError, TypeError), match=match):
        torchko.calibrate_expensive(lambda x, t: pytest.fail("ran"), **PROBLEM | change)


def test_a_killed_driver_resumes_without_losing_or_repeating_a_run(tmp_path):
    log, calls = tmp_path / "runs.jsonl", []
    script = f"""
from test_expensive import *
def dying(x, theta, count=[]):
    count.append(1)
    return os._exit(9) if len(count) == 6 else run(x, theta)
torchko.calibrate_expensive(dying, **PROBLEM, log={str(log)!r})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent).returncode == 9
    finished = [json.loads(line)["theta"] for line in log.read_text().splitlines()[1:]]
    log.write_text(log.read_text() + '{"index": 5, "the')
    for _ in range(2):
        fit = torchko.calibrate_expensive(
            lambda x, t: calls.append(t.tolist()) or run(x, t), **PROBLEM, log=log
        )
        assert (len(finished), fit.runs.theta.tolist()) == (5, finished + calls)
    with ThreadPoolExecutor(2) as pool:
        close(
            torchko.calibrate_expensive(run, **PROBLEM, executor=pool).runs.theta,
            fit.runs.theta,
            1e-6,
        )
    for change in ({"x": X + 1e-6}, {"y": Y + 1e-4}, {"bounds": {"rate": (0.2, 4)}}):
        with pytest.raises(ValueError, match="another problem"):
            torchko.calibrate_expensive(run, **PROBLEM | change, log=log)


def test_a_foreign_log_is_left_alone_and_a_broken_pool_is_not_held_against_theta(tmp_path):
    def broken(x, theta):
        if theta[0] > 1.6:
            raise BrokenExecutor
        return run(x, theta)

    (tmp_path / "notes").write_text("my notes")
    with pytest.raises(ValueError, match="not a log"):
        torchko.calibrate_expensive(run, **PROBLEM, log=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "my notes"
    with ThreadPoolExecutor(1) as pool, pytest.raises(BrokenExecutor):
        torchko.calibrate_expensive(broken, **PROBLEM, executor=pool, log=tmp_path / "log")
    assert [
        json.loads(line)["error"] for line in (tmp_path / "log").read_text().splitlines()[1:]
    ] == [None] * 2


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.study
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    marker = str(tmp_path / "died")

    def fatal(x, theta):
        try:
            os.mkdir(marker)
        except FileExistsError:
            return 5 * np.exp(-theta[0] * x)
        os._exit(1)

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        fit = torchko.calibrate_expensive(fatal, **PROBLEM, executor=client.get_executor())
    assert os.path.exists(marker)
    assert fit.runs.errors == [None] * 8
    check(fit)


def test_equal_bounds_fix_a_parameter_of_a_named_run(tmp_path):
    x = np.linspace(0, 2, 8)
    y = 2 * np.exp(-0.7 * x) + 0.01 * np.sin(9 * x)
    heights = []

    def run(x, height, rate):
        heights.append(height)
        return height * np.exp(-rate * x)

    options = {
        "bounds": {"rate": (0.6, 0.8), "height": (2, 2)},
        "budget": 6,
        "log": tmp_path / "log",
    }
    fit = torchko.calibrate_expensive(run, x, y, **options)
    free = torchko.calibrate_expensive(
        lambda x, theta: 2 * np.exp(-theta[0] * x), x, y, bounds=[(0.6, 0.8)], budget=6
    )
    assert fit.params["height"] == 2
    assert fit.stderr[0] == 0
    close(fit.theta[1:], free.theta)
    close(fit.stderr[1:], free.stderr, 1e-5)
    close(fit.runs.theta[:, 1:], free.runs.theta)
    header = json.loads((tmp_path / "log").read_text().splitlines()[0])
    assert header["bounds"] == [["height", 2, 2], ["rate", 0.6, 0.8]]
    close(torchko.calibrate_expensive(run, x, y, **options).theta, fit.theta)
    assert heights == [2] * 6
    fit.save(tmp_path / "fit")
    close(torchko.load(tmp_path / "fit").predict([0.5]).std, fit.predict([0.5]).std)
    close(torchko.calibrate(fit.emulator, x, y).theta, fit.theta)
    with pytest.warns(torchko.CalibrationWarning, match="outside the range .* height"):
        fit.emulator(x, [3, 0.7])

    with pytest.raises(TypeError, match="no Param"):
        torchko.calibrate_expensive(run, x, y, bounds=[torchko.Param(1), (0, 1)], budget=6)
    with pytest.raises(ValueError, match="fixes every parameter"):
        torchko.calibrate_expensive(run, x, y, bounds=[(1, 1), (2, 2)], budget=6)


def test_a_lone_parameter_named_after_another_argument_is_warned_of_before_any_run():
    def run(x, slope, offset=2.0):
        raise AssertionError("The warning is an error here, and must come first.")

    with pytest.raises(torchko.CalibrationWarning, match="default"):
        torchko.calibrate_expensive(run, [1, 2, 3], [3, 4, 5], bounds={"offset": (0, 5)}, budget=8)
