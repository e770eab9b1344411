"""λ and ℓ chosen from the data."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, wave, wave_data

import torchko
from torchko.inference.tuning.tuner import Tuner


def test_maximum_likelihood_agrees_with_robustcalibration():
    data = ref.field("bayarri2007")
    fit = torchko.calibrate(
        ref.decay, data.x, data.y, bounds=[(0, 10)], lam="ml", lengthscale="learn"
    )
    found = [fit.theta.item(), fit.lengthscale.item(), 30 * fit.lam, fit.noise_std**2 * 29 / 30]
    close(found, [1.495523, 2.94225, 0.056986, 0.0564735], 3e-5)
    close(fit.log_likelihood, -5.853011, 2e-7)
    close(fit.predict([0, 1, 2.5, 5]).mean, [5.28727, 2.07539, 1.54567, 0.70064], 3e-5)


def criterion(name, x, y, lam, lengthscale):
    n = len(x)
    A = ref.matern(x, x, 2.5, lengthscale) + n * lam * np.eye(n)
    theta = ref.gls(lambda t: y - ref.wave_numpy(x, t), A, [2, 1.5])
    r, J, inverse = y - ref.wave_numpy(x, theta), ref.wave_jacobian(x, theta), np.linalg.inv(A)
    log_q, log_det = np.log(r @ inverse @ r), np.linalg.slogdet(A)[1]
    return {
        "gcv": n * np.log(n * np.sum((inverse @ r) ** 2) / np.trace(inverse) ** 2),
        "ml": n * log_q + log_det,
        "reml": (n - 2) * log_q + log_det + np.linalg.slogdet(J.T @ inverse @ J)[1],
    }[name]


@pytest.mark.parametrize("name", ["gcv", "ml", "reml"])
@pytest.mark.parametrize("lengthscale", [0.8, "learn"])
def test_the_choice_is_the_global_minimum_of_dense_algebra(name, lengthscale):
    x, y = wave_data(14, seed=1, repeats=2)
    fit = torchko.calibrate(wave, x, y, [2, 1.5], lam=name, lengthscale=lengthscale)
    ell, learnt = fit.lengthscale.item(), lengthscale == "learn"
    lengths = [ell, *[0.1, 0.3, 1, 3, 0.99 * ell, 1.01 * ell] * learnt]
    lams = [*np.logspace(-7, 1, 9), 0.99 * fit.lam, fit.lam, 1.01 * fit.lam]
    others = [criterion(name, x, y, lam, length) for lam in lams for length in lengths]
    assert criterion(name, x, y, fit.lam, ell) <= min(others) + 1e-7


def test_learning_the_lengthscale_alone_keeps_lam():
    x, y = wave_data()
    fit = torchko.calibrate(wave, x, y, [2, 1.5], lam=0.01, lengthscale="learn")
    ell = fit.lengthscale.item()
    close(fit.lam, 0.01)
    assert np.argmin([criterion("ml", x, y, 0.01, f * ell) for f in (1, 0.2, 0.99, 1.01, 5)]) == 0


def test_each_input_gets_its_own_lengthscale_in_any_units():
    rng = np.random.default_rng(0)
    x = rng.random((60, 2))
    y = x[:, 0] + np.sin(9 * x[:, 0]) * np.cos(2 * x[:, 1]) + 0.05 * rng.normal(size=60)
    fit, scaled = (
        torchko.calibrate(
            lambda x, t: t[0] * x[:, 0], x * unit, y * unit[0], [1], lam="reml", lengthscale="learn"
        )
        for unit in ([1, 1], [1e-6, 1e9])
    )
    assert fit.lengthscale[1] > 2 * fit.lengthscale[0]
    close(scaled.lengthscale.numpy() / [1e-6, 1e9], fit.lengthscale, 1e-4)
    close(scaled.theta, fit.theta, 1e-4)


@pytest.mark.parametrize(
    ("rest", "edge"),
    [(0.1 * (-1) ** np.arange(20), "upper"), (np.sin(np.linspace(0, 4, 20)), "lower")],
)
def test_an_edge_of_the_range_warns(rest, edge):
    x = np.linspace(0, 1, 20)
    with pytest.warns(torchko.CalibrationWarning, match=f"lam lies on the {edge} edge"):
        torchko.calibrate(ref.line, x, x + rest, [0, 0], lam="ml")


@pytest.mark.study
def test_chosen_lam_halves_the_prediction_error():
    x, grid, errors = (
        np.linspace(0, 5, 200),
        np.linspace(0, 5, 100),
        {"improved": [], "gcv": [], "reml": []},
    )
    for seed in range(9):
        y = ref.decay_truth(x) + 0.3 * np.random.default_rng(seed).normal(size=200)
        for lam, found in errors.items():
            mean = torchko.calibrate(ref.decay, x, y, [1.0], lam=lam).predict(grid).mean.numpy()
            found.append(np.sqrt(np.mean((mean - ref.decay_truth(grid)) ** 2)))
    assert (
        max(np.median(errors["gcv"]), np.median(errors["reml"]))
        <= np.median(errors["improved"]) / 2
    )


def test_the_summary_says_when_the_default_is_rejected(monkeypatch):
    x, y = wave_data()
    with monkeypatch.context() as patch:
        patch.delattr(torch.linalg, "eigh")  # calibrate itself must not pay for the test
        fit = torchko.calibrate(wave, x, y, [2, 1.5])
    assert 'adaptive=True, or fit with lam="reml"' in " ".join(str(fit).split())
    y = ref.wave_numpy(x, [2, 1.5]) + 0.1 * np.random.default_rng(1).normal(size=30)
    assert "reject" not in str(torchko.calibrate(wave, x, y, [2, 1.5]))


def test_ko_model_freezes_what_the_data_chose():
    x, y = wave_data()
    options = {"lam": "reml", "lengthscale": "learn", "nu": 3.2}
    model, fit = (
        torchko.KOModel(x, y, wave, [2, 1.5], **options),
        torchko.calibrate(wave, x, y, [2, 1.5], **options),
    )
    model.theta = fit.theta
    close(model.posterior(torch.tensor([[1.0]])).mean[0], fit.predict([1.0]).mean)


def test_a_plateau_beside_the_best_lam_does_not_hold_the_search():
    def channel(log_time, theta):
        (a, b, c), o = theta, 0 * theta[0]
        rates = torch.stack(
            [-b - c, a, o, o, b, -a - b, a, o, o, b, -a - b, a, o, o, b, -a]
        ).reshape(4, 4)
        return torch.linalg.matrix_exp(log_time.exp()[:, None, None] * rates)[:, 0, 3]

    data = ref.field("ion_channel").drop(14)
    fit = torchko.calibrate(
        channel, data.log_time, data.current, bounds=[(0, 10)] * 3, lam="ml", lengthscale="learn"
    )
    assert fit.log_likelihood > 83.5  # the plateau at λ → 0 has 82.9


@pytest.mark.parametrize("name", ["gcv", "ml", "reml"])
def test_tuning_two_parameters_takes_at_most_100_simulator_calls(name):
    calls = []

    def counted(x, theta):
        calls.append(theta)
        return wave(x, theta)

    torchko.calibrate(counted, *wave_data(), [2, 1.5], lam=name, lengthscale="learn")
    assert len(calls) <= 100


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
@pytest.mark.parametrize("name", ["gcv", "ml"])
def test_a_fit_with_no_free_parameter_is_tuned_like_one_that_a_bound_holds(name):
    x, y = wave_data(20)
    fixed, held = (
        torchko.calibrate(lambda x, t: wave(x, [t[0], 1.5]), x, y, [start], lam=name)
        for start in (torchko.Param(1, fixed=True), torchko.Param(0.5, bounds=(0, 1)))
    )
    assert held.theta.item() == 1
    close(held.lam, fixed.lam, 1e-3)


def test_a_search_that_cannot_refit_theta_further_down_warns(monkeypatch):
    realise = Tuner.realise

    def only_roughly(tuner, predicted, known, rough=False):
        return realise(tuner, predicted, known, rough) if rough else None

    monkeypatch.setattr(Tuner, "realise", only_roughly)
    with pytest.warns(torchko.CalibrationWarning, match="they run off"):
        torchko.calibrate(wave, *wave_data(), [2, 1.5], lam="reml")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
def test_a_theta_that_can_run_off_costs_few_runs():
    calls = []

    def counted(x, theta):
        calls.append(theta)
        return theta[0] * torch.exp(-theta[1] * x)

    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 200)
    y = 3.5 * np.exp(-1.7 * x) + 1.5 + 0.5 * np.sin(2 * x) + 0.3 * np.sin(25 * x)
    y += 0.2 * rng.normal(size=200)
    torchko.calibrate(counted, x, y, [1, 1], lam="gcv", lengthscale="learn")
    assert len(calls) < 1000
