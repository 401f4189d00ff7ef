"""Small pieces of HTML. Everything that a user named is escaped here."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any


def notes(texts: Iterable[str]) -> str:
    return "".join(f'<p class="note">{escape(text)}</p>' for text in texts)


def summary_table(title: str, facts: Mapping[str, str], remarks: Iterable[str] = ()) -> str:
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in facts.items()
    )
    heading = f"<p><strong>{escape(title)}</strong></p>" if title else ""
    return f'{heading}<table class="facts">{rows}</table>{notes(remarks)}'


def plain_table(frame: Any) -> str:
    """A small table of text, with its index as the rows' headings."""
    head = "".join(f"<th>{escape(str(name))}</th>" for name in ["", *frame.columns])
    body = "".join(
        f"<tr><th>{escape(str(label))}</th>{''.join(map(_cell, row))}</tr>"
        for label, *row in frame.itertuples()
    )
    table = f'<table class="figures"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div class="wide">{table}</div>'


def _cell(text: str) -> str:
    return f"<td>{escape(text)}</td>"
