"""The commands and their flags. Nothing here imports torch or pandas."""

import argparse
import sys
from typing import Any, NoReturn

from torchko._utils.version import __version__
from torchko.cli.tables.options import DATE_ORDERS, SECONDS_IN, time_unit

_BAD_USAGE = 2  # argparse's own exit status
# The flags whose value is a formula, a code or a name, any of which may start with a minus.
_MAY_START_WITH_MINUS = (
    *("--model", "--missing", "--where", "--x", "--y", "--group", "--weights", "--sheet"),
    *("--noise-std", "--active-dims", "--param", "--fix", "--log", "--prior", "--per-group"),
    *("--random", "--above", "--below"),
)
# The arguments of the Python functions that go by another name here.
_OTHER_NAMES = {
    "theta0": "--param",
    "bounds": "--param",
    "priors": "--prior",
    "groups": "--group",
    "templates": "--template",
    "batch_size": "--jobs",
    "experiment": "--group",
    "experiment=None": "--new-group",
    "per_experiment": "--per-group",
}
_EXAMPLE = (
    "example: torchko calibrate drops.csv --x height --y time "
    '--model "sqrt(2*height/g)" --param g=6:14'
)


class FixedValue(str):
    """The value of a --fix. It joins those of --param, since together they give θ's order."""


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which a new flag could break."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.flags: dict[str, str] = {}  # by the name that the option has in Python

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_USAGE, f"torchko: error: {message} (see {self.prog} --help)\n")


class _Once(argparse.Action):
    """For a flag that chooses data, where a second value may be meant to add to the first."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        earlier = getattr(namespace, self.dest)
        if earlier not in (None, values):
            message = f"{option_string} takes one value, so {values} replaces {earlier}."
            print("torchko: warning:", message, file=sys.stderr)
        setattr(namespace, self.dest, values)


class _Group:
    """Flags under one heading. Each may also be spelt with the underscores of its Python name."""

    def __init__(self, parser: _Parser, title: str) -> None:
        self._flags = parser.flags
        self._group = parser.add_argument_group(title)

    def add(self, name: str, description: str, **options: Any) -> None:
        spellings = [f"--{name}"]
        if "-" in name:
            spellings.append(f"--{name.replace('-', '_')}")
        self._group.add_argument(*spellings, help=description, **options)
        self._flags[name.replace("-", "_")] = spellings[0]

    def add_repeatable(self, name: str, description: str, **options: Any) -> None:
        self.add(name, description, action="append", default=[], **options)

    def add_once(self, name: str, description: str, **options: Any) -> None:
        self.add(name, description, action=_Once, **options)

    def add_switch(self, name: str, description: str) -> None:
        self.add(name, description, action="store_true")


def build_parser() -> _Parser:
    """The parser of all three commands. An option of the estimator is None unless it is given."""
    parser = _Parser(
        prog="torchko", description="Calibrate a model against a table of measurements."
    )
    parser.add_argument("--version", action="version", version=f"torchko {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_calibrate(commands.add_parser("calibrate", help="estimate parameters", epilog=_EXAMPLE))
    _add_sample(
        commands.add_parser(
            "sample", help="sample the posterior; lengthscale and lam are uncertain unless given"
        )
    )
    _add_predict(commands.add_parser("predict", help="predict at the rows of a table, as CSV"))
    for command in commands.choices.values():
        parser.flags |= command.flags
    parser.flags |= _OTHER_NAMES
    return parser


def parse_flags(parser: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    """The arguments of one command.

    Raises:
        SystemExit: After --help or --version, and for flags that cannot be parsed.
    """
    arguments, rest = parser.parse_known_args(_attach_negative_values(words))
    if rest:
        message = f"unrecognized arguments: {' '.join(rest)}"
        if not rest[0].startswith("-"):
            message += (
                f". One table is taken, here {arguments.table}, and one value for each flag: "
                "join tables into one file, and quote a name that holds spaces"
            )
        parser.error(message)
    return arguments


def _attach_negative_values(words: list[str]) -> list[str]:
    """Join a value that starts with a minus to its flag, lest it be taken for one."""
    joined: list[str] = []
    for word in words:
        is_negative = word.startswith("-") and not word.startswith("--")
        if is_negative and joined and joined[-1].replace("_", "-") in _MAY_START_WITH_MINUS:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _add_calibrate(parser: _Parser) -> None:
    _add_problem(parser)
    _add_estimator(parser, methods="ko, ls, l2, sgasp, orthogonal")
    _add_output(parser)
    many = _Group(parser, "many data sets")
    many.add_once("each", "fit each label on its own, and give a table of them", metavar="COLUMN")
    many.add("output", "write that table here instead of to standard output", metavar="FILE")
    _Group(parser, "priors").add_repeatable(
        "prior", 'such as "g=normal(9.8,0.5)"; the estimate is then the posterior mode'
    )
    _Group(parser, "slow simulators").add(
        "max-runs", "stop after so many runs, with the best point so far and a warning", type=int
    )
    _add_program(parser)
    _Group(parser, "large data").add("solver", "one of auto, dense, statespace, lowrank")
    _add_table(parser)


def _add_program(parser: _Parser) -> None:
    group = _Group(parser, "an external program, in place of --model")
    group.add("command", 'such as "./solver deck.in"; no shell is used', dest="program")
    group.add_repeatable(
        "template",
        "deck.in=deck.tpl writes deck.in for each run, with {{name}} filled in; repeat for more",
        metavar="NAME=FILE",
    )
    group.add(
        "result",
        "the table that a run writes, with the --y columns; stdout.txt for what it prints",
        metavar="NAME",
    )
    group.add("budget", "the most runs", type=int)
    group.add("run-log", "record each run here; the same command resumes from it", metavar="FILE")
    group.add("jobs", "how many runs to make at once; default 1", type=int)
    group.add("timeout", "end a run that takes longer", type=float, metavar="SECONDS")
    group.add("keep", "keep the files of every run here", metavar="FOLDER")


def _add_sample(parser: _Parser) -> None:
    _add_problem(parser)
    _add_estimator(parser, methods="ko, ls, sgasp")
    _add_output(parser)
    parser.set_defaults(each=None, output=None, program=None, run_log=None)
    group = _Group(parser, "sampling")
    group.add_repeatable("prior", 'such as "g=normal(9.8,0.5)"; uniform on the bounds by default')
    group.add("draws", "how many samples to keep; default 4000", type=int)
    group.add("budget", "the most evaluations; default 2000000", type=int)
    _add_table(parser)


def _add_predict(parser: _Parser) -> None:
    parser.add_argument("fit", help="a file from --save")
    group = _Group(parser, "prediction")
    group.add_repeatable("x", "the input columns, if they differ from the fit's", metavar="COLUMN")
    group.add_once("group", "the column of labels, if it differs from the fit's", metavar="COLUMN")
    group.add("simulator", "needed again if the fit used one", metavar="FILE.py:FUNCTION")
    group.add_switch("observation-noise", "predict new measurements rather than reality")
    group.add_switch("adaptive", "average over lengthscale and lam, for a closer curve")
    group.add_switch("new-group", "predict a group that was not fitted, whatever the labels")
    group.add("above", "add the probability of exceeding this limit", type=float)
    group.add("below", "add the probability of staying under this limit", type=float)
    group.add("level", "of the intervals; default 0.95", type=float, default=0.95)
    group.add("output", "write here instead of to standard output", metavar="FILE")
    group.add_switch("json", "give JSON instead of CSV")
    _add_table(parser)


def _add_problem(parser: _Parser) -> None:
    group = _Group(parser, "the problem")
    group.add_repeatable(
        "x", "an input, by name or by number from 1; repeat for more", metavar="COLUMN"
    )
    group.add_repeatable("y", "an output; repeat for more", metavar="COLUMN", required=True)
    group.add_switch("replicates", "the --y columns are repeats of one output")
    group.add_repeatable(
        "model", 'a formula such as "sqrt(2*height/g)"; one for each output', metavar="FORMULA"
    )
    group.add(
        "simulator",
        "a torch function of (x, theta) or (x, a, b, ...); the file is run",
        metavar="FILE.py:FUNCTION",
    )
    group.add_once(
        "runs",
        "a table of simulator runs to emulate, with the --x, --param and --y columns",
        metavar="TABLE",
    )
    group.add_repeatable(
        "param",
        "g=6:14 (bounds), g=9 (a start), g=9,6:14 or g=9,0: (both); repeat for more",
        metavar="NAME=...",
    )
    group.add_repeatable(
        "fix", "hold a parameter, as in c=0.1", metavar="NAME=VALUE", dest="param", type=FixedValue
    )
    group.add_repeatable("log", "estimate a positive parameter on the log scale", metavar="NAME")
    group.add(
        "time-unit",
        "the unit for an --x of dates or times; default days for dates, otherwise s",
        type=time_unit,
        choices=list(SECONDS_IN),
    )
    group.add_once("group", "labels that split the rows into experiments", metavar="COLUMN")
    group.add_repeatable(
        "per-group",
        "estimate a parameter for each --group; --param a[B]=4 starts the group B elsewhere",
        metavar="NAME",
    )
    group.add_repeatable(
        "random", "draw a parameter for each --group from a normal population", metavar="NAME"
    )
    group.add("discrepancy", "of the groups: separate (the default) or shared")


def _add_estimator(parser: _Parser, methods: str) -> None:
    group = _Group(parser, "the estimator, as in Python")
    group.add("method", f"one of {methods}; default ko")
    group.add("nu", "smoothness of the Matern kernel; default 2.5", type=float)
    group.add(
        "lengthscale", "of the discrepancy: a number, one for each input joined by commas, or learn"
    )
    group.add_repeatable(
        "active-dims", "an --x that the discrepancy depends on; by default all", metavar="COLUMN"
    )
    group.add("lam", "the noise ratio: a number, or improved, standard, gcv, ml or reml")
    group.add("lam-z", "how strongly --method sgasp shrinks the discrepancy", type=float)
    group.add_repeatable(
        "weights", "relative precisions; one column, or one for each --y", metavar="COLUMN"
    )
    group.add_repeatable(
        "noise-std",
        "known noise: a number, a name, or column3 for the third; once, or for each --y",
        metavar="COLUMN",
    )
    group.add("noise", "one of normal, student, ar1, proportional, poisson; default normal")
    group.add("transform", "log, for a positive y: the discrepancy and the noise act on log y")
    group.add(
        "nan-policy",
        "refuse missing values (raise) or drop them (omit); --missing implies omit",
        choices=["raise", "omit"],
    )
    group.add("starts", "how many starts to try", type=int)
    group.add("seed", "of the random numbers; default 0", type=int)
    group.add("device", "such as cpu or cuda")
    group.add("progress", "show a progress bar", action=argparse.BooleanOptionalAction)


def _add_output(parser: _Parser) -> None:
    group = _Group(parser, "output")
    group.add_switch("json", "print one JSON object instead of the summary")
    group.add("report", "write a self-contained page", metavar="FILE.html")
    group.add("save", "store the result for torchko predict", metavar="FILE")


def _add_table(parser: _Parser) -> None:
    parser.add_argument(
        "table", help="text, a spreadsheet, parquet, gz or zip; - for standard input"
    )
    group = _Group(parser, "reading the table (all are detected, unless the file is ambiguous)")
    group.add_repeatable(
        "missing", "a further code for a missing value, such as -99.99; repeat for more"
    )
    group.add("decimal", "the decimal mark", choices=[".", ","], metavar="{.|,}")
    group.add("separator", "one character, or tab or space")
    group.add("encoding", "such as cp1251")
    group.add_repeatable(
        "comment", "what starts a comment, in place of # %% ! and //; or none", metavar="SIGN"
    )
    group.add_once("names", "of all the columns, in place of any header", metavar="A,B,C")
    group.add_once("sheet", "the name of a workbook's sheet")
    group.add_once("member", "the name of a file in a zip archive")
    group.add(
        "date-order", "of day, month and year; none if 20240310 is a number", choices=DATE_ORDERS
    )
    group.add_repeatable(
        "where",
        'read only such rows, as in "planet=earth"; also != < <= > >=; repeat for more',
        metavar="CONDITION",
    )
    group.add_once(
        "lines",
        "read only these lines, counting from 1; either end may be left out",
        metavar="FIRST:LAST",
    )


def number_or_text(text: str) -> float | str:
    """The value of a flag that takes a number or a word."""
    try:
        return float(text)
    except ValueError:
        return text
