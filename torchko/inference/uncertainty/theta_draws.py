"""Draws of θ from a fit's Student t approximation, in free coordinates, within the bounds."""

import math

import numpy as np
import scipy

from torchko._utils.designs import sobol
from torchko.model.parameters.parameter_set import Box

_SWEEPS = 30


def draw_theta(theta: np.ndarray, root: np.ndarray, dof: float, box: Box, count: int) -> np.ndarray:
    """Always the same `(count, p)` quasi-random draws, where `root`′`root` is the covariance.

    One that falls outside is replaced by the end of a Gibbs chain within the bounds, from `theta`.
    """
    root = np.asarray(np.linalg.qr(root, mode="r"))
    root *= np.where(root.diagonal() > 0, -1, 1)[:, None]  # the same for any root that came in
    shares = sobol(count, 1 + len(root), seed=0)
    widths = np.ones((count, 1))
    if math.isfinite(dof):
        widths = np.sqrt(dof / scipy.special.chdtri(dof, shares[:, :1]))
    draws = theta + widths * scipy.special.ndtri(shares[:, 1:]) @ root
    is_outside = (box.clip(draws) != draws).any(1)
    if is_outside.any():
        draws[is_outside] = _within(theta, root, widths[is_outside, 0], box)
    return box.clip(draws)


def _within(theta: np.ndarray, root: np.ndarray, widths: np.ndarray, box: Box) -> np.ndarray:
    """A normal draw for each of the `widths`, moved along one row of `root` at a time."""
    rng = np.random.default_rng(0)
    normals = np.zeros((len(widths), len(root)))
    draws = np.tile(theta, (len(widths), 1))
    for j in np.tile(np.arange(len(root)), _SWEEPS):
        moves = root[j] != 0
        direction = widths[:, None] * root[j]
        gaps = np.stack([box.lower, box.upper])[:, None] - draws
        ends = np.sort(gaps[..., moves] / direction[:, moves], axis=0)
        low = normals[:, j] + ends[0].max(1, initial=-np.inf).clip(max=0)
        high = normals[:, j] + ends[1].min(1, initial=np.inf).clip(min=0)
        new = scipy.special.ndtri(rng.uniform(*scipy.special.ndtr([low, high]))).clip(low, high)
        draws += (new - normals[:, j])[:, None] * direction
        normals[:, j] = new
    return draws
