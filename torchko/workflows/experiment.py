"""The door: from what users pass to a checked problem."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch

from torchko.core.checks import as_table, pick_device
from torchko.core.parameters import parse_parameters
from torchko.core.problem import Problem, build_problem
from torchko.core.simulators import SimulatorFunction
from torchko.core.table import Table, parse_table
from torchko.models.emulator import Emulator


@dataclass(frozen=True, eq=False)
class Experiment:
    """One data set with its own simulator, for `calibrate_joint`. The fields are as in `calibrate`.

    Attributes:
        name: Labels the experiment, and selects it in `fit.predict(x, experiment=name)`.
    """

    simulator: SimulatorFunction
    x: Any
    y: Any
    _: KW_ONLY
    weights: Any = None
    noise_std: Any = None
    name: str | None = None


def table_of(experiment: Experiment, device: torch.device, nan_policy: str) -> Table:
    """The checked data, matched to what an emulator knows of its own inputs."""
    simulator, x, y = experiment.simulator, experiment.x, experiment.y
    if x is None and isinstance(simulator, Emulator) and not simulator._x_range.numel():
        values = as_table(y, "y", device)
        y = values[None] if values.ndim == 1 and simulator.outputs > 1 else y
        x = values.new_zeros(len(y))
    table = parse_table(x, y, device, experiment.weights, experiment.noise_std, nan_policy)
    if isinstance(simulator, Emulator):
        simulator._check_order(table)
    return table


def pose(
    experiments: Sequence[Experiment], theta0: Any, bounds: Any, nan_policy: str, device: torch.device | str | None
) -> Problem:
    if (
        not isinstance(experiments, Sequence)
        or not experiments
        or not all(isinstance(e, Experiment) for e in experiments)
    ):
        raise TypeError("experiments must be a non-empty list of torchko.Experiment.")
    if len({each.noise_std is None for each in experiments}) > 1:
        raise ValueError(
            "Mixing known and unknown noise is not supported: give noise_std for every experiment or none."
        )
    names = [e.name or (f"experiment {k}" if len(experiments) > 1 else None) for k, e in enumerate(experiments)]
    if len(set(names)) < len(names):
        raise ValueError(f"Each experiment needs its own name, but they are {names}.")
    device, pairs = pick_device(device, *(value for each in experiments for value in (each.x, each.y))), []
    for each, name in zip(experiments, names):
        try:
            table = table_of(each, device, nan_policy)
        except (ValueError, TypeError) as error:
            raise type(error)(f"In {name}: {error}" if name else str(error)) from None
        pairs.append((each.simulator, replace(table, name=name)))
    return build_problem(parse_parameters(theta0, bounds, *(each.simulator for each in experiments)), pairs)


def find_experiment(problem: Problem, experiment: int | str | None) -> int:
    names = [study.table.name for study in problem.studies]
    if experiment in names:
        return names.index(experiment)
    if experiment is None and len(names) == 1:
        return 0
    if isinstance(experiment, int) and 0 <= experiment < len(names):
        return experiment
    raise ValueError(f"experiment must be a number below {len(names)} or one of {names}, but is {experiment!r}.")
