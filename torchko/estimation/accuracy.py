"""How far an approximate solver moved an estimate."""

import math
from dataclasses import dataclass

import torch

from torchko.estimation.estimate import Estimate

TOLERANCE = 0.05  # standard errors
_MARGIN = 0.7  # the estimate is of first order only, so it must fall this far under the tolerance
_CHEAP = 2e10  # n · rank²


@dataclass(frozen=True)
class Accuracy:
    """`error` bounds the shift of θ in standard errors, and the relative error of those standard errors.

    Without parameters it is that of the fitted curve, scaled alike. `slack` is, for each output, the mean
    square error of its predicted discrepancy, and `lacking` says which outputs deserve a better solver.
    """

    error: float
    slack: tuple[float, ...]
    lacking: tuple[bool, ...]


def assess(estimate: Estimate) -> Accuracy:
    """With E = A − Ã and Z = Ã⁻¹[r J], the matrix [r J]′A⁻¹[r J] is off by −Z′EZ to first order."""
    inverse = estimate.problem.tensor(estimate.inverse[0])
    stderr = inverse.diagonal().sqrt().clamp_min(1e-300)
    count = len(estimate.blocks)
    errors, slack, coarse = [0.0] * count, [0.0] * count, [False] * count
    for k, block in enumerate(estimate.blocks):
        columns, misfit, scale = estimate.point.columns[k], estimate.point.misfits[k], estimate.scales[k]
        omission = block.solver.omission(columns)
        if omission is None or estimate.dof <= 0 or misfit < 1e8 * block.rounding:  # no errors to compare with
            continue
        parts = torch.cat([omission.matrix[None], omission.samples])
        shifts = parts[:, 1:, 0] @ inverse / stderr / scale
        widths = (inverse @ parts[:, 1:, 1:] @ inverse).diagonal(dim1=1, dim2=2) / (2 * scale * stderr**2)
        sizes = torch.cat([shifts, widths, parts[:, :1, 0] / (2 * misfit)], 1)
        bound = sizes[0].abs() + (2 * sizes[1:].std(0) / math.sqrt(len(sizes) - 1) if len(sizes) > 1 else 0)
        # A curve is good enough within 5% of its own uncertainty, or 0.1% of the data.
        spread = scale * block.solver.variance(block.data.x[block.data.sample(64)]).mean().item()
        allowed = max(TOLERANCE**2 * spread, 1e-6 * columns[:, 0].square().mean().item(), 1e-300)
        curve = TOLERANCE * math.sqrt(omission.curve / allowed)
        errors[k], slack[k] = bound.max().item() if len(stderr) else curve, omission.curve
        coarse[k] = curve > TOLERANCE and len(block.data) * block.covariance.step(block.data)[1] ** 2 < _CHEAP
    enough = _MARGIN * TOLERANCE
    lacking = [rough or (sum(errors) > enough and own > enough / count) for own, rough in zip(errors, coarse)]
    return Accuracy(sum(errors), tuple(slack), tuple(lacking))
