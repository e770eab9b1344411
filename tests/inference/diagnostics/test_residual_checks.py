"""The notes on outliers, growing spread and serial correlation."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchko
from torchko.cli.main import main
from torchko.inference.uncertainty.held_out import MeasuredRows, RowDeletion
from torchko.results.fit import solution_of

CODES = {"outliers", "growing_spread", "serial_correlation"}


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def truth(x):
    """The simulator misses the residue."""
    return 3.5 * np.exp(-1.7 * x) + 0.3


def notes(x, y, simulator=decay, theta0=(3, 1), **options):
    fit = torchko.calibrate(simulator, x, y, theta0, **options)
    return {found.code: found.message for found in fit.diagnostics if found.code in CODES}


def noisy(kind, count, seed):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 3, count)
    noise = 0.03 * rng.normal(size=count)
    if kind == "outliers":
        noise[rng.choice(count, count // 20, replace=False)] += 0.3 * rng.choice([-1, 1])
    if kind == "growing_spread":
        noise *= truth(x)
    if kind == "serial_correlation":
        noise = lfilter([1], [1, -0.6], noise)
    return x, truth(x) + noise


@pytest.mark.parametrize("repeats", [1, 3])
def test_deleting_rows_matches_dense_algebra(repeats):
    rng = np.random.default_rng(0)
    x = rng.permutation(np.repeat(np.linspace(0, 3, 24 // repeats), repeats))
    y = truth(x) + 0.1 * rng.normal(size=24)
    weights = rng.uniform(0.5, 2, 24)
    fit = torchko.calibrate(decay, x, y, [3, 1], weights=weights, lam=0.01, nu=0.5, lengthscale=1)
    solution = solution_of(fit)
    place = solution.problem.experiments[0].outputs[0].place
    rows = MeasuredRows(place, torch.tensor(y), torch.tensor(weights))
    deletion = RowDeletion(solution.outputs[0], solution.linearisation.augmented[0], rows)
    deletion.delete(5)
    deletion.delete(11)

    height, rate = fit.theta.tolist()
    curve = np.exp(-rate * x)
    residual = y - height * curve
    trend = np.c_[curve, x * curve]
    matrix = np.exp(-abs(x - x[:, None])) + np.diag(24 * 0.01 / weights)
    kept = np.setdiff1d(range(24), [5, 11])
    for row in kept:
        others = kept[kept != row]
        system = np.block(
            [[matrix[np.ix_(others, others)], trend[others]], [trend[others].T, np.zeros((2, 2))]]
        )
        border = np.r_[matrix[others, row], trend[row]]
        gain = np.linalg.solve(system, border)
        error = residual[row] - gain[:-2] @ residual[others]
        variance = matrix[row, row] - gain @ border
        padded = np.r_[residual[others], 0, 0]
        misfit = padded @ np.linalg.solve(system, padded) + error**2 / variance
        assert deletion.errors[row].item() == pytest.approx(error)
        assert deletion.standardised[row].item() == pytest.approx(
            error / np.sqrt(variance * misfit / 20)
        )
    assert deletion.predictable.nonzero()[:, 0].tolist() == kept.tolist()


@pytest.mark.parametrize(
    ("kind", "option"),
    [("outliers", "student"), ("growing_spread", "proportional"), ("serial_correlation", "ar1")],
)
@pytest.mark.parametrize("count", [200, 3000])
def test_each_kind_of_noise_gets_its_own_note_in_any_units(kind, option, count):
    x, y = noisy(kind, count, 0)
    found = notes(1e6 * x, 1e-9 * y, theta0=(3e-9, 1e-6))
    assert set(found) == {kind}
    assert f'noise="{option}"' in found[kind]


def test_a_growing_spread_is_found_on_a_sample_of_large_data():
    assert set(notes(*noisy("growing_spread", 60_000, 0))) == {"growing_spread"}


@pytest.mark.study
def test_a_wrong_simulator_with_plain_noise_seldom_gets_a_note():
    assert sum(bool(notes(*noisy("plain", 40, seed))) for seed in range(60)) <= 2


@pytest.mark.parametrize("options", [{}, {"method": "ls"}, {"groups": ["b", "a"] * 30}])
def test_outliers_are_named_by_the_rows_that_were_given(options):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 60)
    y = 2 * np.exp(-0.7 * x) + rng.normal(0, 0.02, 60)
    y[[4, 12, 40]] += [1.4, -1.1, 0.9]
    y[[0, 7]] = np.nan
    assert "in rows 4, 12, 40 (" in notes(x, y, nan_policy="omit", **options)["outliers"]


def test_the_parameters_of_other_groups_do_not_hide_an_outlier():
    x = np.tile(np.linspace(0, 3, 12), 11)
    groups = np.repeat(np.arange(11), 12)
    y = (2 + groups / 10) * np.exp(-x) + np.random.default_rng(0).normal(0, 0.02, len(x))
    y[7] += 0.5
    theta0 = {"height": torchko.Param(2, per_experiment=True), "rate": 1}
    found = notes(x, y, theta0=theta0, groups=groups, method="ls")
    assert "in row 7 (" in found["outliers"]


def test_gross_outliers_where_the_signal_is_large_are_no_growing_spread():
    x = np.linspace(0, 4, 100)
    y = 2 * np.exp(-0.7 * x) + np.random.default_rng(0).normal(0, 0.02, 100)
    y[[3, 11, 20]] += [1.4, -1.1, 0.9]
    found = notes(x, y)
    assert set(found) == {"outliers"}
    assert "in rows 3, 11, 20 (" in found["outliers"]


def test_an_outlier_in_exact_data_is_the_only_one():
    x = np.linspace(0, 4, 30)
    y = 2 * x + 1
    y[9] += 1
    found = notes(x, y, lambda x, theta: theta[0] * x + theta[1], method="ls")
    assert "in row 9 (" in found["outliers"]


def test_weights_that_explain_the_spread_leave_no_note():
    x, y = noisy("growing_spread", 200, 0)
    assert not notes(x, y, weights=truth(x) ** -2)


def test_the_command_line_can_follow_the_note(tmp_path, capsys):
    table = tmp_path / "decay.csv"
    np.savetxt(table, np.c_[noisy("outliers", 60, 0)], delimiter=",", header="t,c", comments="")
    words = ["calibrate", str(table), "--x", "t", "--y", "c", "--model", "a*exp(-k*t)"]
    words += ["--param", "a=3", "--param", "k=1"]
    assert main(words) == 0
    assert "--noise student" in " ".join(capsys.readouterr().out.split())

    saved = tmp_path / "decay.torchko"
    assert main([*words, "--noise", "student", "--save", str(saved)]) == 0
    assert "show outliers" not in " ".join(capsys.readouterr().out.split())
    assert main(["predict", str(saved), str(table), "--adaptive"]) == 0
    x, mean = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",").T[:2]
    assert np.sqrt(np.mean((mean - truth(x)) ** 2)) < 0.03
