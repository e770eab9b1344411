"""Points that fill a box."""

import numpy as np
from scipy.stats import qmc


def sobol(count: int, dimension: int, seed: int) -> np.ndarray:
    """The first `count` scrambled Sobol points in the unit cube."""
    return qmc.Sobol(dimension, seed=seed).random_base2(max(count - 1, 0).bit_length())[:count]


def quadrature(low: np.ndarray, high: np.ndarray, power: int) -> np.ndarray:
    """2^power centred Sobol nodes of equal weight. In one dimension this is the midpoint rule."""
    varies = high > low
    unit = np.zeros((2**power, len(low)))
    unit[:, varies] = qmc.Sobol(int(varies.sum()), scramble=False).random_base2(power) + 0.5 ** (power + 1)
    return low + (high - low) * unit


def grid(low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    """`count` even steps along each side, faces included."""
    return np.stack(np.meshgrid(*np.linspace(low, high, count).T, indexing="ij"), -1).reshape(-1, len(low))


def random_rows(count: int, most: float) -> list[int]:
    """At most `most` of `count` rows, in order; always the same ones."""
    return np.sort(np.random.default_rng(0).permutation(count)[: int(min(most, count))]).tolist()
