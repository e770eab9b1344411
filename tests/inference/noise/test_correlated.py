"""Whole fits with correlated noise, against dense algebra over the user's rows."""

from dataclasses import replace

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import optimize

import torchko
from torchko.inference.covariances import initial_covariance
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.methods.l2 import fit_l2
from torchko.inference.methods.orthogonal import anchored
from torchko.inference.noise.serial import SerialNoise
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Member, build_problem
from torchko.inference.settings import L2, METHODS, Settings
from torchko.inference.tuning.hypergrid import SolvedSlice
from torchko.model.data.dataset import Dataset
from torchko.model.kernels.base import Matern
from torchko.model.noise.base import NormalNoise
from torchko.model.noise.correlation import Serial
from torchko.model.parameters.parsing import parse_parameters
from torchko.solvers.choice import SolverSpec, fallbacks
from torchko.solvers.limits import SolverLimits

RHO = 0.7


class Case:
    """A line through rows with repeated inputs, weights and omitted rows, in awkward units."""

    def __init__(self, kind, n=60, x_unit=1e-6, y_unit=1e7):
        rng = np.random.default_rng(3)
        t = rng.integers(0, n // 2, n) / (n // 2)
        t = {"rising": np.sort(t), "falling": np.sort(t)[::-1].copy()}.get(kind, t)
        lags = np.abs(np.arange(n)[:, None] - np.arange(n))
        R = RHO**lags
        noise = SerialNoise()
        if kind == "full":
            R = np.corrcoef(rng.normal(size=(n, 2 * n)) + rng.normal(size=2 * n))
            noise = NormalNoise(correlation=torch.tensor(R))
        weight = rng.uniform(0.3, 3, n)
        N = R / np.sqrt(np.outer(weight, weight))
        y = 1 + 2 * t + 0.5 * np.sin(7 * t) + 0.1 * np.linalg.cholesky(N) @ rng.normal(size=n)
        kept = rng.random(n) > 0.15
        self.x_unit, self.y_unit, self.lengthscale = x_unit, y_unit, 0.3 * x_unit
        self.x, self.y = x_unit * t[kept, None], y_unit * y[kept]
        self.N = N[np.ix_(kept, kept)]
        self.J = self.jacobian(self.x)
        self.Phi = ref.matern(self.x, self.x, 2.5, self.lengthscale)
        self.noise = replace(noise, weight=torch.tensor(weight[:, None])).take(torch.tensor(kept))
        if kind != "full":
            self.noise = replace(self.noise, rho=(RHO,))
        self.problem = self.problem_of(self.y)

    def problem_of(self, y):
        dataset = Dataset(torch.tensor(self.x), torch.tensor(y[:, None]), flat=True)
        member = Member(self.line, dataset, self.noise)
        return build_problem(parse_parameters([1.0, 1.0], None), [member])

    def line(self, x, theta):
        return self.y_unit * (theta[0] + theta[1] * x / self.x_unit)

    def jacobian(self, x):
        return self.y_unit * np.hstack([np.ones_like(x), x / self.x_unit])

    def fit(self, method="ko", **options):
        options = {"lengthscale": self.lengthscale, **options, "method": METHODS[method]}
        return fit_problem(self.problem, Settings(**options))

    def generalised(self, A):
        """θ̂, the residual, A⁻¹ and H = J′A⁻¹J."""
        inverse = np.linalg.inv(A)
        H = self.J.T @ inverse @ self.J
        theta = np.linalg.solve(H, self.J.T @ inverse @ self.y)
        return theta, self.y - self.J @ theta, inverse, H

    def criterion(self, name, A):
        """Up to a constant."""
        _, r, inverse, H = self.generalised(A)
        n, solved = len(r), inverse @ r
        if name == "gcv":
            return n * np.log(solved @ self.N @ solved / np.sum(inverse * self.N) ** 2)
        value = n * np.log(r @ solved) + np.linalg.slogdet(A)[1]
        return value if name == "ml" else value + np.linalg.slogdet(H / (r @ solved))[1]

    def matrix(self, method, nugget, lam_z=2.0):
        if method == "ls":
            return self.N
        Phi = self.Phi
        if method == "sgasp":
            constraint = np.sum(1 / np.diag(self.N)) / lam_z
            Phi = Phi - Phi @ np.linalg.solve(Phi + constraint * self.N, Phi)
        return Phi + nugget * self.N


ROUTES = [
    *((kind, "dense") for kind in ("shuffled", "full")),
    *((kind, "statespace") for kind in ("rising", "falling")),
]


def options_of(method):
    return {"method": method, **({"lam_z": 2.0} if method == "sgasp" else {})}


@pytest.mark.parametrize("method", ["ls", "ko", "sgasp"])
@pytest.mark.parametrize(("kind", "solver"), ROUTES)
def test_fits_match_dense_algebra(kind, solver, method):
    case = Case(kind)
    solution = case.fit(lam=1e-3, solver=solver, **options_of(method))
    n, nugget = len(case.y), solution.outputs[0].nugget
    A = case.matrix(method, nugget)
    theta, r, inverse, H = case.generalised(A)
    misfit = r @ inverse @ r
    scale = misfit / (n - 2)
    influence = inverse @ case.J @ np.linalg.inv(H)
    close(solution.theta, theta, 1e-7)
    close(solution.cov, scale * np.linalg.inv(H), 1e-6)
    close(solution.sampling_cov, nugget * scale * influence.T @ case.N @ influence, 1e-6)
    deviance = n * np.log(2 * np.pi * misfit / n) + n + np.linalg.slogdet(A)[1]
    close(solution.log_likelihood, -deviance / 2, 1e-8)

    left_out = solution.leave_one_out(0)
    for row in (0, n // 2, n - 1):
        rest = np.arange(n) != row
        gain = np.linalg.solve(A[np.ix_(rest, rest)], A[rest, row])
        close(left_out.discrepancy[row, 0], gain @ r[rest], 1e-5)
        close(left_out.variance[row, 0], scale * (A[row, row] - gain @ A[rest, row]), 1e-6)

    if method == "ko":
        new = case.x_unit * np.linspace(-0.2, 1.2, 9)[:, None]
        k = ref.matern(case.x, new, 2.5, case.lengthscale)
        g = case.jacobian(new) - k.T @ inverse @ case.J
        variance = 1 - np.diag(k.T @ inverse @ k) + np.diag(g @ np.linalg.solve(H, g.T))
        predicted = solution.predict(0, torch.tensor(new))
        close(predicted.mean[:, 0], case.jacobian(new) @ theta + k.T @ inverse @ r, 1e-6)
        close(predicted.variance[:, 0], scale * variance, 1e-6)


@pytest.mark.parametrize("name", ["ml", "reml", "gcv"])
@pytest.mark.parametrize(
    ("kind", "solver", "method"),
    [("full", "dense", "ko"), ("falling", "statespace", "ko"), ("rising", "statespace", "sgasp")],
)
def test_tuning_finds_the_minimum_of_the_dense_criterion(kind, solver, method, name):
    case = Case(kind)
    solution = case.fit(lam=name, solver=solver, **options_of(method))
    found = np.log(solution.outputs[0].nugget)
    best = optimize.minimize_scalar(
        lambda z: case.criterion(name, case.matrix(method, np.exp(z))), bounds=(-12, 4)
    )
    close(found, best.x, atol=2e-3)


@pytest.mark.parametrize(("kind", "solver"), ROUTES)
def test_cross_validation_under_the_orthogonal_constraint(kind, solver):
    case = Case(kind)
    (data,) = case.problem.data
    settings = Settings(lam=1e-3, lengthscale=case.lengthscale, solver=solver)
    covariance = anchored(case.problem, initial_covariance(settings, data), np.ones(2))
    nodes, at_nodes = covariance.nodes.numpy(), covariance.jacobian.numpy()
    h = ref.matern(case.x, nodes, 2.5, case.lengthscale) @ at_nodes
    gram = at_nodes.T @ ref.matern(nodes, nodes, 2.5, case.lengthscale) @ at_nodes
    inverse = np.linalg.inv(case.Phi - h @ np.linalg.solve(gram, h.T) + covariance.nugget * case.N)
    solved = inverse @ case.y
    expected = len(case.y) * (solved @ case.N @ solved) / np.sum(inverse * case.N) ** 2
    output = OutputLikelihood.of(data, covariance)
    gram, trace = SolvedSlice(output).noise_terms(data.y[:, None])
    close((len(case.y) * gram / trace**2).item(), expected, 1e-6)


def test_the_low_rank_solver_raises_its_rank_until_theta_is_right():
    case = Case("shuffled", n=400)
    solution = case.fit(lam=1e-4, solver="lowrank", limits=SolverLimits(first_rank=4))
    (output,) = solution.outputs
    theta = case.generalised(case.matrix("ko", output.nugget))[0]
    assert 4 < output.solver.rank < 200
    assert np.all(np.abs(solution.theta - theta) < 0.05 * np.sqrt(np.diag(solution.cov)))


def test_gaps_and_subsamples_keep_the_lags_of_each_output():
    x = torch.tensor([3.0, 1.0, 1.0, 0.0, 2.0]).double()[:, None]
    y = torch.arange(5.0).double()[:, None].repeat(1, 2)  # each value names its row
    y[2, 1] = torch.nan
    _, outputs = SerialNoise(rho=(0.5, -0.8)).observe(Dataset(x, y, flat=True))
    assert [len(output.data) for output in outputs] == [5, 4]
    for rho, output in zip((0.5, -0.8), outputs):
        for data in (output.data, output.data.take(torch.tensor([0, 1, 3]))):
            close(data.noise.matrix().dense(), rho ** (data.y[:, None] - data.y).abs())


@pytest.mark.parametrize("kind", ["shuffled", "full"])
def test_noise_that_cannot_be_filtered_is_refused_or_solved_otherwise(kind):
    with pytest.raises(ValueError, match=r'solver="statespace" needs .*"ar1".* no noise_cov'):
        Case(kind).fit(solver="statespace")
    (data,) = Case(kind, n=1300).problem.data
    assert fallbacks("auto", Matern(2.5, data.half_range), data, 1.0) == [SolverSpec("dense")]


def test_the_variants_of_serial_noise_span_the_error_of_rho():
    noise = Case("rising", n=500).problem.data[0].noise
    rhos = [variant.correlation.rho for variant, _ in noise.variants()]
    standard_error = np.sqrt((1 - RHO**2) / noise.count)
    assert rhos[0] == RHO
    close((np.sort(rhos) - RHO) / standard_error, [-3, -1.5, 0, 1.5, 3], atol=0.3)
    near_one = replace(noise, correlation=Serial(0.998, noise.correlation.steps))
    assert len(near_one.variants()) == 3


def test_compare_refits_each_fold_with_its_own_covariance():
    case = Case("shuffled", n=14)
    x, cov = case.x[:, 0], (0.4 * case.y_unit) ** 2 * case.N
    result = torchko.compare(case.line, x, case.y, [1, 1], noise_cov=cov, folds=len(set(x)))
    errors = np.empty(len(x))
    for value in set(x):
        out, kept = x == value, x != value
        solved = np.linalg.solve(cov[np.ix_(kept, kept)], case.J[kept])
        theta = np.linalg.solve(case.J[kept].T @ solved, solved.T @ case.y[kept])
        errors[out] = case.y[out] - case.J[out] @ theta
    expected = np.sqrt(np.average(errors**2, weights=1 / np.diag(cov)))
    assert not result.refused
    close(result.cv_error["ls"], expected, 1e-6)


def test_l2_carries_the_noise_through_its_smoother():
    case = Case("full", n=14)

    def fit(y):
        return fit_l2(case.problem_of(y), Settings(method=L2, lam=1e-3))

    centre = fit(case.y)
    shifts = case.y_unit * np.linalg.cholesky(case.N).T  # θ̂ is linear in y
    moves = np.array([fit(case.y + shift).theta - centre.theta for shift in shifts]) / case.y_unit
    close(centre.sampling_cov, centre.noise_variances[0] * moves.T @ moves, 1e-4)
