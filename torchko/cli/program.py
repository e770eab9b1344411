"""The external program that --command describes, and its calibration on a budget."""

import os
import shlex
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy

from torchko._utils.checks import as_count
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.types import SimulatorFunction
from torchko.api.calibrate_expensive import calibrate_expensive
from torchko.cli.data import Measurements, has_numbered_columns
from torchko.cli.tables.columns import read_columns
from torchko.cli.tables.names import find_name
from torchko.cli.tables.options import Layout
from torchko.results.export import Result
from torchko.simulators.adapters.command import from_command
from torchko.simulators.adapters.program import end_process_tree

_PROGRAM_FLAGS = ("template", "result", "budget", "run_log", "jobs", "timeout", "keep")
_NOT_WITH_PROGRAM = (
    "group",
    "per_group",
    "random",
    "discrepancy",
    "each",
    "replicates",
    "transform",
    "max_runs",
)
_SAME_INPUT = 1e-5  # of an input's range: programs print about six digits


def check_program_flags(arguments: Namespace) -> None:
    """Refuse the flags that mean nothing with --command, or without it."""
    if arguments.command != "calibrate":
        return
    relation = "does not go with" if arguments.program else "needs"
    for name in _NOT_WITH_PROGRAM if arguments.program else _PROGRAM_FLAGS:
        if getattr(arguments, name) not in (None, [], False):
            raise ValueError(f"--{name.replace('_', '-')} {relation} --command.")
    if arguments.program and arguments.result is None:
        raise ValueError("--command needs --result, the table that it writes.")
    if arguments.program and arguments.budget is None:
        raise ValueError("--command needs --budget, the most runs that it may make.")
    if arguments.program and has_numbered_columns(arguments):
        raise ValueError("--command takes --x and --y by name, to find them in --result too.")


def templates_of(arguments: Namespace) -> dict[str, str]:
    """From deck.in=deck.tpl, or from mesh.dat for a file that keeps its name."""
    templates = {}
    for text in arguments.template if arguments.program else ():
        name, equals, source = text.partition("=")
        name, source = (name, source) if equals else (os.path.basename(text), text)
        if name in templates:
            raise ValueError(f"--template {name} is given twice.")
        templates[name] = source
    return templates


def build_program(
    arguments: Namespace, measurements: Measurements
) -> tuple[SimulatorFunction, list[Diagnostic]]:
    """The simulator, and a list that will hold what is odd about the tables that it writes."""
    table = _ResultTable(arguments.result, arguments.x, arguments.y, measurements)
    words = shlex.split(arguments.program, posix=os.name != "nt")
    options = {"timeout": arguments.timeout, "keep": arguments.keep}
    simulator = from_command(words, templates_of(arguments), read=table.read, **options)
    return simulator, table.diagnostics


def calibrate_program(arguments: Namespace, *problem: Any, **options: Any) -> Result:
    """`calibrate_expensive`, with --jobs runs at once."""
    options["log"] = arguments.run_log
    if arguments.jobs is None:
        return calibrate_expensive(*problem, **options)
    jobs = as_count(arguments.jobs, "--jobs")
    earlier = psutil.Process().children()
    with ThreadPoolExecutor(jobs) as pool:
        try:
            return calibrate_expensive(*problem, **options, executor=pool, batch_size=jobs)
        except BaseException:
            # An interrupt reaches neither the pool's threads nor their programs.
            for child in set(psutil.Process().children()).difference(earlier):
                end_process_tree(child.pid)
            raise


@dataclass(frozen=True, eq=False)
class _ResultTable:
    """The file `name` of a run. Its rows are matched to the measurements by x, if it has that."""

    name: str
    inputs: list[str]
    outputs: list[str]
    measurements: Measurements
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def read(self, folder: Path) -> np.ndarray:
        path = str(folder / self.name)
        columns = read_columns(path, self.outputs, Layout(), allow_missing=True)
        values = columns.values.to_numpy()
        if all(find_name(name, columns.header) for name in self.inputs):
            timelines = self.measurements.timelines
            layout = Layout(inputs=len(timelines), timelines=timelines)
            columns = read_columns(path, self.inputs + self.outputs, layout, allow_missing=True)
            x, values = np.hsplit(columns.values.to_numpy(), [len(self.inputs)])
            values = self._at_measurements(x, values)
        known = {found.code for found in self.diagnostics}
        self.diagnostics.extend(
            Diagnostic(found.code, found.severity, f"{self.name}: {found.message}")
            for found in columns.diagnostics
            if found.code not in known
        )
        return values

    def _at_measurements(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        wanted = np.array(self.measurements.x, dtype=float).reshape(-1, x.shape[1])
        rows = np.flatnonzero(np.isfinite(wanted).all(1))
        ranges = np.ptp(wanted[rows], axis=0)
        sizes = np.where(ranges > 0, ranges, np.abs(wanted[rows[0]]).clip(np.finfo(float).tiny))
        distances, nearest = scipy.spatial.KDTree(x / sizes).query(wanted[rows] / sizes, p=np.inf)
        if distances.max() > _SAME_INPUT:
            line = self.measurements.lines[rows[distances.argmax()]]
            raise ValueError(f"{self.name} has no row at the --x of line {line} of the data.")
        matched = np.full((len(wanted), values.shape[1]), np.nan)
        matched[rows] = values[nearest]
        return matched
