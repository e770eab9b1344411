"""The time of a whole `torchko calibrate` command on a large table.

The peer is a process that only imports torch and reads the same file with pandas, which is told
the layout. The command finds the layout, checks every line, fits by least squares and reports.
Each time is the least of a few runs, taken in turn.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import hardware, options

SLOPE = 2.0
FLAGS = "--x x --y y --model a*x+b --param a=1 --param b=0 --method ls --nan-policy omit"
PREAMBLE = "Logger;TK-7\nOperator;A. N. Other\n\n"


def measurements(count):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, count)
    return pd.DataFrame({"x": x, "y": SLOPE * x + 1 + rng.normal(0, 0.1, count)})


def plain(table, path):
    table.to_csv(path, index=False, float_format="%.6f")
    return {}


def all_digits(table, path):
    table.to_csv(path, index=False)
    return {}


def aligned(table, path):
    np.savetxt(path, table, fmt="%16.8e", header="x y", comments="")
    return {"sep": r"\s+"}


def hard(table, path):
    """A preamble, decimal commas, missing values, comments, and columns of times and of text."""
    count = len(table)
    table = table.assign(y=table.y.mask(np.arange(count) % 50 == 7), state="valve open")
    table.insert(0, "at", pd.date_range("2024-01-01", periods=count, freq="s"))
    text = table.to_csv(index=False, sep=";", decimal=",", float_format="%.5f", na_rep="n/a")
    text = re.sub(r"\n(?=\S+ \d\d:00:00;)", "\n# hourly check\n", text)
    path.write_text(PREAMBLE + text, newline="\r\n")
    return {"sep": ";", "decimal": ",", "skiprows": PREAMBLE.count("\n"), "comment": "#"}


def run(*words):
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)
    return time.perf_counter() - start, done.stdout


def compare(write, table, path, repeats):
    """The least times of the command and of the peer."""
    keywords = write(table, path)
    peer = f"import torch, pandas; pandas.read_csv({str(path)!r}, **{keywords!r})"
    ours, theirs = [], []
    for _ in range(repeats):
        seconds, summary = run("-m", "torchko", "calibrate", str(path), *FLAGS.split())
        slope = float(re.search(r"(?m)^\s*a\s+(\S+)", summary)[1])
        if abs(slope - SLOPE) > 0.01:
            sys.exit(f"The table {write.__name__} gave a slope of {slope}.")
        ours.append(seconds)
        theirs.append(run("-c", peer)[0])
    return min(ours), min(theirs)


def main():
    arguments = options(__doc__, quick=True)
    count, repeats = (5000, 1) if arguments.quick else (1_000_000, 3)
    writers = [hard] if arguments.quick else [plain, all_digits, aligned, hard]
    table = measurements(count)
    print(f"{hardware('cpu')}, {count:,} rows")
    print(f"{'table':12}{'MB':>6}{'torchko, s':>12}{'peer, s':>10}{'ratio':>8}")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for write in writers:
            ours, theirs = compare(write, table, path, repeats)
            ratios.append(ours / theirs)
            size = path.stat().st_size / 1e6
            print(f"{write.__name__:12}{size:6.0f}{ours:12.2f}{theirs:10.2f}{ratios[-1]:8.2f}")
    print(f"The worst ratio is {max(ratios):.2f}.")


if __name__ == "__main__":
    main()
