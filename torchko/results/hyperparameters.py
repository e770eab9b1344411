"""A fit's noise level, λ and ℓ, in the shapes that users see: a single output has no axis."""

import torch
from torch import Tensor

from torchko.inference.settings import Settings
from torchko.inference.solution import Solution


def noise_std(solution: Solution) -> float | Tensor:
    return _by_output(solution, [variance**0.5 for variance in solution.noise_variances])


def lam(solution: Solution, settings: Settings) -> float | Tensor | None:
    if not settings.method.has_discrepancy:
        return None
    return _by_output(solution, [output.nugget / output.data.count for output in solution.outputs])


def lengthscale(solution: Solution, settings: Settings) -> Tensor | list[Tensor] | None:
    if not settings.method.has_discrepancy or settings.kernel is not None:
        return None
    lengthscales = [output.covariance.kernel.lengthscale for output in solution.outputs]
    if len(set(map(len, lengthscales))) > 1:
        return [values.clone() for values in lengthscales]
    return torch.stack(lengthscales).squeeze(0)


def _by_output(solution: Solution, values: list[float]) -> float | Tensor:
    if len(values) == 1:
        return float(values[0])
    return solution.problem.tensor(values)
