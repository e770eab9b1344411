"""Work that the low-rank solver takes over, the kernel in blocks, and tuning on large data."""

import io
from dataclasses import dataclass

import numpy as np
import pytest
import reference as ref
import torch
from tqdm import tqdm

import torchko
from torchko.inference.tuning import search
from torchko.inference.tuning.policy import TuningPolicy
from torchko.model.kernels.base import Matern
from torchko.model.noise.correlation import NoiseMatrix
from torchko.solvers.limits import SolverLimits
from torchko.solvers.lowrank import LowRank, choose_centres

RNG = np.random.default_rng(0)
X = torch.tensor(RNG.random((1300, 5)))
COLUMNS = torch.tensor(RNG.normal(size=(1300, 2)))
LENGTHSCALE = torch.full((5,), 0.5, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class Counted(Matern):
    entries: list

    def __call__(self, left, right):
        self.entries.append(len(left) * len(right))
        return super().__call__(left, right)


def noise(nugget):
    return NoiseMatrix(nugget * (1 + X[:, 0]))


def assert_is_fitc(solver, centres, nugget):
    cross = ref.matern(X, centres, 2.5, 0.5)
    matrix = cross @ np.linalg.solve(ref.matern(centres, centres, 2.5, 0.5), cross.T)
    np.fill_diagonal(matrix, 1 + noise(nugget).diagonal.numpy())
    np.testing.assert_allclose(solver.solve(COLUMNS), np.linalg.solve(matrix, COLUMNS), atol=1e-6)
    assert solver.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-5)


@pytest.mark.parametrize("most_stored", [np.inf, 8 * 1300 * 300, 0])
def test_a_grown_rank_is_the_solver_built_afresh(most_stored):
    limits = SolverLimits(most_stored=most_stored)
    kernel = Counted(2.5, LENGTHSCALE, [])
    smaller = LowRank(kernel, X, noise(0.3), X[:256], limits=limits)
    kernel.entries.clear()
    grown = LowRank(kernel, X, noise(0.1), X[:600], smaller, limits)
    growing = sum(kernel.entries)
    fresh = LowRank(kernel, X, noise(0.1), X[:600], limits=limits)
    afresh = sum(kernel.entries) - growing
    assert afresh - growing == (1300 * 256 if most_stored else 0)
    assert grown.log_det == pytest.approx(fresh.log_det, rel=1e-13)
    assert_is_fitc(grown, X[:600], 0.1)
    assert_is_fitc(smaller, X[:256], 0.3)


def test_only_features_that_are_the_same_are_taken_over():
    kernel = Matern(2.5, LENGTHSCALE)
    others = [
        LowRank(Matern(2.5, 2 * LENGTHSCALE), X, noise(0.1), X[:256]),
        LowRank(kernel, X.flip(0), noise(0.1), X[:256]),
        LowRank(kernel, X, noise(0.1), X[1:257]),
        LowRank(kernel, X, noise(0.1), X[:100]),
        LowRank(kernel, X, noise(0.1), X[:600]),
    ]
    for other in others:
        assert_is_fitc(LowRank(kernel, X, noise(0.1), X[:300], other), X[:300], 0.1)


def test_another_noise_needs_no_kernel_values():
    kernel = Counted(2.5, LENGTHSCALE, [])
    first = LowRank(kernel, X, noise(0.3), X[:300])
    kernel.entries.clear()
    second = first.with_noise(noise(0.05))
    assert not kernel.entries
    assert_is_fitc(second, X[:300], 0.05)
    assert_is_fitc(first, X[:300], 0.3)


def test_centres_are_nested():
    kernel = Matern(2.5, LENGTHSCALE)
    assert torch.equal(choose_centres(kernel, X, 512)[:256], choose_centres(kernel, X, 256))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5])
@pytest.mark.parametrize("inputs", [1, 5])
def test_the_kernel_in_blocks(nu, inputs):
    x = X[:301, :inputs]
    values = Matern(nu, LENGTHSCALE[:inputs])(x + 1e-9, x)
    np.testing.assert_allclose(values, ref.matern(x + 1e-9, x, nu, 0.5), rtol=0, atol=1e-13)


def line(x, theta):
    return theta[0] * x[:, 0]


def wavy(count, inputs):
    rng = np.random.default_rng(1)
    x = rng.random((count, inputs))
    return line, x, 2 * x[:, 0] + np.sin(5 * x[:, -1]) + 0.1 * rng.normal(size=count), [1.0]


AS_IF_LARGE = {"tuning": TuningPolicy(most_spectral=100, most_filtered=100, large=200)}


@pytest.mark.parametrize(("inputs", "solver"), [(1, "statespace"), (4, "lowrank")])
def test_the_large_path_finds_lam_and_moves_its_bar(inputs, solver, monkeypatch):
    problem = wavy(500, inputs)
    options = {"lam": "reml", "solver": solver, "starts": 1}
    exact = torchko.calibrate(*problem, **options | {"solver": "dense"})
    screen = io.StringIO()

    def eager_bar(progress, label):
        return tqdm(desc=label, disable=not progress, file=screen, mininterval=0, miniters=0)

    monkeypatch.setattr(search, "progress_bar", eager_bar)
    fit = ref.calibrate_under(AS_IF_LARGE, *problem, progress=True, **options)
    assert fit.lam == pytest.approx(exact.lam, rel=0.02)
    assert abs(fit.theta - exact.theta) < 0.05 * exact.stderr
    for size in (100, 200, 500):
        assert all(f"over {size} inputs: {count}it" in screen.getvalue() for count in range(8))


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_is_shown_on_request(progress, capsys):
    options = {"lam": "reml", "solver": "statespace", "progress": progress}
    ref.calibrate_under(AS_IF_LARGE, *wavy(400, 1), **options)
    assert ("passes over 400 inputs" in capsys.readouterr().err) == progress


def test_a_fit_extends_its_features_as_the_rank_grows(monkeypatch):
    built = []
    factor_with = LowRank.factor_with

    def recorded(solver, noise, known):
        built.append((solver.rank, sum(block.shape[1] for block in known)))
        factor_with(solver, noise, known)

    monkeypatch.setattr(LowRank, "factor_with", recorded)
    torchko.calibrate(*wavy(600, 5), lam=1e-5, solver="lowrank", starts=1)
    assert built == [(256, 0), (512, 256)]
