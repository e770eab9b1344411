"""The arguments of the `torchko` command. Nothing here imports torch, so that --help is quick."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from torchko import __version__
from torchko.cli.names import in_flags


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchko: error: {message} (see {self.prog} --help)\n")


def _adder(parser: argparse.ArgumentParser, title: str) -> Any:
    """Adds flags to a group. Each is also spelt with the underscores of its Python name."""
    group = parser.add_argument_group(title)

    def add(name: str, text: str, **options: Any) -> None:
        group.add_argument(*dict.fromkeys([f"--{name}", f"--{name.replace('-', '_')}"]), help=text, **options)

    return add


def _table_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", help="CSV, TSV, whitespace columns or xlsx")
    add = _adder(parser, "reading the table (all are detected, unless the file is ambiguous)")
    add("missing", "a further code for a missing value, such as -99.99; repeat for more", action="append", default=[])
    add("decimal", "the decimal mark", choices=[".", ","], metavar="{.|,}")
    add("separator", "one character, or tab or space")
    add("encoding", "such as cp1251")
    add("sheet", "the name of an xlsx sheet")
    add("lines", "read only these lines, counting from 1; either end may be left out", metavar="FIRST:LAST")


def _problem_flags(parser: argparse.ArgumentParser, methods: str) -> None:
    add = _adder(parser, "the problem")
    many: dict[str, Any] = {"action": "append", "default": []}
    add("x", "an input, by name or by number from 1; repeat for more", metavar="COLUMN", **many)
    add("y", "an output; repeat for more", metavar="COLUMN", required=True, **many)
    add("replicates", "the --y columns are repeats of one output", action="store_true")
    add("model", 'a formula such as "sqrt(2*height/g)"; one for each output', metavar="FORMULA", **many)
    add("simulator", "a torch function of (x, theta); the file is run", metavar="FILE.py:FUNCTION")
    add("runs", "a table of simulator runs to emulate, with the --x, --param and --y columns", metavar="TABLE")
    add(
        "param",
        "g=6:14 (bounds), g=9 (a start), g=9,6:14 or g=9,0: (both); repeat for more",
        metavar="NAME=...",
        **many,
    )
    add = _adder(parser, "the estimator, as in Python")
    add("method", f"one of {methods}; default ko")
    add("nu", "smoothness of the Matern kernel; default 2.5", type=float)
    add("lengthscale", "a number, one for each input joined by commas, or learn")
    add("lam", "a number, or improved, standard, gcv, ml or reml")
    add("lam-z", "shrinkage of sgasp", type=float)
    add("weights", "relative precisions; one column, or one for each --y", metavar="COLUMN", **many)
    add(
        "noise-std",
        "known noise: a number, a name, or column3 for the third; once, or for each --y",
        metavar="COLUMN",
        **many,
    )
    add("nan-policy", "default raise, or omit if --missing is given", choices=["raise", "omit"])
    add("starts", "how many starts to try", type=int)
    add("seed", "default 0", type=int)
    add("device", "such as cpu or cuda")
    add("progress", "show a progress bar", action=argparse.BooleanOptionalAction)
    add = _adder(parser, "output")
    add("json", "print one JSON object instead of the summary", action="store_true")
    add("report", "write a self-contained page", metavar="FILE.html")
    add("save", "store the result for torchko predict", metavar="FILE")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchko", description="Calibrate a model against a table of measurements.")
    parser.add_argument("--version", action="version", version=f"torchko {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    example = 'example: torchko calibrate drops.csv --x height --y time --model "sqrt(2*height/g)" --param g=6:14'
    calibrate = commands.add_parser("calibrate", help="estimate parameters", epilog=example)
    _problem_flags(calibrate, "ko, ls, l2, sgasp, orthogonal")
    _adder(calibrate, "large data")("solver", "one of auto, dense, statespace, lowrank")
    _table_flags(calibrate)

    sample = commands.add_parser("sample", help="sample the posterior; lengthscale and lam are uncertain unless given")
    _problem_flags(sample, "ko, ls, sgasp")
    add = _adder(sample, "sampling")
    add("prior", 'such as "g=normal(9.8,0.5)"; uniform on the bounds by default', action="append", default=[])
    add("draws", "default 4000", type=int)
    add("budget", "the most evaluations; default 2000000", type=int)
    _table_flags(sample)

    predict = commands.add_parser("predict", help="predict at the rows of a table, as CSV")
    predict.add_argument("fit", help="a file from --save")
    add = _adder(predict, "prediction")
    add("x", "the input columns, if they differ from the fit's", action="append", default=[], metavar="COLUMN")
    add("simulator", "needed again if the fit used one", metavar="FILE.py:FUNCTION")
    add("observation-noise", "predict new measurements rather than reality", action="store_true")
    add("level", "of the intervals; default 0.95", type=float, default=0.95)
    add("output", "write here instead of to standard output", metavar="FILE")
    add("json", "give JSON instead of CSV", action="store_true")
    _table_flags(predict)
    return parser


def _attach_negatives(words: list[str]) -> list[str]:
    """argparse would take a formula or a code that starts with a minus for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in ("--model", "--missing") and word.startswith("-") and not word.startswith("--"):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else list(words)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console's code page may lack a user's letters
    arguments = build_parser().parse_args(_attach_negatives(words))
    try:
        from torchko.cli import commands

        commands.run(arguments, shlex.join(["torchko", *words]))
    except (ValueError, TypeError, OSError, ImportError) as error:
        text = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print("torchko: error:", in_flags(" ".join(text.split())), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
