"""Functions that misread their arguments, write to them, or return what cannot be used."""

import math
import pickle

import numpy as np
import pytest
import torch
from reference import close

import torchko
from torchko import Param

TIMES = torch.tensor([0.0, 0.5, 1.0, 2.0], dtype=torch.float64)
MEASURED = [2.01, 1.55, 1.22, 0.73]


def decay(t, state, theta):
    return -theta[0] * state


def writes_state(t, state, theta):
    state *= -theta[0]
    return state


def writes_theta(t, state, theta):
    theta *= 2
    return -theta[0] / 2 * state


def writes_time(t, state, theta):
    t += 1
    return -theta[0] * state * t / t.clamp(min=1)


def start_writes_theta(theta):
    theta *= 4
    return [theta[1] / 4]


@pytest.mark.filterwarnings("ignore:rhs reads the time")
@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("rhs", [writes_state, writes_theta, writes_time])
def test_an_ode_may_write_to_its_arguments(rhs, traced):
    def untraced(t, state, theta):
        float(t)
        return rhs(t, state, theta)

    ode = torchko.from_ode(rhs if traced else untraced, start_writes_theta, rtol=1e-6)
    theta = torch.tensor([0.5, 2.0], dtype=torch.float64, requires_grad=True)
    expected = theta[1] * torch.exp(-theta[0] * TIMES)
    with torch.no_grad():
        close(ode(TIMES, theta)[:, 0], expected.detach(), 1e-5)
    (gradient,) = torch.autograd.grad(ode(TIMES, theta).sum(), theta)
    close(gradient, torch.autograd.grad(expected.sum(), theta)[0], 1e-4)
    assert theta.tolist() == [0.5, 2.0]


def test_numpy_code_may_fill_the_same_array_in_each_run():
    level = np.empty(len(TIMES))
    tank = torchko.from_numpy(lambda inflow, theta: np.cumsum(theta[0] * inflow, out=level))
    thetas = torch.tensor([[1.0], [3.0]], dtype=torch.float64)
    close(torch.vmap(lambda theta: tank(TIMES, theta))(thetas), thetas * TIMES.cumsum(0), 1e-12)


def test_the_order_of_odeint_is_warned_of():
    swapped = torchko.from_ode(lambda y, t, k: -k[0] * y, [2.0])
    with pytest.warns(torchko.CalibrationWarning, match="with the time first"):
        torchko.calibrate(swapped, TIMES, MEASURED, [0.4], method="ls")


@pytest.mark.parametrize(
    ("rhs", "initial", "x", "theta", "words"),
    [
        (decay, [2.0], [0, math.nan], [0.5], "finite times"),
        (decay, [2.0], [0, math.inf], [0.5], "finite times"),
        (decay, [2.0], [[0, 5], [1, 5]], [0.5], "for each condition"),
        (decay, [2.0], 1.0, [0.5], r"Write \[x\]"),
        (decay, [], [1.0], [0.5], "initial gives no values"),
        (decay, lambda k, start: [start], [1.0], [0.5, 2], r"initial\(theta\)"),
        (lambda t, state, k: None, [2.0], [1.0], [0.5], "rhs returned None"),
        (lambda t, state, k: 1j * state, [2.0], [1.0], [0.5], "complex"),
    ],
)
def test_what_an_ode_cannot_use_is_named(rhs, initial, x, theta, words):
    with pytest.raises((TypeError, ValueError), match=words):
        torchko.from_ode(rhs, initial)(x, theta)


@pytest.mark.parametrize("theta", [0.5, [[0.2, 0.3]]])
def test_an_adapter_passes_on_a_theta_of_any_shape(theta):
    def rhs(t, state, k):
        assert k.shape == np.shape(theta)
        return -k.sum() * state

    expected = torch.exp(-0.5 * TIMES)
    close(torchko.from_ode(rhs, [1.0])(TIMES, theta)[:, 0], expected, 1e-7)
    close(torchko.from_numpy(lambda x, k: np.exp(-k.sum() * x))(TIMES, theta), expected, 1e-12)


def test_a_vector_may_share_its_name_with_a_parameter():
    def simulator(x, slope, intercept=None):
        return slope[0] * x + slope[1]

    fit = torchko.calibrate(simulator, TIMES, MEASURED, {"slope": 1, "intercept": 1}, method="ls")
    close(fit.theta, np.polyfit(TIMES, MEASURED, 1), 1e-8)


def line(x, slope=1.0, intercept=0.0):
    return slope * x + intercept


def half_line(x, slope, intercept=0.0):
    return slope * x + intercept


def bent_line(x, slope, bend, *, scale=1.0, intercept=None):
    return scale * (slope * x + bend * x**2) + intercept


WRAPPERS = {
    "torch": lambda function: function,
    "numpy": torchko.from_numpy,
    "series": lambda function: torchko.from_series(torchko.from_numpy(function)),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize(
    ("function", "others"),
    [(line, {}), (half_line, {}), (bent_line, {"bend": Param(0, fixed=True)})],
)
def test_a_name_reaches_its_argument_though_that_has_a_default(function, others, wrap, tmp_path):
    simulator = wrap(function)
    theta0 = {"intercept": 1, "slope": 1} | others
    fit = torchko.calibrate(simulator, TIMES, MEASURED, theta0, method="ls")
    slope, intercept = np.polyfit(TIMES, MEASURED, 1)
    close([fit.params["slope"], fit.params["intercept"]], [slope, intercept])
    fit.save(tmp_path / "fit")
    for again in (torchko.load(tmp_path / "fit", simulator), pickle.loads(pickle.dumps(fit))):
        close(again.predict([3.0]).mean, 3 * slope + intercept)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_an_argument_that_is_not_named_keeps_its_default(wrap):
    fit = torchko.calibrate(wrap(line), TIMES, MEASURED, {"intercept": 1}, method="ls")
    close(fit.theta, np.mean(MEASURED - TIMES.numpy()))


def test_an_argument_with_a_default_may_differ_between_groups():
    theta0 = {"intercept": Param(1, per_experiment=True)}
    fit = torchko.calibrate(line, TIMES, MEASURED, theta0, groups=[0, 0, 1, 1], method="ls")
    close(fit.theta, (MEASURED - TIMES.numpy()).reshape(2, 2).mean(1))


@pytest.mark.parametrize(
    ("simulator", "theta0"),
    [
        (line, [1, 1]),
        (line, {"gain": 1, "intercept": 1}),
        *((wrap(half_line), {"intercept": 1}) for wrap in WRAPPERS.values()),
    ],
)
def test_a_parameter_is_not_fitted_as_an_argument_of_another_name(simulator, theta0):
    with pytest.raises((RuntimeError, ValueError), match="from slope, intercept"):
        torchko.calibrate(simulator, TIMES, MEASURED, theta0, method="ls")


@pytest.mark.parametrize(
    "simulator",
    [line, lambda x, theta, slope=None: theta[0] * x, lambda x, theta, slope=2: theta[0] * x],
)
def test_a_default_that_is_not_misread_is_allowed(simulator):
    fit = torchko.calibrate(simulator, TIMES, MEASURED, {"slope": 1}, method="ls")
    assert fit.params["slope"] == pytest.approx(TIMES.numpy() @ MEASURED / (TIMES @ TIMES).item())


@pytest.mark.parametrize("simulator", [line, half_line, torchko.from_numpy(half_line)])
def test_a_model_hands_each_parameter_to_its_argument(simulator):
    model = torchko.KOModel(TIMES, MEASURED, simulator, {"intercept": 1.0, "slope": 2.0})
    for mean in (model.mean_module, pickle.loads(pickle.dumps(model.mean_module))):
        close(mean(TIMES[:, None]).detach(), 2 * TIMES + 1, 1e-12)


def test_starred_parameters_get_advice():
    polynomial = torchko.from_numpy(lambda x, *p: np.polyval(p, x))
    with pytest.raises(ValueError, match=r"f\(x, p\) without the star"):
        torchko.calibrate(polynomial, TIMES, MEASURED, [1, 1])


@pytest.mark.parametrize("pack", [list, tuple])
@pytest.mark.parametrize(
    "inner",
    [
        torchko.from_ode(lambda t, state, theta: -theta[0] * theta[1] * state, [1.0]),
        torchko.from_numpy(lambda t, theta: np.exp(-theta[0] * theta[1] * t)),
        torchko.from_series(lambda t, theta: torch.exp(-theta[0] * theta[1] * t)),
    ],
    ids=["ode", "numpy", "series"],
)
def test_a_list_of_parameters_and_numbers_keeps_its_derivatives(inner, pack):
    rate = TIMES.new_tensor(0.25, requires_grad=True)
    (slope,) = torch.autograd.grad(inner(TIMES, pack([rate, 2])).sum(), rate)
    close(slope, -(2 * TIMES * torch.exp(-0.5 * TIMES)).sum(), 1e-5)
