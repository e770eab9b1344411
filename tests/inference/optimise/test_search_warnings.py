"""What the search learnt of other optima reaches the user, whatever the fit does afterwards."""

import numpy as np
import pytest
from reference import calibrate_under, wave

import torchko
from torchko.inference.optimise.policy import SearchPolicy

pytestmark = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")


def codes(fit):
    return [found.code for found in fit.diagnostics]


def fit_wave(count, amplitude, highest, search=SearchPolicy(), theta0=None, **options):
    """A weak wave in noise of size 1 has many frequencies that fit nearly as well."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, count)
    y = amplitude * np.sin(50 * x) + rng.normal(size=count)
    bounds = [(0, highest), (1, 300)]
    return calibrate_under({"search": search}, wave, x, y, theta0, bounds, **options)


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
def test_a_seldom_found_optimum_is_doubted_on_large_data(amplitude, warns, has_bins):
    search = SearchPolicy(uses_bins=has_bins, pilot=20_000)
    assert ("seldom_found" in codes(fit_wave(21_000, amplitude, 0.3, search, method="ls"))) == warns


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
