"""Weights, known noise, gaps, several outputs and several experiments."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, wave, wave_data
from scipy import optimize, stats

import torchko

X, Y = wave_data(20)
PHI = ref.matern(X, X, 2.5, np.ptp(X) / 2)
OTHER = 30 * (2 * np.cos(1.5 * X) + 0.3 * np.random.default_rng(5).normal(size=20))


def both(x, theta):
    return torch.stack([wave(x, theta), 30 * theta[0] * torch.cos(theta[1] * x)], 1)


@given(st.integers(0, 99), st.sampled_from(["dense", "statespace"]))
def test_integer_weights_equal_repeated_rows(seed, solver):
    weights = np.random.default_rng(seed).integers(1, 5, 20)
    weighted = torchko.calibrate(wave, X, Y, [2, 1.5], weights=weights, lam=2 / 20, solver=solver)
    repeated = torchko.calibrate(
        wave, X.repeat(weights), Y.repeat(weights), [2, 1.5], lam=2 / weights.sum()
    )
    close(weighted.theta, repeated.theta)


def test_weights_against_dense_algebra_and_in_any_scale():
    x, y = wave_data(8, repeats=2)
    weights = np.random.default_rng(0).uniform(0.2, 5, 16)
    fit, scaled = (torchko.calibrate(wave, x, y, [2, 1.5], weights=c * weights) for c in (1, 1e9))
    A = ref.matern(x, x, 2.5, np.ptp(x) / 2) + np.diag(16 * fit.lam / weights)
    theta, inverse = ref.gls(lambda t: y - ref.wave_numpy(x, t), A, [2, 1.5]), np.linalg.inv(A)
    r, J = y - ref.wave_numpy(x, theta), ref.wave_jacobian(x, theta)
    gain = np.linalg.solve(J.T @ inverse @ J, J.T @ inverse)
    close(fit.log_likelihood, stats.multivariate_normal(cov=r @ inverse @ r / 16 * A).logpdf(r))
    close(fit.sampling_cov, fit.noise_std**2 * gain / weights @ gain.T, 1e-6)
    close(fit.loo().mean, y - inverse @ r / np.diag(inverse), 1e-6)
    close(scaled.interval(), fit.interval())


def test_known_noise_maximises_its_likelihood():
    s = np.linspace(0.03, 0.1, 20)

    def profile(log_scale):
        covariance = np.exp(log_scale) * PHI + np.diag(s**2)
        theta = ref.gls(lambda t: Y - ref.wave_numpy(X, t), covariance, [2, 1.5])
        return (
            -stats.multivariate_normal(cov=covariance).logpdf(Y - ref.wave_numpy(X, theta)),
            theta,
            covariance,
        )

    value, theta, covariance = profile(optimize.minimize_scalar(lambda z: profile(z)[0], (-3, 0)).x)
    fit, J = torchko.calibrate(wave, X, Y, [2, 1.5], noise_std=s), ref.wave_jacobian(X, theta)
    close(fit.theta, theta, 1e-5)
    close(fit.log_likelihood, -value)
    close(fit.cov, np.linalg.inv(J.T @ np.linalg.solve(covariance, J)), 1e-4)


def test_known_noise_without_a_discrepancy_is_curve_fit():
    s = np.linspace(0.03, 0.1, 20)
    with pytest.warns(torchko.CalibrationWarning, match="as large as noise_std allows"):
        fit = torchko.calibrate(wave, X, Y, [2, 1.5], noise_std=s, method="ls")
    theta, cov = optimize.curve_fit(
        lambda x, *t: ref.wave_numpy(x, t), X, Y, [2, 1.5], s, True, ftol=1e-14
    )
    close(fit.theta, theta, 1e-6)
    close(fit.cov, cov, 1e-5)
    close(fit.interval()[:, 1] - fit.theta, stats.norm.ppf(0.975) * fit.stderr)
    assert "as large as noise_std allows" in " ".join(str(fit).split())


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"noise_std": 0.1, "lam": 0.1}, "leave lam out"),
        ({"noise_std": 0.1, "weights": 1}, "not both"),
        ({"noise_std": np.r_[0, np.ones(19)]}, "noise_std must be positive, but is not in row 0"),
        ({"weights": np.ones(19)}, "weights must be a number or"),
        ({"weights": np.r_[np.ones(19), np.nan]}, "weights has NaN or inf in row 19"),
        ({"nan_policy": "skip"}, "nan_policy must be"),
        ({"lam_z": 3}, "lam_z has no meaning"),
        ({"method": "sgasp", "solver": "lowrank"}, 'method="sgasp" supports neither'),
    ],
)
def test_bad_options(options, match):
    with pytest.raises(ValueError, match=match):
        torchko.calibrate(wave, X, Y, [2, 1.5], **options)


def test_pandas_labels_are_not_ignored():
    y = pd.DataFrame({"a": Y, "b": OTHER})
    expected, named = (
        torchko.calibrate(both, X, y, [2, 1.5], noise_std=[0.2, 9], method="ls"),
        {"b": 9, "a": 0.2},
    )
    for noise in (named, pd.Series(named), pd.DataFrame(named, index=y.index)):
        close(
            torchko.calibrate(both, X, y, [2, 1.5], noise_std=noise, method="ls").interval(),
            expected.interval(),
        )
    with pytest.raises(ValueError, match="same index in a different order"):
        torchko.calibrate(both, pd.Series(X), y.sort_values("b"), [2, 1.5])


def test_missing_values_are_omitted_and_counted():
    x, y = np.r_[np.nan, X, 9], np.r_[1, Y, np.nan]
    fit = torchko.calibrate(wave, x, y, [2, 1.5], nan_policy="omit")
    close(fit.interval(), torchko.calibrate(wave, X, Y, [2, 1.5]).interval())
    assert "2 missing values were omitted" in str(fit)
    with pytest.raises(ValueError, match="row 0"):
        torchko.calibrate(wave, np.r_[np.inf, X, 9], y, [2, 1.5], nan_policy="omit")


def test_outputs_minimise_the_sum_of_log_misfits_in_any_units():
    y = np.c_[Y, np.where(np.arange(20) < 5, np.nan, OTHER)]
    parts = [
        (
            x,
            v,
            np.linalg.inv(
                ref.matern(x, x, 2.5, np.ptp(x) / 2) + len(x) ** (7 / 13) * np.eye(len(x))
            ),
        )
        for x, v in ((X, Y), (X[5:], OTHER[5:]))
    ]

    def misfits(theta):
        residuals = [
            v - both(torch.tensor(x), theta)[:, k].numpy() for k, (x, v, _) in enumerate(parts)
        ]
        return np.array([r @ inverse @ r for r, (*_, inverse) in zip(residuals, parts)])

    theta = optimize.minimize(
        lambda t: [20, 15] @ np.log(misfits(t)), [2, 1.5], method="Nelder-Mead", tol=1e-10
    ).x
    fit, unit = (
        torchko.calibrate(both, X, y, [2, 1.5], nan_policy="omit"),
        torch.tensor([1e9, 1e-9]).double(),
    )
    close(fit.theta, theta, 1e-6)
    scales, information = misfits(theta) / [20, 15] * 35 / 33, 0
    for k, (x, _, inverse) in enumerate(parts):
        J = torch.func.jacrev(both, 1)(torch.tensor(x), fit.theta)[:, k].numpy()
        information += J.T @ inverse @ J / scales[k]
    close(fit.nominal_cov, np.linalg.inv(information), 1e-5)
    scaled = torchko.calibrate(
        lambda x, t: both(x, t) * unit, X, y * unit.numpy(), [2, 1.5], nan_policy="omit"
    )
    close(scaled.interval(), fit.interval())
    close(scaled.predict([1.0]).std, fit.predict([1.0]).std * unit)
    assert (fit.loo().mean.isnan().numpy() == np.isnan(y)).all()
    assert (fit.lam.shape, fit.lengthscale.shape, len(fit.plot().axes)) == ((2,), (2, 1), 4)


@pytest.mark.filterwarnings("ignore:By reml")
@pytest.mark.parametrize("options", [{}, {"lam": "reml", "method": "sgasp"}])
def test_joint_experiments_equal_outputs(options):
    experiments = [
        torchko.Experiment(wave, X, Y, name="sine"),
        torchko.Experiment(lambda x, t: both(x[:, 0], t)[:, 1], np.c_[X, np.ones(20)], OTHER),
    ]
    joint = torchko.calibrate_joint(experiments, [2, 1.5], **options)
    outputs = torchko.calibrate(both, X, np.c_[Y, OTHER], [2, 1.5], **options)
    close(joint.interval(), outputs.interval(), 1e-5)
    close(joint.predict([1.0], experiment="sine").mean, outputs.predict([1.0]).mean[:, 0], 1e-5)
    close(joint.loo(experiment=1).std, outputs.loo().std[:, 1], 1e-5)
    assert "sine: y: noise std" in str(joint)
    assert len(joint.plot().axes) == 4
    with pytest.raises(ValueError, match="experiment must be"):
        joint.predict([1.0])
    with pytest.raises(TypeError, match="Unknown options"):
        torchko.calibrate_joint(experiments, [2, 1.5], lamda=1)


def test_an_output_with_too_few_values_warns():
    experiments = [
        torchko.Experiment(wave, X, Y),
        torchko.Experiment(wave, [1.0], [2.0], name="lone"),
    ]
    with pytest.warns(torchko.CalibrationWarning) as caught:
        torchko.calibrate_joint(experiments, [2, 1.5])
    assert any("lone: y rests on too few" in str(warning.message) for warning in caught)


def test_noise_at_a_weight_that_no_row_has_warns():
    fit = torchko.calibrate(wave, X, Y, [2, 1.5], weights=1 / np.linspace(0.03, 0.1, 20) ** 2)
    fit.predict([1.0])
    with pytest.warns(torchko.CalibrationWarning, match="weight 1"):
        fit.predict([1.0], observation_noise=True)


def test_error_bars_follow_the_names_of_the_outputs():
    y, s = pd.DataFrame({"plasma": Y, "urine": 9 * Y}), np.linspace(1, 2, 20)

    def fit(weights):
        return torchko.calibrate(
            lambda x, t: wave(x, t)[:, None] * x.new_tensor([1, 9]), X, y, [2, 1.5], weights=weights
        )

    expected = fit(np.c_[s, np.full(20, 3)]).theta
    close(fit({"urine": 3, "plasma": pd.Series(s)}).theta, expected)
    close(fit(pd.DataFrame({"plasma_w": s, "urine_w": 3})).theta, expected)
    with pytest.raises(ValueError, match="same order"):
        fit(pd.DataFrame({"urine_w": 3, "plasma_w": s}))


def test_known_noise_warns_that_it_replaces_an_explicit_rule():
    expected = torchko.calibrate(wave, X, Y, [2, 1.5], noise_std=0.05)
    experiment = torchko.Experiment(wave, X, Y, noise_std=0.05)
    for task in (
        lambda: torchko.calibrate(wave, X, Y, [2, 1.5], noise_std=0.05, lam="improved"),
        lambda: torchko.calibrate_joint([experiment], [2, 1.5], lam="improved"),
    ):
        with pytest.warns(torchko.CalibrationWarning, match='lam="improved" was not used'):
            fit = task()
        assert [found.code for found in fit.diagnostics] == ["lam_replaced"]
        assert torch.equal(fit.theta, expected.theta)
