"""Small fits against SciPy: time in calls of `curve_fit`, many groups, and runs of NumPy code."""

import time
import warnings

import numpy as np
import torch
from harness import hardware, options
from scipy.optimize import curve_fit, least_squares

import torchko


def decay(lib):
    return lambda x, a, k, c: a * lib.exp(-k * x) + c


def peak(lib):
    return lambda x, a, centre, width: a * lib.exp(-(((x - centre) / width) ** 2))


def ringing(lib):
    return lambda x, a, k, w, phase, c: a * lib.exp(-k * x) * lib.cos(w * x + phase) + c


# Each with its truth and a start.
MODELS = {
    decay: ([3, 1.3, 0.5], [2, 1, 0.5]),
    peak: ([2, 2, 0.6], [1, 2.5, 1]),
    ringing: ([2, 0.5, 3, 0.4, 1], [1.5, 0.8, 2.7, 0.2, 0.7]),
}
X = np.linspace(0, 4, 50)


def data(model):
    noise = 0.05 * np.random.default_rng(0).normal(size=len(X))
    return model(np)(X, *MODELS[model][0]) + 0.1 * np.sin(3 * X) + noise


def seconds(job, repeats=1):
    """The median processor time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return np.median(times)


def in_curve_fits(model, rounds, **choices):
    """The two take turns, so that a change in the machine's speed meets both."""
    arguments = (X, data(model), MODELS[model][1])
    ratios = [
        seconds(lambda: torchko.calibrate(model(torch), *arguments, **choices), 3)
        / seconds(lambda: curve_fit(model(np), *arguments), 31)
        for _ in range(rounds)
    ]
    return np.median(ratios)


def runs(model):
    """Ours and SciPy's, by least squares on NumPy code."""
    calls = []

    def counted(x, theta):
        calls.append(None)
        return model(np)(x, *theta)

    y = data(model)
    start = MODELS[model][1]
    least_squares(lambda theta: counted(X, theta) - y, start)
    theirs = len(calls)
    torchko.calibrate(torchko.from_numpy(counted), X, y, start, method="ls")
    return len(calls) - theirs, theirs


def groups(count, seed):
    """Jobs for a shared rate and a size for each group: ours, and SciPy's dense differences."""
    rng = np.random.default_rng(seed)
    x = np.tile(np.linspace(0, 4, 10), count)
    label = np.repeat(range(count), 10)
    y = rng.uniform(1, 5, count)[label] * np.exp(-1.3 * x) + rng.normal(0, 0.05 * 3**seed, len(x))
    start = {"size": torchko.Param(2, per_experiment=True), "rate": 1}

    def ours():
        torchko.calibrate(
            lambda x, size, rate: size * torch.exp(-rate * x),
            x,
            y,
            start,
            groups=label,
            method="ls",
        )

    return ours, lambda: least_squares(
        lambda t: t[label] * np.exp(-t[-1] * x) - y, [2] * count + [1]
    )


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    rounds, count = (1, 4) if arguments.quick else (7, 100)
    warnings.simplefilter("ignore", torchko.CalibrationWarning)
    print(hardware("cpu"))
    for model in MODELS:
        plain = in_curve_fits(model, rounds)
        learnt = in_curve_fits(model, rounds, lam="reml", lengthscale="learn")
        own, theirs = runs(model)
        print(
            f"{model.__name__}: {plain:.0f} calls of curve_fit, and {learnt:.0f} with REML; "
            f"in NumPy {own} runs, against SciPy's {theirs}"
        )
    for seed in range(3):
        own, theirs = (seconds(job, 3) for job in groups(count, seed))
        more = seconds(groups(10 * count, seed)[0])
        print(
            f"{count} groups: {own:.2f} s, {own / theirs:.1f} times SciPy's cost; "
            f"{10 * count} groups cost {more / own:.1f} times as much"
        )
