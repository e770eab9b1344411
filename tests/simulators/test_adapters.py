"""NumPy functions, modules and ODEs as simulators."""

import copy
import functools
import math
import pickle
import sys

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, wave, wave_data
from scipy import integrate, optimize

import torchko
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.parsing import parse_parameters
from torchko.simulators.adapters.provenance import calls_in, mark, nodes_of, unbatched
from torchko.simulators.derivatives import differentiation
from torchko.simulators.ode import lsoda
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import check_input_gradient

pytestmark = pytest.mark.filterwarnings("ignore:rhs reads the time")

X, Y = wave_data(15)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("start", [[1, 1.3], [0, 1.3]])
def test_numpy_matches_torch_in_any_units(unit, start):
    simulator = torchko.from_numpy(lambda x, t: ref.wave_numpy(x, t / unit))
    fit, exact = (
        torchko.calibrate(simulator, X, Y, unit * np.array(start)),
        torchko.calibrate(wave, X, Y, start),
    )
    close(fit.theta / unit, exact.theta)
    close(fit.stderr / unit, exact.stderr)
    close(fit.predict([1.0]).std, exact.predict([1.0]).std)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda x, t: 1.0 * f(x, t)])
def test_differences_stay_within_the_bounds(wrap):
    def guarded(x, theta):
        assert 0 <= theta[0] <= 1.5
        assert 1 <= theta[1] <= 2
        return ref.wave_numpy(x, theta)

    with pytest.warns(torchko.CalibrationWarning, match="on a bound"):
        fit, exact = (
            torchko.calibrate(each, X, Y, [0, 2], bounds=[(0, 1.5), (1, 2)])
            for each in (wrap(torchko.from_numpy(guarded)), wave)
        )
    close(fit.theta, exact.theta)
    close(fit.cov, exact.cov)


@pytest.mark.parametrize("start", [{"bounds": [(0, 1e6), (0, 1e5)]}, {"theta0": [1e6, 1.0]}])
def test_wide_bounds_and_wild_starts_do_not_coarsen_the_differences(start):
    def fading(x, theta):
        return theta[0] * (-theta[1] * x).exp()

    y = 2 * np.exp(-0.7 * X) + 0.1 * Y
    fit = torchko.calibrate(
        torchko.from_numpy(lambda x, t: t[0] * np.exp(-t[1] * x)), X, y, **start
    )
    close(fit.interval(), torchko.calibrate(fading, X, y, [2, 0.7]).interval())


def test_a_larger_step_sees_through_rounded_output():
    simulator = torchko.from_numpy(lambda x, t: ref.wave_numpy(x, t).round(6), step=1e-2)
    close(
        torchko.calibrate(simulator, X, Y, [1, 1.3]).theta,
        torchko.calibrate(wave, X, Y, [1, 1.3]).theta,
        1e-3,
    )


def test_numpy_gives_gradients_in_x_and_theta():
    x, theta = (
        torch.tensor(X[:4]).requires_grad_(),
        torch.tensor([2, 1.5]).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(torchko.from_numpy(ref.wave_numpy), (x, theta))


def test_numpy_code_without_the_adapter_is_told_of_it():
    with pytest.raises((TypeError, ValueError), match="from_numpy"):
        torchko.calibrate(lambda x, t: ref.wave_numpy(x.numpy(), t.numpy()), X, Y, [1, 1.3])


def test_a_module_gives_names_and_starts_and_is_unchanged():
    module = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Dropout(0.5))
    before, x = module[0].weight.clone(), np.c_[X, X**2]
    fit = torchko.calibrate(
        torchko.from_module(module), x, Y, bounds={"0.bias": (-9, 9)}, method="ls"
    )
    assert list(fit.params) == ["0.weight[0,0]", "0.weight[0,1]", "0.bias"]
    close(fit.theta, np.linalg.lstsq(np.c_[x, np.ones(15)], Y, rcond=None)[0])
    assert torch.equal(module[0].weight, before)
    assert module.training
    with pytest.raises(ValueError, match="unknown names"):
        torchko.calibrate(torchko.from_module(module), x, Y, {"slope": 1})


def two_steps(t, state, theta):
    first, second = 10 ** (theta - 3)
    return [-first * state[0], first * state[0] - second * state[1]]


@pytest.mark.parametrize(("time_unit", "unit", "t0"), [(1, 1, 0), (1e-9, 1e-9, 0), (1, 1e9, 1e9)])
def test_an_ode_and_its_gradients_match_the_closed_form(time_unit, unit, t0):
    def closed(x, theta):
        (first, second), time = 10 ** (theta[:2] - 3), (x - t0) / time_unit
        left = theta[2] * unit * torch.exp(-first * time)
        return torch.stack(
            [left, first / (second - first) * (left - theta[2] * unit * torch.exp(-second * time))],
            1,
        )

    solved = torchko.from_ode(
        lambda t, s, theta: torch.stack(two_steps(t, s, theta[:2])) / time_unit,
        lambda t: [unit * t[2], 0],
        t0,
    )
    x, theta = (
        t0 + time_unit * torch.tensor([40, 0, 300, 40, 5]).double(),
        torch.tensor([1.1, 0.8, 100]).double(),
    )
    close(solved(x, theta), closed(x, theta), 1e-7, atol=1e-12 * unit)
    for found, expected in zip(
        *(torch.autograd.functional.jacobian(f, (x, theta)) for f in (solved, closed))
    ):
        close(found, expected, 1e-6, atol=1e-8 * expected.abs().max().item())


def test_an_ode_that_blows_up_gives_nan_for_that_theta_only():
    solved = torchko.from_ode(lambda t, s, theta: theta * s**2, [1.0], max_steps=200)
    values = torch.vmap(lambda theta: solved(torch.tensor([0.5, 1.0]), theta))(
        torch.tensor([[0.5], [3.0], [-1.0]])
    )
    close(values[[0, 2], :, 0], [[4 / 3, 2], [2 / 3, 0.5]], 1e-6)
    assert values[1].isnan().all()
    with pytest.raises(ValueError, match="before t0"):
        solved([-1.0], [1.0])
    with pytest.raises(ValueError, match="1 values for 2 states"):
        torchko.from_ode(lambda t, s, theta: s[0], [1, 2])([1.0], [1.0])


def test_box_coutie():
    data, solved = ref.field("box_coutie"), torchko.from_ode(two_steps, [100, 0])
    fit = torchko.calibrate(
        lambda x, t: solved(x, t)[:, 1], data.time, data.y2, [1, 0.9], method="ls"
    )
    close(fit.theta, [1.073950, 0.817837], rtol=0, atol=1e-6)
    close(fit.stderr, [0.0405, 0.0410], 2e-3)


def test_lynx_hare():
    simulator, year, pelts = ref.lynx_hare()
    fit = torchko.calibrate(simulator, year, pelts, [0.5, 0.03, 0.8, 0.03, 30, 5], method="ls")
    for value, (low, high) in zip(fit.theta, ref.LYNX_HARE_80):
        assert low < value < high


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchdiffeq", None)
    with pytest.raises(ImportError, match=r"torchko\[ode\]"):
        torchko.from_ode(two_steps, [100, 0])


def test_rhs_gets_the_time_itself_not_the_time_since_t0():
    close(torchko.from_ode(lambda t, s, theta: theta * t, [0], t0=3)([5.0], [2.0]), 25 - 9)


def bolus(t, k):
    return 100 * np.exp(-k * t)


@pytest.mark.parametrize("k", [0.02, 0.1])
@pytest.mark.parametrize(
    ("length", "stops", "branch"), [(0.25, (), False), (0.25, (), True), (1e-3, [24.0105], False)]
)
def test_an_ode_does_not_step_over_a_dose(k, length, stops, branch):
    def rhs(t, state, theta):
        on = (
            1.0 * bool(24.01 <= t < 24.01 + length)
            if branch
            else ((t >= 24.01) & (t < 24.01 + length)).double()
        )
        return [100 * on / length - theta[0] * state[0]]

    expected = bolus(48, k) + (bolus(23.99 - length, k) - bolus(23.99, k)) / (k * length)
    close(torchko.from_ode(rhs, [100], stops=stops)([48.0], [k]), expected, 1e-5)


@pytest.mark.parametrize("root", [torch.sqrt, math.sqrt])
def test_doses_are_looked_for_at_a_state_that_rhs_can_take(root):
    def rhs(t, state, theta):
        dose = 4.0 * ((t >= 24.01) & (t < 24.26)).double()
        return [theta[0] * (1 - state[0]), dose + 0 * root(2 - state[0])]

    close(torchko.from_ode(rhs, [0, 1])([48.0], [0.05]), [[1 - np.exp(-2.4), 2]], 1e-5)


def test_a_pulse_in_the_rate_of_a_state_that_starts_at_zero():
    def rhs(t, state, theta):
        return [theta[0] - 4.0 * ((t >= 24.01) & (t < 24.26)).double() * state[0]]

    close(torchko.from_ode(rhs, [0])([48.0], [1.0]), 0.25 + (24.01 - 0.25) / np.e + 23.74, 1e-5)


def test_a_wrapped_ode_with_a_state_that_one_parameter_does_not_move():
    solved = torchko.from_ode(
        lambda t, s, k: [-k[0] * s[0], k[0] * s[0] - k[1] * s[1]], [100, 0], rtol=1e-5
    )
    t = np.linspace(0.25, 12, 15)
    y = np.c_[bolus(t, 1.2), 1.2 * (bolus(t, 0.2) - bolus(t, 1.2))] + np.random.default_rng(
        0
    ).normal(size=(15, 2))
    expected = torchko.calibrate(solved, t, y, [1.2, 0.2]).theta
    apart = [torchko.Experiment(lambda t, k, j=j: solved(t, k)[:, j], t, y[:, j]) for j in range(2)]
    close(
        torchko.calibrate(lambda t, k: solved(t, k)[:, [0, 1]], t, y, expected).theta,
        expected,
        1e-6,
    )
    close(torchko.calibrate_joint(apart, expected).theta, expected, 1e-6)
    with pytest.raises(ValueError, match="graph for theta_2"):
        torchko.calibrate(lambda t, k: solved(t, k[:2]) * k[2].item(), t, y, [1, 0.3, 1])


@pytest.mark.parametrize(("rtol", "error"), [(1e-8, 1e-5), (1e-6, 1e-3)])
def test_the_slope_in_the_time_of_a_switch(rtol, error):
    solved = torchko.from_ode(lambda t, s, k: [10.0 * (t < k[1]) - k[0] * s[0]], [0], rtol=rtol)
    for stop in (3.3, 3.9, 4.6):
        theta = torch.tensor([0.3, stop], dtype=torch.float64, requires_grad=True)
        close(
            torch.autograd.grad(solved([6.0], theta), theta)[0][1],
            10 * np.exp(-0.3 * (6 - stop)),
            error,
        )


def test_code_that_needs_sorted_times_predicts_in_any_order():
    def simulator(t, theta):
        return integrate.odeint(lambda state, _: -theta[0] * state, [100.0], np.r_[0, t])[1:, 0]

    fit, new = (
        torchko.calibrate(torchko.from_numpy(simulator), X + 1, bolus(X + 1, 0.5) + Y, [1]),
        np.array([3, 1, 2]),
    )
    close(fit.predict(new).simulator, bolus(new, fit.theta.item()), 1e-6)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def adapters_in(value):
    return [call.adapter for call in calls_in(nodes_of(value))]


def checked(function, x, theta, bounds=None, outputs=1):
    simulator = Simulator(function, parse_parameters(theta, bounds), flat=True, outputs=outputs)
    return differentiation.verify(simulator, simulator.site(x, double(theta)))


TIMES = double([[0.5], [1.0], [2.0], [3.0]])
BOUNDS = [(0, 0.4), (0.3, 0.9)]
TRANSFORMS = {
    "doubled": lambda t: 2 * t,
    "exponential": torch.exp,
    "mixed": lambda t: torch.stack([t[0] + t[1], 2 * t[1]]),
}


def guarded_wrapper(transform):
    """A transformed NumPy wave that fails outside the image of BOUNDS, and its torch twin."""
    low, high = (transform(corner).numpy() for corner in double(BOUNDS).T)

    def guarded(x, theta):
        assert ((low <= theta) & (theta <= high)).all()
        return ref.wave_numpy(x, theta)

    adapter = torchko.from_numpy(guarded)
    return lambda x, t: adapter(x, transform(t)), lambda x, t: wave(x, transform(t))


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_wrapper_that_transforms_theta_stays_within_the_bounds(name):
    wrapped, twin = guarded_wrapper(TRANSFORMS[name])
    fit = torchko.calibrate(wrapped, X, Y, [0, 0.9], bounds=BOUNDS)
    exact = torchko.calibrate(twin, X, Y, [0, 0.9], bounds=BOUNDS)
    close(fit.theta, exact.theta)
    close(fit.cov, exact.cov)
    close(fit.predict([1.0]).std, exact.predict([1.0]).std)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_backward_pass_through_a_wrapper_stays_within_the_bounds(name):
    gradients = []
    for function in guarded_wrapper(TRANSFORMS[name]):
        simulator = checked(function, TIMES, [0.4, 0.3], BOUNDS)
        x = TIMES.clone().requires_grad_()
        theta = double([0.4, 0.3]).requires_grad_()
        differentiation.checked_for_training(simulator, x.detach(), theta.detach())
        check_input_gradient(simulator, x, theta)
        gradients.append(torch.autograd.grad(simulator(x, theta).square().sum(), (x, theta)))
    for found, expected in zip(*gradients):
        close(found, expected)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_mean_module_keeps_a_wrapper_within_the_bounds(name):
    gradients = []
    for function in guarded_wrapper(TRANSFORMS[name]):
        mean = torchko.SimulatorMean(lambda x, t, f=function: f(x[:, 0], t), bounds=BOUNDS)
        mean.theta = [0.4, 0.3]
        for _ in range(2):
            mean(TIMES).sum().backward()
        gradients.append(mean.raw_theta.grad)
    close(*gradients, 1e-5)


def test_a_cut_graph_is_refused_without_leaving_the_bounds():
    wrapped, _ = guarded_wrapper(torch.exp)

    def cut(x, theta):
        return torch.where(x > 1, wrapped(x, theta[:2]), 0.0) * theta[2].item()

    with pytest.raises(ValueError, match="graph for theta_2:"):
        checked(cut, TIMES, [0.4, 0.3, 1], [*BOUNDS, None])
    unused = checked(lambda x, t: wrapped(x, t[:2]), TIMES, [0.4, 0.3, 1], [*BOUNDS, None])
    assert not unused.linearise(TIMES, double([0.4, 0.3, 1]))[1][2].any()


def test_a_wrapper_takes_the_step_of_its_adapter():
    rounded = torchko.from_numpy(lambda x, t: ref.wave_numpy(x, t).round(6), step=1e-2)
    fit = torchko.calibrate(lambda x, t: rounded(x, 2 * t), X, Y, [0.5, 0.65])
    close(2 * fit.theta, torchko.calibrate(wave, X, Y, [1, 1.3]).theta, 1e-3)


def test_an_adapter_takes_differences_only_when_asked():
    runs = []
    adapter = torchko.from_numpy(lambda x, t: runs.append(t) or ref.wave_numpy(x, t))
    theta = double([2, 1.5]).requires_grad_()
    value = adapter(X, theta)
    value *= 2
    assert len(runs) == 1
    assert adapters_in(value) == [adapter]
    expected = torch.autograd.grad(2 * wave(double(X), theta).sum(), theta)[0]
    with torch.no_grad():
        theta += 1  # as an optimiser does; the graph must keep the θ of its own call
    close(torch.autograd.grad(value.sum(), theta)[0], expected)


def test_adapters_serve_the_functional_forms_of_autograd():
    solved = torchko.from_ode(lambda t, s, k: -k[0] * s, [1.0])
    x = TIMES[:, 0]
    rate = double([0.5])
    expected = -x * (-rate * x).exp()
    functional = torch.autograd.functional
    close(functional.jacobian(lambda k: solved(x, k), rate, vectorize=True).flatten(), expected)
    close(functional.jvp(lambda k: solved(x, k), rate, double([1]))[1].flatten(), expected)
    close(torch.func.grad(lambda x: solved(x, rate).sum())(x), expected * rate / x)


@pytest.fixture
def batches(monkeypatch):
    """The number of blocks in each solve of an ODE."""
    sizes = []
    integrate = lsoda.integrate

    def counted(rate, initial, *rest):
        sizes.append(len(initial))
        return integrate(rate, initial, *rest)

    monkeypatch.setattr(lsoda, "integrate", counted)
    return sizes


def branching(solved, t, k):
    return solved(t, k[:1].exp()) * k[1] if k[1] > 0 else None


@pytest.mark.parametrize(
    ("wrapper", "closed", "solves", "error"),
    [
        (
            lambda solved, t, k: solved(t, k[:1].exp()) * k[1],
            lambda t, k: (-k[0].exp() * t).exp() * k[1],
            1,
            1e-6,
        ),
        (
            lambda solved, t, k: solved(t - k[1], k[:1]),
            lambda t, k: (-k[0] * (t - k[1])).exp(),
            1,
            1e-5,
        ),
        (branching, lambda t, k: (-k[0].exp() * t).exp() * k[1], 5, 1e-4),
    ],
    ids=["transformed", "delayed", "not_mappable"],
)
@pytest.mark.parametrize("traced", [True, False])
def test_the_jacobian_of_a_wrapped_ode_takes_one_solve(
    wrapper, closed, solves, error, traced, batches
):
    solved = torchko.from_ode(lambda t, s, k: -k[0] * s if traced or t < 9 else None, [1.0])
    simulator = checked(lambda t, k: wrapper(solved, t, k), TIMES, [0.3, 0.2])
    batches.clear()
    found = simulator.linearise(TIMES, double([0.4, 0.2]))
    assert len(batches) == (1 if traced else solves)
    expected = checked(closed, TIMES, [0.3, 0.2]).linearise(TIMES, double([0.4, 0.2]))
    close(found[0], expected[0], 1e-6)
    close(found[1], expected[1], error)


def test_many_theta_reach_a_wrapped_ode_at_once(batches):
    solved = torchko.from_ode(lambda t, s, k: -k[0] * s, [1.0])
    simulator = checked(lambda t, k: solved(t, k).log(), TIMES, [0.3])
    batches.clear()
    rates = torch.linspace(0.1, 1, 50).double()[:, None]
    close(simulator.at_many(TIMES)(rates), -rates[:, None] * TIMES, 1e-6)
    assert batches == [50]


@pytest.mark.parametrize("mode", ["reverse", "forward"])
@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda x, t: f(x, t)])
def test_an_adapter_overrides_the_mode_that_a_saved_fit_holds(mode, wrap):
    function = wrap(torchko.from_numpy(ref.wave_numpy))
    simulator = Simulator(function, parse_parameters([2, 1.5], None), flat=True)
    site = simulator.site(TIMES, double([2, 1.5]))
    assert differentiation.verify(simulator, site, mode=mode).method.mode == "differences"


@pytest.mark.parametrize("function", [wave, torchko.from_numpy(ref.wave_numpy)])
def test_the_function_gets_physical_values_and_the_jacobian_is_in_free_ones(function):
    free = parse_parameters({"rate": 1.5}, None).free
    parameters = ParameterSet(("height", "rate"), free, {"height": 2.0})
    simulator = Simulator(function, parameters, flat=True)
    simulator = differentiation.verify(simulator, simulator.site(TIMES, double([1.5])))
    value, jacobian = simulator.linearise(TIMES, double([1.5]))
    expected = checked(wave, TIMES, [2, 1.5]).linearise(TIMES, double([2, 1.5]))
    close(value, expected[0])
    close(jacobian, expected[1][1:])


def test_a_mark_is_found_and_changes_no_derivative():
    adapter = torchko.from_module(torch.nn.Linear(1, 1))

    def marked(theta):
        return mark(theta.square(), adapter)

    theta = double([1, 2]).requires_grad_()
    assert adapters_in(marked(theta)[:1].mul_(2).exp()) == [adapter]
    assert adapters_in(marked(theta).detach() + theta) == []
    assert torch.autograd.gradcheck(marked, theta, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(marked, theta)
    close(torch.vmap(marked)(TIMES), TIMES**2)


def test_all_the_theta_of_a_vmap_can_be_seen():
    seen = []
    thetas = torch.arange(12.0).reshape(2, 3, 2)
    torch.vmap(torch.vmap(lambda theta: seen.append(unbatched(theta).tolist()) or theta))(thetas)
    assert seen == [thetas.reshape(6, 2).tolist()]
    assert unbatched(thetas[0, 0]).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    "adapter",
    [
        torchko.from_numpy(ref.wave_numpy, step=1e-3),
        torchko.from_module(torch.nn.Linear(1, 1)),
        torchko.from_ode(two_steps, [100, 0], -1, rtol=1e-4, max_steps=99, stops=[1]),
        torchko.from_ode(two_steps, [100, 0], doses=[(0.5, 1, 3.0, 0.0), (0.1, 0, 9.0, 1.0)]),
    ],
)
def test_an_adapter_pickles_under_a_public_name(adapter):
    stored = pickle.dumps(adapter)
    assert b"torchko.simulators" not in stored
    expected = torch.autograd.functional.jacobian(lambda t: adapter(TIMES, t), double([2, 1.5]))
    for again in (pickle.loads(stored), copy.deepcopy(adapter)):
        found = torch.autograd.functional.jacobian(lambda t, f=again: f(TIMES, t), double([2, 1.5]))
        assert torch.equal(found, expected)
        assert again.defaults == adapter.defaults


def named_wave(x, height, rate, offset=0.0):
    return height * torch.sin(rate * x) + offset


def named_numpy_wave(x, height, rate):
    return height * np.sin(rate * x)


@pytest.mark.parametrize("simulator", [named_wave, torchko.from_numpy(named_numpy_wave)])
def test_curve_fit_form(simulator, tmp_path):
    x, y = wave_data(15)
    expected, _ = optimize.curve_fit(named_numpy_wave, np.asarray(x), np.asarray(y), [1, 1.3])
    fit = torchko.calibrate(simulator, x, y, {"rate": 1.3, "height": 1}, method="ls")
    assert list(fit.params) == ["height", "rate"]
    close(fit.theta, expected, 1e-5)
    fit.save(tmp_path / "fit")
    for again in (torchko.load(tmp_path / "fit", simulator), pickle.loads(pickle.dumps(fit))):
        close(again.predict([0.3]).mean, fit.predict([0.3]).mean)
    experiments = [torchko.Experiment(simulator, x, y)] * 2
    close(torchko.calibrate_joint(experiments, [1, 1.3], method="ls").theta, expected, 1e-5)
    with pytest.raises(ValueError, match=r"unknown names \['level'\]"):
        torchko.calibrate(simulator, x, y, {"rate": 1.3, "height": 1, "level": 0})
    with pytest.raises(ValueError, match=r"height .* needs a start"):
        torchko.calibrate(simulator, x, y, {"rate": 1.3})


def test_a_decorator_that_changes_the_arguments_decides_the_form():
    @functools.wraps(named_wave)
    def packed(x, theta):
        return named_wave(x, *theta)

    x, y = wave_data(15)
    assert list(torchko.calibrate(packed, x, y, {"a": 1, "b": 1.3}).params) == ["a", "b"]
    fit = torchko.calibrate(torch.enable_grad()(named_wave), x, y, [1, 1.3])
    assert list(fit.params) == ["height", "rate"]


@pytest.mark.parametrize(
    ("simulator", "advice"),
    [
        (lambda x, theta: theta["k"] * x, r"theta\[0\] .* f\(x, k, c\)"),
        (lambda x, theta: theta[0] * x.time, r"x\[:, 0\]"),
        (torchko.from_numpy(lambda x, k, c: k * x["time"]), r"x\[:, 0\]"),
        (lambda theta: theta, r"f\(x, theta\) or as f\(x, k, c\)"),
    ],
)
def test_misread_arguments_get_advice(simulator, advice):
    with pytest.raises((AttributeError, IndexError, TypeError), match=advice):
        torchko.calibrate(simulator, *wave_data(15), {"k": 1, "c": 1})


@ref.UNREVIEWED
def test_param_with_an_emulator():
    theta = 1 + torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(16).double()
    x = torch.linspace(1, 2, 6, dtype=torch.float64)
    runs = theta.repeat_interleave(6, 0)
    emulator = torchko.emulate(x.repeat(16), runs, runs[:, 0] + runs[:, 1] * x.repeat(16))
    y = 1.4 + 1.6 * x + 0.01 * torch.sin(20 * x)
    theta0 = {"c": torchko.Param(1.4, fixed=True), "k": torchko.Param(log=True)}
    fit = torchko.calibrate(emulator, x, y, theta0, method="ls")
    close(fit.theta, [1.4, x @ (y - 1.4) / (x @ x)], 2e-3)
    model = torchko.KOModel(x, y, emulator, theta0)
    plain = torchko.KOModel(x, y, emulator, model.theta.tolist())
    close(model.posterior(x[:, None] + 0.01).variance, plain.posterior(x[:, None] + 0.01).variance)
