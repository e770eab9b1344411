"""Which outputs share their hyperparameters.

Without a discrepancy, the groups of a table have one σ² for each column. Such outputs form a pool,
whose likelihood is that of their rows stacked. Any other output is a pool of its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.noise import OutputNoise
from torchko.model.observations import Observations


def pools_of(problem: Problem, settings: Settings) -> list[list[int]]:
    """For each pool, where its outputs stand in `problem.data`."""
    columns = [data.noise.pool for data in problem.data]
    if settings.method != "ls" or None in columns:
        return [[k] for k in range(len(columns))]
    return [
        [k for k, column in enumerate(columns) if column == shared]
        for shared in dict.fromkeys(columns)
    ]


def stacked(outputs: Sequence[Observations]) -> Observations:
    """One pool as a single output. Its inputs may repeat, so it suits no kernel."""
    first, *others = outputs
    if not others:
        return first
    noise = OutputNoise.stacked([data.noise for data in outputs])
    x = torch.cat([data.x for data in outputs])
    y = torch.cat([data.y for data in outputs])
    return replace(first, x=x, y=y, noise=noise)
