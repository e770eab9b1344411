"""Points that fill a box."""

import numpy as np
import scipy


def sobol(count: int, dimension: int, seed: int) -> np.ndarray:
    """The first `count` scrambled Sobol points in the unit cube."""
    power = max(count - 1, 0).bit_length()
    return scipy.stats.qmc.Sobol(dimension, seed=seed).random_base2(power)[:count]


def quadrature(low: np.ndarray, high: np.ndarray, power: int) -> np.ndarray:
    """2^power centred Sobol nodes of equal weight. In one dimension this is the midpoint rule."""
    varies = high > low
    corners = scipy.stats.qmc.Sobol(int(varies.sum()), scramble=False).random_base2(power)
    unit = np.zeros((2**power, len(low)))
    unit[:, varies] = corners + 0.5 ** (power + 1)
    return low + (high - low) * unit


def grid(low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    """`count` evenly spaced points along each side, faces included."""
    axes = np.linspace(low, high, count).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(low))


def random_rows(count: int, most: float) -> list[int]:
    """At most `most` of `count` rows, in order; always the same ones."""
    shuffled = np.random.default_rng(0).permutation(count)
    return np.sort(shuffled[: int(min(most, count))]).tolist()
