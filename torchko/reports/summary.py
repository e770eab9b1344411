"""Results as text and as plain values."""

import math
import textwrap
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

from torch import Tensor

from torchko.core.problem import Problem
from torchko.estimation.advice import omissions, pressed
from torchko.models.emulator import Emulator
from torchko.sampling.chains import RUNS
from torchko.workflows.calibration import Calibration
from torchko.workflows.compare import Methods
from torchko.workflows.draws import Draws

_TITLES = {"ko": "Kennedy-O'Hagan", "ls": "Least-squares", "l2": "L2", "sgasp": "S-GaSP", "orthogonal": "Orthogonal"}


@dataclass(frozen=True)
class Outline:
    """What every summary has, whether it becomes text or a page. The first of `rows` is the heading."""

    title: str
    rows: list[list[str]]
    details: list[str]
    remarks: list[tuple[str, str]]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows)]
        table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in self.rows]
        wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
        remarks = [wrapper.fill(f"{kind}: {text}") for kind, text in self.remarks]
        return "\n".join([self.title, "", *table, "", *self.details, *remarks]).rstrip()


@singledispatch
def outline(result: Any) -> Outline:
    raise NotImplementedError


def _remarks(**kinds: Any) -> list[tuple[str, str]]:
    return [(kind, text) for kind, texts in kinds.items() for text in texts]


def _emulators(problem: Problem) -> list[str]:
    emulators = [study.emulator for study in problem.studies if isinstance(study.emulator, Emulator)]
    errors = [error for each in emulators if each._runs for error in each._runs.errors if error]
    return [*map(repr, emulators), *(f"the first run to fail: {error}" for error in errors[:1])]


def _cells(value: float, error: float, ends: list[float], least: int = 7) -> tuple[str, str]:
    """A value and its interval, with digits enough to tell them apart."""
    needed = 3 + math.log10(abs(value) / error) if value and 0 < error < math.inf else 0
    digits = min(max(least, math.ceil(needed)), 13)
    return f"{value:.{digits}g}", f"[{ends[0]:.{digits - 1}g}, {ends[1]:.{digits - 1}g}]"


def _parameter_rows(result: Any, least: int = 7) -> list[list[str]]:
    rows = []
    for (name, value), error, ends in zip(result.params.items(), result.stderr.tolist(), result.interval().tolist()):
        estimate, interval = _cells(value, error, ends, least)
        rows.append([name, estimate, f"{error:.4g}", interval])
    return rows


@outline.register
def _(fit: Calibration) -> Outline:
    estimate, settings, details = fit._estimate, fit._settings, []
    for block, variance, label in zip(estimate.blocks, estimate.noise_variances, estimate.problem.labels):
        line = f"{label}: " * (len(estimate.blocks) > 1) + f"noise std {variance**0.5:.4g}"
        line += " (given)" * bool(block.known_scale)
        if fit.method != "ls":
            lengths = ", ".join(f"{value:.4g}" for value in block.covariance.lengthscale.tolist())
            rule = f" ({settings.lam})" if isinstance(settings.lam, str) else ""
            line += f"; Matern nu {settings.nu:g}, lengthscale {lengths}, "
            line += f"lam {block.nugget / block.data.count:.4g}{rule}; {block.solver}"
        details.append(line)
    details += _emulators(estimate.problem)
    if fit.emulator:
        details.append(f"the emulator's error makes up to {estimate.emulated_share:.0%} of a parameter's variance")
    if estimate.solver_error:
        details.append(f"the approximation moves theta by at most about {estimate.solver_error:.1g} standard errors")
    details.append(f"log-likelihood {fit.log_likelihood:.6g}; {'converged' if fit.converged else 'NOT converged'}")
    return Outline(
        f"{_TITLES.get(fit.method, fit.method)} calibration of {estimate.problem.count:,} observations",
        [["parameter", "estimate", "std. error", "95% interval"], *_parameter_rows(fit)],
        details,
        _remarks(Warning=fit.warnings, Note=fit._notes),
    )


@outline.register
def _(draws: Draws) -> Outline:
    problem, details = draws._problem, []
    rows = [["parameter", "mean", "std. dev.", "95% interval", "median", "ESS", "R-hat"]]
    for row, median, ess, rhat in zip(
        _parameter_rows(draws, least=4), draws.theta.median(0).values, draws.ess, draws.rhat
    ):
        rows.append([*row, f"{median:.5g}", f"{ess:.0f}", f"{rhat:.3f}"])
    named = {"noise std": draws.noise_std, "lengthscale": draws.lengthscale, "lam": draws.lam}
    for k, label in enumerate(problem.labels):
        medians = {
            name: values.median(0).values.reshape(len(problem.labels), -1)[k].tolist()
            for name, values in named.items()
            if values is not None
        }
        texts = [f"{name} {', '.join(f'{value:.3g}' for value in values)}" for name, values in medians.items()]
        details.append(f"{label}: " * (len(problem.labels) > 1) + "median " + "; ".join(texts))
    details += _emulators(problem)
    details.append(
        f"{len(draws.theta):,} draws from {RUNS} runs; {'converged' if draws.converged else 'NOT converged'}"
    )
    title = f"{_TITLES[draws.method]} posterior from {problem.count:,} observations"
    return Outline(
        title,
        rows,
        details,
        _remarks(
            Warning=draws.warnings, Note=omissions(problem) + pressed(problem.parameters, draws.theta.cpu().numpy())
        ),
    )


@outline.register
def _(methods: Methods) -> Outline:
    problem = next(iter(methods.fits.values()))._problem
    errors = ["CV error" + f" of {label}" * (len(problem.labels) > 1) for label in problem.labels]
    rows = [["method", *(f"{name} [95% interval]" for name in problem.parameters.names), *errors]]
    for method, fit in methods.fits.items():
        cells = [f"{row[1]} {row[3]}" for row in _parameter_rows(fit, least=5)]
        rows.append([method, *cells, *(f"{error:.4g}" for error in methods._errors(method))])
    remarks = _remarks(Refused=methods.refused.values(), Warning=methods.warnings)
    return Outline(f"Methods compared on {problem.count:,} observations", rows, [], remarks)


def finite(value: Any) -> Any:
    """Plain values for JSON, which has no inf or NaN: those become None."""
    value = value.tolist() if isinstance(value, Tensor) else value
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_plain(result: Any) -> dict[str, Any]:
    names = list(result.params)
    plain = {"params": result.params, "stderr": dict(zip(names, result.stderr))}
    plain |= {"interval": dict(zip(names, result.interval(0.95))), "level": 0.95, "n": result._problem.count}
    plain |= {name: getattr(result, name) for name in ("method", "converged", "warnings")}
    if isinstance(result, Draws):
        by_name = {"median": result.theta.median(0).values, "ess": result.ess, "rhat": result.rhat}
        plain |= {key: dict(zip(names, values)) for key, values in by_name.items()} | {"draws": len(result.theta)}
    else:
        for name in ("solver", "cov", "lam", "lengthscale", "noise_std", "log_likelihood"):
            plain[name] = getattr(result, name)
    if isinstance(emulator := result._problem.studies[0].emulator, Emulator):
        plain["emulator"] = {name: getattr(emulator, name) for name in ("cv_error", "cv_coverage", "dropped")}
    return finite(plain | {"notes": [text for kind, text in outline(result).remarks if kind == "Note"]})
