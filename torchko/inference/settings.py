"""The options of an estimator, checked."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from torchko._utils.checks import as_choice, as_count, as_number, as_tensor
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.wording import option
from torchko.inference.optimise.policy import SearchPolicy
from torchko.inference.tuning.policy import TuningPolicy
from torchko.model.kernels.base import as_smoothness
from torchko.model.kernels.options import ActiveDims, as_active_dims, as_kernel, smoothness_of
from torchko.solvers.choice import SOLVERS
from torchko.solvers.limits import SolverLimits

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

RULES = ("improved", "standard")
CRITERION_NAMES = ("gcv", "ml", "reml")
DEFAULT_NU = 2.5
DEFAULT_RULE = "improved"

_UNDER_KERNEL = "the true theta, if the discrepancy is like a draw from the kernel"
_CLOSEST = "the theta that brings the simulator closest to reality over the range of x"


@dataclass(frozen=True)
class Method:
    """What one value of the argument `method` takes, and what it can do.

    Attributes:
        target: What its intervals are for.
        unused: The options that have no meaning for it.
        has_likelihood: Whether θ̂ maximises one, as priors and profiles need.
        is_constrained: Whether its kernel is under a constraint, which needs an exact solver.
        integrates: Whether it runs the simulator of one output over the whole box around x.
        least_jacobians: The runs without which it has no estimate, in Jacobians.
    """

    name: str
    title: str
    target: str
    unused: tuple[str, ...] = ("lam_z",)
    has_discrepancy: bool = True
    has_likelihood: bool = True
    is_constrained: bool = False
    integrates: bool = False
    least_jacobians: int = 2

    def __str__(self) -> str:
        return option("method", self.name)

    @property
    def fits_discrepancy(self) -> bool:
        """Whether θ̂ and the band come from one covariance, so that its λ matters to both."""
        return self.has_discrepancy and self.has_likelihood


KO = Method("ko", "Kennedy-O'Hagan", _UNDER_KERNEL)
LEAST_SQUARES = Method(
    "ls",
    "Least-squares",
    "the true theta, if the simulator has no discrepancy",
    unused=("nu", "lengthscale", "kernel", "active_dims", "lam", "lam_z", "solver"),
    has_discrepancy=False,
)
L2 = Method("l2", "L2", _CLOSEST, has_likelihood=False, integrates=True, least_jacobians=10)
SGASP = Method("sgasp", "S-GaSP", _UNDER_KERNEL, unused=(), is_constrained=True)
ORTHOGONAL = Method(
    "orthogonal", "Orthogonal", _CLOSEST, is_constrained=True, integrates=True, least_jacobians=5
)
METHODS = {method.name: method for method in (KO, LEAST_SQUARES, L2, SGASP, ORTHOGONAL)}


@dataclass(frozen=True)
class Settings:
    """The options of `calibrate`, which documents them.

    Attributes:
        lam: What sets λ, after the method and the noise have had their say.
        kernel: A frozen copy of the user's kernel. `nu` then serves only the rules for λ.
        diagnostics: What the user should hear about the options given.
    """

    method: Method = KO
    nu: float = DEFAULT_NU
    lengthscale: float | list[float] | str | None = None
    lam: float | str = DEFAULT_RULE
    lam_z: float | None = None
    solver: str = "auto"
    starts: int | None = None
    seed: int = 0
    progress: bool | None = None
    max_runs: int | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    kernel: "Kernel | None" = None
    active_dims: ActiveDims | None = None
    search: SearchPolicy = SearchPolicy()
    tuning: TuningPolicy = TuningPolicy()
    limits: SolverLimits = SolverLimits()

    @property
    def follows_rule(self) -> bool:
        """Whether θ̂ and its band rest on a λ that comes from n alone."""
        return self.method.fits_discrepancy and self.lam in RULES

    @property
    def learns_lam(self) -> bool:
        return self.lam in CRITERION_NAMES

    @property
    def learns_lengthscale(self) -> bool:
        return self.lengthscale == "learn"

    @property
    def tuned(self) -> bool:
        """Whether the data choose λ or ℓ."""
        return self.learns_lam or self.learns_lengthscale

    def for_least_squares(self) -> Self:
        """The same search, without a discrepancy."""
        plain = replace(self, lam=DEFAULT_RULE, lengthscale=None, kernel=None, active_dims=None)
        return replace(plain, method=LEAST_SQUARES)


def parse_settings(known_noise: bool, /, **options: Any) -> Settings:
    """Check the user's `options`. `known_noise` says whether the noise was given."""
    unknown = sorted(options.keys() - _PARSERS.keys())
    if unknown:
        raise TypeError(f"Unknown options {unknown}; see torchko.calibrate for those that exist.")
    if options.get("lam", DEFAULT_RULE) is None:
        del options["lam"]
    parsed: dict[str, Any] = {name: _PARSERS[name](value) for name, value in options.items()}
    settings = Settings(**parsed)
    _check_method(settings)
    settings = _for_kernel(settings)
    if known_noise:
        return _for_known_noise(settings, lam_given="lam" in options)
    if not settings.method.has_likelihood and "lam" not in options:
        # The paper's rule is for its own estimator, and would smooth this curve far too much.
        return replace(settings, lam="reml")
    return settings


def _check_method(settings: Settings) -> None:
    method = settings.method
    defaults = Settings()
    for name in method.unused:
        if getattr(settings, name) != getattr(defaults, name):
            raise ValueError(f"With {method}, {option(name)} has no meaning; leave it out.")
    if method.is_constrained and (settings.solver == "lowrank" or settings.lam == 0):
        raise ValueError(
            f"{method} supports neither {option('solver', 'lowrank')} nor {option('lam', 0)}."
        )
    if not method.has_likelihood and settings.active_dims is not None:
        raise ValueError(
            f"With {method} the kernel smooths y itself, which depends on every input; "
            f"leave {option('active_dims')} out."
        )


def _for_kernel(settings: Settings) -> Settings:
    """A user's kernel brings its ν if it has one."""
    if settings.kernel is None:
        return settings
    nu = smoothness_of(settings.kernel, settings.nu)
    if settings.lengthscale is not None or settings.nu not in (nu, DEFAULT_NU):
        raise ValueError("kernel brings its own nu and lengthscale; leave those arguments out.")
    if settings.solver == "statespace":
        raise ValueError(
            f"{option('solver', 'statespace')} needs the built-in kernel; with kernel=, use "
            f"{option('solver', 'auto')}."
        )
    return replace(settings, nu=nu)


def _for_known_noise(settings: Settings, lam_given: bool) -> Settings:
    """The noise ties λ to σ², which is then chosen by maximum likelihood."""
    if settings.lam != DEFAULT_RULE:
        raise ValueError(
            f"{option('noise_std')} already fixes the noise, as do noise_cov and Poisson counts, "
            f"so lam follows from it; leave {option('lam')} out."
        )
    if not settings.method.has_discrepancy:
        return settings
    if not lam_given:
        return replace(settings, lam="ml")
    # Not an error, since released programs pass this value.
    replaced = Diagnostic.warning(
        "lam_replaced",
        f"{option('lam', DEFAULT_RULE)} was not used: {option('noise_std')} or noise_cov fixes "
        f"the noise, so lam follows from it by maximum likelihood. Leave {option('lam')} out.",
    )
    return replace(settings, lam="ml", diagnostics=(replaced,))


def _lam(value: object) -> float | str:
    if isinstance(value, str):
        return as_choice(value, "lam", RULES + CRITERION_NAMES)
    return as_number(value, "lam", zero=True)


def _lengthscale(value: object) -> float | list[float] | str | None:
    if value is None:
        return None
    if isinstance(value, str):
        return as_choice(value, "lengthscale", ["learn"])
    values = as_tensor(value, "lengthscale")
    if values.ndim > 1 or not values.numel() or not bool((values > 0).all()):
        raise ValueError(
            f"lengthscale must be a positive number, or one for each input, but is {value!r}."
        )
    return values.tolist()


def _progress(value: object) -> bool | None:
    if value not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, but is {value!r}.")
    return None if value is None else bool(value)


_PARSERS = {
    "method": lambda value: METHODS[as_choice(value, "method", METHODS)],
    "nu": as_smoothness,
    "lengthscale": _lengthscale,
    "kernel": as_kernel,
    "active_dims": as_active_dims,
    "lam": _lam,
    "lam_z": lambda value: None if value is None else as_number(value, "lam_z"),
    "solver": lambda value: as_choice(value, "solver", SOLVERS),
    "starts": lambda value: None if value is None else as_count(value, "starts"),
    "seed": lambda value: as_count(value, "seed", least=0),
    "progress": _progress,
    "max_runs": lambda value: None if value is None else as_count(value, option("max_runs")),
}
