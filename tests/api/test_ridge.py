"""Kernel ridge regression, and its tie to calibration."""

import pickle

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import torchko


@given(st.floats(0.3, 5), st.floats(-5, 0), st.integers(1, 3), st.integers(0, 99))
def test_the_equivalence_theorem(nu, log_lam, d, seed):
    rng, options = np.random.default_rng(seed), {"nu": nu, "lam": 10**log_lam, "lengthscale": 0.7}
    x, y = np.tile(rng.random((8, d)), (2, 1)), rng.normal(size=16)

    def penalised(theta):
        zeta = y - theta * x[:, 0]
        ridge = torchko.kernel_ridge(x, zeta, **options)
        return np.mean((zeta - ridge.predict(x).numpy()) ** 2) + ridge.lam * ridge.rkhs_norm**2

    A = ref.matern(x, x, nu, 0.7) + 16 * options["lam"] * np.eye(16)
    close(penalised(0), options["lam"] * y @ np.linalg.solve(A, y))
    curvature, slope, _ = np.polyfit([-1, 0, 1], [penalised(t) for t in (-1, 0, 1)], 2)
    fit = torchko.calibrate(lambda x, t: t[0] * x[:, 0], x, y, [1], **options)
    close(fit.theta, -slope / curvature / 2, 1e-6)


def test_no_penalty_interpolates():
    x, y = ref.wave_data(12)
    ridge = torchko.kernel_ridge(x, y, nu=1.5, lengthscale=1, lam=0)
    close(ridge.predict(x), y)
    close(ridge.rkhs_norm**2, y @ np.linalg.solve(ref.matern(x, x, 1.5, 1), y))
    with pytest.raises(ValueError, match="repeated inputs"):
        torchko.kernel_ridge(*ref.wave_data(12, repeats=2), lam=0)


def test_the_noiseless_estimator():
    x, y = ref.paper_data(100)
    fit = torchko.calibrate(ref.paper_simulator, x, y, [0], nu=0.5, lam=0)
    close(fit.theta, -2.3534880907, 1e-10)
    close(fit.predict(x).mean, y)
    close(fit.model.posterior(x[:5, None]).mean[:, 0], y[:5])
    assert fit.noise_std == 0


@pytest.mark.parametrize("solver", ["dense", "statespace", "lowrank"])
def test_a_ridge_pickles_after_predicting(solver):
    x, y = ref.wave_data(300)
    ridge = torchko.kernel_ridge(x, y, nu=1.5, lam="gcv", solver=solver)
    expected = ridge.predict(x + 0.01)
    content = pickle.dumps(ridge)
    assert len(content) < 4 * (x.nbytes + y.nbytes)
    loaded = pickle.loads(content)
    close(loaded.predict(x + 0.01), expected, 1e-8)
    close(loaded.rkhs_norm, ridge.rkhs_norm, 1e-8)
    assert (loaded.lam, loaded.solver) == (ridge.lam, solver)


def test_predicting_at_no_inputs():
    assert torchko.kernel_ridge(*ref.wave_data(12)).predict([]).shape == (0,)
