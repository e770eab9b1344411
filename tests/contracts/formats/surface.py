"""The public surface as plain values: signatures, attributes and command-line flags."""

import argparse
import inspect

from formats import objects

import torchko
from torchko.cli.main import build_parser

# An example of each documented class, since several of the classes are not exported.
EXAMPLES = {
    "Fit": objects.fit,
    "Prediction": objects.PICKLED["prediction"],
    "Experiment": objects.PICKLED["experiment"],
    "Comparison": objects.PICKLED["comparison"],
    "Posterior": objects.PICKLED["posterior"],
    "PosteriorPrediction": lambda: objects.PICKLED["posterior"]().predict(objects.X_NEW),
    "Emulator": objects.scattered_emulator,
    "Runs": objects.PICKLED["runs"],
    "KOModel": objects.model,
    "SimulatorMean": objects.mean,
    "Ridge": objects.PICKLED["ridge_dense"],
    "Limit": objects.PICKLED["limit"],
    "DesignQuality": objects.PICKLED["design_quality"],
    "Derived": objects.PICKLED["derived"],
    "Fits": objects.many_fits,
    "Predictions": lambda: objects.many_fits().predict(objects.X_NEW),
    "Validation": objects.PICKLED["validation"],
    "NextInputs": objects.PICKLED["next_inputs"],
    "Population": objects.PICKLED["population"],
    "Sensitivity": objects.PICKLED["sensitivity"],
}
# The reference lists only some members of these classes, and all public members of the others.
LISTED_MEMBERS = {
    "Emulator": ["__call__", "cv_error", "cv_coverage", "dropped"],
    "KOModel": ["theta", "set_train_data"],
    "SimulatorMean": ["theta"],
    "Population": ["to_frame", "plot"],
}
# Functions make these, so their constructors are private.
RESULTS = ("Fit", "Posterior", "Emulator", "CalibrationWarning")


def signature(function):
    """Each parameter in order, with its kind and the repr of any default."""
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        found[name] = {"kind": parameter.kind.name}
        if parameter.default is not parameter.empty:
            found[name]["default"] = repr(parameter.default)
    return found


def member(example, name):
    """The signature of a method, or None for any other attribute."""
    value = getattr(example, name)
    return signature(value) if inspect.ismethod(value) else None


def members(kind):
    example = EXAMPLES[kind]()
    public = [name for name in dir(example) if not name.startswith("_")]
    return {name: member(example, name) for name in LISTED_MEMBERS.get(kind, public)}


def flags(parser):
    """Each spelling of each flag, and the positional arguments by their place."""
    found = {}
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            continue
        for name in action.option_strings or [f"argument {positionals.index(action) + 1}"]:
            found[name] = {
                "takes_value": action.nargs != 0,
                "repeats": isinstance(action, argparse._AppendAction),
                "required": action.required,
                "default": action.default,
                "choices": action.choices and list(action.choices),
            }
    return found


def commands():
    parser = build_parser()
    (tasks,) = parser._subparsers._group_actions
    return {"": flags(parser)} | {name: flags(task) for name, task in tasks.choices.items()}


def record():
    return {
        "exports": {module.__name__: module.__all__ for module in (torchko, torchko.theory)},
        "signatures": {
            name: signature(value)
            for name, value in objects.exports().items()
            if name not in RESULTS
        },
        "members": {kind: members(kind) for kind in EXAMPLES},
        "commands": commands(),
    }
