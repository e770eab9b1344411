"""The objects that the rest is built on, each against algebra written here."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, wave, wave_data
from scipy import stats

import torchko
from torchko.inference.estimator import Deviance
from torchko.inference.methods.solve import solve
from torchko.inference.problem import Member, build_problem
from torchko.inference.settings import Settings
from torchko.model.data.parsing import parse_data
from torchko.model.parameters.coordinates import LogitCoordinates, SineCoordinates
from torchko.model.parameters.parameter_set import Box, ParameterSet

CPU = torch.device("cpu")
EVERY_KIND_OF_BOUND = Box(
    ("closed", "lower", "upper", "open"),
    start=np.array([2.0, 3e-9, -4e9, 5.0]),
    lower=np.array([1.0, 1e-9, -np.inf, -np.inf]),
    upper=np.array([7.0, np.inf, 1e9, np.inf]),
    scale=np.array([2.0, 3e-9, 4e9, 5.0]),
)


def test_the_optimiser_sees_only_the_free_coordinates():
    def shifted(x, theta):
        return wave(x, theta[[0, 2]]) + theta[1]

    x, y = wave_data()
    start = np.array([2, 1.5])
    free = Box(("a", "b"), start, np.full(2, -np.inf), np.full(2, np.inf), start)
    parameters = ParameterSet(("a", "c", "b"), free, fixed={"c": 0.25})
    problem = build_problem(parameters, [Member(shifted, *parse_data(x, y + 0.25, CPU))])
    solution = solve(problem, Settings())

    expected = torchko.calibrate(wave, x, y, start)
    physical = parameters.to_physical(torch.tensor(solution.theta))
    close(physical, [expected.theta[0], 0.25, expected.theta[1]])
    close(parameters.to_free(physical), expected.theta)
    cov = parameters.physical_covariance(solution.theta, solution.cov)
    close(cov[::2, ::2], expected.nominal_cov)
    assert not cov[1].any()


@pytest.mark.parametrize("known", [False, True])
def test_the_deviance_is_that_of_all_rows_for_numbers_and_batches(known):
    x, y = wave_data(7, repeats=3)
    std = np.random.default_rng(0).uniform(0.1, 0.3, len(y))
    given = {"noise_std": std} if known else {"weights": std**-2}
    dataset, noise = parse_data(x, y, CPU, **given)
    data = noise.observe(dataset)[1][0].data
    distinct = data.x[:, 0].numpy()

    nuggets = [1e-3, 0.7]
    expected, misfits, log_dets = [], [], []
    for nugget in nuggets:
        whole = ref.matern(x, x, 2.5, 1.0) + np.diag(nugget / noise.weight[:, 0].numpy())
        scale = np.mean(std**2) / nugget if known else y @ np.linalg.solve(whole, y) / len(y)
        expected.append(-2 * stats.multivariate_normal(cov=scale * whole).logpdf(y))
        collapsed = ref.matern(distinct, distinct, 2.5, 1.0) + np.diag(data.noise.diagonal(nugget))
        misfits.append(data.y.numpy() @ np.linalg.solve(collapsed, data.y.numpy()))
        log_dets.append(np.linalg.slogdet(collapsed)[1])

    def deviance(nugget, log_det, misfit):
        formula = Deviance(data.noise, nugget, log_det)
        return formula(formula.misfit(misfit))

    close(list(map(deviance, nuggets, log_dets, misfits)), expected)
    close(deviance(*torch.tensor(np.array([nuggets, log_dets, misfits]))), expected)


def test_logit_coordinates_keep_to_the_bounds_and_know_their_jacobian():
    box = EVERY_KIND_OF_BOUND
    coordinates = LogitCoordinates(*map(torch.tensor, (box.lower, box.upper, box.scale, box.start)))
    u = torch.tensor(np.random.default_rng(0).normal(0, 2, (20, 4)))
    theta = coordinates.to_theta(u)
    assert ((box.lower < theta.numpy()) & (theta.numpy() < box.upper)).all()
    close(coordinates.from_theta(theta), u)
    derivative = (coordinates.to_theta(u + 1e-5) - coordinates.to_theta(u - 1e-5)) / 2e-5
    close(coordinates.slopes(u), derivative, 1e-6)


def test_sine_coordinates_have_the_released_meaning():
    box = EVERY_KIND_OF_BOUND
    coordinates = SineCoordinates(*map(torch.tensor, (box.lower, box.upper, box.scale)))
    raw = torch.full((4,), 0.8, dtype=torch.float64)
    sinh = np.sinh(0.8)
    expected = [1 + 6 * np.sin(0.4) ** 2, 1e-9 + 3e-9 * sinh**2, 1e9 - 4e9 * sinh**2, 5 * sinh]
    close(coordinates.to_theta(raw), expected, 1e-14)
    close(coordinates.from_theta(coordinates.to_theta(raw)), raw, 1e-14)


def test_diagnostics_have_codes_and_warnings_are_their_messages():
    x, y = wave_data()
    with pytest.warns(torchko.CalibrationWarning):
        fit = torchko.calibrate(wave, x, y, bounds={"a": (0, 1.5), "b": (1, 2)})
    found = [(diagnostic.code, diagnostic.severity) for diagnostic in fit.diagnostics]
    assert found == [("on_bound", "warning"), ("lam_rejected", "note")]
    assert fit.warnings == (fit.diagnostics[0].message,)
