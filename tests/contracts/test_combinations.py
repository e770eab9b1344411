"""Every cell of the manual's table of what goes with what is true."""

import re

import gpytorch
import numpy as np
import pytest
import torch
from reference import ROOT, wave, wave_and_line, wave_numpy
from torch.distributions import Normal

import torchko

pytestmark = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")

X = np.linspace(0.2, 1.8, 12)
Y = wave_numpy(X, [2, 1.5]) + 0.1 * np.cos(7 * X) + 0.02 * np.cos(99 * X)
BOUNDS = {"a": (1, 3), "b": (1.3, 1.7)}

FEATURES = {
    "several outputs": {"simulator": wave_and_line, "y": np.c_[Y, 2 + 1.5 * X + Y / 50]},
    "`groups`": {"groups": ["first", "second"] * 6},
    "`from_series`": {"simulator": torchko.from_series(wave)},
    "`priors`": {"priors": {"b": Normal(1.5, 0.1)}},
    "`noise` other than normal": {"noise": "student"},
    "`noise_cov`": {"noise_cov": 0.01 * 0.5 ** abs(np.subtract.outer(range(12), range(12)))},
    '`transform="log"`': {"transform": "log"},
    "`kernel`": {"kernel": gpytorch.kernels.RBFKernel()},
    "`active_dims`": {"active_dims": [0]},
}


def expensive(simulator, **options):
    is_plain = simulator in (wave, wave_and_line)

    def run(x, theta):
        return simulator(torch.tensor(x), torch.tensor(theta)).numpy()

    return torchko.calibrate_expensive(run if is_plain else simulator, budget=6, **options)


def many(y, **options):
    return torchko.calibrate_many(y=y if "groups" in options else np.stack([y, 1.1 * y]), **options)


TASKS = {
    '`"l2"`': lambda **options: torchko.calibrate(method="l2", **options),
    '`"orthogonal"`': lambda **options: torchko.calibrate(method="orthogonal", **options),
    "`compare`": lambda **options: torchko.compare(folds=3, **options),
    "`sample_posterior`": lambda **options: torchko.sample_posterior(draws=64, **options),
    "`calibrate_many`": many,
    "`calibrate_expensive`": expensive,
    "`fit.model`": lambda **options: torchko.calibrate(**options).model,
}


def cells():
    page = (ROOT / "docs" / "limits.md").read_text("utf-8")
    table = re.search(r"(?m)(?:^\|.*\n)+", page)[0]
    header, _, *rows = [[cell.strip() for cell in line.split("|")] for line in table.splitlines()]
    found = [(row[1], *pair) for row in rows for pair in zip(header[2:-1], row[2:-1], strict=True)]
    assert len(found) == len(FEATURES) * len(TASKS)
    return found


@pytest.mark.parametrize(("feature", "task", "cell"), cells())
def test_a_cell(feature, task, cell):
    options = {"simulator": wave, "x": X, "y": Y, "bounds": BOUNDS} | FEATURES[feature]
    if cell in ("no", "if diagonal"):
        name = re.match(r"`?(\w+)", feature)[1]
        with pytest.raises((ValueError, TypeError), match=f"{name}|several outputs"):
            TASKS[task](**options)
    else:
        assert TASKS[task](**options) is not None
