"""The options of an estimator, checked."""

from dataclasses import dataclass
from typing import Any

from torchko.core.checks import as_choice, as_count, as_number, as_tensor

METHODS = ("ko", "ls")
RULES = ("improved", "standard")
SOLVERS = ("auto", "dense")


@dataclass(frozen=True)
class Settings:
    """Holds plain values only, so that it can be stored."""

    method: str = "ko"
    nu: float = 2.5
    lengthscale: Any = None
    lam: Any = "improved"
    solver: str = "auto"
    starts: int | None = None
    seed: int = 0
    progress: bool | None = None


def parse_settings(**options: Any) -> Settings:
    given = Settings(**options)
    if given.progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, but is {given.progress!r}.")
    settings = Settings(
        method=as_choice(given.method, "method", METHODS),
        nu=as_number(given.nu, "nu"),
        lengthscale=_lengthscale(given.lengthscale),
        lam=as_choice(given.lam, "lam", RULES) if isinstance(given.lam, str) else as_number(given.lam, "lam"),
        solver=as_choice(given.solver, "solver", SOLVERS),
        starts=None if given.starts is None else as_count(given.starts, "starts"),
        seed=as_count(given.seed, "seed", least=0),
        progress=given.progress,
    )
    if settings.nu not in (0.5, 1.5, 2.5):
        raise ValueError(f"nu must be 0.5, 1.5 or 2.5, but is {settings.nu}.")
    if settings.method == "ls":
        for name in ("nu", "lengthscale", "lam", "solver"):
            if getattr(settings, name) != getattr(Settings, name):
                raise ValueError(f'method="ls" has no discrepancy, so {name} has no meaning; leave it out.')
    return settings


def _lengthscale(value: Any) -> Any:
    if value is None:
        return value
    values = as_tensor(value, "lengthscale")
    if values.ndim > 1 or not values.numel() or not bool((values > 0).all()):
        raise ValueError(f"lengthscale must be a positive number, or one for each input, but is {value!r}.")
    return values.tolist()
