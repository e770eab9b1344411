"""Calibrate a program that reads an input deck, on a local Dask cluster. It needs dask."""

import sys
from pathlib import Path

import numpy as np
from common import options
from distributed import Client

import torchko
from torchko import Param

FIN = Path(__file__).parent / "fin"


def read_profile(folder):
    return np.loadtxt(folder / "profile.csv", delimiter=",", skiprows=1)[:, 1]


if __name__ == "__main__":
    arguments = options(__doc__)
    fin = torchko.from_command(
        [sys.executable, "solver.py", "deck.in"],
        templates={"deck.in": FIN / "deck.tpl", "solver.py": FIN / "solver.py"},
        read=read_profile,
        timeout=60,
    )

    # Made-up thermocouples, on a fin with base = 850, h = 12 and emissivity = 0.7.
    position = np.linspace(0.005, 0.1, 20)
    noise = 0.5 * np.random.default_rng(0).normal(size=20)
    temperature = fin(position, [850, 12, 0.7]).numpy() + noise

    start = {"base": 800, "h": Param(20, log=True), "emissivity": Param(0.5, bounds=(0, 1))}
    # Each run is a process of its own, so the workers can be threads.
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as dask:
        fit = torchko.calibrate_expensive(
            fin,
            position,
            temperature,
            theta0=start,
            budget=40,
            method="ls",
            executor=dask.get_executor(),
            batch_size=2,
            log=arguments.out / "fin.jsonl",
            device=arguments.device,
        )
    print(fit)
