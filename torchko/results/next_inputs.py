"""`NextInputs`: what to measure next, chosen greedily under the linearised model.

A measurement with the noise N, of a reality whose covariance is T in all and R if θ were known,
gives ½ log det(T + N) − ½ log det(R + N) nats of information on θ. After each choice, both
covariances are conditioned on it, which needs no measured value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchko._utils.checks import all_finite, as_choice, as_count
from torchko._utils.diagnostics import emit
from torchko._utils.numerics import TINY
from torchko._utils.types import ArrayLike
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.joint import Joint, check_joint_size
from torchko.model.data.dataset import Dataset
from torchko.results.table import Table, frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

GAINS = {
    "parameters": "information on theta, in nats",
    "predictions": "fall in mean variance, as a share",
}

_LEAST_NOISE = 1e-10  # of an output's largest variance: below that, conditioning is rounding


@dataclass(frozen=True, eq=False, repr=False)
class NextInputs(Table):
    """What `next_inputs` returns, in the order of choice. A candidate may be chosen again.

    Attributes:
        index: The place of each among the candidates, `(count,)`.
        x: The inputs themselves, `(count,)` or `(count, d)`.
        gain: What each adds to those before it, `(count,)`. For "parameters" it is the information
            on θ in nats: log 2 halves the volume of θ's error. For "predictions" it is the fall in
            the candidates' mean variance, as a share of what that was at first.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
        >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1], method="ls")
        >>> fit.next_inputs([0.5, 6, 2.5]).x.tolist()
        [6.0]
    """

    index: Tensor
    x: Tensor
    gain: Tensor
    _goal: str
    _labels: tuple[str, ...]
    _candidates: Tensor
    _first_gains: Tensor

    def to_frame(self) -> "DataFrame":
        """The table that it prints, for pandas.

        Returns:
            A row for each choice, by its `candidate`, with its inputs and its `gain`.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> list(fit.next_inputs([0.5, 6, 2.5]).to_frame())
            ['x', 'gain']
        """
        table = frame({"gain": self.gain}, candidate=self.index.tolist())
        for place, (label, column) in enumerate(zip(self._labels, self._candidates.T)):
            table.insert(place, label, column[self.index].tolist(), allow_duplicates=True)
        return table

    def plot(self) -> "Figure":
        """Draw what each candidate would gain on its own, and mark those that were chosen.

        Returns:
            A Matplotlib figure, with a panel for each input.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> fit.next_inputs([0.5, 6, 2.5]).plot().axes[0].get_xlabel()
            'x'
        """
        from torchko.results.charts import plot_gains  # matplotlib is slow to import

        gains = self._first_gains
        return plot_gains(self._candidates, gains, self.index, self._labels, GAINS[self._goal])

    @property
    def _title(self) -> str:
        return f"Next inputs; the gain is the {GAINS[self._goal]}"


def next_inputs(
    experiment: PreparedExperiment,
    candidates: ArrayLike,
    count: int,
    goal: str,
    joint_at: Callable[[Tensor], tuple[Joint, Tensor]],
) -> NextInputs:
    """Check a user's request, and choose. `joint_at` gives reality's `Joint`, and the noise."""
    dataset = experiment.dataset
    with torch.inference_mode(False), torch.no_grad():
        x = dataset.new_inputs(candidates)
        as_count(count, "count")
        as_choice(goal, "goal", GAINS)
        if not len(x):
            raise ValueError("candidates is empty; give the inputs that could be measured.")
        emit(experiment.extrapolation(x))
        check_joint_size(len(x) * dataset.y.shape[1], x.device)
        return _choose(dataset, x, *joint_at(x), count, goal)


def _choose(
    dataset: Dataset, candidates: Tensor, joint: Joint, noise: Tensor, count: int, goal: str
) -> NextInputs:
    """From the `joint` uncertainty of reality at the candidates, and their `noise`, `(m, k)`."""
    total, rest = joint.covariance, joint.rest
    if not (all_finite(total) and all_finite(noise)):
        raise ValueError(
            "The prediction or its uncertainty is not finite at some candidates. Leave out those "
            "at which the simulator fails, and fit more values than there are parameters."
        )
    variances = total.diagonal().reshape(noise.shape)
    noise = noise.maximum(_LEAST_NOISE * variances.amax(0)).clamp_min(TINY).diag_embed()
    places = torch.arange(len(total), device=total.device).reshape(len(candidates), -1)
    # Each output counts by its own variance, so that its units do not matter.
    weights = (1 / variances.sum(0).clamp_min(TINY) / variances.shape[1]).repeat(len(candidates))

    def factor(covariance: Tensor) -> Tensor:
        """That of the covariance of each candidate's measurement, `(m, k, k)`."""
        return torch.linalg.cholesky(covariance[places[..., None], places[:, None]] + noise)

    def whitened(covariance: Tensor, rows: Tensor | slice) -> Tensor:
        lower = factor(covariance)[rows]
        return torch.linalg.solve_triangular(lower, covariance[places[rows]], upper=False)

    chosen, gains = [], []
    for _ in range(count):
        if goal == "parameters":
            ratios = (factor(total) / factor(rest)).diagonal(dim1=1, dim2=2)
            gains.append(ratios.log().sum(1))
        else:
            gains.append(whitened(total, slice(None)).square().sum(1) @ weights)
        chosen.append(gains[-1].argmax())
        of_total, of_rest = (whitened(part, chosen[-1]) for part in (total, rest))
        total, rest = total - of_total.T @ of_total, rest - of_rest.T @ of_rest

    index = torch.stack(chosen)
    x = candidates[index, 0] if dataset.flat else candidates[index]
    best = torch.stack(gains).amax(1)
    return NextInputs(index, x, best, goal, tuple(dataset.input_labels), candidates, gains[0])
