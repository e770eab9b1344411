"""The errors of `inference/uncertainty/error.py` for a batch, on the same nodes and prior.

Members on the same inputs share one eigendecomposition for each lengthscale. Each then costs a
rotation, and a matrix of the size of θ at each node.
"""

import math
from collections.abc import Hashable

import torch
from torch import Tensor

from torchko._utils.linalg import SINGULAR, sweep
from torchko.inference.linearisation import EXACT
from torchko.inference.optimise.quadratics import Dense
from torchko.inference.tuning.hyperparameters import LARGEST_LAM
from torchko.inference.uncertainty import nodes
from torchko.inference.uncertainty.error import LONG_COST
from torchko.inference.uncertainty.reality import LEAST_DOF
from torchko.many.batch import Batch, triangles
from torchko.many.covariances import Design, Spectrum

Spectra = dict[Hashable, dict[int, Spectrum]]
"""Those of the last shared design, by its bytes and the row."""

_MOST_ENTRIES = 2**13  # of the members' matrices at one node: some 600 nodes are held at once


def averaged_variances(batch: Batch, theta: Tensor, nominal: Tensor, spectra: Spectra) -> Tensor:
    """Those of θ̂, `(B, p)`. The `nominal` ones stand where the data are too few to average."""
    width = 1 + theta.shape[1]
    size = max(min(_MOST_ENTRIES // width**2, batch.at_once), 1)
    parts = [
        _variances(batch, part, theta[part], nominal[part], spectra) for part in batch.parts(size)
    ]
    return torch.cat(parts)


def _variances(batch: Batch, part: slice, theta: Tensor, nominal: Tensor, kept: Spectra) -> Tensor:
    design = batch.design.take(part)
    columns = batch.columns(part, theta)
    triangle = triangles(batch.whitened(part, columns))
    model = Dense.of(triangle)
    # In the trend's coordinates, J′A⁻¹J is the identity under the rule.
    basis = model.inverse_root(SINGULAR)
    columns[:, 1:] = basis @ columns[:, 1:]
    step = (basis @ model.slope[..., None])[..., 0]
    rank = (basis != 0).any(2).sum(1)
    dof = (design.count - rank)[:, None]
    misfit = triangle[..., 0].square().sum(1)

    rows, nuggets, prior = _grid(design, batch)
    spectra = [_spectrum(design, batch, row, kept) for row in rows]
    missing = design.weight.shape[1] - design.count[:, None]
    fits, log_dets = [], []
    for spectrum in spectra:
        values = spectrum.values[..., None] + nuggets[:, None]
        swept, of_trend = sweep(spectrum.grams(columns, 1 / values), 1)
        fits.append(swept)
        log_dets.append(of_trend + values.log().sum(1) - missing * nuggets.log())
    swept = torch.cat(fits, 3)
    deviance = (dof * swept[0, 0].log() + torch.cat(log_dets, 1) + prior).nan_to_num(math.inf)

    nugget = batch.nugget[part, None]
    of_rule = (spectra[rows.index(0)].values + nugget).log().sum(1, keepdim=True)
    of_rule += dof * (misfit - step.square().sum(1)).log()[:, None] - missing * nugget.log()
    is_weighty = deviance <= deviance.amin(1, keepdim=True) + nodes.WINDOW
    lengthening = theta.new_tensor(rows).clamp_min(0) * math.log(2)
    deviance += LONG_COST * lengthening.square().repeat_interleave(nuggets.shape[1])
    logs = (-deviance / 2).where(is_weighty, -math.inf)
    trust = (-of_rule[:, 0] / 2 - logs.logsumexp(1) + (-prior / 2).logsumexp(1)).sigmoid()[:, None]

    weights = logs.softmax(1)
    swept = swept.where(is_weighty, 0.0)
    gaps = (swept[0, 1:] - step.T[..., None]).movedim(0, 1)
    square_error = (gaps * weights[:, None]) @ gaps.mT
    square_error -= (swept[1:, 1:] * (weights * swept[0, 0] / dof)).sum(3).movedim(2, 0)
    averaged = ((square_error @ basis) * basis).sum(1)

    has_spare = (dof[:, 0] >= LEAST_DOF) & (design.distinct_count > rank)
    can_average = has_spare & (misfit.sqrt() > EXACT * batch.rounding[part])
    blend = trust * nominal + (1 - trust) * averaged
    return blend.where(can_average[:, None] & nominal.isfinite(), nominal)


def _grid(design: Design, batch: Batch) -> tuple[range, Tensor, Tensor]:
    """The rows, the nuggets, `(B, G)`, and each node's prior deviance, as a `Lattice` has them.

    The grid holds those of all the members, and the prior is infinite beyond a member's own.
    """
    offsets = (design.half_range / design.lengthscale(batch.settings)).log2()
    offsets = offsets.nan_to_num(math.inf, math.inf, math.inf)
    nearest = offsets.gather(1, offsets.abs().argmin(1, keepdim=True)).round()
    origin = nearest.where(nearest.isfinite() & (nearest.abs() > nodes.FAR_ROWS), 0.0)
    shortest = nodes.SHORTEST_ROW + origin.clamp_max(0)
    longest = nodes.LONGEST_ROW + origin.clamp_min(0)
    rows = range(int(shortest.min()), int(longest.max()) + 1)
    row = origin.new_tensor(rows)
    distance = row.abs().minimum((row - origin).abs())
    distance = distance.where((shortest <= row) & (row <= longest), math.inf)

    ends = (LARGEST_LAM * design.count / nodes.FIRST_NUGGET).log()[:, None] / nodes.NUGGET_STEP
    column = torch.arange(math.ceil(ends.max().item())).to(ends)
    nuggets = nodes.FIRST_NUGGET * (nodes.NUGGET_STEP * column).exp()
    prior = nodes.prior_deviance(distance[..., None], nuggets)
    prior = prior.where((column < ends)[:, None], math.inf)
    return rows, design.mean_weight[:, None] * nuggets, prior.flatten(1)


def _spectrum(design: Design, batch: Batch, row: int, kept: Spectra) -> Spectrum:
    if not design.is_shared:
        return design.spectrum(batch.settings, 2.0**row)
    name = tuple(one.cpu().numpy().tobytes() for one in (design.x, design.weight))
    if name not in kept:
        kept.clear()
    by_row = kept.setdefault(name, {})
    if row not in by_row:
        by_row[row] = design.spectrum(batch.settings, 2.0**row)
    return by_row[row]
