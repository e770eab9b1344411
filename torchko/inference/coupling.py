"""Outputs whose errors correlate, through known noise or an emulator, so that their likelihoods do
not just add up.

Let C be the covariance of all the values of an experiment, and B that of each output alone.
With the Cholesky factors L of C and D of B, the residuals DL⁻¹r have the covariance B. So each
output's own solver gives the joint likelihood, once it is handed its part of those.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.output_likelihood import OutputLikelihood


def noise_across(experiment: PreparedExperiment) -> Tensor:
    """The noise's covariance between different outputs, in the order of their data."""
    noise = experiment.noise
    std = noise.known_std(experiment.dataset)
    assert noise.correlation is not None and std is not None
    numbers = torch.arange(std.numel(), device=std.device).view(std.shape)
    outputs = enumerate(experiment.outputs)
    places = torch.cat([numbers[one.rows, k][one.place.argsort()] for k, one in outputs])
    stds = std.flatten()[places]
    columns = places % std.shape[1]
    covariance = noise.correlation[places][:, places] * stds * stds[:, None]
    return covariance.masked_fill_(columns == columns[:, None], 0.0)


class Coupling:
    """That of the `outputs` of one experiment, where C − B is `extra`.

    `parts` have an `(n, c)` for each output.
    """

    def __init__(self, outputs: Sequence[OutputLikelihood], extra: Tensor) -> None:
        self._sizes = [len(output.data) for output in outputs]
        self._blocks = list(map(_covariance, outputs))
        self.extra = extra
        self._joint = torch.linalg.cholesky(torch.block_diag(*self._blocks) + extra)
        self._own = list(map(torch.linalg.cholesky, self._blocks))

    @property
    def log_det_change(self) -> float:
        """log det C − log det B."""
        own = torch.cat([factor.diagonal() for factor in self._own])
        return 2 * (self._joint.diagonal() / own).log().sum().item()

    def decoupled(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """DL⁻¹V."""
        whitened = torch.linalg.solve_triangular(self._joint, torch.cat(list(parts)), upper=False)
        return [own @ part for own, part in zip(self._own, whitened.split(self._sizes))]

    def informed(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """BC⁻¹V. What an output's own solver makes of its part is what all the outputs say."""
        solved = torch.cholesky_solve(torch.cat(list(parts)), self._joint)
        return [block @ part for block, part in zip(self._blocks, solved.split(self._sizes))]

    @property
    def shares(self) -> list[float]:
        """tr BC⁻¹ of each output: how many of its values the errors in B account for."""
        pairs = zip(self._blocks, self._inverses)
        return [(block * inverse).sum().item() for block, inverse in pairs]

    @cached_property
    def _inverses(self) -> list[Tensor]:
        """The diagonal blocks of C⁻¹."""
        rows = torch.cholesky_inverse(self._joint).split(self._sizes)
        return [row.split(self._sizes, 1)[k] for k, row in enumerate(rows)]

    @cached_property
    def gains(self) -> list[Tensor]:
        """The blocks of BC⁻¹B − B: the variance that the other outputs explain, at the data."""
        return [own @ inverse @ own - own for own, inverse in zip(self._blocks, self._inverses)]


def _covariance(output: OutputLikelihood) -> Tensor:
    covariance = output.covariance
    nugget = output.data.y.new_tensor([output.nugget])
    assert output.known_scale is not None
    return output.known_scale * covariance.matrices(output.data, covariance.kernel, nugget)[0]


def through(
    couplings: Sequence[tuple[range, Coupling]],
    change: Callable[[Coupling, Sequence[Tensor]], list[Tensor]],
    parts: Sequence[Tensor],
) -> Sequence[Tensor]:
    """The `parts` of all the outputs of a problem, with a `change` to those that are coupled."""
    if not couplings:
        return parts
    changed = list(parts)
    for outputs, coupling in couplings:
        span = slice(outputs.start, outputs.stop)
        changed[span] = change(coupling, changed[span])
    return changed
