"""How often the summary's three notes on the noise are right, on ten fixed truths."""

import warnings
from itertools import product

import numpy as np
import torch
from harness import options
from scipy.signal import lfilter
from truths import NOISE_SHARES, PROBLEMS

import torchko

CODES = ["outliers", "growing_spread", "serial_correlation"]
RHO = 0.7
OUTLIER_SHARE = 0.05
OUTLIER_SIZE = 10  # standard deviations


def unit_noise(kind, signal, rng):
    """Plain noise, or the kind that the note of this code is for."""
    count = len(signal)
    noise = rng.normal(size=count)
    if kind == "outliers":
        rows = rng.choice(count, round(OUTLIER_SHARE * count), replace=False)
        noise[rows] += OUTLIER_SIZE * rng.choice([-1, 1], len(rows))
    if kind == "growing_spread":
        noise *= abs(signal) / np.sqrt(np.mean(signal**2))
    if kind == "serial_correlation":
        noise = lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], noise)
    return noise


def rates(kind, count, repeats, problems, device):
    """The share of the data sets in which each note appears."""
    rng = np.random.default_rng(count)
    found = []
    for problem, level, _ in product(problems, NOISE_SHARES, range(repeats)):
        x = problem.design(count)
        signal = problem.truth(x)
        y = signal + problem.noise_std(level) * torch.tensor(unit_noise(kind, signal.numpy(), rng))
        fit = torchko.calibrate(problem.simulator, x, y, bounds=problem.bounds, device=device)
        codes = [diagnostic.code for diagnostic in fit.diagnostics]
        found.append([code in codes for code in CODES])
    return dict(zip(CODES, np.mean(found, 0)))


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    warnings.simplefilter("ignore", torchko.CalibrationWarning)
    problems = list(PROBLEMS.values())
    runs = [("plain", 20, 20), ("plain", 100, 20), ("plain", 1000, 3)]
    runs += [(kind, 100, 3) for kind in CODES]
    if arguments.quick:
        problems = problems[:1]
        runs = [(kind, 40, 1) for kind in ["plain", *CODES]]
    for kind, count, repeats in runs:
        shares = rates(kind, count, repeats, problems, arguments.device)
        listed = ", ".join(f"{code} {share:.1%}" for code, share in shares.items())
        print(f"noise: {kind}, n = {count}; notes: {listed}", flush=True)
