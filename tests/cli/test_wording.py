"""Messages name an option through `option`, so that the command prints its flag."""

import ast
import re

import pytest
from reference import ROOT

from torchko.cli.flags import build_parser

PACKAGE = ROOT / "torchko"
# The command runs none of these.
PYTHON_ONLY = (
    *("gp/", "theory.py", "api/calibrate_expensive.py", "api/compare.py", "api/limit_theta.py"),
    *("api/kernel_ridge.py", "api/design_quality.py", "results/derived.py"),
    "results/validation.py",
)
# Messages, each by a phrase of its own, that only a call from Python can provoke.
NEVER_PRINTED = (
    *("Mixing known and unknown", "Give its known size", ' has noise="', "which is the limit of"),
    *("Fit again with that as", "For independent errors", "rows whose own variance is NaN"),
    *("kernel has its own", "A fixed Param", "a start for each parameter), finite", "are empty;"),
    *("theta0 has an lmfit", "; give it in theta0", "to fix their order", "or random, but"),
    *("No parameter is random", " is per_experiment, but"),
    *("has one experiment. Leave", "with kernel=, use", "takes no max_runs"),
)
NAMES = build_parser().flags.keys() - {"x", "y"}
# Any option with a value, and on their own those names that are not English words too.
SPELLING = re.compile(
    rf"""(?<![-\w(])({"|".join(NAMES)})=("|True|False)"""
    rf"""|(?<![-\w.])({"|".join(name for name in NAMES if not name.isalpha())})\b"""
)


def python_spellings(source):
    """Those in the sentences of `source`, other than its docstrings."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    return [
        f"line {node.lineno}: {node.value}"
        for node in nodes
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings
        if " " in node.value and SPELLING.search(node.value)
    ]


def test_no_message_of_the_command_spells_an_option_as_python_does():
    paths = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    found = [
        f"{name}, {spelling}"
        for name, path in sorted(paths.items())
        if not name.startswith(PYTHON_ONLY)
        for spelling in python_spellings(path.read_bytes())
        if not any(phrase in spelling for phrase in NEVER_PRINTED)
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("source", "is_found"),
    [
        ("""fail('Use method="ls".')""", True),
        ("""fail(f"{name} needs noise_std.")""", True),
        ("""fail("Try another theta0.")""", True),
        ("""fail(f'Use solver="{name}".')""", True),
        ("""fail(f"Use {option('method', 'ls')} or {option('noise_std')}.")""", False),
        ("""fail("The method needs noise.")""", False),
        ('''"""A docstring may say method="ls"."""''', False),
    ],
)
def test_the_search_for_spellings(source, is_found):
    assert bool(python_spellings(source)) == is_found
