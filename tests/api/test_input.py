"""What the door accepts, and what it says of the rest."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from reference import close, fall, wave, wave_data

import torchko

X, Y = wave_data(12)
GOOD = {"simulator": wave, "x": X, "y": Y, "theta0": [1, 1.3]}


def spoil(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"y": Y[:-1]}, r"\(12,\) and y has shape \(11,\)"),
        ({"x": X.reshape(3, 2, 2)}, "x must have shape"),
        ({"x": [], "y": []}, "x is empty"),
        ({"y": spoil(Y, 3, np.nan)}, "y has NaN or inf in row 3"),
        ({"x": spoil(X, 5, np.inf)}, "x has NaN or inf in row 5"),
        ({"y": np.ma.masked_array(Y, np.arange(12) == 2)}, "row 2"),
        ({"y": pd.Series([*Y[:-1], pd.NA], dtype="Float64")}, "row 11"),
        ({"y": Y + 1j}, "real numbers"),
        ({"y": pd.Series(Y).astype(str)}, "real numbers"),
        ({"x": pd.date_range("2020", periods=12)}, "real numbers"),
        ({"theta0": None}, "Give theta0"),
        ({"theta0": [1, np.nan]}, "finite"),
        ({"theta0": None, "bounds": [(0, 1), (0, None)]}, "theta_1 has an open bound"),
        ({"bounds": [(2, 3), (0, 2)]}, "theta_0 = 1, outside its bounds"),
        ({"bounds": [(0, 3)]}, "2 values but bounds has 1"),
        ({"bounds": (0, 3)}, r"one \(low, high\) pair"),
        ({"bounds": [(2, 1), (0, 2)]}, "low < high"),
        ({"theta0": {"a": 1, "b": 1}, "bounds": {"c": (0, 1)}}, r"unknown names \['c'\]"),
        ({"method": "magic"}, "method must be one of"),
        ({"lam": -1}, "lam must be"),
        ({"lam": "best"}, "lam must be one of"),
        ({"nu": 0}, "nu must be"),
        ({"lengthscale": [1, 2]}, "2 values, but x has 1"),
        ({"lengthscale": 0}, "lengthscale must be"),
        ({"starts": 0}, "starts must be"),
        ({"device": "nowhere"}, "device="),
        ({"method": "ls", "lam": 0.1}, "lam has no meaning"),
        ({"simulator": "wave"}, "must be a function"),
        ({"simulator": lambda x, t: t[0]}, r"returned shape \(\)"),
        ({"simulator": lambda x, t: x[:, None] * x * t[0]}, r"returned shape \(12, 12\)"),
        ({"simulator": lambda x, t: np.ones(len(x))}, "returned ndarray"),
        (
            {"simulator": lambda x, t: x * torch.log(-t[0])},
            "not finite at the start, theta_0 = 1, theta_1 = 1.3",
        ),
        ({"simulator": lambda x, t: t[0] * torch.sin(t[1].item() * x)}, "graph for theta_1:"),
        ({"simulator": lambda x, t: wave(x, t) + math.exp(t[0].detach())}, "graph for theta_0:"),
        (
            {"simulator": lambda x, t: wave(x, torch.tensor(t.tolist()).double())},
            "graph for theta_0, theta_1",
        ),
        (
            {"simulator": lambda x, t: t[0] * torch.sin(t[1].item() * x), "theta0": [0, 1.3]},
            "graph for theta_1:",
        ),
        ({"simulator": lambda x, t: wave(x, t).cumsum(0)}, "only on that row"),
        ({"simulator": lambda x, t: wave(x / x.max(), t)}, "only on that row"),
        ({"simulator": lambda x, t: wave(x - x[0], t)}, "only on that row"),
        ({"simulator": lambda x, t: wave(torch.tensor(X), t)}, "only on that row"),
        ({"x": np.linspace(0, 1e-4, 12), "lengthscale": 1, "lam": 1e-20}, "Raise lam"),
    ],
)
def test_bad_input_names_its_cause(change, match):
    with pytest.raises((ValueError, TypeError), match=match):
        torchko.calibrate(**(GOOD | change))


def test_a_matrix_too_large_is_refused_before_it_is_allocated():
    x = np.linspace(0, 3, 1_000_000)
    with pytest.raises(ValueError, match=r"n = 1,000,000 is too large.*GiB"):
        torchko.calibrate(wave, x, x, [1, 1], solver="dense")


@pytest.mark.parametrize(
    "convert",
    [list, pd.Series, pd.DataFrame, torch.tensor, lambda v: v[:, None], lambda v: v[::-1]],
)
def test_containers(convert):
    close(
        torchko.calibrate(wave, convert(X), convert(Y), [1, 1.3]).theta,
        torchko.calibrate(**GOOD).theta,
    )


def test_integers_and_float32_are_computed_in_float64():
    def simulator(x, theta):
        assert (x.dtype, theta.dtype, x.ndim) == (torch.float64, torch.float64, 1)
        return theta[0] * x

    fit = torchko.calibrate(
        simulator, torch.arange(1, 5), np.float32([1, 2, 2, 5]), [1], method="ls"
    )
    close(fit.theta, 31 / 30, 1e-14)


def test_names_keep_the_order_of_theta0():
    fit = torchko.calibrate(wave, X, Y, {"b": 1, "a": 1.3}, bounds={"a": (1, 2), "b": (0, None)})
    close([fit.params["b"], fit.params["a"]], torchko.calibrate(**GOOD).theta)


def test_neither_the_simulator_nor_the_caller_can_change_the_stored_data():
    def careless(x, theta):
        x += 1
        return wave(x - 1, theta)

    x, y = torch.tensor(np.sort(X)), torch.tensor(Y[np.argsort(X)])
    fit = torchko.calibrate(careless, x, y, [1, 1.3])
    close(x, np.sort(X))
    x.zero_(), y.zero_(), fit.theta.zero_(), fit.lengthscale.zero_()
    close(fit.predict([1.0]).mean, torchko.calibrate(**GOOD).predict([1.0]).mean)


def test_new_inputs_are_checked_and_matched_by_name():
    x = pd.DataFrame({"a": X, "b": X[::-1]})
    fit = torchko.calibrate(lambda x, t: x @ t, x, Y, [1, 1])
    close(fit.predict(x[["b", "a"]]).mean, fit.predict(x).mean)
    assert fit.predict(x[:0]).mean.shape == (0,)
    for bad, match in (
        (X, r"shape \(m, 2\)"),
        ([[1, np.nan]], "row 0"),
        (x.rename(columns={"a": "c"}), "columns"),
    ):
        with pytest.raises(ValueError, match=match):
            fit.predict(bad)
    with pytest.raises(ValueError, match="level"):
        fit.interval(95)


def test_a_trial_step_into_nan_is_backed_away_from():
    tried = []

    def simulator(x, theta):
        tried.append(theta[0].item())
        return torch.log(theta[0] - 50) * x

    fit = torchko.calibrate(simulator, X, np.log(0.01) * X, [100.0])
    assert min(tried) < 50
    close(fit.theta, 50.01)


def test_a_zero_under_a_square_root():
    height = np.linspace(0, 4, 9)
    close(torchko.calibrate(fall, height, np.sqrt(2 * height / 9.8), [5]).theta, 9.8)


class OnceOnly(torch.autograd.Function):
    @staticmethod
    def forward(context, z):
        context.save_for_backward(z)
        return z.sin()

    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy(
            gradient.detach().numpy() * np.cos(context.saved_tensors[0].detach().numpy())
        )


def in_place(x, theta):
    steps = x.new_ones(3, len(x))
    steps[1] = steps[0] * theta[0]
    steps[2] = steps[1] * torch.sin(theta[1] * x)
    return steps[2]


@pytest.mark.parametrize(
    "simulator",
    [
        in_place,
        lambda x, t: t[0] * OnceOnly.apply(t[1] * x),
        lambda x, t: wave(x, t) if t[0] > 0 else x,
    ],
)
def test_simulators_that_only_some_modes_of_autograd_can_follow(simulator):
    fit, expected = torchko.calibrate(simulator, X, Y, [1, 1.3]), torchko.calibrate(**GOOD)
    close(fit.theta, expected.theta)
    close(fit.cov, expected.cov, 1e-6)


def test_the_simulator_runs_no_more_often_for_more_rows():
    def calls(n):
        seen = []
        torchko.calibrate(lambda x, t: seen.append(1) or wave(x, t), *wave_data(n), [1, 1.3])
        return len(seen)

    assert calls(400) < calls(20) + 10 < 60


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        ({"x": np.arange(4).astype("datetime64[D]")}, "elapsed time"),
        ({"x": np.arange(4).astype("datetime64[D]").tolist()}, "elapsed time"),
        ({"y": np.arange(4) * 1j}, "imaginary part"),
        ({"noise_std": np.sqrt([0, 2, 3, 7])}, "count of 0"),
        ({"noise_std": np.eye(4)}, "covariance matrix"),
    ],
)
def test_refusals_give_the_remedy(change, remedy):
    data = {"x": [0, 1, 2, 3], "y": [0, 2, 3, 7]} | change
    with pytest.raises((TypeError, ValueError), match=remedy):
        torchko.calibrate(lambda x, theta: theta[0] * x, theta0=[1], **data)
