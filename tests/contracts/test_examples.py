"""The examples run, and so do the benchmarks at small sizes."""

import re
import runpy
import sys

import pytest
import torch
from reference import ROOT, outside

SCRIPTS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.study] * (path.parent.name == "benchmarks"))
    for path in sorted(ROOT.glob("examples/**/*.py"))
    if "__main__" in path.read_text("utf-8")
]


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning", "ignore::RuntimeWarning:botorch")
@pytest.mark.parametrize("script", SCRIPTS)
def test_example(script, tmp_path, monkeypatch, capsys):
    if "outside_data(" in script.read_text("utf-8"):
        outside("")
    quick = ["--quick"] if "quick=True" in script.read_text("utf-8") else []
    monkeypatch.setattr(
        sys, "argv", [str(script), "--device", "cpu", "--out", str(tmp_path), *quick]
    )
    monkeypatch.syspath_prepend(script.parent)
    with torch.random.fork_rng():
        runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search(r"\bnan\b", printed)
    assert bool(list(tmp_path.glob("*.png"))) == ("savefig" in script.read_text("utf-8"))
