"""Counts against Poisson regression and the likelihood itself."""

import pickle

import numpy as np
import pytest
import torch
from reference import close
from scipy import optimize, special, stats

import torchko
from torchko.cli.main import main

X = np.linspace(-10, 10, 81)


def peak(x, theta):
    return theta[0] * torch.exp(-(((x - theta[1]) / theta[2]) ** 2) / 2)


def means(theta):
    return peak(torch.tensor(X), theta).numpy()


def counts(seed, height=6):
    return np.random.default_rng(seed).poisson(means([height, 0, 1.5])).astype(float)


def fit_of(y, **options):
    start = [y.max(), 0.3, 1.3]
    return torchko.calibrate(peak, X, y, start, noise="poisson", **{"method": "ls"} | options)


def codes(fit):
    return [found.code for found in fit.diagnostics]


@pytest.mark.parametrize(("seed", "height"), [(0, 6), (9, 6), (11, 6), (1, 2), (2, 1e5)])
def test_a_peak_with_empty_tails_has_the_maximum_likelihood(seed, height):
    y = counts(seed, height)
    fit = fit_of(y)
    best = optimize.minimize(
        lambda theta: -stats.poisson.logpmf(y, means(theta)).sum(),
        [height, 0, 1.5],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10},
    )
    mean = means(best.x)
    slopes = np.c_[np.ones(81) / best.x[0], (X - best.x[1]) / best.x[2] ** 2]
    slopes = np.c_[slopes, (X - best.x[1]) ** 2 / best.x[2] ** 3]
    close((fit.theta - torch.tensor(best.x)) / fit.stderr, 0, atol=0.003)
    close(fit.cov.diagonal(), np.linalg.inv(slopes.T * mean @ slopes).diagonal(), 0.003)
    close(fit.log_likelihood, -best.fun, atol=0.003)
    close(fit.aic, 2 * best.fun + 6, atol=0.006)
    close(fit.noise_std, mean.mean() ** 0.5, 0.003)
    deviance = float(str(fit).split("deviance of ")[1].split()[0])
    close(deviance, 2 * special.kl_div(y, mean).sum(), 0.001)
    assert (fit.converged, fit.warnings) == (True, ())


def test_a_new_count_and_a_saved_fit(tmp_path):
    fit = fit_of(counts(0))
    fit.save(tmp_path / "fit")
    for result in (fit, torchko.load(tmp_path / "fit", peak), pickle.loads(pickle.dumps(fit))):
        reality, new = (result.predict([0, 2], noise) for noise in (False, True))
        close(new.std**2, reality.std**2 + reality.mean)
        assert str(result) == str(fit)


def test_overdispersion_is_noted_and_seldom_by_chance():
    rng = np.random.default_rng(0)
    spread = rng.poisson(means([200, 0, 1.5]) * rng.gamma(10, 0.1, 81))
    assert "overdispersion" in codes(fit_of(spread))
    assert sum("overdispersion" in codes(fit_of(counts(seed, 20))) for seed in range(15)) <= 1


def test_with_a_discrepancy_the_band_holds_a_background_that_the_simulator_lacks():
    held = []
    for seed in range(4):
        truth = means([50, 0, 1.5]) + 4 * np.exp(-((X - 5) ** 2) / 8)
        y = np.random.default_rng(seed).poisson(truth)
        low, high = fit_of(y, method="ko").predict(X).interval().numpy().T
        held.append(np.mean((low <= truth) & (truth <= high)))
    assert np.mean(held) > 0.88


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": 2}, "leave weights out"),
        ({"noise_std": 2}, "leave noise_std out"),
        ({"method": "ko", "lam": 0.1}, "lam"),
        ({"transform": "log"}, "leave transform out"),
    ],
)
def test_what_contradicts_counts_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(counts(0) + 1, **options)


def test_negative_counts_are_refused_and_fractions_warn():
    with pytest.raises(ValueError, match=r"negative in row 2 "):
        fit_of(counts(0) - (np.arange(81) == 2))
    with pytest.warns(torchko.CalibrationWarning, match="no whole number"):
        fit_of(counts(0) / 2)


def test_the_command_line(tmp_path, capsys):
    np.savetxt(tmp_path / "counts.txt", np.c_[X, counts(0)])
    flags = "--x 1 --y 2 --model a*exp(-x**2/4.5) --param a=5 --noise poisson --method ls --json"
    assert main(["calibrate", str(tmp_path / "counts.txt"), *flags.split()]) == 0
    assert f'"a": {counts(0).sum() / means([1, 0, 1.5]).sum():.10f}'[:10] in capsys.readouterr().out
