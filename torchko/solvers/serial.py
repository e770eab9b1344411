"""The state-space solver for AR(1) noise whose rows follow the input, rising or falling.

The noise e is then Markov along the same line as the process, and joins its state u. The filter
reads the first entry of its state, so that entry holds the measurement:

    z = (u₀ + e, u₁, …, e),        e ← carry · e + an innovation.

Nothing else is left for independent noise. Source: Durbin and Koopman (2012), Time Series Analysis
by State Space Methods, sections 3.4 and 4.5.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchko.model.data.observations import OutputNoise
from torchko.model.kernels.base import StateSpaceForm
from torchko.model.noise.correlation import Correlation, NoiseMatrix, Rows, Serial
from torchko.solvers.kalman import KalmanFilter
from torchko.solvers.scan import Layout, times, transposed
from torchko.solvers.statespace import Forecast, StateSpace


def order_along(points: Tensor, correlation: Correlation) -> Tensor | None:
    """The order that sorts both `points` and the steps of AR(1) noise, if there is one."""
    if not isinstance(correlation, Serial):
        return None
    gaps = points[correlation.order].diff()
    if bool((gaps >= 0).all()):
        return correlation.order
    # A stationary AR(1) sequence is the same process when it is read backwards.
    return correlation.order.flip(0) if bool((gaps <= 0).all()) else None


def _reading_state(matrix: Tensor) -> Tensor:
    """A matrix that multiplies u, `(i, s − 1, B)`, as one that multiplies z."""
    return torch.cat([matrix, -matrix[:, :1]], 1)


def _as_state(process: Tensor, noise: Tensor) -> Tensor:
    """z from u, `(s − 1, j, B)`, and e, `(1, j, B)`."""
    return torch.cat([process[:1] + noise, process[1:], noise])


class SerialFilter(KalmanFilter):
    """The filter of z. `noise` holds e's variances, and `carry` its n − 1 factors."""

    _NOISE_STATES = 1

    def __init__(self, form: StateSpaceForm, gaps: Tensor, noise: Tensor, carry: Tensor) -> None:
        self._carry = Layout(len(noise)).fold(carry[:, None])[:, 0]
        super().__init__(form, gaps, noise)

    def _model(self) -> Iterator[tuple[Tensor, Tensor, float]]:
        of_process = self.covariance.expand(-1, -1, self.layout.chunks)
        for gap, noise, carry in zip(self._gaps, self._noise, self._carry):
            next_process = _reading_state(self.transition(gap))
            next_noise = self._identity[-1:] * carry
            covariance = _as_state(of_process, noise[None, None])
            yield _as_state(next_process, next_noise), covariance, 0.0


class SerialStateSpace(StateSpace):
    """A for a kernel that reads one column of x, and AR(1) noise with an `order_along` it."""

    def _arrange(self, points: Tensor, noise: NoiseMatrix) -> tuple[Rows, Rows]:
        order = order_along(points, noise.correlation)
        if order is None:
            raise ValueError("This filter needs AR(1) rows in the order of x.")
        return order, order.argsort()

    def _build_filter(self, form: StateSpaceForm, gaps: Tensor, noise: NoiseMatrix) -> KalmanFilter:
        serial = noise.correlation
        assert isinstance(serial, Serial)
        variance = noise.diagonal[self.order]
        links = serial.at_lags(serial.steps[self.order].diff())
        carry = links * (variance[1:] / variance[:-1]).sqrt()
        nothing = links.new_zeros(1)
        self._carry_after = torch.cat([nothing, carry, nothing])  # by the count of points passed
        self._innovation_share = 1 - torch.cat([nothing, links]).square()
        return SerialFilter(form, gaps, variance, carry)

    def _between(self, points_before: Tensor, arriving: Tensor, leaving: Tensor) -> Forecast:
        arriving = _reading_state(arriving)
        from_previous = arriving[:1]
        explained_before = self.layout.pick(self.filter.updates.explained, points_before)
        explained = times(explained_before, transposed(from_previous))
        cross_covariance = self.filter.covariance - times(arriving, explained)
        # The process and the noise are independent, until the earlier points tie them.
        with_next_noise = -self._carry_after[points_before] * explained[-1:]
        return Forecast(
            points_before=points_before,
            from_previous=from_previous,
            variance=cross_covariance[0, 0],
            with_next=_as_state(times(leaving, cross_covariance), with_next_noise),
        )

    def _correlated_trace(self, noise: OutputNoise) -> float:
        """The sum over e's innovations of their variance times what the data tell of them."""
        counts = torch.arange(len(self.points), device=self.points.device)
        information = self.layout.pick(self.filter.information, counts)
        ends = [0, -1]  # an innovation moves these entries of z
        on_innovations = information[ends][:, ends].sum((0, 1))
        return (on_innovations @ (self._innovation_share / noise.weight[self.order])).item()
