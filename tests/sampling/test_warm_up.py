"""The sampler's runs are independent, and keep no draws from a transient."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import ROOT, close

import torchko
from torchko.sampling import chains, sampler
from torchko.sampling.convergence import has_forgotten, is_drifting
from torchko.sampling.sample import RUNS, Hyperparameters
from torchko.sampling.target import BatchLikelihood


class SlowTransient(BatchLikelihood):
    """Three latent coordinates must find a narrow peak, and θ is too high until they have."""

    latent_count = 3
    WIDTH = 0.03

    def misfit(self, latent):
        return ((latent - 1) / self.WIDTH).square().mean(1)

    def __call__(self, thetas, latent):
        misfit = self.misfit(latent)
        return -(3 * misfit + (thetas[:, 0] - misfit.log() / 2).square()) / 2

    def hyperparameters(self, thetas, latent, rng):
        self.drawn = latent
        return Hyperparameters(*thetas.new_ones(3, len(thetas), 1))


@pytest.fixture
def transient(monkeypatch):
    likelihood = SlowTransient()
    monkeypatch.setattr(sampler, "_likelihood", lambda *_: likelihood)
    return likelihood


def sample(**options):
    x = np.arange(1.0, 6)
    settings = {"bounds": [(-10, 10)], "method": "ls", "noise_std": 7, "starts": 1} | options
    return torchko.sample_posterior(lambda x, theta: theta[0] * x, x, np.sin(x), **settings)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.study) for k in (1, 2, 3))]
)
def test_a_slow_transient_is_outwaited(transient, seed):
    post = sample(seed=seed)
    shrinkage = 1 / (1 + transient.WIDTH**2)
    exact = np.random.default_rng(0).normal(shrinkage, transient.WIDTH * shrinkage**0.5, (10**5, 3))
    misfit = transient.misfit(torch.tensor(exact))
    assert post.converged
    close(post.theta.mean(), misfit.log().mean() / 2, atol=0.1)
    close(transient.misfit(transient.drawn).mean(), misfit.mean(), atol=0.08)


def test_a_budget_that_ends_in_the_transient_warns(transient):
    with pytest.warns(torchko.CalibrationWarning, match="still drifting"):
        assert not sample(budget=13_000).converged


def test_no_run_depends_on_where_another_is(transient, monkeypatch):
    advance = chains.advance

    def first_rounds(shift):
        stages = []

        def record(target, runs, *rest):
            if not stages:
                runs[0].points = runs[0].points + shift
            stages.append(advance(target, runs, *rest).points)
            return advance(target, runs, *rest)

        monkeypatch.setattr(chains, "advance", record)
        sample()
        return stages[1]

    plain, disturbed = first_rounds(0.0), first_rounds(0.1)
    assert len(plain) == RUNS
    assert not np.allclose(plain[0], disturbed[0])
    close(plain[1:], disturbed[1:], 1e-9)
    assert len(np.unique(plain[:, :, 0, 0])) == RUNS * plain.shape[1]


def autoregression(rng, rho):
    """Stationary traces of 64 walkers."""
    traces = rng.normal(size=(64, 18, 3))
    for step in range(1, 18):
        traces[:, step] = rho * traces[:, step - 1] + (1 - rho**2) ** 0.5 * traces[:, step]
    return traces


@pytest.mark.parametrize("rho", [0, 0.9])
def test_false_alarms_hold_their_rate_whatever_the_autocorrelation_and_tails(rho):
    rng = np.random.default_rng(0)
    alarms = [is_drifting(1e-9 * np.exp(5 * autoregression(rng, rho)), 0.1) for _ in range(300)]
    assert 0.04 < np.mean(alarms) < 0.15


@pytest.mark.parametrize(("column", "kind"), [(0, "level"), (1, "spread"), (2, "level")])
def test_a_drift_in_any_trace_is_seen(column, kind):
    traces = autoregression(np.random.default_rng(0), 0.5)
    assert not is_drifting(traces, 0.01)
    ramp = np.linspace(1, 0, 18)
    trace = traces[..., column]
    traces[..., column] = trace + ramp if kind == "level" else trace * (1 + 2 * ramp)
    assert is_drifting(traces, 0.01)


def test_walkers_that_hardly_move_have_not_forgotten_their_starts():
    rng = np.random.default_rng(0)
    assert has_forgotten(autoregression(rng, 0.7))
    assert not has_forgotten(autoregression(rng, 0.99))
    assert not has_forgotten(autoregression(rng, 1))


@pytest.mark.study
def test_the_spot_welds_against_quadrature(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/benchmarks")
    from weld_quadrature import BAND, BOUNDS, INPUTS, mass_in_band

    field, runs = ref.field("spotweld"), pd.read_csv(ref.outside("spotweld/simulator.csv"))
    emulator = torchko.emulate(runs[INPUTS], runs[["tuning"]], runs.diameter)
    theta = torchko.sample_posterior(
        emulator, field[INPUTS], field.diameter, bounds={"tuning": BOUNDS}
    ).theta
    inside = (theta > BAND[0]) & (theta < BAND[1])
    close(inside.double().mean(), mass_in_band(emulator, field), atol=0.03)
