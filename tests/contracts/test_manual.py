"""The code in the manual runs, prints what the pages show, and draws their pictures.

With TORCHKO_REDRAW=1 the pictures are replaced rather than checked.
"""

import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from reference import ROOT

from torchko.cli.main import main

PICTURES = ROOT / "docs" / "images"
# A block of code, and the block of output that may follow it.
BLOCK = re.compile(r"(?sm)^```(python|sh)\n(.*?)^```\n(?:\n*```text\n(.*?)^```)?")
NUMBER = r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
DIGITS = 2e-3  # another BLAS may move a converged fit by this share
THUMBNAIL = (48, 24)  # coarse enough that another version of a font does not show
SHADES = 30  # of 255, in any pixel: Matplotlib's versions differ by 18, and another curve by 70


def blocks_of(page):
    return [
        (language, code, shown)
        for language, code, shown in BLOCK.findall(page.read_text("utf-8"))
        if language == "python" or re.search(r"(?m)^torchko ", code)
    ]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks_of(page)]


def run_commands(code):
    for program, *words in map(shlex.split, code.replace("\\\n", " ").strip().splitlines()):
        if program == "printf":
            Path(words[2]).write_text(words[0].replace("\\n", "\n"), "utf-8")
        else:
            assert program == "torchko"
            assert main(words) == 0


def last_place(number):
    mantissa, _, exponent = number.partition("e")
    decimals = len(mantissa.partition(".")[2])
    return 10.0 ** (int(exponent or 0) - decimals) if decimals else 0


def reads_as(shown, printed):
    """The same words and nearly the same numbers. In `shown`, `...` stands for anything."""
    pattern = ""
    numbers = []
    for piece in re.split(rf"({NUMBER}|\.\.\.|\s+)", shown.strip()):
        if re.fullmatch(NUMBER, piece):
            pattern += f"({NUMBER})"
            numbers.append(piece)
        elif piece == "...":
            pattern += ".*?"
        else:
            pattern += r"\s*" if piece.isspace() else re.escape(piece)
    match = re.fullmatch(pattern, printed.strip(), re.DOTALL)
    return match is not None and all(
        float(found) == pytest.approx(float(number), rel=DIGITS, abs=1.01 * last_place(number))
        for number, found in zip(numbers, match.groups())
    )


def thumbnail(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB").resize(THUMBNAIL, Image.Resampling.BOX), float)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_runs_and_shows_its_results(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    with torch.random.fork_rng():
        for language, code, shown in blocks_of(page):
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            else:
                run_commands(code)
            printed = capsys.readouterr().out
            assert not shown or reads_as(shown, printed), f"The code printed:\n{printed}"
    for drawn in tmp_path.glob("*.png"):
        if f"images/{drawn.name})" in page.read_text("utf-8"):
            if os.environ.get("TORCHKO_REDRAW"):
                shutil.copy(drawn, PICTURES)
            assert np.abs(thumbnail(drawn) - thumbnail(PICTURES / drawn.name)).max() < SHADES


@pytest.mark.parametrize(
    ("shown", "agrees"),
    [
        ("rate  0.1234 of 25 rows", True),
        ("rate 0.1235 ... rows", True),
        ("rate 0.12 of 25 rows", True),
        ("rate 0.1250 of 25 rows", False),
        ("rate 0.1234 of 26 rows", False),
        ("rate -0.1234 of 25 rows", False),
        ("rate 0.1234 of 25", False),
        ("time 0.1234 of 25 rows", False),
    ],
)
def test_shown_output_is_compared_word_by_word(shown, agrees):
    assert reads_as(shown, "rate 0.1234 of 25 rows\n") == agrees
