"""The grid of (ℓ, λ), its criteria and their gradients, against dense algebra over all rows."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import optimize

import torchko
from torchko.inference.settings import Settings
from torchko.inference.tuning.criteria import Trend, criterion
from torchko.inference.tuning.hypergrid import grids
from torchko.inference.tuning.surface import CriterionSurface, Expansion
from torchko.results.fit import solution_of

COUNT = 24
LENGTHSCALES = (0.3, 1.1)
NUGGETS = (1e-3, 0.2, 5.0)


class Case:
    """A wave with replicates and weights, or with a known correlation of the noise."""

    def __init__(self, kind):
        self.x, self.y = ref.wave_data(COUNT // 2, repeats=2)
        weights = np.random.default_rng(0).uniform(0.5, 2, COUNT)
        self.noise = np.diag(1 / weights)
        self.known = kind == "correlated"
        options = {"weights": weights, "lam": 0.01}
        if self.known:
            rows = np.arange(COUNT)
            self.noise = 0.6 ** abs(rows[:, None] - rows) / np.sqrt(np.outer(weights, weights))
            options = {"noise_cov": 0.01 * self.noise}
        solution = solution_of(torchko.calibrate(ref.wave, self.x, self.y, [2, 1.5], **options))
        self.problem, self.point = solution.problem, solution.linearisation
        (self.output,) = self.point.outputs
        self.noise *= np.mean(1 / np.diag(self.noise)) / self.output.data.noise.mean_weight
        self.variance = self.output.data.noise.variance

    def matrix(self, lengthscale, nugget):
        return ref.matern(self.x, self.x, 2.5, lengthscale) + nugget * self.noise

    def columns(self, theta):
        return self.y - ref.wave_numpy(self.x, theta), ref.wave_jacobian(self.x, theta)

    def dense(self, name, lengthscale, nugget, residual, jacobian):
        """Up to a constant."""
        matrix = self.matrix(lengthscale, nugget)
        inverse = np.linalg.inv(matrix)
        solved = inverse @ residual
        if name == "gcv":
            return COUNT * np.log(solved @ self.noise @ solved / np.sum(inverse * self.noise) ** 2)
        misfit = residual @ solved
        scale = self.variance / nugget if self.known else misfit / COUNT
        value = COUNT * np.log(scale) + misfit / scale + np.linalg.slogdet(matrix)[1]
        information = np.linalg.slogdet(jacobian.T @ inverse @ jacobian / scale)[1]
        return value + information * (name == "reml")

    def grids(self, decompose):
        covariances = [
            self.output.covariance.at(torch.tensor([one])) for one in np.array(LENGTHSCALES)
        ]
        return grids(self.output.data, covariances, NUGGETS, decompose)


@pytest.fixture(scope="module", params=["replicates", "correlated"])
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("name", ["ml", "reml", "gcv"])
@pytest.mark.parametrize("decompose", [True, False])
@pytest.mark.parametrize("reach", [np.inf, 0.01])
def test_the_criteria_of_the_linear_model(case, name, decompose, reach):
    residual, jacobian = case.columns(case.point.theta)
    limits = np.array([[-reach, -np.inf], [reach, np.inf]])
    expected = []
    for lengthscale in LENGTHSCALES:
        for nugget in NUGGETS:
            whiten = np.linalg.inv(np.linalg.cholesky(case.matrix(lengthscale, nugget)))
            step = optimize.lsq_linear(whiten @ jacobian, whiten @ residual, limits, "bvls").x
            left = residual - jacobian @ step
            expected.append(case.dense(name, lengthscale, nugget, left, jacobian))
    trend = Trend.of(case.output.data, case.point.augmented[0], None)
    parts = [trend.fit(grid, name, limits=torch.tensor(limits)) for grid in case.grids(decompose)]
    close(torch.cat([nodes.deviance for nodes in parts]).diff(), np.diff(expected), 1e-6)


def test_the_misfits_of_a_batch(case):
    (grid,) = case.grids(decompose=True)
    residual, _ = case.columns(case.point.theta)
    matrices = [case.matrix(one, nugget) for one in LENGTHSCALES for nugget in NUGGETS]
    noise = case.output.data.noise
    found = grid.misfits(case.point.augmented[0][None, :, 0]).flatten()
    expected = [residual @ np.linalg.solve(matrix, residual) for matrix in matrices]
    close(found + noise.replicate_misfit(grid.nuggets), expected)
    close(grid.log_det + noise.replicate_log_det(grid.nuggets), np.linalg.slogdet(matrices)[1])


@pytest.mark.parametrize("name", ["ml", "reml", "gcv"])
def test_the_gradient_follows_theta_on_the_simulator_itself(case, name):
    def profile(shift):
        lengthscale = case.output.covariance.kernel.lengthscale.item() * np.exp(shift[0])
        nugget = case.output.nugget * np.exp(shift[1])
        theta = case.point.theta
        inverse = np.linalg.inv(case.matrix(lengthscale, nugget))
        for _ in range(100):
            residual, jacobian = case.columns(theta)
            solved = jacobian.T @ inverse
            theta = theta + np.linalg.solve(solved @ jacobian, solved @ residual)
        return case.dense(name, lengthscale, nugget, *case.columns(theta))

    surface = CriterionSurface(case.problem, Settings(lam=name, lengthscale="learn"), lambda: None)
    expansion = Expansion.quadratic(surface.likelihood(case.point.outputs), case.point)
    coordinates = surface.coordinates(case.point)
    expected = np.array([profile(step) - profile(-step) for step in 1e-4 * np.eye(2)]) / 2e-4
    close(surface.gradient(case.point, expansion), expected, 1e-3, 1e-5)
    moved = surface.move(case.point, coordinates + 0.05, expansion)
    gain = criterion(name, moved) - criterion(name, case.point)
    close(gain, profile([0.05, 0.05]) - profile([0, 0]), 1e-3, 1e-5)
