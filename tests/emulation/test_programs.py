"""External programs, from Python and from the command line."""

import json
import os
import pickle
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from reference import close
from scipy import optimize

import torchko
from torchko import calibrate, calibrate_expensive, from_command
from torchko.cli.main import main

X = np.array([3, 0.5, 2, 1, 2.5, 1.5, 0, 2])
Y = 2 * np.exp(-0.8 * X) + 0.02 * np.random.default_rng(0).normal(size=8)
START = {"height": 1.5, "rate": 1.0}
EXACT, COV = optimize.curve_fit(lambda x, a, b: a * np.exp(-b * x), X, Y)
PYTHON = [sys.executable, "-IS"]
SOLVER = f"""#!{sys.executable} -IS
import math, sys
height, rate = map(float, open(sys.argv[1]).read().split())
if rate > 1.04:
    sys.exit("The mesh is tangled.")
with open("result.csv", "w") as file:
    print("time,level", file=file)
    for time in {X.tolist()}:
        print(f"{{time}},{{height * math.exp(-rate * time):.6g}}", file=file)
"""


def read(folder):
    return np.loadtxt(folder / "result.csv", delimiter=",", skiprows=1)[:, 1]


@pytest.fixture
def program(tmp_path, monkeypatch):
    home = tmp_path / "a folder; with $signs"
    home.mkdir()
    monkeypatch.chdir(home)
    Path("solver").write_text(SOLVER)
    Path("solver").chmod(0o755)
    Path("deck.tpl").write_text("{{height}}\n{{ rate }}\n")
    return from_command(["./solver", "deck.in"], {"deck.in": "deck.tpl"}, read=read)


def assert_exact(theta, stderr):
    close((np.array([*map(float, theta)]) - EXACT) / np.sqrt(COV.diagonal()), 0, atol=0.2)
    close(stderr, np.sqrt(COV.diagonal()), 0.1)


def test_calibrate_from_another_folder_and_after_a_pickle(program, tmp_path):
    os.remove("deck.tpl")
    os.chdir(tmp_path)
    pickled = pickle.dumps(program)
    assert b"torchko." not in pickled
    fit = calibrate(pickle.loads(pickled), X, Y, START, method="ls")
    assert_exact(fit.theta, fit.stderr)
    close(fit.predict([2, 0.5]).mean, EXACT[0] * np.exp(-EXACT[1] * np.array([2, 0.5])), 1e-3)
    with pytest.raises(ValueError, match="never told x"):
        fit.predict(X + 0.1)
    fit.save("fit")
    close(torchko.load("fit", program).stderr, fit.stderr, 1e-6)


def test_a_failed_run_is_recorded_and_stops_no_other(program):
    with ThreadPoolExecutor(2) as pool:
        fit = calibrate_expensive(
            program, X, Y, theta0=START, budget=20, method="ls", executor=pool
        )
    assert_exact(fit.theta, fit.stderr)
    failure = "solver ended with exit code 1. Its error output ends: The mesh is tangled."
    assert fit.runs.errors[:3] == [None, None, failure]
    with pytest.raises(RuntimeError, match=r"exit code 1.*tangled"):
        calibrate(program, X, Y, {"height": 1, "rate": 2})


@pytest.mark.parametrize("task", [calibrate, calibrate_expensive])
def test_it_gives_the_rows_that_the_data_omit_too(program, task):
    y = np.where(X == 1, np.nan, Y)
    budget = {} if task is calibrate else {"budget": 20}
    fit = task(program, X, y, theta0=START, method="ls", nan_policy="omit", **budget)
    exact, _ = optimize.curve_fit(lambda x, a, b: a * np.exp(-b * x), X[X != 1], Y[X != 1])
    close((fit.theta.numpy() - exact) / fit.stderr.numpy(), 0, atol=0.2)
    with pytest.raises(ValueError, match=r"shape \(8,\), but x has 7 rows"):
        task(program, X[1:], Y[1:], theta0=START, **budget)


def test_an_x_that_does_not_tell_the_rows_apart_is_refused(program):
    with pytest.raises(ValueError, match="different outputs in rows that have the same x"):
        calibrate_expensive(program, X.round(), Y, theta0=START, budget=9)


def test_the_files_are_filled_in_exactly_and_kept(tmp_path):
    template = b"\xef\xbb\xbfa={{a}}\r\n\xe4 {{1, 2}} {{a}} {{\xce\xbc}}"
    (tmp_path / "tpl").write_bytes(template)
    simulator = from_command(
        [*PYTHON, "-c", "import sys; print(sys.argv[1])", "{{b}}"],
        {"in/deck": tmp_path / "tpl"},
        read=lambda folder: [float((folder / "stdout.txt").read_text())],
        keep=tmp_path / "runs",
    )
    for _ in range(2):
        assert simulator([0], [1 / 3, 1e-300, 0.1 + 0.2]).item() == 0.1 + 0.2
    first, _ = (tmp_path / "runs").iterdir()
    filled = template.replace(b"{{a}}", b"0.3333333333333333").replace(b"{{\xce\xbc}}", b"1e-300")
    assert (first / "in" / "deck").read_bytes() == filled


def test_a_run_leaves_no_folder_and_its_failure_names_a_file_that_it_lacked(program):
    folders = []
    lacking = from_command([*PYTHON, "solver", "{{a}}"], read=read)
    with pytest.raises(RuntimeError, match=r"exit code 2.*list that among the templates"):
        lacking([0], [1])
    silent = from_command([*PYTHON, "-c", "{{a}}"], read=lambda at: folders.append(at) or read(at))
    with pytest.raises(RuntimeError, match="reading its output gave FileNotFoundError"):
        silent([0], [1])
    assert not folders[0].exists()


def test_a_timeout_ends_children_in_other_sessions_and_orphans(tmp_path):
    script = f"(sleep 99 & echo $! > {tmp_path}/a); setsid sleep 99 & echo $! > {tmp_path}/b; wait"
    simulator = from_command(["sh", "-c", script, "{{a}}"], read=read, timeout=0.5)
    with pytest.raises(RuntimeError, match=r"timeout of 0\.5 s"):
        simulator([0], [1])

    def is_running(name):
        try:
            return psutil.Process(int((tmp_path / name).read_text())).status() != "zombie"
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 20
    while (is_running("a") or is_running("b")) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not is_running("a") and not is_running("b")


@pytest.mark.parametrize(
    ("command", "templates", "match"),
    [
        ("./solver deck.in", {"a": "deck.tpl"}, "list of texts"),
        (["./missing"], {"a": "deck.tpl"}, "missing was not found"),
        (["solver"], {"a": "deck.tpl"}, r"Write \./solver"),
        (["./deck.tpl"], {"a": "deck.tpl"}, "Make it executable"),
        (["./solver"], {"a": "missing.tpl"}, "missing.tpl"),
        (["./solver"], {"../a": "deck.tpl"}, "within a run's folder"),
        (["./solver"], ["deck.tpl"], "must be a mapping"),
        (["./solver"], {"a": "solver"}, "hold a placeholder"),
    ],
)
def test_a_bad_program_is_refused_when_it_is_built(program, command, templates, match):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=match):
        from_command(command, templates, read=read)


@pytest.mark.parametrize(
    ("problem", "match"),
    [
        ({"theta0": {"height": 1}}, "placeholder {{rate}} has no parameter"),
        ({"bounds": {"height": (0, 1)}}, "placeholder {{rate}} has no parameter"),
        ({"theta0": START | {"lag": 1}}, "parameter lag has no placeholder"),
        ({"theta0": [1, 1, 1]}, "3 entries"),
    ],
)
def test_parameters_that_do_not_fit_the_placeholders_cost_no_run(program, problem, match):
    kept = from_command(["./solver"], {"deck.in": "deck.tpl"}, read=read, keep="runs")
    with pytest.raises(ValueError, match=match):
        calibrate(kept, X, Y, **problem)
    with pytest.raises(ValueError, match=match):
        calibrate_expensive(kept, X, Y, **problem, budget=9)
    assert not Path("runs").exists()


def test_what_needs_other_inputs_is_refused(program):
    with pytest.raises(ValueError, match="never told x"):
        calibrate(program, X, Y, START, groups=X > 1)
    with pytest.raises(ValueError, match="never told x"):
        torchko.KOModel(X, Y, program, START)


FLAGS = (
    "calibrate data.csv --x time --y level --param height=1.5 --param rate=1,0: --method ls "
    "--command './solver deck.in' --template deck.in=deck.tpl --result result.csv --budget 20 "
    "--run-log runs.jsonl --json"
)


@pytest.fixture
def data(program):
    pd.DataFrame({"time": X, "level": Y}).sort_values("time").to_csv("data.csv", index=False)


def test_the_command_line_matches_rows_by_x_and_predicts(data, capsys):
    assert main(shlex.split(f"{FLAGS} --jobs 2 --save fit --keep runs --timeout 60")) == 0
    found = json.loads(capsys.readouterr().out)
    assert_exact(list(found["params"].values()), list(found["stderr"].values()))
    assert len(os.listdir("runs")) == len(Path("runs.jsonl").read_text().splitlines()) - 1
    Path("new.csv").write_text("time\n0.75\n")
    assert main(["predict", "fit", "new.csv", "--json"]) == 0
    (mean,) = json.loads(capsys.readouterr().out)["mean"]
    close(mean, EXACT[0] * np.exp(-0.75 * EXACT[1]), 0.003)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("--budget 20", "", "needs --budget"),
        ("--json", "--group time", "--group does not go with --command"),
        ("--command './solver deck.in'", "--model height*rate", "--template needs --command"),
        ("runs.jsonl", "deck.tpl", "would overwrite"),
        ("--result result.csv", "--result other.csv", "other.csv"),
        ("--x time --y level", "--x level --y time", "no row at the --x of line"),
    ],
)
def test_mistakes_on_the_command_line(data, capsys, old, new, words):
    assert main(shlex.split(FLAGS.replace(old, new))) == 1
    assert words in capsys.readouterr().err


def test_a_killed_command_resumes_without_repeating_a_run(data, capsys):
    tally = Path("tally").resolve()
    Path("solver").write_text(
        SOLVER.replace("import math, sys", "import math, os, sys").replace("1.04", "9")
        + f"""
if len(open({str(tally)!r}).readlines()) == 4 and "DIE" in os.environ:
    os.kill(os.getppid(), 9)
else:
    print(height, rate, file=open({str(tally)!r}, "a"), flush=True)
"""
    )
    tally.touch()
    killed = subprocess.run(
        [sys.executable, "-m", "torchko", *shlex.split(FLAGS)], env=os.environ | {"DIE": "1"}
    )
    assert killed.returncode == -9
    assert main(shlex.split(FLAGS)) == 0
    logged = [json.loads(line) for line in Path("runs.jsonl").read_text().splitlines()[1:]]
    assert np.loadtxt(tally).tolist() == [record["theta"] for record in logged]
    found = json.loads(capsys.readouterr().out)
    assert_exact(list(found["params"].values()), list(found["stderr"].values()))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_on_the_processes_of_a_dask_cluster(program, tmp_path):
    from distributed import Client

    templates = {"deck.in": "deck.tpl"}
    table = {"delimiter": ",", "skiprows": 1, "usecols": 1}
    sent = from_command(
        ["./solver", "deck.in"], templates, read=lambda at: np.loadtxt(at / "result.csv", **table)
    )
    os.chdir(tmp_path)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as dask:
        options = {"executor": dask.get_executor(), "batch_size": 2, "method": "ls"}
        fit = calibrate_expensive(sent, X, Y, theta0=START, budget=20, **options)
        assert not any(dask.run(lambda: "torch" in sys.modules).values())
    assert_exact(fit.theta, fit.stderr)


def test_a_log_is_refused_once_a_template_or_the_command_has_changed(program):
    def fit(command=("./solver", "deck.in")):
        simulator = from_command(command, {"deck.in": "deck.tpl"}, read=read)
        return calibrate_expensive(simulator, X, Y, **options)

    options = {"theta0": START, "budget": 20, "method": "ls", "log": "runs.jsonl"}
    close(fit().theta, fit().theta, 0)
    before = Path("runs.jsonl").read_bytes()
    with pytest.raises(ValueError, match="another command or other templates"):
        fit(["./solver", "deck.in", "--fine"])
    Path("deck.tpl").write_text("{{height}}e-1\n{{ rate }}\n")
    with pytest.raises(ValueError, match="another command or other templates"):
        fit()
    assert Path("runs.jsonl").read_bytes() == before
