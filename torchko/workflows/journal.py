"""The durable record of expensive runs: a line of JSON for the problem, then one for each run."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from torchko.core.parameters import Parameters
from torchko.core.table import Table

FORMAT, VERSION = "torchko runs", 1


@dataclass(frozen=True)
class Record:
    """Run number `index`, with its outputs `y` or else the `error` that ended it."""

    index: int
    theta: list[float]
    y: list[list[float]] | None
    error: str | None


class Journal:
    """Keeps the records in memory, and in the file `path` unless that is None."""

    def __init__(self, path: str | os.PathLike[str] | None, table: Table, parameters: Parameters) -> None:
        self.path, self.records = None if path is None else Path(path), dict[int, Record]()
        if self.path is None:
            return
        digests = (hashlib.sha256(json.dumps(each.tolist()).encode()).hexdigest() for each in (table.x, table.y))
        bounds = [
            [name, *ends] for name, *ends in zip(parameters.names, parameters.lower.tolist(), parameters.upper.tolist())
        ]
        header = {"format": FORMAT, "version": VERSION, **dict(zip("xy", digests)), "bounds": bounds}
        content = self.path.read_bytes() if self.path.exists() else b""
        whole, _, torn = content.rpartition(b"\n")
        if whole or not json.dumps(header).encode().startswith(torn):
            self._read(whole.split(b"\n"), header)
        if torn:
            os.truncate(self.path, len(content) - len(torn))  # a crash cut the last line short
        if not whole:
            self._write(header)

    def _read(self, lines: list[bytes], header: dict) -> None:
        try:
            found = json.loads(lines[0])
        except ValueError:
            found = None
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise ValueError(f"{self.path} is not a log of torchko's runs; give log another path.")
        if found["version"] > VERSION:
            raise ValueError(
                f"{self.path} has the newer format version {found['version']}; upgrade torchko to read it."
            )
        if differing := [name for name in ("x", "y", "bounds") if found[name] != header[name]]:
            raise ValueError(f"{self.path} is the log of another problem, with other {' and '.join(differing)}.")
        for number, line in enumerate(lines[1:], 2):
            try:
                record = Record(**json.loads(line))
            except (ValueError, TypeError):
                raise ValueError(f"Line {number} of {self.path} is damaged; delete it to repeat that run.") from None
            self.records[record.index] = record

    def _write(self, entry: dict) -> None:
        if self.path is not None:
            with open(self.path, "ab") as file:
                file.write(json.dumps(entry).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())

    def add(self, record: Record) -> None:
        self._write(asdict(record))
        self.records[record.index] = record

    def before(self, index: float) -> list[Record]:
        return [self.records[each] for each in sorted(self.records) if each < index]
