"""A result as one self-contained HTML page."""

import base64
import io
import platform
from html import escape
from importlib.metadata import version
from typing import Any

from matplotlib import pyplot

from torchko import __version__
from torchko.reports import summary

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
table { border-collapse: collapse } th, td { padding: .3rem .9rem; border-bottom: 1px solid #ccc; text-align: right }
th:first-child, td:first-child { text-align: left; padding-left: 0 } h2 { font-size: 1.15rem; margin-top: 1.8rem }
.Warning, .Note { padding: .5rem .8rem; border-left: 4px solid #d97706; background: #fff7e6 }
.Note { border-color: #2563eb; background: #eef4ff } img { max-width: 100% }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6rem }
"""


def _image(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    pyplot.close(figure)
    return f'<img alt="Plots of the result" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def render(result: Any, command: str) -> str:
    pyplot.switch_backend("Agg")
    parts = summary.outline(result)
    rows = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * len(parts.rows)], parts.rows)
    ]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "scipy", "pandas"))
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(parts.title)}</title><style>{_STYLE}</style></head><body><h1>{escape(parts.title)}</h1>",
            f"<table>{''.join(rows)}</table>",
            *(f'<p class="{kind}"><b>{kind}:</b> {escape(text)}</p>' for kind, text in parts.remarks),
            f"<p>{'<br>'.join(map(escape, parts.details))}</p>",
            "<h2>Plots</h2>",
            *map(_image, result._figures()),
            f"<h2>Command</h2><pre>{escape(command)}</pre>",
            f"<p>torchko {__version__}, Python {platform.python_version()}, {libraries}</p></body></html>",
        ]
    )
