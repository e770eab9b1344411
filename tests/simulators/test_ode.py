"""`from_ode`: traces, stiff systems, forcing, and published problems."""

import importlib
import math
import re

import numpy as np
import pytest
import reference as ref
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import ROOT, close
from scipy import integrate, linalg

import torchko
from torchko.model.data.doses import Doses
from torchko.simulators.ode import explicit, generation, lsoda
from torchko.simulators.ode.recording import record
from torchko.simulators.ode.system import Course, GaveUpError
from torchko.simulators.ode.translation import translate

pytestmark = pytest.mark.filterwarnings("ignore:rhs reads the time")
quiet = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def jacobian(simulator, x, theta):
    return torch.autograd.functional.jacobian(lambda k: simulator(double(x), k), double(theta))


def untraceable(rhs):
    return lambda t, state, theta: (float(t), rhs(t, state, theta))[1]


both_routes = pytest.mark.parametrize(
    "route", [lambda rhs: rhs, untraceable], ids=["traced", "not"]
)

KNOTS = double([0, 0.5, 1, 2])
TABLE = double([[3, 1], [1, 4], [2, 2], [5, 0]])
MATRIX = double([[-1, 0, 2], [0, 0.5, 0], [1, 1, -3]])


def filled_in(t, s, k):
    rate = torch.zeros_like(s)
    rate[0] = k[0] * s[1]
    rate[1:] += s[:2].square()
    rate[2] *= k[1]
    rate[1].sub_(t)
    return rate


def interpolated(t, s, k):
    row = torch.searchsorted(KNOTS, t, right=True).clamp(1, 3)
    share = (t - KNOTS[row - 1]) / KNOTS.diff()[row - 1]
    return k[0] * s * (TABLE[row - 1] * (1 - share) + TABLE[row] * share).sum()


FUNCTIONS = {
    "arithmetic": lambda t, s, k: (2 - s) * k[0] / (1 + s) + 3 / s - (-s) ** 2 + 2 ** k[1] + t,
    "hill": lambda t, s, k: s ** k[0] / (k[1] ** k[0] + s.pow(k[0])),
    "logarithms": lambda t, s, k: s.log() + (k[0] * s).log1p() + s.log10() + s.expm1() * s.sqrt(),
    "angles": lambda t, s, k: (k[0] * s).sin() + s.cos() + (s / 3).tan() + s.atan() + s.erf(),
    "hyperbolic": lambda t, s, k: s.sinh() + s.cosh() * (k[1] * s).tanh() + (s - k[0]).sigmoid(),
    "kinks": lambda t, s, k: (s - 1).abs() + s.clamp(0.7, 1.2) + torch.relu(s - k[0]) + s.min(k[1]),
    "where": lambda t, s, k: torch.where((t > 1) & ~(t > 1.5) | (t < 0.3), s * k[0], 0.5),
    "method_where": lambda t, s, k: s.where(t > 1, k[0] * s.reciprocal()),
    "rounding": lambda t, s, k: s * (t % 0.7 + t // 0.3 + t.floor() + t.ceil() + t.round()),
    "matrices": lambda t, s, k: MATRIX @ s * k[0] + s @ (k[1] * MATRIX).T + s.dot(s) + s.diag() @ s,
    "moves": lambda t, s, k: torch.cat([s.flip(0)[:1], s.roll(1)[[0, 2]]]) * s.prod() * k.mean(),
    "differences": lambda t, s, k: torch.cat([s, k[:1]]).diff() + s[:, None].expand(3, 2).sum(1),
    "stages": lambda t, s, k: k[t.long()] * s + TABLE[(2 * t).long(), 0],
    "filled_in": filled_in,
    "interpolated": interpolated,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@given(st.integers(0, 1000))
def test_a_trace_and_its_derivatives_equal_torch(name, seed):
    function = FUNCTIONS[name]
    program = translate(record(function, double(0.1), double([1, 1, 1]), double([1, 1])))
    rng = np.random.default_rng(seed)
    time, state, theta = rng.uniform(0, 2), rng.uniform(0.1, 2, 3), rng.uniform(0.1, 2, 2)
    columns = rng.normal(size=(2, 3))

    def at(state, theta):
        return function(double(time), state, theta)

    point = (torch.tensor(state), torch.tensor(theta))
    in_state, in_theta = torch.autograd.functional.jacobian(at, point)
    expected = np.vstack([at(*point), columns @ in_state.numpy().T + in_theta.numpy().T]).ravel()
    generated = generation.sensitivities(program)
    unknowns = np.r_[state, columns.ravel()]
    close(generated.at(theta)(time, unknowns), expected, 1e-10, 1e-12)
    close(generated.over(1, np.float64(time), unknowns, theta)[0], expected, 1e-10, 1e-12)


def decay_note(rhs, initial=(2.0,)):
    x = np.linspace(0.2, 3, 8)
    y = 2 * np.exp(-0.7 * x) + 1e-3 * np.cos(9 * x)
    fit = torchko.calibrate(torchko.from_ode(rhs, initial), x, y, [1.0], method="ls")
    exact = torchko.calibrate(lambda x, k: 2 * torch.exp(-k[0] * x), x, y, [1.0], method="ls")
    close(fit.theta, exact.theta, 1e-6)
    close(fit.stderr, exact.stderr, 1e-4)
    assert fit.converged
    (note,) = [found.message for found in fit.diagnostics if found.code == "ode_route"]
    return note


def through_an_alias(t, s, k):
    rate = torch.tensor([[0.0]], dtype=torch.float64)
    rate[0][0] = -k[0] * s[0]
    return rate


@pytest.mark.parametrize(
    ("rhs", "words"),
    [
        (lambda t, s, k: -k * s, "traced, .* from its sensitivities"),
        (lambda t, s, k: torch.tensor([-k[0] * s[0]]), "from its sensitivities"),
        (lambda t, s, k: -k * s * (s > 0), "differences, since the state or theta moves a switch"),
        (lambda t, s, k: -k * s if t < 9 else 0, r"Python value from a tensor \(bool\)"),
        (lambda t, s, k: -s * math.exp(k.log()[0]), r"\(float\)"),
        (lambda t, s, k: [-k.tolist()[0] * s[0]], r"\(tolist\)"),
        (lambda t, s, k: -k * s.cumsum(0), "it calls cumsum"),
        (lambda t, s, k: torch.add(0 * s, k * s, alpha=-1), "add in a way that is not known"),
        (lambda t, s, k: -k * s * len(s[s > 0]), "a mask that varies"),
        (lambda t, s, k: -k * s.roll([t.long()]), "roll in a way"),
        (through_an_alias, "its trace gave other values"),
    ],
)
def test_the_fit_says_which_route_ran_and_why(rhs, words):
    assert re.search(words, decay_note(rhs))


def test_an_initial_state_that_cannot_be_traced():
    note = decay_note(lambda t, s, k: -k * s, lambda k: [2 + 0 * k.item()])
    assert "initial cannot be traced" in note


def test_an_initial_state_that_its_trace_misreads():
    def initial(k):
        start = torch.ones(2, dtype=torch.float64)
        start[1:].mul_(k[1])  # through a view, so that the trace takes `start` for a constant
        return start

    solved = torchko.from_ode(lambda t, s, k: -k[0] * s, initial)
    close(jacobian(solved, [2.0], [0.5, 3.0])[0, 1], [-6 / math.e, 1 / math.e], 1e-4)


def test_sensitivities_keep_the_digits_of_a_state_far_smaller_than_the_others():
    unit = 1e-9
    solved = torchko.from_ode(lambda t, s, k: [k[0], unit * torch.sin(20 * (s[0] - 1))], [1, 0])
    speed = double([1.0]).requires_grad_()
    found = solved([2.0], speed)[0, 1] / unit
    expected = (1 - torch.cos(40 * speed[0])) / (20 * speed[0])
    close(found.detach(), expected.detach(), 1e-5)
    close(torch.autograd.grad(found, speed)[0], torch.autograd.grad(expected, speed)[0], 1e-4)


def test_a_changed_closure_is_never_missed():
    dose = {"time": 1.0, "table": torch.zeros(10, dtype=torch.float64), "start": 0.0}

    def rhs(t, state, theta):
        return [theta[0] * (t > dose["time"]) + dose["table"][t.long()]]

    solved = torchko.from_ode(rhs, lambda theta: [dose["start"] * theta[0]])
    close(solved([10.0], [2.0]), 18)
    dose["time"] = 1.001
    close(solved([10.0], [2.0]), 17.998)
    dose["table"][7] = 5
    close(solved([10.0], [2.0]), 22.998)
    dose["start"] = 3.0
    close(jacobian(solved, [10.0], [2.0]), 11.999)


def test_a_closure_that_changes_between_a_run_and_its_gradient():
    dose = {}
    solved = torchko.from_ode(lambda t, s, k: dose["rate"] - k * s, lambda k: [dose["rate"]])

    def with_dose(x, theta, rate):
        dose["rate"] = rate
        return solved(x, theta)

    def closed(x, k):
        return 4 * ((1 - 1 / k) * (-k * x).exp() + 1 / k)[:, None]

    def both(x, theta):
        return with_dose(x, theta, 1.0) + with_dose(x, theta, 3.0)

    point = (double([0, 2]), double([0.4]))
    for found, expected in zip(
        *(torch.autograd.functional.jacobian(f, point) for f in (both, closed))
    ):
        close(found, expected, 1e-6, 1e-12)


def built_inside(x, theta):
    """θ reaches the equation and its start behind the adapter's back."""
    return torchko.from_ode(lambda t, s, _: -theta[1] * s, theta[:1].tolist())(x, theta)[:, 0]


def test_an_ode_that_is_built_inside_the_simulator():
    x = np.linspace(0.2, 3, 8)
    y = 2 * np.exp(-0.7 * x) + 0.01 * np.cos(9 * x)
    fits = [
        torchko.calibrate(simulator, x, y, [1, 1], method="ls")
        for simulator in (built_inside, lambda x, k: k[0] * torch.exp(-k[1] * x))
    ]
    close(fits[0].theta, fits[1].theta, 1e-6)
    close(fits[0].stderr, fits[1].stderr, 1e-4)
    assert "failed its check" in str(fits[0])
    mean = torchko.SimulatorMean(lambda x, theta: built_inside(x[:, 0], theta), [1, 1])
    mean(double([[1.0]])).sum().backward()
    assert mean.raw_theta.grad.abs().min() > 0.1


@both_routes
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_stiff_system_and_its_jacobian_match_the_matrix_exponential(route, unit):
    def matrix(theta):
        return torch.stack([-theta[0], theta[1], theta[0], -theta[1] - 0.3]).reshape(2, 2)

    def closed(x, theta):
        return unit * torch.linalg.matrix_exp(x[:, None, None] * matrix(theta))[:, :, 0]

    solved = torchko.from_ode(route(lambda t, s, k: matrix(k) @ s), [unit, 0])
    x, theta = [1e-6, 0.1, 5], [2e6, 5e5]
    expected = [unit * linalg.expm(time * matrix(double(theta)).numpy())[:, 0] for time in x]
    close(solved(x, theta), expected, 1e-6)
    # Differences magnify the rounding of rates that nearly cancel.
    error = 1e-3 if route is untraceable else 1e-5
    close(jacobian(solved, x, theta), jacobian(closed, x, theta), error)


@both_routes
def test_robertson_over_eleven_decades(route):
    def rhs(t, s, k):
        first, second, third = k[0] * s[0], k[1] * s[1] ** 2, k[2] * s[1] * s[2]
        return [third - first, first - second - third, second]

    x, rates = np.geomspace(1e-3, 1e8, 6), [0.04, 3e7, 1e4]
    peer = integrate.solve_ivp(
        rhs, (0, 1e8), [1, 0, 0], "Radau", x, args=(rates,), rtol=1e-8, atol=1e-18
    )
    close(torchko.from_ode(route(rhs), [1, 0, 0])(x, rates), peer.y.T, 1e-4)


@both_routes
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_brief_dose_into_a_system_at_rest(route, unit):
    def rhs(t, s, k):
        return [1e3 * unit * ((t > 24.01) & (t < 24.011)).double() - k[0] * s[0]]

    found = torchko.from_ode(route(rhs), [0], stops=[24.0105])([48.0], [0.1])
    close(found, unit * np.exp(-2.39895), 1e-5)


@both_routes
def test_a_state_sets_off_the_rate_of_another(route):
    rhs = route(lambda t, s, k: [k[0], k[1] * (s[0] > 2).double()])
    solved = torchko.from_ode(rhs, [1, 0], max_steps=500)
    close(solved([3.0], [1.0, 1e3]), [[4, 2e3]], 1e-5)
    close(solved([3.0], [1.0, 1e9]), [[4, 2e9]], 1e-5)


@pytest.mark.parametrize("end", [20.0, 50, 100, 300])
def test_a_root_of_a_state_that_fades_away(end):
    solved = torchko.from_ode(lambda t, s, k: [-k[0] * s[0], s[0] ** 1.5], [1, 0])
    close(solved([end], [1.0])[0, 1], 2 / 3, 1e-6)


def test_a_hill_term_at_a_state_of_zero():
    solved = torchko.from_ode(lambda t, s, k: [1.0, s[0] ** k[0]], [0, 0])
    close(jacobian(solved, [1.0], [1.5])[0, 1], -1 / 2.5**2, 1e-6)


@both_routes
def test_a_table_of_forcing_is_not_read_past_its_end(route):
    rain = torch.tensor(np.random.default_rng(0).gamma(0.3, 5, 12) * (np.arange(12) % 3 == 1))
    solved = torchko.from_ode(route(lambda t, s, k: [rain[t.long()] - k[0] * s[0]]), [0.0])

    def closed(x, k):
        ages = 11 - torch.arange(12.0)
        return (rain * (-k * ages).exp() * (1 - (-k).exp()) / k).sum().reshape(1, 1)

    close(solved([12.0], [0.3]), closed(None, double([0.3])), 1e-6)
    close(jacobian(solved, [12.0], [0.3]), jacobian(closed, [12.0], [0.3]), 1e-4)


@pytest.mark.parametrize("count", [3, 60])
def test_many_theta_with_one_that_blows_up(count):
    solved = torchko.from_ode(lambda t, s, k: k[0] * s**2, lambda k: k[1:], max_steps=300)
    thetas = torch.tensor(np.random.default_rng(0).uniform([-2, 0.5], [0.5, 1], (count, 2)))
    expected = thetas[:, 1] / (1 - thetas.prod(1))
    run = torch.vmap(lambda theta: solved(double([1.0]), theta)[0, 0])
    close(run(thetas), expected, 1e-6)
    thetas[1, 0] = 5
    found = run(thetas)
    assert found.isnan().nonzero().tolist() == [[1]]
    close(found[2:], expected[2:], 1e-6)


@both_routes
def test_a_solve_that_gives_up_says_so(route):
    solved = torchko.from_ode(route(lambda t, s, k: k * s**2), [1.0], max_steps=300)
    with pytest.raises(ValueError, match=r"gave up near t = 0\.(5|49999).* at the start, k = 2"):
        torchko.calibrate(lambda t, k: solved(t, k)[:, 0], [0.1, 0.4, 1], [1, 2, 3], {"k": 2})


def test_the_explicit_method_keeps_to_its_course():
    seen = []

    def rate(time, states):
        seen.append(time.item())
        return states**2 * double([[-1], [0.05]])

    initial = torch.ones(2, 1, dtype=torch.float64)
    limits = (Doses.parse(None, 3.0), 1, 1e-8, 1e-2, 500)
    course = Course(np.array([3, 4, 13.0]), np.array([5.0, 99]), *limits)
    found = explicit.integrate(rate, initial, course, np.full((2, 1), 1e-2)).solution
    close(found[..., 0], [[1, 1], [1 / 2, 1 / 0.95], [1 / 11, 2]], 1e-6)
    assert 12.99 < max(seen) <= 13
    with pytest.raises(GaveUpError, match=r"near t = (23|22\.9)"):
        course = Course(np.array([3, 30.0]), np.empty(0), *limits)
        explicit.integrate(rate, initial, course, np.full((2, 1), 1e-2))


def test_a_system_too_large_for_a_band():
    rates = torch.linspace(0.5, 2, 6000, dtype=torch.float64)
    solved = torchko.from_ode(lambda t, s, k: -k * rates * s, torch.ones(6000))
    close(solved([1.0], [0.7])[0], (-0.7 * rates).exp(), 1e-6)


@pytest.fixture
def petab(monkeypatch):
    ref.outside("boehm")
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    return importlib.import_module("petab")


@quiet
@pytest.mark.study
def test_boehm_from_its_bounds(petab):
    fit = petab.boehm_fit(starts=40)  # about one start in eight leads there
    assert 138.2 < -fit.log_likelihood < 138.3
    assert fit.converged


@quiet
@pytest.mark.study
def test_crauste_from_near_its_optimum(petab):
    fit = petab.crauste_fit(2)
    assert 190.9 < -fit.log_likelihood < 191.0
    assert fit.converged


def two_decays(t, state, theta):
    return [-theta[0] * state[0], -theta[1] * state[1]]


@quiet
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_bare_ode_fits_as_its_closed_form_with_every_kind_of_parameter(unit):
    def closed(t, theta):
        return theta[2] * torch.exp(-t[:, None] * theta[:2])

    rng = np.random.default_rng(0)
    times = rng.uniform(0.1, 3, 24) * unit
    y = closed(double(times), double([0.7 / unit, 1.5 / unit, 2])).numpy()
    y += 0.02 * rng.normal(size=y.shape)
    theta0 = {
        "slow": torchko.Param(1 / unit, log=True, per_experiment=True),
        "fast": torchko.Param(1.5 / unit, fixed=True),
        "amount": 1.0,
    }
    solved = torchko.from_ode(two_decays, lambda theta: [theta[2], theta[2]])
    found, expected = (
        torchko.calibrate(f, times, y, theta0, method="ls", groups=np.arange(24) % 2)
        for f in (solved, closed)
    )
    assert "its sensitivities" in str(found)
    np.testing.assert_allclose(found.theta, expected.theta, rtol=1e-5)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-5)


@pytest.fixture
def solves(monkeypatch):
    """The number of unknowns in each call of the solver."""
    sizes = []

    def counted(rate, initial, *args, **kwargs):
        sizes.append(len(initial))
        return integrate.odeint(rate, initial, *args, **kwargs)

    monkeypatch.setattr(lsoda, "odeint", counted)
    return sizes


def test_a_value_and_its_jacobian_take_one_solve(solves):
    found = jacobian(torchko.from_ode(two_decays, [1, 1]), [2.0], [0.5, 1.5])
    np.testing.assert_allclose(found[0], np.diag(-2 * np.exp([-1, -3])), rtol=1e-6)
    assert solves == [6]


@quiet
def test_the_bend_of_a_weak_parameter_is_not_taken_for_noise(solves):
    def rhs(t, state, theta):
        weak = theta[1] + torch.exp(20 * (theta[1] - 1)) / 20  # bends only near the optimum
        return -(theta[0] + 0.02 * weak * t) * state

    times = np.linspace(0.1, 3, 20)
    y = np.exp(-times - 0.0105 * times**2) + 1e-5 * np.cos(9 * times)
    fit = torchko.calibrate(torchko.from_ode(rhs, [1.0]), times, y, [1.2, 0.5], method="ls")
    np.testing.assert_allclose(fit.theta, [1, 1], rtol=0.02)
    last_jacobian = max(place for place, size in enumerate(solves) if size > 1)
    assert solves[last_jacobian + 1 :] == [1]  # at a tighter tolerance


@quiet
@pytest.mark.parametrize("seed", range(3))
def test_no_solves_are_spent_below_the_tolerance_of_the_solver(solves, seed):
    def robertson(t, state, rates):
        a, b, c = state
        first, second, third = rates[0] * a, rates[1] * b * b, rates[2] * b * c
        return [third - first, first - second - third, second]

    simulator = torchko.from_ode(robertson, [1, 0, 0])
    times = np.geomspace(1e-4, 1e4, 25)
    exact = simulator(double(times), double([0.04, 3e7, 1e4])).numpy()
    noise = 0.03 * np.ptp(exact, axis=0)
    y = exact + noise * np.random.default_rng(seed).normal(size=exact.shape)
    theta0 = [torchko.Param(rate, log=True) for rate in (0.08, 1.5e7, 3e4)]
    fit = torchko.calibrate(simulator, times, y, theta0, noise_std=noise, method="ls")
    assert fit.converged
    assert sum(size > 3 for size in solves) <= 12  # six bring θ within 0.001 standard errors


def test_a_random_initial_state_is_refused():
    rng = np.random.default_rng(0)
    simulator = torchko.from_ode(two_decays, lambda theta: [1 + rng.uniform(), 1.0])
    with pytest.raises(ValueError, match="random numbers"):
        torchko.calibrate(simulator, np.arange(1.0, 9), np.ones((8, 2)), [1, 1], method="ls")
