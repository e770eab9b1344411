"""A solution's estimate of θ in the physical values that users see, and tables of any estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchko._utils.checks import as_choice, as_level
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.progress import capped
from torchko._utils.threads import taking_turns
from torchko.inference.settings import ORTHOGONAL, Settings
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.error import error_cov
from torchko.inference.uncertainty.limit import limit_solution
from torchko.inference.uncertainty.profile import profile_limits
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.results.prediction import student_interval

if TYPE_CHECKING:
    from pandas import DataFrame

KINDS = ("linear", "profile", "limit")


@dataclass(frozen=True, eq=False)
class Estimates:
    """θ̂ and its uncertainty for all p parameters. A fixed one keeps its place, with error 0.

    Nothing is computed until it is read, so θ̂ alone does not pay for a covariance.
    """

    solution: Solution

    @property
    def names(self) -> tuple[str, ...]:
        return self.solution.problem.parameters.names

    @property
    def theta(self) -> Tensor:
        problem = self.solution.problem
        return problem.parameters.to_physical(problem.tensor(self.solution.theta))

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self.names, self.theta.tolist()))

    @property
    def cov(self) -> Tensor:
        return self._physical_covariance(error_cov(self.solution))

    @property
    def nominal_cov(self) -> Tensor:
        return self._physical_covariance(self.solution.cov)

    @property
    def sampling_cov(self) -> Tensor:
        return self._physical_covariance(self.solution.sampling_cov)

    @property
    def stderr(self) -> Tensor:
        return self.cov.diagonal().sqrt()

    @property
    def corr(self) -> Tensor:
        problem = self.solution.problem
        return correlations(problem.parameters, problem.tensor(error_cov(self.solution)))

    def interval(self, level: float = 0.95) -> Tensor:
        """Formed in the free coordinates, so that of a log parameter is on the log scale."""
        problem = self.solution.problem
        theta = problem.tensor(self.solution.theta)
        stderr = problem.tensor(error_cov(self.solution)).diagonal().sqrt()
        limits = student_interval(theta, stderr, self.solution.dof, level)
        return problem.parameters.to_physical(limits.T).T

    def _physical_covariance(self, cov: np.ndarray) -> Tensor:
        problem = self.solution.problem
        return problem.tensor(problem.parameters.physical_covariance(self.solution.theta, cov))


def interval_of(
    solution: Solution, settings: Settings, level: float, kind: str
) -> tuple[Tensor, list[Diagnostic]]:
    """The limits for all parameters, `(p, 2)`, and the warnings that go with them."""
    level = as_level(level)
    kind = as_choice(kind, "kind", KINDS)
    if kind == "linear":
        return Estimates(solution).interval(level), []
    # The other kinds run and differentiate the simulator.
    with torch.inference_mode(False), capped(settings.max_runs):
        if kind == "profile":
            return _profile_interval(solution, settings, level)
        refit, diagnostics = limit_solution(solution, settings)
        return Estimates(refit).interval(level), diagnostics


def _profile_interval(
    solution: Solution, settings: Settings, level: float
) -> tuple[Tensor, list[Diagnostic]]:
    if not settings.method.has_likelihood:
        raise ValueError(
            f'{settings.method} has no likelihood of theta, so kind="profile" has nothing to '
            f'follow. Use kind="linear", or {ORTHOGONAL}, which has the same target.'
        )
    quantile = float(special.stdtrit(max(solution.dof, 1), (1 + level) / 2))
    limits, diagnostics = profile_limits(solution, quantile)
    problem = solution.problem
    return problem.parameters.to_physical(problem.tensor(limits).T).T, diagnostics


def correlations(parameters: ParameterSet, cov: Tensor) -> Tensor:
    """`(p, p)`, from the covariance of the free parameters. A fixed one correlates with none."""
    std = cov.diagonal().sqrt()
    free = (cov / std / std[:, None]).clamp(-1, 1).fill_diagonal_(1)
    places = torch.tensor(parameters.places, dtype=torch.long, device=cov.device)
    corr = torch.eye(len(parameters.names), dtype=cov.dtype, device=cov.device)
    corr[places[:, None], places] = free
    return corr


@taking_turns()  # pandas swaps the warning filters
def parameter_frame(
    parameters: ParameterSet,
    estimate: Tensor,
    stderr: Tensor,
    interval: Tensor,
    further: Mapping[str, Tensor] | None = None,
) -> "DataFrame":
    """A row for each parameter, with any `further` columns before the last, `fixed`."""
    import pandas as pd  # slow to import

    lower, upper = interval.unbind(-1)
    columns = {"estimate": estimate, "stderr": stderr, "lower": lower, "upper": upper}
    columns.update(further or {})
    index = pd.Index(parameters.names, name="parameter")
    frame = pd.DataFrame({name: values.tolist() for name, values in columns.items()}, index)
    return frame.assign(fixed=[name in parameters.fixed for name in parameters.names])
