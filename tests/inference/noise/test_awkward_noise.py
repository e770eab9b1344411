"""Noise that is not quite what its option describes."""

import numpy as np
import pytest
import torch
from reference import close, slope
from scipy import optimize, signal

import torchko

X = np.linspace(-10, 10, 81)


def peak(x, height, centre, width):
    return height * torch.exp(-(((x - centre) / width) ** 2) / 2)


def codes(fit):
    return [found.code for found in fit.diagnostics]


def test_the_size_of_serial_noise_leaves_the_discrepancy_out():
    rng = np.random.default_rng(1)
    x = rng.random(300)
    noise = signal.lfilter([(1 - 0.8**2) ** 0.5], [1, -0.8], rng.normal(size=300))
    fit = torchko.calibrate(slope, x, 5 * x + np.sin(15 * x) + 0.5 * noise, [1], noise="ar1")
    close(fit.noise_std, 0.5, 0.2)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_values_that_were_rounded_to_zero_do_not_decide_a_proportional_fit(unit):
    def estimate(seed):
        noise = 1 + 0.05 * np.random.default_rng(seed).normal(size=81)
        y = unit * (30 * np.exp(-(X**2) / 8) * noise).round(1)
        start = [25 * unit, 0.3, 1.7]
        return torchko.calibrate(peak, X, y, start, noise="proportional", method="ls").theta

    close(torch.stack(list(map(estimate, range(6)))).mean(0)[[0, 2]], [30 * unit, 2], 0.01)


def test_proportional_noise_is_described_within_the_data():
    x = np.linspace(1, 10, 40)
    signs = (-1.0) ** np.arange(40)
    even, growing = (
        str(torchko.calibrate(slope, x, x + 0.1 * spread, [1], noise="proportional", method="ls"))
        for spread in (signs, x * signs)
    )
    assert "no part in proportion to the signal" in even
    close(float(growing.split("at a signal of ")[1].split(",")[0]), np.mean(x**2) ** 0.5, 0.02)


@pytest.mark.parametrize(
    ("noise", "left"), [("proportional", "serial_correlation"), ("ar1", "growing_spread")]
)
def test_a_second_fault_of_the_noise_is_noted(noise, left):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.2, 10, 300)
    y = x * (1 + signal.lfilter([0.06], [1, -0.7], rng.normal(size=300)))
    fit = torchko.calibrate(slope, x, y, [1], noise=noise, method="ls")
    assert {"serial_correlation", "growing_spread"} & set(codes(fit)) == {left}
    assert 'transform="log"' in str(fit)


@pytest.mark.filterwarnings("ignore:.*discounted")
def test_a_robust_fit_of_counts_notes_their_spread():
    y = np.random.default_rng(1).poisson(500 * np.exp(-(X**2) / 18))
    fit = torchko.calibrate(peak, X, y, [400, 0.3, 2.5], noise="student", method="ls")
    assert "growing_spread" in codes(fit)


def test_an_outlier_with_a_tiny_error_bar_is_discounted():
    y = np.random.default_rng(1).poisson(9000 * np.exp(-(X**2) / 32)).astype(float)[::3]
    y[14] = 2
    x, start = X[::3], [6000, 1, 5]
    fit = torchko.calibrate(peak, x, y, start, noise_std=y**0.5, noise="student", method="ls")
    peer = optimize.least_squares(
        lambda theta: (peak(torch.tensor(x), *theta).numpy() - y) / y**0.5,
        [9000, 0, 4],
        loss="cauchy",
    )
    close(fit.theta[[0, 2]], peer.x[[0, 2]], 0.01)
