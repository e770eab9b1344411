"""What the arguments of a user's function say of it, and advice for when it misreads them."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from inspect import Parameter
from numbers import Real
from typing import Any

import torch

from torchko._utils.wording import option
from torchko.model.parameters.parsing import Defaults, Entries

_LEAST_NAMED = 2  # a lone argument after x is the vector θ
_KEYWORD = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_TIME_NAMES = ("t", "time")

# Python's own words for a call that does not fit a signature, and torch's for a text as an index.
_WRONG_CALL = ("positional argument", "keyword-only argument")
_TEXT_AS_INDEX = "'str'"
_ARRAY_TYPES = ("'Tensor' object", "'numpy.ndarray' object")


@dataclass(frozen=True)
class Signature(Defaults):
    """The parameters of `f(x, a, b, c=1)`: `a` and `b`, and `c` if the user names it.

    Attributes:
        optional: The arguments that have defaults.
    """

    optional: tuple[str, ...] = ()

    def renamed(self, *arguments: Entries) -> Defaults:
        stated = stems(
            name for entries in arguments if isinstance(entries, dict) for name in entries
        )
        return Defaults(self.start | {name: None for name in self.optional if name in stated})


def stems(names: Iterable[str]) -> tuple[str, ...]:
    """The names without labels: "a[label]" is `a` in one experiment."""
    return tuple(name.partition("[")[0] for name in names)


def arguments_of(function: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The arguments after x: the names of the required ones, and the defaults of the others."""
    if isinstance(function, torch.nn.Module):
        function = function.forward
    # A decorator may change the arguments, so what it wraps counts only if it names none.
    for follows in (False, True):
        try:
            arguments = inspect.signature(function, follow_wrapped=follows).parameters.values()
        except (TypeError, ValueError):  # it has no signature
            break
        required = [
            one.name for one in arguments if one.kind in _POSITIONAL and one.default is one.empty
        ]
        if required:
            named = (one for one in arguments if one.kind in _KEYWORD)
            defaults = {one.name: one.default for one in named if one.default is not one.empty}
            return tuple(required[1:]), defaults
    return (), {}


def parameter_names(function: Any, names: Sequence[str] = ()) -> tuple[str, ...]:
    """The arguments that take the entries of θ, in order. Empty if one takes θ as a vector.

    `f(x, a, b)` takes `a` and `b`. An argument with a default takes an entry if it is among the
    parameters' `names`, and those all are arguments. In `f(x, theta, option=None)` the default must
    be a number for that, since `theta` may hold a parameter that is also called `option`.

    Raises:
        ValueError: If some of `names` are such arguments, but would go to another as a vector.
    """
    required, defaults = arguments_of(function)
    arguments = [*required, *defaults]
    is_vector = len(required) < _LEAST_NAMED
    if is_vector:
        defaults = {name: value for name, value in defaults.items() if isinstance(value, Real)}
    stated = stems(names)
    if any(name in stated and name in defaults for name in arguments[1:]):
        needed = {arguments[0], *required}.difference(defaults)
        if needed <= set(stated) <= set(arguments):
            return stated
        if not needed:
            raise ValueError(_defaults_advice(arguments))
    return () if is_vector else required


def _positional(function: Any) -> list[Parameter]:
    """The arguments that a call can fill by position, with any `*args`."""
    try:
        arguments = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):  # it has no signature
        return []
    kinds = (*_POSITIONAL, Parameter.VAR_POSITIONAL)
    return [argument for argument in arguments if argument.kind in kinds]


def refuse_module_of_x(function: Any) -> None:
    """Raise a `TypeError` for a module that has no argument for θ."""
    if not isinstance(function, torch.nn.Module):
        return
    arguments = _positional(function.forward)
    if len(arguments) == 1 and arguments[0].kind in _POSITIONAL:
        raise TypeError(
            f"The simulator is a {type(function).__name__} module that takes x alone. To calibrate "
            "its own parameters, pass torchko.from_module(module). Otherwise give its forward "
            "method a second argument, theta."
        )


def takes_time_second(rhs: Any) -> bool:
    """Whether it looks like `rhs(state, t, theta)`, which is the order of SciPy's `odeint`."""
    names = [argument.name for argument in _positional(rhs)]
    return len(names) > 1 and names[1] in _TIME_NAMES and names[0] not in _TIME_NAMES


def signature_of(function: Any) -> Signature | None:
    """The parameters of a function in curve_fit's form; None for one of any other form."""
    required, defaults = arguments_of(function)
    if len(required) < _LEAST_NAMED:
        return None
    return Signature(dict.fromkeys(required), optional=tuple(defaults))


def form_advice(function: Any, names: Sequence[str]) -> str:
    """What to write, if a function that failed seems to expect θ as several arguments."""
    arguments = _positional(function)[1:]
    if not arguments:
        return ""
    first, *later = arguments
    if first.kind is Parameter.VAR_POSITIONAL:
        return (
            f"The simulator gets all its parameters as one vector, so *{first.name} holds only "
            f"that vector. Write f(x, {first.name}) without the star."
        )
    expects_number = isinstance(first.default, Real) or first.name in names
    if later and expects_number and len(names) > 1:
        return _defaults_advice([argument.name for argument in arguments])
    return ""


def _defaults_advice(arguments: Sequence[str]) -> str:
    return (
        f"All the parameters go to the simulator's argument {arguments[0]} as one vector, since "
        f"their names are not those of its arguments. To give each its own, name them in "
        f"{option('theta0')}, from {', '.join(arguments)}. Each without a default needs a start."
    )


def misnamed_advice(function: Any, names: Sequence[str]) -> str:
    """What to write, if a lone parameter `b` goes to the `a` of `f(x, a, b=2)`; else empty."""
    required, defaults = arguments_of(function)
    is_misnamed = len(required) == len(names) == 1 and isinstance(
        defaults.get(stems(names)[0]), Real
    )
    return _defaults_advice([*required, *defaults]) if is_misnamed else ""


def argument_advice(error: Exception, names: Sequence[str] = ()) -> str:
    """What to write, if `error` may come from a misuse of a simulator's arguments; else empty."""
    text = str(error)
    is_type_error = isinstance(error, TypeError)
    usable = len(names) > 1 and all(name.isidentifier() for name in names)
    named_form = f"f(x, {', '.join(names) if usable else 'a, b'})"
    if is_type_error and any(words in text for words in _WRONG_CALL):
        return (
            f"Write the simulator as f(x, theta) or as {named_form}. "
            "Give any other argument a default, or bind it with functools.partial."
        )
    by_key = isinstance(error, IndexError) or (is_type_error and _TEXT_AS_INDEX in text)
    by_attribute = isinstance(error, AttributeError) and text.startswith(_ARRAY_TYPES)
    if by_key or by_attribute:
        return (
            "The simulator gets plain arrays, without names. Write x[:, 0] for the first of "
            "several columns, or x for a lone one. Write theta[0] for the first parameter in "
            f"f(x, theta), or take each as a number in {named_form}."
        )
    return ""
