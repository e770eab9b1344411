"""A summary and its figures as one self-contained HTML page. Import this module only to draw."""

import base64
import io
import platform
from collections.abc import Sequence
from html import escape
from importlib.metadata import version

from matplotlib import pyplot
from matplotlib.figure import Figure

from torchko._utils.version import __version__
from torchko.results.summary import STYLE, Summary, summary_body

_IMAGE_DPI = 110  # two panels side by side then fill the page
_LIBRARIES = ("torch", "numpy", "scipy", "pandas")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #222 }
h2 { font-size: 1.15rem; margin-top: 1.8rem }
img { max-width: 100% }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6rem }
"""


def draw_offscreen() -> None:
    """Make later figures need no display."""
    pyplot.switch_backend("Agg")


def as_html(summary: Summary, figures: Sequence[Figure], command: str) -> str:
    """The page, with the `command` that made the result. The figures are closed."""
    title = escape(summary.title)
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}{STYLE}</style></head><body><h1>{title}</h1>",
        summary_body(summary),
        "<h2>Plots</h2>",
        *map(_image, figures),
        f"<h2>Command</h2><pre>{escape(command)}</pre>",
        f"<p>{_versions()}</p></body></html>",
    ]
    return "\n".join(lines)


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_IMAGE_DPI)
    pyplot.close(figure)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="Plots of the result" src="data:image/png;base64,{encoded}">'


def _versions() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return f"torchko {__version__}, Python {platform.python_version()}, {libraries}"
