"""The estimator of each method. One that is only a new covariance needs no entry."""

from collections.abc import Callable

from torchko.core.problem import Problem
from torchko.estimation.fitting import Outcome, fit_problem
from torchko.estimation.orthogonal import fit_orthogonal
from torchko.estimation.projection import fit_l2
from torchko.estimation.settings import Settings

_ONE_OUTPUT: dict[str, Callable[[Problem, Settings], Outcome]] = {"l2": fit_l2, "orthogonal": fit_orthogonal}


def check_supported(problem: Problem, settings: Settings) -> None:
    if settings.method in _ONE_OUTPUT and len(problem.data) > 1:
        raise ValueError(
            f'method="{settings.method}" does not support several outputs or experiments; use "ko", "sgasp" or "ls".'
        )


def fit_by_method(problem: Problem, settings: Settings) -> Outcome:
    check_supported(problem, settings)
    return _ONE_OUTPUT.get(settings.method, fit_problem)(problem, settings)
