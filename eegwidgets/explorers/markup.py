"""The HTML in explorers and reports. Every piece of text passes through `escape` here."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from eegwidgets.explorers.plan import Summary


def tag(name: str, words: str, kind: str = "") -> str:
    return f'<{name} class="{kind}">{escape(words)}</{name}>' if words else ""


def summary(found: Summary) -> str:
    numbers = " ".join(
        f'<span style="margin-right:1.6em;white-space:nowrap">{escape(name)} '
        f'<b style="font-size:1.25em">{escape(value)}</b></span>'
        for name, value in found.numbers.items()
    )
    return f'<div class="numbers">{numbers}</div>' + tag("p", found.sentence, "sentence")


def bullets(items: Iterable[str], kind: str = "") -> str:
    body = "".join(tag("li", item) for item in items)
    return f'<ul class="{kind}">{body}</ul>' if body else ""


def fold(title: str, body: str) -> str:
    return f"<details>{tag('summary', title)}{body}</details>" if body else tag("span", title)


def table(rows: Any) -> str:
    """A pandas table, or a mapping as two columns."""
    if isinstance(rows, Mapping):
        cell = '<td style="text-align:left;overflow-wrap:anywhere">{}</td>'.format
        body = (f"<tr>{cell(escape(str(k)))}{cell(escape(str(v)))}</tr>" for k, v in rows.items())
        return f"<table>{''.join(body)}</table>"
    return str(
        rows.to_html(index=False, border=0, na_rep="–", float_format="{:.4g}".format, max_rows=400)
    )


def progress(doing: str, fraction: float | None) -> str:
    value = "" if fraction is None else f' value="{fraction:.2f}"'
    return f"<progress{value}></progress> {escape(doing)}…" if doing else ""
