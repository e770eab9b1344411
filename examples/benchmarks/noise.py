"""Whether each option for the noise gives 95% intervals that hold, on its own kind of noise.

Each row pools fixed truths, one with a right simulator and three with wrong ones. θ has a true
value only where the simulator is right. The other lines give what outliers cost, and compare
noise_cov with SciPy's curve_fit.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from harness import options
from scipy import optimize, signal
from truths import PROBLEMS

import torchko

TRUTHS = ("correct", "bayarri", "wong", "machine")
TRUE_RATE = 1.7  # of the truth "correct"
COUNT = 100
RHO = 0.7
OUTLIER_SHARE = 0.05
OUTLIER_SIZES = (5, 30)  # in standard deviations
RELATIVE_NOISE = 0.05


def normal(rng, signal_values, std):
    return std * rng.normal(size=len(signal_values))


def heavy_tails(rng, signal_values, std):
    return std * rng.standard_t(4, size=len(signal_values))


def outliers(rng, signal_values, std):
    """The draws of `normal`, of which some are then spoilt."""
    noise = normal(rng, signal_values, std)
    rows = rng.choice(len(noise), round(OUTLIER_SHARE * len(noise)), replace=False)
    noise[rows] = std * rng.uniform(*OUTLIER_SIZES, len(rows)) * rng.choice([-1, 1], len(rows))
    return noise


def serial(rng, signal_values, std):
    innovations = normal(rng, signal_values, std)
    innovations[1:] *= np.sqrt(1 - RHO**2)
    return signal.lfilter([1], [1, -RHO], innovations)


def proportional(rng, signal_values, std):
    return signal_values * normal(rng, signal_values, RELATIVE_NOISE)


def serial_covariance(count, std):
    return std**2 * RHO ** np.abs(np.subtract.outer(np.arange(count), np.arange(count)))


CASES = {
    "student, t with 4 dof": (heavy_tails, "student"),
    "student, 5% outliers": (outliers, "student"),
    "ar1": (serial, "ar1"),
    "proportional": (proportional, "proportional"),
    "noise_cov": (serial, "known"),
}


@dataclass
class Trial:
    """One data set from a truth, under one kind of noise."""

    name: str
    draw: object
    seed: int

    def __post_init__(self):
        self.problem = PROBLEMS[self.name]
        self.std = self.problem.noise_std("high")
        self.x = self.problem.design(COUNT)
        self.truth = self.problem.truth(self.x).numpy()
        rng = np.random.default_rng([self.seed, TRUTHS.index(self.name)])
        self.y = self.truth + self.draw(rng, self.truth, self.std)
        self.new = self.truth + self.draw(rng, self.truth, self.std)

    def fit(self, noise, method="ko"):
        given = {"noise": noise}
        if noise == "known":
            given = {"noise_cov": serial_covariance(COUNT, self.std)}
        return torchko.calibrate(
            self.problem.simulator,
            self.x,
            self.y,
            bounds=self.problem.bounds,
            method=method,
            starts=1,
            **given,
        )

    def bands(self, noise):
        """The coverage of the default band, the adaptive one and that for new measurements."""
        fit = self.fit(noise)
        return [
            covered(fit.predict(self.x), self.truth),
            covered(fit.predict(self.x, adaptive=True), self.truth),
            covered(fit.predict(self.x, adaptive=True, observation_noise=True), self.new),
        ]

    def covers_theta(self, noise, method):
        low, high = self.fit(noise, method).interval()[0]
        return bool(low <= TRUE_RATE <= high)

    def square_error(self, noise):
        mean = self.fit(noise).predict(self.x, adaptive=True).mean.numpy()
        return np.mean((mean - self.truth) ** 2) / self.std**2


def covered(prediction, values):
    low, high = prediction.interval().numpy().T
    return np.mean((low <= values) & (values <= high))


def band_coverage(draw, noise, seeds, truths=TRUTHS):
    """For each truth, the three coverages of `Trial.bands`."""
    trials = [[Trial(name, draw, seed).bands(noise) for seed in range(seeds)] for name in truths]
    return np.mean(trials, axis=1)


def theta_coverage(draw, noise, seeds, method="ls"):
    trials = [Trial("correct", draw, seed) for seed in range(seeds)]
    return np.mean([trial.covers_theta(noise, method) for trial in trials])


@cache
def rmse(name, draw, noise, seeds):
    return np.mean([Trial(name, draw, seed).square_error(noise) for seed in range(seeds)]) ** 0.5


def cost_of_outliers(noise, seeds, truths=TRUTHS):
    """For each truth, the adaptive RMSE with outliers over that of the default on clean data."""
    spoilt = np.array([rmse(name, outliers, noise, seeds) for name in truths])
    return spoilt / [rmse(name, normal, "normal", seeds) for name in truths]


def against_curve_fit():
    """The difference of θ̂ in standard errors, and the relative one of its variance."""
    trial = Trial("correct", serial, 0)
    fit = trial.fit("known", "ls")
    theta, cov = optimize.curve_fit(
        lambda x, rate: 5 * np.exp(-rate * x),
        trial.x.numpy(),
        trial.y,
        [1.0],
        sigma=serial_covariance(COUNT, trial.std),
        absolute_sigma=True,
    )
    return abs(fit.theta.item() - theta.item()) / cov.item() ** 0.5, abs(
        fit.cov.item() / cov.item() - 1
    )


def report(label, draw, noise, seeds, theta_seeds, truths):
    bands = band_coverage(draw, noise, seeds, truths)
    cells = "  ".join(f"{band.mean():.3f} ({band.min():.2f})" for band in bands.T)
    print(f"{label:24}{cells}  theta {theta_coverage(draw, noise, theta_seeds):.3f}")


def main():
    quick = options(__doc__, quick=True).quick
    seeds, theta_seeds, cost_seeds = (1, 2, 1) if quick else (10, 150, 25)
    truths = TRUTHS[1:2] if quick else TRUTHS
    warnings.simplefilter("ignore", torchko.CalibrationWarning)
    print(f"n = {COUNT}; {seeds} data sets a truth, and {theta_seeds} for theta by least squares")
    for noise in ("student", "normal"):
        ratios = cost_of_outliers(noise, cost_seeds, truths)
        print(
            f"RMSE with outliers / clean, {noise}: {ratios.mean():.2f} (worst {ratios.max():.2f})"
        )
    print("Mean coverage (worst truth) of the default band, the adaptive one, new measurements")
    for label, (draw, noise) in CASES.items():
        report(label, draw, noise, seeds, theta_seeds, truths)
    report("ar1 as independent", serial, "normal", seeds, theta_seeds, truths)
    theta, variance = against_curve_fit()
    print(f"noise_cov against curve_fit: theta {theta:.0e} errors, its variance {variance:.0e}")


if __name__ == "__main__":
    main()
