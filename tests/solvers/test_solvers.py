"""One contract for every solver against dense algebra, and the control of the low-rank error."""

import dataclasses
import functools
import itertools

import numpy as np
import pytest
import reference as ref
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, wave, wave_data

import torchko
from torchko.model.data.observations import Observations, OutputNoise
from torchko.model.kernels.base import Kernel, Matern, StateSpaceForm
from torchko.model.noise.correlation import INDEPENDENT, Full, NoiseMatrix, Serial
from torchko.solvers import lowrank
from torchko.solvers.cells.basis import Basis, Cells, Tree
from torchko.solvers.cells.features import NodeFeatures
from torchko.solvers.cells.solver import CellLowRank
from torchko.solvers.choice import SolverSpec, build_solver, fallbacks
from torchko.solvers.conjugate import Conjugate
from torchko.solvers.dense import Dense
from torchko.solvers.limits import SolverLimits
from torchko.solvers.lowrank import FullRank, LowRank, choose_centres
from torchko.solvers.spectral import Spectrum
from torchko.solvers.statespace import SerialStateSpace, StateSpace

CENTRES = 23
CELLS = 5


def of_output(noise):
    return OutputNoise(1 / noise.diagonal, len(noise.diagonal), correlation=noise.correlation)


def filtered(kernel, x, noise):
    return (StateSpace if noise.is_diagonal else SerialStateSpace)(kernel, x, noise, 0)


def on_cells(kernel, x, noise, shed=False, block=128):
    cells = Cells(Tree(x, 1 / noise.diagonal, kernel.lengthscale), CELLS, block)
    features = NodeFeatures(kernel, Basis(cells), x[::CENTRES])
    if shed:
        features.shed()
    return CellLowRank(features, 1.0)


def interpolated(function, x, noise):
    """In each of the solver's cells, the cubic through `function` at the Chebyshev nodes."""
    tree = Tree(torch.tensor(x), torch.tensor(1 / noise), torch.ones(x.shape[1]).double())
    nodes = np.polynomial.chebyshev.chebpts1(4)
    grid = np.array(list(itertools.product(nodes, repeat=x.shape[1])))
    powers = np.array(list(itertools.product(range(4), repeat=x.shape[1])))
    result = np.empty_like(function(x))
    for rows in np.split(tree.order.numpy(), tree.cut(CELLS)[1:-1]):
        low, radius = x[rows].min(0), np.ptp(x[rows], axis=0) / 2
        place = (x[rows] - low - radius) / np.where(radius > 0, radius, 1)
        at_nodes, at_rows = ((u[:, None] ** powers).prod(2) for u in (grid, place))
        result[rows] = at_rows @ np.linalg.solve(at_nodes, function(low + radius * (1 + grid)))
    return result


CELL_MAKERS = {
    "cells": on_cells,
    "short blocks": functools.partial(on_cells, block=7),
    "shed cells": functools.partial(on_cells, shed=True, block=7),
}
MAKERS = {
    "dense": Dense,
    "spectral": lambda kernel, x, noise: Spectrum(kernel, x, of_output(noise))(1.0),
    "statespace": filtered,
    "lowrank": lambda kernel, x, noise: LowRank(kernel, x, noise, x[::CENTRES]),
    "full rank": FullRank,
    "streamed": lambda kernel, x, noise: LowRank(
        kernel, x, noise, x[::CENTRES], limits=SolverLimits(most_stored=0)
    ),
    "conjugate": lambda kernel, x, noise: Conjugate(
        kernel, x, noise, choose_centres(kernel, x, 40)
    ),
}


def design(n, d, clustered, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((n, d))
    if clustered:
        x = x[rng.integers(5, size=n)] + 10 ** rng.uniform(-12, -1, (n, 1)) * rng.normal(
            size=(n, d)
        )
    return x[np.argsort(x[:, 0])]


def correlation_of(kind, n, rho):
    """R written out, and as the solvers take it."""
    rng = np.random.default_rng(2)
    if kind == "independent":
        return np.eye(n), INDEPENDENT
    if kind == "full":
        matrix = np.corrcoef(rng.normal(size=(n, 2 * n)) + rng.normal(size=2 * n))
        return matrix, Full(torch.tensor(matrix))
    steps = rng.choice([1, 1, 1, 2, 5], n).cumsum()
    steps = {"rising": steps, "falling": steps[::-1].copy(), "shuffled": rng.permutation(steps)}
    return rho ** np.abs(steps[kind][:, None] - steps[kind]), Serial(rho, torch.tensor(steps[kind]))


def check_contract(name, x, nu, lam, lengthscale=0.5, kind="independent", rho=0.9):
    (n, d), rng = x.shape, np.random.default_rng(1)
    noise, V = n * lam * rng.uniform(0.5, 2, n), rng.normal(size=(n, 3)) * [1e-9, 1, 1e9]
    new = np.vstack(
        [x[[0, n // 2, -1]], rng.uniform(-0.5, 1.5, (20, d)), np.full((2, d), [[-1e4], [1e4]])]
    )
    R, correlation = correlation_of(kind, n, rho)
    N = R * np.sqrt(np.outer(noise, noise))
    A, k = ref.matern(x, x, nu, lengthscale) + N, ref.matern(x, new, nu, lengthscale)
    if name in ("lowrank", "streamed"):
        # Exact for the matrix that it stands for; how far that lies from A is tested below.
        cross = ref.matern(x, x[::CENTRES], nu, lengthscale)
        gain = np.linalg.solve(cross[::CENTRES] + 1e-11 * np.eye(cross.shape[1]), cross.T).T
        A = np.where(np.eye(n) * (kind == "independent"), A, gain @ cross.T + N)
        k = gain @ ref.matern(x[::CENTRES], new, nu, lengthscale)
    if name in CELL_MAKERS:
        centres = x[::CENTRES]
        cross = interpolated(lambda points: ref.matern(points, centres, nu, lengthscale), x, noise)
        among = ref.matern(centres, centres, nu, lengthscale) + 1e-11 * np.eye(len(centres))
        gain = np.linalg.solve(among, cross.T).T
        A, k = gain @ cross.T + N, gain @ ref.matern(centres, new, nu, lengthscale)
    inverse, x, new, columns = np.linalg.inv(A), *map(torch.tensor, (x, new, V))
    with torch.device("meta"):
        noise = NoiseMatrix(x.new_tensor(noise), correlation)
        solver = (MAKERS | CELL_MAKERS)[name](Matern(nu, x.new_full((d,), lengthscale)), x, noise)
        trace = solver.inverse_trace(of_output(noise))
        white, solved, curve = (
            solver.whiten(columns),
            solver.solve(columns),
            solver.interpolant(columns)(new),
        )
        log_det, diagonal, variance = (
            solver.log_det,
            solver.inverse_diagonal(),
            solver.variance(new),
        )
    unit = np.sqrt(np.diag(V.T @ inverse @ V))
    close(
        (white.T @ white).numpy() / np.outer(unit, unit),
        V.T @ inverse @ V / np.outer(unit, unit),
        atol=1e-7,
    )
    for found, expected in ((solved, inverse @ V), (curve, k.T @ inverse @ V)):
        close(
            found.numpy() / np.abs(expected).max(0), expected / np.abs(expected).max(0), atol=1e-6
        )
    if name != "conjugate":  # which refines solves only
        close(log_det, np.linalg.slogdet(A)[1], atol=1e-6)
        close(diagonal, np.diag(inverse), 1e-6)
        close(trace, np.sum(inverse * N), 1e-6)
        close(variance, 1 - np.sum(k * np.linalg.solve(A, k), 0), 1e-6, atol=1e-10)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("lam", [0.1, 1e-5])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(
    ("name", "d"),
    [(name, d) for name in MAKERS for d in (1, 10) if (name, d) != ("statespace", 10)],
)
def test_contract(name, d, nu, lam, clustered):
    check_contract(name, design(90, d, clustered), nu, lam)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("lam", [0.1, 1e-5])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(("name", "d"), [("cells", 2), ("short blocks", 3), ("shed cells", 2)])
def test_contract_on_cells(name, d, nu, lam, clustered):
    check_contract(name, design(90, d, clustered), nu, lam)


@pytest.mark.parametrize(("lam", "rho"), [(0.1, 0.99), (1e-5, -0.6)])
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (name, kind)
        for name in MAKERS
        for kind in ("rising", "falling", "shuffled", "full")
        if name != "statespace" or kind in ("rising", "falling")
    ],
)
def test_contract_with_correlated_noise(name, kind, lam, rho, monkeypatch):
    monkeypatch.setattr(lowrank, "block_rows", lambda width: 29)
    check_contract(name, design(88, 1, clustered=rho < 0), 2.5, lam, kind=kind, rho=rho)


@given(
    st.integers(1, 300),
    st.sampled_from([0.5, 1.5, 2.5]),
    st.floats(-6, 3),
    st.floats(-4, 2),
    st.floats(-0.99, 0.99),
)
def test_statespace_with_serial_noise_at_any_size_and_scale(n, nu, log_lam, log_lengthscale, rho):
    x = design(n, 1, False).round(2)  # with ties
    check_contract("statespace", x, nu, 10**log_lam, 10**log_lengthscale, "falling", rho)


@given(
    st.integers(1, 400),
    st.sampled_from([0.5, 1.5, 2.5]),
    st.floats(-8, 1),
    st.floats(-4, 2),
    st.booleans(),
)
def test_statespace_at_any_size_and_scale(n, nu, log_lam, log_lengthscale, clustered):
    check_contract(
        "statespace", design(max(n, 5), 1, clustered)[:n], nu, 10**log_lam, 10**log_lengthscale
    )


@pytest.mark.parametrize("solver", ["statespace", "lowrank"])
@pytest.mark.parametrize("options", [{}, {"lam": "gcv"}, {"lam": "ml", "lengthscale": "learn"}])
def test_whole_fits_with_replicates_agree(solver, options):
    policies = {"limits": SolverLimits(first_rank=24)}
    x, y = wave_data(25, repeats=2)
    fit, exact = (
        ref.calibrate_under(policies, wave, x, y, [2, 1.5], solver=name, **options)
        for name in (solver, "dense")
    )
    assert fit.solver == solver
    assert f"{solver} solver" in str(fit)
    for read in (
        lambda f: f.theta,
        lambda f: f.sampling_cov,
        lambda f: f.log_likelihood,
        lambda f: f.predict([-1, 1, 2.5]).interval(),
        lambda f: f.loo().interval(),
    ):
        close(read(fit), read(exact), 1e-3 if options or solver == "lowrank" else 1e-6)


@pytest.mark.parametrize("kind", ["independent", "rising"])
@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_the_filters_predictions_have_their_slope_at_the_data_points(nu, kind):
    x = design(12, 1, False)
    R, correlation = correlation_of(kind, 12, 0.5)
    inverse, y = np.linalg.inv(ref.matern(x, x, nu, 0.5) + 0.1 * R), np.sin(5 * x)

    def moments(new):
        k = ref.matern(x, new, nu, 0.5)
        return np.array([(k.T @ inverse @ y)[:, 0], 1 - np.sum(k * (inverse @ k), 0)])

    new = torch.tensor(x, requires_grad=True)
    noise = NoiseMatrix(new.new_full((12,), 0.1), correlation)
    solver = filtered(Matern(nu, new.new_full((1,), 0.5)), new.detach(), noise)
    found = solver.interpolant(torch.tensor(y))(new), solver.variance(new)
    slopes = [torch.autograd.grad(values.sum(), new)[0][:, 0] for values in found]
    close(torch.stack(slopes), (moments(x + 1e-6) - moments(x - 1e-6)) / 2e-6, atol=1e-6)


@pytest.mark.study
@ref.UNREVIEWED
def test_the_papers_example_at_a_million():
    x, y = ref.paper_data(10**6)
    fit = torchko.calibrate(ref.paper_simulator, x, y, [0.0], nu=0.5)
    close(fit.theta, -2.3664210299, rtol=0, atol=1e-9)
    assert fit.predict(x).std.shape == (10**6,)
    new = torch.tensor([[0.5], [4.0]], dtype=torch.float64)
    close(fit.model.posterior(new).mean[:, 0], fit.predict(new).mean, 1e-7)


def test_cost_follows_the_distinct_inputs():
    x, y = wave_data(10, repeats=50_000)
    rows = []
    fit = torchko.calibrate(
        lambda x, t: rows.append(len(x)) or wave(x, t), x, y, [2, 1.5], solver="dense"
    )
    means = torchko.calibrate(wave, x[:10], y.reshape(-1, 10).mean(0), [2, 1.5], lam=fit.lam)
    close(fit.theta, means.theta)
    assert max(rows) == 10


def test_large_data_are_searched_and_tuned_through_subsamples():
    x, y = wave_data(30_000)
    fit = torchko.calibrate(wave, x, y, bounds=[(0, 5), (0.1, 10)], lam="ml")
    others = [
        torchko.calibrate(wave, x, y, [2, 1.5], lam=factor * fit.lam) for factor in (1, 0.9, 1.1)
    ]
    close(fit.theta, others[0].theta, 1e-5)
    assert fit.log_likelihood > max(other.log_likelihood for other in others[1:])


def plane(x, theta):
    return theta[0] * torch.sin(theta[1] * x[:, 0]) + theta[2] * x[:, 1]


def surface(n, d, clustered=False):
    x = design(n, d, clustered)
    noise = 0.05 * np.random.default_rng(2).normal(size=n)
    return x, 2 * np.sin(2 * x[:, 0]) + x[:, 1] + 0.3 * np.sin(5 * x.sum(1)) + noise


@pytest.mark.parametrize(
    ("d", "nu", "lam", "clustered"),
    [
        (3, 2.5, "improved", False),
        (2, 0.5, 1e-5, False),
        (10, 1.5, 1e-5, False),
        (3, 0.5, 1e-5, True),
    ],
)
def test_lowrank_raises_its_rank_until_it_is_accurate(d, nu, lam, clustered):
    # Small limits bring probing and conjugate gradients within reach of a quick test.
    policies = {"limits": SolverLimits(first_rank=32, most_work=400 * 128**2, all_probed=0)}
    x, y = surface(400, d, clustered)
    fit, exact = (
        ref.calibrate_under(policies, plane, x, y, [2, 2, 1], nu=nu, lam=lam, solver=s)
        for s in ("lowrank", "dense")
    )
    close((fit.theta - exact.theta) / exact.stderr, 0, atol=0.05)
    close(fit.stderr, exact.stderr, 0.05)
    found, expected = fit.predict(x[::20] + 0.01), exact.predict(x[::20] + 0.01)
    close((found.mean - expected.mean) / expected.std, 0, atol=0.25)
    curve, truth = (
        torchko.kernel_ridge(x, y, nu=nu, lam=lam, solver=s).predict(x)
        for s in ("lowrank", "dense")
    )
    close(curve, truth, atol=0.02)


def test_lowrank_says_how_far_off_it_is_when_it_can_do_no_more():
    policies = {"limits": SolverLimits(first_rank=32, most_work=0, most_refined=0)}
    x, y = surface(700, 3)
    with pytest.warns(torchko.CalibrationWarning, match="standard errors") as caught:
        fit = ref.calibrate_under(policies, plane, x, y, [2, 2, 1], lam=1e-3, solver="lowrank")
    exact = torchko.calibrate(plane, x, y, [2, 2, 1], lam=1e-3)
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert 0.7 < stated / ((fit.theta - exact.theta) / exact.stderr).abs().max() < 10


@pytest.mark.parametrize(
    ("n", "d", "solver"), [(500, 1, "dense"), (2000, 1, "statespace"), (6000, 3, "lowrank")]
)
def test_auto(n, d, solver):
    x = design(n, d, False)
    assert torchko.calibrate(lambda x, t: t[0] * x[:, 0], x, np.sin(x).sum(1), [1]).solver == solver


@pytest.mark.parametrize(
    "options", [{"solver": "statespace", "nu": 2}, {"solver": "lowrank", "lam": 0}]
)
def test_a_solver_that_does_not_apply_is_refused(options):
    with pytest.raises(ValueError, match=f'solver="{options["solver"]}" needs'):
        torchko.calibrate(wave, *wave_data(), [2, 1.5], **options)


@pytest.mark.parametrize("kind", ["independent", "shuffled"])
def test_probes_estimate_what_the_approximation_leaves_out(kind):
    limits = SolverLimits(all_probed=0, probes=100)
    x, y = map(torch.tensor, surface(1500, 3))
    kernel, columns = Matern(1.5, x.new_full((3,), 0.5)), torch.stack([y, x[:, 0]], 1)
    R, correlation = correlation_of(kind, 1500, 0.7)
    noise = NoiseMatrix(x.new_full((1500,), 20.0), correlation)
    solver = LowRank(kernel, x, noise, choose_centres(kernel, x, 20), limits=limits)
    solved = solver.solve(columns)
    omitted = solver.omission(columns)
    exact = solved.T @ (torch.tensor(ref.matern(x, x, 1.5, 0.5) + 20 * R) @ solved - columns)
    error = omitted.samples.std(0) / 10
    assert ((omitted.matrix - exact).abs() < 3 * error).all()
    assert (error.diagonal() < 0.1 * exact.diagonal()).all()


def test_the_measured_error_of_the_curve_is_part_of_the_prediction():
    fit = torchko.calibrate(plane, *surface(600, 3), [2, 2, 1], lam=0.05, solver="lowrank")
    solution = fit._solution
    point = torch.full((1, 3), 0.5).double()
    without = dataclasses.replace(solution, curve_errors=()).predict(0, point).variance[0, 0]
    assert solution.curve_errors[0] > 0
    close(fit.predict(point).std ** 2 - without, solution.curve_errors[0], 1e-4)


@dataclasses.dataclass
class Gaussian(Kernel):
    """A kernel with neither a ν nor a state-space form."""

    lengthscale: torch.Tensor

    def __call__(self, left, right):
        return torch.exp(-((left[:, None] - right) / self.lengthscale).square().sum(-1))

    def diagonal(self, x):
        return x.new_ones(len(x))


class Exponential(Gaussian):
    """A kernel with a state-space form, and still no ν."""

    def __call__(self, left, right):
        return torch.exp(-((left[:, None] - right) / self.lengthscale).norm(dim=-1))

    @property
    def state_space(self):
        like = self.lengthscale
        return StateSpaceForm(like.new_zeros(1, 1), like.new_ones(1), 1 / self.lengthscale)


def observations(n, d):
    x = torch.tensor(design(n, d, False))
    return Observations(x, x.sum(1).sin(), OutputNoise(x.new_ones(n), n))


@pytest.mark.parametrize(
    ("kind", "spec"),
    [
        (Gaussian, SolverSpec("dense")),
        (Gaussian, SolverSpec("lowrank", 30)),
        (Gaussian, SolverSpec("lowrank", 80)),
        (Gaussian, SolverSpec("conjugate", 3)),
        (Exponential, SolverSpec("statespace")),
    ],
)
def test_solvers_take_any_kernel(kind, spec):
    data = observations(80, 1)
    kernel = kind(data.half_range)
    solver = build_solver(spec, kernel, data, 0.1, data.half_range)
    expected = np.linalg.solve(kernel(data.x, data.x).numpy() + 0.1 * np.eye(80), data.y.numpy())
    close(solver.solve(data.y[:, None])[:, 0], expected, atol=1e-6)


def test_the_kernel_says_whether_it_can_be_filtered():
    data = observations(2000, 1)
    assert fallbacks("auto", Exponential(data.half_range), data, 1.0) == [SolverSpec("statespace")]
    kernel = Gaussian(data.half_range)
    assert fallbacks("auto", kernel, data, 1.0) == [SolverSpec("dense")]
    with pytest.raises(ValueError, match="another kernel"):
        fallbacks("statespace", kernel, data, 1.0)
    with pytest.raises(ValueError, match="no state-space form"):
        StateSpace(kernel, data.x, data.noise.matrix(), 0)


@pytest.mark.parametrize(
    ("name", "n", "ranks", "last"),
    [
        ("auto", 4000, [], [SolverSpec("dense")]),
        ("auto", 4096, [256, 512], [SolverSpec("dense")]),
        ("auto", 30_000, [256, 512, 1024, 2048], [SolverSpec("conjugate", 2048)]),
        ("auto", 300_000, [256, 512, 1024], []),
        ("lowrank", 300, [256, 512], []),
    ],
)
def test_fallbacks_run_from_the_cheapest_to_the_most_exact(name, n, ranks, last):
    data = observations(n, 4)
    expected = [SolverSpec("lowrank", rank) for rank in ranks] + last
    assert fallbacks(name, Matern(2.5, data.half_range), data, 1.0) == expected
