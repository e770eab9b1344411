"""The runs that a local search needs until χ² is within 1 of its least value, beside those of
DFO-LS (Cartis, Fiala, Marteau and Roberts, 2019), if that is installed.
"""

import warnings
from importlib.util import find_spec

import numpy as np
from harness import options
from scipy import linalg, optimize

import torchko


def rod(count):
    """Heat enters a rod whose zones have unknown log conductivities."""

    def run(theta):
        links = 80**2 * np.exp(theta)[np.arange(80) * count // 80]
        values, modes = linalg.eigh_tridiagonal(links[:-1] + links[1:], -links[1:-1])
        steady = 100 * links[0] * modes[0] / values
        rise = 1 - np.exp(-np.outer([0.04, 0.12, 0.4], values))
        return (rise * steady @ modes[1::4].T).ravel()

    return run, np.zeros(count), np.full(count, 0.7), 0.2


def peaks(count):
    """Overlapping peaks on a baseline."""
    number = count // 3
    x = np.linspace(0, number, 80)
    start = np.r_[np.ravel([(1, k + 0.5, 0.2) for k in range(number)]), 0.1, 0.1][:count]

    def run(theta):
        height, centre, width = theta[: 3 * number].reshape(number, 3).T
        shapes = np.exp(-(((x[:, None] - centre) / width) ** 2) / 2)
        return shapes @ height + np.polyval(theta[3 * number :], x / number)

    return run, start, np.r_[np.tile([0.5, 0.15, 0.07], number), 0.1, 0.1][:count], 0.02


def chain(count):
    """A tracer passes along compartments with unknown log rates, and leaks back."""
    back = np.diag(np.full(count - 1, 0.2), 1)

    def run(theta):
        rates = np.diag(np.exp(theta[:-1]), -1) - np.diag(np.exp(theta) + back.sum(0)) + back
        times = np.array([0.5, 1, 2, 4]) * count / 4
        return count * np.concatenate([linalg.expm(rates * time)[:, 0] for time in times])

    return run, np.zeros(count), np.full(count, 0.7), 0.01


class Case:
    """Made-up data, and their exact fit by SciPy."""

    def __init__(self, problem, count, seed):
        rng = np.random.default_rng(seed)
        self.run, self.start, spread, self.std = problem(count)
        self.bounds = np.stack([self.start - 2 * spread, self.start + 2 * spread])
        truth = self.start + spread * rng.uniform(-1, 1, count)
        self.y = self.run(truth)
        self.y += self.std * rng.normal(size=len(self.y))
        exact = optimize.least_squares(self.residuals, truth, "3-point", self.bounds)
        self.theta, self.least = exact.x, 2 * exact.cost
        self.stderr = np.sqrt(np.linalg.inv(exact.jac.T @ exact.jac).diagonal())

    def residuals(self, theta):
        return (self.run(theta) - self.y) / self.std

    def runs_needed(self, thetas):
        is_close = [np.square(self.residuals(theta)).sum() < self.least + 1 for theta in thetas]
        return is_close.index(True) + 1 if any(is_close) else np.inf

    def ours(self, **more):
        return torchko.calibrate_expensive(
            lambda x, theta: self.run(theta),
            np.arange(len(self.y)),
            self.y,
            bounds=self.bounds.T.tolist(),
            **{"theta0": self.start, "budget": 10 * len(self.start)} | more,
            noise_std=self.std,
            method="ls",
        )

    def peers(self):
        import dfols

        thetas = []
        dfols.solve(
            lambda theta: thetas.append(theta.copy()) or self.residuals(theta),
            self.start,
            bounds=tuple(self.bounds),
            scaling_within_bounds=True,
        )
        return thetas


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    warnings.simplefilter("ignore", torchko.CalibrationWarning)  # some estimates are on a bound
    print("problem   p  seed  runs (in all)  DFO-LS (in all)  ratio  errors over the exact ones")
    for problem in (rod, peaks, chain):
        for count in [5] if arguments.quick else [5, 10, 20]:
            for seed in range(1 if arguments.quick else 3):
                case = Case(problem, count, seed)
                fit = case.ours(device=arguments.device)
                needed = case.runs_needed(fit.runs.theta.cpu().numpy())
                thetas = case.peers() if find_spec("dfols") else []
                peer = case.runs_needed(thetas)
                errors = fit.stderr.cpu().numpy() / case.stderr
                print(
                    f"{problem.__name__:8}{count:3}{seed:6}{needed:6} ({len(fit.runs):3})"
                    f"{peer:11} ({len(thetas):3}){needed / peer:10.2f}"
                    f"  {errors.min():.2f} to {errors.max():.2f}"
                )
