"""The estimator of each method. One that is only a new covariance needs no entry."""

from torchko.core.problem import Problem
from torchko.estimation.fitting import Outcome, fit_problem
from torchko.estimation.orthogonal import fit_orthogonal
from torchko.estimation.projection import fit_l2
from torchko.estimation.settings import Settings

_ONE_OUTPUT = {"l2": fit_l2, "orthogonal": fit_orthogonal}


def fit_by_method(problem: Problem, settings: Settings) -> Outcome:
    if settings.method not in _ONE_OUTPUT:
        return fit_problem(problem, settings)
    if len(problem.data) > 1:
        raise ValueError(
            f'method="{settings.method}" does not support several outputs or experiments; use "ko", "sgasp" or "ls".'
        )
    return _ONE_OUTPUT[settings.method](problem, settings)
