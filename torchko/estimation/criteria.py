"""Criteria for λ and ℓ. Lower is better, and all are on the scale of a deviance."""

import math
from collections.abc import Callable

import numpy as np

from torchko.estimation.objective import SINGULAR, Point


def ml(point: Point) -> float:
    """n log Q + log det A."""
    return point.deviance


def reml(point: Point) -> float:
    """(n − p) log Q + log det A + log det J′A⁻¹J, which is `ml` + log det of θ's information."""
    root = np.vstack([root[:, 1:] / math.sqrt(scale) for root, scale in zip(point.roots, point.scales)])
    norms = np.linalg.norm(root, axis=0)
    root, norms = root[:, norms > 0], norms[norms > 0]
    # Directions that the data do not see would contribute only rounding.
    values = np.linalg.svd(root / norms, compute_uv=False).clip(SINGULAR)
    return point.deviance + 2 * float(np.log(values).sum() + np.log(norms).sum())


def gcv(point: Point) -> float:
    """n log(n‖A⁻¹r‖² / (tr A⁻¹)²)."""
    return sum(
        block.data.count * math.log(block.cross_validation(columns))
        for block, columns in zip(point.blocks, point.columns)
    )


CRITERIA: dict[str, Callable[[Point], float]] = {"gcv": gcv, "ml": ml, "reml": reml}
