"""The adaptive predictor and the corrected default band, against dense algebra on all rows."""

import itertools
import math
import pickle
from dataclasses import dataclass, replace

import gpytorch
import numpy as np
import pytest
import torch
from reference import (
    close,
    decay,
    decay_truth,
    line,
    matern,
    wave,
    wave_data,
    wave_jacobian,
    wave_numpy,
)
from scipy import stats
from torch.distributions import Laplace, Normal

import torchko
from torchko import Param
from torchko.inference.tuning.policy import TuningPolicy
from torchko.inference.uncertainty.average import Average
from torchko.inference.uncertainty.reality import average_of, smooth_output
from torchko.results.fit import solution_of
from torchko.solvers.choice import SolverSpec
from torchko.solvers.lowrank import LowRank

NEW = np.array([-0.2, 0.4, 1.3, 2.9])
X, Y = wave_data(24)


@pytest.fixture(autouse=True)
def plain(monkeypatch):
    """Further kernels, and the growth beyond the data, have tests of their own."""
    monkeypatch.setattr("torchko.inference.uncertainty.shapes.FAMILIES", [])
    monkeypatch.setattr("torchko.results.predicting._GROWTH", 0.0)


@dataclass
class Node:
    deviance: float
    prior: float
    lengthscale: float
    nugget: float
    scale: float
    inverse: np.ndarray


class DenseAverage:
    """The formulas of the manual, with one explicit inverse for each node."""

    def __init__(self, x, r, jacobian, noises=None, known=None, factors=range(-5, 7)):
        n, p = jacobian.shape
        self.x, self.r, self.jacobian = x, r, jacobian
        noises = noises or [np.eye(n)]
        unit = np.mean(1 / np.diag(noises[0]))
        nodes = []
        for noise, factor in itertools.product(noises, 2.0 ** np.array(factors)):
            lengthscale = factor * np.ptp(x, axis=0) / 2
            phi = matern(x, x, 2.5, lengthscale)
            for eta in np.exp(np.arange(math.log(1e-9), math.log(1e3 * n), 0.7)):
                matrix = phi + eta * unit * noise
                inverse = np.linalg.inv(matrix)
                information = jacobian.T @ inverse @ jacobian
                e = r - jacobian @ np.linalg.solve(information, jacobian.T @ inverse @ r)
                misfit = e @ inverse @ e
                scale = misfit / (n - p) if known is None else known / (eta * unit)
                deviance = (n - p) * math.log(scale) + misfit / scale
                deviance += np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1]
                prior = math.log(factor) ** 2 + (math.log(eta / 0.01) / 4) ** 2
                nodes.append(Node(deviance + prior, prior, lengthscale, eta * unit, scale, inverse))
        least = min(node.deviance for node in nodes)
        self.prior = sum(np.exp(-node.prior / 2) for node in nodes)
        self.nodes = [node for node in nodes if node.deviance - least < 2 * math.log(100)]
        weights = np.exp([(least - node.deviance) / 2 for node in self.nodes])
        self.weights = weights / weights.sum()
        self.noise_variance = self.weights @ [node.nugget * node.scale for node in self.nodes]

    def gains(self, new, new_jacobian):
        """Each node's weights on the residuals, and its covariance."""
        for node in self.nodes:
            k = matern(new, self.x, 2.5, node.lengthscale)
            g = new_jacobian - k @ node.inverse @ self.jacobian
            h = np.linalg.inv(self.jacobian.T @ node.inverse @ self.jacobian)
            cov = matern(new, new, 2.5, node.lengthscale) - k @ node.inverse @ k.T + g @ h @ g.T
            yield (k + g @ h @ self.jacobian.T) @ node.inverse, node.scale * cov

    def predict(self, new, new_jacobian):
        gains, covs = map(np.array, zip(*self.gains(new, new_jacobian)))
        means = gains @ self.r
        mean = self.weights @ means
        between = (means - mean).T * self.weights @ (means - mean)
        return mean, np.tensordot(self.weights, covs, 1) + between

    def leave_out(self, i):
        """By kriging from the other rows."""
        rest = np.arange(len(self.r)) != i
        jacobian = self.jacobian[rest]
        means, variances = [], []
        for node in self.nodes:
            matrix = np.linalg.inv(node.inverse)
            zeros = np.zeros((jacobian.shape[1],) * 2)
            system = np.block([[matrix[rest][:, rest], jacobian], [jacobian.T, zeros]])
            right = np.r_[matrix[rest, i], self.jacobian[i]]
            solved = np.linalg.solve(system, right)
            means.append(solved[: rest.sum()] @ self.r[rest])
            variances.append(node.scale * (matrix[i, i] - solved @ right))
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean) ** 2)


def dense_for(fit, x, y, **options):
    theta = fit.theta.numpy()
    return DenseAverage(x, y - wave_numpy(x, theta), wave_jacobian(x, theta), **options)


def assert_agrees(fit, dense, rtol=1e-5):
    theta = fit.theta.numpy()
    mean, cov = dense.predict(NEW, wave_jacobian(NEW, theta))
    found = fit.predict(NEW, adaptive=True)
    close(found.simulator, wave_numpy(NEW, theta))
    close(found.discrepancy, mean, rtol, 1e-7)
    close(found.std**2, np.diag(cov), rtol)


def assert_same(found, expected, rtol=1e-5):
    close(found.mean, expected.mean, rtol, 1e-8)
    close(found.std, expected.std, rtol)


def codes(fit):
    return [found.code for found in fit.diagnostics]


@pytest.mark.parametrize("method", ["ko", "ls", "l2", "sgasp", "orthogonal"])
def test_every_method_agrees_with_dense_algebra(method):
    fit = torchko.calibrate(wave, X, Y, [2, 1.5], method=method)
    dense = dense_for(fit, X, Y)
    assert_agrees(fit, dense)
    added = (
        fit.predict(NEW, True, adaptive=True).std ** 2 - fit.predict(NEW, adaptive=True).std ** 2
    )
    close(added, dense.noise_variance, 1e-5)
    close(fit.loo(adaptive=True).discrepancy[3], dense.leave_out(3)[0], 1e-5)


@pytest.mark.parametrize("kind", ["weights", "noise_std", "noise_cov"])
def test_replicates_with_weights_or_known_noise(kind):
    x, y = wave_data(12, repeats=2)
    variances = 0.05**2 * np.random.default_rng(1).uniform(0.5, 3, len(x))
    noise = np.diag(variances)
    if kind == "noise_cov":
        rows = np.arange(len(x))
        noise = np.sqrt(np.outer(variances, variances)) * 0.5 ** abs(rows[:, None] - rows)
    given = {"weights": 1 / variances, "noise_std": variances**0.5, "noise_cov": noise}[kind]
    fit = torchko.calibrate(wave, x, y, [2, 1.5], **{kind: given})
    dense = dense_for(fit, x, y, noises=[noise], known=None if kind == "weights" else 1.0)
    assert_agrees(fit, dense)
    found = fit.loo(adaptive=True)
    for row in (0, 17):
        close(
            torch.stack([found.discrepancy[row], found.std[row] ** 2]), dense.leave_out(row), 1e-5
        )


def test_functionals_and_the_smoother_agree_with_dense_algebra():
    fit = torchko.calibrate(wave, X, Y, [2, 1.5])
    dense = dense_for(fit, X, Y)
    jacobian = wave_jacobian(NEW, fit.theta.numpy())
    weights = np.random.default_rng(0).normal(size=(4, 2))
    average = average_of(solution_of(fit), 0)
    arguments = torch.tensor(NEW)[:, None], torch.tensor(jacobian)
    mean, cov = dense.predict(NEW, jacobian)
    found_mean, found_cov = average.functional(*arguments, torch.tensor(weights))
    close(found_mean, weights.T @ mean, 1e-6)
    close(found_cov, weights.T @ cov @ weights, 1e-5)
    gains = np.array([gain for gain, _ in dense.gains(NEW, jacobian)])
    expected = np.tensordot(dense.weights, gains, 1)[:, X.argsort()]
    close(average.smoother(*arguments), expected, 1e-5, 1e-7)
    close(average.influence(*arguments, torch.tensor(weights)), expected.T @ weights, 1e-5, 1e-7)


def test_a_users_kernel_is_averaged_over_lam_alone():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5)).double()
    kernel.base_kernel.lengthscale = np.ptp(X) / 2
    kernel.outputscale = 1e4
    fit = torchko.calibrate(wave, X, Y, [2, 1.5], kernel=kernel)
    assert_agrees(fit, dense_for(fit, X, Y, factors=[0]), 1e-4)


def test_inactive_inputs_do_not_count():
    x = np.stack([np.random.default_rng(0).normal(size=len(X)), X], 1)
    fit = torchko.calibrate(lambda x, theta: wave(x[:, 1], theta), x, Y, [2, 1.5], active_dims=[1])
    expected = torchko.calibrate(wave, X, Y, [2, 1.5]).predict(NEW, adaptive=True)
    assert_same(fit.predict(np.stack([NEW * 9, NEW], 1), adaptive=True), expected)


def test_a_series_is_predicted_like_its_function():
    fit = torchko.calibrate(torchko.from_series(wave), X, Y, [2, 1.5])
    assert_agrees(fit, dense_for(fit, X, Y))


def test_each_output_and_group_has_its_own_average():
    second = 1 + 2 * X + np.cos(3 * X) + 0.02 * np.random.default_rng(2).normal(size=len(X))
    second[:3] = np.nan
    fit = torchko.calibrate(
        lambda x, theta: torch.stack([wave(x, theta), line(x, theta[2:])], 1),
        X,
        np.stack([Y, second], 1),
        [2, 1.5, 1, 2],
        nan_policy="omit",
    )
    alone = torchko.calibrate(line, X[3:], second[3:], [1, 2])
    close(fit.predict(NEW, adaptive=True).std[:, 1], alone.predict(NEW, adaptive=True).std, 1e-5)
    close(fit.loo(adaptive=True).mean[3:, 1], alone.loo(adaptive=True).mean, 1e-5)
    assert fit.loo(adaptive=True).mean[:3, 1].isnan().all()

    x, y, groups = np.r_[X, X[3:]], np.r_[Y, second[3:]], ["a"] * 24 + ["b"] * 21
    start = {"a": Param(1, per_experiment=True), "b": Param(2, per_experiment=True)}
    grouped = torchko.calibrate(line, x, y, start, groups=groups)
    found = grouped.predict(NEW, experiment="b", adaptive=True)
    assert_same(found, alone.predict(NEW, adaptive=True))


def test_parameters_that_cannot_move_leave_the_trend():
    expected = torchko.calibrate(lambda x, theta: 0.3 + theta[0] * x, X, Y, [1])
    expected = expected.predict(NEW, adaptive=True)
    fixed = torchko.calibrate(line, X, Y, {"a": Param(0.3, fixed=True), "b": 1})
    assert_same(fixed.predict(NEW, adaptive=True), expected)
    tight = torchko.calibrate(line, X, Y, {"a": 0.3, "b": 1}, priors={"a": Normal(0.3, 1e-6)})
    assert_same(tight.predict(NEW, adaptive=True), expected, 1e-4)
    with pytest.warns(torchko.CalibrationWarning):
        twice = torchko.calibrate(lambda x, theta: 0.3 + theta.sum() * x, X, Y, [1, 1])
    assert_same(twice.predict(NEW, adaptive=True), expected)

    held = torchko.calibrate(wave, X, Y, {"a": Param(2, fixed=True), "b": Param(1.5, fixed=True)})
    mean, cov = DenseAverage(X, Y - wave_numpy(X, [2, 1.5]), np.zeros((24, 0))).predict(
        NEW, np.zeros((4, 0))
    )
    close(held.predict(NEW, adaptive=True).discrepancy, mean, 1e-5)
    close(held.predict(NEW, adaptive=True).std ** 2, np.diag(cov), 1e-5)


def test_a_prior_acts_on_the_trend_as_part_of_the_kernel():
    priors = {"a": Normal(0.5, 0.2), "b": Normal(-0.5, 0.1)}
    fit = torchko.calibrate(line, X, Y, {"a": 0, "b": 0}, priors=priors, noise_std=0.05)
    best = average_of(solution_of(fit), 0).best
    lengthscale = best.output.covariance.kernel.lengthscale.item()
    design = np.stack([np.ones(24), X], 1)
    prior_cov = np.diag([0.2, 0.1]) ** 2
    cov = best.scale * matern(X, X, 2.5, lengthscale) + 0.05**2 * np.eye(24)
    cov += design @ prior_cov @ design.T
    close(best.beta, prior_cov @ design.T @ np.linalg.solve(cov, fit.residuals.numpy()), 1e-5)


def test_a_prior_without_curvature_leaves_the_trend_free():
    fit = torchko.calibrate(wave, X, Y, {"a": 2, "b": 1.5}, priors={"a": Laplace(0.0, 1.0)})
    assert_agrees(fit, dense_for(fit, X, Y))


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
def test_an_emulators_error_still_counts():
    runs = np.random.default_rng(0).uniform([-0.1, 0, -1.5], [3.1, 3, 0], (14, 3))
    emulator = torchko.emulate(runs[:, 0], runs[:, 1:], line(runs[:, 0], runs[:, 1:].T))
    fit = torchko.calibrate(emulator, X, Y, [2, -1])
    solution = solution_of(fit)
    (experiment,) = solution.problem.experiments
    new = torch.tensor([[0.4], [1.3], [2.9]], dtype=torch.float64)
    jacobian = experiment.simulator.linearise(new, fit.theta)[1][..., 0].T
    average = average_of(solution, 0)
    both = torch.cat([new, experiment.x])
    error_cov = experiment.simulator.error.covariance(both, both, fit.theta)[:, 0, :, 0]
    contrast = torch.cat([torch.eye(3), -average.smoother(new, jacobian)], 1)
    added = (contrast @ error_cov @ contrast.T).diagonal()
    found = fit.predict(new[:, 0], adaptive=True).std ** 2 - average.predict(new, jacobian)[1]
    assert (added > 0).all()
    close(found, added, 1e-4)


@pytest.mark.parametrize(
    ("x_unit", "y_unit", "theta_unit"), [(1e-9, 1e12, 1e-7), (1e8, 1e-15, 1e9)]
)
def test_units_and_row_order_do_not_matter(x_unit, y_unit, theta_unit):
    def scaled(x, theta):
        return y_unit * wave(x / x_unit, [theta[0], theta[1] / theta_unit])

    order = np.random.default_rng(0).permutation(24)
    start = [2, 1.5 * theta_unit]
    fit = torchko.calibrate(
        scaled, X[order] * x_unit, Y[order] * y_unit, start, weights=np.full(24, x_unit)
    )
    plain = torchko.calibrate(wave, X, Y, [2, 1.5])
    for adaptive in (True, False):
        found = fit.predict(NEW * x_unit, adaptive=adaptive).interval() / y_unit
        close(found, plain.predict(NEW, adaptive=adaptive).interval(), 1e-5)


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
@pytest.mark.parametrize("row", [-20, 20])
def test_a_lengthscale_in_the_wrong_units_does_not_spoil_the_average(row):
    def reality(x):
        return 2 * x + np.sin(4 * x)

    x = np.linspace(0, 3, 40)
    y = reality(x) + np.random.default_rng(0).normal(0, 0.05, 40)
    usual, wrong = (
        torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1.0], lengthscale=1.5 * 2.0**power)
        for power in (0, row)
    )
    expected = usual.predict(NEW, adaptive=True)
    close(wrong.predict(NEW, adaptive=True).interval(), expected.interval(), 1e-3)


@pytest.mark.parametrize("origin", [1.7e9, -4e10])
def test_the_trend_of_a_line_far_from_the_origin_keeps_its_slope(origin):
    x = np.arange(24.0)
    near, far = (
        torchko.calibrate(line, x + shift, Y, [0, 0]).predict(NEW * 12 + shift, adaptive=True)
        for shift in (0, origin)
    )
    close(far.mean, near.mean, atol=1e-3)
    close(far.std, near.std, 1e-3)


def test_data_without_noise_are_followed_closely():
    x = np.linspace(0, 3, 20)
    exact = torchko.calibrate(line, x, 1 + 2 * x, [0, 1]).predict(NEW, True, adaptive=True)
    close(exact.mean, 1 + 2 * NEW, 1e-10)
    assert (exact.std < 1e-9).all()
    found = torchko.calibrate(line, x, np.sin(x), [0, 1], lam=0).predict(NEW[1:], adaptive=True)
    assert (found.std < 1e-3).all()
    assert ((found.mean - torch.tensor(NEW[1:]).sin()).abs() < 3 * found.std).all()


def test_too_few_rows_keep_the_fits_prediction_with_a_warning():
    fit = torchko.calibrate(line, X[:4], Y[:4], [0, 1])
    with pytest.warns(torchko.CalibrationWarning, match="adaptive=True changes nothing for y"):
        assert_same(fit.predict(NEW, adaptive=True), fit.predict(NEW), 0)
    with pytest.warns(torchko.CalibrationWarning, match="adaptive=True changes nothing for y"):
        assert_same(fit.loo(adaptive=True), fit.loo(), 0)
    with pytest.raises(TypeError, match="adaptive"):
        fit.predict(NEW, adaptive="no")


@pytest.mark.parametrize("solver", ["dense", "statespace", "lowrank"])
def test_a_search_finds_what_the_whole_grid_does(solver):
    x, y = wave_data(120)
    fit = torchko.calibrate(wave, x, y, [2, 1.5], solver=solver)
    solution = solution_of(fit)
    (output,), (augmented,) = solution.outputs, solution.linearisation.augmented
    searched, whole = (
        Average.of(output.data, output.covariance, augmented, policy=TuningPolicy(small=small))
        for small in (80, 120)
    )
    new = torch.tensor(NEW[1:, None]), torch.tensor(wave_jacobian(NEW[1:], fit.theta.numpy()))
    (mean, variance), (expected, expected_variance) = searched.predict(*new), whole.predict(*new)
    assert ((mean - expected).abs() < 0.1 * expected_variance.sqrt()).all()
    close(variance.sqrt(), expected_variance.sqrt(), 0.05)
    rows = torch.arange(120), output.data.y, output.data.noise.weight
    close(searched.leave_one_out(*rows)[1].sqrt(), whole.leave_one_out(*rows)[1].sqrt(), 0.01)


def test_the_error_of_a_low_rank_widens_the_band(monkeypatch):
    omission = LowRank.omission
    solution = solution_of(torchko.calibrate(wave, X, Y, [2, 1.5]))
    (output,) = solution.outputs
    covariance = replace(output.covariance, spec=SolverSpec("lowrank", 8))
    (augmented,) = solution.linearisation.augmented
    average = Average.of(output.data, covariance, augmented, policy=TuningPolicy(small=12))
    x = torch.tensor(NEW)[:, None]
    variances = []
    for error in (0.0, 0.25):
        monkeypatch.setattr(
            LowRank, "omission", lambda *given, error=error: replace(omission(*given), curve=error)
        )
        variances.append(replace(average).predict(x, x.expand(-1, 2))[1])
    close(variances[1] - variances[0], np.full(len(NEW), 0.25))


def test_large_data_reveal_a_discrepancy_that_a_sample_cannot():
    def truth(x):
        return 1 + 2 * x + 0.008 * np.sin(5 * x)

    x = np.linspace(0, 3, 30_000)
    fit = torchko.calibrate(
        line, x, truth(x) + 0.1 * np.random.default_rng(0).normal(size=len(x)), [0, 1]
    )
    new = np.linspace(0, 3, 100)
    for adaptive in (True, False):
        found = fit.predict(new, adaptive=adaptive)
        assert (abs(found.mean.numpy() - truth(new)) < 2 * found.std.numpy()).mean() > 0.85
    assert found.std.max() < 0.02


def test_the_average_is_computed_once_and_only_when_asked_for(monkeypatch):
    calls = []
    compute = Average.found
    monkeypatch.setattr(Average, "found", lambda *a, **k: calls.append(1) or compute(*a, **k))
    fit = torchko.calibrate(wave, X, Y, [2, 1.5])
    assert not calls
    with torch.inference_mode():
        fit.loo(adaptive=True)
    fit.predict(NEW)
    assert fit.predict([], adaptive=True).mean.shape == (0,)
    fit.plot(adaptive=True)
    assert len(calls) == 1


def test_uncertain_serial_correlation_is_averaged_over():
    x = np.linspace(0, 3, 40)
    rows = np.arange(40)
    lags = abs(rows[:, None] - rows)
    y = np.random.default_rng(0).multivariate_normal(
        wave_numpy(x, [2, 1.5]), 0.01 * 0.6**lags, method="cholesky"
    )
    fit = torchko.calibrate(wave, x, y, [2, 1.5], noise="ar1")
    variants = solution_of(fit).outputs[0].data.noise.variants()
    assert len(variants) > 1
    noises = [noise.correlation.rho**lags for noise, _ in variants]
    assert_agrees(fit, dense_for(fit, x, y, noises=noises))


def test_the_smooth_node_is_no_shorter_than_the_default():
    x = np.linspace(0, 3, 60)
    y = 1 + x + 0.3 * np.sin(15 * x) + 0.02 * np.random.default_rng(0).normal(size=60)
    fit = torchko.calibrate(line, x, y, [1, 1])
    arguments = solution_of(fit), 0
    assert average_of(*arguments).best.output.covariance.kernel.lengthscale < 1.5
    smooth = smooth_output(*arguments)
    dense = DenseAverage(x, y, np.stack([np.ones(60), x], 1), factors=[0])
    assert smooth.covariance.kernel.lengthscale == 1.5
    close(smooth.nugget, dense.nodes[dense.weights.argmax()].nugget)


def test_a_rejected_rule_keeps_its_mean_and_counts_its_bias():
    fit = torchko.calibrate(wave, X, Y, [2, 1.5])
    papers = torchko.calibrate(wave, X, Y, [2, 1.5], lam=fit.lam)
    dense = dense_for(fit, X, Y)
    mean, cov = dense.predict(NEW, wave_jacobian(NEW, fit.theta.numpy()))
    found = fit.predict(NEW)
    close(found.mean, papers.predict(NEW).mean, 1e-9)
    variance = np.diag(cov) + (found.discrepancy.numpy() - mean) ** 2
    close(found.std**2, variance, 1e-5)
    close(fit.predict(NEW, True).std ** 2, variance + dense.noise_variance, 1e-5)
    mean, variance = dense.leave_out(5)
    close(fit.loo().mean, papers.loo().mean, 1e-9)
    close(fit.loo().std[5] ** 2, variance + (fit.loo().discrepancy[5].item() - mean) ** 2, 1e-5)
    assert_same(pickle.loads(pickle.dumps(fit)).predict(NEW), found)

    (note,) = [found.message for found in fit.diagnostics if found.code == "lam_rejected"]
    assert f"about {dense.noise_variance**0.5:.2g}." in note
    assert "adaptive=True" in note


def test_a_discrepancy_of_fine_detail_rejects_the_rule():
    def reality(x):
        return 2 * x + 0.1 * np.sin(12 * x)

    def share_held(fit):
        low, high = fit.predict(x).interval().numpy().T
        return np.mean((low < reality(x)) & (reality(x) < high))

    x = np.linspace(0, 6, 160)
    shares = []
    for noise in np.random.default_rng(0).normal(0, 0.08, (5, 160)):
        problem = (lambda x, theta: theta[0] * x, x, reality(x) + noise, [1.0])
        fit = torchko.calibrate(*problem)
        (note,) = [found.message for found in fit.diagnostics if found.code == "lam_rejected"]
        assert 'lengthscale="learn"' in note
        shares.append([share_held(fit), share_held(torchko.calibrate(*problem, lam=fit.lam))])
    corrected, uncorrected = np.mean(shares, 0)
    assert corrected > 0.9 and uncorrected < 0.5


def test_a_corrected_band_costs_no_further_run_of_the_simulator():
    calls = []

    def counted(x, theta):
        calls.append(1)
        return wave(x, theta)

    counts = []
    for lam in ("improved", 0.2):
        fit = torchko.calibrate(counted, X, Y, [2, 1.5], lam=lam)
        calls.clear()
        fit.predict(NEW)
        counts.append(len(calls))
    assert counts[0] == counts[1] > 0


def rule_of(fit, x, r, jacobian):
    """The fit's own node: A⁻¹, σ² and the restricted deviance, without a prior."""
    n, p = jacobian.shape
    matrix = matern(x, x, 2.5, np.ptp(x) / 2) + n * np.ravel(fit.lam)[0] * np.eye(n)
    inverse = np.linalg.inv(matrix)
    information = jacobian.T @ inverse @ jacobian
    e = r - jacobian @ np.linalg.solve(information, jacobian.T @ inverse @ r)
    scale = e @ inverse @ e / (n - p)
    log_dets = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1]
    return Node((n - p) * (math.log(scale) + 1) + log_dets, 0, np.ptp(x) / 2, 0, scale, inverse)


def square_error(dense, rule):
    """Of the rule's own estimate under the other nodes, and the weight of the rule beside them."""

    def step(node):
        solved = node.inverse @ dense.jacobian
        inverse = np.linalg.inv(dense.jacobian.T @ solved)
        return inverse @ solved.T @ dense.r, node.scale * inverse

    longer = np.log([max(node.lengthscale / rule.lengthscale, 1) for node in dense.nodes])
    gaps = np.array([rule.deviance - node.deviance for node in dense.nodes])
    weights = np.exp((gaps - 0.7 * longer**2) / 2) / dense.prior
    steps, covs = map(np.array, zip(*map(step, dense.nodes)))
    steps -= step(rule)[0]
    error = np.average(covs + steps[:, :, None] * steps[:, None], 0, weights)
    return error, 1 / (1 + weights.sum())


def faint(seed):
    noise = np.random.default_rng(seed).normal(size=24)
    return wave_numpy(X, [2, 1.5]) + 0.05 * noise + 0.04 * np.cos(4 * X)


@pytest.mark.parametrize("y", [Y, faint(0)])
def test_the_error_of_theta_is_its_mean_square_distance_under_the_average(y):
    fit = torchko.calibrate(wave, X, y, [2, 1.5])
    dense = dense_for(fit, X, y)
    error, trust = square_error(dense, rule_of(fit, X, dense.r, dense.jacobian))
    assert trust < 1e-3 if y is Y else 0.05 < trust < 0.95
    close(fit.cov, trust * fit.nominal_cov.numpy() + (1 - trust) * error, 1e-5)
    close(
        fit.derive(lambda theta: theta[0] - theta[1]).std ** 2, fit.cov.trace() - 2 * fit.cov[0, 1]
    )
    close(fit.interval().diff()[:, 0], 2 * stats.t.ppf(0.975, 22) * fit.stderr)


@pytest.mark.parametrize("prior", [None, Normal(2, 0.05)])
def test_outputs_and_a_prior_combine_in_a_sandwich(prior):
    y = np.c_[faint(1), 1e6 * Y]
    fit = torchko.calibrate(
        lambda x, theta: wave(x, theta)[:, None] * x.new_tensor([1, 1e6]),
        X,
        y,
        {"a": 2, "b": 1.5},
        priors=prior and {"a": prior},
    )
    middle = np.diag([0.0 if prior is None else 400.0, 0])
    for k, unit in enumerate([1, 1e6]):
        dense = dense_for(fit, X, y[:, k] / unit)
        rule = rule_of(fit, X, dense.r, dense.jacobian)
        error, trust = square_error(dense, rule)
        scale = (fit.noise_std[k].item() / unit) ** 2 / (24 * fit.lam[k].item())
        information = dense.jacobian.T @ rule.inverse @ dense.jacobian / scale
        middle += trust * information + (1 - trust) * information @ error @ information
    close(fit.cov, fit.nominal_cov.numpy() @ middle @ fit.nominal_cov.numpy(), 1e-5)


def test_a_profile_of_a_linear_simulator_is_the_averaged_interval():
    fit = torchko.calibrate(line, X, Y, [0, 1])
    assert (fit.stderr > 2 * fit.nominal_cov.diagonal().sqrt()).all()
    close(fit.interval(kind="profile"), fit.interval(), 1e-4)


def test_the_default_band_blends_the_rule_with_the_average():
    fit = torchko.calibrate(wave, X, faint(2), [2, 1.5])
    papers = torchko.calibrate(wave, X, faint(2), [2, 1.5], lam=fit.lam).predict(NEW)
    dense = dense_for(fit, X, faint(2))
    rule = rule_of(fit, X, dense.r, dense.jacobian)
    others = sum(np.exp((rule.deviance - node.deviance) / 2) for node in dense.nodes) / dense.prior
    trust = 1 / (1 + 25 * others)
    mean, cov = dense.predict(NEW, wave_jacobian(NEW, fit.theta.numpy()))
    averaged = np.diag(cov) + (mean - papers.discrepancy.numpy()) ** 2
    assert 0.01 < trust < 0.9
    close(fit.predict(NEW).mean, papers.mean, 1e-7)
    close(fit.predict(NEW).std ** 2, trust * papers.std.numpy() ** 2 + (1 - trust) * averaged, 1e-5)


@pytest.mark.parametrize("options", [{"lam": 0.2}, {"lam": "reml"}, {"noise_std": 0.05}])
def test_other_errors_stay_the_papers(options):
    fit = torchko.calibrate(wave, X, Y, [2, 1.5], **options)
    moments = solution_of(fit).predict(0, torch.tensor(NEW)[:, None])
    close(fit.predict(NEW).std ** 2, moments.variance[:, 0], 1e-12)
    assert torch.equal(fit.cov, fit.nominal_cov)


@pytest.mark.study
def test_bands_hold_a_fixed_truth():
    x = np.linspace(0.11, 3.01, 30)
    new = np.linspace(0.11, 3.01, 41)
    covered = {True: [], False: []}
    errors = {True: [], False: []}
    for seed in range(20):
        y = decay_truth(x) + 0.05 * np.random.default_rng(seed).normal(size=30)
        fit = torchko.calibrate(decay, x, y, [1])
        for adaptive in covered:
            found = fit.predict(new, adaptive=adaptive)
            low, high = found.interval().numpy().T
            covered[adaptive].append((low < decay_truth(new)) & (decay_truth(new) < high))
            errors[adaptive].append(np.std(found.mean.numpy() - decay_truth(new)))
    assert 0.9 < np.mean(covered[True]) < 0.995
    assert np.mean(covered[False]) > 0.93
    assert np.mean(errors[True]) < 0.2 * np.mean(errors[False])


def test_plots_and_the_report_draw_the_adaptive_curve(monkeypatch):
    from torchko.results import report

    drawn = []
    monkeypatch.setattr(report, "_figure", lambda _, figure, caption: drawn.append(figure) or "")
    fit = torchko.calibrate(wave, X, Y, [2, 1.5])
    report.render_page(fit, "")
    least_squares = torchko.calibrate(wave, X, Y, [2, 1.5], method="ls")
    for result, figure in ((fit, drawn[0]), (least_squares, least_squares.plot(adaptive=True))):
        (curve,) = [c for c in figure.axes[0].lines if c.get_label() == "prediction"]
        close(curve.get_ydata(), result.predict(curve.get_xdata(), adaptive=True).mean)
        assert figure.axes[1].get_ylabel() == "discrepancy in y"
