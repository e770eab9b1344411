"""The parameters that --param, --fix, --log, --per-group, --random and --prior describe."""

import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

from torch import distributions
from torch.distributions import Distribution

from torchko._utils.checks import as_tensor
from torchko.cli.flags import FixedValue, number_or_text
from torchko.model.param import Param
from torchko.model.parameters.parsing import split_label

# Each distribution, with the number of its arguments.
_PRIORS: dict[str, tuple[type[Distribution], int]] = {
    "normal": (distributions.Normal, 2),
    "lognormal": (distributions.LogNormal, 2),
    "uniform": (distributions.Uniform, 2),
    "gamma": (distributions.Gamma, 2),
    "beta": (distributions.Beta, 2),
    "exponential": (distributions.Exponential, 1),
}


@dataclass(frozen=True)
class Params:
    """`theta0` and `bounds`, by name. Every parameter is in `starts`, in the order given."""

    starts: dict[str, float | None] = field(default_factory=dict)
    bounds: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)


def parse_params(texts: Sequence[str]) -> Params:
    """From g=6:14 (bounds), g=9 (a start), g=9,6:14 (both), g alone, or the g=9 of a --fix."""
    params = Params()
    seen = set()
    for text in texts:
        if isinstance(text, FixedValue):
            _add_fixed(params, text)
            continue
        name, value = _split_assignment(text)
        if value and "=" not in text:
            params.starts.setdefault(value, None)  # its bounds come from --runs or --prior
            seen.add(value)
            continue
        if name in seen:
            raise ValueError(f"--param {name} is given twice; write both as {name}=start,low:high.")
        seen.add(name)
        try:
            _add_param(params, name, value)
        except ValueError:
            raise ValueError(
                f"--param {text} must look like g=6:14 (bounds), g=9 (a start) or g=9,6:14 (both)."
            ) from None
    return params


def _add_fixed(params: Params, text: str) -> None:
    name, value = _split_assignment(text)
    if name in params.fixed:
        raise ValueError(f"--fix {name} is given twice.")
    number = number_or_text(value)
    if not name or isinstance(number, str) or not math.isfinite(number):
        raise ValueError(f"--fix {text} must look like c=0.1.")
    params.fixed[name] = number
    params.starts.setdefault(name, None)


def parameter_names(params: Params, arguments: Namespace) -> list[str]:
    """The simulator's parameters: all but those such as a[B], which give one group its start."""
    # No formula has such a name, but the columns of --runs may.
    owners = {*arguments.per_group, *arguments.random, *(params.starts if arguments.model else ())}
    return [name for name in params.starts if split_label(name, owners) is None]


def as_theta0(
    params: Params, arguments: Namespace, known: Sequence[str]
) -> dict[str, float | Param | None]:
    """The starts, with what the other flags say. `known` are the simulator's own names, if any."""
    names = list(dict.fromkeys([*params.starts, *known]))
    by_flag = {
        "--log": arguments.log,
        "--per-group": arguments.per_group,
        "--random": arguments.random,
    }
    for flag, chosen in by_flag.items():
        if chosen and flag != "--log" and arguments.group is None:
            raise ValueError(f"{flag} needs --group, the column of labels.")
        for name in chosen:
            if name not in names:
                raise ValueError(f"{flag} {name} is none of the parameters, {names}.")
            if name in params.fixed:
                raise ValueError(f"{name} has both --fix and {flag}; leave one out.")
    theta0: dict[str, float | Param | None] = dict(params.starts)
    for name, value in params.fixed.items():
        theta0[name] = Param(value, fixed=True)
    for name in chain(*by_flag.values()):
        log, per_group, random = (name in chosen for chosen in by_flag.values())
        theta0[name] = Param(
            params.starts.get(name), log=log, per_experiment=per_group, random=random
        )
    return theta0


def _add_param(params: Params, name: str, value: str) -> None:
    if not name:
        raise ValueError("there is no name")
    if ":" not in value:
        params.starts[name] = float(value)
        return
    start, _, interval = value.rpartition(",")
    low, high = interval.split(":")
    params.starts[name] = _optional_number(start)
    params.bounds[name] = (_optional_number(low), _optional_number(high))


def _optional_number(text: str) -> float | None:
    return float(text) if text.strip() else None


def parse_priors(texts: Sequence[str]) -> dict[str, Distribution]:
    """From g=normal(9.8,0.5), with the arguments of torch.distributions."""
    priors = {}
    for text in texts:
        name, call = _split_assignment(text)
        if name in priors:
            raise ValueError(f"--prior {name} is given twice.")
        prior = _parse_distribution(call)
        if not name or prior is None:
            raise ValueError(
                f"--prior {text} must look like g=normal(9.8,0.5), "
                f"with arguments that suit {', '.join(_PRIORS)}."
            )
        priors[name] = prior
    return priors


def _parse_distribution(call: str) -> Distribution | None:
    """None for an unknown distribution, or for arguments that do not suit it."""
    kind, _, listed = call.removesuffix(")").partition("(")
    if kind.lower() not in _PRIORS:
        return None
    distribution, count = _PRIORS[kind.lower()]
    numbers = listed.split(",")
    if len(numbers) != count:
        return None
    try:
        return distribution(*as_tensor([float(number) for number in numbers], "--prior"))
    except ValueError:
        return None


def _split_assignment(text: str) -> tuple[str, str]:
    """At the last =, since a name taken from a header may hold one."""
    name, _, value = text.rpartition("=")
    return name.strip(), value.strip()
