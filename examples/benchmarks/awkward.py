"""Fourteen fixed truths whose inputs or discrepancies are awkward for one lengthscale.

Those with many inputs are modelled on test functions in the literature, but were not checked
against their sources. Every function takes tensors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

BEYOND = (0.1, 0.25, 0.5)  # of the range


def in_ranges(unit, ranges):
    return [low + (high - low) * column for column, (low, high) in zip(unit.T, ranges)]


WELL = [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)]
WELL += [(1120, 1680), (9855, 12045)]
CIRCUIT = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]


def borehole(unit, theta=(1, 1)):
    radius, reach, upper, head, lower, foot, length, conductivity = in_ranges(unit, WELL)
    log = (reach / radius).log()
    resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return theta[0] * 2 * math.pi * upper * (head - theta[1] * foot) / (log * resistance)


def plain_borehole(unit, theta):
    """Without the aquifers, and at the middle conductivity."""
    radius, _, _, head, _, foot, length, _ = in_ranges(unit, WELL)
    return theta[0] * math.pi * (head - theta[1] * foot) * radius**2 * 10950 / length


def circuit(unit):
    first, second, feedback, collector, emitter, beta = in_ranges(unit, CIRCUIT)
    gain = beta * (emitter + 9)
    base = 12 * second / (first + second) + 0.74
    return (base * gain + 11.35 * feedback + 0.74 * feedback * gain / collector) / (gain + feedback)


def plain_circuit(unit, theta):
    """Without the feedback resistor."""
    first, second, *_ = in_ranges(unit, CIRCUIT)
    return theta[1] * second / (first + second) + theta[0] + 0.74


def three(unit, theta=(2, 1)):
    return theta[0] * unit[:, 0] + theta[1] * unit[:, 1] ** 2 + 0.5 * unit[:, 2]


def saturation(x, theta=(10, 1)):
    return theta[0] * x / (theta[1] + x)


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def logistic(x, theta=(5, 1, 5)):
    return theta[0] * torch.sigmoid(theta[1] * (x - theta[2]))


def line(x, theta):
    return theta[0] + theta[1] * x


@dataclass(frozen=True)
class Problem:
    """`noise` is a share of the truth's standard deviation or, if the kind is "scaled", of itself.

    The kind "reach" has a gap in its middle, and is also scored beyond its end.
    """

    kind: str
    truth: Callable
    simulator: Callable
    theta: tuple
    ends: tuple = (0, 1)
    inputs: int = 1
    sizes: tuple = (30,)
    noise: float = 0.02

    def at(self, unit):
        low, high = self.ends
        unit = torch.as_tensor(unit)
        return low * (high / low) ** unit if self.kind == "decades" else low + (high - low) * unit

    def points(self):
        """Within the data, and for some beyond them."""
        if self.inputs > 1:
            return {"within": self.at(np.random.default_rng(99).random((200, self.inputs)))}
        points = {"within": self.at(np.linspace(0, 1, 202)[1:-1])}
        if self.kind == "reach":
            points |= {f"{share:.0%} beyond": self.at(np.array([1 + share])) for share in BEYOND}
        return points

    def data(self, count, rng):
        unit = np.linspace(0, 1, count)
        if self.inputs > 1:
            shape = (count, self.inputs)
            unit = (rng.random(shape).argsort(0) + rng.random(shape)) / count
        elif self.kind == "reach":
            unit = np.r_[np.linspace(0, 0.35, count // 2), np.linspace(0.65, 1, count // 2)]
        x = self.at(unit)
        size = self.truth(x) if self.kind == "scaled" else self.truth(self.points()["within"]).std()
        return x, self.truth(x) + self.noise * size * torch.tensor(rng.normal(size=count))


DECADES = {"ends": (1e-2, 1e3), "sizes": (40,)}
MANY = (30, 100, 300)
PROBLEMS = {
    "drag": Problem(
        "reach",
        lambda x: 81 / 9.81 * torch.cosh(9.81 * x / 9).log(),
        lambda x, theta: theta[0] * x**2 / 2,
        (9.81,),
        (0.1, 1.2),
    ),
    "inhibition": Problem(
        "reach", lambda x: 10 * x / (1 + x + x**2 / 60), saturation, (10, 1), (0.1, 8)
    ),
    "spring": Problem(
        "reach", lambda x: 2 * x + 0.15 * x**3, lambda x, theta: theta[0] * x, (2,), (0, 1.5)
    ),
    "borehole": Problem("many", borehole, plain_borehole, (1, 1), inputs=8, sizes=MANY),
    "circuit": Problem("many", circuit, plain_circuit, (0.74, 12), inputs=6, sizes=MANY),
    "three": Problem(
        "many",
        lambda u: three(u) + 0.2 * torch.sin(9 * u[:, 0]),
        three,
        (2, 1),
        inputs=3,
        sizes=(30, 100),
    ),
    "bump": Problem(
        "local",
        lambda x: decay(x, (5, 0.5)) + 0.5 * torch.exp(-(((x - 3.1) / 0.15) ** 2)),
        decay,
        (5, 0.5),
        (0, 6),
        sizes=(60,),
    ),
    "layer": Problem(
        "local", lambda x: line(x, (1, 2)) - torch.exp(-x / 0.03), line, (1, 2), sizes=(60,)
    ),
    "wobble": Problem(
        "scaled",
        lambda x: decay(x, (100, 1)) * (1 + 0.1 * torch.sin(2 * x)),
        decay,
        (100, 1),
        (0, 6),
        sizes=(40,),
    ),
    "two sites": Problem(
        "decades",
        lambda x: saturation(x, (8, 10)) + saturation(x, (1.5, 0.05)),
        saturation,
        (9.5, 10),
        **DECADES,
    ),
    "shear": Problem(
        "decades",
        lambda x: 3 - 0.3 * torch.log1p((2 * x) ** 2),
        lambda x, theta: theta[0] - torch.log1p((theta[1] * x) ** 0.6),
        (3, 2),
        **DECADES,
    ),
    "saturation": Problem(
        "right", saturation, saturation, (10, 1), (0.1, 8), sizes=(15, 100), noise=0.1
    ),
    "logistic": Problem(
        "right", logistic, logistic, (5, 1, 5), (0, 10), sizes=(15, 100), noise=0.1
    ),
    "right well": Problem("right", borehole, borehole, (1, 1), inputs=8, sizes=(40,), noise=0.1),
}
