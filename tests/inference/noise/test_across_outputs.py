"""`noise_cov` over several outputs, against generalised least squares and kriging on all values."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close
from scipy import linalg, stats

import torchko

RNG = np.random.default_rng(0)
X = RNG.permutation(np.r_[np.linspace(0, 3, 10), 1.0, 1.0])
UNITS = np.array([1.0, 1e6])
ROW = 0.01 * np.array([[1, 0.8], [0.8, 1]]) * np.outer(UNITS, UNITS)
WHOLE = np.kron(0.6 ** np.abs(np.subtract.outer(range(12), range(12))), ROW)
NEW = np.array([0.4, 2.2])


def design(x):
    """`(rows, outputs, parameters)`."""
    return np.stack([np.c_[np.ones_like(x), x], np.c_[x, -np.ones_like(x)]], 1) * UNITS[:, None]


def simulator(x, theta):
    return torch.stack([theta[0] + theta[1] * x, 1e6 * (theta[0] * x - theta[1])], 1)


Y = design(X) @ [1, 2] + (np.linalg.cholesky(WHOLE) @ RNG.normal(size=24)).reshape(12, 2)
Y += 0.5 * np.c_[np.sin(2 * X), np.cos(2 * X)] * UNITS


def discrepancy(fit, left, right):
    """Its covariance over all values, row by row."""
    total = np.zeros((2 * len(left), 2 * len(right)))
    for k in range(2 * (fit.lam is not None)):
        count = int((~fit.residuals[:, k].isnan()).sum())
        scale = fit.noise_std[k].item() ** 2 / (count * fit.lam[k].item())
        total[k::2, k::2] = scale * ref.matern(left, right, 2.5, fit.lengthscale[k].item())
    return total


@pytest.mark.parametrize("method", ["ls", "ko"])
@pytest.mark.parametrize("case", ["row", "whole", "gaps"])
def test_against_dense_algebra(method, case, tmp_path):
    y = Y.copy()
    if case == "gaps":
        y[3], y[5, 0] = np.nan, np.nan
    given, noise = (ROW, np.kron(np.eye(12), ROW)) if case == "row" else (WHOLE, WHOLE)
    options = {"noise_cov": given, "method": method, "nan_policy": "omit"}
    fit = torchko.calibrate(simulator, X, y, [1, 1], **options) if method == "ko" else None
    if fit is None:
        with pytest.warns(torchko.CalibrationWarning):  # of the discrepancy that it leaves
            fit = torchko.calibrate(simulator, X, y, [1, 1], **options)

    kept = ~np.isnan(y.ravel())
    scaled = np.tile(1 / UNITS, 12)[kept]
    cov = (noise + discrepancy(fit, X, X))[kept][:, kept]
    inverse = np.linalg.inv(cov * np.outer(scaled, scaled)) * np.outer(scaled, scaled)
    jacobian = design(X).reshape(24, 2)[kept]
    theta_cov = np.linalg.inv(jacobian.T @ inverse @ jacobian)
    influence = theta_cov @ jacobian.T @ inverse
    theta = influence @ y.ravel()[kept]
    residuals = y.ravel()[kept] - jacobian @ theta
    density = stats.multivariate_normal.logpdf(
        residuals * scaled, cov=cov * np.outer(scaled, scaled)
    )
    cross = discrepancy(fit, NEW, X)[:, kept]
    gap = design(NEW).reshape(4, 2) - cross @ inverse @ jacobian
    variance = discrepancy(fit, NEW, NEW) - cross @ inverse @ cross.T + gap @ theta_cov @ gap.T

    fit.save(tmp_path / "fit")
    for result in (fit, torchko.load(tmp_path / "fit", simulator)):
        close(result.theta, theta, 1e-6)
        close(result.cov, theta_cov, 1e-6)
        close(result.sampling_cov, influence @ noise[kept][:, kept] @ influence.T, 1e-6)
        close(result.log_likelihood, density + np.log(scaled).sum(), 1e-7)
        close(result.interval(kind="profile"), result.interval(), 1e-4)
        own = torchko.results.fit.solution_of(result).predict(0, torch.tensor(NEW)[:, None])
        close(own.discrepancy.flatten(), cross @ inverse @ residuals, 1e-5)
        close(own.variance.flatten(), variance.diagonal(), 1e-5)
    chi_square = residuals @ np.linalg.solve(noise[kept][:, kept], residuals)
    close(float(str(fit).split("chi-square ")[1].split()[0]), chi_square, 1e-5)


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
def test_a_labelled_matrix_groups_and_the_posterior():
    options = {"method": "ls", "bounds": [(-9, 9)] * 2}
    expected = torchko.calibrate(simulator, X, Y, noise_cov=ROW, **options)
    table = pd.DataFrame(ROW, ["a", "b"], ["a", "b"]).iloc[::-1, ::-1]
    labelled = pd.DataFrame(Y, columns=["a", "b"])
    fit = torchko.calibrate(simulator, X, labelled, noise_cov=table, groups=X > 1.5, **options)
    close(fit.cov, expected.cov, 1e-7)
    close(fit.theta, expected.theta, 1e-7)
    post = torchko.sample_posterior(simulator, X, Y, noise_cov=ROW, **options)
    close(post.stderr, expected.stderr, 0.06)
    close((post.theta.mean(0) - expected.theta) / expected.stderr, 0, atol=0.1)


def test_what_is_refused():
    cases = {
        r"\(24, 24\).*\(2, 2\)": {"noise_cov": np.eye(12)},
        "positive definite": {"noise_cov": np.ones((2, 2))},
        "symmetric": {"noise_cov": linalg.cholesky(ROW)},
        "groups are independent": {"noise_cov": WHOLE, "groups": X > 1.5},
    }
    for message, options in cases.items():
        with pytest.raises(ValueError, match=message):
            torchko.calibrate(simulator, X, Y, [1, 1], **options)
