"""Freeze what the installed release writes, so that later releases are tested against it.

In the folder `tests/contracts`, with `PYTHONPATH=..`, run
`python -m formats.write formats/N [PART ...]`. By default it writes all the parts. A part that
exists is never written again.
"""

import contextlib
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import torch
from formats import objects, surface

import torchko


def write_json(path, entries):
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()]
    with path.open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def write_saved(folder):
    if (folder / "expected.json").exists():
        raise FileExistsError(f"{folder} already has saved results, which must not change.")
    expected = {}
    for name, make in objects.SAVED.items():
        result = make()
        result.save(folder / f"{name}.torchko")
        options = objects.PREDICT_OPTIONS.get(name, {})
        expected[name] = {
            "names": list(result.params),
            "theta": result.interval().tolist(),
            "prediction": result.predict(objects.X_NEW, **options).interval().tolist(),
        }
    write_json(folder / "expected.json", expected)


def write_many(folder):
    folder = folder / "many"
    folder.mkdir()
    expected = {}
    for name, make in objects.SAVED_MANY.items():
        fits = make()
        fits.save(folder / f"{name}.torchko")
        expected[name] = objects.observe(fits)
    write_json(folder / "expected.json", expected)


def write_logs(folder):
    objects.search_from_bounds(folder / "runs.jsonl")
    objects.search_of_a_program(folder / "program.jsonl")


def write_pickles(folder):
    folder = folder / "pickles"
    folder.mkdir()
    expected = {}
    for name, make in objects.PICKLED.items():
        value = make()
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(value))
        expected[name] = objects.observe(value)
    (folder / "exports.pkl").write_bytes(pickle.dumps(objects.exports()))
    whole = objects.trained_model()
    torch.save(whole, folder / "whole_model.pt")
    expected["whole_model"] = objects.observe(whole)
    write_json(folder / "expected.json", expected)


def write_state_dicts(folder):
    folder = folder / "state_dicts"
    folder.mkdir()
    expected = {}
    for name, (make, _) in objects.STATE_DICTS.items():
        module = make().eval()
        torch.save(module.state_dict(), folder / f"{name}.pt")
        expected[name] = objects.observe(module)
    write_json(folder / "expected.json", expected)


def run_command(*words):
    command = [sys.executable, "-m", "torchko", *words]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def write_command_line(folder):
    folder = folder / "command_line"
    folder.mkdir()
    with contextlib.chdir(folder):
        pd.DataFrame({"time": objects.X, "level": objects.Y}).to_csv("field.csv", index=False)
        pd.DataFrame({"time": objects.X_NEW}).to_csv("new.csv", index=False)
        problem = "field.csv --x time --y level --model a*sin(b*time) --param a=1:3 --param b=1:2"
        expected = {}
        for task, options in (("calibrate", ""), ("sample", "--draws 64")):
            run_command(task, *problem.split(), *options.split(), "--save", f"{task}.torchko")
            output = run_command("predict", f"{task}.torchko", "new.csv", "--json")
            expected[task] = json.loads(output)
        write_json(Path("expected.json"), expected)


def write_surface(folder):
    with (folder / "surface.json").open("x") as file:
        file.write(json.dumps(surface.record(), indent=1) + "\n")


PARTS = {
    "saved": write_saved,
    "many": write_many,
    "logs": write_logs,
    "pickles": write_pickles,
    "state_dicts": write_state_dicts,
    "command_line": write_command_line,
    "surface": write_surface,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", torchko.CalibrationWarning)
    target = Path(sys.argv[1])
    target.mkdir(exist_ok=True)
    for part in sys.argv[2:] or PARTS:
        PARTS[part](target)
