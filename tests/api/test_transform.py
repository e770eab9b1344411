"""`transform="log"` against the same fit of logarithms that were taken by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from reference import close

import torchko
from torchko.cli.main import main

X = np.linspace(0, 4, 25)
Y = 3e5 * np.exp(-0.9 * X + 0.2 * np.sin(2 * X) + 0.1 * np.random.default_rng(0).normal(size=25))
START = [2e5, 1.0]
NEW = [0.5, 3.9]


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def logged(x, theta):
    return decay(x, theta).log()


def assert_unlogged(found, expected):
    close(found.mean, expected.mean.exp(), 1e-5)
    close(found.simulator, expected.simulator.exp(), 1e-5)
    close(found.std, expected.mean.exp() * expected.std, 1e-4)
    close(pickle.loads(pickle.dumps(found)).interval(), expected.interval().exp(), 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("ko", "ls", "l2", "sgasp", "orthogonal")),
        {"method": "l2", "lam": 0.01},
        {"noise_std": 0.1},
        {"noise": "ar1"},
    ],
)
@pytest.mark.filterwarnings("ignore:With rho")
def test_it_is_the_fit_of_the_logarithms(options, tmp_path):
    fit = torchko.calibrate(decay, X, Y, START, transform="log", **options)
    expected = torchko.calibrate(logged, X, np.log(Y), START, **options)
    fit.save(tmp_path / "fit")
    for result in (fit, torchko.load(tmp_path / "fit", decay)):
        close(result.interval(), expected.interval(), 1e-5)
        close(result.log_likelihood, expected.log_likelihood - np.log(Y).sum(), 1e-7)
        close(result.residuals, Y - decay(torch.tensor(X), result.theta).numpy(), 1e-7)
        assert_unlogged(result.predict(NEW, True), expected.predict(NEW, True))
        assert_unlogged(result.loo(), expected.loo())
    close(fit.plot().axes[0].lines[0].get_ydata(), Y)


@pytest.mark.parametrize("kind", ["numpy", "ode", "series", "groups", "joint"])
def test_every_kind_of_simulator(kind):
    simulator = {
        "numpy": torchko.from_numpy(lambda x, theta: theta[0] * np.exp(-theta[1] * x)),
        "ode": torchko.from_ode(lambda t, state, theta: -theta[1] * state, lambda theta: theta[:1]),
        "series": torchko.from_series(decay),
    }.get(kind, decay)
    options = {"method": "ls", "groups": X > 2 if kind == "groups" else None}
    expected = torchko.calibrate(logged, X, np.log(Y), START, **options)
    if kind == "joint":
        experiment = torchko.Experiment(decay, X, Y, transform="log")
        fit = torchko.calibrate_joint([pickle.loads(pickle.dumps(experiment))], START, method="ls")
    else:
        fit = torchko.calibrate(simulator, X, Y, START, transform="log", **options)
    close(fit.interval(), expected.interval(), 1e-5)


def test_the_posterior():
    options = {"bounds": [(1e4, 1e6), (0, 3)], "lam": 0.01, "lengthscale": 2}
    found = torchko.sample_posterior(decay, X, Y, transform="log", **options).predict(NEW)
    expected = torchko.sample_posterior(logged, X, np.log(Y), **options).predict(NEW)
    close(found.interval(), expected.interval().exp(), 0.02)
    close(found.mean, expected.mean.exp(), 0.01)


def test_the_error_of_an_emulator_becomes_a_relative_one():
    theta = np.linspace(0, 2, 5)
    emulator = torchko.emulate(None, theta, 50 + 20 * theta + 3 * np.sin(9 * theta))
    plain = torchko.calibrate(emulator, None, [65.0], noise_std=0.065, method="ls")
    fit = torchko.calibrate(emulator, None, [65.0], noise_std=1e-3, method="ls", transform="log")
    assert plain.stderr > 3 * plain.sampling_cov.sqrt()
    close(fit.interval(), plain.interval(), 1e-4)


def test_what_is_refused():
    y = np.r_[np.nan, 5, 0, Y[3:-1], -1]
    with pytest.raises(ValueError, match="rows 2, 24"):
        torchko.calibrate(decay, X, y, START, transform="log", nan_policy="omit")
    with pytest.raises(ValueError, match="transform must be"):
        torchko.calibrate(decay, X, Y, START, transform="sqrt")
    with pytest.raises(ValueError, match="not positive"):
        torchko.calibrate(decay, X, Y, [-1, 1], transform="log")
    with pytest.raises(ValueError, match="transform"):
        _ = torchko.calibrate(decay, X, Y, START, transform="log").model
    with pytest.raises(TypeError, match="logarithm of y"):
        torchko.calibrate_expensive(decay, X, Y, bounds=[(0, 1)] * 2, budget=9, transform="log")


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X, "y": Y}).to_csv("data.csv", index=False)
    flags = "--x x --y y --model a*exp(-b*x) --param a=2e5 --param b=1 --transform log --save fit"
    assert main(["calibrate", "data.csv", *flags.split()]) == 0
    assert main(["predict", "fit", "data.csv", "--output", "out.csv"]) == 0
    expected = torchko.calibrate(logged, X, np.log(Y), START).predict(X).interval().exp()
    close(pd.read_csv("out.csv")[["low", "high"]], expected, 1e-4)
