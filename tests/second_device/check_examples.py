"""The examples print the CPU's figures on the second device, with few trips to the host."""

import re
import runpy
import sys
from collections import Counter
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import torchko
from second_device.backend import counting_trips
from second_device.comparison import CPU, DEVICE, IS_STAND_IN, X, Y, on

# For a fit, with all that the example does before its next one.
MOST_TRIPS = 1500
MOST_QUICKSTART_TRIPS = 300

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
PDE_PAGE = ROOT / "docs" / "example-pde.md"
CHOICE_OF_DEVICE = '"cuda" if torch.cuda.is_available() else "cpu"'
SCRIPTS = [
    path
    for path in sorted([*EXAMPLES.glob("*.py"), *EXAMPLES.glob("paper/*.py")])
    if "__main__" in path.read_text("utf-8")
]
FITTERS = [
    (torchko, "calibrate"),
    (torchko, "calibrate_many"),
    (torchko, "kernel_ridge"),
    (torchko.theory, "limit_theta"),
    (torchko.KOModel, "__init__"),
]


def preceded_by(action, function):
    def both(*args, **kwargs):
        action()
        return function(*args, **kwargs)

    return both


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    """Runs `example(device)` on both devices, compares what it prints, and counts its trips."""
    monkeypatch.chdir(tmp_path)

    def figures(example, device):
        with torch.random.fork_rng():
            example(device)
        return [float(text) for text in re.findall(r"-?\d+\.\d+", capsys.readouterr().out)]

    def compare(example, most_trips=MOST_TRIPS):
        expected = figures(example, CPU)
        fits: list[Counter[str]] = []
        with counting_trips() if IS_STAND_IN else nullcontext(Counter()) as trips:

            def close_count():
                fits.append(trips.copy())
                trips.clear()

            for owner, name in FITTERS:
                monkeypatch.setattr(owner, name, preceded_by(close_count, getattr(owner, name)))
            found = figures(example, DEVICE)
            close_count()

        assert expected
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        if IS_STAND_IN:
            worst = max(fits, key=Counter.total)
            print(f"{worst.total()} trips to the host for one fit")
            assert 0 < worst.total() <= most_trips, str(worst.most_common(10))

    return compare


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning", "ignore::RuntimeWarning:botorch")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example(script, check, tmp_path, monkeypatch):
    quick = ["--quick"] if "quick=True" in script.read_text("utf-8") else []
    monkeypatch.syspath_prepend(script.parent)

    def example(device):
        words = [str(script), "--device", str(device), "--out", str(tmp_path), *quick]
        monkeypatch.setattr(sys, "argv", words)
        runpy.run_path(str(script), run_name="__main__")

    check(example, MOST_QUICKSTART_TRIPS if script.stem == "quickstart" else MOST_TRIPS)


def test_the_benchmark_of_devices(tmp_path, monkeypatch, capsys):
    script = EXAMPLES / "benchmarks" / "gpu.py"
    monkeypatch.syspath_prepend(script.parent)
    words = [str(script), "--device", str(DEVICE), "--out", str(tmp_path), "--quick"]
    monkeypatch.setattr(sys, "argv", words)
    runpy.run_path(str(script), run_name="__main__")  # exits if the results differ
    assert capsys.readouterr().out.count(f"s on {DEVICE}:") == 7


def test_the_page_on_a_pde(check):
    code = "\n".join(re.findall(r"(?sm)^```python\n(.*?)^```", PDE_PAGE.read_text("utf-8")))
    assert code.count(CHOICE_OF_DEVICE) == 1

    def example(device):
        names = {"__name__": "manual"}
        exec(code.replace(CHOICE_OF_DEVICE, repr(str(device))), names)
        assert names["fit"].theta.device == device

    check(example)


def fit_and_plot(simulator, device):
    fit = torchko.calibrate(simulator, *on(device, X, Y), [1.0, 0.5], bounds=[(0, None)] * 2)
    assert fit.theta.device == device
    print(fit)
    fit.plot()


def test_an_ode(check):
    def rhs(t, state, theta):
        flow = theta[1] * state[0]
        return [-flow, flow]

    amounts = torchko.from_ode(rhs, [1.0, 0.0], rtol=1e-6)
    check(partial(fit_and_plot, lambda t, theta: theta[0] * amounts(t, theta)[:, 0]))


def test_a_series(check):
    def draining(t, theta):
        steps = t.diff(prepend=t.new_zeros(1))
        return theta[0] * (1 / (1 + theta[1] * steps)).cumprod(0)

    check(partial(fit_and_plot, torchko.from_series(draining)))
