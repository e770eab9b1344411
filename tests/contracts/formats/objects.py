"""One small example of every public object, and what it gives. Only public names are used."""

import contextlib
import functools
import itertools
import tempfile
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import reference as ref
import torch
from botorch.fit import fit_gpytorch_mll
from torch.distributions import LogNormal

import torchko
from torchko import theory

X, Y = ref.wave_data(12)
START = {"a": 2.0, "b": 1.5}
BOUNDS = {"a": (1, 3), "b": (1.3, 1.7)}
BOUND_KINDS = {
    "two_sided": BOUNDS,
    "lower": {"a": (1, None), "b": (1.3, None)},
    "upper": {"a": (None, 3), "b": (None, 1.7)},
    "open": None,
}
X_NEW = torch.tensor([0.5, 2.0], dtype=torch.float64)
THETA_NEW = torch.tensor([2.2, 1.4], dtype=torch.float64)


def fit(simulator=ref.wave, **options):
    return torchko.calibrate(simulator, X, Y, START, bounds=BOUNDS, **options)


@functools.cache
def scattered_emulator():
    runs = np.random.default_rng(0).uniform([0, 1, 1.3], [3, 3, 1.7], (30, 3))
    theta = pd.DataFrame(runs[:, 1:], columns=["a", "b"])
    return torchko.emulate(runs[:, 0], theta, ref.wave_numpy(runs[:, 0], runs[:, 1:].T))


def gridded_emulator():
    thetas = np.random.default_rng(0).uniform([1, 1.3], [3, 1.7], (10, 2))
    runs = np.array([[x, *theta] for theta, x in itertools.product(thetas, np.linspace(0, 3, 9))])
    theta = pd.DataFrame(runs[:, 1:], columns=["a", "b"])
    return torchko.emulate(runs[:, 0], theta, ref.wave_numpy(runs[:, 0], runs[:, 1:].T))


@functools.cache
def expensive_fit():
    return torchko.calibrate_expensive(ref.wave_numpy, X, Y, bounds=BOUNDS, budget=7)


def joint_fit():
    first = torchko.Experiment(ref.wave, X, Y, name="first")
    second = torchko.Experiment(ref.wave, *ref.wave_data(8, seed=1, repeats=2), name="second")
    return torchko.calibrate_joint([first, second], START)


def stated_fit():
    theta0 = {"a": torchko.Param(2.0, fixed=True), "b": torchko.Param(1.5, log=True)}
    return torchko.calibrate(ref.wave, X, Y, theta0, priors={"b": LogNormal(0.4, 0.05)})


def grouped_fit():
    theta0 = {"a": torchko.Param(2.0, per_experiment=True), "b": 1.5}
    return torchko.calibrate(ref.wave, X, Y, theta0, groups=["first", "second"] * 6, method="ls")


def stated_posterior():
    theta0 = {"a": torchko.Param(2.0, fixed=True), "b": torchko.Param(bounds=(1.3, 1.7), log=True)}
    return torchko.sample_posterior(ref.wave, X, Y, theta0, draws=64)


def positive_fit(counts=False, **options):
    x = np.linspace(0.2, 1.8, 12)
    signal = ref.wave_numpy(x, [2, 1.5]) + 0.1 * np.cos(7 * x)
    y = (30 * signal).round() if counts else signal
    return torchko.calibrate(ref.wave, x, y, {"a": y.max(), "b": 1.5}, **options)


def population(task=torchko.calibrate, **options):
    x, y = ref.wave_data(24)
    groups = np.tile(["first", "second", "third"], 8)
    theta0 = {"a": torchko.Param(2.0, random=True), "b": 1.5}
    heights = np.tile([0.8, 1, 1.3], 8)
    return task(ref.wave, x, heights * y, theta0, bounds=BOUNDS, groups=groups, **options)


@functools.cache
def local_fit():
    theta0 = {"a": torchko.Param(2.2, log=True), "b": 1.45}
    return torchko.calibrate_expensive(ref.wave_numpy, X, Y, theta0=theta0, budget=20)


def many_fits(**options):
    y = np.outer([1, 1.2, 0.9, np.nan], Y)
    y[1, 3] = np.nan
    table = pd.DataFrame(y, index=["A1", "A2", "B1", "B2"])
    return torchko.calibrate_many(ref.wave, X, table, START, nan_policy="omit", **options)


def ragged_fits():
    groups = ["A1"] * 5 + ["B1"] * 7
    return torchko.calibrate_many(ref.wave, X, Y, START, groups=groups, method="ls", noise_std=0.1)


def dated_series_fit():
    days = pd.date_range("2024-02-26", periods=len(X))
    x, y = pd.Series(X, days), pd.Series(Y, days).mask(days < days[2])
    return torchko.calibrate(torchko.from_series(ref.wave), x, y, START, nan_policy="omit")


def correlated_outputs_fit():
    y = np.column_stack([Y, 2 + 1.5 * X + 0.1 * np.cos(5 * X)])
    return torchko.calibrate(
        ref.wave_and_line, X, y, START, noise_cov=[[0.01, 0.005], [0.005, 0.02]]
    )


def read_wave(folder):
    return ref.wave_numpy(X_NEW.numpy(), np.loadtxt(folder / "stdout.txt"))


def program(read=read_wave):
    """It prints its deck. It is built in the root folder, so that its pickle names no other."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir("/"):
        deck = Path(folder, "deck.tpl")
        deck.write_text("{{a}} {{b}}\n", "utf-8")
        return torchko.from_command(["/bin/cat", "deck.in"], {"deck.in": deck}, read=read)


def search_from_bounds(log, run=ref.wave_numpy):
    x, y = np.arange(1, 7) / 2, [1.4, 2.0, 1.6, 0.3, -1.1, -2.0]
    return torchko.calibrate_expensive(run, x, y, bounds=BOUNDS, budget=6, log=log)


def search_of_a_program(log, read=read_wave):
    options = {"theta0": START, "budget": 5, "method": "ls", "noise_std": 0.05, "log": log}
    return torchko.calibrate_expensive(program(read), X_NEW, [1.4, 0.3], **options)


def two_output_fit():
    y = pd.DataFrame({"wave": Y, "line": 2 + 1.5 * X + 0.1 * np.cos(5 * X)})
    y.iloc[3, 1] = np.nan
    return torchko.calibrate(ref.wave_and_line, X, y, START, nan_policy="omit")


def ridge(solver, n=12, **options):
    return torchko.kernel_ridge(*ref.wave_data(n), solver=solver, **options)


def ridge_with_norm_read():
    result = torchko.kernel_ridge(*ref.wave_data(8, repeats=2), lam="gcv", lengthscale="learn")
    assert result.rkhs_norm > 0
    return result


def ridge_of_named_inputs():
    return torchko.kernel_ridge(pd.DataFrame({"u": X, "v": X**2}), Y, nu=0.8)


def model(simulator=ref.wave, bounds=BOUNDS, **options):
    return torchko.KOModel(X, Y, simulator, START, bounds=bounds, **options)


def trained_model(**options):
    result = model(**options)
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(result.likelihood, result))
    return result


def model_after_prediction():
    result = trained_model()
    with torch.no_grad():
        result.posterior(X_NEW[:, None])
    return result


def conditioned_model():
    with torch.no_grad():
        return trained_model().condition_on_observations(X_NEW[:, None] + 0.1, X_NEW[:, None] / 2)


def mean(bounds=BOUNDS):
    return torchko.SimulatorMean(ref.wave_columns, START, bounds)


def moved_mean(bounds=BOUNDS):
    result = mean(bounds)
    result.theta = THETA_NEW
    return result


def kernel():
    result = torchko.MaternKernel(0.8).double()
    result.lengthscale = 0.7
    return result


# What `save` can write. Each loads with `ref.wave`, or without a simulator if it holds an emulator.
SAVED = {
    **{
        method: functools.partial(fit, method=method)
        for method in ("ko", "ls", "l2", "sgasp", "orthogonal")
    },
    "lowrank": lambda: fit(solver="lowrank"),
    "statespace": lambda: fit(solver="statespace"),
    "learnt": lambda: fit(lam="reml", lengthscale="learn"),
    "weights": lambda: fit(weights=np.linspace(0.5, 2, len(X))),
    "known_noise": lambda: fit(noise_std=0.05),
    **{kind: functools.partial(fit, noise=kind) for kind in ("student", "ar1", "proportional")},
    "noise_cov": lambda: fit(noise_cov=0.05**2 * np.exp(-np.abs(np.subtract.outer(X, X)))),
    "joint": joint_fit,
    "stated": stated_fit,
    "groups": grouped_fit,
    "kernel": lambda: fit(kernel=kernel(), active_dims=[0]),
    "posterior_stated": stated_posterior,
    "emulator": lambda: fit(scattered_emulator()),
    "expensive_emulator": expensive_fit,
    "posterior": lambda: torchko.sample_posterior(ref.wave, X, Y, bounds=BOUNDS, draws=64),
    "poisson": lambda: positive_fit(counts=True, noise="poisson"),
    "log": lambda: positive_fit(transform="log"),
    "max_runs": lambda: fit(max_runs=500),
    "shared": lambda: fit(groups=[0, 1] * 6, discrepancy="shared"),
    "random": population,
    "random_shared": lambda: population(discrepancy="shared"),
    "posterior_random": lambda: population(torchko.sample_posterior, method="ls", draws=64),
    "local_emulator": local_fit,
}

SAVED_MANY = {"array": many_fits, "ragged": ragged_fits}

PICKLED = {
    **{f"fit_{name}": make for name, make in SAVED.items() if "posterior" not in name},
    "fit_numpy": lambda: fit(torchko.from_numpy(ref.wave_numpy)),
    "fit_two_outputs": two_output_fit,
    "fit_correlated_outputs": correlated_outputs_fit,
    "fit_dated_series": dated_series_fit,
    **{f"many_{name}": make for name, make in SAVED_MANY.items()},
    "derived": lambda: fit().derive(lambda theta: theta[0] * theta[1]),
    "derived_by_draws": lambda: fit().derive(lambda theta: (theta[0] - 2) ** 2),
    "validation": lambda: fit().validate(X_NEW, [1.4, 0.3]),
    "next_inputs": lambda: fit().next_inputs(np.linspace(0, 3, 7), count=2),
    "population": lambda: population().population,
    "sensitivity": lambda: torchko.sensitivity(ref.wave, X_NEW, bounds=BOUNDS, draws=64),
    "param": lambda: torchko.Param(2.0, bounds=(1, 3), log=True, per_experiment=True),
    "diagnostic": lambda: two_output_fit().diagnostics[-1],
    "posterior": SAVED["posterior"],
    "posterior_stated": stated_posterior,
    "comparison": lambda: torchko.compare(ref.wave, X, Y, START, folds=2),
    "prediction": lambda: fit().predict(X_NEW),
    "ridge_dense": lambda: ridge("dense"),
    "ridge_statespace": lambda: ridge("statespace", nu=1.5),
    "ridge_lowrank": lambda: ridge("lowrank", n=40),
    "ridge_interpolating": lambda: ridge("auto", nu=1.5, lam=0),
    "ridge_norm_read": ridge_with_norm_read,
    "ridge_named_inputs": ridge_of_named_inputs,
    "emulator_scattered": scattered_emulator,
    "emulator_gridded": gridded_emulator,
    "runs": lambda: expensive_fit().runs,
    "experiment": lambda: torchko.Experiment(ref.wave, X, Y, noise_std=0.05, name="first"),
    "adapter_numpy": lambda: torchko.from_numpy(ref.wave_numpy, step=1e-3),
    "adapter_module": lambda: torchko.from_module(ref.WaveModule()),
    "adapter_ode": lambda: torchko.from_ode(ref.relaxation, [0.5], -1, rtol=1e-9, stops=[1.0]),
    "adapter_ode_start": lambda: torchko.from_ode(ref.relaxation, ref.relaxation_start),
    "adapter_ode_doses": lambda: torchko.from_ode(
        ref.relaxation, [0.5], doses=[(1.0, 0, 2.0, 0.5)]
    ),
    "adapter_series": lambda: torchko.from_series(ref.wave),
    "adapter_command": program,
    "model_fresh": model,
    "model_series": lambda: trained_model(simulator=torchko.from_series(ref.wave)),
    "model_exact_gradient": lambda: trained_model(exact_gradient=True),
    **{
        f"model_{kind}": functools.partial(trained_model, bounds=bounds)
        for kind, bounds in BOUND_KINDS.items()
    },
    "model_learnt": lambda: trained_model(nu=1.5, lam="reml", lengthscale="learn"),
    "model_after_prediction": model_after_prediction,
    "model_conditioned": conditioned_model,
    "model_covar_module": lambda: trained_model(covar_module=gpytorch.kernels.RBFKernel()),
    "model_emulator": lambda: trained_model(simulator=scattered_emulator()),
    "model_numpy": lambda: trained_model(simulator=torchko.from_numpy(ref.wave_numpy)),
    "model_of_fit": lambda: fit().model,
    "mean": moved_mean,
    "kernel": kernel,
    "limit": lambda: theory.limit_theta(ref.line, torch.sin, [(0, 1)], [0, 1], norm="l2"),
    "design_quality": lambda: theory.design_quality(X, [(0, 3)]),
    "warning": lambda: torchko.CalibrationWarning("A parameter is on its bound."),
}

# What `predict` needs for those of SAVED that have several experiments, or to show their noise.
PREDICT_OPTIONS = {
    name: {"experiment": "second"} for name in ("joint", "groups", "random", "random_shared")
}
PREDICT_OPTIONS |= {name: {"observation_noise": True} for name in ("student", "proportional")}

# For each state_dict, the module that wrote it and a new module that can take it.
STATE_DICTS = {
    f"{name}_{kind}": (
        functools.partial(used, bounds=bounds),
        functools.partial(new, bounds=bounds),
    )
    for name, used, new in (("model", trained_model, model), ("mean", moved_mean, mean))
    for kind, bounds in BOUND_KINDS.items()
}


def exports():
    """The public functions and classes, which pickle by reference."""
    return {name: getattr(module, name) for module in (torchko, theory) for name in module.__all__}


def read(value, names):
    return {name: getattr(value, name) for name in names.split()}


def observe_prediction(value):
    return read(value, "simulator discrepancy mean std") | {"interval": value.interval(0.9)}


def observe_posterior(value):
    names = "theta params stderr method lam lengthscale noise_std converged ess rhat"
    return read(value, names) | {
        "interval": value.interval(),
        "prediction": observe_prediction(value.predict(X_NEW)),
    }


def observe_fit(value):
    experiment = "first" if "a[first]" in value.params else 0
    names = "theta params cov sampling_cov method solver lam lengthscale noise_std log_likelihood"
    return read(value, names + " converged") | {
        "warnings": len(value.warnings),
        "population": dict(getattr(value, "population", {})),
        "runs": None if value.runs is None else observe(value.runs),
        "interval": value.interval(),
        "prediction": observe_prediction(value.predict(X_NEW, experiment=experiment)),
    }


def observe_fits(value):
    """The last data set may be empty."""
    table = value.to_frame()
    return {
        "labels": list(table.index),
        "status": value.status,
        "theta": value.theta[value.converged],
        "stderr": value.stderr[value.converged],
        "mean": value.predict(X_NEW).mean[value.converged],
        "member": observe_fit(value["B1"]),
    }


def observe_table(value):
    return value.to_frame().to_dict("split")


def observe_comparison(value):
    fits = {method: observe(fit) for method, fit in value.fits.items()}
    return {"fits": fits, "cv_error": value.cv_error, "refused": list(value.refused)}


def observe_ridge(value):
    x = X_NEW if len(value.lengthscale) == 1 else pd.DataFrame({"v": [0.25, 4], "u": [0.5, 2]})
    return read(value, "lam lengthscale solver rkhs_norm") | {"prediction": value.predict(x)}


def observe_simulator(value):
    theta = THETA_NEW.clone().requires_grad_()
    output = value(X_NEW, theta)
    return {"output": output, "gradient": torch.autograd.grad(output.sum(), theta)[0]}


def observe_emulator(value):
    # A fit shows the emulator's own error, and the names and bounds that it brings.
    result = torchko.calibrate(value, X, Y)
    found = read(value, "cv_error cv_coverage dropped") | read(result, "params")
    # Up to 0.2.0, the errors of a new fit were the nominal ones.
    found["stderr"] = getattr(result, "nominal_cov", result.cov).diagonal().sqrt()
    return found | observe_simulator(value)


def observe_model(value):
    """This changes the model: new data show whether it kept its rules for λ and the lengthscale."""
    found = {"training": value.training, "theta": value.theta.tolist()}
    for stage in ("as_stored", "with_new_data"):
        posterior = value.posterior(X_NEW[:, None], observation_noise=True)
        found[stage] = read(posterior, "mean variance")
        value.set_train_data(*ref.wave_data(15, seed=2), strict=False)
    return found


OBSERVERS = {
    "Fit": observe_fit,
    "Fits": observe_fits,
    "Posterior": observe_posterior,
    "Derived": lambda value: read(value, "mean std") | {"interval": value.interval(0.9)},
    **dict.fromkeys(["Validation", "NextInputs", "Population", "Sensitivity"], observe_table),
    "Param": lambda value: read(value, "start bounds fixed log per_experiment"),
    "Diagnostic": lambda value: read(value, "code severity"),
    "Comparison": observe_comparison,
    "Prediction": observe_prediction,
    "PosteriorPrediction": observe_prediction,
    "Ridge": observe_ridge,
    "Emulator": observe_emulator,
    "KOModel": observe_model,
    "Runs": lambda value: read(value, "theta y errors"),
    "Experiment": lambda value: (
        read(value, "x y weights noise_std name")
        | {"simulator": observe_simulator(value.simulator)}
    ),
    "SimulatorMean": lambda value: {"theta": value.theta, "output": value(X_NEW[:, None])},
    "MaternKernel": lambda value: {"nu": value.nu, "matrix": value(X_NEW).to_dense()},
    "Limit": lambda value: read(value, "theta error"),
    "DesignQuality": lambda value: read(value, "fill_distance separation mesh_ratio"),
    "CalibrationWarning": lambda value: {"text": str(value)},
}


def observe(value):
    """What a user can see of `value`, as JSON can hold it."""
    return plain(OBSERVERS.get(type(value).__name__, observe_simulator)(value))


def plain(value):
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        return value.tolist()
    return value
