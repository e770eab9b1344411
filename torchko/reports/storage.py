"""The stored form of a result: tensors and plain values, from which nothing needs to be optimised again.

A change to what is stored raises `VERSION`, and `read` brings each older version up to date.
"""

import io
import os
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchko.core.parameters import Parameters
from torchko.core.problem import Problem, Study, assemble
from torchko.core.simulators import some_rows
from torchko.core.table import Table
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import first_covariance
from torchko.estimation.estimate import Estimate
from torchko.estimation.objective import Objective
from torchko.estimation.orthogonal import Orthogonal, anchored
from torchko.estimation.projection import Projected, least_squares, projection_problem, smoothing_problem
from torchko.estimation.settings import Settings
from torchko.models.emulator import Emulator
from torchko.reports.files import write_atomically
from torchko.workflows.calibration import Calibration
from torchko.workflows.draws import Draws

FORMAT, VERSION = "torchko", 1
_DRAWN = ("theta", "ess", "rhat", "_hyperparameters", "_prior_curves")
Stored = dict[str, Any]


def pack(result: Any, command_line: Stored | None = None) -> Stored:
    problem, theta = result._problem, result._centre
    return {
        "format": FORMAT,
        "version": VERSION,
        "parameters": {name: _plain(value) for name, value in asdict(problem.parameters).items()},
        "studies": [_pack_study(study, problem.tensor(theta)) for study in problem.studies],
        "centre": theta.tolist(),
        "settings": asdict(result._settings),
        "converged": result.converged,
        "warnings": list(result.warnings),
        "command_line": command_line or {},
    } | (
        {"fit": _pack_estimate(result._estimate)}
        if isinstance(result, Calibration)
        else {"draws": {name.lstrip("_"): _plain(getattr(result, name)) for name in _DRAWN}}
    )


def save(result: Any, path: str | os.PathLike[str], command_line: Stored | None = None) -> None:
    buffer = io.BytesIO()
    torch.save(pack(result, command_line), buffer)
    write_atomically(path, buffer.getvalue())


def read(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Stored:
    content = Path(path).read_bytes()
    try:
        stored = torch.load(io.BytesIO(content), device, weights_only=True) if _is_plain_archive(content) else None
    except Exception:  # a foreign file can fail anywhere in the unpickler
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT or not isinstance(stored.get("version"), int):
        raise ValueError(f"{path} is not a file that torchko saved, or it is truncated or damaged.")
    if stored["version"] > VERSION:
        raise ValueError(f"{path} has the newer format version {stored['version']}; upgrade torchko to read it.")
    return stored


def _is_plain_archive(content: bytes) -> bool:
    """torch checks no checksums, and older releases ignore `weights_only` for TorchScript and for tar files."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    script = any("constants.pkl" in name.lower() for name in archive.namelist())
    return content.startswith(b"PK\x03\x04") and not script and archive.testzip() is None


def _plain(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.detach().clone()
    return value.tolist() if hasattr(value, "tolist") else value


def _fingerprint(study: Study, theta: torch.Tensor) -> torch.Tensor:
    """The simulator and its slopes at some rows; one that differs only in θ's effect shows in the slopes."""
    value, slopes = study.simulator.linearise(some_rows(study.x), theta)
    return torch.cat([value[None], slopes])


def _pack_study(study: Study, theta: torch.Tensor) -> Stored:
    return {
        "table": {field.name: _plain(getattr(study.table, field.name)) for field in fields(Table)},
        "mode": study.simulator.mode,
        "emulator": study.emulator._pack() if isinstance(study.emulator, Emulator) else None,
        "fingerprint": _plain(_fingerprint(study, theta)),
    }


def unpack_problem(stored: Stored, simulator: Any) -> Problem:
    studies = stored["studies"]
    simulators = list(simulator) if isinstance(simulator, Sequence) else [simulator] * len(studies)
    for index, (given, study) in enumerate(zip(simulators, studies)):
        if study["emulator"] is not None and given is None:
            simulators[index] = Emulator._unpack(study["emulator"])
        elif study["emulator"] is not None and not isinstance(given, Emulator):
            raise ValueError("This fit holds its own emulator; load it without a simulator.")
    if len(simulators) != len(studies) or not all(map(callable, simulators)):
        count = "its simulator" if len(studies) == 1 else f"a list of its {len(studies)} simulators"
        raise ValueError(f"A saved fit holds no code: pass {count} (on the command line, with --simulator).")
    described = stored["parameters"]
    arrays = (np.array(described[name], dtype=float) for name in ("start", "lower", "upper", "scale"))
    parameters = Parameters(tuple(described["names"]), *arrays)
    problem = assemble(parameters, [(each, Table(**study["table"])) for each, study in zip(simulators, studies)])
    theta = problem.tensor(stored["centre"])
    checked = (_verified(study, own, theta) for study, own in zip(problem.studies, studies))
    return replace(problem, studies=tuple(checked))


def _verified(study: Study, stored: Stored, theta: torch.Tensor) -> Study:
    refusal = "This is a different simulator from the one that the fit was saved with"
    try:
        simulator = replace(study.simulator, mode=stored["mode"]).checked(study.x, theta)
        study = replace(study, simulator=simulator)
        found, expected = _fingerprint(study, theta), stored["fingerprint"]
    except (ValueError, IndexError, RuntimeError) as error:
        raise ValueError(f"{refusal}: {error}") from error
    # Another machine, or an adaptive solver, moves the last digits, and differences magnify that.
    size, span = expected.abs().amax(1, keepdim=True), expected[0].amax(0) - expected[0].amin(0)
    scale = study.x.new_tensor(study.simulator.parameters.scale)[:, None, None]
    allowed = torch.cat([1e-7 * span + 1e-11 * size[:1], 1e-4 * size[1:] + 1e-8 * size[0] / scale])
    if not (agree := (found - expected).abs() <= allowed).all():
        part = "slopes in theta" if agree[0].all() else "outputs"
        raise ValueError(f"{refusal}: its {part} differ from the stored ones.")
    return study


def _pack_estimate(estimate: Estimate) -> Stored:
    if isinstance(estimate, Projected):
        return {"theta": estimate.theta.tolist(), "smoother": _pack_estimate(estimate.smoother)}
    covariances = [
        {
            "lengthscale": _plain(block.covariance.lengthscale),
            "nugget": float(block.nugget),
            "step": block.covariance.step(block.data),
            "anchor": block.covariance.anchor.tolist() if isinstance(block.covariance, Orthogonal) else None,
        }
        for block in estimate.blocks
    ]
    return {
        "theta": estimate.theta.tolist(),
        "covariances": covariances,
        "solver_error": float(estimate.solver_error),
        "slack": list(map(float, estimate.slack)),
    }


def _unpack_estimate(stored: Stored, problem: Problem, settings: Settings) -> Estimate:
    theta, blocks = np.array(stored["theta"]), []
    if "smoother" in stored:
        smoother = _unpack_estimate(stored["smoother"], smoothing_problem(problem), replace(settings, method="ko"))
        nodes = projection_problem(problem, smoother).checked(theta)
        return Projected.of(problem, smoother, Estimate(nodes, Objective(nodes, [least_squares(nodes)]).at(theta)))
    for data, own in zip(problem.data, stored["covariances"]):
        covariance = replace(
            first_covariance(settings, data), lengthscale=own["lengthscale"], nugget=own["nugget"], rung=own["step"]
        )
        if own["anchor"] is not None:
            covariance = anchored(problem, covariance, np.array(own["anchor"]))
        blocks.append(Block.of(data, covariance))
    return Estimate(problem, Objective(problem, blocks).at(theta), stored["solver_error"], tuple(stored["slack"]))


def unpack(stored: Stored, simulator: Any) -> Calibration | Draws:
    problem, settings = unpack_problem(stored, simulator), Settings(**stored["settings"])
    common = {"_settings": settings, "converged": stored["converged"], "warnings": tuple(stored["warnings"])}
    if "fit" in stored:
        return Calibration(_unpack_estimate(stored["fit"], problem, settings), **common)
    return Draws(_problem=problem, **common, **{name: stored["draws"][name.lstrip("_")] for name in _DRAWN})
