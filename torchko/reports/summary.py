"""Results as text."""

import textwrap
from collections.abc import Sequence

from torchko.workflows.calibration import Calibration
from torchko.workflows.compare import Methods

TITLES = {
    "ko": "Kennedy-O'Hagan calibration",
    "ls": "Least-squares calibration",
    "l2": "L2 calibration",
    "sgasp": "S-GaSP calibration",
    "orthogonal": "Orthogonal calibration",
}


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align a table: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))])
        for row in rows
    ]


def remarks(label: str, texts: Sequence[str]) -> list[str]:
    return [textwrap.fill(f"{label}: {text}", 100, subsequent_indent="  ") for text in texts]


def describe_fit(fit: Calibration) -> str:
    estimate, settings = fit._estimate, fit._settings
    rows = [["parameter", "estimate", "std. error", "95% interval"]]
    for (name, value), error, (low, high) in zip(fit.params.items(), fit.stderr.tolist(), fit.interval().tolist()):
        rows.append([name, f"{value:.7g}", f"{error:.4g}", f"[{low:.6g}, {high:.6g}]"])
    lines = [f"{TITLES[fit.method]} of {estimate.problem.count:,} observations", "", *columns(rows), ""]
    for block, variance, label in zip(estimate.blocks, estimate.noise_variances, estimate.problem.labels):
        line = f"{label}: " * (len(estimate.blocks) > 1) + f"noise std {variance**0.5:.4g}"
        line += " (given)" * bool(block.known_scale)
        if fit.method != "ls":
            lengths = ", ".join(f"{value:.4g}" for value in block.covariance.lengthscale.tolist())
            rule = f" ({settings.lam})" if isinstance(settings.lam, str) else ""
            line += f"; Matern nu {settings.nu:g}, lengthscale {lengths}, "
            line += f"lam {block.nugget / block.data.count:.4g}{rule}; {block.solver}"
        lines.append(line)
    if estimate.solver_error:
        lines.append(f"the approximation moves theta by at most about {estimate.solver_error:.1g} standard errors")
    lines.append(f"log-likelihood {fit.log_likelihood:.6g}; {'converged' if fit.converged else 'NOT converged'}")
    return "\n".join(lines + remarks("Warning", fit.warnings) + remarks("Note", fit._notes))


def describe_comparison(methods: Methods) -> str:
    problem = next(iter(methods.fits.values()))._estimate.problem
    errors = ["CV error" + f" of {label}" * (len(problem.labels) > 1) for label in problem.labels]
    rows = [["method", *(f"{name} [95% interval]" for name in problem.parameters.names), *errors]]
    for method, fit in methods.fits.items():
        cells = [
            f"{v:.5g} [{low:.4g}, {high:.4g}]" for v, (low, high) in zip(fit.theta.tolist(), fit.interval().tolist())
        ]
        rows.append([method, *cells, *(f"{error:.4g}" for error in methods._errors(method))])
    return "\n".join(
        columns(rows) + remarks("Refused", list(methods.refused.values())) + remarks("Warning", methods.warnings)
    )
