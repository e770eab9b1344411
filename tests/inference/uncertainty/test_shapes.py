"""Bands and intervals on awkward truths, and what they cost."""

import runpy

import gpytorch
import numpy as np
import pytest
import reference as ref
import torch
from reference import ROOT, close
from scipy import integrate

import torchko
from torchko.inference.uncertainty import nodes, shapes
from torchko.solvers.spectral import Spectrum


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/benchmarks")
    return runpy.run_path(str(ROOT / "examples/benchmarks/coverage.py"))


@pytest.mark.parametrize(
    ("name", "count", "family"),
    [
        ("two sites", 40, shapes.evened),
        ("bump", 60, shapes.local_bumps),
    ],
)
def test_a_family_mends_a_band_that_fails_without_it(benchmark, monkeypatch, name, count, family):
    def held(families):
        monkeypatch.setattr(shapes, "FAMILIES", families)
        return benchmark["awkward_cell"](name, count, 6)["within", "adaptive"]

    assert held([family]) > 0.88 > held([])


@pytest.mark.study
def test_noise_that_grows_does_not_pass_for_a_local_bump(benchmark, monkeypatch):
    def held():
        return benchmark["awkward_cell"]("wobble", 40, 30)["within", "adaptive"]

    found = held()
    others = [family for family in shapes.FAMILIES if family is not shapes.growing_noise]
    monkeypatch.setattr(shapes, "FAMILIES", others)
    assert found > 0.9 > held()


def test_the_one_input_that_matters_is_found(benchmark, monkeypatch):
    problem = benchmark["awkward"].PROBLEMS["three"]
    x, y = problem.data(40, np.random.default_rng(0))
    points = problem.points()["within"]

    def error():
        fit = torchko.calibrate(problem.simulator, x, y, problem.theta)
        return (fit.predict(points, adaptive=True).mean - problem.truth(points)).square().mean()

    found = error()
    monkeypatch.setattr(shapes, "FAMILIES", [])
    assert found < error() / 4


@pytest.mark.parametrize("name", ["two sites", "layer", "three"])
def test_units_origin_and_order_change_no_prediction(benchmark, name):
    problem = benchmark["awkward"].PROBLEMS[name]
    x, y = problem.data(40, np.random.default_rng(0))
    new = problem.points()["within"][::40] * 1.3

    def scaled(x, theta):
        return 1e8 * problem.simulator(1e6 * x - 7, theta)

    plain = torchko.calibrate(problem.simulator, x, y, problem.theta)
    other = torchko.calibrate(scaled, (x.flip(0) + 7) / 1e6, 1e8 * y.flip(0), problem.theta)
    for adaptive in (False, True):
        found = other.predict((new + 7) / 1e6, adaptive=adaptive).interval() / 1e8
        close(found, plain.predict(new, adaptive=adaptive).interval(), 1e-4)


def test_inputs_that_are_even_in_their_logarithm_get_the_kernel_of_that():
    x = torch.logspace(-2, 3, 41, dtype=torch.float64)[:, None]
    kernel = shapes.Matern(2.5, (x.max() - x.min())[None] / 2)
    (shape,) = shapes.evened(shapes.Screen(None, kernel, x, False))
    close(shape.kernel(x, x), ref.matern(x.log().numpy(), x.log().numpy(), 2.5, np.log(1e5) / 2))


def test_beyond_the_data_a_band_grows_to_hold_a_stiffening_spring(benchmark):
    cell = benchmark["awkward_cell"]("spring", 30, 8)
    assert cell.min() > 0.85


def test_a_simulator_that_is_right_keeps_its_band_beyond_the_data(monkeypatch):
    x = np.linspace(0, 1, 30)
    fit = torchko.calibrate(ref.slope, x, x + 0.1 * np.random.default_rng(0).normal(size=30), [1])
    found = fit.predict([2.0]).std
    monkeypatch.setattr("torchko.results.predicting._GROWTH", 0.0)
    assert torch.equal(fit.predict([2.0]).std, found)


def test_the_interval_holds_a_true_theta_where_the_nominal_one_does_not(benchmark):
    held, nominal, _ = benchmark["kernel_cell"](31, 10, 1, 40)
    assert held > 0.85 and nominal < 0.5


@pytest.mark.parametrize("size", [0, 0.05, 3])
def test_on_large_data_it_holds_faint_and_plain_discrepancies_and_is_tight_without(size):
    x, rng = np.linspace(0, 1, 30_000), np.random.default_rng(0)
    y = x + size * np.cos(3 * x) + rng.normal(size=len(x))
    fit = torchko.calibrate(ref.slope, x, y, [1])
    assert (fit.theta - 1).abs() < 2 * fit.stderr
    assert size or fit.stderr < 2 * fit.nominal_cov.sqrt()


def test_the_orthogonal_interval_holds_the_closest_theta():
    x, rng = np.linspace(0, 1, 25), np.random.default_rng(0)
    closest = 4 + 3 * integrate.quad(lambda t: t**2 * np.sin(5 * t), 0, 1)[0]
    held = []
    for _ in range(20):
        y = 4 * x + x * np.sin(5 * x) + 0.02 * rng.normal(size=25)
        low, high = torchko.calibrate(ref.slope, x, y, [1], method="orthogonal").interval()[0]
        held.append(low < closest < high)
    assert sum(held) >= 17


def test_outputs_on_the_same_inputs_share_their_decompositions(monkeypatch):
    made, build = [], Spectrum.__init__
    monkeypatch.setattr(Spectrum, "__init__", lambda *given: made.append(1) or build(*given))
    x = np.linspace(0, 1, 20)
    y = x[:, None] + 0.1 * np.random.default_rng(0).normal(size=(20, 9))
    fit = torchko.calibrate(lambda x, theta: (theta[0] * x)[:, None].expand(-1, 9), x, y, [1])
    assert not made
    assert fit.stderr.isfinite().all()
    assert len(made) == nodes.LONGEST_ROW - nodes.SHORTEST_ROW + 1


def test_compare_says_when_its_methods_agree_only_through_their_rule():
    x = np.linspace(0.1, 3, 20)
    noise = 0.01 * np.random.default_rng(0).normal(size=20)
    wrong, right = (
        torchko.compare(ref.decay, x, y + noise, [1.0], folds=2)
        for y in (3.5 * np.exp(-1.7 * x) + 1.5, 5 * np.exp(-1.7 * x))
    )
    assert 'With lam="reml"' in " ".join(str(wrong).split())
    assert (wrong.warnings, right.diagnostics) == ((), ())


def test_an_unset_lengthscale_is_found_within_a_sum_or_a_product():
    kernels = gpytorch.kernels
    kernel = kernels.LinearKernel() + kernels.LinearKernel() * kernels.MaternKernel()
    x = np.linspace(20, 400, 20)
    with pytest.warns(torchko.CalibrationWarning, match="default lengthscale"):
        torchko.calibrate(ref.slope, x, x + np.sin(x), [1], kernel=kernel)
