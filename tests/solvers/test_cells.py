"""The low-rank solver on cells, at sizes where dense algebra can check it."""

import gc
import pickle
import weakref
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import reference as ref
import torch
from reference import close

import torchko
from torchko._utils.pickling import VERSION, VERSION_KEY
from torchko.inference.tuning.policy import TuningPolicy
from torchko.inference.uncertainty.average import Average
from torchko.model.data.observations import Observations, OutputNoise
from torchko.model.kernels.base import Matern
from torchko.solvers.cells.solver import CellLowRank
from torchko.solvers.choice import SolverSpec, build_solver, fallbacks
from torchko.solvers.limits import SolverLimits

START = [1.0, 1.0, 0.5]

# These bring cells within reach of a few hundred inputs, and leave no other solver to fall back on.
SMALL = SolverLimits(
    lowrank_before_cells=500,
    cell_ranks=(16, 64, 256),
    inputs_per_node=0.2,
    least_nodes=1024,
    dense_before_lowrank=500,
    most_dense_fallback=0,
    most_refined=0,
    most_work=0,
    first_rank=8,
    all_probed=0,
)
MANY = SolverLimits().lowrank_before_cells + 1  # for what takes no other limits


def simulator(x, theta):
    return theta[0] * torch.exp(-theta[1] * x[:, 0]) + theta[2] * x[:, 1]


def case(kind, d, n=900):
    rng = np.random.default_rng(0)
    x, options = rng.uniform(-1, 1, (n, d)), {}
    if kind == "crowded":
        x[100:] = x[rng.integers(3, size=n - 100)] + 1e-3 * x[100:]
    if kind == "levels":
        x[:, 1] = x[:, 1].round()
    y = 2 * np.exp(-0.7 * x[:, 0]) + x[:, 1] + 0.3 * np.sin(2 * x.sum(1)) + rng.normal(0, 0.1, n)
    if kind == "spare columns":
        x = np.column_stack([x, np.full(n, 7.0), rng.random(n)])
        options = {"active_dims": list(range(d + 1))}
    if kind == "lopsided":
        options = {"weights": rng.lognormal(size=n), "lengthscale": [0.4, 1e3, 2][:d]}
    return x, y, options


def fit_under(limits, x, y, **options):
    return ref.calibrate_under({"limits": limits}, simulator, x, y, START, **options)


def on_cells(rank, kernel, data, nugget, limits=SMALL):
    spec = SolverSpec("cells", rank)
    return build_solver(spec, kernel, data, nugget, kernel.lengthscale, limits=limits)


def solver_of(fit):
    return fit._solution.outputs[0].solver


def observations(x):
    x = torch.tensor(x)
    return Observations(x, x.sum(1).sin(), OutputNoise(x.new_ones(len(x)), len(x)))


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kind", ["uniform", "crowded", "levels", "spare columns", "lopsided"])
def test_fits_agree_with_the_dense_solver(kind, d):
    x, y, options = case(kind, d)
    fit = fit_under(replace(SMALL, cell_ranks=(128,)), x, y, **options)
    exact = torchko.calibrate(simulator, x, y, START, solver="dense", **options)
    assert isinstance(solver_of(fit), CellLowRank)
    close((fit.theta - exact.theta) / exact.stderr, 0, atol=0.05)
    close(fit.nominal_cov.diagonal().sqrt(), exact.nominal_cov.diagonal().sqrt(), 0.05)
    new = torch.tensor(x[::20] + 0.01)
    for read in (lambda f: f._solution.predict(0, new), lambda f: f._solution.leave_one_out(0)):
        found, expected = read(fit), read(exact)
        close((found.mean - expected.mean) / expected.variance.sqrt(), 0, atol=0.05)
        close(found.variance, expected.variance, 0.05)


@pytest.mark.parametrize(("rank", "nodes"), [(10, 1024), (200, 64)])
def test_the_measured_error_covers_both_the_rank_and_the_cells(rank, nodes):
    limits = replace(SMALL, least_nodes=nodes, nodes_per_centre=0)
    x, y, _ = case("uniform", 2)
    data, columns = observations(x), torch.tensor(np.column_stack([y, np.sin(3 * x[:, 0])]))
    kernel = Matern(2.5, data.x.new_ones(2))
    solver = on_cells(rank, kernel, data, 5.0, limits)
    solved = solver.solve(columns)
    exact = solved.T @ (torch.tensor(ref.matern(x, x, 2.5, 1.0)) @ solved + 5 * solved - columns)
    assert (solver.omission(columns).matrix - exact).norm() < 0.15 * exact.norm()


@pytest.mark.parametrize(("rank", "nodes"), [(10, 1024), (200, 64)])
def test_the_measured_error_of_the_curve_covers_both_too(rank, nodes):
    limits = replace(SMALL, least_nodes=nodes, nodes_per_centre=0)
    x, y, _ = case("uniform", 2)
    data = observations(x)
    column = torch.tensor(y)[:, None]
    kernel = Matern(2.5, data.x.new_ones(2))
    solver = on_cells(rank, kernel, data, 5.0, limits)
    phi = ref.matern(x, x, 2.5, 1.0)
    exact = phi @ np.linalg.solve(phi + 5 * np.eye(len(x)), y)
    true_error = np.square(solver.interpolant(column)(data.x)[:, 0].numpy() - exact).mean()
    assert true_error < solver.omission(column).curve < 20 * true_error  # it errs on the safe side


def test_the_rank_rises_until_it_is_accurate():
    x, y, _ = case("uniform", 3)
    fit = fit_under(SMALL, x, y)
    exact = torchko.calibrate(simulator, x, y, START, solver="dense")
    assert solver_of(fit).rank > SMALL.cell_ranks[0]
    close((fit.theta - exact.theta) / exact.stderr, 0, atol=0.05)


def test_cells_that_stay_too_coarse_give_a_warning():
    x, y, _ = case("uniform", 2)
    with pytest.warns(torchko.CalibrationWarning, match="theta may be off"):
        fit_under(replace(SMALL, most_cells=1), x, y, lengthscale=0.5)


def test_work_is_reused_and_freed_with_the_data():
    data = observations(case("uniform", 3)[0])
    kernel = Matern(2.5, data.half_range)
    first, other_nugget, higher, finer = (
        on_cells(rank, kernel, data, nugget)
        for rank, nugget in [(16, 1.0), (16, 2.0), (32, 1.0), (128, 1.0)]
    )
    assert other_nugget.features is first.features
    assert higher.basis is first.basis
    assert finer.cells.tree is first.cells.tree
    assert finer.cells.count > first.cells.count
    tree = weakref.ref(first.cells.tree)
    del data, first, other_nugget, higher, finer
    gc.collect()
    assert tree() is None


def test_neither_units_nor_row_order_matter():
    x, y, _ = case("levels", 3)
    units = np.array([1e-7, 3.0, 1e8])
    scaled = (x + 5) * units
    plain, other = (
        ref.calibrate_under({"limits": SMALL}, lambda x, t: t[0].expand(len(x)), *data, [1.0])
        for data in [(x, y), (scaled[::-1].copy(), y[::-1].copy())]
    )
    assert isinstance(solver_of(other), CellLowRank)
    found = other._solution.predict(0, torch.tensor(scaled)).mean
    close(found, plain._solution.predict(0, torch.tensor(x)).mean, atol=1e-7)


def test_lam_and_the_adaptive_predictor():
    def correction(fit):
        point = fit._solution.linearisation
        (output,), (augmented,) = point.outputs, point.augmented
        walk = TuningPolicy(most_spectral=0)  # both then walk the grid in the same way
        average = Average.of(output.data, output.covariance, augmented, policy=walk)
        mean, variance = average.predict(output.data.x[::30], augmented[::30, 1:])
        return mean - augmented[::30, 0], variance.sqrt()

    x, y, _ = case("uniform", 2, 600)
    fit, exact = (
        fit_under(replace(SMALL, cell_ranks=(64,)), x, y, lam="reml", solver=name)
        for name in ("auto", "dense")
    )
    assert isinstance(solver_of(fit), CellLowRank)
    close(fit.lam, exact.lam, 0.1)
    (mean, std), (exact_mean, exact_std) = map(correction, (fit, exact))
    close((mean - exact_mean) / exact_std, 0, atol=0.25)
    close(std, exact_std, 0.1)


def test_a_saved_fit_and_its_model_predict_on_the_same_cells():
    x, y, _ = case("crowded", 2, MANY)
    fit = torchko.calibrate(simulator, x, y, START, lam=1e-3)
    again = pickle.loads(pickle.dumps(fit))
    assert "cells" in str(solver_of(again))
    assert str(solver_of(again)) == str(solver_of(fit))
    close(*(one.predict(x[:9]).interval() for one in (again, fit)), 1e-12)
    new = torch.tensor(x[:9] + 0.01)
    close(fit.model.posterior(new).mean[:, 0].detach(), fit.predict(new).mean, 1e-7)


def test_the_model_predicts_as_the_fit_does_and_has_gradients():
    x, y, _ = case("uniform", 2)
    fit = fit_under(SMALL, x, y, lam=1e-3)
    new = torch.tensor(x[:9] + 0.01)
    solver, rng = solver_of(fit), np.random.default_rng(1)
    columns, values = (torch.tensor(rng.normal(size=(rows, 2))) for rows in (len(x), solver.rank))
    close(
        values.T @ solver.coefficients(columns), solver.coefficients_transposed(values).T @ columns
    )
    model = ref.model_under(SMALL)(
        torch.tensor(x), torch.tensor(y), simulator, fit.theta.tolist(), lam=1e-3
    )
    exact = torchko.calibrate(simulator, x, y, START, lam=1e-3, solver="dense").predict(new)
    close((model.posterior(new).mean[:, 0].detach() - exact.mean) / exact.std, 0, atol=0.25)


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
@pytest.mark.parametrize("options", [{"noise": "ar1"}, {"kernel": gpytorch.kernels.RBFKernel()}])
def test_correlated_noise_and_other_kernels_do_without_cells(options):
    x, y, _ = case("uniform", 2, 600)
    fit = fit_under(SMALL, x, y, **options)
    assert str(solver_of(fit)) == "lowrank solver of rank 8"


def test_which_data_get_cells():
    cells = [SolverSpec("cells", rank) for rank in (512, 1024, 2048)]
    for n, expected in [(60_000, [*cells, SolverSpec("lowrank", 2048)]), (300_000, cells)]:
        data = observations(case("uniform", 3, n)[0])
        assert fallbacks("auto", Matern(2.5, data.half_range), data, 1.0) == expected


def test_a_ridge_that_named_no_solver_reopens_without_cells():
    x, y, _ = case("uniform", 2, MANY)
    ridge = torchko.kernel_ridge(x, y)
    ridge.__setstate__(ridge.__getstate__() | {"solver_spec": None, VERSION_KEY: VERSION})
    assert str(ridge._output.solver) == "lowrank solver of rank 256"  # the first of 0.1.0
