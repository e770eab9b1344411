"""What ten times as many groups cost, under random effects."""

import warnings

import numpy as np
import torch
from harness import hardware, options, timed

import torchko
from torchko import Param


def growth(age, top, middle, width):
    return top / (1 + torch.exp((middle - age) / width))


def cost(count, random, method, device):
    rng = np.random.default_rng(0)
    age, group = np.tile(np.linspace(100, 1600, 8), count), np.arange(count).repeat(8)
    top, middle = rng.normal([190, 720], [30, 60], (count, 2))[group].T
    y = top / (1 + np.exp((middle - age) / 340)) + 5 * rng.normal(size=len(age))
    start = {"top": 150, "middle": 600, "width": 300}
    start |= {name: Param(start[name], random=True) for name in random}

    def fit():
        found = torchko.calibrate(growth, age, y, start, groups=group, method=method, device=device)
        assert found.converged and found.population["top"].std > 0

    return timed(fit, 2)[0]


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    warnings.simplefilter("ignore", torchko.CalibrationWarning)
    print(hardware(arguments.device))
    sizes = (5, 10) if arguments.quick else (50, 500)
    for random in (["top"], ["top", "middle"]):
        for method in ("ls", "ko"):
            few, many = (cost(count, random, method, arguments.device) for count in sizes)
            print(
                f"{method}, random {' and '.join(random)}: {sizes[0]} groups in {few:.2f} s, "
                f"{sizes[1]} in {many:.2f} s, {many / few:.1f} times as long"
            )
