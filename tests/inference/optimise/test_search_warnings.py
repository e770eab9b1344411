"""What the search learnt of other optima reaches the user, whatever the fit does afterwards."""

import numpy as np
import pytest
import torch

import torchko
from torchko.inference.optimise import starts

pytestmark = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")


def codes(fit):
    return [found.code for found in fit.diagnostics]


def fit_wave(count, amplitude, highest, **options):
    """A weak wave in noise of size 1 has many frequencies that fit nearly as well."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, count)
    y = amplitude * np.sin(50 * x) + rng.normal(size=count)
    bounds = [(0, highest), (1, 300)]
    return torchko.calibrate(
        lambda x, t: t[0] * torch.sin(t[1] * x), x, y, bounds=bounds, **options
    )


@pytest.mark.parametrize(("amplitude", "warns"), [(1.0, True), (5.0, False)])
@pytest.mark.parametrize(
    "options",
    [
        {"theta0": [1, 50.1]},
        {"lam": "reml"},
        {"noise_std": 1},
        {"method": "orthogonal"},
        {"method": "l2"},
    ],
    ids=str,
)
def test_a_seldom_found_optimum_is_doubted_under_any_option(options, amplitude, warns):
    assert ("seldom_found" in codes(fit_wave(40, amplitude, 9, **options))) == warns


@pytest.mark.parametrize("has_bins", [True, False])
@pytest.mark.parametrize(("amplitude", "warns"), [(0.03, True), (0.2, False)])
def test_a_seldom_found_optimum_is_doubted_on_large_data(amplitude, warns, has_bins, monkeypatch):
    if not has_bins:
        monkeypatch.setattr(starts, "_search_bins", lambda *arguments: [])
        monkeypatch.setattr(starts, "_PILOT_SIZE", 20_000)
    assert ("seldom_found" in codes(fit_wave(21_000, amplitude, 0.3, method="ls"))) == warns


@pytest.mark.parametrize(("lowest", "warns"), [(-2, True), (0.2, False)])
def test_a_rough_simulator_keeps_its_mirrored_optimum(lowest, warns):
    def rough(x, height, root):
        return height * np.exp(-(root**2) * x) + 1e-3 * np.sin(
            1e9 * (height + 1.7 * root) + 1e4 * x
        )

    x = np.linspace(0, 4, 60)
    y = 2 * np.exp(-0.7 * x) + np.random.default_rng(0).normal(0, 0.05, 60)
    bounds = [(0, 5), (lowest, 3)]
    fit = torchko.calibrate(torchko.from_numpy(rough), x, y, bounds=bounds, method="ls")
    assert abs(fit.params["root"]) == pytest.approx(0.7**0.5, abs=0.03)
    assert ("several_optima" in codes(fit)) == warns
