"""`max_runs` caps every search, and leaves the best point so far."""

import numpy as np
import pytest
import torch
from reference import close, wave_data, wave_numpy

import torchko

pytestmark = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")

X, Y = wave_data()
START = [1.0, 1.2]


def counted(library):
    runs = []

    def wave(x, theta):
        runs.append(None)
        return theta[0] * library.sin(theta[1] * x)

    return (torchko.from_numpy(wave) if library is np else wave), runs


def codes(fit):
    return [found.code for found in fit.diagnostics]


def squares(theta):
    return np.sum((Y - wave_numpy(X, np.asarray(theta))) ** 2)


@pytest.mark.parametrize("library", [torch, np])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": [(0, 5), (0.1, 6)]},
        {"lam": "gcv"},
        {"lam": "ml", "lengthscale": "learn"},
        {"noise": "student", "method": "ls"},
        {"noise": "ar1"},
        {"method": "l2"},
        {"method": "orthogonal"},
    ],
    ids=str,
)
def test_no_search_passes_the_cap(options, library):
    simulator, runs = counted(library)
    free = torchko.calibrate(simulator, X, Y, START, **options)
    needed = len(runs)
    cut = 0
    for cap in np.linspace(needed / 4, needed - 1, 4).astype(int).tolist():
        runs.clear()
        try:
            fit = torchko.calibrate(simulator, X, Y, START, max_runs=cap, **options)
        except ValueError as error:
            assert f"max_runs={cap} is too few" in str(error)
            assert not cut  # a larger cap is never refused
        else:
            cut += 1
            assert len(runs) <= cap
            assert not fit.converged
            assert "out_of_runs" in codes(fit) and "not_converged" not in codes(fit)
            assert "stopped by max_runs" in str(fit)
    assert cut >= 1

    ample = torchko.calibrate(simulator, X, Y, START, max_runs=1000, **options)
    assert ample.converged
    close(ample.theta, free.theta, 1e-5)


def test_each_stage_of_a_fit_keeps_runs_for_those_after_it():
    simulator, runs = counted(torch)
    fit = torchko.calibrate(simulator, X, Y, START, noise="ar1", method="l2", max_runs=100)
    assert len(runs) <= 100
    assert "out_of_runs" in codes(fit)
    assert fit.stderr.isfinite().all()


def test_more_runs_never_give_a_worse_point():
    simulator, _ = counted(np)
    fits = [
        torchko.calibrate(simulator, X, Y, START, method="ls", max_runs=cap)
        for cap in range(28, 50, 3)
    ]
    misfits = np.array([squares(fit.theta) for fit in fits])
    close(misfits[0], squares(START))
    assert np.all(np.diff(misfits) <= 1e-12)
    assert misfits[-1] < misfits[0] / 2


def test_a_profile_of_a_saved_fit_has_the_cap_too(tmp_path):
    simulator, runs = counted(torch)
    torchko.calibrate(simulator, X, Y, [2, 1.5], max_runs=20).save(tmp_path / "fit.torchko")
    fit = torchko.load(tmp_path / "fit.torchko", simulator)
    assert fit.converged
    runs.clear()
    with pytest.warns(torchko.CalibrationWarning, match="profile of theta_1 was stopped"):
        limits = fit.interval(kind="profile")
    assert len(runs) <= 20
    assert limits[1, 1] == np.inf


def test_experiments_share_the_cap():
    simulator, runs = counted(np)
    experiments = [torchko.Experiment(simulator, X, Y), torchko.Experiment(simulator, X, Y + 0.1)]
    fit = torchko.calibrate_joint(experiments, START, max_runs=70)
    assert len(runs) <= 70
    assert "out_of_runs" in codes(fit)


def test_tasks_with_a_budget_refuse_it():
    bounds = [(0, 5), (1, 2)]
    with pytest.raises(TypeError, match=r"no max_runs.*budget"):
        torchko.sample_posterior(counted(torch)[0], X, Y, bounds=bounds, max_runs=50)
    with pytest.raises(TypeError, match=r"no max_runs.*budget"):
        torchko.calibrate_expensive(wave_numpy, X, Y, bounds=bounds, budget=20, max_runs=50)
