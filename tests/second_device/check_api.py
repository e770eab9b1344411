"""The public API gives the CPU's values on the second device, and leaves its results there."""

import pickle
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, Uniform

import torchko
from second_device.comparison import (
    BOUNDS,
    IS_STAND_IN,
    NEW,
    X,
    Y,
    assert_same,
    decay,
    decay_in_numpy,
    drawn,
    on,
)
from torchko import Param
from torchko.cli.main import main
from torchko.model.data.parsing import parse_data
from torchko.model.kernels.base import Matern
from torchko.solvers.choice import SolverSpec, build_solver

LABELS = ["a", "b"] * 12
LAGS = np.abs(np.arange(24)[:, None] - np.arange(24))
PLANE = np.random.default_rng(1).uniform(0.1, 3, (24, 2))

OPTIONS = {
    "default": {"starts": None},
    **{method: {"method": method} for method in ("ls", "l2", "sgasp", "orthogonal")},
    **{solver: {"solver": solver} for solver in ("statespace", "lowrank")},
    **{lam: {"lam": lam} for lam in ("gcv", "reml")},
    **{noise: {"noise": noise} for noise in ("student", "ar1", "proportional")},
    "ar1 by filter": {"noise": "ar1", "solver": "statespace", "lam": 1e-2},
    "learnt": {"lengthscale": "learn", "lam": "ml"},
    "bessel": {"nu": 1.2},
    "kernel": {"kernel": gpytorch.kernels.RBFKernel()},
    "log": {"transform": "log"},
    "counts": {"noise": "poisson", "y": (50 * Y).round(), "bounds": [(1, 500), (0.1, 3)]},
    "weights": {"weights": 1 + X},
    "noise_std": {"noise_std": 0.02},
    "noise_cov": {"noise_cov": 4e-4 * 0.5**LAGS},
}


def calibrate(device, simulator=decay, x=X, y=Y, **options):
    options = {"bounds": BOUNDS, "starts": 1, **options}
    return torchko.calibrate(simulator, *on(device, x, y), **options)


def essentials(result, x_new=NEW, **where):
    prediction = result.predict(x_new, observation_noise=True, **where)
    return [result.theta, result.stderr, prediction.mean, prediction.std, prediction.interval()]


@pytest.mark.parametrize("name", OPTIONS)
def test_options(name, tmp_path):
    def task(device):
        fit = calibrate(device, **OPTIONS[name])
        fit.save(tmp_path / "fit")
        kernel = OPTIONS[name].get("kernel")
        loaded = torchko.load(tmp_path / "fit", decay, device=device, kernel=kernel)
        return [*essentials(fit), fit.loo().mean, fit.residuals, str(fit), *essentials(loaded)]

    assert_same(task)


@pytest.mark.parametrize("name", ["statespace", "noise_cov", "student"])
def test_adaptive(name):
    def task(device):
        fit = calibrate(device, **OPTIONS[name])
        return [*essentials(fit, adaptive=True), fit.loo(adaptive=True).std]

    assert_same(task)


@pytest.mark.parametrize(
    "options",
    [{}, {"noise_std": 0.02}, {"method": "ls", "noise": "poisson"}, {"starts": 3}, {"lam": "reml"}],
)
@pytest.mark.parametrize("form", ["array", "table"])
def test_many_data_sets(options, form, tmp_path):
    y = np.array([Y, 1.2 * Y, 0.8 * Y, np.nan * Y])
    y[1, 3] = np.nan
    data = (X, y) if form == "array" else (np.tile(X, 4), y.ravel())
    groups = None if form == "array" else np.repeat(range(4), len(X))

    def task(device):
        given = {"bounds": BOUNDS, "nan_policy": "omit", "groups": groups, **options}
        fits = torchko.calibrate_many(decay, *on(device, *data), **given)
        fits.save(tmp_path / "fits")
        loaded = torchko.load(tmp_path / "fits", decay, device=device)
        parts = [fits.theta, loaded.stderr, fits.predict(NEW).interval()]
        return [*(part[:3] for part in parts), str(fits), fits[1].theta]

    assert_same(task, rtol=1e-4)


def test_what_a_fit_offers():
    def task(device):
        fit = calibrate(device)
        half_life = fit.derive(lambda theta: np.log(2) / theta[1])
        return [
            *(fit.interval(kind=kind) for kind in ("linear", "profile", "limit")),
            *(fit.cov, fit.sampling_cov, fit.corr, fit.aic, fit.lengthscale, fit._repr_html_()),
            *(half_life.mean, half_life.interval(), fit.to_frame().select_dtypes("number")),
            drawn(fit.plot(adaptive=True)),
            *essentials(pickle.loads(pickle.dumps(fit))),
        ]

    assert_same(task)


def test_several_inputs_and_outputs_with_gaps():
    def simulator(x, theta):
        return torch.stack([decay(x[:, 0], theta), theta[0] * x[:, 1]], 1)

    x = np.concatenate([PLANE, PLANE[:4]])
    y = simulator(*on("cpu", x, [2.0, 0.7])).numpy() + 0.1 * np.sin(5 * x + np.arange(28)[:, None])
    y[3, 1] = np.nan

    def task(device):
        fit = calibrate(device, simulator, x, y, nan_policy="omit", lengthscale="learn")
        return [*essentials(fit, PLANE[:2]), drawn(fit.plot())]

    assert_same(task, rtol=1e-4)  # distances are rounded otherwise, which moves the search for ℓ


def test_parameters_priors_and_groups():
    def simulator(x, height, rate, level):
        return height * torch.exp(-rate * x) + level

    def task(device):
        theta0 = {
            "height": Param(1.0, per_experiment=True),
            "rate": Param(1.0, log=True),
            "level": Param(0.0, fixed=True),
        }
        priors = {"height": Uniform(*on(device, 0.0, 5.0)), "rate": LogNormal(0.0, 1.0)}
        fit = calibrate(device, simulator, theta0=theta0, bounds=None, priors=priors, groups=LABELS)
        return [*essentials(fit, experiment="b"), drawn(fit.plot())]

    assert_same(task)


def answers(result, **where):
    prediction = result.predict(NEW, observation_noise=True, **where)
    check = result.validate(NEW, [1.4, 0.6], **where)
    chosen = [
        result.next_inputs([0.2, 1, 2.5], 2, goal, **where)
        for goal in ("parameters", "predictions")
    ]
    return [
        *(prediction.interval(), prediction.probability(above=0.6), prediction.sample(5)),
        *(check.scores, check.simulator_scores, drawn(check.plot()), str(check)),
        *(value for one in chosen for value in (one.index, one.x, one.gain, str(one))),
    ]


def test_questions():
    def task(device):
        indices = torchko.sensitivity(decay, *on(device, X[::6]), bounds=BOUNDS, draws=64)
        return [*answers(calibrate(device)), indices.first, indices.total, drawn(indices.plot())]

    assert_same(task)


@pytest.mark.parametrize("discrepancy", ["separate", "shared"])
@pytest.mark.parametrize("name", BOUNDS)
def test_a_population(name, discrepancy, tmp_path):
    """The simulator is linear in the height, and far from linear in the rate."""
    groups = np.arange(24) % 4
    y = Y * np.exp(0.2 * (groups - 1.5) * (-X if name == "rate" else 0.2))
    theta0 = {"height": 2, "rate": 0.7} | {name: Param(1, random=True)}

    def task(device):
        fit = calibrate(device, y=y, theta0=theta0, groups=groups, discrepancy=discrepancy)
        fit.save(tmp_path / "fit")
        loaded = torchko.load(tmp_path / "fit", decay, device=device)
        return [
            *essentials(fit, experiment=1),
            *answers(loaded),
            np.array(fit.population[name]),
            drawn(fit.population.plot()),
        ]

    assert_same(task)


def test_correlated_outputs():
    def both(x, theta):
        return torch.stack([decay(x, theta), theta[1] * x], 1)

    def task(device):
        y = np.c_[Y, 0.7 * X + Y / 50]
        return essentials(calibrate(device, both, y=y, noise_cov=[[4e-4, 2e-4], [2e-4, 9e-4]]))

    assert_same(task)


def test_joint():
    def task(device):
        halves = [torchko.Experiment(decay, *on(device, X[k::2], Y[k::2])) for k in range(2)]
        return essentials(torchko.calibrate_joint(halves, [1.0, 1.0]), experiment=1)

    assert_same(task)


def test_many_parameters():
    def polynomial(x, theta):
        return torch.cos(x[:, None] * torch.arange(len(theta), device=x.device)) @ theta

    x = np.linspace(0, 3, 80)
    options = {"theta0": np.zeros(40), "bounds": None, "method": "ls"}
    assert_same(lambda device: essentials(calibrate(device, polynomial, x, np.exp(x), **options)))


def adapters(device):
    (sign,) = on(device, [-1.0])

    def branching(t, state, theta):
        return -theta[1] * state if t >= 0 else state

    def start(theta):
        return theta[:1]

    return {
        "numpy": torchko.from_numpy(decay_in_numpy),
        "series": torchko.from_series(lambda x, theta: decay(x, theta).cummin(0).values),
        "ode": torchko.from_ode(lambda t, state, theta: -theta[1] * state, start),
        "ode with constants": torchko.from_ode(lambda t, state, k: sign * k[1] * state, start),
        "untraced ode": torchko.from_ode(branching, start, rtol=1e-5),
    }


@pytest.mark.parametrize("name", list(adapters("cpu")))
def test_adapters(name):
    def task(device):
        return essentials(calibrate(device, adapters(device)[name], theta0=[2.0, 0.7]))

    assert_same(task)


def test_an_untraced_ode_that_cannot_leave_the_device():
    def task(device):
        (sign,) = on(device, [-1.0])
        ode = torchko.from_ode(lambda t, state, k: sign * k * state if t >= 0 else state, [2.0])
        return [ode(*on(device, X, [0.7]))]

    assert_same(task)


def test_a_stiff_ode():
    def task(device):
        ode = torchko.from_ode(lambda t, state, theta: theta * (t.cos() - state), [0.0])
        return [ode(*on(device, X, [1e7]))]

    assert_same(task)


def test_compare():
    def task(device):
        comparison = torchko.compare(decay, *on(device, X[::2], Y[::2]), [2.0, 0.7], folds=2)
        comparison.plot()
        return [str(comparison)]

    assert_same(task)


def test_sample_posterior(tmp_path):
    def task(device):
        posterior = torchko.sample_posterior(decay, *on(device, X, Y), bounds=BOUNDS, draws=200)
        posterior.save(tmp_path / "posterior")
        loaded = torchko.load(tmp_path / "posterior", decay, device=device)
        posterior.plot_pairs()
        return [
            *essentials(posterior),
            *(posterior.interval(), posterior.derive(torch.prod).mean, str(posterior)),
            drawn(posterior.plot()),
            *answers(posterior),
            *essentials(loaded),
        ]

    assert_same(task)


def test_emulate(tmp_path):
    thetas = np.random.default_rng(0).uniform([1.5, 0.4], [2.5, 1], (10, 2))
    x = np.tile(X[::4], 10)
    theta = thetas.repeat(6, 0)

    def task(device):
        emulator = torchko.emulate(*on(device, x, theta, decay_in_numpy(x, theta.T)))
        fit = calibrate(device, emulator, X[:21], Y[:21], bounds=None)
        fit.save(tmp_path / "fit")
        loaded = torchko.load(tmp_path / "fit", device=device)
        return [emulator(NEW, [2, 0.7]), emulator.cv_error, *essentials(fit), *essentials(loaded)]

    assert_same(task)


@pytest.mark.parametrize("theta0", [None, [1.0]])
def test_calibrate_expensive(theta0, tmp_path):
    def task(device, log=None):
        fit = torchko.calibrate_expensive(
            lambda x, theta: 2 * np.exp(-theta[0] * x),
            *on(device, X[::3], Y[::3]),
            bounds=[(0.1, 2)],
            theta0=theta0,
            budget=7,
            log=log,
        )
        return [fit.runs.theta, fit.runs.y, *essentials(fit)]

    # The device resumes from the CPU's runs.
    assert_same(partial(task, log=tmp_path / "runs.jsonl"))
    # Its own lie at flat maxima of the acquisition, which other rounding moves: even two CPUs
    # differ by 2e-6. The stand-in rounds as the CPU does.
    assert_same(task, 1e-6 if IS_STAND_IN else 1e-4)


@pytest.mark.parametrize("solver", ["dense", "statespace", "lowrank"])
def test_kernel_ridge(solver):
    def task(device):
        ridge = torchko.kernel_ridge(*on(device, X, Y), solver=solver, lam="gcv")
        return [ridge.predict(NEW), ridge.rkhs_norm, ridge.lam]

    assert_same(task)


def test_conjugate_gradients():
    def task(device):
        x, y = on(device, PLANE, Y)
        dataset, noise = parse_data(x, y, device)
        data = noise.observe(dataset)[1][0].data
        kernel = Matern(2.5, x.new_ones(2))
        solver = build_solver(SolverSpec("conjugate", 8), kernel, data, 0.1, kernel.lengthscale)
        return [solver.solve(data.y[:, None]), solver.variance(x[:2] + 0.1), solver.log_det]

    assert_same(task)


def test_theory():
    def task(device):
        domain, points = on(device, [[0.0, 3.0]], X)
        limit = torchko.theory.limit_theta(decay, lambda x: 2 / (1 + x), domain, [1, 1], nu=0.5)
        return [limit.theta, torchko.theory.design_quality(points, domain).fill_distance]

    assert_same(task)


def test_command_line(tmp_path, capsys):
    np.savetxt(tmp_path / "data.csv", np.c_[X, Y], delimiter=",", header="x,y", comments="")

    def task(device):
        words = f"--x x --y y --model a*exp(-k*x) --param a=1 --param k=1 --device {device}"
        assert main(["calibrate", str(tmp_path / "data.csv"), *words.split()]) == 0
        return [capsys.readouterr().out]

    assert_same(task)
