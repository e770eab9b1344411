"""Labels, bounds and priors in forms that could be misread without a word."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import close
from torch.distributions import Gamma, Independent, LogNormal, Normal, Uniform

import torchko
from torchko import Experiment, Param
from torchko.model.parameters.priors import parse_priors

X = np.linspace(1, 4, 12)
Y = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.1, 12)
OWN_OFFSET = {"slope": 1, "offset": Param(1, per_experiment=True)}


def line(x, slope, offset):
    return slope * x + offset


def fit_line(theta0=(1, 1), y=Y, **options):
    return torchko.calibrate(line, X, y, theta0, method="ls", **options)


def test_experiments_may_be_named_by_numbers():
    experiments = [Experiment(line, X, Y + 10 * name, name=name) for name in (2, 0, 7)]
    fit = torchko.calibrate_joint(experiments, OWN_OFFSET, method="ls")
    assert list(fit.params) == ["slope", "offset[2]", "offset[0]", "offset[7]"]
    offset = np.polyfit(X, Y, 1)[1]
    for asked, name in [(2, 2), (0, 0), (7, 7), (np.int64(1), 0)]:  # 1 is no name, so a position
        close(fit.predict([0.0], experiment=asked).mean, [offset + 10 * name], 1e-6)


def test_numpy_dates_label_groups_as_dates():
    days = np.array(["2020-01-02", "2020-01-01"] * 6, dtype="datetime64[ns]")
    fit = fit_line(OWN_OFFSET, groups=days)
    assert list(fit.params) == ["slope", "offset[2020-01-01]", "offset[2020-01-02]"]
    for label in (days[0], "2020-01-02"):
        close(fit.predict([0.0], experiment=label).mean, [fit.params["offset[2020-01-02]"]])


@pytest.mark.parametrize(
    "groups",
    [
        np.ma.masked_array([1, 2] * 6, np.arange(12) == 3),
        [1, 2, 1, pd.NA] + [1, 2] * 4,
        np.array(["2020", "2021", "2020", "NaT"] + ["2020", "2021"] * 4, dtype="datetime64[ns]"),
    ],
)
def test_a_missing_label_is_refused(groups):
    with pytest.raises(ValueError, match="no label in row 3"):
        fit_line(groups=groups)


@pytest.mark.parametrize(
    "bounds",
    [
        ([0, 0], [5, 5]),
        ((0, 0), (5, 8)),
        (np.zeros(2), np.full(2, np.inf)),
        (0, np.inf),
        [[0] * 3] * 2,
    ],
)
def test_bounds_in_the_form_of_scipy_are_refused(bounds):
    with pytest.raises(ValueError, match=r"list\(zip\(lows, highs\)\)"):
        fit_line(None, bounds=bounds)


def test_two_pairs_are_still_two_pairs():
    close(fit_line(bounds=([None, None], np.array([0, 5]))).theta, np.polyfit(X, Y, 1), 1e-6)
    assert fit_line(None, bounds=[(0, 5), (1, 1)]).params["offset"] == 1


def test_parameters_of_lmfit_keep_their_meaning():
    lmfit = pytest.importorskip("lmfit")
    held = lmfit.create_params(slope=1, offset={"value": 1, "vary": False})
    close(fit_line(held).theta, [X @ (Y - 1) / (X @ X), 1], 1e-6)

    limited = lmfit.create_params(slope={"value": 1, "max": 1.5}, offset=1)
    for bounds, highest in [(None, 1.5), ({"slope": (0, 3)}, 1.5), ({"slope": (0, 1.2)}, 1.2)]:
        with pytest.warns(torchko.CalibrationWarning, match="on a bound"):
            close(fit_line(limited, bounds=bounds).params["slope"], highest, 1e-6)

    with pytest.raises(ValueError, match="into the simulator"):
        fit_line(lmfit.create_params(slope=1, offset={"expr": "slope / 2"}))
    with pytest.raises(TypeError, match="only its value"):
        fit_line([Param(held["slope"]), 1])


@pytest.mark.parametrize("unit", [1e-25, 1, 1e25])
def test_a_prior_in_float32_holds_in_any_units(unit):
    priors = {"slope": Normal(2.05 * unit, 0.01 * unit)}
    theta0 = {"slope": None, "offset": Param(unit, fixed=True)}
    fit = fit_line(theta0, Y * unit, noise_std=0.1 * unit, priors=priors)
    precision = X @ X / 0.1**2 + 1 / 0.01**2
    close(fit.params["slope"] / unit, (X @ (Y - 1) / 0.1**2 + 2.05 / 0.01**2) / precision, 1e-5)
    close(fit.stderr[0] / unit, precision**-0.5, 1e-5)


@pytest.mark.parametrize(
    ("prior", "is_rounded"),
    [
        (Normal(2459000.123, 0.001), True),
        (Normal(2459000.123, 0.5), True),
        (Uniform(2459000.1, 2459001.3), True),
        (Normal(torch.tensor(2459000.123, dtype=torch.float64), 0.001), False),
        (Normal(2459000.123, 10), False),
        (Gamma(1e-3, 1e-3), False),
        (LogNormal(0, 100), False),
    ],
    ids=str,
)
def test_a_prior_that_float32_has_moved_is_noticed(prior, is_rounded):
    found = parse_priors({"date": prior}, {"date": 2459000.5}, None).diagnostics
    assert [warning.code for warning in found] == (["rounded_prior"] if is_rounded else [])


def test_a_joint_prior_that_float32_has_moved_is_noticed():
    prior = Independent(Normal(torch.tensor([1.0, 2459000.123]), 0.001), 1)
    (found,) = parse_priors(prior, {"depth": None, "date": None}, None).diagnostics
    assert "prior of date is" in found.message


def test_compare_refuses_only_the_methods_that_need_noise():
    comparison = torchko.compare(line, X[::2], np.sin(X[::2]), [1, 1], folds=2, lam=0)
    assert {"ko", "ls"} <= comparison.fits.keys()
    assert "lam=0" in comparison.refused["sgasp"]
    with pytest.raises(ValueError, match="lam must be"):
        torchko.compare(line, X, Y, [1, 1], lam=-1)


@pytest.mark.parametrize("name", ["weights", "noise_std", "noise_cov", "groups"])
def test_calibrate_joint_says_where_an_option_belongs(name):
    with pytest.raises(TypeError, match=f"{name}.*Experiment"):
        torchko.calibrate_joint([Experiment(line, X, Y)], [1, 1], **{name: X})


def test_only_the_size_of_the_noise_is_called_given():
    with pytest.warns(torchko.CalibrationWarning):
        fit = fit_line(noise_std=0.1, noise="ar1")
    assert "noise std 0.1 (given), AR(1) with rho" in str(fit)


def test_a_joint_prior_on_the_log_scale_has_the_mode_of_the_logarithm():
    prior = LogNormal(torch.tensor([0.5, -1.0], dtype=torch.float64), 0.8)
    theta0 = [Param(1, log=True), Param(1, log=True)]
    fit = fit_line(theta0, priors=prior, noise_std=1e6)  # the data say nothing
    close(fit.theta, np.exp([0.5, -1.0]), 1e-4)


@pytest.mark.parametrize("bound", [0.1, 0.3, 3.0, 10.0, 1e-7, 1e9])
def test_a_parameter_on_the_log_scale_cannot_pass_its_bounds_by_rounding(bound):
    theta0 = [Param(2 * bound, bounds=(bound, None), log=True)]
    theta0 += [Param(bound / 2, bounds=(None, bound), log=True)]
    parameters = parse_priors(None, theta0, None)
    corner = torch.tensor([parameters.free.lower[0], parameters.free.upper[1]])
    lowest, highest = parameters.to_physical(corner).tolist()
    assert highest <= bound <= lowest
    close([lowest, highest], [bound, bound], 1e-13)


def test_chi_square_uses_the_given_error_bars_even_for_an_outlier():
    y = Y + 3 * (np.arange(12) == 5)
    fit = fit_line(y=y, noise_std=0.1, noise="student")
    expected = np.sum(((y - line(X, **fit.params)) / 0.1) ** 2)
    assert f"chi-square {expected:.6g} on 10 degrees" in str(fit)


def test_a_rounded_prior_is_a_warning_of_the_fit():
    priors = {"offset": Normal(2459001.123, 0.001)}
    with pytest.warns(torchko.CalibrationWarning, match="too narrow for float32"):
        fit_line({"slope": 1, "offset": None}, Y + 2459000, priors=priors)
