"""Pieces of HTML, for results that show themselves in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def html_image(source: str, description: str) -> str:
    return f'<img style="max-width: 100%" alt="{escape(description)}" src="{source}">'


def html_paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"
