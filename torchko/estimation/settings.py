"""The options of an estimator, checked."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

from torchko.core.checks import as_choice, as_count, as_number, as_tensor
from torchko.core.kernels import as_smoothness
from torchko.solvers.choice import SOLVERS

METHODS = ("ko", "ls", "l2", "sgasp", "orthogonal")
RULES = ("improved", "standard")
CHOSEN = ("gcv", "ml", "reml")


@dataclass(frozen=True)
class Settings:
    """Holds plain values only, so that it can be stored."""

    method: str = "ko"
    nu: float = 2.5
    lengthscale: Any = None
    lam: Any = "improved"
    lam_z: float | None = None
    solver: str = "auto"
    starts: int | None = None
    seed: int = 0
    progress: bool | None = None

    LEAST_SQUARES: ClassVar[dict[str, Any]] = {"method": "ls", "lam": "improved", "lengthscale": None}
    UNUSED: ClassVar[dict[str, tuple[str, ...]]] = dict.fromkeys(METHODS, ("lam_z",)) | {
        "ls": ("nu", "lengthscale", "lam", "lam_z", "solver"),
        "sgasp": (),
    }

    @property
    def tuned(self) -> bool:
        """Whether the data choose λ or ℓ."""
        return self.lam in CHOSEN or self.lengthscale == "learn"


def parse_settings(known_noise: bool, /, **options: Any) -> Settings:
    if unknown := sorted(set(options) - {field.name for field in fields(Settings)}):
        raise TypeError(f"Unknown options {unknown}; see torchko.calibrate for those that exist.")
    given = Settings(**options)
    if given.progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, but is {given.progress!r}.")
    settings = Settings(
        method=as_choice(given.method, "method", METHODS),
        nu=as_smoothness(given.nu),
        lengthscale=_lengthscale(given.lengthscale),
        lam=_lam(given.lam),
        lam_z=None if given.lam_z is None else as_number(given.lam_z, "lam_z"),
        solver=as_choice(given.solver, "solver", SOLVERS),
        starts=None if given.starts is None else as_count(given.starts, "starts"),
        seed=as_count(given.seed, "seed", least=0),
        progress=given.progress,
    )
    method = f'method="{settings.method}"'
    for name in Settings.UNUSED[settings.method]:
        if getattr(settings, name) != getattr(Settings, name):
            raise ValueError(f"With {method}, {name} has no meaning; leave it out.")
    if settings.method in ("sgasp", "orthogonal") and (settings.solver == "lowrank" or settings.lam == 0):
        raise ValueError(f'{method} supports neither solver="lowrank" nor lam=0.')
    if known_noise and settings.lam != Settings.lam:
        raise ValueError("noise_std already fixes the noise, so lam follows from it; leave lam out.")
    if known_noise and settings.method != "ls":
        return replace(settings, lam="ml")
    if settings.method == "l2" and settings.lam == Settings.lam:
        # The paper's rule is for its own estimator: it would smooth the curve, and with it θ, far too much.
        return replace(settings, lam="reml")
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
