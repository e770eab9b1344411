"""The stored form of `Fits`, under the key "many". It came with format version 3."""

from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko.inference.settings import METHODS, Settings
from torchko.many.data import DataSets
from torchko.many.plan import Plan, Results
from torchko.model.parameters.parameter_set import Box, ParameterSet
from torchko.results.storage.versions import FORMAT, VERSION, Stored

_SETTINGS = ("nu", "lengthscale", "lam", "starts", "seed")
_PLAN = ("noise", "is_known", "way", "precision", "entries")
_BOX = ("start", "lower", "upper", "scale")


def pack_fits(
    plan: Plan,
    data: DataSets,
    results: Results,
    notes: Sequence[Diagnostic],
    averaged: Tensor | None,
) -> Stored:
    data = data.in_memory()
    box = plan.parameters.free
    settings = {name: getattr(plan.settings, name) for name in _SETTINGS}
    many = {
        "plan": {name: getattr(plan, name) for name in _PLAN},
        "settings": settings | {"method": plan.settings.method.name},
        "names": list(plan.parameters.names),
        "fixed": dict(plan.parameters.fixed),
        "logarithmic": sorted(box.logarithmic),
        "box": {name: getattr(box, name).tolist() for name in _BOX},
        "columns": data.columns,
        "ends": data.ends,
        "labels": data.labels,
        "flat": data.flat,
        "input_names": data.input_names and list(data.input_names),
        "results": {field.name: getattr(results, field.name).cpu() for field in fields(results)},
        "averaged": None if averaged is None else averaged.cpu(),
        "diagnostics": list(map(asdict, notes)),
    }
    return {"format": FORMAT, "version": VERSION, "many": many}


def unpack_fits(
    stored: Stored, simulator: Any
) -> tuple[Plan, DataSets, Results, list[Diagnostic], Tensor | None]:
    if not callable(simulator):
        raise ValueError("These fits were saved without their simulator's code; pass simulator.")
    many = stored["many"]
    names = tuple(many["names"])
    free = tuple(name for name in names if name not in many["fixed"])
    arrays = (np.array(many["box"][name], dtype=float) for name in _BOX)
    start, lower, upper, scale = arrays
    box = Box(free, start, lower, upper, scale, frozenset(many["logarithmic"]))
    input_names = many["input_names"] and tuple(many["input_names"])
    results = Results(**many["results"])
    plan = Plan(
        simulator,
        ParameterSet(names, box, many["fixed"]),
        Settings(**many["settings"] | {"method": METHODS[many["settings"]["method"]]}),
        flat=many["flat"],
        input_names=input_names,
        device=results.theta.device,
        **many["plan"],
    )
    data = DataSets(many["columns"], many["ends"], many["labels"], many["flat"], input_names)
    notes = [Diagnostic(**found) for found in many["diagnostics"]]
    return plan, data, results, notes, many["averaged"]
