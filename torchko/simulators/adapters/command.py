"""An external program as a simulator."""

import os
import shutil
import stat
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_number
from torchko._utils.pickling import Versioned, public
from torchko._utils.types import ArrayLike, FilePath, SimulatorFunction
from torchko._utils.wording import option
from torchko.model.parameters.parsing import Defaults, Entries
from torchko.simulators.adapters.numerical import Numerical
from torchko.simulators.adapters.program import ERROR_FILE, OUTPUT_FILE, Program, as_text


@dataclass(frozen=True)
class _Placeholders(Defaults):
    """The parameters of a program, which must be those that the user names."""

    def renamed(self, *arguments: Entries) -> Defaults:
        named = [name for entries in arguments if isinstance(entries, dict) for name in entries]
        if idle := [name for name in dict.fromkeys(named) if name not in self.start]:
            raise ValueError(
                f"The parameter {idle[0]} has no placeholder: write {{{{{idle[0]}}}}} in a "
                f"template, or leave it out. The placeholders are {list(self.start)}."
            )
        return self

    def unstated(self, name: str) -> str:
        return f"The placeholder {{{{{name}}}}} has no parameter. "


class CommandSimulator(Numerical, Versioned):
    """What `from_command` returns."""

    takes_series = True
    has_own_inputs = True

    def __init__(self, program: Program) -> None:
        self.program = program
        self.defaults = _Placeholders(dict.fromkeys(program.names))

    def run(self, x: Tensor, thetas: Tensor) -> Tensor:
        if thetas.shape[1:] != (len(self.program.names),):
            raise ValueError(
                f"theta has shape {tuple(thetas.shape[1:])}, but the program has the "
                f"placeholders {list(self.program.names)}."
            )
        outputs = [self.program(None, theta) for theta in thetas.tolist()]
        for output in outputs:
            check_row_count(output.shape, len(x))
        return torch.as_tensor(np.stack(outputs), device=x.device)

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self.program))

    def __setstate__(self, state: dict[str, Any]) -> None:
        keys = ("command", "files", "read", "timeout", "keep", "home")
        CommandSimulator.__init__(self, Program(*(state[key] for key in keys)))


def check_row_count(shape: Sequence[int], count: int | None) -> None:
    if tuple(shape[:1]) != (count,):
        raise ValueError(
            f"read returned shape {tuple(shape)}, but x has {count} rows. It must return a row "
            "for each of those, in their order, even where y is missing."
        )


@public
def from_command(
    command: Sequence[FilePath],
    templates: Mapping[str, FilePath] | None = None,
    *,
    read: Callable[[Path], ArrayLike],
    timeout: float | None = None,
    keep: FilePath | None = None,
) -> SimulatorFunction:
    """A simulator from a program that reads its parameters from files, or from its arguments.

    Each run gets a new folder, with the templates filled in, and the program starts there. It is
    never told x, so `read` must give its outputs at the rows of the data, in their order.

    Args:
        command: The program and its arguments, as a list. No shell is used. The program is found
            now, on `PATH` or from the working folder.
        templates: `{name in the run's folder: file}`. The files are read now. In them and in the
            arguments, `{{name}}` stands for a parameter, which is written at full precision. A file
            without placeholders is copied.
        read: From the run's folder to the outputs, `(n,)` or `(n, k)`. What the program printed is
            in `stdout.txt` and `stderr.txt`.
        timeout: The seconds after which a run is ended, with every process that it started.
        keep: A folder in which to keep the runs' folders. By default each is deleted.

    Returns:
        A simulator for `calibrate_expensive` and `calibrate`. Its parameters are the placeholders,
        in the order in which they first appear. A run fails if its exit code is not 0, if it times
        out, or if `read` raises an error.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If there is no placeholder, or a template's name leads out of the folder.
        FileNotFoundError: If the program or a template is missing.

    Example:
        >>> import sys
        >>> import numpy as np
        >>> import torchko
        >>> line = torchko.from_command(
        ...     [sys.executable, "-c", "print({{slope}} * 1, {{slope}} * 2)"],
        ...     read=lambda folder: np.loadtxt(folder / "stdout.txt"),
        ... )
        >>> line([1, 2], [1.5]).tolist()
        [1.5, 3.0]
    """
    is_list = isinstance(command, Sequence) and not isinstance(command, str | bytes)
    if not (is_list and command and all(isinstance(word, str | os.PathLike) for word in command)):
        raise TypeError(
            'command must be a list of texts, such as ["./solver", "deck.in"], since no shell is '
            f"used, but is {command!r}."
        )
    if not callable(read):
        raise TypeError(f"read must be a function of a run's folder, but is {read!r}.")
    files = _read_templates({} if templates is None else templates)
    words = [os.fspath(word) for word in command]
    program = Program(
        command=(_find_program(words[0], files), *words[1:]),
        files=files,
        read=read,
        timeout=None if timeout is None else as_number(timeout, option("timeout")),
        keep=None if keep is None else os.path.abspath(keep),
        home=os.getcwd(),
    )
    if not program.names:
        raise ValueError(
            "Neither the templates nor the command hold a placeholder. Write {{name}} where the "
            "value of a parameter belongs."
        )
    return CommandSimulator(program)


def _read_templates(templates: object) -> dict[str, tuple[str, int]]:
    if not isinstance(templates, Mapping):
        raise TypeError(
            f'templates must be a mapping such as {{"deck.in": "deck.tpl"}}, but is {templates!r}.'
        )
    files: dict[str, tuple[str, int]] = {}
    for name, source in templates.items():
        target = PurePath(name)
        is_taken = str(target) in (".", OUTPUT_FILE, ERROR_FILE, *files)
        if target.anchor or ".." in target.parts or is_taken:
            raise ValueError(
                f"{option('templates')} has the name {name!r}. Each must be a file of its own "
                f"within a run's folder, other than {OUTPUT_FILE} and {ERROR_FILE}."
            )
        path = Path(source)
        files[str(target)] = as_text(path.read_bytes()), stat.S_IMODE(path.stat().st_mode)
    return files


def _find_program(name: str, files: Mapping[str, object]) -> str:
    """Its absolute path, unless it is one of the templates."""
    if str(PurePath(name)) in files:
        return name
    found = shutil.which(name)
    if found is not None:
        return os.path.abspath(found)
    advice = f"It was sought on PATH, or from {os.getcwd()} if it has a folder."
    if os.path.isfile(name):
        advice = (
            "Make it executable." if os.path.dirname(name) else f"Write ./{name} for this file."
        )
    raise FileNotFoundError(f"The program {name} was not found, or cannot be run. {advice}")
