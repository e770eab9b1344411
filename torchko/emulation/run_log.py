"""The durable record of expensive runs, from which an interrupted calibration resumes.

The file has a line of JSON that identifies the problem, and then one for each run as it ends:

    {"format": "torchko runs", "version": 2, "x": [[1.0], [2.0]], "y": [[0.3], [null]],
     "bounds": [[name, low, high]], "theta0": [1.5], "program": null}
    {"index": 0, "theta": [1.5], "y": [[0.2], [0.4]], "error": null}

θ and the bounds are physical values, with a place for every parameter; a fixed one has low = high.
A gap in y, an open bound and a search without a start are null. "program" is a hash of the command
and the templates of an external program. Version 1 had neither that nor "theta0", and SHA-256
hashes in place of x and y.

Lines are only ever appended, so a crash or a full disk can tear none but the last, which is cut off
before the next is written.
"""

import hashlib
import json
import math
import os
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from torchko._utils.files import sync_folder
from torchko._utils.types import FilePath
from torchko.model.data.dataset import Dataset
from torchko.model.parameters.parameter_set import ParameterSet

FORMAT = "torchko runs"
VERSION = 2

# What another processor may change of a computed value: a share of its column's range, and of
# itself. The runs do not depend on y, so that may even have been computed in single precision.
_ROUNDING = {"x": (1e-9, 1e-14), "y": (1e-6, 1e-6), "bounds": (0, 1e-12), "theta0": (0, 1e-12)}
_RECORD_KEYS = {"index", "theta", "y", "error"}
_RECORD_START = re.compile(rb'(?=\{"index": )')  # never inside a string, whose quotes are escaped


@dataclass(frozen=True)
class Record:
    """Run number `index`, with its outputs `y`, `(n, k)`, or else the `error` that ended it."""

    index: int
    theta: list[float]
    y: list[list[float]] | None
    error: str | None

    @property
    def succeeded(self) -> bool:
        return self.y is not None


class RunLog:
    """Keeps the records in memory, and in the file `path` unless that is None.

    A file that exists is read. Any but a log of this problem is refused, and left alone.
    """

    def __init__(
        self,
        path: FilePath | None,
        dataset: Dataset,
        parameters: ParameterSet,
        has_start: bool = False,
        program: str | None = None,
    ) -> None:
        # Resolved now, since the simulator may change the working folder.
        self.path = None if path is None else Path(path).resolve()
        self._records: dict[int, Record] = {}
        self._unwritten: list[Record] = []
        if self.path is not None:
            self._header = _header(dataset, parameters, has_start) | {"program": program}
            self._records = {record.index: record for record in _read(self.path, self._header)}
            if not self._records:
                self._write(self.path)

    def __contains__(self, index: int) -> bool:
        return index in self._records

    @property
    def records(self) -> list[Record]:
        """In the order in which the runs were chosen, which may not be that in which they ended."""
        return [self._records[index] for index in sorted(self._records)]

    def add(self, record: Record) -> None:
        """Keep a record. If the disk refuses it, the next `add` or `flush` tries again."""
        self._records[record.index] = record
        if self.path is not None:
            self._unwritten.append(record)
            with suppress(OSError):
                self._write(self.path)

    def flush(self) -> None:
        """Make sure that every record is in the file.

        Raises:
            OSError: If one cannot be written. A note says where it was put instead.
        """
        if self.path is None or not self._unwritten:
            return
        try:
            self._write(self.path)
        except OSError as error:
            error.add_note(_rescue(self._unwritten, self.path))
            raise

    def check_writable(self) -> None:
        """Raise `OSError` now, if a run that is about to be paid for could not be recorded."""
        if self.path is not None:
            self._write(self.path)

    def _write(self, path: Path) -> None:
        with open(path, "a+b") as file:
            _end_last_line(file)
            is_new = file.seek(0, os.SEEK_END) == 0
            if is_new:  # or deleted since, as by a simulator that clears its folder
                self._unwritten = self.records
                file.write(_encode(self._header) + b"\n")
            file.write(_lines(self._unwritten))
            file.flush()
            os.fsync(file.fileno())
        if is_new:
            sync_folder(path.parent)
        self._unwritten = []


def _header(dataset: Dataset, parameters: ParameterSet, has_start: bool) -> dict[str, Any]:
    lower, upper = parameters.physical_bounds
    bounds = dict(zip(parameters.free.names, zip(lower.tolist(), upper.tolist())))
    bounds |= {name: (value, value) for name, value in parameters.fixed.items()}
    start = parameters.to_physical(torch.from_numpy(parameters.free.start))
    return {
        "format": FORMAT,
        "version": VERSION,
        "x": dataset.x.tolist(),
        "y": list(map(_with_nulls, dataset.y.tolist())),
        "bounds": [[name, *_with_nulls(bounds[name])] for name in parameters.names],
        "theta0": start.tolist() if has_start else None,
    }


def _with_nulls(values: Sequence[float]) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values]


def _agrees(key: str, found: Any, expected: Any) -> bool:
    """Whether two entries of a header differ by rounding at most."""
    if key == "theta0" and None in (found, expected):
        return True  # either search can go on from the runs of the other
    if key == "bounds":
        if [name for name, *_ in found] != [name for name, *_ in expected]:
            return False
        found, expected = ([pair for _, *pair in bounds] for bounds in (found, expected))
    values = np.array(expected, dtype=float)
    if isinstance(found, str):
        return found == hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()
    of_range, of_value = _ROUNDING[key]
    ranges = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    stored = np.array(found, dtype=float)
    if stored.shape != values.shape:
        return False
    return bool(np.isclose(stored, values, of_value, of_range * ranges, equal_nan=True).all())


def _entry(record: Record) -> dict[str, Any]:
    return {"index": record.index, "theta": record.theta, "y": record.y, "error": record.error}


def _encode(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry).encode()


def _decode(line: bytes) -> dict[str, Any]:
    """The JSON object in `line`; empty if it holds anything else."""
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}


def _lines(records: list[Record]) -> bytes:
    return b"".join(_encode(_entry(record)) + b"\n" for record in records)


def _pieces(line: bytes) -> list[bytes]:
    """A line's records, whole or torn. Release 0.1.0 went on in the same line after a torn one."""
    return [piece for piece in _RECORD_START.split(line) if piece.strip()]


def _end_last_line(file: BinaryIO) -> None:
    """Cut off what is torn at the end of the file. What is whole gets its missing newline."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - 1, 0))
    if file.read() in (b"", b"\n"):
        return
    file.seek(0)
    pieces = _pieces(file.read().rpartition(b"\n")[2])
    while pieces and not _decode(pieces[-1]):
        size -= len(pieces.pop())
    file.truncate(size)
    if pieces:
        file.write(b"\n")


def _rescue(records: list[Record], path: Path) -> str:
    """Put records that the log cannot take in the temporary folder, and say what to do next."""
    problem = f"{len(records)} finished run(s) could not be written to {path}."
    try:
        with tempfile.NamedTemporaryFile(prefix="torchko-", suffix=".jsonl", delete=False) as spare:
            spare.write(_lines(records))
    except OSError:
        return f"{problem} To keep them, append these lines to it:\n{_lines(records).decode()}"
    return f"{problem} To keep them, append the file {spare.name} to it before you resume."


def _read(path: Path, header: dict[str, Any]) -> list[Record]:
    """Every whole record in the file, if there is one."""
    content = path.read_bytes() if path.exists() else b""
    if _encode(header).startswith(content):
        return []  # no more than the start of this very header, so nothing has run yet
    first, *lines = content.split(b"\n")
    _check_header(path, _decode(first), header)
    records = []
    for number, line in enumerate(lines, start=2):
        entries = [_decode(piece) for piece in _pieces(line)]
        may_be_torn = number == len(lines) + 1
        if entries and entries[-1].keys() != _RECORD_KEYS and not may_be_torn:
            raise ValueError(f"Line {number} of {path} is damaged; delete it to repeat that run.")
        records += [Record(**entry) for entry in entries if entry.keys() == _RECORD_KEYS]
    return records


def _check_header(path: Path, found: dict[str, Any], expected: dict[str, Any]) -> None:
    if found.get("format") != FORMAT:
        raise ValueError(f"{path} is not a log of torchko's runs; give log another path.")
    if found["version"] > VERSION:
        raise ValueError(
            f"{path} has the newer format version {found['version']}; upgrade torchko to read it."
        )
    differing = [key for key in _ROUNDING if not _agrees(key, found.get(key), expected[key])]
    if differing:
        raise ValueError(
            f"{path} is the log of another problem, with other {' and '.join(differing)}. "
            f"Give the log another path."
        )
    programs = found.get("program"), expected["program"]
    if None not in programs and programs[0] != programs[1]:
        raise ValueError(
            f"{path} holds the runs of another command or other templates. "
            "Give the log another path."
        )
