"""Showing Python's arguments as flags, in advice that is about to be printed.

This is for display only. Nothing depends on it: a phrase that is not in the table is printed in
Python's spelling.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from torchko.cli.file_simulator import SimulatorFileError
from torchko.inference.settings import CRITERION_NAMES, METHODS, RULES
from torchko.model.noise.parsing import KINDS as NOISE_KINDS
from torchko.solvers.choice import SOLVERS

# A bare name comes with the words around it, since a user's parameter may be called theta0 too.
SPELLINGS = {
    **{f'method="{method}"': f"--method {method}" for method in METHODS},
    **{f'lam="{rule}"': f"--lam {rule}" for rule in (*RULES, *CRITERION_NAMES)},
    **{f'solver="{solver}"': f"--solver {solver}" for solver in SOLVERS},
    **{f'noise="{kind}"': f"--noise {kind}" for kind in NOISE_KINDS},
    "adaptive=True": "--adaptive",
    "in place of noise_std": "in place of --noise-std",
    'nan_policy="omit"': "--nan-policy omit",
    "an entry in priors": "a --prior",
    "another theta0": "another start in --param",
    "Change theta0 or": "Change the start in --param, or",
    "give theta0 or": "give the start in --param, or",
    "a start in theta0": "a start in --param",
    "or in theta0,": "or in --param,",
    "theta0 must be finite": "--param must be finite",
    "has log=True": "has --log",
    "no entry in priors": "no --prior",
    "cannot take priors": "cannot take --prior",
    "active_dims has": "--active-dims has",
    "Give weights (relative precision) or noise_std": (
        "Give --weights (relative precision) or --noise-std"
    ),
    "experiment must be one of the labels in groups": "a label must be one of the fit's groups",
    "level must lie": "--level must lie",
    "Give noise_std": "Give --noise-std",
    "Check noise_std": "Check --noise-std",
    "large as noise_std": "large as --noise-std",
}


def in_flags(text: str, names: Collection[str]) -> str:
    """`text` with each phrase of `SPELLINGS` respelt, even where a line end breaks it.

    Args:
        text: A summary or a message from the Python functions.
        names: The user's columns and parameters. A phrase that is part of one is left alone.
    """
    outside_bounds = {f"theta0 has {name} =": f"--param has {name} =" for name in names}
    for phrase, flags in (SPELLINGS | outside_bounds).items():
        pattern = re.compile(r"\s+".join(map(re.escape, phrase.split())))
        if not any(pattern.search(name) for name in names):
            text = flags.join(pattern.split(text))
    return text


@contextmanager
def errors_in_flags(names: Collection[str]) -> Iterator[None]:
    """Respell the refusals of the Python functions, but not the errors of the user's own code."""
    try:
        yield
    except SimulatorFileError:
        raise
    except (ValueError, TypeError) as error:
        raise ValueError(in_flags(str(error), names)) from error
