"""The parameters and the simulator that the flags describe."""

import importlib.util
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, distributions

from torchko.core.checks import as_tensor
from torchko.core.emulation import Uncertain


def parse_params(texts: Sequence[str]) -> tuple[dict[str, float | None], dict[str, Any]]:
    """Starts and bounds by name, from g=6:14, g=9 or g=9,6:14."""
    starts: dict[str, float | None] = {}
    bounds = {}
    for text in texts:
        name, _, rest = (part.strip() for part in text.rpartition("="))
        if "=" not in text and text.strip():
            starts[text.strip()] = None  # the bounds come from --runs or --prior
            continue
        start, _, pair = rest.rpartition(",") if ":" in rest else (rest, "", "")
        if name in starts:
            raise ValueError(f"--param {name} is given twice; write both as {name}=start,low:high.")
        try:
            starts[name] = float(start) if start or not pair else None
            if pair:
                low, high = (float(end) if end.strip() else None for end in pair.split(":"))
                bounds[name] = low, high
        except ValueError:
            name = ""
        if not name:
            raise ValueError(f"--param {text} must look like g=6:14 (bounds), g=9 (a start) or g=9,6:14 (both).")
    return starts, bounds


_PRIORS = {
    "normal": distributions.Normal,
    "lognormal": distributions.LogNormal,
    "uniform": distributions.Uniform,
    "gamma": distributions.Gamma,
    "beta": distributions.Beta,
    "exponential": distributions.Exponential,
}


def parse_priors(texts: Sequence[str]) -> dict[str, distributions.Distribution]:
    """From g=normal(9.8,0.5), with the arguments of torch.distributions."""
    priors = {}
    for text in texts:
        name, _, rest = (part.strip() for part in text.rpartition("="))
        kind, _, numbers = rest.removesuffix(")").partition("(")
        if name in priors:
            raise ValueError(f"--prior {name} is given twice.")
        try:
            values = as_tensor([float(number) for number in numbers.split(",")], "--prior")
            if not name or len(values) != 2 - (kind.lower() == "exponential"):
                raise ValueError
            priors[name] = _PRIORS[kind.lower()](*values)
        except (KeyError, ValueError):
            raise ValueError(
                f"--prior {text} must look like g=normal(9.8,0.5), with arguments that suit {', '.join(_PRIORS)}."
            ) from None
    return priors


def load_simulator(target: str) -> Any:
    """An emulator is handed on as it is, since a wrapper would hide its uncertainty."""
    simulator = _FileSimulator(target)
    return simulator.function if isinstance(simulator.function, Uncertain) else simulator


class _FileSimulator:
    """A function from a user's file. Its errors become one line that points into that file."""

    def __init__(self, target: str) -> None:
        file, _, name = target.rpartition(":")
        self.path = Path(file).resolve()
        spec = importlib.util.spec_from_file_location("torchko_simulator", self.path)
        if not name or spec is None or spec.loader is None:
            raise ValueError(f"--simulator must look like file.py:function, but is {target!r}.")
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        sys.path.append(str(self.path.parent))  # for the modules beside it
        try:
            spec.loader.exec_module(module)
        except Exception as error:
            raise self._explained(error) from None
        self.function = getattr(module, name, None)
        if not callable(self.function):
            raise ValueError(f"{file} has no function named {name}.")

    def __getattr__(self, name: str) -> Any:
        return getattr(self.function, name)  # what an adapter says of itself

    def __call__(self, x: Tensor, theta: Tensor) -> Any:
        try:
            return self.function(x, theta)  # type: ignore[misc]
        except Exception as error:
            raise self._explained(error) from None

    def _explained(self, error: Exception) -> Exception:
        lines = [each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == str(self.path)]
        where = f"{self.path.name}, line {lines[-1]}" if lines else self.path.name
        hint = "" if lines or not isinstance(error, TypeError) else " (it is called with x and the vector theta)"
        # A TypeError is one of the errors after which another mode of autograd is tried.
        return TypeError(f"{where}: {type(error).__name__}: {error}{hint}")
