"""The methods side by side."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko.core.checks import as_count
from torchko.core.errors import warn
from torchko.core.observations import distinct_rows
from torchko.core.problem import Problem, assemble
from torchko.core.progress import bar
from torchko.core.simulators import SimulatorFunction
from torchko.estimation.methods import fit_by_method
from torchko.estimation.settings import METHODS, Settings, parse_settings
from torchko.workflows.calibration import Calibration
from torchko.workflows.experiment import Experiment, pose


@dataclass(frozen=True, eq=False, repr=False)
class Methods:
    """One fit for each method. Users get it as a `Comparison`."""

    fits: dict[str, Calibration]
    cv_error: dict[str, Any]
    refused: dict[str, str]
    warnings: tuple[str, ...]

    def _errors(self, method: str) -> list[float]:
        error = self.cv_error[method]
        return error.tolist() if isinstance(error, Tensor) else [error]


@torch.inference_mode(False)
def compare(
    simulator: SimulatorFunction,
    x: Any,
    y: Any,
    theta0: Any = None,
    *,
    bounds: Any = None,
    folds: int = 5,
    weights: Any = None,
    noise_std: Any = None,
    nan_policy: str = "raise",
    device: torch.device | str | None = None,
    **options: Any,
) -> Methods:
    """Fit all five methods, to see how much θ and the predictions depend on the choice.

    Args:
        folds: Folds of the cross-validation. Replicates stay together, so as many folds as distinct inputs
            leave one input out at a time.
        **options: The other options of `calibrate`, except `method`. Each goes to the methods that use it.
    """
    if "method" in options:
        raise TypeError("compare runs every method; leave method out.")
    common = parse_settings(noise_std is not None, **options | {"method": "sgasp", "solver": "auto"})
    problem = pose(
        [Experiment(simulator, x, y, weights=weights, noise_std=noise_std)], theta0, bounds, nan_policy, device
    )
    distinct, place = distinct_rows(problem.studies[0].table.x)
    if len(distinct) < 3:
        raise ValueError(f"Cross-validation needs at least 3 distinct inputs, but x has {len(distinct)}.")
    order = torch.as_tensor(np.random.default_rng(common.seed).permutation(len(distinct)), device=place.device)
    fold = order[place] % as_count(folds, "folds", least=2)
    fits, errors, refused, doubts = {}, {}, {}, list[str]()
    for method in bar(common.progress, "methods", METHODS):
        own = {name: value for name, value in options.items() if name not in Settings.UNUSED[method]}
        try:
            settings = parse_settings(noise_std is not None, **own | {"method": method, "progress": False})
            outcome = fit_by_method(problem, settings)
            errors[method], failures = _cross_validate(problem, outcome.estimate.theta, settings, fold)
        except ValueError as error:
            if method == METHODS[0]:
                raise
            refused[method] = str(error)
            continue
        fits[method] = Calibration(outcome.estimate, settings, outcome.converged, outcome.doubts)
        doubts += [f"{method}: {doubt}" for doubt in outcome.doubts]
        doubts += [f"{method}: {failures} folds of the cross-validation did not converge."] * bool(failures)
    warn(*doubts)
    return Methods(fits, errors, refused, tuple(doubts))


def _cross_validate(problem: Problem, theta: np.ndarray, settings: Settings, fold: Tensor) -> tuple[Any, int]:
    study, failures = problem.studies[0], 0
    errors, parameters = torch.empty_like(study.table.y), replace(problem.parameters, start=theta)
    for index in fold.unique():
        held, rest = study.table.take(fold == index), study.table.take(fold != index)
        if bool(rest.y.isnan().all(0).any()):
            raise ValueError("An output has too few values to cross-validate; raise folds.")
        part = assemble(parameters, [(study.simulator.function, rest)]).checked(theta)
        outcome = fit_by_method(part, replace(settings, starts=1))
        errors[fold == index] = held.y - outcome.estimate.predict(0, held.x)[..., :2].sum(-1)
        failures += not outcome.converged
    weight = torch.ones_like(errors) if study.table.weight is None else study.table.weight
    seen = ~study.table.y.isnan()
    error = ((weight * errors.square()).where(seen, 0).sum(0) / weight.where(seen, 0).sum(0)).sqrt()
    return error.item() if len(error) == 1 else error, failures
