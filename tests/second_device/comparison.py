"""Runs a task on the CPU and on the second device, and compares what comes back."""

import os
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pytest
import torch

from second_device import backend

CPU = torch.device("cpu")
_NAME = os.environ.get("TORCHKO_TEST_DEVICE", backend.NAME)
IS_STAND_IN = _NAME == backend.NAME
DEVICE = backend.device() if IS_STAND_IN else torch.empty(0, device=_NAME).device
stand_in_only = pytest.mark.skipif(not IS_STAND_IN, reason="only the stand-in can be made to do so")

X = np.linspace(0.1, 3, 24)
Y = 2 * np.exp(-0.7 * X) + 0.03 * np.sin(3 * X) + 0.02 * np.random.default_rng(0).normal(size=24)
BOUNDS = {"height": (0.5, 4), "rate": (0.1, 2)}
NEW = [0.5, 1.7]


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def decay_in_numpy(x, theta):
    return theta[0] * np.exp(-theta[1] * x)


def on(device, *arrays):
    return [torch.tensor(array, device=device) for array in arrays]


def assert_same(task: Callable[[torch.device], Sequence[object]], rtol: float = 1e-6) -> None:
    """Its tensors are on the device it was given, and its values and warnings are the CPU's."""
    expected, expected_warnings = _run(task, CPU)
    found, found_warnings = _run(task, DEVICE)
    assert found_warnings == expected_warnings
    assert len(found) == len(expected) > 0
    for index, (value, wanted) in enumerate(zip(found, expected)):
        if isinstance(wanted, torch.Tensor):
            assert value.device == DEVICE, f"result {index}"
            value = value.detach().cpu().numpy()
            wanted = wanted.detach().numpy()
        if isinstance(wanted, str):
            assert value == wanted
        else:
            floor = rtol * np.abs(np.nan_to_num(wanted, posinf=0)).max()
            np.testing.assert_allclose(value, wanted, rtol, floor, False, f"result {index}")


def _run(task, device):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = task(device)
    return results, [warning.category for warning in caught]


def drawn(figure):
    """Every point of a figure's lines."""
    lines = [line.get_xydata() for axes in figure.axes for line in axes.lines]
    return np.concatenate(lines)
