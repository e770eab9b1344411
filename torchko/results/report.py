"""A result with its checks and figures, as one self-contained HTML page. Import only to draw."""

import base64
import io
import platform
from collections.abc import Iterator
from html import escape
from importlib.metadata import version

import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from torch import Tensor

from torchko._utils.version import __version__
from torchko.inference.problem import Problem
from torchko.inference.uncertainty.reality import can_adapt
from torchko.results.export import Result, problem_of, summarise
from torchko.results.fit import Fit, settings_of, solution_of
from torchko.results.goodness import table_labels
from torchko.results.posterior import Posterior
from torchko.results.predicting import leave_one_out
from torchko.results.summary import STYLE, Summary, emulator_of, html_table, summary_body

_IMAGE_DPI = 110  # two panels side by side then fill the page
_LIBRARIES = ("torch", "numpy", "scipy", "pandas")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #222 }
h2 { font-size: 1.15rem; margin-top: 1.8rem }
figure { margin: 1.5rem 0 }
figcaption { font-size: .9rem; color: #555 }
img { max-width: 100% }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6rem }
"""


def render_page(result: Result, command: str, summary: Summary | None = None) -> str:
    """The page, with the `command` and by default the result's own summary."""
    pyplot.switch_backend("Agg")  # needs no display
    summary = summary or summarise(result)
    title = escape(summary.title)
    checks = [*_held_out_checks(result), *_emulator_checks(problem_of(result))]
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}{STYLE}</style></head><body><h1>{title}</h1>",
        summary_body(summary),
        *(['<h2>Checks</h2><div class="torchko">', *checks, "</div>"] if checks else []),
        "<h2>Plots</h2>",
        *(_figure(number, *pair) for number, pair in enumerate(_figures(result), start=1)),
        f"<h2>Command</h2><pre>{escape(command)}</pre>",
        f"<p>{_versions()}</p></body></html>",
    ]
    return "\n".join(lines)


def _is_adaptive(result: Fit) -> bool:
    """Wherever the data allow it, unless the fit was to have no discrepancy."""
    solution = solution_of(result)
    outputs = range(len(solution.outputs))
    has_discrepancy = settings_of(result).method.has_discrepancy
    return has_discrepancy and all(can_adapt(solution, k) for k in outputs)


def _figures(result: Result) -> Iterator[tuple[Figure, str]]:
    """Each with its caption."""
    shown = (
        "The data, the calibrated simulator and the {} prediction of reality, and beside them what "
        "the simulator misses. The 95% band leaves out the noise of a measurement unless the "
        "legend says otherwise."
    )
    if isinstance(result, Posterior):
        yield (
            result.plot_pairs(),
            "The posterior of each parameter and its prior, and of each pair.",
        )
        yield result.plot(), shown.format("posterior")
    elif _is_adaptive(result):
        flag = " To get this band from torchko predict, give --adaptive."
        yield result.plot(adaptive=True), shown.format("adaptive") + flag
    else:
        yield result.plot(), shown.format("default")
    if result.population:
        yield result.population.plot(), "Each group's random parameters, beside their population."


def _held_out_checks(result: Result) -> list[str]:
    """The leave-one-out score of each output, over all the groups of a table."""
    if not isinstance(result, Fit) or solution_of(result).dof <= 0:
        return []
    solution, adaptive = solution_of(result), _is_adaptive(result)
    by_label: dict[str, list[Tensor]] = {}
    for index, experiment in enumerate(solution.problem.experiments):
        dataset = experiment.dataset
        held_out = leave_one_out(solution, settings_of(result), index, adaptive)
        y = dataset.measured
        low, high = held_out.interval().reshape(*y.shape, 2).unbind(-1)
        scores = torch.stack([y - held_out.mean.reshape(y.shape), (low <= y) & (y <= high)])
        labels = dataset.output_labels if dataset.rows is None else table_labels(solution.problem)
        for column, label in enumerate(labels):
            by_label.setdefault(label, []).append(scores[:, ~y[:, column].isnan(), column])
    rows = [["output", "held-out RMSE", "within 95% interval"]]
    for label, parts in by_label.items():
        errors, is_inside = torch.cat(parts, 1)
        inside = f"{int(is_inside.sum()):,} of {len(errors):,}"
        rows.append([label, f"{errors.square().mean().sqrt():.4g}", inside])
    kind = "the adaptive prediction" if adaptive else "a prediction"
    text = (
        f"Each measurement is compared with {kind} from all the others, with the parameters held."
    )
    return [f"<p>{text}</p>", html_table(rows)]


def _emulator_checks(problem: Problem) -> list[str]:
    emulator = emulator_of(problem.experiments[0])
    if emulator is None:
        return []
    errors = torch.as_tensor(emulator.cv_error).reshape(-1).tolist()
    rows = [["output", "emulator's cross-validated error"]]
    rows += [[label, f"{error:.3g}"] for label, error in zip(table_labels(problem), errors)]
    text = (
        f"The emulator predicts each run from the others. {emulator.cv_coverage:.0%} of its errors "
        "lie within its own 95% intervals."
    )
    return [f"<p>{text}</p>", html_table(rows)]


def _figure(number: int, figure: Figure, caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_IMAGE_DPI)
    pyplot.close(figure)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    image = f'<img alt="Figure {number}" src="data:image/png;base64,{encoded}">'
    return f"<figure>{image}<figcaption>Figure {number}. {escape(caption)}</figcaption></figure>"


def _versions() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return f"torchko {__version__}, Python {platform.python_version()}, {libraries}"
