"""A new family of noise is one class and one entry in `FAMILIES`. Here it is one for counts."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from reference import close
from scipy import optimize, stats

import torchko
from torchko.cli.main import main
from torchko.inference.noise import FAMILIES
from torchko.inference.noise.family import LearntNoise

LEAST_MEAN = 1e-3


@dataclass(frozen=True, eq=False)
class CountNoise(LearntNoise):
    """Poisson counts by iteratively reweighted least squares: each has the weight 1 / its mean."""

    kind = "counts"
    fixes_variance = True
    stored = ("gain",)

    def check(self, dataset):
        wrong = (dataset.y < 0) | (dataset.y.frac().abs() > 0)
        if wrong.any():
            raise ValueError(f"{self} needs counts, unlike {dataset.describe_rows(wrong.any(1))}.")

    @classmethod
    def update(cls, pool):
        rows = pool.rows
        mean = rows.signal.clamp_min(LEAST_MEAN)
        deviance = -2 * torch.distributions.Poisson(mean).log_prob(rows.y)
        working = rows.normal_deviance(rows.y - mean, 1 / mean)
        return {"learnt": 1 / mean, "gain": working - deviance}

    def new_variance(self, mean, variance):
        return mean.clamp_min(LEAST_MEAN)

    def describe(self, column, size):
        return "the noise is that of counts"


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, CountNoise.kind, CountNoise)


pytestmark = pytest.mark.usefixtures("registered")

X = np.repeat(np.linspace(0, 4, 20), 2)
DESIGN = np.c_[np.ones_like(X), -X]
Y = np.random.default_rng(0).poisson(np.exp(DESIGN @ [3.5, 0.8])).astype(float)
NEW = np.array([0.5, 3.0])


def rate(x, theta):
    return torch.exp(theta[0] - theta[1] * x)


def poisson_regression(design, y):
    """θ̂, the inverse of its Fisher information, and the log-likelihood, under a log link."""

    def deviance(theta):
        return -2 * stats.poisson.logpmf(y, np.exp(design @ theta)).sum()

    def gradient(theta):
        return 2 * design.T @ (np.exp(design @ theta) - y)

    best = optimize.minimize(deviance, np.ones(design.shape[1]), jac=gradient)
    information = design.T * np.exp(design @ best.x) @ design
    return best.x, np.linalg.inv(information), -best.fun / 2


def test_counts_give_poisson_regression(tmp_path):
    theta, cov, log_likelihood = poisson_regression(DESIGN, Y)
    mean = np.exp(theta[0] - theta[1] * NEW)
    slopes = mean[:, None] * np.c_[np.ones(2), -NEW]
    new_variance = mean + np.sum(slopes @ cov * slopes, 1)
    chi_square = np.sum((Y - np.exp(DESIGN @ theta)) ** 2 / np.exp(DESIGN @ theta))

    fit = torchko.calibrate(rate, X, Y, [1, 1], noise="counts", method="ls")
    fit.save(tmp_path / "fit")
    for result in (fit, torchko.load(tmp_path / "fit", rate), pickle.loads(pickle.dumps(fit))):
        assert result.converged
        close(result.theta, theta, 1e-4)
        close(result.cov, cov, 1e-3)
        close(result.interval().T, stats.norm.interval(0.95, theta, cov.diagonal() ** 0.5), 1e-4)
        close(result.aic, 2 * 2 - 2 * log_likelihood, 1e-5)
        close(result.predict(NEW, observation_noise=True).std ** 2, new_variance, 1e-3)
        summary = str(result)
        assert "the noise is that of counts" in summary
        assert f"log-likelihood {log_likelihood:.2f}" in summary
        close(float(summary.split("chi-square ")[1].split()[0]), chi_square, 1e-3)


def test_counts_in_groups_with_gaps():
    labels = np.arange(len(X)) % 2
    y = np.where(np.isin(np.arange(len(X)), [3, 8]), np.nan, Y)
    kept = ~np.isnan(y)
    theta, cov, log_likelihood = poisson_regression(np.c_[1 - labels, labels, -X][kept], y[kept])
    start = {"height": torchko.Param(1, per_experiment=True), "fall": 1}
    options = {"groups": labels, "nan_policy": "omit", "method": "ls"}
    fit = torchko.calibrate(rate, X, y, start, noise="counts", **options)
    close(fit.theta, theta, 1e-4)
    close(fit.cov, cov, 1e-3)
    close(fit.bic, 3 * np.log(kept.sum()) - 2 * log_likelihood, 1e-5)


def test_counts_with_a_discrepancy_weigh_rows_by_the_fitted_reality():
    truth = np.exp(DESIGN @ [7, 0.8]) * (1 + 0.3 * np.sin(3 * X))
    y = np.random.default_rng(0).poisson(truth)
    fit = torchko.calibrate(rate, X, y, [6, 1], noise="counts")
    with_true_weights = torchko.calibrate(rate, X, y, [6, 1], noise_std=np.sqrt(truth))
    assert ((fit.theta - with_true_weights.theta).abs() < 0.1 * fit.stderr).all()
    close(fit.predict(NEW).std, with_true_weights.predict(NEW).std, 0.1)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.r_[Y[:5], 0.5, Y[6:]], {}, 'noise="counts" needs counts, unlike row 5'),
        (Y, {"noise_std": 1}, "leave noise_std out"),
        (Y, {"noise_cov": np.eye(len(X))}, 'leave noise="counts" out'),
    ],
)
def test_what_is_no_count_is_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        torchko.calibrate(rate, X, y, [1, 1], noise="counts", **options)


def test_a_file_with_an_unknown_family_is_refused(tmp_path, monkeypatch):
    torchko.calibrate(rate, X, Y, [1, 1], noise="counts", method="ls").save(tmp_path / "fit")
    monkeypatch.delitem(FAMILIES, "counts")
    with pytest.raises(ValueError, match='noise="counts"; upgrade torchko'):
        torchko.load(tmp_path / "fit", rate)


def test_the_command_names_every_family_that_is_shipped(capsys):
    with pytest.raises(SystemExit):
        main(["calibrate", "--help"])
    shipped = [kind for kind, family in FAMILIES.items() if family is not CountNoise]
    assert ", ".join(shipped) in " ".join(capsys.readouterr().out.split())
