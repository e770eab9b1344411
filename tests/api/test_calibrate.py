"""The estimator against published values and dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, wave, wave_data
from scipy import stats

import torchko


@pytest.mark.parametrize(("n", "expected"), [(20, -2.5539894760), (600, -2.4864910734)])
def test_the_papers_example(n, expected):
    close(
        torchko.calibrate(ref.paper_simulator, *ref.paper_data(n), [0.0], nu=0.5).theta,
        expected,
        1e-10,
    )


def test_ball():
    data = ref.field("ball")
    fit = torchko.calibrate(ref.fall, data.height, data.time, bounds={"g": (6, 14)})
    found = [
        fit.lam,
        fit.params["g"],
        fit.nominal_cov.sqrt().item(),
        fit.predict([2.2]).mean.item(),
    ]
    close(found, [0.1477526, 7.855866, 0.429877, 0.715290], rtol=0, atol=5e-7)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"lengthscale": 1, "lam": 0.1 / 30}, 0.8431760), ({"method": "ls"}, 0.6278934)],
)
def test_agrees_with_robustcalibration(options, expected):
    data = ref.field("bayarri2007")
    close(
        torchko.calibrate(ref.decay, data.x, data.y, [1.0], **options).theta,
        expected,
        rtol=0,
        atol=2e-7,
    )


@pytest.mark.parametrize("start", ["start1", "start2"])
def test_nist(start):
    problems = json.loads(ref.outside("nist/index.json").read_text())
    assert len(problems) == 27
    known = {
        "exp": torch.exp,
        "sin": torch.sin,
        "cos": torch.cos,
        "arctan": torch.arctan,
        "pi": np.pi,
    }
    for name, problem in problems.items():
        data, code = (
            pd.read_csv(ref.outside("nist") / problem["csv"]),
            compile(problem["formula"], name, "eval"),
        )

        def simulator(x, theta, problem=problem, code=code):
            return eval(
                code,
                known | dict(zip(problem["parameters"] + problem["predictors"], [*theta, *x.T])),
            )

        y = np.log(data.y) if "log" in problem["response"] else data.y
        fit = torchko.calibrate(
            simulator, data[problem["predictors"]], y, problem[start], method="ls", starts=1
        )
        close(fit.theta, problem["certified_values"], 1e-7)
        # Lanczos1's residuals are at the level of rounding, which leaves about three digits.
        close(fit.stderr, problem["certified_std_devs"], 5e-3 if name == "Lanczos1" else 1e-6)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("repeats", [1, 3])
def test_every_formula_against_dense_algebra(nu, repeats):
    x, y = wave_data(15, repeats=repeats)
    fit = torchko.calibrate(wave, x, y, [1.0, 1.3], nu=nu)
    n, order, ell = len(x), nu + 0.5, np.ptp(x) / 2
    lam = n ** (-2 * order / (4 * order + 1))
    A = ref.matern(x, x, nu, ell) + n * lam * np.eye(n)
    theta = ref.gls(lambda t: y - ref.wave_numpy(x, t), A, [1.0, 1.3])
    r, J, inverse = y - ref.wave_numpy(x, theta), ref.wave_jacobian(x, theta), np.linalg.inv(A)
    Q, H = r @ inverse @ r, np.linalg.inv(J.T @ inverse @ J)
    scale, t = Q / (n - 2), stats.t.ppf(0.95, n - 2)
    close(fit.theta, theta)
    close([fit.lam, fit.lengthscale.item(), fit.noise_std], [lam, ell, np.sqrt(n * lam * scale)])
    close(fit.nominal_cov, scale * H, 1e-6)
    close(fit.sampling_cov, n * lam * scale * H @ J.T @ inverse @ inverse @ J @ H, 1e-6)
    close(fit.log_likelihood, stats.multivariate_normal(cov=Q / n * A).logpdf(r))

    new = np.array([-0.5, x[0], 1.7, 4.0])
    k = ref.matern(x, new, nu, ell)
    g = ref.wave_jacobian(new, theta).T - J.T @ inverse @ k
    variance = scale * (1 - np.diag(k.T @ inverse @ k) + np.diag(g.T @ H @ g))
    # A rule's intervals and bands count that it may be wrong. Those of its value are the paper's.
    by_rule, fit = fit, torchko.calibrate(wave, x, y, [1.0, 1.3], nu=nu, lam=lam)
    close(fit.interval(0.9), theta[:, None] + t * np.sqrt(np.diag(scale * H))[:, None] * [-1, 1])
    close(by_rule.predict(new).discrepancy, k.T @ inverse @ r, atol=1e-8)
    close(by_rule.loo().mean, fit.loo().mean)
    prediction = fit.predict(new)
    close(prediction.simulator, ref.wave_numpy(new, theta), 1e-6)
    close(prediction.discrepancy, k.T @ inverse @ r, atol=1e-8)
    close(prediction.std, np.sqrt(variance), 1e-6)
    close(prediction.interval(0.9)[:, 1] - prediction.mean, t * np.sqrt(variance), 1e-6)
    close(fit.predict(new, observation_noise=True).std ** 2, variance + n * lam * scale, 1e-6)

    for i in (0, n - 1):
        rest = np.arange(n) != i
        gain = np.linalg.solve(A[np.ix_(rest, rest)], A[rest, i])
        close(fit.loo().mean[i], y[i] - r[i] + gain @ r[rest], 1e-6)
        close(fit.loo().std[i] ** 2, scale * (A[i, i] - gain @ A[rest, i]), 1e-6)


def test_several_inputs_and_the_standard_rule():
    rng = np.random.default_rng(1)
    x, y = rng.random((25, 3)) * [1, 10, 100], rng.normal(size=25)
    fit = torchko.calibrate(lambda x, t: x @ t, x, y, [0, 0, 0], lam="standard")
    inverse = np.linalg.inv(
        ref.matern(x, x, 2.5, np.ptp(x, axis=0) / 2) + 25 ** (1 - 8 / 11) * np.eye(25)
    )
    close(fit.theta, np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y))


def test_a_constant_input_changes_nothing():
    x, y = wave_data()
    padded = torchko.calibrate(
        lambda x, t: wave(x[:, 1], t), np.c_[np.full(30, 7.0), x], y, [1, 1.3]
    )
    plain = torchko.calibrate(wave, x, y, [1, 1.3])
    close(padded.theta, plain.theta)
    close(padded.predict([[8.0, 1.0]]).std, plain.predict([1.0]).std)


POWERS = st.sampled_from([1e-9, 1e-3, 1.0, 1e4, 1e9])


@given(
    POWERS, POWERS, POWERS, POWERS, st.sampled_from(["start", "bounds", "zero"]), st.integers(0, 9)
)
def test_units_and_row_order_do_not_matter(x_unit, y_unit, first, second, how, seed):
    x, y = wave_data(10, repeats=2)

    def run(x_unit, y_unit, unit, order):
        given = {
            "start": {"theta0": unit * [1, 1.3]},
            "zero": {"theta0": unit * [0, 1.3]},
            "bounds": {"bounds": dict(zip("ab", unit[:, None] * [[0, 5], [0.5, 3]]))},
        }
        fit = torchko.calibrate(
            lambda x, t: y_unit * wave(x / x_unit, t / torch.tensor(unit)),
            x_unit * x[order],
            y_unit * y[order],
            **given[how],
        )
        new = fit.predict([x_unit])
        return np.r_[
            fit.theta.numpy() / unit, fit.stderr.numpy() / unit, new.mean / y_unit, new.std / y_unit
        ]

    shuffled = np.random.default_rng(seed).permutation(20)
    close(
        run(x_unit, y_unit, np.array([first, second]), shuffled),
        run(1, 1, np.ones(2), np.arange(20)),
        1e-8,
    )


def test_shifting_x_or_theta_far_from_zero():
    x, y = wave_data()
    x = (x + 1e9) - 1e9
    plain = torchko.calibrate(wave, x, y, [1, 1.3])
    moved = torchko.calibrate(lambda x, t: wave(x - 1e9, t), x + 1e9, y, [1, 1.3])
    close(moved.theta, plain.theta, 1e-12)
    close(moved.predict([1e9 + 1]).std, plain.predict([1]).std, 1e-12)
    far = torchko.calibrate(
        lambda x, t: wave(x, t - 1e9), x, y, bounds=[(1e9, 1e9 + 4), (1e9 + 1, 1e9 + 2)]
    )
    close(far.theta - 1e9, plain.theta, 1e-6)


@pytest.mark.study
def test_intervals_cover_on_data_from_the_model():
    rng, n, repeats = np.random.default_rng(0), 25, 600
    x = np.r_[np.linspace(0, 3, n), 0.7, 2.9]
    root = 0.05 * np.linalg.cholesky(ref.matern(x, x, 2.5, 1.5) + 1e-12 * np.eye(n + 2))
    covered = np.zeros((2, 4))
    for _ in range(repeats):
        reality = ref.wave_numpy(x, [2, 1.5]) + root @ rng.normal(size=n + 2)
        y = reality[:n] + 0.05 * np.sqrt(n ** (1 - 6 / 13)) * rng.normal(size=n)
        for count, lam in zip(covered, [n ** (-6 / 13), "improved"]):
            fit = torchko.calibrate(wave, x[:n], y, [2, 1.5], lam=lam)
            low, high = torch.cat([fit.interval(0.9), fit.predict(x[n:]).interval(0.9)]).numpy().T
            count += (low < np.r_[2, 1.5, reality[n:]]) & (np.r_[2, 1.5, reality[n:]] < high)
    trusted, doubted = covered / repeats
    close(trusted, 0.9, rtol=0, atol=0.03)
    # Here the rule is right, so doubting it can only cost width.
    assert (trusted <= doubted).all() and doubted.max() < 0.98


def test_several_starts_find_the_best_optimum_and_repeat():
    x, y = wave_data()
    options = {"theta0": [1, 9], "bounds": [(0, 5), (0.1, 10)]}
    assert torchko.calibrate(wave, x, y, starts=1, **options).theta[1] > 3
    fits = [torchko.calibrate(wave, x, y, seed=3, **options) for _ in range(2)]
    close(fits[0].theta, torchko.calibrate(wave, x, y, [2, 1.5]).theta)
    assert torch.equal(fits[0].theta, fits[1].theta)


def test_global_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    torchko.calibrate(wave, *wave_data(), bounds=[(0, 5), (1, 2)]).predict([1.0])
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    "context", [lambda: torch.device("meta"), torch.no_grad, torch.inference_mode]
)
def test_ambient_torch_modes_do_not_matter(context):
    x, y = map(torch.tensor, wave_data(10, repeats=2))
    expected = torchko.calibrate(wave, x, y, bounds=[(0, 5), (1, 2)])
    with context():
        fit = torchko.calibrate(wave, x, y, bounds=[(0, 5), (1, 2)])
        found = fit.sampling_cov, fit.predict([1.0], True).interval(), fit.loo().std
        fit.plot()
    for one, other in zip(
        found, (expected.sampling_cov, expected.predict([1.0], True).interval(), expected.loo().std)
    ):
        close(one, other)
