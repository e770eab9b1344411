"""The versions of the stored form, and the way from each to the present one.

An upgrade only moves values to other keys. It uses none of the package's classes, so that no change
to them can break it. The command line's values are the same in all.
"""

from typing import Any, TypeAlias

FORMAT = "torchko"
VERSION = 3

Stored: TypeAlias = dict[str, Any]
"""A stored result, or a part of one."""

UNCODED_WARNING = "uncoded"
"""The code of every warning from release 0.1.0, which kept only their text."""


def upgrade(stored: Stored, source: str = "The stored result") -> Stored:
    """The same result in the present version.

    Raises:
        ValueError: If a newer release wrote it. The message begins with `source`.
    """
    if stored["version"] > VERSION:
        raise ValueError(
            f"{source} has the newer format version {stored['version']}; "
            "upgrade torchko to read it."
        )
    if stored["version"] == 1:
        stored = _to_version2(stored)
    if stored["version"] == 2:
        stored = _to_version3(stored)
    return stored


def _to_version3(old: Stored) -> Stored:
    """It has the keys that are added here, and a checksum, which belongs to the file."""
    settings = old["settings"] | {"max_runs": None}
    experiments = [
        one | {"tightening": 1.0, "dataset": one["dataset"] | {"is_log": False}}
        for one in old["experiments"]
    ]
    for one in experiments:
        one["emulator"] = one["emulator"] and one["emulator"] | {"logarithmic": []}
    new = old | {"version": 3, "settings": settings, "experiments": experiments}
    new["parameters"] = old["parameters"] | {"effects": []}
    if "posterior" in old:
        new["posterior"] = old["posterior"] | {"statistics": {}}
    else:
        new |= {"errors": "tested", "weighing": None, "mixed": None}
    return new


def _to_version2(old: dict[str, Any]) -> dict[str, Any]:
    new = {
        "format": old["format"],
        "version": 2,
        "parameters": _parameters(old["parameters"]),
        "experiments": [_experiment(experiment) for experiment in old["studies"]],
        "fingerprint_theta": old["centre"],
        "settings": _settings(old["settings"]),
        "kernel": None,
        "converged": old["converged"],
        "diagnostics": [
            {"code": UNCODED_WARNING, "severity": "warning", "message": message}
            for message in old["warnings"]
        ],
        "command_line": old["command_line"],
    }
    if "fit" in old:
        return new | {"fit": _fit(old["fit"])}
    return new | {"posterior": _posterior(old["draws"])}


def _parameters(old: dict[str, Any]) -> dict[str, Any]:
    """Every parameter was free."""
    free = {
        "names": list(old["names"]),
        "start": old["start"],
        "lower": old["lower"],
        "upper": old["upper"],
        "scale": old["scale"],
        "logarithmic": [],
    }
    return {
        "names": list(old["names"]),
        "free": free,
        "fixed": {},
        "arguments": [],
        "penalty": None,
    }


def _experiment(old: dict[str, Any]) -> dict[str, Any]:
    table = old["table"]
    return {
        "dataset": {
            "x": table["x"],
            "y": table["y"],
            "flat": table["flat"],
            "input_names": table["input_names"],
            "output_names": table["output_names"],
            "omitted": table["omitted"],
            "name": table["name"],
            "rows": None,
        },
        "noise": {"weight": table["weight"], "variance": table["noise_variance"]},
        "jacobian_mode": old["mode"],
        "response": None,
        "emulator": old["emulator"],
        "fingerprint": {"value": old["fingerprint"][0], "jacobian": old["fingerprint"][1:]},
    }


def _settings(old: dict[str, Any]) -> dict[str, Any]:
    return {
        "method": old["method"],
        "nu": old["nu"],
        "lengthscale": old["lengthscale"],
        "lam": old["lam"],
        "lam_z": old["lam_z"],
        "solver": old["solver"],
        "starts": old["starts"],
        "seed": old["seed"],
        "progress": old["progress"],
        "active_dims": None,
    }


def _fit(old: dict[str, Any]) -> dict[str, Any]:
    if "smoother" in old:
        return {"theta": old["theta"], "smoother": _fit(old["smoother"]), "adaptive": False}
    return {
        "theta": old["theta"],
        "covariances": [_covariance(covariance) for covariance in old["covariances"]],
        "solver_error": old["solver_error"],
        "curve_errors": old["slack"],
    }


def _covariance(old: dict[str, Any]) -> dict[str, Any]:
    name, rank = old["step"]
    return {
        "lengthscale": old["lengthscale"],
        "nugget": old["nugget"],
        "solver": {"name": name, "rank": rank},
        "anchor": old["anchor"],
    }


def _posterior(old: dict[str, Any]) -> dict[str, Any]:
    return {
        "theta": old["theta"],
        "ess": old["ess"],
        "rhat": old["rhat"],
        "hyperparameters": old["hyperparameters"],
        "prior_curves": old["prior_curves"],
    }
