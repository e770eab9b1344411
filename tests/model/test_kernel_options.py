"""`kernel=` and `active_dims=`, against the built-in kernel and dense algebra."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from gpytorch import kernels
from reference import close, wave, wave_data, wave_jacobian, wave_numpy

import torchko
from torchko.results.fit import solution_of

pytestmark = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")

START = [2.0, 1.5]
NEW = np.linspace(-0.2, 3.2, 7)
NEW_ROWS = np.random.default_rng(1).uniform(0, 3, (7, 2))


def with_values(kernel, **values):
    kernel = kernel.double()
    for name, value in values.items():
        setattr(kernel, name, torch.tensor(value, dtype=torch.float64))
    return kernel


def matern(nu=2.5, lengthscale=0.8):
    return with_values(kernels.MaternKernel(nu), lengthscale=lengthscale)


def periodic(period=1.6):
    return with_values(kernels.PeriodicKernel(), lengthscale=2.0, period_length=period)


def scaled(kernel, variance):
    return with_values(kernels.ScaleKernel(kernel), outputscale=variance)


def tilted(x, theta):
    return theta[0] * x[:, 0] + theta[1] * x[:, 1]


def tilted_data(n=40):
    """The discrepancy depends on the second column alone, whose values repeat."""
    rng = np.random.default_rng(0)
    x = np.stack([rng.uniform(0, 3, n), rng.integers(0, n // 2, n) * 6 / n], 1)
    return x, x @ START + 0.3 * np.cos(4 * x[:, 1]) + 0.05 * rng.normal(size=n)


def assert_same(fit, expected, new=NEW, rtol=1e-6, band_of=None):
    """`band_of` has the same kind of kernel, since the average varies only the built-in ℓ."""
    close(fit.theta, expected.theta, rtol)
    close(fit.nominal_cov, expected.nominal_cov, 10 * rtol)
    close(fit.cov, (band_of or expected).cov, 10 * rtol)
    close(fit.predict(new).mean, expected.predict(new).mean, rtol, rtol)
    close(fit.predict(new).std, (band_of or expected).predict(new).std, 10 * rtol)
    if band_of is not None:
        x = torch.as_tensor(new).reshape(len(new), -1)
        uncorrected = [solution_of(each).predict(0, x).variance.sqrt() for each in (fit, expected)]
        close(*uncorrected, 10 * rtol)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": "standard"},
        {"lam": "reml"},
        {"lam": "gcv"},
        {"noise_std": 0.05},
        {"method": "sgasp"},
        {"method": "sgasp", "lam": "ml"},
        {"method": "l2"},
        {"method": "orthogonal"},
    ],
    ids=str,
)
def test_a_gpytorch_matern_of_any_scale_equals_the_built_in_one(options):
    x, y = wave_data()
    expected = torchko.calibrate(wave, x, y, START, nu=1.5, lengthscale=0.8, **options)
    unscaled = torchko.calibrate(wave, x, y, START, kernel=matern(1.5), **options)
    for variance in (None, 1e-16, 1e14):
        fit = unscaled
        if variance is not None:
            kernel = scaled(matern(1.5), variance)
            fit = torchko.calibrate(wave, x, y, START, kernel=kernel, **options)
        assert_same(fit, expected, rtol=1e-5, band_of=unscaled)
        close(fit.lam, expected.lam * (variance or 1), 1e-4)
        assert [d.code for d in fit.diagnostics] == [d.code for d in expected.diagnostics]


def test_the_low_rank_solver_takes_a_kernel_of_any_scale():
    x, y = wave_data(300)
    expected = torchko.calibrate(wave, x, y, START, lengthscale=0.8, solver="dense")
    fit = torchko.calibrate(wave, x, y, START, kernel=scaled(matern(), 1e-16), solver="lowrank")
    unscaled = torchko.calibrate(wave, x, y, START, kernel=matern(), solver="dense")
    assert_same(fit, expected, rtol=1e-4, band_of=unscaled)


def test_a_periodic_kernel_equals_dense_algebra():
    def phi(left, right):
        return 3 * np.exp(-(np.sin(np.pi * (left[:, None] - right) / 1.6) ** 2))

    x, y = wave_data(15, repeats=2)
    kernel = scaled(periodic(), 3.0)
    fit = torchko.calibrate(wave, x, y, START, kernel=kernel, lam=1e-3)
    matrix = phi(x, x) + 30 * 1e-3 * np.eye(30)
    theta = ref.gls(lambda theta: y - wave_numpy(x, theta), matrix, START)
    residual = y - wave_numpy(x, theta)
    jacobian = wave_jacobian(x, theta)
    solved = np.linalg.solve(matrix, residual)
    information = jacobian.T @ np.linalg.solve(matrix, jacobian)
    close(fit.theta, theta)
    close(fit.cov, residual @ solved / 28 * np.linalg.inv(information), 1e-5)
    close(fit.predict(NEW).mean, wave_numpy(NEW, theta) + phi(NEW, x) @ solved, 1e-6)
    assert fit.lengthscale is None
    assert "ScaleKernel(PeriodicKernel)" in str(fit)

    ridge = torchko.kernel_ridge(x, y, kernel=kernel, lam=1e-3)
    for result in (ridge, pickle.loads(pickle.dumps(ridge))):
        close(result.predict(NEW), phi(NEW, x) @ np.linalg.solve(matrix, y))
        assert "PeriodicKernel" in repr(result)


def test_the_kernel_is_copied_and_left_as_it_was():
    x, y = wave_data()
    kernel = kernels.RBFKernel()
    fit = torchko.calibrate(wave, x, y, START, kernel=kernel)
    before = fit.predict(NEW).mean
    assert kernel.raw_lengthscale.requires_grad
    assert kernel.raw_lengthscale.dtype == torch.float32
    kernel.lengthscale = 9.0
    assert torch.equal(fit.predict(NEW).mean, before)
    assert not before.requires_grad


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "dense"},
        {"solver": "statespace"},
        {"solver": "lowrank"},
        {"lengthscale": [1.5]},
        {"lengthscale": [np.inf, 1.5]},
        {"kernel": matern(lengthscale=1.5)},
    ],
    ids=lambda options: str(options)[:30],
)
def test_active_dims_equal_dense_algebra(options):
    x, y = tilted_data()
    fit = torchko.calibrate(tilted, x, y, START, active_dims=[1], **options)
    lengthscale = np.ptp(x[:, 1]) / 2 if "solver" in options else 1.5
    lam = 40 ** (-6 / 13)  # d = 1
    matrix = ref.matern(x[:, 1], x[:, 1], 2.5, lengthscale) + 40 * lam * np.eye(40)
    theta = ref.gls(lambda theta: y - x @ theta, matrix, START)
    cross = ref.matern(NEW_ROWS[:, 1], x[:, 1], 2.5, lengthscale)
    expected = NEW_ROWS @ theta + cross @ np.linalg.solve(matrix, y - x @ theta)
    close(fit.lam, lam)
    close(fit.theta, theta)
    close(fit.predict(NEW_ROWS).mean, expected)


@pytest.mark.parametrize("options", [{"nu": 0.5}, {"lam": "gcv"}, {"method": "sgasp"}], ids=str)
def test_the_state_space_solver_serves_one_active_input(options):
    x, y = tilted_data()
    options = options | {"active_dims": 1, "weights": np.linspace(1, 5, 40)}
    fit = torchko.calibrate(tilted, x, y, START, solver="statespace", **options)
    dense = torchko.calibrate(tilted, x, y, START, solver="dense", **options)
    assert_same(fit, dense, NEW_ROWS)
    close(fit.loo().mean, dense.loo().mean, 1e-6)
    close(fit.loo().std, dense.loo().std, 1e-5)


def test_only_active_lengthscales_are_learnt():
    x, y = tilted_data()
    fit = torchko.calibrate(tilted, x, y, START, active_dims=[1], lengthscale="learn", lam="ml")
    ridge = torchko.kernel_ridge(x[:, 1], y - x @ fit.theta.numpy(), lengthscale="learn", lam="ml")
    close(fit.lengthscale, [np.inf, ridge.lengthscale.item()], 1e-3)


def test_a_kernel_sees_the_active_columns_in_their_order():
    x, y = tilted_data()
    first = with_values(kernels.MaternKernel(active_dims=[0]), lengthscale=0.8)
    fit = torchko.kernel_ridge(x, y, kernel=scaled(first, 2.0), active_dims=[1, 0], lam=0.02)
    expected = torchko.kernel_ridge(x[:, 1], y, lengthscale=0.8, lam=0.01)
    close(fit.predict(NEW_ROWS), expected.predict(NEW_ROWS[:, 1]))


def test_each_experiment_finds_a_name_among_its_own_columns():
    x, y = tilted_data()
    table = pd.DataFrame(x, columns=["load", "time"])
    swapped = torchko.Experiment(lambda x, theta: tilted(x.flip(1), theta), table.iloc[:, ::-1], y)
    experiments = [torchko.Experiment(tilted, table, y), swapped]
    fit = torchko.calibrate_joint(experiments, START, active_dims=["time"])
    close(fit.theta, torchko.calibrate(tilted, x, y, START, active_dims=[1]).theta)
    with pytest.raises(ValueError, match=r"active_dims holds 'heat'.*'load', 'time'"):
        torchko.calibrate(tilted, table, y, START, active_dims=["heat"])


@pytest.mark.parametrize("options", [{}, {"kernel": scaled(periodic(), 5.0)}], ids=len)
def test_the_model_of_a_fit_has_its_kernel_and_rules(options):
    x, y = tilted_data()
    options = options | {"active_dims": [1]}
    fit = torchko.calibrate(tilted, x[:30], y[:30], START, **options)
    model = pickle.loads(pickle.dumps(fit.model))
    batches = torch.tensor(NEW_ROWS)[:, None]
    close(model.posterior(batches).mean.flatten(), fit.predict(NEW_ROWS).mean)
    model.set_train_data(x, y, strict=False)
    refit = torchko.calibrate(tilted, x, y, START, **options)
    model.theta = refit.theta
    close(model.posterior(batches).mean.flatten(), refit.predict(NEW_ROWS).mean)


def test_compare_gives_the_options_to_the_methods_that_use_them():
    x, y = tilted_data()
    options = {"kernel": periodic(), "active_dims": [1]}
    comparison = torchko.compare(tilted, x, y, START, folds=2, **options)
    assert list(comparison.fits) == ["ko", "ls", "sgasp", "orthogonal"]
    close(comparison.fits["ko"].theta, torchko.calibrate(tilted, x, y, START, **options).theta)


def test_a_posterior_keeps_the_kernel_fixed_whatever_its_scale(tmp_path):
    x, y = tilted_data(20)
    options = {"bounds": [(0, 4), (0, 4)], "active_dims": [1], "draws": 400}
    kernel = scaled(matern(), 1e-9)
    posterior = torchko.sample_posterior(tilted, x, y, kernel=kernel, **options)
    expected = torchko.sample_posterior(tilted, x, y, lengthscale=0.8, **options)
    close(posterior.theta.mean(0), expected.theta.mean(0), 0.02)
    close(posterior.lam.log().mean(), (1e-9 * expected.lam).log().mean(), atol=0.3)
    assert posterior.lengthscale is None
    assert "nan" not in f"{posterior} {expected}"
    posterior.save(tmp_path / "posterior")
    loaded = torchko.load(tmp_path / "posterior", tilted, kernel=kernel)
    for copy in (loaded, pickle.loads(pickle.dumps(posterior))):
        close(copy.predict(NEW_ROWS).mean, posterior.predict(NEW_ROWS).mean)


def test_a_saved_fit_needs_the_same_kernel(tmp_path):
    x, y = tilted_data()
    path = tmp_path / "fit"
    fit = torchko.calibrate(tilted, x, y, START, kernel=periodic(), active_dims=[1], lam="reml")
    fit.save(path)
    for copy in (torchko.load(path, tilted, kernel=periodic()), pickle.loads(pickle.dumps(fit))):
        assert_same(copy, fit, NEW_ROWS, 1e-10)
    with pytest.raises(ValueError, match=r"PeriodicKernel.*kernel="):
        torchko.load(path, tilted)
    for other in (periodic(1.601), scaled(periodic(), 2.0), kernels.RBFKernel(ard_num_dims=3)):
        with pytest.raises(ValueError, match="different kernel"):
            torchko.load(path, tilted, kernel=other)

    torchko.calibrate(tilted, x, y, START, kernel=matern(lengthscale=1e-4)).save(path)
    with pytest.raises(ValueError, match="different kernel"):
        torchko.load(path, tilted, kernel=matern(lengthscale=2e-4))

    fit = torchko.calibrate(tilted, x, y, START, active_dims=np.array([1]), solver="statespace")
    fit.save(path)
    assert_same(torchko.load(path, tilted), fit, NEW_ROWS, 1e-10)
    with pytest.raises(ValueError, match="without kernel="):
        torchko.load(path, tilted, kernel=periodic())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "rbf"}, "must be a GPyTorch kernel"),
        ({"kernel": matern(), "nu": 1.5}, "its own nu and lengthscale"),
        ({"kernel": matern(), "lengthscale": "learn"}, "its own nu and lengthscale"),
        ({"kernel": matern(), "method": "ls"}, "kernel has no meaning"),
        ({"kernel": matern(), "solver": "statespace"}, "built-in kernel"),
        ({"kernel": kernels.RBFKernel(batch_shape=torch.Size([2]))}, "batch_shape"),
        ({"kernel": kernels.RBFKernel(active_dims=[2])}, "its own active_dims"),
        ({"kernel": kernels.RBFKernelGrad()}, "one value for each pair"),
        ({"kernel": kernels.CosineKernel()}, "no covariance"),
        ({"kernel": scaled(kernels.RBFKernel(ard_num_dims=2), 1.0), "active_dims": 0}, "ard_num"),
        ({"active_dims": [0], "method": "ls"}, "active_dims has no meaning"),
        ({"active_dims": [0], "method": "l2"}, "leave active_dims out"),
        ({"active_dims": []}, "empty"),
        ({"active_dims": [True, False]}, "column numbers or column names"),
        ({"active_dims": [2]}, "numbered 0 to 1"),
        ({"active_dims": [1, 1]}, "each column once"),
        ({"active_dims": ["time"]}, "have no names"),
        ({"active_dims": [1], "lengthscale": [1, 2]}, "one for each active column"),
        ({"active_dims": [1], "lam": 0}, "repeated inputs in its active_dims"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchko.calibrate(tilted, *tilted_data(), START, **options)


def test_without_a_kernel_neither_gpytorch_nor_botorch_is_imported():
    program = (
        "import sys, torchko\n"
        "torchko.calibrate(lambda x, t: t[0] * x, [1, 2, 3], [2, 4, 7], [1], active_dims=[0])\n"
        "assert not {'gpytorch', 'botorch'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
