"""A self-contained HTML page. What these functions take as text is escaped, and what they return is HTML."""

import base64
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from risctl.cli import plots
from risctl.cli.terminal import without_controls
from risctl.files.output import replacing

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
h1, p, td:last-child { overflow-wrap: anywhere } h2 { margin-top: 2rem } img { max-width: 100%; display: block }
td, th { padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #ddd; text-align: left }
table { border-collapse: collapse } td { vertical-align: top }
@media (min-width: 40rem) { td:not(:last-child) { white-space: nowrap } }
"""


def write_page(path: Path, title: str, sections: Mapping[str, str]) -> None:
    """`sections` has the HTML under each heading. An empty one is left out."""
    body = "".join(f"<h2>{escape(heading)}</h2>\n{content}\n" for heading, content in sections.items() if content)
    page = (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>\n'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>\n'
        f"<h1>{escape(title)}</h1>\n{body}</html>\n"
    )
    with replacing(path) as draft:
        draft.write_text(without_controls(page), encoding="utf-8", errors="replace")


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>" if cells else ""

    return f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def image(figure: plots.Figure, description: str) -> str:
    """With a link that saves it as SVG, for a paper."""
    plots.render(figure, svg := io.BytesIO())
    data = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    name = "-".join(re.findall(r"\w+", description))
    return (
        f'<p><img alt="{escape(description)}" src="{data}"><a download="{name}.svg" href="{data}">Save as SVG</a></p>'
    )
