"""Ten calibration problems whose truth is a fixed function, not a draw from the model.

Most are written after a problem in the literature. They were not checked against their sources, so
no figure on them is comparable with a published one. Every function takes tensors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc

NOISE_SHARES = {"low": 0.02, "high": 0.2}  # of the truth's standard deviation over the domain
WIDE = (-50, 50)


def line(x, theta):
    return theta[0] * x


def decay(x, theta):
    return 5 * torch.exp(-theta[0] * x)


def bayarri_truth(x):
    """After Bayarri et al. (2007): a reaction that leaves a residue."""
    return 3.5 * torch.exp(-1.7 * x) + 1.5


def correct_truth(x):
    """The simulator itself: no discrepancy."""
    return decay(x, [1.7])


def tuo_wu_truth(x):
    """After Tuo and Wu (2015): no θ makes the simulator right."""
    return torch.exp(x / 10) * torch.sin(x)


def tuo_wu(x, theta):
    frequency = theta[0]
    amplitude = torch.sqrt(frequency**2 - frequency + 1)
    return tuo_wu_truth(x) - amplitude * (torch.sin(frequency * x) + torch.cos(frequency * x))


def plumlee_truth(x):
    """After Plumlee (2017): a line with a growing wave."""
    return 4 * x + x * torch.sin(5 * x)


def wong(x, theta):
    return theta[0] + theta[1] * torch.sin(2 * math.pi * x - math.pi)


def wong_truth(x):
    """After Wong, Storlie and Lee (2017), with the level and the amplitude as the parameters."""
    level = 7 * math.sin(0.6 * math.pi) ** 2
    amplitude = 2 * (0.4 * math.pi) ** 2
    return wong(x, [level, amplitude]) + torch.cos(2 * math.pi * x - math.pi)


def gu_wang_truth(x):
    """After Gu and Wang (2018): the fit has several optima."""
    return x * torch.cos(1.5 * x) + x


def gu_wang(x, theta):
    return torch.sin(theta[0] * x) + x


def machine_truth(x):
    """After Brynjarsdóttir and O'Hagan (2014): a machine with friction."""
    return 0.65 * x / (1 + x / 20)


def park_truth(x):
    """After Park (1991): four inputs."""
    a, b, c, d = x.T
    return (torch.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * torch.exp(1 + torch.sin(c))


def park(x, theta):
    """After the low-fidelity form of Xiong, Qian and Wu (2013), with two constants set free."""
    a, b, c, _ = x.T
    return (theta[0] + torch.sin(a) / 10) * park_truth(x) + theta[1] * (b**2 + c**2 - 2 * a) + 0.5


def paper_truth(x):
    """After the simulation study of Tuo, Wang and Wu."""
    return (1 + x.abs()) * torch.exp(-x.abs()) - (torch.exp(x - 2) + torch.exp(-x - 2)) / 2


def paper(x, theta):
    edges = torch.exp(-1 - x) + torch.exp(x - 1)
    return paper_truth(x) - theta[0] * (2 * x**2 + 4 - 5 * edges) - 0.8 * (2 - edges)


def kink_truth(x):
    """A change of regime. It lies outside the kernel's space, so θ′ does not exist."""
    return x - 0.8 * torch.relu(x - 0.6)


@dataclass(frozen=True)
class Problem:
    """`has_limit` says whether θ′ exists and `limit_theta`, which takes three inputs, finds it."""

    truth: Callable
    simulator: Callable
    domain: list
    bounds: list
    has_limit: bool = True

    def design(self, count):
        """Even for one input, and a Latin hypercube for more. It spans the domain."""
        if len(self.domain) == 1:
            return self._stretched(np.linspace(0, 1, count)[:, None])
        unit = qmc.LatinHypercube(len(self.domain), seed=0).random(count)
        return self._stretched((unit - unit.min(0)) / np.ptp(unit, axis=0))

    def spread_points(self, power):
        """2^power points that fill the domain evenly, apart from any design."""
        return self._stretched(qmc.Sobol(len(self.domain), seed=1).random_base2(power))

    def noise_std(self, level):
        return NOISE_SHARES[level] * self.truth(self.design(2000)).std().item()

    def data(self, count, level, seed):
        x = self.design(count)
        noise = torch.from_numpy(np.random.default_rng(seed).normal(size=count))
        return x, self.truth(x) + self.noise_std(level) * noise

    def _stretched(self, unit):
        low, high = np.array(self.domain, dtype=float).T
        return torch.from_numpy(low + (high - low) * unit).squeeze(1)


PROBLEMS = {
    "bayarri": Problem(bayarri_truth, decay, [(0.11, 3.01)], [(0.02, 5)]),
    "tuo_wu": Problem(tuo_wu_truth, tuo_wu, [(0, 2 * math.pi)], [(-1, 1)]),
    "plumlee": Problem(plumlee_truth, line, [(0, 1)], [WIDE]),
    "wong": Problem(wong_truth, wong, [(0, 1)], [WIDE] * 2),
    "gu_wang": Problem(gu_wang_truth, gu_wang, [(0, 5)], [(0, 3)]),
    "machine": Problem(machine_truth, line, [(0.2, 4)], [WIDE]),
    "park": Problem(park_truth, park, [(0, 1)] * 4, [WIDE] * 2, has_limit=False),
    "paper": Problem(paper_truth, paper, [(-1, 1)], [WIDE]),
    "correct": Problem(correct_truth, decay, [(0.11, 3.01)], [(0.02, 5)]),
    "kink": Problem(kink_truth, line, [(0, 1)], [WIDE], has_limit=False),
}
