"""Three ODE fits: `from_ode` against SciPy's `least_squares` on a hand-written `odeint`.

Both run the same right-hand side, from the same start, in the logarithms of the parameters.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from harness import hardware, options, timed
from scipy.integrate import odeint
from scipy.optimize import least_squares

import torchko

NOISE = 0.03  # of each output's range


def absorption(t, state, rates):
    gut, blood = state
    uptake, most, half = rates
    return [-uptake * gut, uptake * gut - most * blood / (half + blood)]


def predation(t, state, rates):
    hare, lynx = state
    return [(rates[0] - rates[1] * lynx) * hare, (rates[3] * hare - rates[2]) * lynx]


def robertson(t, state, rates):
    """Stiff: Robertson (1966), "The solution of a set of reaction rate equations"."""
    a, b, c = state
    first, second, third = rates[0] * a, rates[1] * b * b, rates[2] * b * c
    return [third - first, first - second - third, second]


@dataclass(frozen=True)
class Case:
    rhs: Callable
    initial: list[float]
    times: np.ndarray
    truth: list[float]
    start_factors: list[float]
    atol: float = 1.49e-8  # SciPy's default

    def solve(self, rates):
        times = np.r_[0, self.times]
        return odeint(self.rhs, self.initial, times, (rates,), atol=self.atol, tfirst=True)[1:]


CASES = {
    "absorption": Case(absorption, [10, 0], np.linspace(0.5, 24, 20), [0.8, 1.5, 4], [2, 0.5, 0.5]),
    "predation": Case(
        predation, [34, 5.9], np.arange(1.0, 21), [0.55, 0.028, 0.84, 0.026], [1.1, 1.1, 0.9, 1.1]
    ),
    "Robertson": Case(
        robertson, [1, 0, 0], np.geomspace(1e-4, 1e4, 25), [0.04, 3e7, 1e4], [2, 0.5, 3], 1e-12
    ),
}


def compare(name, case, device, repeats):
    """Print one case. Returns its cost beside the peer's."""
    exact = case.solve(case.truth)
    noise = NOISE * np.ptp(exact, axis=0)
    y = exact + noise * np.random.default_rng(0).normal(size=exact.shape)
    start = np.multiply(case.truth, case.start_factors)
    simulator = torchko.from_ode(case.rhs, case.initial)
    theta0 = [torchko.Param(value, log=True) for value in start]

    def ours():
        return torchko.calibrate(
            simulator, case.times, y, theta0, noise_std=noise, method="ls", device=device
        )

    def theirs():
        found = least_squares(
            lambda z: ((case.solve(np.exp(z)) - y) / noise).ravel(), np.log(start)
        )
        return np.exp(found.x)

    first, fit = timed(ours, 1)
    theta = theirs()
    # By turns, so that a change in the machine's speed falls on both.
    pairs = np.array([(timed(ours, 1)[0], timed(theirs, 1)[0]) for _ in range(repeats)])
    own, peer = np.median(pairs, 0)
    ratio = np.median(pairs[:, 0] / pairs[:, 1])
    own_squares, peer_squares = (
        np.sum(((case.solve(found) - y) / noise) ** 2) for found in (fit.theta.tolist(), theta)
    )
    print(
        f"{name}: calibrate {own:.3f} s ({first:.3f} s with the first trace), SciPy {peer:.3f} s, "
        f"{ratio:.2f} times the cost; chi-square {own_squares - peer_squares:+.0e} from SciPy"
    )
    return ratio


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    warnings.simplefilter("ignore", torchko.CalibrationWarning)
    print(hardware(arguments.device))
    repeats = 1 if arguments.quick else 31
    worst = max(compare(*case, arguments.device, repeats) for case in CASES.items())
    print(f"at worst {worst:.2f} times the cost")
