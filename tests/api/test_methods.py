"""S-GaSP, L2 and orthogonal calibration, and `compare`."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, decay, decay_truth, wave, wave_data
from scipy import optimize, stats

import torchko


def test_sgasp_agrees_with_robustcalibration():
    data = ref.field("bayarri2007")
    problem = {"simulator": decay, "x": data.x, "y": data.y, "bounds": [(0, 10)], "method": "sgasp"}
    close(
        torchko.calibrate(**problem, lengthscale=1, lam=0.1 / 30, lam_z=10).theta, 0.6509266, 3e-7
    )
    fit = torchko.calibrate(**problem, lengthscale="learn", lam="ml")
    close(fit.theta, 1.548112, 3e-5)
    close(fit.log_likelihood, -6.606651, 2e-7)


@pytest.mark.parametrize("solver", ["dense", "statespace"])
@pytest.mark.parametrize("method", ["sgasp", "orthogonal"])
def test_constrained_kernels_against_dense_algebra(method, solver):
    (x, y), new = wave_data(10, repeats=2), np.array([-0.3, 1.1, 2.0])
    fit = torchko.calibrate(
        wave, x, y, [2, 1.5], method=method, lam=0.01, lengthscale=0.8, solver=solver
    )
    theta, points = fit.theta.numpy(), np.r_[x, new]
    if method == "sgasp":
        cross = ref.matern(points, x, 2.5, 0.8)
        middle = cross[:20] + 20 / np.sqrt(np.ptp(x) / 0.8 / 0.01) * np.eye(20)
    else:
        nodes = x.min() + np.ptp(x) * (np.arange(256) + 0.5) / 256
        slopes = ref.wave_jacobian(nodes, theta)
        cross, middle = (
            ref.matern(points, nodes, 2.5, 0.8) @ slopes,
            slopes.T @ ref.matern(nodes, nodes, 2.5, 0.8) @ slopes,
        )
    K = ref.matern(points, points, 2.5, 0.8) - cross @ np.linalg.solve(middle, cross.T)
    A, k = K[:20, :20] + 0.2 * np.eye(20), K[:20, 20:]
    inverse, r, J = np.linalg.inv(A), y - ref.wave_numpy(x, theta), ref.wave_jacobian(x, theta)
    g, Q = ref.wave_jacobian(new, theta).T - J.T @ inverse @ k, r @ inverse @ r
    variance = (
        np.diag(K[20:, 20:] - k.T @ inverse @ k + g.T @ np.linalg.solve(J.T @ inverse @ J, g))
        * Q
        / 18
    )
    close(theta, ref.gls(lambda t: y - ref.wave_numpy(x, t), A, [2, 1.5]))
    close(fit.log_likelihood, stats.multivariate_normal(cov=Q / 20 * A).logpdf(r), 1e-6)
    close(fit.predict(new).discrepancy, k.T @ inverse @ r, 1e-5)
    close(fit.predict(new).std ** 2, variance, 1e-5)
    close(fit.loo().mean, y - inverse @ r / np.diag(inverse), 1e-5)


def noisy_decay(seed, n=200):
    x = np.linspace(0, 5, n)
    return x, decay_truth(x) + 0.2 * np.random.default_rng(seed).normal(size=n)


@pytest.mark.parametrize(
    "options", [{"method": "l2"}, {"method": "orthogonal"}, {"method": "orthogonal", "lam": "ml"}]
)
def test_the_l2_minimiser_is_found(options):
    close(
        torchko.calibrate(decay, *noisy_decay(0), bounds=[(0, 10)], **options).theta,
        0.4702,
        rtol=0,
        atol=0.02,
    )


@pytest.mark.study
def test_l2_intervals_hold_their_level():
    intervals = [
        torchko.calibrate(decay, *noisy_decay(seed, 40), [0.5], method="l2").interval(0.9)
        for seed in range(100)
    ]
    low, high = torch.cat(intervals).T
    assert 0.84 <= ((low < 0.4702) & (high > 0.4702)).double().mean() <= 0.96


@pytest.mark.parametrize("lam", [1e-3, 0.1])
def test_the_l2_sandwich_is_the_spread_of_the_estimate(lam):
    x, y = noisy_decay(0, 12)

    def fit(y):
        return torchko.calibrate(decay, x, y, [0.5], method="l2", lam=lam)

    slopes = np.array(
        [(fit(y + step).theta - fit(y - step).theta).item() / 2e-4 for step in 1e-4 * np.eye(12)]
    )
    close(fit(y).stderr, fit(y).noise_std * np.linalg.norm(slopes), 1e-4)
    close(fit(y).predict([1.0]).simulator, decay(torch.tensor(1.0), fit(y).theta))


def test_l2_projects_the_plain_adaptive_prediction(monkeypatch):
    monkeypatch.setattr("torchko.inference.uncertainty.shapes.FAMILIES", [])
    x, y = noisy_decay(0, 20)
    fit = torchko.calibrate(decay, x, y, [0.5], method="l2")
    pilot = torchko.calibrate(decay, x, y, [0.5])
    nodes = 5 * (np.arange(1024) + 0.5) / 1024
    curve = pilot.predict(nodes, adaptive=True)
    expected, _ = optimize.curve_fit(
        lambda x, rate: 5 * np.exp(-rate * x), nodes, curve.mean.numpy(), [0.5], ftol=1e-14
    )
    close(fit.theta, expected, 1e-6)
    close(fit.predict(nodes).interval(), curve.interval())
    close(fit.loo().mean, pilot.loo(adaptive=True).mean)


def test_the_l2_covariance_counts_what_lies_between_the_inputs():
    x = np.r_[np.linspace(0, 1, 12), np.linspace(4, 5, 12)]
    y = decay_truth(x) + 0.01 * np.random.default_rng(0).normal(size=24)
    fit = torchko.calibrate(decay, x, y, [0.5], method="l2")
    low, high = fit.interval()[0]
    assert low < 0.4702 < high
    assert fit.cov > 1.2 * fit.sampling_cov


def test_l2_does_not_take_a_few_rows_for_exact():
    with pytest.warns(torchko.CalibrationWarning, match="too few data to tell the noise"):
        fit = torchko.calibrate(decay, *noisy_decay(0, 3), [0.5], method="l2")
    low, high = fit.interval()[0]
    assert low < 0.4702 < high


@pytest.mark.parametrize("options", [{}, {"lam": 0.01}])
def test_l2_with_every_parameter_fixed(options):
    fixed = [torchko.Param(0.5, fixed=True)]
    fit = torchko.calibrate(decay, *noisy_decay(0, 20), fixed, method="l2", **options)
    assert fit.interval().tolist() == [[0.5, 0.5]]
    assert fit.sampling_cov.tolist() == [[0]]


def test_the_adaptive_l2_sampling_covariance_is_the_spread_of_the_estimate():
    x, y = noisy_decay(0, 12)
    fit, *moved = (
        torchko.calibrate(decay, x, y + step, [0.5], method="l2")
        for step in np.r_[np.zeros((1, 12)), 1e-4 * np.eye(12)]
    )
    slopes = [(other.theta - fit.theta).item() / 1e-4 for other in moved]
    # The refits also move the weights of λ and ℓ, which the formula holds.
    close(fit.sampling_cov.sqrt(), fit.noise_std * np.linalg.norm(slopes), 0.03)


@pytest.mark.parametrize("options", [{}, {"lam": 1e-3}, {"lengthscale": 2.0}, {"noise_std": 0.2}])
def test_l2_keeps_its_options_and_reports_the_simulators_residuals(options, tmp_path):
    x, y = noisy_decay(0, 20)
    fit = torchko.calibrate(decay, x, y, [0.5], method="l2", **options)
    for name, value in options.items():
        close(getattr(fit, name), value)
    close(fit.residuals, y - 5 * np.exp(-fit.theta.item() * x))
    fit.save(tmp_path / "fit.pt")
    loaded = torchko.load(tmp_path / "fit.pt", decay)
    close(loaded.interval(), fit.interval())
    close(loaded.predict([1.0]).interval(), fit.predict([1.0]).interval())


@pytest.mark.parametrize("method", ["l2", "sgasp", "orthogonal"])
def test_units_order_and_device(method):
    x, y = noisy_decay(0, 20)
    plain = torchko.calibrate(decay, x, y, [0.5], method=method)
    with torch.device("meta"):
        scaled = torchko.calibrate(
            lambda x, t: 1e-9 * decay(x, t), 1e9 * x[::-1], 1e-9 * y[::-1], [5e-10], method=method
        )
        found = 1e9 * scaled.interval(), 1e9 * scaled.predict([1e9]).interval()
    close(found[0], plain.interval(), 1e-5)
    close(found[1], plain.predict([1.0]).interval(), 1e-5)


def test_compare():
    x, y = noisy_decay(0, 8)
    result = torchko.compare(decay, x, y, {"rate": 0.5}, folds=8, lam=1e-3)
    assert list(result.fits) == ["ko", "ls", "l2", "sgasp", "orthogonal"]
    for method, options in (("ko", {"lam": 1e-3}), ("ls", {})):
        fits = [
            torchko.calibrate(
                decay, np.delete(x, i), np.delete(y, i), [0.5], method=method, **options
            )
            for i in range(8)
        ]
        errors = [y[i] - fit.predict(x[i]).mean.item() for i, fit in enumerate(fits)]
        close(result.cv_error[method], np.sqrt(np.mean(np.square(errors))), 1e-6)
        assert f"{result.cv_error[method]:.4g}" in str(result)
    assert isinstance(result.fits["l2"], torchko.Fit)
    assert result.plot().axes[0].get_xlabel() == "rate"


def test_compare_holds_replicates_out_together():
    x, y = noisy_decay(0, 6)
    once, twice = (
        torchko.compare(decay, x.repeat(k), y.repeat(k), [0.5], folds=2, lam=1e-3) for k in (1, 2)
    )
    close(twice.cv_error["ko"], once.cv_error["ko"])


def test_compare_weighs_its_errors():
    (x, y), weights = noisy_decay(0, 6), np.arange(1.0, 7)
    result = torchko.compare(
        lambda x, t: t[0].expand(len(x)), x, y, [1], folds=6, weights=weights, lam=1e-3
    )
    others = (weights @ y - weights * y) / (weights.sum() - weights)
    close(result.cv_error["ls"], np.sqrt(np.average((y - others) ** 2, weights=weights)))


def test_methods_that_do_not_apply_are_refused_by_name():
    x, y = wave_data(10)
    problem = (lambda x, t: wave(x, t)[:, None].expand(-1, 2), x, np.c_[y, y + 0.1], [2, 1.5])
    with pytest.raises(ValueError, match='method="l2" does not support several outputs'):
        torchko.calibrate(*problem, method="l2")
    result = torchko.compare(*problem, folds=2)
    assert list(result.refused) == ["l2", "orthogonal"]
    assert 'method="orthogonal"' in str(result)


def test_l2_honours_an_explicit_rule():
    x, y = noisy_decay(0, 20)
    default, reml, improved, number = (
        torchko.calibrate(decay, x, y, [0.5], method="l2", **options)
        for options in ({}, {"lam": "reml"}, {"lam": "improved"}, {"lam": 20 ** (-6 / 13)})
    )
    assert torch.equal(default.theta, reml.theta)
    close(improved.lam, 20 ** (-6 / 13))
    close(improved.interval(), number.interval())
    assert improved.lam > 10 * default.lam
    assert "(improved)" in str(improved)


def test_compare_leaves_each_method_its_default_lam():
    x, y = noisy_decay(0, 20)
    fits = torchko.compare(decay, x, y, [0.5], folds=2).fits
    for method in ("ko", "l2"):
        assert fits[method].lam == torchko.calibrate(decay, x, y, [0.5], method=method).lam


def test_compare_names_the_method_of_each_warning():
    with pytest.warns(torchko.CalibrationWarning) as caught:
        result = torchko.compare(decay, *noisy_decay(0, 8), [5], bounds=[(5, 6)], folds=2, lam=1)
    assert {warning.filename for warning in caught} == {__file__}
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    on_bound = [found.message for found in result.diagnostics if found.code == "on_bound"]
    assert f"ls: {result.fits['ls'].warnings[0]}" in on_bound


def test_compare_cross_validates_over_all_groups():
    rng = np.random.default_rng(0)
    x, labels = rng.uniform(0, 2, 9), rng.permutation(list("aaaabbbbb"))
    y = 0.5 + np.where(labels == "a", 1, 2) * x + 0.1 * rng.normal(size=9)
    result = torchko.compare(
        lambda x, t: t[0] + t[1] * x,
        x,
        y,
        {"c": torchko.Param(0.5, fixed=True), "k": torchko.Param(1, per_experiment=True)},
        priors={"k": torch.distributions.Normal(1.5, 0.25)},
        groups=labels,
        noise_std=0.1,
        folds=9,
    )
    design = np.c_[labels == "a", labels == "b"] * x[:, None]
    ridge, errors = (0.1 / 0.25) ** 2, []
    for row in range(9):
        rest, measured = np.delete(design, row, 0), np.delete(y - 0.5, row)
        slopes = np.linalg.solve(rest.T @ rest + ridge * np.eye(2), rest.T @ measured + ridge * 1.5)
        errors.append(y[row] - 0.5 - design[row] @ slopes)
    close(result.cv_error["ls"], np.sqrt(np.mean(np.square(errors))), 1e-5)
    assert list(result.refused) == ["l2", "orthogonal"]
    assert str(result).count("CV error") == 1
    titles = [axes.get_xlabel() for axes in result.plot().axes]
    assert titles[-3:] == ["k[a]", "k[b]", "cross-validated error of y"]


def test_compare_refuses_l2_under_priors():
    x, y = noisy_decay(0, 12)
    problem = (decay, x, y, {"k": torchko.Param(0.5, log=True)})
    priors = {"k": torch.distributions.LogNormal(0, 0.1)}
    result = torchko.compare(*problem, priors=priors, folds=2, lam=1e-2)
    assert list(result.refused) == ["l2"]
    assert "priors" in result.refused["l2"]
    close(result.fits["ko"].theta, torchko.calibrate(*problem, priors=priors, lam=1e-2).theta)


def test_compare_names_a_group_that_is_too_small():
    with pytest.raises(ValueError, match="x has 2 in the group b"):
        torchko.compare(decay, *noisy_decay(0, 8), [0.5], groups=list("aaaaaabb"))
