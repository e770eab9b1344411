"""A million observations of two and three inputs, against a Cholesky factorisation."""

import operator
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch
from harness import hardware, options, timed

import torchko

START = [1.0, 1.0, 0.5]
DESIGNS = ("uniform", "crowded", "lopsided")


def simulator(x, theta):
    return theta[0] * torch.exp(-theta[1] * x[:, 0]) + theta[2] * x[:, 1] * x[:, -1]


def data(design, count, inputs):
    """x, y and the options of the fit."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (count, inputs))
    deviation, keywords = np.full(count, 0.1), {}
    if design == "crowded":  # nine tenths lie in five clusters, of widths from 0.003 to 0.2
        cluster = rng.integers(5, size=count)
        widths = np.geomspace(0.003, 0.2, 5)[cluster, None]
        near = 0.7 * x[cluster] + widths * rng.normal(size=x.shape)
        x = np.where(rng.random((count, 1)) < 0.9, near, x)
    if design == "lopsided":  # a skewed input, two that go together, and unequal noise
        x[:, 0] = 2 * rng.beta(1, 4, count) - 1
        x[:, 1] = 0.7 * x[:, 0] + 0.3 * x[:, 1]
        deviation *= np.exp(rng.uniform(-1, 1, count))
        keywords = {"weights": deviation**-2, "lengthscale": [0.5, 1.0, 10.0][-inputs:]}
    reality = 2 * np.exp(-0.7 * x[:, 0]) + x[:, 1] * x[:, -1] + 0.3 * np.sin(2 * x.sum(1))
    return x, reality + deviation * rng.normal(size=count), keywords


def memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def run(design, counts, inputs, device):
    """For each count: seconds, the peak GiB of the process, the measured error and the solver."""
    results = []
    for count in counts:
        x, y, keywords = data(design, count, inputs)
        seconds, fit = timed(
            lambda: torchko.calibrate(simulator, x, y, START, device=device, **keywords),  # noqa: B023
            1,
        )
        solution = fit._solution
        results.append((seconds, memory(), solution.solver_error, str(solution.outputs[0].solver)))
        del fit, solution
    return results[1:]  # the first only warms up


def cholesky_time(size, device):
    matrix = torch.eye(size, dtype=torch.float64, device=device) + 0.1
    return timed(lambda: torch.linalg.cholesky_ex(matrix), 2)[0]


def alone(function, *arguments):
    """In a new process, so that the peak memory is that of one data set."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    counts = [50, 100, 200] if arguments.quick else [200, 10**5, 10**6]
    call = operator.call if arguments.quick else alone
    unit = call(cholesky_time, 200 if arguments.quick else 8000, arguments.device)
    print(f"{hardware(arguments.device)}; one Cholesky factorisation {unit:.2f} s")
    for inputs in (2, 3):
        figures = []
        for design in DESIGNS:
            small, large = call(run, design, counts, inputs, arguments.device)
            seconds, peak, error, solver = large
            figures.append((seconds / unit, peak, error, seconds / small[0], peak / small[1]))
            print(f"d = {inputs}, {design}: {seconds:.2f} s, {peak:.2f} GiB, {solver}")
        time, peak, error, time_growth, memory_growth = np.max(figures, 0)
        print(
            f"d = {inputs}, n = {counts[-1]:,}, at worst: {time:.2f} Cholesky times, "
            f"{peak:.2f} GiB, a measured error of {error:.3f} standard errors; from "
            f"n = {counts[-2]:,} time grows {time_growth:.1f}-fold "
            f"and memory {memory_growth:.1f}-fold"
        )
