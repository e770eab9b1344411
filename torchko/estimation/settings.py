"""The options of an estimator, checked."""

from dataclasses import dataclass
from typing import Any

from torchko.core.checks import as_choice, as_count, as_number, as_tensor
from torchko.core.kernels import as_smoothness
from torchko.solvers.choice import SOLVERS

METHODS = ("ko", "ls")
RULES = ("improved", "standard")
CHOSEN = ("gcv", "ml", "reml")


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

    @property
    def tuned(self) -> bool:
        """Whether the data choose λ or ℓ."""
        return self.lam in CHOSEN or self.lengthscale == "learn"


def parse_settings(**options: Any) -> Settings:
    given = Settings(**options)
    if given.progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, but is {given.progress!r}.")
    settings = Settings(
        method=as_choice(given.method, "method", METHODS),
        nu=as_smoothness(given.nu),
        lengthscale=_lengthscale(given.lengthscale),
        lam=_lam(given.lam),
        solver=as_choice(given.solver, "solver", SOLVERS),
        starts=None if given.starts is None else as_count(given.starts, "starts"),
        seed=as_count(given.seed, "seed", least=0),
        progress=given.progress,
    )
    if settings.method == "ls":
        for name in ("nu", "lengthscale", "lam", "solver"):
            if getattr(settings, name) != getattr(Settings, name):
                raise ValueError(f'method="ls" has no discrepancy, so {name} has no meaning; leave it out.')
    return settings


def _lam(value: Any) -> float | str:
    return as_choice(value, "lam", RULES + CHOSEN) if isinstance(value, str) else as_number(value, "lam", zero=True)


def _lengthscale(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value if value is None else as_choice(value, "lengthscale", ["learn"])
    values = as_tensor(value, "lengthscale")
    if values.ndim > 1 or not values.numel() or not bool((values > 0).all()):
        raise ValueError(f"lengthscale must be a positive number, or one for each input, but is {value!r}.")
    return values.tolist()
