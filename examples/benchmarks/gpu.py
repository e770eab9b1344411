"""The same jobs on the CPU and on --device: their times, and whether their results agree."""

import ast
import re
import sys
from functools import partial
from pathlib import Path

import torch
from harness import START, hardware, options, simulator, three_inputs, timed
from ko_model import hand_built_like, stepper
from many import curves, fit_all

import torchko

AGREEMENT = 0.01  # standard errors
PDE_PAGE = Path(__file__).parents[2] / "docs" / "example-pde.md"
CHOICE_OF_DEVICE = '"cuda" if torch.cuda.is_available() else "cpu"'


def dense_fit(device, quick):
    """Each job gives its times by name, an estimate, and the standard errors of that."""
    count = 200 if quick else 20_000
    x, y = three_inputs(count, device)
    torchko.calibrate(simulator, x[:100], y[:100], START)  # loads the device's libraries
    seconds, fit = timed(lambda: torchko.calibrate(simulator, x, y, START, solver="dense"), 1)
    return {f"a dense fit, n = {count:,}": seconds}, fit.theta, fit.stderr


def adam_step(device, quick, count=2000):
    count, repeats = (count // 30, 1) if quick else (count, 5)
    x, y = three_inputs(count, device)
    model = torchko.KOModel(x, y, simulator, START)
    times = {
        f"an Adam step of a hand-built GP, n = {count:,}": timed(
            stepper(hand_built_like(model)), repeats
        )[0],
        f"an Adam step of a KOModel, n = {count:,}": timed(stepper(model), 20 * repeats)[0],
    }
    return times, model.theta.detach(), torchko.calibrate(simulator, x, y, START).stderr


def many(device, quick):
    count = 50 if quick else 100_000
    x, y, start, bounds = curves("exponential", count)
    fit_all("exponential", x, y[:10], start, bounds, device=device)
    seconds, fits = fit_all("exponential", x, y, start, bounds, device=device)
    return {f"calibrate_many, {count:,} curves": seconds}, fits.theta, fits.stderr


def pde(device, quick):
    """The manual's own code, up to its fit."""
    code = "\n".join(re.findall(r"(?sm)^```python\n(.*?)^```", PDE_PAGE.read_text("utf-8")))
    names = {}
    for statement in ast.parse(code.replace(CHOICE_OF_DEVICE, repr(str(device)))).body:
        source = ast.unparse(statement)
        if source.startswith("fit = "):
            break
        exec(source, names)
    seconds, fit = timed(lambda: eval(source.removeprefix("fit = "), names), 1 if quick else 3)
    return {"the PDE example, 60 parameters": seconds}, fit.theta, fit.stderr


def compare(job, device, quick):
    """Print the times, and give the gap between the estimates in standard errors."""
    on_cpu, expected, errors = job(torch.device("cpu"), quick)
    on_device, found, _ = job(device, quick)
    assert found.device.type == device.type
    for name, seconds in on_cpu.items():
        print(
            f"{name:44} {seconds:8.4f} s on the CPU, {on_device[name]:8.4f} s on {device}: "
            f"{seconds / on_device[name]:5.1f} times as fast"
        )
    gap = ((found.cpu() - expected) / errors).abs().max().item()
    print(f"  the estimates differ by {gap:.1e} standard errors")
    return gap


if __name__ == "__main__":
    given = options(__doc__, quick=True)
    device = torch.device(given.device)
    card = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(hardware(device) + card)
    jobs = (dense_fit, adam_step, partial(adam_step, count=10_000), many, pde)
    gaps = [compare(job, device, given.quick) for job in jobs]
    if not all(gap <= AGREEMENT for gap in gaps):
        sys.exit(f"The results on {device} differ from the CPU's.")
