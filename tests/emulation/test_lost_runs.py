"""No finished run is lost or paid for twice, and no fault of the surroundings is blamed on θ."""

import errno
import json
import logging
import os
import re
import stat
import sys
import tempfile
import threading
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_all_start_methods, get_context
from pathlib import Path

import numpy as np
import pytest
import torch

import torchko
from torchko._utils.files import write_atomically
from torchko.emulation import batches
from torchko.emulation.batches import BatchRunner
from torchko.emulation.run_log import Record, RunLog
from torchko.model.data.parsing import parse_data
from torchko.model.parameters.parsing import parse_parameters

X, Y = [1.0, 2.0, 3.0, 4.0], [2.1, 3.9, 6.2, 7.9]
BOUNDS = {"slope": (1, 3)}
DATASET, _ = parse_data(X, Y, torch.device("cpu"))
JOBS = {index: np.array([1.0 + index / 2]) for index in range(4)}
RECORDS = [Record(i, [t], [[t * x] for x in X], None) for i, t in enumerate([1.0, 1.5, 2.0, 2.5])]

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def line(x, theta):
    return theta[0] * x


def open_log(path):
    return RunLog(path, DATASET, parse_parameters(None, BOUNDS))


def execute(run, path, executor=None):
    """Make the jobs that the log lacks, and read it again."""
    log = open_log(path)
    missing = {index: theta for index, theta in JOBS.items() if index not in log}
    BatchRunner(run, DATASET, executor, log).execute(missing)
    return open_log(path).records


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def test_a_relative_log_stays_put_when_run_changes_folder(tmp_path, monkeypatch):
    def external(x, theta):
        os.chdir(tmp_path / "case")
        calls.append(theta)
        return line(x, theta)

    calls = []
    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        torchko.calibrate_expensive(external, X, Y, bounds=BOUNDS, budget=4, log="log")
    assert len(calls) == 4
    assert list(tmp_path.rglob("log")) == [tmp_path / "log"]


def test_a_log_cut_at_any_byte_keeps_every_whole_record(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    rng = np.random.default_rng(0)
    records = [Record(i, [rng.normal()], rng.normal(size=(4, 1)).tolist(), None) for i in range(3)]
    records.append(Record(3, [0.0], None, 'θ broke\n{"index": 0}'))
    records = [records[place] for place in rng.permutation(4)]
    log = open_log(path)
    for record in records:
        log.add(record)
    whole = path.read_bytes()
    ends = [match.start() for match in re.finditer(b"\n", whole)][1:]
    for cut in range(len(whole) + 1):
        path.write_bytes(whole[:cut])
        log = open_log(path)
        kept = sum(end <= cut for end in ends)
        assert log.records == sorted(records[:kept], key=lambda record: record.index)
        for record in records[kept:]:
            log.add(record)
        log.check_writable()
        assert path.read_bytes() == whole


def test_a_calibration_resumed_from_a_cut_log_pays_only_for_what_was_cut(path):
    def calibrate():
        calls = []
        fit = torchko.calibrate_expensive(
            lambda x, t: calls.append(t) or line(x, t), X, Y, bounds=BOUNDS, budget=4, log=path
        )
        return len(calls), fit.runs.theta.tolist(), fit.params

    _, *expected = calibrate()
    whole = path.read_bytes()
    ends = [match.start() for match in re.finditer(b"\n", whole)][1:]
    for cut in [len(whole) - 1, *np.random.default_rng(1).integers(len(whole), size=4)]:
        path.write_bytes(whole[:cut])
        assert calibrate() == (sum(end > cut for end in ends), *expected)


def test_a_record_that_the_first_release_joined_to_a_torn_one_is_read(path):
    execute(line, path)
    header, first, *others = path.read_bytes().splitlines(keepends=True)
    for cut in range(len(first)):
        path.write_bytes(b"".join([header, first[:cut], *others]))
        assert open_log(path).records == (RECORDS if cut == len(first) - 1 else RECORDS[1:])


def test_a_log_that_run_deletes_is_written_again(path):
    assert execute(lambda x, theta: path.unlink() or line(x, theta), path) == RECORDS


class Immediate(Executor):
    """Has ended each run by the time it is submitted, and breaks after `capacity` of them."""

    def __init__(self, capacity=4):
        self.capacity = capacity

    def submit(self, function, *arguments):
        if not self.capacity:
            raise BrokenExecutor
        self.capacity -= 1
        future = Future()
        try:
            future.set_result(function(*arguments))
        except SystemExit as error:
            future.set_exception(error)
        return future


@contextmanager
def files_limited_to(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@posix
def test_a_short_write_is_made_good_by_the_next(path):
    log = open_log(path)
    size = path.stat().st_size + 40
    with files_limited_to(size):
        log.add(RECORDS[0])
    assert path.stat().st_size == size
    log.add(RECORDS[1])
    assert [Record(**json.loads(row)) for row in path.read_text().splitlines()[1:]] == RECORDS[:2]


@posix
@pytest.mark.parametrize("has_spare_folder", [True, False])
def test_a_run_that_a_full_disk_refuses_is_handed_back(path, monkeypatch, has_spare_folder):
    folder = path.parent if has_spare_folder else path.parent / "missing"
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    open_log(path)
    with files_limited_to(path.stat().st_size + 40), pytest.raises(OSError, match="1 fin") as info:
        execute(line, path)
    (note,) = info.value.__notes__
    if has_spare_folder:
        rescued = Path(re.search(r"the file (.*) to it", note)[1]).read_text()
    else:
        rescued = note.partition("\n")[2]
    path.write_text(path.read_text() + rescued)
    assert open_log(path).records == RECORDS[:1]
    assert execute(line, path) == RECORDS


def test_finished_runs_outlive_a_refused_submission(path):
    with pytest.raises(BrokenExecutor):
        execute(line, path, Immediate(capacity=2))
    assert open_log(path).records == RECORDS[:2]


def test_finished_runs_outlive_another_that_exits(path):
    with pytest.raises(SystemExit):
        execute(lambda x, t: sys.exit() if t[0] == 1 else line(x, t), path, Immediate())
    assert open_log(path).records == RECORDS[1:]


def test_finished_runs_outlive_an_interrupt(path, monkeypatch):
    def interrupt(futures):
        raise KeyboardInterrupt

    monkeypatch.setattr(batches, "as_completed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        execute(line, path, Immediate())
    assert open_log(path).records == RECORDS


class SolverError(Exception):
    """Pickles, but cannot be unpickled."""

    def __init__(self, step, reason):
        super().__init__(f"{reason} at step {step}")


def awkward(x, theta):
    if theta[0] == 1:
        raise SolverError(7, "diverged")
    if theta[0] == 1.5:
        raise RuntimeError(threading.Lock())
    return line(x, theta) if theta[0] == 2 else theta["slope"]


@pytest.fixture
def pool():
    method = "fork" if "fork" in get_all_start_methods() else "spawn"  # a fork need not import
    with ProcessPoolExecutor(1, get_context(method)) as executor:
        yield executor


def test_a_function_that_cannot_be_pickled_is_not_held_against_theta(path, pool):
    def local(x, theta):
        return line(x, theta)

    with pytest.raises(Exception, match="top level of a module"):
        execute(local, path, pool)
    assert open_log(path).records == []
    assert execute(line, path, pool) == RECORDS


def test_an_exception_that_cannot_travel_is_a_failure_like_any_other(path, pool):
    errors = [record.error for record in execute(awkward, path, pool)]
    assert errors[0] == "SolverError: diverged at step 7"
    assert errors[1].startswith("RuntimeError: <unlocked")
    assert errors[2] is None
    assert re.match("IndexError: .* plain arrays", errors[3])


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_dask_blames_only_the_run_that_kills_its_worker_every_time(path):
    import dask
    from distributed import Client, LocalCluster

    marker = str(path.parent / "died")

    def fatal(x, theta):
        if theta[0] == 2.5:
            os._exit(1)
        try:
            os.mkdir(marker)
        except FileExistsError:
            return theta[0] * x
        os._exit(1)

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        records = execute(fatal, path, client.get_executor())
        assert records[:3] == RECORDS[:3]
        assert "worker died" in records[3].error
        assert (
            execute(lambda x, t: t[0] * x, path.parent / "next", client.get_executor()) == RECORDS
        )
        assert not client.submit(lambda: "torchko" in sys.modules).result()


def test_workers_that_always_die_are_not_held_against_theta(path):
    from distributed import KilledWorker

    class Dying(Executor):
        def submit(self, function, *arguments):
            future = Future()
            future.set_exception(KilledWorker("run", None, 0))
            return future

    with pytest.raises(BrokenExecutor, match="Workers keep dying"):
        execute(line, path, Dying())
    assert open_log(path).records == []


WRITERS = [open_log, lambda path: write_atomically(path, b"a result")]


@posix
@pytest.mark.parametrize("write", WRITERS)
def test_a_new_file_is_synced_and_then_its_folder(path, monkeypatch, write):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    write(path)
    assert synced[0][0] == path.stat().st_ino
    assert synced[1:] == [(path.parent.stat().st_ino, True)]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("call", ["open", "fsync"])
def test_a_folder_that_cannot_be_synced_does_not_stop_a_write(path, monkeypatch, write, call):
    def refuse_folders(target, *arguments):
        if stat.S_ISDIR(os.stat(target).st_mode):
            raise OSError(errno.EACCES, "Permission denied")
        return real(target, *arguments)

    real = getattr(os, call)
    with monkeypatch.context() as patch:
        patch.setattr(os, call, refuse_folders)
        write(path)
    assert path.read_bytes()
