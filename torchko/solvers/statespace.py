"""Exact algebra in O(n), for one input and a kernel with a state-space form.

Along a line such a process is Markov in a small state, and a Kalman filter then factors A: its
innovations are independent, with the variances S. In the symbols of `kalman`,

    log det A = Σ log S        (A⁻¹y)ᵢ = v/S − K′r
    y′A⁻¹y = Σ v²/S            (A⁻¹)ᵢᵢ = 1/S + K′NK

A prediction joins the filtered state before a new input to the score and information after it.

Source: Hartikainen and Särkkä (2010), Kalman filtering and smoothing solutions to temporal Gaussian
process regression models.

AR(1) noise e whose rows follow the input is Markov along the same line as the process, and joins
its state u. The filter reads the first entry of its state, so that entry holds the measurement:

    z = (u₀ + e, u₁, …, e),        e ← carry · e + an innovation.

Nothing else is left for independent noise. Source: Durbin and Koopman (2012), Time Series Analysis
by State Space Methods, sections 3.4 and 4.5.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchko._utils.memory import in_blocks
from torchko._utils.threads import cached_property
from torchko.model.data.observations import OutputNoise
from torchko.model.kernels.base import Kernel, StateSpaceForm
from torchko.model.noise.correlation import Correlation, NoiseMatrix, Rows, Serial
from torchko.solvers.base import Interpolant, Solver, check_pivots
from torchko.solvers.kalman import FAR, KalmanFilter
from torchko.solvers.scan import Layout, times, transposed

_PREDICTION_WIDTH = 16  # about how many numbers a prediction holds for each new input


class Forecast(NamedTuple):
    """The process at m new inputs, given only the points before each."""

    points_before: Tensor  # how many there are, (m,)
    from_previous: Tensor  # h′T, which takes the state at the last of them here, (1, s, m)
    variance: Tensor  # (m,)
    with_next: Tensor  # the covariance with the state at the next point, (s, 1, m)


class StateSpace(Solver):
    """A for a kernel that reads only one `column` of x. Its values may repeat, in any order."""

    name = "statespace"

    def __init__(self, kernel: Kernel, x: Tensor, noise: NoiseMatrix, column: int) -> None:
        form = kernel.state_space
        if form is None:
            raise ValueError("This kernel has no state-space form.")
        self.column = column
        self.rate = form.rate[column]
        self.order, self.places = self._arrange(x[:, column], noise)
        self.points = x[self.order, column].contiguous()
        self.filter = self._build_filter(form, self.points.diff() * self.rate, noise)
        self.layout = self.filter.layout
        check_pivots(self.filter.innovation_variance.amin(0))

    @cached_property
    def log_det(self) -> float:
        return self.layout.total(self.filter.innovation_variance.log()).item()

    def whiten(self, columns: Tensor) -> Tensor:
        innovations = self.filter.innovations(columns[self.order]).values
        standardised = innovations.mul_(self.filter.innovation_variance.rsqrt()[:, None])
        # Any order of the rows will do, and those of the padding are 0, so nothing is unfolded.
        return standardised.transpose(0, 1).flatten(1).T

    def solve(self, columns: Tensor) -> Tensor:
        innovations = self.filter.innovations(columns[self.order]).values
        scaled = innovations.div_(self.filter.innovation_variance[:, None])
        solved = scaled - (self.filter.gain * self.filter.scores(scaled)).sum(1)
        return self.layout.unfold(solved)[self.places]

    def inverse_diagonal(self) -> Tensor:
        gain = self.filter.gain
        from_later = (self.filter.information * gain * gain.transpose(1, 2)).sum((1, 2))
        diagonal = 1 / self.filter.innovation_variance + from_later
        return self.layout.unfold(diagonal[:, None])[self.places, 0]

    def interpolant(self, columns: Tensor) -> Interpolant:
        means, innovations = self.filter.filtered_means(columns[self.order])
        scores = self.filter.scores(innovations.div_(self.filter.innovation_variance[:, None]))
        return partial(in_blocks, partial(self._mean, means, scores), width=_PREDICTION_WIDTH)

    def variance(self, x: Tensor) -> Tensor:
        return in_blocks(self._variance, x, _PREDICTION_WIDTH).clamp_min(0)

    def _arrange(self, points: Tensor, noise: NoiseMatrix) -> tuple[Rows, Rows]:
        """The index that sorts `points`, and its inverse. Sorted ones, as usual, cost no copies."""
        if not noise.is_diagonal:
            raise ValueError("This filter needs independent noise.")
        if bool((points[1:] >= points[:-1]).all()):
            return slice(None), slice(None)
        order = points.argsort(stable=True)
        return order, order.argsort()

    def _build_filter(self, form: StateSpaceForm, gaps: Tensor, noise: NoiseMatrix) -> KalmanFilter:
        return KalmanFilter(form, gaps, noise.diagonal[self.order])

    def _mean(self, means: Tensor, scores: Tensor, x: Tensor) -> Tensor:
        forecast = self._forecast(x)
        mean = self.layout.pick(means, forecast.points_before)
        score = self.layout.pick(scores, forecast.points_before)
        from_earlier = times(forecast.from_previous, mean)
        from_later = times(transposed(forecast.with_next), score)
        return (from_earlier + from_later)[0].T

    def _variance(self, x: Tensor) -> Tensor:
        forecast = self._forecast(x)
        information = self.layout.pick(self.filter.information, forecast.points_before)
        from_later = times(transposed(forecast.with_next), times(information, forecast.with_next))
        return forecast.variance - from_later[0, 0]

    def _forecast(self, x: Tensor) -> Forecast:
        new_points = x[:, self.column].contiguous()
        count = len(self.points)
        points_before = torch.searchsorted(self.points, new_points, right=True)
        gap_behind = (new_points - self.points[points_before - 1]) * self.rate
        gap_ahead = (self.points[points_before.clamp_max(count - 1)] - new_points) * self.rate
        # Beyond either end of the data, the neighbour is padding.
        arriving = self.filter.transition(gap_behind.where(points_before > 0, FAR))
        leaving = self.filter.transition(gap_ahead.where(points_before < count, FAR))
        return self._between(points_before, arriving, leaving)

    def _between(self, points_before: Tensor, arriving: Tensor, leaving: Tensor) -> Forecast:
        """From the transitions that lead to each new input, and on to the next point."""
        from_previous = arriving[:1]
        explained_before = self.layout.pick(self.filter.updates.explained, points_before)
        explained = times(arriving, times(explained_before, transposed(from_previous)))
        cross_covariance = self.filter.covariance - explained
        return Forecast(
            points_before=points_before,
            from_previous=from_previous,
            variance=cross_covariance[0, 0],
            with_next=times(leaving, cross_covariance),
        )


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
