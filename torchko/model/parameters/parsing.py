"""Reading `theta0` and `bounds`, one parameter at a time, into a `ParameterSet`."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from torchko._utils.checks import as_builtin, as_tensor
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.types import Bounds
from torchko._utils.wording import option
from torchko.model.param import Param, Starts
from torchko.model.parameters.parameter_set import Box, ParameterSet
from torchko.model.parameters.population import LEAST_GROUPS, Effect

_LOG_MARGIN = 4  # last digits by which a logarithmic bound moves in, so that exp cannot pass it

_PLAIN = Param()  # what an entry that is only a start leaves unsaid

Entries: TypeAlias = dict[str, Any] | list[Any] | None
"""An argument with one entry for each parameter, by name or in order."""


@dataclass(frozen=True)
class Declaration:
    """One parameter, in physical values.

    Attributes:
        start: None for the middle of the bounds.
        random: The name of the population that its value is drawn from, if any.
        scale: A typical size of its free coordinate, if something better than the start is known.
        group_starts: By label, the starts of those experiments that have their own.
        unstated: How the message begins if it turns out to need a start.
    """

    name: str
    start: float | None
    low: float
    high: float
    fixed: bool = False
    log: bool = False
    per_experiment: bool = False
    random: str | None = None
    scale: float | None = None
    group_starts: Mapping[str, float] = field(default_factory=dict)
    unstated: str = ""

    def for_label(self, label: str) -> "Declaration":
        """One experiment's own parameter."""
        start = self.group_starts.get(label, self.start)
        return replace(self, name=f"{self.name}[{label}]", start=start, group_starts={})

    @property
    def is_fixed(self) -> bool:
        return self.fixed or self.low == self.high

    @property
    def is_bounded(self) -> bool:
        """Whether its free coordinate has two finite bounds."""
        return math.isfinite(self.high - self.low) and not (self.log and self.low <= 0)


def expand(
    declarations: Sequence[Declaration], labels: Sequence[str] | None
) -> tuple[list[Declaration], tuple[tuple[int, ...], ...]]:
    """One parameter for each label in place of each that is per experiment.

    Also gives, for each experiment, the places of its simulator's arguments; none if all share.
    """
    varying = [declared.name for declared in declarations if declared.per_experiment]
    if not varying:
        return list(declarations), ()
    for declared in declarations:
        if declared.random and (declared.is_fixed or len(labels or ()) < LEAST_GROUPS):
            raise ValueError(
                f"{declared.name} has {option('random', True)}, which needs room between its "
                f"bounds, and at least {LEAST_GROUPS} groups in {option('groups')} to show a "
                f"spread, but there are {len(labels or ())}. With fewer, use "
                f"{option('per_experiment', True)}."
            )
    if labels is None:
        raise ValueError(
            f"{', '.join(varying)} is per_experiment, but there is only one experiment here. "
            "Give groups, use calibrate_joint, or leave per_experiment out."
        )
    expanded: list[Declaration] = []
    places: list[Sequence[int]] = []
    for declared in declarations:
        if declared.per_experiment:
            places.append(range(len(expanded), len(expanded) + len(labels)))
            expanded += map(declared.for_label, labels)
        else:
            places.append([len(expanded)] * len(labels))
            expanded.append(declared)
    names = [declared.name for declared in expanded]
    if len(set(names)) < len(names):
        raise ValueError(f"With their labels, the parameters' names must differ, but are {names}.")
    return expanded, tuple(zip(*places))


def build(
    declarations: Sequence[Declaration], arguments: tuple[tuple[int, ...], ...] = ()
) -> ParameterSet:
    """Check each start against its bounds, and go over to the free coordinates."""
    names = tuple(declared.name for declared in declarations)
    fixed = {declared.name: _start(declared) for declared in declarations if declared.is_fixed}
    free = [declared for declared in declarations if not declared.is_fixed]
    start, lower, upper, scale = np.array(list(map(_coordinate, free))).reshape(-1, 4).T.copy()
    logarithmic = frozenset(declared.name for declared in free if declared.log)
    unchosen = frozenset(declared.name for declared in free if declared.start is None)
    free_names = tuple(declared.name for declared in free)
    box = Box(free_names, start, lower, upper, scale, logarithmic, unchosen)
    populations: dict[str, list[int]] = {}
    for place, declared in enumerate(free):
        if declared.random:
            populations.setdefault(declared.random, []).append(place)
    effects = tuple(Effect(name, tuple(places)) for name, places in populations.items())
    return ParameterSet(names, box, fixed, arguments=arguments, effects=effects)


def _start(declared: Declaration) -> float:
    name = declared.name
    low, high = declared.low, declared.high
    if declared.start is None:
        if declared.fixed and low < high:
            raise ValueError(f"{name} is fixed, so it needs a value: Param(value, fixed=True).")
        if not (declared.is_bounded or low == high):
            raise ValueError(
                f"{declared.unstated}{name} has an open bound, so it needs a start in "
                f"{option('theta0')}."
            )
        if low == high:
            return low
        return math.sqrt(low) * math.sqrt(high) if declared.log else low / 2 + high / 2
    if not math.isfinite(declared.start):
        raise ValueError(f"{option('theta0')} must be finite, but {name} = {declared.start}.")
    if not low <= declared.start <= high:
        raise ValueError(
            f"{option('theta0')} has {name} = {declared.start:.12g}, "
            f"outside its bounds [{low:.12g}, {high:.12g}]."
        )
    return declared.start


def _coordinate(declared: Declaration) -> tuple[float, float, float, float]:
    """The start, the bounds and the scale of a free coordinate."""
    if declared.log:
        return _log_coordinate(declared)
    start = _start(declared)
    width = declared.high - declared.low
    size = abs(start) or (width if math.isfinite(width) else 1.0)
    return start, declared.low, declared.high, declared.scale or min(size, width)


def _log_coordinate(declared: Declaration) -> tuple[float, float, float, float]:
    subject = f"{declared.name} has {option('log', True)}, so"
    if -math.inf < declared.low < 0 or declared.high <= 0:
        raise ValueError(
            f"{subject} its bounds must not be negative, but are ({declared.low}, {declared.high})."
        )
    if declared.start is None and declared.low == 0:
        raise ValueError(f"{subject} it needs a start or a lower bound above 0.")
    start = _start(declared)
    if start <= 0:
        raise ValueError(f"{subject} its start must be positive, but is {start}.")
    low = _inward(math.log(declared.low), 1) if declared.low > 0 else -math.inf
    high = _inward(math.log(declared.high), -1) if declared.high < math.inf else math.inf
    return min(max(math.log(start), low), high), low, high, declared.scale or min(1.0, high - low)


def _inward(bound: float, sign: int) -> float:
    return bound + sign * _LOG_MARGIN * math.ulp(max(abs(bound), 1.0))


@dataclass(frozen=True)
class Defaults:
    """What a simulator knows of its own parameters.

    Attributes:
        start: A start or None for every parameter, in the simulator's order.
        bounds: The bounds of those that have any.
        named: False if the names are placeholders, which the user's names may replace.
    """

    start: dict[str, float | None]
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    named: bool = True

    def renamed(self, *arguments: Entries) -> "Defaults":
        """Placeholders take, in order, the names in the first argument that names them all."""
        complete = [
            list(entries)
            for entries in arguments
            if isinstance(entries, dict) and len(entries) == len(self.start)
        ]
        if self.named or not complete or set(complete[0]) == set(self.start):
            return self
        start = dict(zip(complete[0], self.start.values()))
        bounds = dict(zip(complete[0], self.bounds.values()))
        return Defaults(start, bounds)

    def unstated(self, name: str) -> str:
        """How a message begins if the user has said nothing of that parameter."""
        return ""

    def fill(self, given: Entries, defaults: Mapping[str, Any], argument: str) -> dict[str, Any]:
        """The entries `given` for an argument, with `defaults` for those that are left out."""
        names = list(self.start)
        if isinstance(given, list):
            if len(given) != len(names):
                raise ValueError(
                    f"{argument} has {len(given)} entries, "
                    f"but the simulator has the parameters {names}."
                )
            given = dict(zip(names, given))
        given = given or {}
        unknown = [name for name in given if name not in names]
        if unknown:
            raise ValueError(
                f"{option(argument)} has unknown names {unknown}; the simulator has {names}."
            )
        return {name: given.get(name, defaults.get(name)) for name in names}


def parse_parameters(
    theta0: Starts,
    bounds: Bounds,
    defaults: Sequence[Defaults] = (),
    *,
    labels: Sequence[str] | None = None,
) -> ParameterSet:
    """Check the user's starts and bounds.

    Args:
        theta0: A sequence, a mapping by name, or None. An entry is a number, a `Param`, or None for
            the middle of its bounds. "name[label]" gives one experiment a start of its own.
        bounds: Likewise, with pairs for entries.
        defaults: Those of each simulator that has any.
        labels: The names of the experiments, if parameters may differ between them.
    """
    stated = declare(theta0, bounds, defaults, labels)
    return replace(build(*expand(stated, labels)), diagnostics=ambiguous_bounds(bounds, stated))


def declare(
    theta0: Starts,
    bounds: Bounds,
    defaults: Sequence[Defaults] = (),
    labels: Sequence[str] | None = None,
) -> list[Declaration]:
    """What the arguments of `parse_parameters` say of each parameter. Starts may be missing."""
    start_entries = as_entries(theta0, "theta0")
    bound_entries = as_entries(bounds, "bounds")
    known = _shared_defaults(defaults) if defaults else Defaults({}, named=False)
    group_starts: dict[str, dict[str, float]] = {}
    if isinstance(start_entries, dict):
        start_entries, group_starts = _split_group_starts(start_entries, known, labels)
    if defaults:
        known = known.renamed(start_entries, bound_entries)
        start_entries = known.fill(start_entries, known.start, "theta0")
        opened = dict.fromkeys(_named_as_open(bound_entries, known), (None, None))
        bound_entries = known.fill(bound_entries, {}, "bounds") | opened
    names = _names(start_entries, bound_entries)
    if isinstance(bound_entries, list):
        for index, pair in enumerate(bound_entries):
            _pair(pair, index)  # a lone pair has the wrong length too, but that is not its fault
    if isinstance(start_entries, dict):
        start_entries = list(start_entries.values())
    starts = start_entries or [None] * len(names)
    entries = enumerate(zip(names, starts, _in_order(bound_entries, names)))
    return [
        _declaration(index, name, start, pair, known, group_starts.get(name, {}))
        for index, (name, start, pair) in entries
    ]


def split_label(name: str, parameters: Container[str]) -> tuple[str, str] | None:
    """The parameter and the label in "parameter[label]". Either may hold brackets itself."""
    if name.endswith("]"):
        for place, character in enumerate(name):
            if character == "[" and name[:place] in parameters:
                return name[:place], name[place + 1 : -1]
    return None


def _split_group_starts(
    entries: dict[str, Any], known: Defaults, labels: Sequence[str] | None
) -> tuple[dict[str, Any], dict[str, dict[str, float]]]:
    """The parameters' own entries, and the starts of single experiments, by name and by label."""
    stated = {name: entry for name, entry in entries.items() if isinstance(entry, Param)}
    varying = {name for name, param in stated.items() if param.per_experiment or param.random}
    parameters = known.start if known.named else entries
    known_labels = set(labels or ())
    own = {}
    starts: dict[str, dict[str, float]] = {}
    for key, entry in entries.items():
        split = split_label(key, varying) or split_label(key, parameters)
        if split is None or key in known.start:
            own[key] = entry
            continue
        name, label = split
        if name not in varying and not known.named and label not in known_labels:
            own[key] = entry  # a vector's entries may have any names, such as "a" and "a[1]"
            continue
        _check_group_start(key, entry, name, name in varying)
        if labels is not None and label not in known_labels:
            raise ValueError(
                f"{option('theta0')} has a start for {key}, but no group or experiment has the "
                f"label {label!r}; the labels are {list(labels)}."
            )
        if entry is not None:
            starts.setdefault(name, {})[label] = _scalar(entry, "theta0")
    return own, starts


def _check_group_start(key: str, entry: Any, name: str, is_per_experiment: bool) -> None:
    if not is_per_experiment:
        raise ValueError(
            f"{option('theta0')} has a start for {key}, but {name} has one value for all the "
            f"data. Give {name} {option('per_experiment', True)}, or leave {key} out."
        )
    if isinstance(entry, Param) or _is_from_lmfit(entry):
        raise TypeError(
            f"{key} can only be given a start, as a number. All else that is said of {name} "
            "holds for each of its groups."
        )


def _named_as_open(bounds: Entries, known: Defaults) -> list[str]:
    """An entry of None opens a parameter's bounds, where no entry would leave its default."""
    by_name = dict(zip(known.start, bounds)) if isinstance(bounds, list) else bounds or {}
    return [name for name, pair in by_name.items() if pair is None]


def _declaration(
    index: int, name: str, entry: Any, pair: Any, known: Defaults, group_starts: dict[str, float]
) -> Declaration:
    if _is_from_lmfit(entry):
        entry = _from_lmfit(
            entry, name, _pair(known.bounds.get(name) if pair is None else pair, index)
        )
        pair = None
    param, given = (entry, entry.start) if isinstance(entry, Param) else (_PLAIN, entry)
    if _is_from_lmfit(given):
        raise TypeError(f"The Param of {name} holds an lmfit Parameter; give only its value.")
    start = given
    if start is None and isinstance(entry, Param):
        start = known.start.get(name)
    if pair is not None and param.bounds is not None:
        raise ValueError(f"{name} has bounds both in its Param and in bounds; give them once.")
    stated = param.bounds if pair is None else pair
    low, high = _pair(known.bounds.get(name) if stated is None else stated, index)
    if not low <= high or (low == high and not np.isfinite(low)):
        raise ValueError(f"bounds of {name} need low < high, but are ({low}, {high}).")
    if low == high and given is None:
        start = None  # the bounds give the value, whatever start the simulator knows
    return Declaration(
        name,
        None if start is None else _scalar(start, "theta0"),
        low,
        high,
        fixed=bool(param.fixed),
        log=bool(param.log),
        per_experiment=bool(param.per_experiment or param.random),
        random=name if param.random else None,
        group_starts=group_starts,
        unstated=known.unstated(name) if entry is None and pair is None else "",
    )


def _is_from_lmfit(entry: Any) -> bool:
    """lmfit's `Parameter` would pass for a number, and so lose all else that it says."""
    return hasattr(entry, "vary") and hasattr(entry, "expr")


def _from_lmfit(parameter: Any, name: str, bounds: tuple[float, float]) -> Param:
    """The same parameter, within both its own limits and `bounds`."""
    if parameter.expr:
        raise ValueError(
            f"theta0 has an lmfit Parameter for {name} with the expr {parameter.expr!r}. "
            "Write that expression into the simulator, and leave the parameter out."
        )
    low = max(parameter.min, bounds[0])
    high = min(parameter.max, bounds[1])
    return Param(parameter.value, bounds=(low, high), fixed=not parameter.vary)


def as_entries(value: Any, argument: str) -> Entries:
    """A mapping or a labelled pandas series as a dict, and anything else but None as a list."""
    if value is None:
        return None
    if argument == "bounds":
        _refuse_scipy_bounds(value)
    is_labelled_series = hasattr(value, "to_dict") and value.index.inferred_type == "string"
    if isinstance(value, Mapping) or is_labelled_series:
        entries = dict(value)
        if not all(isinstance(key, str) for key in entries):
            raise TypeError(f"The names in {argument} must be strings, but are {list(value)}.")
        return entries
    if isinstance(value, str | set | frozenset):
        raise TypeError(
            f"{argument} must be a sequence or a {{name: value}} mapping, but is {value!r}."
        )
    value = as_builtin(value)
    return list(value) if hasattr(value, "__iter__") else [value]


def _refuse_scipy_bounds(bounds: Any) -> None:
    """Refuse two entries that look like SciPy's (lows, highs) rather than like two pairs."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return
    entries = [as_builtin(entry) for entry in bounds if not isinstance(entry, Param | None)]
    are_pairs = all(isinstance(entry, Sequence) and len(entry) == 2 for entry in entries)
    if are_pairs and isinstance(bounds, tuple):
        # Read as pairs, SciPy's ([0, 0], [5, 5]) would fix one parameter at 0 and the other at 5.
        are_pairs = all(low is None or low != high for low, high in entries)
    if not are_pairs:
        raise ValueError(
            "bounds needs a list with one (low, high) pair for each parameter, as in "
            f"[(0, 1), (0, None)], but is {bounds!r}. For SciPy's form (lows, highs), give "
            "list(zip(lows, highs))."
        )


def ambiguous_bounds(bounds: Any, stated: Sequence[Declaration]) -> tuple[Diagnostic, ...]:
    """A warning if two pairs would also serve as SciPy's (lows, highs), with another meaning.

    A list of tuples is the form that this package documents, so it is taken at its word.
    """
    entries = as_entries(bounds, "bounds")
    if not isinstance(entries, list) or len(entries) != 2 or any(one is None for one in entries):
        return ()
    if isinstance(bounds, list) and all(isinstance(entry, tuple) for entry in bounds):
        return ()
    if any(end is None for entry in entries for end in entry):  # SciPy takes no None
        return ()
    pairs = [_pair(entry, index) for index, entry in enumerate(entries)]
    for_scipy = list(zip(*pairs))
    suits_scipy = all(
        low < high and (declared.start is None or low <= declared.start <= high)
        for declared, (low, high) in zip(stated, for_scipy)
    )
    if for_scipy == pairs or not suits_scipy:
        return ()
    message = (
        f"bounds was read as one (low, high) pair for each parameter: {stated[0].name} within "
        f"{pairs[0]} and {stated[1].name} within {pairs[1]}. If SciPy's (lows, highs) was meant, "
        "give list(zip(lows, highs)). If not, give a list of tuples or a dict."
    )
    return (Diagnostic.warning("ambiguous_bounds", message),)


def _shared_defaults(defaults: Sequence[Defaults]) -> Defaults:
    names = [list(known.start) for known in defaults]
    if any(others != names[0] for others in names):
        raise ValueError(f"The simulators must share one theta, but have {names}.")
    return defaults[0]


def _names(starts: Entries, bounds: Entries) -> tuple[str, ...]:
    given = [entries for entries in (starts, bounds) if entries is not None]
    if not given:
        raise ValueError("Give theta0 (a start for each parameter), finite bounds, or both.")
    named = [entries for entries in given if isinstance(entries, dict)]
    names = tuple(named[0]) if named else tuple(f"theta_{j}" for j in range(len(given[0])))
    if not names:
        raise ValueError("theta0 and bounds are empty; at least one parameter is needed.")
    if len(names) != len(given[0]):
        raise _count_error(len(given[0]), len(names))
    return names


def _count_error(starts: int, pairs: int) -> ValueError:
    return ValueError(
        f"{option('theta0')} has {starts} values but bounds has {pairs} (low, high) pairs."
    )


def _in_order(bounds: Entries, names: tuple[str, ...]) -> list[Any]:
    if isinstance(bounds, list):
        if len(bounds) != len(names):
            raise _count_error(len(names), len(bounds))
        return bounds
    bounds = bounds or {}
    unknown = [name for name in bounds if name not in names]
    if unknown:
        raise ValueError(f"bounds has unknown names {unknown}; the parameters are {list(names)}.")
    return [bounds.get(name) for name in names]


def _pair(entry: Any, index: int) -> tuple[float, float]:
    if entry is None:
        return -np.inf, np.inf
    if isinstance(entry, Param):
        raise TypeError(f"bounds has a Param as entry {index}; give it in theta0.")
    try:
        low, high = entry
    except (TypeError, ValueError):
        raise ValueError(
            "bounds needs one (low, high) pair for each parameter, as in [(0, 1)], "
            f"but entry {index} is {entry!r}."
        ) from None
    lower = -np.inf if low is None else _scalar(low, "bounds")
    upper = np.inf if high is None else _scalar(high, "bounds")
    return lower, upper


def _scalar(value: Any, argument: str) -> float:
    if isinstance(value, float) or type(value) is int:
        return float(value)
    tensor = as_tensor(value, argument)
    if tensor.ndim:
        raise ValueError(
            f"{argument} needs one number for each parameter, but has the entry {value!r}."
        )
    return tensor.item()
