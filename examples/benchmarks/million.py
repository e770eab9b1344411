"""Up to a million observations of one input, against celerite2 with L-BFGS-B and a hand-written
gradient. Both sides are given the same arrays, and sort them if they must.
"""

import operator
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import celerite2
import numpy as np
import torch
from harness import hardware, options, timed
from matplotlib import pyplot
from scipy import optimize

import torchko

ROUNDS = 5


def wave(rng, count):
    x = np.sort(rng.uniform(0, 5, count))
    return x, 0.3 * np.sin(2 * x) + 0.1 * rng.normal(size=count), [1.0, 1.0]


def offset(rng, count):
    x = np.sort(rng.uniform(0, 5, count))
    return x, 1.5 + 0.3 * rng.normal(size=count), [5.0, 1.0]


def unsorted(rng, count):
    x = rng.uniform(0, 5, count)
    return x, 1.5 + 0.3 * rng.normal(size=count), [5.0, 1.0]


def crowded(rng, count):
    x = np.sort(5 * rng.beta(1, 4, count))
    return x, 0.4 * x + 0.3 * rng.normal(size=count), [1.0, 1.0]


DATA_SETS = (wave, offset, unsorted, crowded)  # each gives x, what y adds to the decay, and a start


class Race(NamedTuple):
    seconds: float
    peer_seconds: float
    passes: float  # rows given to the simulator, over n
    calls: int
    peer_passes: int
    gap: float  # between the two estimates, in standard errors


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def data(kind, count):
    x, rest, start = kind(np.random.default_rng(0), count)
    return x, 3.5 * np.exp(-1.7 * x) + rest, start


def with_celerite(x, y, start, lengthscale, lam):
    if (x[1:] < x[:-1]).any():
        order = x.argsort()
        x, y = x[order], y[order]
    gp = celerite2.GaussianProcess(
        celerite2.terms.Matern32Term(sigma=1.0, rho=lengthscale, eps=1e-4)
    )
    gp.compute(x, diag=len(x) * lam)

    def misfit(theta):
        shape = np.exp(-theta[1] * x)
        residual = y - theta[0] * shape
        solved = gp.apply_inverse(residual)
        weighted = solved * shape
        return residual @ solved, -2 * np.array([weighted.sum(), -theta[0] * (weighted @ x)])

    return optimize.minimize(misfit, start, jac=True, method="L-BFGS-B")


def race(kind, count, device, rounds):
    """The sides take turns, so that both meet the same load, and each keeps its least time."""
    x, y, start = data(kind, count)
    rows = []

    def counted(x, theta):
        rows.append(len(x))
        return decay(x, theta)

    fit = torchko.calibrate(counted, x, y, start, nu=1.5, device=device)
    own = partial(torchko.calibrate, decay, x, y, start, nu=1.5, device=device)
    peer = partial(with_celerite, x, y, start, fit.lengthscale.item(), fit.lam)
    times = [[timed(side, 1)[0] for side in (own, peer)] for _ in range(rounds)]
    found = peer()
    gaps = (found.x - fit.theta.cpu().numpy()) / fit.stderr.cpu().numpy()
    return Race(*np.min(times, axis=0), sum(rows) / count, len(rows), found.nfev, abs(gaps).max())


def peaks(sizes, device):
    """The peak memory in GiB after a fit of each size, from the smallest up."""
    found = []
    for count in sizes:
        torchko.calibrate(decay, *data(unsorted, count), nu=1.5, device=device)
        found.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    return found


def alone(run, *arguments):
    """In a new process, so that the peak memory is not the peer's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(run, *arguments).result()


def report(count, races):
    for kind, result in zip(DATA_SETS, races):
        print(
            f"n = {count:9,} {kind.__name__:8}: {result.seconds:.3f} s, {result.passes:.1f} passes "
            f"of the simulator in {result.calls} calls; celerite2 {result.peer_seconds:.3f} s, "
            f"{result.peer_passes} passes; theta within {result.gap:.0e} standard errors"
        )
    worst = min(result.peer_seconds / result.seconds for result in races)
    print(f"n = {count:9,} at worst: {worst:.2f} times the speed of celerite2")


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    sizes = [100, 200] if arguments.quick else [1000, 10**4, 10**5, 10**6]
    rounds = 1 if arguments.quick else ROUNDS
    call = operator.call if arguments.quick else alone
    print(hardware(arguments.device))
    memory = call(peaks, sizes[-2:], arguments.device)
    table = []
    for count in sizes:
        table.append([race(kind, count, arguments.device, rounds) for kind in DATA_SETS])
        report(count, table[-1])
    growth = max(large.seconds / small.seconds for small, large in zip(*table[-2:]))
    print(
        f"From n = {sizes[-2]:,} to {sizes[-1]:,}, time grows at most {growth:.1f}-fold, and the "
        f"process's peak memory {memory[1] / memory[0]:.1f}-fold, to {memory[1]:.2f} GiB"
    )

    worst = [min(races, key=lambda one: one.peer_seconds / one.seconds) for races in table]
    figure, panel = pyplot.subplots(figsize=(6, 4), layout="constrained")
    panel.loglog(sizes, [one.seconds for one in worst], "o-", label="torchko.calibrate")
    panel.loglog(sizes, [one.peer_seconds for one in worst], "s--", label="celerite2 and L-BFGS-B")
    panel.set(xlabel="n", ylabel="seconds", title="One input, on the least favourable data set")
    panel.legend()
    figure.savefig(arguments.out / "million.png", dpi=100)
