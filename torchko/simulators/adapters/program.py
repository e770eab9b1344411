"""Running an external program once, in a folder of its own. Workers need no torch for this."""

import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from torchko._utils.errors import RunFailed

OUTPUT_FILE = "stdout.txt"
ERROR_FILE = "stderr.txt"

PLACEHOLDER = re.compile(r"\{\{ *([^\W\d][\w.\-]*) *\}\}")

_TAIL_BYTES = 1000  # of the error output: a traceback's last frames, or a solver's last words
_BYTES = "surrogateescape"  # whatever is not UTF-8 passes through unchanged


def as_text(content: bytes) -> str:
    return content.decode(errors=_BYTES)


@dataclass(frozen=True)
class Program:
    """A command and the files that it reads, whose placeholders are filled in for each run.

    Attributes:
        files: By its name in a run's folder, the text and the permissions of each.
        home: The working folder at the time when it was built.
    """

    command: Sequence[str]
    files: Mapping[str, tuple[str, int]]
    read: Callable[[Path], Any]
    timeout: float | None
    keep: str | None
    home: str

    @property
    def names(self) -> tuple[str, ...]:
        """The placeholders, in the order in which they first appear."""
        texts = [*(text for text, _ in self.files.values()), *self.command[1:]]
        return tuple(dict.fromkeys(name for text in texts for name in PLACEHOLDER.findall(text)))

    @property
    def fingerprint(self) -> str:
        """Of the command and the templates, without the folder in which the program was found."""
        texts = {name: text for name, (text, _) in self.files.items()}
        parts = [os.path.basename(self.command[0]), *self.command[1:], texts]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()

    def __call__(self, x: object, theta: Sequence[float]) -> np.ndarray:
        """What `read` finds after a run at `theta`. The program knows its own inputs.

        Raises:
            RunFailed: If the program fails or takes too long, or its outputs cannot be read.
        """
        values = dict(zip(self.names, map(float, theta), strict=True))

        def filled(text: str) -> str:
            return PLACEHOLDER.sub(lambda found: repr(values[found[1]]), text)

        with self._folder() as folder:
            for name, (text, mode) in self.files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(filled(text).encode(errors=_BYTES))
                (folder / name).chmod(mode)
            # Joining leaves an absolute path as it is, and finds a program among the templates.
            command = [str(folder / self.command[0]), *map(filled, self.command[1:])]
            if ending := self._execute(command, folder):
                raise self._failure(ending, folder)
            try:
                return np.array(self.read(folder), dtype=float)
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise self._failure(
                    f"ended, but reading its output gave {cause}", folder
                ) from error

    @contextmanager
    def _folder(self) -> Iterator[Path]:
        if self.keep is not None:
            os.makedirs(self.keep, exist_ok=True)
        folder = tempfile.mkdtemp(prefix=time.strftime("run-%Y%m%d-%H%M%S-"), dir=self.keep)
        try:
            yield Path(folder)
        finally:
            if self.keep is None:
                shutil.rmtree(folder, ignore_errors=True)

    def _execute(self, command: list[str], folder: Path) -> str:
        """How it went wrong; empty if it did not."""
        with open(folder / OUTPUT_FILE, "wb") as output, open(folder / ERROR_FILE, "wb") as errors:
            try:
                process = subprocess.Popen(
                    command,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    start_new_session=True,
                )
            except OSError as error:
                return f"could not be started: {error.strerror}"
        try:
            code = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            return f"was ended at its timeout of {self.timeout:g} s"
        finally:
            if process.returncode is None:  # also after an interrupt
                end_process_tree(process.pid)
                process.wait()
        if code < 0:
            return f"was ended by signal {-code} ({signal.strsignal(-code)}), exit code {code}"
        return f"ended with exit code {code}" if code else ""

    def _failure(self, ending: str, folder: Path) -> RunFailed:
        sentences = [f"{Path(self.command[0]).name} {ending.rstrip('.')}."]
        for word in self.command[1:]:
            if os.path.isfile(os.path.join(self.home, word)) and not (folder / word).exists():
                sentences.append(f"If it reads {word}, list that among the templates.")
        if self.keep is not None:
            sentences.append(f"Its files are in {folder}.")
        if words := _tail(folder / ERROR_FILE):
            sentences.append(f"Its error output ends: {words}")
        elif words := _tail(folder / OUTPUT_FILE):
            sentences.append(f"Its output ends: {words}")
        return RunFailed(" ".join(sentences))


def end_process_tree(pid: int) -> None:
    """Kill a process that leads a session: all its descendants, and the orphans in its group."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def _tail(path: Path) -> str:
    with suppress(OSError), open(path, "rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return " ".join(file.read().decode(errors="replace").split())
    return ""
