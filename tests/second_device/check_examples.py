"""The examples print the CPU's figures on the second device, with few trips to the host."""

import re
import runpy
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

import torchko
from second_device.backend import counting_trips
from second_device.comparison import CPU, DEVICE

MOST_TRIPS = 2000  # for a fit, with all that the example does before its next one

EXAMPLES = Path(__file__).parents[2] / "examples"
SCRIPTS = [
    path
    for path in sorted([*EXAMPLES.glob("*.py"), *EXAMPLES.glob("paper/*.py")])
    if "__main__" in path.read_text("utf-8")
]
FITTERS = [
    (torchko, "calibrate"),
    (torchko, "kernel_ridge"),
    (torchko.theory, "limit_theta"),
    (torchko.KOModel, "__init__"),
]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def figures(script, device):
        quick = ["--quick"] if "quick=True" in script.read_text("utf-8") else []
        words = [str(script), "--device", str(device), "--out", str(tmp_path), *quick]
        monkeypatch.setattr(sys, "argv", words)
        monkeypatch.syspath_prepend(script.parent)
        with torch.random.fork_rng():
            runpy.run_path(str(script), run_name="__main__")
        return [float(text) for text in re.findall(r"-?\d+\.\d+", capsys.readouterr().out)]

    return figures


def preceded_by(action, function):
    def both(*args, **kwargs):
        action()
        return function(*args, **kwargs)

    return both


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning", "ignore::RuntimeWarning:botorch")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example(script, run, monkeypatch):
    expected = run(script, CPU)
    fits: list[Counter[str]] = []
    with counting_trips() as trips:

        def close_count():
            fits.append(trips.copy())
            trips.clear()

        for owner, name in FITTERS:
            monkeypatch.setattr(owner, name, preceded_by(close_count, getattr(owner, name)))
        found = run(script, DEVICE)
        close_count()

    assert expected
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    worst = max(fits, key=Counter.total)
    print(f"{script.name}: {worst.total()} trips to the host for one fit")
    assert 0 < worst.total() <= MOST_TRIPS, str(worst.most_common(10))
