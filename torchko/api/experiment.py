"""From the experiments that users pass to a checked `Problem`."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch

from torchko._utils.checks import as_choice, as_table, pick_device
from torchko._utils.pickling import VERSION_KEY, Versioned
from torchko._utils.types import ArrayLike, Bounds, Device, Labels, SimulatorFunction
from torchko._utils.wording import option
from torchko.emulation.emulator import Emulator, takes_inputs
from torchko.inference.noise import FAMILIES
from torchko.inference.problem import Member, Problem, build_problem
from torchko.inference.settings import Settings
from torchko.model.data.dataset import Series, Sharing
from torchko.model.data.parsing import check_indexes, group_codes, parse_data, read_labels, split
from torchko.model.noise.base import NoiseFamily, NormalNoise
from torchko.model.param import Starts
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.parsing import parse_parameters
from torchko.model.parameters.priors import Priors, for_mode, parse_priors
from torchko.simulators.base import Adapter, defaults_of, is_series, refuse_command

_STATE_KEYS = (
    "simulator",
    "x",
    "y",
    "weights",
    "noise_std",
    "name",
    "noise",
    "noise_cov",
    "transform",
)


@dataclass(frozen=True, eq=False)
class Experiment(Versioned):
    """One data set with its own simulator, for `calibrate_joint`, which checks it.

    Args:
        simulator: A function of this experiment's `x` and the shared `theta`, as in `calibrate`.
        x: Inputs, `(n,)` or `(n, d)`.
        y: Measurements, `(n,)` or `(n, k)`.
        weights: Relative precisions, for each row, output or value.
        noise_std: Known standard deviations of the noise, likewise or as one number.
        name: Labels the experiment, and selects it in `fit.predict(x, experiment=name)`.
        noise: "normal", "student", "ar1", "proportional" or "poisson", as in `calibrate`.
        noise_cov: The known covariance of the noise, as in `calibrate`.
        transform: "log" for a positive quantity, as in `calibrate`.

    Example:
        >>> import torchko
        >>> def stretch(load, theta):
        ...     return load / theta[0]
        >>> torchko.Experiment(stretch, [1, 2, 3], [0.52, 0.99, 1.51], name="spring").name
        'spring'
    """

    simulator: SimulatorFunction
    x: ArrayLike | None
    y: ArrayLike
    _: KW_ONLY
    weights: ArrayLike | None = None
    noise_std: ArrayLike | None = None
    name: str | None = None
    noise: str = "normal"
    noise_cov: ArrayLike | None = None
    transform: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        state = {key: getattr(self, key) for key in _STATE_KEYS}
        return _subclass_attributes(vars(self)) | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 wrote all the keys but the last three, and 0.2.0 all but the last.
        Experiment.__init__(
            self,
            state["simulator"],
            state["x"],
            state["y"],
            weights=state["weights"],
            noise_std=state["noise_std"],
            name=state["name"],
            noise=state.get("noise", "normal"),
            noise_cov=state.get("noise_cov"),
            transform=state.get("transform"),
        )
        vars(self).update(_subclass_attributes(state))


def _subclass_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """What a user's subclass has added."""
    ours = {*_STATE_KEYS, VERSION_KEY}
    return {key: value for key, value in attributes.items() if key not in ours}


def family_named(noise: object) -> type[NoiseFamily]:
    if not isinstance(noise, str):
        raise TypeError(
            f"noise names a kind of noise, one of {list(FAMILIES)}, but is of type "
            f"{type(noise).__name__}. Give its known size as noise_std or noise_cov."
        )
    return FAMILIES[as_choice(noise, "noise", FAMILIES)]


def has_known_noise(experiment: Experiment) -> bool:
    """Whether its arguments or its family say how large the noise is."""
    is_given = experiment.noise_std is not None or experiment.noise_cov is not None
    return is_given or family_named(experiment.noise).fixes_variance


def with_noise(experiments: Sequence[Experiment], noise: str) -> Sequence[Experiment]:
    """The experiments with one kind of `noise`, unless that is the default."""
    if family_named(noise) is NormalNoise:
        return experiments
    check_experiments(experiments)
    copies = []
    for index, experiment in enumerate(experiments):
        if experiment.noise not in (NormalNoise.kind, noise):
            raise ValueError(
                f'noise="{noise}" is for all the experiments, but number {index} has '
                f'noise="{experiment.noise}". Give noise to each Experiment instead.'
            )
        changed = copy.copy(experiment)  # a user's subclass may take other arguments
        vars(changed)["noise"] = noise
        copies.append(changed)
    return copies


def prepare(experiment: Experiment, device: torch.device, nan_policy: str) -> Member:
    """Check one experiment's data, also against what its simulator knows of its columns."""
    simulator = experiment.simulator
    x = experiment.x
    y = experiment.y
    if x is None and isinstance(simulator, Emulator) and not takes_inputs(simulator):
        rows = as_table(y, "y", device)
        if rows.ndim == 1 and simulator.outputs > 1:  # one row of outputs, and not replicates
            rows = rows[None]
            y = rows
        x = rows.new_zeros(len(rows))
    dataset, noise = parse_data(
        x,
        y,
        device,
        experiment.weights,
        experiment.noise_std,
        nan_policy,
        series=is_series(simulator),
        family=family_named(experiment.noise),
        noise_cov=experiment.noise_cov,
        transform=experiment.transform,
    )
    if isinstance(simulator, Adapter):
        simulator.check_dataset(dataset)
    return Member(simulator, dataset, noise)


def pose(
    experiments: Sequence[Experiment],
    theta0: Starts,
    bounds: Bounds,
    nan_policy: str,
    device: Device,
    *,
    priors: Priors = None,
    groups: Labels = None,
) -> Problem:
    """The problem of fitting one θ to all the experiments. Data and simulators are checked."""
    members = members_of(experiments, nan_policy, device, groups)
    return build_problem(parameters_for(members, theta0, bounds, priors), members)


def is_shared(discrepancy: str, groups: Labels, settings: Settings) -> bool:
    """Whether the user asks for one discrepancy in all groups, where that has a meaning."""
    if as_choice(discrepancy, "discrepancy", ("separate", "shared")) == "separate":
        return False
    if groups is None:
        raise ValueError(f"{option('discrepancy', 'shared')} needs {option('groups')} to share it.")
    if not settings.method.has_discrepancy:
        raise ValueError(f"{settings.method} has none; leave {option('discrepancy')} out.")
    return True


def with_shared_discrepancy(
    apart: Problem, table: Experiment, groups: Labels, nan_policy: str
) -> Problem:
    """The groups of a checked problem as one experiment. `table` is what they came from."""
    whole = prepare(table, apart.experiments[0].x.device, nan_policy)
    dataset, parameters = whole.dataset, apart.parameters
    if whole.noise.kind == "ar1":
        raise ValueError(f"{option('discrepancy', 'shared')} does not go with {whole.noise}.")
    rows: Any = table.y
    names, codes = group_codes(read_labels(groups, len(rows)))
    labels = tuple(str(experiment.dataset.name) for experiment in apart.experiments)
    # A group that has no measurement at all is left out.
    known = np.array([labels.index(name) if name in labels else -1 for name in names])[codes]
    sharing = Sharing(labels, torch.as_tensor(known, device=dataset.x.device), parameters.arguments)
    if dataset.series is not None:
        kept = sharing.codes >= 0
        series = dataset.series.part(kept, (kept.cumsum(0) - 1)[dataset.series.steps])
        dataset = replace(dataset, series=series)
        sharing = replace(sharing, codes=sharing.codes[kept])
    elif parameters.arguments:
        if isinstance(table.simulator, Emulator):
            raise ValueError(
                f"With an emulator, {option('discrepancy', 'shared')} needs parameters that all "
                "the groups share."
            )
        steps = torch.arange(len(dataset.x), device=dataset.x.device)
        sharing = replace(sharing, codes=sharing.codes[dataset.row_numbers])
        dataset = replace(dataset, series=Series(dataset.x, steps))
    member = replace(whole, dataset=replace(dataset, sharing=sharing))
    return build_problem(replace(parameters, arguments=()), [member])


def parameters_for(
    members: Sequence[Member], theta0: Starts, bounds: Bounds, priors: Priors
) -> ParameterSet:
    """Those of a point estimate, with any priors as its penalty."""
    defaults = defaults_of(*(member.function for member in members))
    labels = labels_of(members)
    if priors is None:
        return parse_parameters(theta0, bounds, defaults, labels=labels)
    return for_mode(parse_priors(priors, theta0, bounds, defaults, labels=labels))


def members_of(
    experiments: Sequence[Experiment], nan_policy: str, device: Device, groups: Labels = None
) -> list[Member]:
    """The checked data of each experiment, or of each of the `groups` in the only one."""
    check_experiments(experiments)
    arrays = [array for experiment in experiments for array in (experiment.x, experiment.y)]
    device = pick_device(device, *arrays)
    if groups is not None:
        (table,) = experiments
        return _prepare_groups(table, groups, device, nan_policy)
    members = [
        _prepare_named(experiment, name, device, nan_policy)
        for experiment, name in zip(experiments, _experiment_names(experiments))
    ]
    if len({member.noise.known for member in members}) > 1:
        raise ValueError(
            "Mixing known and unknown noise is not supported: "
            "give noise_std or noise_cov for every experiment or none."
        )
    return members


def labels_of(members: Sequence[Member]) -> list[str] | None:
    """The names of the experiments, or None for a lone one that has none."""
    names = [member.dataset.name for member in members]
    return None if None in names else list(map(str, names))


def _prepare_groups(
    table: Experiment, groups: Labels, device: torch.device, nan_policy: str
) -> list[Member]:
    refuse_command(table.simulator, option("groups"))
    check_indexes(x=table.x, y=table.y, groups=groups)
    whole = prepare(table, device, nan_policy)
    rows: Any = table.y
    parts = split(whole.dataset, whole.noise, read_labels(groups, len(rows)))
    return [Member(table.simulator, dataset, noise) for dataset, noise in parts]


def check_experiments(experiments: Sequence[Experiment]) -> None:
    if (
        not isinstance(experiments, Sequence)
        or not experiments
        or not all(isinstance(experiment, Experiment) for experiment in experiments)
    ):
        raise TypeError("experiments must be a non-empty list of torchko.Experiment.")


def _experiment_names(experiments: Sequence[Experiment]) -> list[str | None]:
    """A lone experiment needs no name. Of several, those without one are numbered."""
    names = [None if experiment.name == "" else experiment.name for experiment in experiments]
    if len(names) == 1:
        return names
    names = [f"experiment {index}" if name is None else name for index, name in enumerate(names)]
    if len(set(names)) < len(names):
        raise ValueError(f"Each experiment needs its own name, but they are {names}.")
    return names


def _prepare_named(
    experiment: Experiment, name: str | None, device: torch.device, nan_policy: str
) -> Member:
    """`prepare`, with the name on the data and on any error."""
    if name is None:
        return prepare(experiment, device, nan_policy)
    try:
        member = prepare(experiment, device, nan_policy)
    except (ValueError, TypeError) as error:
        raise type(error)(f"In {name}: {error}") from None
    return Member(member.function, replace(member.dataset, name=name), member.noise)
