"""What other machines do otherwise, imitated on this one."""

import contextlib
import errno
import io
import os
import re
import warnings
from concurrent.futures import Executor, Future
from concurrent.futures.process import BrokenProcessPool
from pickle import PicklingError

import numpy as np
import pytest
import torch
from reference import ROOT

import torchko
from torchko._utils.repeatable import add_rows_, median
from torchko.cli.main import main
from torchko.cli.output import quietly


def line(x, theta):
    return theta[0] * x


@pytest.mark.parametrize("count", [1, 4, 7])
def test_the_stand_ins_give_torchs_own_values(count):
    rng = np.random.default_rng(count)
    values = torch.tensor(rng.normal(size=(count, 3)))
    place = torch.tensor(rng.integers(2, size=count))
    total = values.new_zeros(2, 3)
    torch.testing.assert_close(
        add_rows_(total.clone(), place, values), total.index_add(0, place, values)
    )
    values[0, 1] = torch.nan
    for dim in (0, 1):
        torch.testing.assert_close(median(values, dim), values.median(dim).values, equal_nan=True)


def test_no_operation_is_used_that_cuda_cannot_repeat():
    pattern = re.compile(r"\.(?:nan)?median\([^)]|\.index_add_?\(|\.scatter_add|\.histc\(")
    sources = {path.name: path.read_text("utf-8") for path in ROOT.glob("torchko/**/*.py")}
    found = {name for name, text in sources.items() if pattern.search(text.replace("np.", ""))}
    # The first adds at most one term that is not 0 to each row, and the second works on the CPU.
    assert found == {"correlation.py", "mixed.py"}


def test_a_full_device_is_not_a_damaged_file(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    torchko.calibrate(line, [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9], [1.0]).save(tmp_path / "fit")
    monkeypatch.setattr(torch, "load", full)
    with pytest.raises(torch.OutOfMemoryError):
        torchko.load(tmp_path / "fit", line)


@pytest.mark.parametrize(
    ("kind", "advice"), [(PicklingError, "top level of a module"), (BrokenProcessPool, "__main__")]
)
def test_an_executors_fault_gets_its_own_advice_once(kind, advice):
    fault = kind("failed")
    fault.add_note("when serializing tuple item 0")  # as from Python 3.14 on

    class Failing(Executor):
        def submit(self, *args):
            future = Future()
            future.set_exception(fault)
            return future

    with pytest.raises(kind):
        torchko.calibrate_expensive(
            line, [1, 2, 3], [2.1, 3.9, 6.1], bounds=[(0, 4)], budget=6, executor=Failing()
        )
    assert [advice in note for note in fault.__notes__] == [False, True]


@pytest.fixture
def command(tmp_path):
    (tmp_path / "data.csv").write_text("x,y\n1,2.1\n2,3.9\n3,6.2\n4,7.9\n")
    options = ["--x", "x", "--y", "y", "--model", "a * x", "--param", "a=0:5"]
    return ["calibrate", str(tmp_path / "data.csv"), *options]


def test_a_table_is_not_overwritten_under_another_name(command, tmp_path, capsys):
    os.link(tmp_path / "data.csv", tmp_path / "other")
    assert main([*command, "--save", str(tmp_path / "other")]) == 1
    assert "would overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(("number", "status"), [(errno.EINVAL, 0), (errno.ENOSPC, 1)])
def test_a_closed_pipe_on_windows_is_no_mistake(command, number, status):
    class Closed(io.TextIOWrapper):
        def write(self, text):
            raise OSError(number, os.strerror(number))

    with Closed(open(os.devnull, "wb")) as pipe, contextlib.redirect_stdout(pipe):
        assert main(command) == status


@pytest.mark.filterwarnings("default")
def test_a_librarys_plans_stay_out_of_a_report():
    with quietly() as diagnostics:
        warnings.warn("this will change", FutureWarning, stacklevel=1)
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
    assert [found.message for found in diagnostics] == ["overflow"]
