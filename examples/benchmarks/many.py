"""`calibrate_many` beside a loop over `curve_fit`, on three kinds of curve.

The peer runs on the first few curves, with and without bounds. Its rate is that of the faster of
the two, and its optimum that within the bounds. --million also fits ten times as many curves from
a memory map.
"""

import resource
import sys
import tempfile
import time
import warnings
from contextlib import suppress

import numpy as np
import torch
from harness import hardware, options
from scipy.optimize import curve_fit

import torchko

SAME_MISFIT = 1e-5


def models(library):
    def exponential(x, height, rate, level):
        return height * library.exp(-rate * x) + level

    def peaks(x, first, left, narrow, second, right, wide, level):
        one = first * library.exp(-0.5 * ((x - left) / narrow) ** 2)
        return one + second * library.exp(-0.5 * ((x - right) / wide) ** 2) + level

    def hill(log_dose, low, high, middle, slope):
        return low + (high - low) / (1 + library.exp(slope * (middle - log_dose)))

    return {"exponential": exponential, "peaks": peaks, "hill": hill}


# The inputs, the noise, and for each parameter the range of its truth, its start and its bounds.
HEIGHT, WIDTH = (1, 3, 2, 0, 10), (0.4, 1, 0.7, 0.1, 3)
KINDS = {
    "exponential": (
        np.linspace(0, 4, 50),
        0.05,
        [(1, 5, 2, 0, 20), (0.5, 3, 1, 0.01, 20), (0, 1, 0.5, 0, 5)],
    ),
    "peaks": (
        np.linspace(0, 10, 100),
        0.05,
        [
            HEIGHT,
            (2.5, 4, 3.2, 0, 10),
            WIDTH,
            HEIGHT,
            (6, 7.5, 6.8, 0, 10),
            WIDTH,
            (0, 0.5, 0.2, -1, 2),
        ],
    ),
    "hill": (
        np.linspace(-5, 5, 12),
        4.0,
        [(0, 10, 5, -20, 40), (80, 110, 90, 20, 200), (-2, 2, 0, -6, 6), (0.6, 2.5, 1, 0.1, 5)],
    ),
}


def curves(kind, count, seed=0):
    x, noise, parameters = KINDS[kind]
    least, most, start, *bounds = np.array(parameters, dtype=float).T
    rng = np.random.default_rng(seed)
    truth = rng.uniform(least, most, (count, len(start)))
    y = models(np)[kind](x, *truth.T[..., None]) + noise * rng.normal(size=(count, len(x)))
    return x, y, start, np.array(bounds)


def fit_all(kind, x, y, start, bounds, **more):
    began = time.perf_counter()
    fits = torchko.calibrate_many(models(torch)[kind], x, y, start, bounds=bounds.T, **more)
    return time.perf_counter() - began, fits


def peer(kind, x, y, start, bounds):
    """Its fits a second, and its optima."""
    model = models(np)[kind]
    began = time.perf_counter()
    optima = np.array([curve_fit(model, x, one, start, bounds=bounds)[0] for one in y])
    middle = time.perf_counter()
    for one in y:
        with suppress(RuntimeError):
            curve_fit(model, x, one, start)
    return len(y) / min(middle - began, time.perf_counter() - middle), optima


def compare(kind, count, sample, device):
    x, y, start, bounds = curves(kind, count)
    rate, optima = peer(kind, x, y[:sample], start, bounds)
    fit_all(kind, x, y[:sample], start, bounds, device=device)  # loads the libraries
    line = f"{kind:12} curve_fit {rate:6,.0f}/s"
    for method in ("ls", "ko"):
        seconds, fits = fit_all(kind, x, y, start, bounds, method=method, device=device)
        line += f"; {method} {count / seconds:7,.0f}/s, {count / seconds / rate:4.1f} times"
        if method == "ls":
            ours, theirs = (
                np.square(models(np)[kind](x, *theta.T[..., None]) - y[:sample]).sum(1)
                for theta in (fits.theta[:sample].cpu().numpy(), optima)
            )
            line += f", {np.mean(ours <= theirs * (1 + SAME_MISFIT)):.1%} as good"
    _, fits = fit_all(kind, x, y[:sample], start, bounds, device=device)
    began = time.perf_counter()
    assert len(fits.stderr) == sample
    print(f"{line}; its errors {sample / (time.perf_counter() - began):6,.0f}/s", flush=True)


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        30 if sys.platform == "darwin" else 20
    )


def ten_times(kind, count, device):
    x, y, start, bounds = curves(kind, count)
    with tempfile.TemporaryFile() as file:
        for seed in range(10):
            curves(kind, count, seed)[1].tofile(file)
        file.flush()
        mapped = np.memmap(file, float, "r", shape=(10 * count, len(x)))
        before = peak_gib()
        few, _ = fit_all(kind, x, y, start, bounds, device=device)
        many, _ = fit_all(kind, x, mapped, start, bounds, device=device)
        growth = peak_gib() - before - mapped.nbytes / 2**30
    print(f"{kind}: ten times the curves take {many / few:.1f} times as long, and")
    print(f"  the peak memory grows by {growth:.2f} GiB more than the map")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = options(
        __doc__, True, lambda parser: parser.add_argument("--million", action="store_true")
    )
    count, sample = (200, 20) if given.quick else (100_000, 1000)
    print(hardware(given.device))
    if given.million:
        ten_times("peaks", count, given.device)
    else:
        for kind in KINDS:
            compare(kind, count, sample, given.device)
