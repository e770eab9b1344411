"""Doubtful results warn, and show in the summary."""

import re
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from reference import ROOT, close, line, wave, wave_data
from scipy import stats

import torchko


def doubtful(match, *args, **options):
    with pytest.warns(torchko.CalibrationWarning) as caught:
        fit = torchko.calibrate(*args, **options)
    assert any(match in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}
    assert match in " ".join(str(fit).split())
    return fit


@pytest.mark.parametrize("start", [60, 600])
def test_a_time_constant_that_runs_off_has_no_error(start):
    x = np.arange(96.0)
    y = 20 - 0.01 * x - 1e-5 * x**2 + np.random.default_rng(0).normal(0, 0.01, 96)

    def cooling(x, level, excess, tau):
        return level + excess * torch.exp(-x / tau)

    fit = doubtful("level, excess, tau", cooling, x, y, [20, 5, start], method="ls")
    assert fit.stderr.isinf().all()


def test_active_bound():
    x, y = wave_data()
    fit = doubtful("on a bound for a,", wave, x, y, bounds={"a": (0, 1.5), "b": (1, 2)})
    held = torchko.calibrate(lambda x, t: 1.5 * torch.sin(t[0] * x), x, y, [1.5])
    assert fit.params["a"] == 1.5
    assert fit.converged
    close(fit.theta[1], held.theta[0])


def test_parameters_that_cannot_be_told_apart():
    x, y = wave_data()
    fit = doubtful(
        "cannot tell apart a, c:",
        lambda x, t: t[0] * t[2] * x + t[1],
        x,
        y,
        {"a": 1, "b": 1, "c": 1},
    )
    assert fit.stderr.isinf().tolist() == [True, False, True]
    assert fit.predict([1.0]).std.isfinite().all()


def test_a_parameter_with_no_effect():
    doubtful("do not determine theta_2", wave, *wave_data(), [1, 1.3, 5])


def test_too_few_observations():
    fit = doubtful("n <= p", line, [0, 1], [1, 3], [0, 0])
    close(fit.theta, [1, 2])
    assert fit.stderr.isinf().all()
    assert fit.predict([2]).std.isinf().all()


def test_optima_that_fit_equally_well():
    doubtful(
        "equally well", lambda x, t: t[0] ** 2 * torch.sin(1.5 * x), *wave_data(), bounds=[(-3, 2)]
    )


def test_no_convergence():
    def walled(x, theta):
        return wave(x, theta) + (torch.nan if theta[0] > 1.2 else 0)

    assert not doubtful("did not converge", walled, *wave_data(), [1, 1.5]).converged


def test_a_perfect_fit_raises_no_doubt():
    x = np.linspace(0, 3, 20)
    fit = torchko.calibrate(wave, x, 2 * np.sin(1.5 * x), bounds=[(0, 5), (1, 2)])
    close(fit.theta, [2, 1.5], 1e-13)
    assert fit.converged


def test_a_prediction_that_is_not_finite_warns():
    fit = torchko.calibrate(lambda x, t: t[0] * x.sqrt(), *wave_data(), [1])
    with pytest.warns(torchko.CalibrationWarning, match="row 1"):
        fit.predict([1, -1])


@pytest.mark.parametrize(("columns", "warns"), [([0], False), ([1], True)])
def test_a_kernel_whose_lengthscale_was_never_set(columns, warns):
    x, y = wave_data()
    options = {"kernel": gpytorch.kernels.MaternKernel(), "active_dims": columns}
    with warnings.catch_warnings(action="ignore", category=torchko.CalibrationWarning):
        fit = torchko.calibrate(
            lambda x, theta: wave(x[:, 0], theta), np.c_[x, 1000 * x], y, [2, 1.5], **options
        )
    assert any(found.code == "unset_lengthscale" for found in fit.diagnostics) == warns


def test_the_manual_lists_each_code_under_its_severity():
    package = Path(torchko.__file__).parent
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    listed = dict(zip(["warning", "note"], page.split("\n## Notes\n")))
    sources = [
        path for path in package.rglob("*.py") if "cli" not in path.relative_to(package).parts
    ]
    source = "".join(path.read_text("utf-8") for path in sources)
    found = set(re.findall(r'Diagnostic\.(warning|note)\(\s*"(\w+)"', source))
    assert {("warning", "on_bound"), ("note", "outliers")} < found
    assert [code for severity, code in found if f"| `{code}` |" not in listed[severity]] == []


@pytest.mark.parametrize(("chance", "warns"), [(0.9e-3, True), (1.1e-3, False)])
def test_error_bars_are_doubted_by_a_chi_square_test(chance, warns):
    x, y = np.arange(6.0), np.array([0.1, 1.3, 1.8, 3.4, 3.7, 5.2])
    squares = np.polyfit(x, y, 1, full=True)[1].item()
    std = np.sqrt(squares / stats.chi2.isf(chance, 6 - 2))
    with warnings.catch_warnings(action="ignore", category=torchko.CalibrationWarning):
        fit = torchko.calibrate(lambda x, a, b: a + b * x, x, y, [1, 1], noise_std=std, method="ls")
    assert any(found.code == "excess_residuals" for found in fit.diagnostics) == warns


def test_the_noise_of_a_group_does_not_pay_for_the_parameters_of_others():
    """Each group has 4 values for 2 parameters, though there are 5 parameters in all."""
    x = np.tile(np.arange(4.0), 4)
    groups = np.repeat(np.arange(4), 4)
    y = groups + 2 * x + np.random.default_rng(0).normal(0, 0.1, 16)
    theta0 = {"a": torchko.Param(1, per_experiment=True), "b": 1}
    assert not torchko.calibrate(lambda x, a, b: a + b * x, x, y, theta0, groups=groups).warnings
