"""Unconstrained coordinates for a box, for methods that cannot keep to bounds themselves.

Both kinds write θ = origin + unit · shape(u). The shape covers (0, 1) between two bounds,
(0, ∞) beside one, and all numbers where there is none.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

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

    def __init__(self, lower: Tensor, upper: Tensor, scale: Tensor, centre: Tensor) -> None:
        self._frame = _frame(lower, upper, scale, centre)
        self._one_sided = ~(self._frame.two_sided | self._frame.unbounded)
        self._has_two_sided = bool(self._frame.two_sided.any())
        self._has_one_sided = bool(self._one_sided.any())

    def to_theta(self, u: Tensor) -> Tensor:
        frame = self._frame
        shape = u.sigmoid().where(frame.two_sided, u) if self._has_two_sided else u
        if self._has_one_sided:
            shape = u.clamp_max(_LARGEST_EXPONENT).exp().where(self._one_sided, shape)
        return torch.addcmul(frame.origin, frame.unit, shape)

    def from_theta(self, theta: Tensor) -> Tensor:
        """NaN or inf outside the bounds."""
        frame = self._frame
        shape = (theta - frame.origin) / frame.unit
        return shape.logit().where(frame.two_sided, shape.log().where(self._one_sided, shape))

    def log_slopes(self, u: Tensor) -> Tensor:
        """log ∂shape/∂u. Their sum is the logarithm of the Jacobian, up to a constant."""
        slopes = u * self._one_sided
        if not self._has_two_sided:
            return slopes
        return (2 * logsigmoid(u) - u).where(self._frame.two_sided, slopes)

    def slopes(self, u: Tensor) -> Tensor:
        """∂θ/∂u."""
        return self._frame.unit * self.log_slopes(u).exp()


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
