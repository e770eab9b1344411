"""Unconstrained coordinates for a box, for methods that cannot keep to bounds themselves.

Both kinds write θ = origin + unit · shape(u). The shape covers (0, 1) between two bounds,
(0, ∞) beside one, and all numbers where there is none.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchko.model.parameters.parameter_set import Box

_LARGEST_EXPONENT = 300  # keeps exp, and its square, finite
_HAIR = 1e-7  # this far inside a bound the gradient is small but not 0, which is all Adam needs


@dataclass(frozen=True, eq=False)
class _Frame:
    two_sided: Tensor
    unbounded: Tensor
    origin: Tensor
    unit: Tensor


def _frame(lower: Tensor, upper: Tensor, scale: Tensor, centre: Tensor | float) -> _Frame:
    """`centre` is the origin of the parameters that have no bound."""
    has_lower = lower.isfinite()
    has_upper = upper.isfinite()
    two_sided = has_lower & has_upper
    origin = lower.where(has_lower, upper.where(has_upper, centre))
    inward = torch.where(has_upper, -scale, scale)
    unit = torch.where(two_sided, upper - lower, inward)
    return _Frame(two_sided, ~(has_lower | has_upper), origin, unit)


class LogitCoordinates:
    """For samplers: u is the logit of θ between two bounds, or its logarithm beside one."""

    def __init__(self, box: Box) -> None:
        arrays = (box.lower, box.upper, box.scale, box.start)
        frame = _frame(*map(torch.from_numpy, arrays))
        self._two_sided = frame.two_sided.numpy()
        self._unbounded = frame.unbounded.numpy()
        self._origin = frame.origin.numpy()
        self._unit = frame.unit.numpy()

    def _by_kind(
        self, two_sided: np.ndarray, one_sided: np.ndarray, unbounded: np.ndarray | float
    ) -> np.ndarray:
        return np.where(self._two_sided, two_sided, np.where(self._unbounded, unbounded, one_sided))

    def to_theta(self, u: np.ndarray) -> np.ndarray:
        shape = self._by_kind(special.expit(u), np.exp(u.clip(max=_LARGEST_EXPONENT)), u)
        return self._origin + self._unit * shape

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        """NaN or inf outside the bounds."""
        shape = (theta - self._origin) / self._unit
        with np.errstate(all="ignore"):
            return self._by_kind(special.logit(shape), np.log(shape), shape)

    def log_jacobian(self, u: np.ndarray) -> np.ndarray:
        """log |det ∂θ/∂u| up to a constant: `(..., p)` to `(...)`."""
        return self._by_kind(special.log_expit(u) + special.log_expit(-u), u, 0.0).sum(-1)


class SineCoordinates:
    """For gradient descent: the shape is sin²(u/2), sinh²(u) or sinh(u), for 2, 1 or 0 bounds.

    Unlike a sigmoid, these reach their bounds at finite values and never saturate. Every
    `state_dict` holds u as `raw_theta`, so the formulas must never change.
    """

    def __init__(self, lower: Tensor, upper: Tensor, scale: Tensor) -> None:
        self._frame = _frame(lower, upper, scale, 0.0)

    def to_theta(self, raw: Tensor) -> Tensor:
        frame = self._frame
        # An angle may grow without limit, and its overflowing sinh would spoil the gradient.
        sinh = raw.where(~frame.two_sided, 0.0).sinh()
        open_shape = sinh.where(frame.unbounded, sinh.square())
        shape = torch.where(frame.two_sided, (raw / 2).sin().square(), open_shape)
        return frame.origin + frame.unit * shape

    def from_theta(self, theta: Tensor) -> Tensor:
        """A θ on a bound, where the gradient would be 0, moves a hair inside."""
        frame = self._frame
        shape = (theta - frame.origin) / frame.unit
        root = shape.clamp_min(0).sqrt()
        angle = (2 * root.clamp_max(1).asin()).clamp_max(torch.pi - _HAIR)
        bounded = torch.where(frame.two_sided, angle, root.asinh())
        return torch.where(frame.unbounded, shape.asinh(), bounded.where(bounded > 0, _HAIR))
