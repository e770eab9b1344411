"""Euclidean distances from direct differences, which keep the digits of near points.

On the CPU `torch.cdist` is the fastest way to take them in several inputs. On CUDA it launches a
block of threads for each entry, and fails at 2³¹ entries (ATen/native/cuda/DistanceKernel.cu). So
other devices sum the squares column by column.
"""

import torch
from torch import Tensor


def distances(left: Tensor, right: Tensor) -> Tensor:
    """`(..., m, d)` and `(..., n, d)` to `(..., m, n)`. The gradient is 0 where points meet."""
    if left.shape[-1] == right.shape[-1] == 1:
        return (left - right.mT).abs_()
    if left.is_cpu:
        return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")
    squares = _squared_distances(left, right)
    if not squares.requires_grad:
        return squares.sqrt_()
    coincide = squares == 0
    return squares.masked_fill(coincide, 1).sqrt().masked_fill(coincide, 0)


def _squared_distances(left: Tensor, right: Tensor) -> Tensor:
    total = (left[..., :, None, 0] - right[..., None, :, 0]).square()
    for column in range(1, left.shape[-1]):
        gaps = left[..., :, None, column] - right[..., None, :, column]
        total.addcmul_(gaps, gaps)
    return total
