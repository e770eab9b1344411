"""The examples, the benchmarks at small sizes, and the code in the manual all run."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import torch
from reference import outside

from torchko.cli.main import main

ROOT = Path(__file__).parent.parent
SCRIPTS = [
    path for path in sorted(ROOT.glob("examples/**/*.py")) if "__main__" in path.read_text("utf-8")
]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [path for path in MANUAL if "```python" in path.read_text("utf-8")]
SHELL = r"(?s)```sh(\n.*?)```"


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning", "ignore::RuntimeWarning:botorch")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    with torch.random.fork_rng():
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            exec(compile(block, page.name, "exec"), names)
    assert "torchko" in names


@pytest.mark.parametrize(
    "page",
    [
        path
        for path in MANUAL
        if "\ntorchko " in "".join(re.findall(SHELL, path.read_text("utf-8")))
    ],
    ids=lambda path: path.name,
)
def test_commands_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in re.findall(SHELL, page.read_text("utf-8")):
        for program, *words in map(shlex.split, block.strip().splitlines()):
            if program == "printf":
                Path(words[2]).write_text(words[0].replace("\\n", "\n"), "utf-8")
            elif program == "torchko":
                assert main(words) == 0
