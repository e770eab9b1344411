"""Exact algebra in O(n), for one input and a kernel with a state-space form.

Along a line such a process is Markov in a small state, and a Kalman filter then factors A: its
innovations are independent, with the variances S. In the symbols of `kalman`,

    log det A = Σ log S        (A⁻¹y)ᵢ = v/S − K′r
    y′A⁻¹y = Σ v²/S            (A⁻¹)ᵢᵢ = 1/S + K′NK

A prediction joins the filtered state before a new input to the score and information after it.

Source: Hartikainen and Särkkä (2010), Kalman filtering and smoothing solutions to temporal Gaussian
process regression models.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchko._utils.memory import in_blocks
from torchko._utils.threads import cached_property
from torchko.model.kernels.base import Kernel, StateSpaceForm
from torchko.model.noise.correlation import NoiseMatrix, Rows
from torchko.solvers.base import Interpolant, Solver, check_pivots
from torchko.solvers.kalman import FAR, KalmanFilter
from torchko.solvers.scan import times, transposed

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
