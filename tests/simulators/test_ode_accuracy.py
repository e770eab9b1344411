"""`from_ode` against closed forms: doses, brief switches, sizes far apart, and its own error."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from reference import close, double
from scipy import integrate, special

import torchko


def untraceable(rhs):
    return lambda t, state, theta: (float(state[0]), rhs(t, state, theta))[1]


both_routes = pytest.mark.parametrize("route", [lambda f: f, untraceable], ids=["traced", "not"])


def jacobian(function, x, theta):
    return torch.autograd.functional.jacobian(lambda k: function(double(x), k), double(theta))


def superposed(matrix, initial, doses, times):
    """Each dose on its own, by the matrix exponential."""

    def flow(ages):
        return torch.linalg.matrix_exp(ages.clamp_min(0)[:, None, None] * matrix)

    total = flow(times) @ initial
    for time, state, amount, duration in doses:
        if duration:
            given = torch.linalg.solve(matrix, flow(times - time) - flow(times - time - duration))
            total = total + amount / duration * given[..., state]
        else:
            total = total + amount * (times >= time)[:, None] * flow(times - time)[..., state]
    return total


@pytest.mark.parametrize(
    ("route", "seed"), [*((lambda f: f, seed) for seed in range(30)), (untraceable, 3)]
)
def test_random_linear_systems_under_random_doses(route, seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 5))
    flows = double(rng.exponential(size=(2, count, count)) * (rng.random((2, count, count)) < 0.6))
    losses = double(10 ** rng.uniform(-2, 2, count))
    initial = double(rng.exponential(size=count) * (rng.random(count) < 0.4))
    # In eighths, so that times coincide, and stay exact in any units.
    doses = [
        (
            rng.integers(80) / 8,
            int(rng.integers(count)),
            rng.exponential(),
            rng.choice([0, 0, 1 / 8, 3]),
        )
        for _ in range(rng.integers(1, 12))
    ]
    times = double([*rng.integers(100, size=8) / 8, doses[0][0], doses[0][0] + 0.25])
    tick = 2.0 ** rng.integers(-30, 30)
    t0 = tick * rng.choice([0, -16, 2**20])
    units = double(10 ** rng.uniform(-12, 12, count))

    def matrix(theta):
        exchange = theta[0] * flows[0] + theta[1] * flows[1]
        return exchange - (exchange.sum(0) + theta[0] * losses).diag()

    def rhs(t, state, theta):
        return units / tick * (matrix(theta) @ (state / units))

    table = [
        (t0 + tick * at, k, amount * units[k].item(), tick * long) for at, k, amount, long in doses
    ]
    solved = torchko.from_ode(route(rhs), initial * units, t0, doses=table)
    functions = (
        lambda x, theta: solved(t0 + tick * x, theta) / units,
        lambda x, theta: superposed(matrix(theta), initial, doses, x),
    )
    found, expected = (function(times, double([0.7, 1.3])) for function in functions)
    close(found, expected, 1e-6, 1e-7 * expected.abs().max().item())
    found, expected = (jacobian(function, times, [0.7, 1.3]) for function in functions)
    close(found, expected, 1e-4, 1e-5 * expected.abs().max().item())


def elimination(t, state, theta):
    return -theta[0] * state


def test_a_thousand_doses_and_the_slope_in_time():
    table = {"time": 24.0 * np.arange(1000), "state": 0, "amount": 100, "duration": 2**-10}
    solved = torchko.from_ode(elimination, [0.0], doses=table, max_steps=200)
    doses = [(time, 0, 100, 2**-10) for time in table["time"]]
    x = double([12.0, 23_000, 23_976 + 2**-11]).requires_grad_()
    found, expected = solved(x, [0.05]), superposed(double([[-0.05]]), double([0]), doses, x)
    close(found, expected, 1e-7)
    close(
        torch.autograd.grad(found.sum(), x)[0], double([0, 0, 102_400]) - expected[:, 0] / 20, 1e-6
    )


def test_a_large_batch_under_many_doses():
    doses = [(24.0 * day, 0, 100.0, 0.0) for day in range(60)]
    solved = torchko.from_ode(elimination, [0.0], doses=doses)
    rates = torch.linspace(0.01, 0.2, 8000, dtype=torch.float64)
    found = torch.vmap(lambda rate: solved(double([1439.0]), rate))(rates[:, None])
    expected = 100 * (-23 * rates).exp() * (-1440 * rates).expm1() / (-24 * rates).expm1()
    close(found.flatten(), expected, 1e-6)


ROWS = [(2.0, 0, 3.0, 0.0), (0.0, 0, 1.0, 0.0), (1.0, 0, 2.0, 4.0), (2.0, 0, 0.1, 0.0)]
FRAME = pd.DataFrame(ROWS, columns=["time", "state", "amount", "duration"])


@pytest.mark.parametrize(
    "table",
    [
        ROWS[::-1],
        FRAME,
        FRAME.iloc[::-1, ::-1],
        FRAME.to_dict("list"),
        [
            {k: v for k, v in row.items() if v or k != "duration"}
            for row in FRAME.to_dict("records")
        ],
        np.array(ROWS),
        torch.tensor(ROWS, dtype=torch.float64),
    ],
)
def test_every_form_of_a_table_gives_the_same_digits(table):
    found, expected = (torchko.from_ode(elimination, [0.0], doses=one) for one in (table, ROWS))
    assert torch.equal(found([0.0, 2, 9], [0.3]), expected([0.0, 2, 9], [0.3]))
    assert found([0.0], [0.3]).item() == 1


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("state", 1, "unknown state"),
        ("state", -1, "no index"),
        ("state", 0.5, "no index"),
        ("duration", -1, "negative duration"),
        ("duration", np.nan, "NaN or inf as its duration"),
        ("amount", np.inf, "NaN or inf as its amount"),
        ("time", -0.5, "before t0"),
    ],
)
@pytest.mark.parametrize("initial", [[0.0], lambda theta: [0.0]])
def test_a_bad_dose_is_refused_by_row(column, value, words, initial):
    table = FRAME.astype(float)
    table.loc[2, column] = value
    with pytest.raises(ValueError, match=f"{words}.* in row 2 "):
        torchko.from_ode(elimination, initial, doses=table)([1.0], [0.3])


@pytest.mark.parametrize(
    "table", [FRAME.rename(columns={"duration": "length"}), FRAME[["time", "amount"]], [1, 0, 5]]
)
def test_a_table_with_other_columns_is_refused(table):
    with pytest.raises(ValueError, match="needs the columns"):
        torchko.from_ode(elimination, [0.0], doses=table)


def test_a_dose_with_a_gradient_is_refused():
    amount = double(2.0).requires_grad_()
    for table in ([(1.0, 0, amount)], {"time": 1.0, "state": 0, "amount": amount}):
        with pytest.raises(ValueError, match="plain numbers"):
            torchko.from_ode(elimination, [0.0], doses=table)


KNOTS = double([0, 700.0, 700.001, 1000])
PULSES = {  # each with its area up to t = 1000
    "window": (lambda t: ((t > 700) & (t < 700.001)).double(), 1e-3),
    "remainder": (lambda t: (t % 300 < 1e-3).double(), 4e-3),
    "fmod": (lambda t: (t.fmod(300) < 1e-3).double(), 4e-3),
    "fraction": (lambda t: ((t.floor() == 700) & (t.frac() < 1e-3)).double(), 1e-3),
    "schedule": (lambda t: ((t - double([300, 700])).abs() < 5e-4).any().double(), 2e-3),
    "distance": (lambda t: ((t - 700).abs() < 5e-4).double(), 1e-3),
    "product": (lambda t: ((t - 700) * (700.001 - t) > 0).double(), 1e-3),
    "table": (lambda t: double([0, 0, 1, 0])[torch.searchsorted(KNOTS, t)], 1e-3),
    "index": (lambda t: ((8 * t).long() == 5601).double(), 1 / 8),
    "triangle": (lambda t: (1 - (t - 700).abs() / 1e-3).clamp(min=0), 1e-3),
    "bell": (lambda t: torch.exp(-(((t - 700) / 1e-3) ** 2)), 1e-3 * np.pi**0.5),
    "bell by product": (lambda t: torch.exp(-1e6 * (t - 700) * (t - 700)), 1e-3 * np.pi**0.5),
    "sigmoids": (lambda t: (1e4 * (t - 700)).sigmoid() * (1e4 * (700.01 - t)).sigmoid(), 1e-2),
    "crests": (lambda t: (torch.sin(t / 50) > np.cos(1e-4)).double(), 3e-2),
}


@pytest.mark.parametrize("name", PULSES)
def test_no_pulse_is_too_brief_for_a_trace(name):
    pulse, area = PULSES[name]
    solved = torchko.from_ode(lambda t, state, theta: theta[0] * pulse(t) * state, [1.0])
    close(solved([1000.0], [1 / area]), np.e, 1e-5)
    close(jacobian(solved, [1000.0], [0.0]), area, 1e-4)


def test_many_theta_each_meet_their_own_pulse():
    solved = torchko.from_ode(lambda t, s, k: [torch.exp(-(((t - k[0]) / 1e-2) ** 2))], [0.0])
    found = torch.vmap(lambda k: solved(double([1000.0]), k))(torch.linspace(9, 990, 30)[:, None])
    close(found, 1e-2 * np.pi**0.5, 1e-6)


def test_an_rhs_that_cannot_be_traced_says_once_what_it_may_miss():
    def rhs(t, state, theta):
        return [-theta[0] * state[0] + (1.0 if t < 1 else 0.0)]

    x, y = [0.5, 1, 2, 3], [0.4, 0.63, 0.24, 0.08]
    for use in (lambda f: (f(x, [1.0]), f(x, [2.0])), lambda f: torchko.calibrate(f, x, y, [1.0])):
        with pytest.warns(torchko.CalibrationWarning, match="doses.*stops") as caught:
            use(torchko.from_ode(rhs, [0.0]))
        assert len(caught) == 1
        use(torchko.from_ode(rhs, [0.0], stops=[1.0]))


@pytest.mark.parametrize("origin", [0.0, 2000.0, 1.7e9])
@pytest.mark.parametrize(
    ("route", "error"), [(lambda f: f, 1e-4), (untraceable, 1e-2)], ids=["traced", "not"]
)
def test_slopes_in_the_start_and_the_length_of_a_pulse(route, error, origin):
    def rhs(t, state, theta):
        return ((t > theta[0]) & (t <= theta[0] + theta[1])).double() - state / 8

    def closed(x, theta):
        return 8 * (torch.exp((theta[0] - x) / 8) * torch.expm1(theta[1] / 8))[:, None]

    solved = torchko.from_ode(route(rhs), [0.0], origin, stops=[origin])
    expected = jacobian(closed, [30.0], [9.3, 4.0])
    close(jacobian(solved, [origin + 30], [origin + 9.3, 4.0]), expected, error)


@pytest.mark.parametrize("theta", [[0.0, 4.0], [5.0, 0.0], [5.0, 2.0]])
def test_slopes_where_switches_coincide(theta):
    """With the start, with each other, and with another that θ does not move."""

    def rhs(t, state, theta):
        return ((t > theta[0]) & (t < theta[0] + theta[1])).double() + 3.0 * (t > 5) - state / 8

    def closed(x, theta):
        return 8 * (torch.exp((theta[0] - x) / 8) * torch.expm1(theta[1] / 8))[:, None]

    found = jacobian(torchko.from_ode(rhs, [0.0]), [30.0], theta)
    close(found, jacobian(closed, [30.0], theta), 1e-5, 1e-8)


def test_the_slope_in_a_period():
    solved = torchko.from_ode(lambda t, s, k: [(t % k[0]) * (t % k[0] < 1)], [0.0])
    close(jacobian(solved, [10.5], [2.5]), -4 * 0.5, 1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("size", [0.0, 1e-20])
def test_the_slope_in_a_pulse_of_no_size(unit, size):
    solved = torchko.from_ode(
        lambda t, s, k: unit * k * ((t > 50) & (t < 55)).double() - (s - 1) / 20, [1.0]
    )
    close(
        jacobian(solved, [100.0], [size / unit]), 20 * unit * (np.exp(-2.25) - np.exp(-2.5)), 1e-4
    )


@both_routes
@pytest.mark.parametrize("ratio", [1e-30, 1e-9, 1e30])
def test_a_state_of_any_size_beside_another(route, ratio):
    solved = torchko.from_ode(
        route(lambda t, s, k: [-s[0] / 100, ratio * s[0] - k[0] * s[1]]), [1, 0]
    )
    x = np.array([0.1, 0.5, 3])
    close(solved(x, [8.0])[:, 1], ratio * (np.exp(-x / 100) - np.exp(-8 * x)) / 7.99, 1e-6)


@pytest.mark.parametrize("decades", [5, 13, 40, 150])
def test_a_population_regrows_from_any_depth(decades):
    rate = decades * np.log(10) / 30
    solved = torchko.from_ode(lambda t, s, k: torch.where(t < 30, -k[0], k[1]) * s, [1e6])
    close(solved([60.0], [rate, rate]), 1e6, 1e-4)
    close(jacobian(solved, [60.0], [rate, rate]).flatten(), [-3e7, 3e7], 1e-3)


@both_routes
@pytest.mark.filterwarnings("ignore:rhs reads the time")
def test_an_epidemic_returns_through_two_states(route):
    """Neither state grows by itself."""

    def matrix(contact):
        return torch.stack([-1 + 0 * contact, contact, 1 + 0 * contact, -1 + 0 * contact]).view(
            2, 2
        )

    solved = torchko.from_ode(
        route(lambda t, s, k: matrix(k[0] * (t > 40)) @ s), [1, 0], stops=[40]
    )
    flows = [torch.linalg.matrix_exp(40 * matrix(double(contact))) for contact in (4.0, 0.0)]
    close(solved([80.0], [4.0])[0], (flows[0] @ flows[1])[:, 0], 1e-5)


def test_a_tiny_seed_that_takes_over():
    solved = torchko.from_ode(lambda t, s, k: [-s[0], 1e-20 * s[0] + k[0] * s[1]], [1, 0])
    close(solved([50.0], [1.0])[0, 1], 1e-20 * np.sinh(50), 1e-5)


def test_a_state_that_is_only_rounding():
    def rhs(t, s, k):
        return [-k[0] * s[0], 0.1 * s[0] + 0.2 * s[0] - 0.3 * s[0]]

    close(torchko.from_ode(rhs, [1, 0])([3.0], [1.0]), [[np.exp(-3), 0]], 1e-6, 1e-15)


@pytest.mark.parametrize("unit", [1e-12, 1.0])
def test_a_state_that_chatters_around_a_switch_is_not_solved_loosely(unit):
    solved = torchko.from_ode(lambda t, s, k: unit * k * (s < unit) - s / 10, [0.0], max_steps=300)
    close(solved([0.5], [1.0]), 10 * unit * -np.expm1(-0.05), 1e-7)
    assert solved([5.0], [1.0]).isnan().all()


@both_routes
def test_powers_of_a_state_that_washes_out(route):
    solved = torchko.from_ode(route(lambda t, s, k: [-k[0] * s[0], s[0] ** k[1]]), [1, 0])
    x = [1.0, 100, 500, 2000]
    assert (solved(x, [3.0, 0.7]) >= 0).all()
    close(solved(x, [3.0, 0.7])[-1, 1], 1 / 2.1, 1e-6)
    close(jacobian(solved, x, [3.0, 0.7])[-1, 1], [-1 / 6.3, -1 / 1.47], 1e-4)


def test_a_root_of_a_state_that_is_really_negative_is_not_hidden():
    solved = torchko.from_ode(lambda t, s, k: [-k[0], s[0].sqrt()], [1, 0], max_steps=200)
    close(solved([0.75], [1.0])[0, 1], 2 / 3 * (1 - 0.25**1.5), 1e-7)
    assert solved([1.5], [1.0]).isnan().all()


def test_a_tank_that_fills_from_empty_or_runs_dry():
    def level(x, inflow, outflow):
        share = 1 + special.lambertw(-np.exp(-1 - outflow**2 * x / inflow / 2)).real
        return (share * inflow / outflow) ** 2

    def torricelli(t, level, theta):
        return theta[0] - theta[1] * level.sqrt()

    theta, moves = np.array([1, 0.5]), 1e-5 * np.eye(2)
    expected = [(level(4, *(theta + h)) - level(4, *(theta - h))) / 2e-5 for h in moves]
    close(jacobian(torchko.from_ode(torricelli, [0.0]), [4.0], [1, 0.5]).flatten(), expected, 1e-5)
    draining = torchko.from_ode(lambda t, level, k: -k * level.sqrt(), [1.0])
    close(draining([1.0, 5.0], [1.0]), [[0.25], [0]], 1e-7, 1e-10)
    close(jacobian(draining, [1.0, 5.0], [1.0]).flatten(), [-0.5, 0], 1e-5, 1e-5)


def swing(t, state, theta):
    return [state[1], -(theta[0] ** 2) * state[0] - theta[1] * state[1]]


def closed_swing(t, theta):
    angle = (theta[0] ** 2 - theta[1] ** 2 / 4).sqrt()
    return (-theta[1] * t / 2).exp() * (
        (angle * t).cos() + theta[1] / 2 / angle * (angle * t).sin()
    )


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_a_fit_tightens_a_tolerance_that_would_move_it(rtol, tmp_path):
    x = torch.linspace(0.5, 30, 60, dtype=torch.float64)
    y = closed_swing(x, double([2, 0.05])) + double(np.random.default_rng(0).normal(0, 1e-5, 60))
    solved = torchko.from_ode(swing, [1, 0], rtol=rtol)

    def position(t, theta):
        return solved(t, theta)[:, 0]

    fit, exact = (
        torchko.calibrate(f, x, y, [1.99, 0.06], method="ls") for f in (position, closed_swing)
    )
    assert ((fit.theta - exact.theta).abs() < 0.1 * exact.stderr).all()
    close(fit.stderr, exact.stderr, 0.01)
    fit.save(tmp_path / "fit")
    close(torchko.load(tmp_path / "fit", position).predict(x).mean, exact.predict(x).mean, 0, 2e-6)


def test_the_logarithm_of_a_state_far_below_its_size():
    x = np.linspace(1, 40, 20)
    y = -x + np.random.default_rng(0).normal(0, 0.01, 20)
    solved = torchko.from_ode(elimination, [1.0])
    fit = torchko.calibrate(lambda t, k: solved(t, k)[:, 0].log(), x, y, [0.5], method="ls")
    assert abs(fit.theta.item() + x @ y / (x @ x)) < 0.1 * fit.stderr.item()


@pytest.mark.study
def test_a_fit_warns_if_no_tolerance_is_tight_enough():
    def lorenz(t, s, k):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    x = np.linspace(40, 45, 30)
    solved = torchko.from_ode(lorenz, [1, 1, 20], rtol=1e-10, max_steps=10**5)
    y = integrate.odeint(lorenz, [1, 1, 20], np.r_[0, x], (0,), tfirst=True, mxstep=10**5)[1:, 2]
    with warnings.catch_warnings(action="ignore"):
        fit = torchko.calibrate(
            lambda t, k: k[0] + solved(t, k)[:, 2], x, y, [0.0], method="ls", noise_std=0.1
        )
    assert "ode_tolerance" in [found.code for found in fit.diagnostics]


@pytest.mark.parametrize("fastest", [3.0, 1e5])
@pytest.mark.parametrize("count", [3, 20])
def test_gradients_pass_through_vmap(count, fastest):
    """Two compartments with a dose, against the closed form. At a fast rate they are stiff."""
    solved = torchko.from_ode(
        lambda t, state, theta: [-theta[0] * state[0], theta[0] * state[0] - theta[1] * state[1]],
        lambda theta: [theta[2], 0.0],
        doses=[{"time": 1.0, "state": 1, "amount": 2.0}],
    )
    times = torch.tensor([0.5, 1.5, 3.0]).double()

    def closed(theta):
        first, second = (torch.exp(-rate * times) for rate in theta[:2])
        dosed = 2 * (times > 1) * torch.exp(-theta[1] * (times - 1))
        return theta[2] * theta[0] * (first - second) / (theta[1] - theta[0]) + dosed

    factors = np.random.default_rng(0).uniform(1, 2, (count, 3))
    thetas = torch.tensor(factors * [fastest, 0.3, 5]).requires_grad_()
    found, expected = (
        torch.autograd.grad(torch.vmap(function)(thetas).square().sum(), thetas)[0]
        * thetas.detach()
        for function in (lambda theta: solved(times, theta)[:, 1], closed)
    )
    close(found, expected, 1e-5, atol=1e-5)
