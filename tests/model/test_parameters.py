"""Fixed, logarithmic and per-experiment parameters, groups, and priors in `calibrate`."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, double, offset_decay, wave, wave_data
from scipy import optimize, stats
from torch import distributions

import torchko
from torchko import Param

quiet = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")

X = np.linspace(0, 4, 20)
Y = 2 * np.exp(-0.7 * X) + 0.1 + np.random.default_rng(0).normal(0, 0.02, 20)

# Treloar (1974), in Bates and Watts, Nonlinear Regression Analysis, and as `Puromycin` in R.
CONCENTRATIONS = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2)
TREATED = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]
UNTREATED = [67, 51, 84, 86, 98, 115, 131, 124, 144, 158, 160]
PUROMYCIN = pd.DataFrame(
    {
        "conc": np.r_[CONCENTRATIONS, CONCENTRATIONS[:-1]],
        "rate": TREATED + UNTREATED,
        "state": ["treated"] * 12 + ["untreated"] * 11,
    }
)


def michaelis_menten(x, theta):
    return theta[0] * x / (theta[1] + x)


def same_after_saving(fit, simulator, tmp_path, **where):
    fit.save(tmp_path / "fit")
    for copy in (torchko.load(tmp_path / "fit", simulator), pickle.loads(pickle.dumps(fit))):
        assert copy.params == fit.params
        assert str(copy) == str(fit)
        close(copy.cov, fit.cov, 1e-12)
        close(
            copy.predict([1.5], **where).interval(), fit.predict([1.5], **where).interval(), 1e-12
        )


FIXED = {"theta0": {"a": 1, "k": 1, "c": Param(0.1, fixed=True)}}


@pytest.mark.parametrize(
    ("stated", "method"),
    [
        *((FIXED, method) for method in ("ls", "ko", "l2", "sgasp", "orthogonal")),
        ({"theta0": {"a": 1, "k": 1, "c": None}, "bounds": {"c": (0.1, 0.1)}}, "ko"),
        ({"theta0": [1, 1, Param(bounds=(0.1, 0.1), log=True)]}, "ko"),
    ],
)
@quiet
def test_a_fixed_parameter_is_as_if_written_into_the_simulator(stated, method, tmp_path):
    fit = torchko.calibrate(offset_decay, X, Y, method=method, **stated)
    plain = torchko.calibrate(
        lambda x, t: t[0] * torch.exp(-t[1] * x) + 0.1, X, Y, [1, 1], method=method
    )
    close(fit.theta, [*plain.theta, 0.1])
    close(fit.cov, np.pad(plain.cov, (0, 1)), 1e-6)
    close(fit.interval()[2], [0.1, 0.1])
    close(fit.predict([5.0]).std, plain.predict([5.0]).std, 1e-6)
    same_after_saving(fit, offset_decay, tmp_path)


def test_all_parameters_may_be_fixed():
    fit = torchko.calibrate(
        offset_decay, X, Y, [Param(v, fixed=True) for v in (2, 0.7, 0.1)], method="ls"
    )
    close(fit.noise_std, np.sqrt(np.mean((Y - 2 * np.exp(-0.7 * X) - 0.1) ** 2)))
    assert fit.theta.tolist() == [2, 0.7, 0.1]
    assert "fixed" in str(fit)


@pytest.mark.parametrize("numpy", [False, True])
def test_a_log_parameter_has_the_same_optimum_and_an_interval_on_the_log_scale(numpy, tmp_path):
    simulator = torchko.from_numpy(numpy_decay) if numpy else offset_decay
    fit = torchko.calibrate(simulator, X, Y, {"a": 1, "k": Param(1, log=True), "c": 0}, method="ls")
    theta, cov = optimize.curve_fit(
        lambda x, *theta: numpy_decay(x, theta), X, Y, [1, 1, 0], xtol=1e-14, ftol=1e-14
    )
    close(fit.theta, theta, 1e-6)
    close(fit.cov, cov, 1e-3)
    half = stats.t.ppf(0.975, 17) * np.sqrt(cov[1, 1]) / theta[1]
    close(fit.interval()[1], theta[1] * np.exp([-half, half]), 1e-5)
    same_after_saving(fit, simulator, tmp_path)


def numpy_decay(x, theta):
    return theta[0] * np.exp(-theta[1] * x) + theta[2]


@quiet
@given(st.floats(-11.8, 2.8), st.sampled_from(["ls", "ko"]), st.booleans(), st.integers(0, 9))
def test_a_rate_is_found_anywhere_in_fifteen_decades(exponent, method, numpy, seed):
    rate = 10**exponent
    x = np.linspace(0, 4, 20) / rate
    theta0 = {
        "a": Param(bounds=(0, 10)),
        "k": Param(bounds=(1e-12, 1e3), log=True),
        "c": Param(0.1, fixed=True),
    }
    simulator = torchko.from_numpy(numpy_decay) if numpy else offset_decay
    fit = torchko.calibrate(simulator, x, Y, theta0, method=method, seed=seed)
    tame = torchko.calibrate(offset_decay, X, Y, [2, 0.7, Param(0.1, fixed=True)], method=method)
    close(fit.theta / double([1, rate, 1]), tame.theta, 1e-6)
    close(fit.stderr / double([1, rate, 1]), tame.stderr, 1e-5)


def test_a_log_parameter_keeps_to_its_bounds_and_is_named_by_its_value():
    def guarded(x, theta):
        assert 1e-3 <= theta[1] <= 0.3
        return offset_decay(x, theta)

    theta0 = {"a": 1, "k": Param(bounds=(1e-3, 0.3), log=True), "c": 0}
    with pytest.warns(torchko.CalibrationWarning, match="on a bound for k"):
        close(torchko.calibrate(guarded, X, Y, theta0).params["k"], 0.3, 1e-14)
    with pytest.raises(ValueError, match=r"k = 0\.25"):
        torchko.calibrate(lambda x, t: x * t[0] / 0, X, Y, {"k": Param(0.25, log=True)})


def stacked_fit(table, **options):
    treated = (table.state == "treated").to_numpy()

    def stacked(x, first, second, constant):
        return np.where(treated, first, second) * x / (constant + x)

    return optimize.curve_fit(
        stacked, table.conc, table.rate, [200, 160, 0.1], xtol=1e-13, ftol=1e-13, **options
    )


def fit_groups(table, simulator=michaelis_menten, **options):
    theta0 = {"Vm": Param(200, per_experiment=True), "K": 0.1}
    return torchko.calibrate(
        simulator, table.conc, table.rate, theta0, groups=table.state, **options
    )


@pytest.mark.parametrize("simulator", [michaelis_menten, torchko.from_numpy(michaelis_menten)])
def test_puromycin_matches_the_stacked_model(simulator, tmp_path):
    table = PUROMYCIN.sample(frac=1, random_state=0)
    fit = fit_groups(table, simulator, method="ls")
    theta, cov = stacked_fit(table)
    assert list(fit.params) == ["Vm[treated]", "Vm[untreated]", "K"]
    close(fit.theta, theta, 1e-6)
    close(fit.theta, [208.63, 166.60, 0.05797], 1e-4)  # Bates and Watts
    close(fit.cov, cov, 1e-4)
    close(fit.predict([0.3], experiment="untreated").mean, theta[1] * 0.3 / (theta[2] + 0.3), 1e-6)
    same_after_saving(fit, simulator, tmp_path, experiment="untreated")


def test_groups_take_weights_and_gaps():
    table = PUROMYCIN.assign(
        rate=PUROMYCIN.rate.where(PUROMYCIN.index != 3), sd=np.linspace(5, 15, 23)
    )
    fit = fit_groups(table, method="ls", weights=table.sd**-2, nan_policy="omit")
    theta, cov = stacked_fit(table.dropna(), sigma=table.dropna().sd)
    close(fit.theta, theta, 1e-6)
    close(fit.cov, cov, 1e-4)
    assert "1 missing value was omitted" in str(fit)


def test_with_a_discrepancy_each_group_is_an_experiment():
    experiments = [
        torchko.Experiment(michaelis_menten, rows.conc, rows.rate, name=state)
        for state, rows in PUROMYCIN.groupby("state")
    ]
    joint = torchko.calibrate_joint(experiments, {"Vm": Param(200, per_experiment=True), "K": 0.1})
    by_hand = [
        torchko.Experiment(lambda x, t, j=j: t[j] * x / (t[2] + x), one.x, one.y)
        for j, one in enumerate(experiments)
    ]
    expected = torchko.calibrate_joint(by_hand, [200, 200, 0.1])
    for fit in (joint, fit_groups(PUROMYCIN)):
        close(fit.theta, expected.theta)
        close(fit.cov, expected.cov, 1e-6)


def test_a_numbered_group_is_found_by_its_label_not_its_place():
    fit = fit_groups(PUROMYCIN.assign(state=[10.0] * 12 + [1.0] * 11), method="ls")
    assert list(fit.params) == ["Vm[1]", "Vm[10]", "K"]
    close(fit.predict([1e9], experiment=1).mean, fit.params["Vm[1]"])
    with pytest.raises(ValueError, match="experiment"):
        fit.predict([1.0], experiment=0)


DESIGN = np.c_[np.ones(20), X, X**2]


def quadratic(x, theta):
    return theta[0] + theta[1] * x + theta[2] * x**2


@quiet
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("form", ["names", "vector", "correlated"])
def test_a_normal_prior_gives_the_closed_form(form, unit, tmp_path):
    mean, std = unit * np.array([1.5, -0.5, 0.0]), unit * np.array([0.1, 0.02, 0.01])
    prior_cov = np.diag(std**2)
    if form == "correlated":
        prior_cov = np.outer(std, std) * 0.6 ** np.abs(np.arange(3) - np.arange(3)[:, None])
    priors = {
        "names": {
            name: distributions.Normal(*double(pair)) for name, pair in zip("abc", np.c_[mean, std])
        },
        "vector": distributions.Normal(double(mean), double(std)),
        "correlated": distributions.MultivariateNormal(double(mean), double(prior_cov)),
    }[form]
    noise = unit * np.linspace(0.05, 0.2, 20)
    theta0 = dict(zip("abc", unit * np.array([50, 9, -3])))
    fit = torchko.calibrate(
        quadratic, X, unit * Y, theta0, priors=priors, noise_std=noise, method="ls"
    )
    precision = np.linalg.inv(prior_cov)
    cov = np.linalg.inv(DESIGN.T / noise**2 @ DESIGN + precision)
    close(fit.theta, cov @ (DESIGN.T / noise**2 @ (unit * Y) + precision @ mean), 1e-8)
    close(fit.cov, cov, 1e-8)
    assert fit.converged
    same_after_saving(fit, quadratic, tmp_path)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("options", [{"method": "ls"}, {"lam": 0.01}, {"lam": "ml"}], ids=str)
def test_the_mode_under_unknown_noise_and_skewed_priors(options, log):
    x, y = wave_data()
    priors = {
        "a": distributions.Gamma(*double([60, 40])),
        "b": distributions.LogNormal(*double([0.3, 0.02])),
    }
    fit = torchko.calibrate(
        wave, x, y, {"a": 1, "b": Param(1.3, log=log)}, priors=priors, **options
    )

    def objective(z):
        a, b = z[:2]
        nugget = np.exp(z[2]) if options.get("lam") == "ml" else 0.3
        matrix = (
            np.eye(30)
            if "method" in options
            else ref.matern(x, x, 2.5, np.ptp(x) / 2) + nugget * np.eye(30)
        )
        r = y - ref.wave_numpy(x, [a, b])
        prior = stats.gamma.logpdf(a, 60, scale=1 / 40) + stats.lognorm.logpdf(
            b, 0.02, scale=np.exp(0.3)
        )
        deviance = 30 * np.log(r @ np.linalg.solve(matrix, r)) + np.linalg.slogdet(matrix)[1]
        return deviance - 2 * prior - 2 * log * np.log(b)

    start = [*fit.theta.numpy() * 1.01, np.log(30 * (fit.lam or 1))]
    best = optimize.minimize(
        objective,
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13, "maxiter": 2000},
    )
    close(fit.theta, best.x[:2], 1e-5)


def test_a_smoothness_prior_serves_more_parameters_than_data():
    cells, x = 40, (np.arange(25) + 0.5) / 25
    y = np.sin(4 * x) + np.random.default_rng(0).normal(0, 0.05, 25)
    differences = np.diff(np.eye(cells), axis=0)
    precision = differences.T @ differences / 0.1**2 + np.eye(cells) / 100
    prior = distributions.MultivariateNormal(
        torch.zeros(cells), precision_matrix=torch.tensor(precision).float()
    )
    fit = torchko.calibrate(
        lambda x, t: t[(x * cells).long()], x, y, priors=prior, noise_std=0.05, method="ls"
    )
    design = np.eye(cells)[(x * cells).astype(int)]
    cov = np.linalg.inv(design.T @ design / 0.05**2 + precision)
    close(fit.theta, cov @ design.T @ y / 0.05**2, atol=1e-4)
    close(fit.stderr, np.sqrt(np.diag(cov)), 1e-3)


def test_a_prior_that_says_all_costs_no_degree_of_freedom():
    priors = {"c": distributions.Normal(*double([0.1, 1e-7]))}
    fit = torchko.calibrate(
        offset_decay, X, Y, {"a": 1, "k": 1, "c": 0.1}, priors=priors, method="ls"
    )
    fixed = torchko.calibrate(offset_decay, X, Y, [1, 1, Param(0.1, fixed=True)], method="ls")
    close(fit.interval()[:2], fixed.interval()[:2], 1e-6)


def test_a_uniform_prior_is_a_pair_of_bounds():
    priors = {"a": distributions.Uniform(0, 1.5), "b": distributions.Uniform(1, 2)}
    with pytest.warns(torchko.CalibrationWarning, match="on a bound for a"):
        fit = torchko.calibrate(wave, *wave_data(), priors=priors)
        expected = torchko.calibrate(wave, *wave_data(), bounds={"a": (0, 1.5), "b": (1, 2)})
    close(fit.theta, expected.theta)


NORMAL = distributions.Normal(0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"theta0": [1, 1, Param(fixed=True)]}, "needs a value"),
        ({"theta0": [1, 1, Param(3, bounds=(0, 1), fixed=True)]}, "outside its bounds"),
        ({"theta0": [1, Param(0, log=True), 0]}, "start must be positive"),
        ({"theta0": [1, Param(bounds=(0, 1), log=True), 0]}, "lower bound above 0"),
        ({"theta0": [1, Param(1, bounds=(-1, 2), log=True), 0]}, "must not be negative"),
        ({"theta0": [1, Param(1, per_experiment=True), 0]}, "Give groups"),
        (
            {"theta0": {"a": Param(1, bounds=(0, 5)), "k": 1, "c": 0}, "bounds": {"a": (0, 5)}},
            "give them once",
        ),
        ({"bounds": {"a": Param(1)}}, "give it in theta0"),
        (
            {"theta0": {"a": 1, "k": 1, "c": Param(0, fixed=True)}, "priors": {"c": NORMAL}},
            "c is fixed",
        ),
        ({"theta0": {"a": 1, "k": 1, "c": 0}, "priors": {"d": NORMAL}}, "unknown names"),
        (
            {"theta0": {"a": 1, "k": 1, "c": 0}, "priors": {"c": NORMAL}, "method": "l2"},
            "cannot take priors",
        ),
        (
            {"theta0": {"a": 1, "k": 1, "c": 0}, "priors": {"c": distributions.LogNormal(0, 1)}},
            "no density at the start",
        ),
        ({"theta0": [1, 1, 0], "priors": distributions.Normal(torch.zeros(2), 1)}, "of 2 values"),
        ({"theta0": [1, 1, 0], "priors": NORMAL}, "over the vector theta"),
        ({"theta0": [1, 1, 0], "groups": "state"}, "one label for each of the 20 rows"),
        ({"theta0": [1, 1, 0], "groups": [1, None] * 10}, "no label in rows 1, 3"),
    ],
)
def test_what_cannot_work_is_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torchko.calibrate(offset_decay, X, Y, **arguments)


def peak(x, height, centre, width):
    return height * torch.exp(-((x - centre) ** 2) / (2 * width**2))


# Each peak is so narrow that only a start of its own finds it.
CENTRES = {"a": 20, "b": 45, "c[2]": 80}
SPECTRA = pd.DataFrame(
    {"x": np.tile(np.linspace(0, 100, 101), 3), "lot": np.repeat(list(CENTRES), 101)}
)
SPECTRA["y"] = 5 * np.exp(-((SPECTRA.x - SPECTRA.lot.map(CENTRES)) ** 2) / 4.5)
SPECTRA["y"] += np.random.default_rng(0).normal(0, 0.1, 303)


def group_starts(centre, **more):
    return {"centre[c[2]]": 79, "height": 4, "centre": centre, "centre[a]": 21, "width": 2} | more


def fit_spectra(theta0, simulator=peak, task=torchko.calibrate, **options):
    return task(simulator, SPECTRA.x, SPECTRA.y, theta0, groups=SPECTRA.lot, method="ls", **options)


def assert_finds_the_centres(result):
    assert list(result.params) == ["height", *(f"centre[{lot}]" for lot in CENTRES), "width"]
    close(list(result.params.values()), [5, *CENTRES.values(), 1.5], atol=0.3)


@pytest.mark.parametrize("simulator", [peak, lambda x, theta: peak(x, *theta)])
@pytest.mark.parametrize(
    ("centre", "options"),
    [
        (Param(45, per_experiment=True), {}),
        (Param(45, per_experiment=True, log=True), {}),
        (Param(per_experiment=True), {"bounds": {"centre": (0, 90)}}),
        (Param(per_experiment=True), {"priors": {"centre": distributions.Normal(45, 20)}}),
    ],
)
def test_a_start_for_each_group(simulator, centre, options):
    assert_finds_the_centres(fit_spectra(group_starts(centre), simulator, **options))


def test_a_start_for_each_experiment():
    experiments = [
        torchko.Experiment(peak, rows.x, rows.y, name=lot) for lot, rows in SPECTRA.groupby("lot")
    ]
    theta0 = group_starts(Param(per_experiment=True), **{"centre[b]": 44})
    assert_finds_the_centres(torchko.calibrate_joint(experiments, theta0, method="ls"))


def test_a_start_for_each_group_in_the_sampler():
    theta0 = group_starts(Param(45, per_experiment=True))
    bounds = {"height": (0, 9), "centre": (0, 100), "width": (1, 3)}
    options = {"bounds": bounds, "starts": 1, "draws": 400}
    assert_finds_the_centres(fit_spectra(theta0, task=torchko.sample_posterior, **options))


@pytest.mark.parametrize("simulator", [peak, lambda x, theta: peak(x, *theta)])
@pytest.mark.parametrize(
    ("more", "error", "message"),
    [
        ({"centre[z]": 3}, ValueError, r"centre\[z\], but no group .* label 'z'"),
        ({"width[a]": 3}, ValueError, r"width\[a\], but width has one value"),
        ({"centre[a]": 120}, ValueError, r"centre\[a\] = 120, outside its bounds"),
        ({"centre[a]": Param(21, fixed=True)}, TypeError, r"centre\[a\] can only be given a start"),
    ],
)
def test_a_misplaced_start_is_refused_by_name(simulator, more, error, message):
    theta0 = group_starts(Param(45, bounds=(0, 100), per_experiment=True), **more)
    with pytest.raises(error, match=message):
        fit_spectra(theta0, simulator)


def test_names_with_brackets_stay_names():
    fit = torchko.calibrate(ref.line, X, Y, {"a": 1, "a[1]": 1}, method="ls")
    assert list(fit.params) == ["a", "a[1]"]
    linear = torchko.from_module(torch.nn.Linear(2, 1, bias=False))
    theta0 = {"weight[0,0]": Param(1, per_experiment=True), "weight[0,0][p]": 2, "weight[0,1]": 0}
    x, groups = np.tile(np.c_[X, X**2], (2, 1)), np.repeat(["p", "q"], len(X))
    y = np.r_[2 * X, 3 * X] + 0.01 * np.cos(9 * x[:, 0])
    fit = torchko.calibrate(linear, x, y, theta0, groups=groups, method="ls")
    expected = {"weight[0,0][p]": 2, "weight[0,0][q]": 3, "weight[0,1]": 0}
    assert fit.params == pytest.approx(expected, abs=0.02)


def line_model(theta0, bounds):
    return torchko.KOModel(double(X), double(Y), ref.line, theta0, bounds=bounds)


READERS_OF_BOUNDS = {
    "calibrate": lambda theta0, bounds: torchko.calibrate(ref.line, X, Y, theta0, bounds=bounds),
    "priors": lambda theta0, bounds: torchko.calibrate(
        ref.line, X, Y, theta0, bounds=bounds, priors={"theta_0": distributions.Normal(1, 5)}
    ),
    "KOModel": line_model,
    "SimulatorMean": lambda theta0, bounds: torchko.SimulatorMean(ref.line, theta0, bounds),
}


@pytest.mark.parametrize("read", READERS_OF_BOUNDS)
@pytest.mark.parametrize(
    "bounds",
    [([-5, 4], [-3, 9]), ((-5, 4), (-3, 9)), [[-5, 4], [-3, 9]], np.array([[-5, 4], [-3, 9]])],
    ids=str,
)
def test_bounds_that_could_be_scipys_are_warned_of_once_and_read_as_pairs(read, bounds):
    with pytest.warns(torchko.CalibrationWarning, match="SciPy's") as caught:
        result = READERS_OF_BOUNDS[read](None, bounds)
    assert [warning.filename for warning in caught] == [__file__]
    close(result.theta, READERS_OF_BOUNDS[read](None, [(-5, 4), (-3, 9)]).theta)


@pytest.mark.parametrize(
    ("theta0", "bounds"),
    [
        ([1, 0], ([-5, 4], [-3, 9])),  # SciPy would refuse this start
        (None, ([-5, 4], [-6, 9])),  # and these bounds
        (None, ([-5, 4], [4, 9])),  # both forms mean the same
        ([-4, 5], ([-5, 4], [-3, None])),
    ],
)
def test_bounds_that_cannot_be_misread_get_no_warning(theta0, bounds):
    with warnings.catch_warnings(action="error"):
        line_model(theta0, bounds)
