"""Where a command writes: its files, and what goes to standard output and standard error."""

import errno
import json
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchko._utils.diagnostics import CalibrationWarning, Diagnostic
from torchko._utils.files import is_read_only, write_atomically
from torchko.results.export import json_ready

_FORMATS = {"--report": "HTML", "--output": "CSV or JSON"}
_MISLEADING_SUFFIXES = (".xlsx", ".xls", ".pdf", ".docx", ".png")  # asked for, and not written
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run a cell that starts so
_MOST_OF_A_KIND = 3  # more would bury the other warnings
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
_FOREIGN = "python_warning"  # the code of any other library's warning, so no one kind


def check_targets(targets: Mapping[str, str | None], sources: Iterable[str | None]) -> None:
    """Check the paths before the work, so that a slip in one costs neither a fit nor a file.

    Args:
        targets: The files to write, by flag. None if that flag was not given.
        sources: The files to read, likewise.
    """
    taken = {Path(name).resolve() for name in sources if name and name != "-"}
    for flag, name in targets.items():
        if name is None:
            continue
        path = Path(name).resolve()
        if any(_is_same_file(path, other) for other in taken):
            raise ValueError(f"{flag} {name} would overwrite another file of this command.")
        if flag in _FORMATS and path.suffix.lower() in _MISLEADING_SUFFIXES:
            raise ValueError(f"{flag} writes {_FORMATS[flag]}, not {path.suffix}.")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{flag} {name} must name a file in a folder that exists.")
        if is_read_only(path):
            raise ValueError(f"{flag} {name} is read-only.")
        taken.add(path)


def _is_same_file(path: Path, other: Path) -> bool:
    """Also under another name, as with a link, or on a disk that ignores capitals."""
    return path.samefile(other) if path.exists() and other.exists() else path == other


@contextmanager
def quietly() -> Iterator[list[Diagnostic]]:
    """Keep what a simulator prints off standard output, and hold back Python's warnings.

    Yields:
        A list that, once the block has ended, holds a diagnostic for each distinct warning.
    """
    diagnostics: list[Diagnostic] = []
    with redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        yield diagnostics
    # What one library tells another about its future says nothing of the fit.
    relevant = (one for one in caught if not issubclass(one.category, _FOR_PROGRAMMERS))
    for message in dict.fromkeys(str(warning.message) for warning in relevant):
        diagnostics.append(Diagnostic.warning(_FOREIGN, message))


def merge_repeats(diagnostics: Sequence[Diagnostic], rest: str = "") -> list[Diagnostic]:
    """Let the first of many diagnostics of one kind stand for all. `rest` says where those are."""
    counts = Counter(found.code for found in diagnostics if found.code != _FOREIGN)
    merged = []
    seen = set()
    for found in diagnostics:
        count = counts[found.code]
        if count <= _MOST_OF_A_KIND:
            merged.append(found)
        elif found.code not in seen:
            more = f"There are {count - 1:,} more like this" + (f"; {rest}." if rest else ".")
            merged.append(replace(found, message=f"{found.message} {more}"))
        seen.add(found.code)
    return merged


def print_answer(text: str) -> None:
    """Write to standard output. A reader that stops early, as `head` does, is no mistake."""
    try:
        print(text, end="", flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows's word for it
            raise
        # Python flushes the stream once more at exit, which must not fail too.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def print_warnings(messages: Iterable[str]) -> None:
    """One line each on standard error, for when standard output holds JSON or CSV."""
    for message in messages:
        print("torchko: warning:", message, file=sys.stderr)


def write_table(table: pd.DataFrame, path: str | None, as_json: bool) -> None:
    """As CSV or JSON, to a file or else to standard output."""
    text = _as_json(table) if as_json else _as_csv(table)
    if path:
        write_atomically(path, text.encode())
    else:
        print_answer(text)


def _as_json(table: pd.DataFrame) -> str:
    return json.dumps(json_ready(table.to_dict("list")), allow_nan=False) + "\n"


def _as_csv(table: pd.DataFrame) -> str:
    labels = {
        name: table[name].map(_as_plain_text) for name in table if table[name].dtype.kind == "O"
    }
    table = table.assign(**labels)
    return table.rename(columns=_as_plain_text).to_csv(index=False, lineterminator="\n")


def _as_plain_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
