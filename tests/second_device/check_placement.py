"""The device's own rules, simulators that sit elsewhere than the data, and a lack of float64."""

from functools import partial

import numpy as np
import pytest
import torch

import torchko
from second_device.backend import counting_trips, without_float64
from second_device.comparison import (
    BOUNDS,
    CPU,
    DEVICE,
    NEW,
    X,
    Y,
    assert_same,
    decay,
    decay_in_numpy,
    on,
    stand_in_only,
)
from torchko.model.kernels.base import distances


@stand_in_only
@pytest.mark.parametrize(
    "mistake",
    [
        lambda there: there + torch.ones(2),
        lambda there: torch.cat([there, torch.ones(2)]),
        lambda there: torch.ones(2)[there.long()],
        lambda there: there.numpy(),
        lambda there: there.normal_(generator=torch.Generator()),
    ],
)
def test_the_device_refuses_what_cuda_does(mistake):
    with pytest.raises((RuntimeError, TypeError), match=r"device|generator"):
        mistake(torch.ones(2, device=DEVICE))


@stand_in_only
def test_the_device_counts_each_wait():
    there = torch.ones(2, device=DEVICE)
    with counting_trips() as trips:
        (there + 1).sum()
        assert trips.total() == 0
        for wait in (there.cpu, there.tolist, there.sum().item, there.nonzero):
            trips.clear()
            wait()
            assert trips.total() == 1


class Decay(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("gain", torch.ones(1, dtype=torch.float64))

    def forward(self, x, theta):
        return self.gain * decay(x, theta)


class TrainableDecay(Decay):
    def __init__(self):
        super().__init__()
        self.height = torch.nn.Parameter(torch.ones(()))
        self.rate = torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.gain * decay(x, [self.height, self.rate])


@pytest.mark.parametrize(("home", "data"), [(CPU, DEVICE), (DEVICE, CPU)], ids=str)
@pytest.mark.parametrize(
    ("kind", "wrap"),
    [
        (Decay, None),
        (Decay, torchko.from_series),
        (TrainableDecay, torchko.from_module),
        (TrainableDecay, lambda module: partial(torchko.from_module(module))),  # as if wrapped
    ],
)
def test_a_module_follows_the_data_as_a_copy(kind, wrap, home, data, tmp_path):
    module = kind().to(home)
    simulator = wrap(module) if wrap else module
    options = {"bounds": BOUNDS, "starts": 1, "method": "ls"}
    fit = torchko.calibrate(simulator, *on(data, X, Y), **options)
    fit.save(tmp_path / "fit")
    loaded = torchko.load(tmp_path / "fit", simulator, device=data)

    expected = torchko.calibrate(decay, X, Y, **options).predict(NEW).mean
    torch.testing.assert_close(fit.predict(NEW).mean, expected.to(data))
    torch.testing.assert_close(loaded.predict(NEW).mean, expected.to(data))
    assert module.gain.device == home


@pytest.fixture(scope="module")
def emulators():
    theta = np.random.default_rng(0).uniform([1.5, 0.4], [2.5, 1], (10, 2)).repeat(6, 0)
    x = np.tile(np.linspace(0, 3, 6), 10)
    emulator = torchko.emulate(x, theta, decay_in_numpy(x, theta.T))
    return {CPU: emulator, DEVICE: emulator.on(DEVICE)}


@pytest.mark.parametrize(("home", "data"), [(CPU, DEVICE), (DEVICE, CPU)], ids=str)
def test_an_emulator_follows_the_data_as_a_copy(emulators, home, data):
    expected = torchko.calibrate(emulators[CPU], X, Y, starts=1)
    fit = torchko.calibrate(emulators[home], X, Y, starts=1, device=data)
    torch.testing.assert_close(fit.stderr, expected.stderr.to(data))
    torch.testing.assert_close(fit.predict(NEW).std, expected.predict(NEW).std.to(data))
    assert emulators[home](NEW, [2, 0.7]).device == home


def test_an_emulator_answers_on_the_device_of_the_question(emulators):
    def task(device):
        x, theta = on(device, X[:3, None], [2.0, 0.7])
        return [emulators[CPU].variance(x, theta), emulators[CPU].covariance(x, x, theta)]

    assert_same(task)


@pytest.mark.parametrize("device", [None, DEVICE], ids=str)
@stand_in_only
def test_without_float64_the_error_says_what_to_do(device):
    x, y = (value.float() for value in on(DEVICE, X, Y))
    with without_float64(), pytest.raises(TypeError, match=r'float64.* pass device="cpu"'):
        torchko.calibrate(decay, x, y, bounds=BOUNDS, device=device)


@stand_in_only
def test_without_float64_the_remedy_works(emulators):
    x, y, weights, theta0 = (value.float() for value in on(DEVICE, X, Y, 1 + X, [2.0, 0.7]))
    module = TrainableDecay().float().to(DEVICE)
    expected = torchko.calibrate(decay, x.cpu(), y.cpu(), theta0.cpu(), weights=weights.cpu())
    with without_float64():
        for simulator in (decay, torchko.from_module(module)):
            fit = torchko.calibrate(simulator, x, y, theta0, weights=weights, device="cpu")
            torch.testing.assert_close(fit.predict(x).mean, expected.predict(x.cpu()).mean)
        emulated = emulators[CPU](x, theta0)
    assert torch.equal(emulated, emulators[CPU](x.cpu(), theta0.cpu()))


@pytest.mark.parametrize("device", [CPU, DEVICE], ids=str)
@pytest.mark.parametrize("columns", [1, 2, 7])
def test_distances_keep_the_digits_of_near_points(device, columns, monkeypatch):
    rng = np.random.default_rng(columns)
    right = 1e6 + rng.normal(size=(5, columns))
    left = right[:4] + np.array([0, 1e-8, 1])[:, None, None] * rng.normal(size=(4, columns))
    gaps = left[:, :, None] - right
    expected = np.linalg.norm(gaps, axis=-1)
    gradient = (gaps / np.where(expected == 0, 1, expected)[..., None]).sum(2)

    moving, fixed = on(device, left, right)
    if device != CPU:
        monkeypatch.delattr(torch, "cdist")
    np.testing.assert_allclose(distances(moving, fixed).cpu(), expected, rtol=1e-15)
    distances(moving.requires_grad_(), fixed).sum().backward()
    np.testing.assert_allclose(moving.grad.cpu(), gradient, atol=1e-14)
