"""The report's pieces of HTML. All text is escaped here, and figures are embedded."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

_DOTS_PER_INCH = 160
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin-top: 2.4rem; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1rem; }
p, figcaption { max-width: 46rem; }
figure { margin: 1.5rem 0; break-inside: avoid; }
figcaption { font-size: .9rem; color: #444; }
img { max-width: 100%; height: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e2e2e2; text-align: right; }
tr > :first-child, .data tr > :last-child { text-align: left; }
.data tbody th { font-weight: normal; }
.data thead th { white-space: nowrap; position: sticky; top: 0; background: #f2f2f2; }
summary { cursor: pointer; margin: .5rem 0; }
.absent { background: #fff4e0; padding: .5rem .8rem; }
@media print { nav { display: none; } .data thead th { position: static; } }
"""


def document(title: str, sections: Mapping[str, str]) -> str:
    links = "".join(f'<a href="#{heading.lower()}">{heading}</a>' for heading in sections)
    body = "\n".join(
        f'<section id="{heading.lower()}">\n<h2>{heading}</h2>\n{content}\n</section>'
        for heading, content in sections.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<link rel="icon" href="data:,">
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
<nav>{links}</nav>
{body}
</body>
</html>
"""


def picture(figure: Any, caption: str) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    titles = escape("; ".join(" ".join(ax.get_title().split()) for ax in figure.axes))
    return (
        f'<figure><img src="{source}" width="{figure.get_figwidth() * 100:.0f}" alt="{titles}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in headings)
    body = "\n".join(
        f'<tr><th scope="row">{escape(first)}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        + "</tr>"
        for first, *rest in rows
    )
    return f'<table class="data"><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>'


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def notice(text: str) -> str:
    """A paragraph that says what the report lacks."""
    return f'<p class="absent">{escape(text)}</p>'


def folded(label: str, content: str) -> str:
    return f"<details><summary>{escape(label)}</summary>{content}</details>"
