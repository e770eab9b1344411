"""Results as tables of text or HTML, with the digits that their errors justify."""

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko.emulation.emulator import Emulator, runs_of
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.model.data.observations import pools_of
from torchko.model.kernels.base import describe_kernel
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.results import goodness
from torchko.results.estimates import Estimates
from torchko.results.population import spreads_of
from torchko.sampling.sample import PosteriorSample

_TEXT_WIDTH = 100  # fits a terminal or a notebook's cell
_FIT_DIGITS = 7  # enough to check an estimate against another program's
_COMPARISON_DIGITS = 5  # fewer, since all parameters share a line
_STRONG_CORRELATION = 0.8  # knowing one parameter would then all but halve the other's error
_MOST_CORRELATIONS = 5  # a field has hundreds

_DIGITS_OF_ERROR = 3  # a number is shown this far into its standard error
_MOST_DIGITS = 15  # further ones are rounding
_PLAIN_DIGITS = 6  # where there is no error to go by
_SMALLEST_PLAIN = 1e-4  # as in Python's own format, smaller numbers get an exponent ...
_LARGEST_PLAIN = 1e6  # ... and so do larger ones, unless all their digits count

STYLE = """
.torchko { overflow-x: auto }
.torchko table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5em 0 }
.torchko th, .torchko td { padding: .25em .8em; border-bottom: 1px solid #8886; white-space: pre;
                           text-align: right }
.torchko table tr > :first-child { text-align: left }
.torchko .Warning, .torchko .Note, .torchko .Refused {
    max-width: 60em; padding: .4em .8em; border-left: 4px solid #888; background: #8888881a }
.torchko .Warning { border-color: #d97706; background: #d977061a }
.torchko .Note { border-color: #2563eb; background: #2563eb1a }
"""
"""It touches nothing else in a notebook, and its colours are translucent, to suit dark themes."""

_NO_MATHS = "tex2jax_ignore mathjax_ignore"  # or a notebook would typeset names that hold a $


@dataclass(frozen=True)
class Summary:
    """What a result says of itself, whether that becomes text or a page.

    Attributes:
        rows: The cells of a table, of which the first row is the heading.
        details: Lines that follow the table.
        refusals: Why each method that is missing from a comparison does not apply.
    """

    title: str
    rows: list[list[str]]
    details: list[str]
    diagnostics: Sequence[Diagnostic]
    refusals: Sequence[str] = ()

    def messages(self) -> list[tuple[str, str]]:
        """Each refusal and diagnostic after its heading: "Refused", "Warning" or "Note"."""
        refused = [("Refused", reason) for reason in self.refusals]
        found = [(item.severity.capitalize(), item.message) for item in self.diagnostics]
        return refused + found

    def __str__(self) -> str:
        wrapper = textwrap.TextWrapper(_TEXT_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        messages = [wrapper.fill(f"{heading}: {text}") for heading, text in self.messages()]
        lines = [self.title, "", *_aligned(self.rows), "", *self.details, *messages]
        return "\n".join(lines).rstrip()


def _aligned(rows: list[list[str]]) -> list[str]:
    """The first column to the left, and the others to the right."""
    name_width, *widths = (max(map(len, column)) for column in zip(*rows))
    lines = []
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths)]
        lines.append("  ".join([name.ljust(name_width), *padded]).rstrip())
    return lines


def parameter_rows(
    params: Mapping[str, float],
    stderr: Tensor,
    interval: Tensor,
    least_digits: int = _FIT_DIGITS,
    fixed: Collection[str] = (),
) -> list[list[str]]:
    """For each parameter the cells of its name, estimate, error and interval."""
    rows = []
    columns = zip(params, params.values(), stderr.tolist(), interval.tolist())
    for name, value, error, (low, high) in columns:
        if name in fixed:
            rows.append([name, in_full(value), "fixed", ""])
            continue
        limits = f"[{to_error(low, error)}, {to_error(high, error)}]"
        estimate = without_trailing_zeros(to_error(value, error, least_digits))
        rows.append([name, estimate, f"{error:.4g}", limits])
    return rows


def describe_parameters(parameters: ParameterSet, corr: Tensor) -> list[str]:
    """Lines for the strong correlations, and for the parameters on the log scale."""
    names = parameters.names
    values = corr.cpu().numpy()
    sizes = np.abs(np.triu(values, 1))
    strong = np.argwhere(sizes >= _STRONG_CORRELATION)
    order = np.argsort(-sizes[strong[:, 0], strong[:, 1]], kind="stable")
    lines = [
        f"correlation of {names[i]} and {names[j]}: {near_one(values[i, j])}"
        for i, j in strong[order[:_MOST_CORRELATIONS]]
    ]
    if len(strong) > len(lines):
        lines.append(f"further strong correlations: {len(strong) - len(lines):,}")
    if parameters.free.logarithmic:
        lines.append(f"on the log scale: {parameters.free.names_where(parameters.free.log)}")
    return lines


def _solution_rows(solution: Solution, least_digits: int) -> list[list[str]]:
    estimates = Estimates(solution)
    return parameter_rows(
        estimates.params,
        estimates.stderr,
        estimates.interval(),
        least_digits,
        solution.problem.parameters.fixed,
    )


def describe_convergence(converged: bool) -> str:
    return "converged" if converged else "NOT converged"


def summarise_fit(
    solution: Solution, settings: Settings, diagnostics: Sequence[Diagnostic]
) -> Summary:
    """The summary of a fit. Its `diagnostics` are passed in, since the notes are costly."""
    heading = ["parameter", "estimate", "std. error", "95% interval"]
    return Summary(
        title=f"{settings.method.title} calibration of {solution.problem.count:,} observations",
        rows=[heading, *_solution_rows(solution, _FIT_DIGITS)],
        details=_fit_details(solution, settings),
        diagnostics=diagnostics,
    )


def _fit_details(solution: Solution, settings: Settings) -> list[str]:
    problem = solution.problem
    details = []
    if len(solution.theta):
        details.append(f"intervals are for {settings.method.target}")
    details += describe_parameters(problem.parameters, Estimates(solution).corr)
    details += describe_groups(solution)
    details += _describe_priors(problem.parameters)
    details += _describe_outputs(solution, settings)
    details += _describe_residuals(solution, settings)
    details += describe_emulators(problem)
    if emulator_of(problem.experiments[0]) is not None:
        share = solution.emulator_share
        details.append(f"the emulator's error makes up to {share:.0%} of a parameter's variance")
    if solution.solver_error:
        details.append(
            "the approximation moves theta by at most about "
            f"{solution.solver_error:.1g} standard errors"
        )
    convergence = describe_convergence(solution.converged)
    aic = goodness.aic(solution, settings)
    bic = goodness.bic(solution, settings)
    log_likelihood = goodness.log_likelihood(solution)
    criteria = f"log-likelihood {log_likelihood:.2f}, AIC {aic:.2f}, BIC {bic:.2f}"
    details.append(f"{criteria}; {convergence}")
    return details


def describe_groups(result: Solution | PosteriorSample) -> list[str]:
    """A line for each population, and one for a shared discrepancy."""
    lines = [
        f"population of {name}: mean {to_error(mean, stderr)} +/- {stderr:.4g}, std {std:.4g}"
        for name, (mean, std, stderr) in spreads_of(result).items()
    ]
    sharing = result.problem.experiments[0].dataset.sharing
    return lines + ([f"{len(sharing.labels):,} groups share the discrepancy"] if sharing else [])


def _describe_priors(parameters: ParameterSet) -> list[str]:
    if parameters.penalty is None or (parameters.effects and not parameters.penalty.descriptions):
        return []
    lines = [f"prior of {name}: {text}" for name, text in parameters.penalty.descriptions.items()]
    return [*lines, "the estimate is the posterior mode"]


def _describe_outputs(solution: Solution, settings: Settings) -> list[str]:
    """The noise and the discrepancy of each output. Groups that share their noise count as one."""
    problem = solution.problem
    labels = problem.labels
    if not settings.method.has_discrepancy:
        labels = goodness.table_labels(problem)
    stds = goodness.noise_stds(solution)
    lines = []
    for label, (k, *_) in zip(labels, pools_of(problem.data, settings.method.has_discrepancy)):
        prefix = f"{label}: " if len(labels) > 1 else ""
        experiment, column = problem.columns[k]
        source = " (given)" if experiment.noise.known else ""
        scale = " in log y" if experiment.dataset.is_log else ""
        size = f"noise std {stds[k]:.4g}{scale}{source}"
        lines.append(prefix + experiment.noise.describe(column, size))
        if settings.method.has_discrepancy:
            lines.append(prefix + _describe_discrepancy(solution.outputs[k], settings))
    return lines


def _describe_discrepancy(output: OutputLikelihood, settings: Settings) -> str:
    kernel = describe_kernel(output.covariance.kernel)
    lam = f"lam {output.nugget / output.data.count:.4g}"
    if isinstance(settings.lam, str):
        lam += f" ({settings.lam})"
    return f"discrepancy: {kernel}, {lam}; {output.solver}"


def _describe_residuals(solution: Solution, settings: Settings) -> list[str]:
    """RMSE and R² of each output, and χ² of all. None of them counts the discrepancy."""
    scope = " (simulator alone)" if settings.method.has_discrepancy else ""
    tables = goodness.residual_tables(solution)
    outputs = [row for table in tables for row in zip(table.labels, table.rmse, table.r_squared)]
    lines = []
    for label, rmse, r_squared in outputs:
        prefix = f"{label}: " if len(outputs) > 1 else ""
        explained = "" if math.isnan(r_squared) else f", R-squared {near_one(r_squared)}"
        lines.append(f"{prefix}RMSE {rmse:.4g}{explained}{scope}")
    chi_square = goodness.chi_square(solution)
    if chi_square is not None:
        dof = round(solution.problem.count - solution.parameter_count, 1)
        lines.append(f"chi-square {chi_square:.6g} on {in_full(dof)} degrees of freedom{scope}")
    return lines


def summarise_comparison(
    solutions: Mapping[str, Solution],
    cv_errors: Mapping[str, Sequence[float]],
    refusals: Sequence[str],
    diagnostics: Sequence[Diagnostic],
) -> Summary:
    """A row for each method, with its estimates and the cross-validated error of each output."""
    problem = next(iter(solutions.values())).problem
    parameter_headings = [f"{name} [95% interval]" for name in problem.parameters.names]
    error_headings = ["CV error"]
    labels = goodness.table_labels(problem)
    if len(labels) > 1:
        error_headings = [f"CV error of {label}" for label in labels]

    rows = [["method", *parameter_headings, *error_headings]]
    for method, solution in solutions.items():
        parameters = _solution_rows(solution, _COMPARISON_DIGITS)
        estimates = [f"{value} {interval or '(fixed)'}" for _, value, _, interval in parameters]
        errors = [f"{error:.4g}" for error in cv_errors[method]]
        rows.append([method, *estimates, *errors])
    title = f"Methods compared on {problem.count:,} observations"
    return Summary(title, rows, [], diagnostics, refusals)


def to_error(value: float, error: float, least: int = _DIGITS_OF_ERROR) -> str:
    """`value` down to the third digit of `error`, and with at least `least` digits."""
    if value == 0 or not math.isfinite(value) or not 0 < error < math.inf:
        return f"{value:.{max(least, _PLAIN_DIGITS)}g}"
    exponent = math.floor(math.log10(abs(value)))
    needed = _DIGITS_OF_ERROR + exponent - math.floor(math.log10(error))
    digits = min(max(least, needed), _MOST_DIGITS)
    decimals = digits - 1 - exponent
    if abs(value) < _SMALLEST_PLAIN or (decimals < 0 and abs(value) >= _LARGEST_PLAIN):
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(decimals, 0)}f}"


def without_trailing_zeros(number: str) -> str:
    mantissa, letter, exponent = number.partition("e")
    if "." in mantissa:
        mantissa = mantissa.rstrip("0").removesuffix(".")
    return mantissa + letter + exponent


def in_full(value: float) -> str:
    """A number that has no error, as its user wrote it."""
    return f"{value:.{_MOST_DIGITS}g}"


def near_one(value: float) -> str:
    """A correlation or R², with enough decimals to tell it from ±1."""
    gap = abs(1 - abs(value))
    if not 0 < gap < 1:
        return f"{value:.{_DIGITS_OF_ERROR}g}"
    decimals = min(max(_DIGITS_OF_ERROR, 1 - math.floor(math.log10(gap))), _PLAIN_DIGITS + 2)
    return f"{value:.{decimals}f}"


def emulator_of(experiment: PreparedExperiment) -> Emulator | None:
    """The experiment's simulator, if it is an emulator."""
    function = experiment.simulator.function
    return function if isinstance(function, Emulator) else None


def describe_emulators(problem: Problem) -> list[str]:
    """For a summary: a line for each emulator, and one for the first run that failed."""
    lines = []
    failures: list[str] = []
    for experiment in problem.experiments:
        emulator = emulator_of(experiment)
        if emulator is None:
            continue
        lines.append(repr(emulator))
        runs = runs_of(emulator)
        if runs is not None:
            failures += [error for error in runs.errors if error]
    if failures:
        lines.append(f"the first run to fail: {failures[0]}")
    return lines


def notebook_html(summary: Summary) -> str:
    title = f"<p><b>{escape(summary.title)}</b></p>"
    return f'<div class="{_NO_MATHS}"><style>{STYLE}</style>{title}\n{summary_body(summary)}</div>'


def summary_body(summary: Summary) -> str:
    """The table, the messages and the details, for a document that has `STYLE`."""
    messages = [
        f'<p class="{heading}"><b>{heading}:</b> {escape(text)}</p>'
        for heading, text in summary.messages()
    ]
    details = f"<p>{'<br>'.join(map(escape, summary.details))}</p>"
    return "\n".join(
        ['<div class="torchko">', html_table(summary.rows), *messages, details, "</div>"]
    )


def html_table(rows: list[list[str]]) -> str:
    heading = _row(rows[0], "th")
    body = "".join(_row(cells, "td") for cells in rows[1:])
    return f"<table><thead>{heading}</thead><tbody>{body}</tbody></table>"


def _row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
