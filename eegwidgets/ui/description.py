"""An explorer's findings, figures, methods and provenance, as the sections of a report."""

import json
import platform
from html import escape
from typing import Any

import mne

from eegwidgets import __version__
from eegwidgets.core.errors import collected_warnings
from eegwidgets.core.files import checksum
from eegwidgets.core.results import versions
from eegwidgets.plots.marks import Chart
from eegwidgets.topics import TOPICS
from eegwidgets.ui import data_text, markup
from eegwidgets.ui.analysis import Analysis
from eegwidgets.ui.plan import Plan, Summary
from eegwidgets.ui.settings import to_text

_MOST_ROWS = 40  # A longer table is folded.


def findings(analysis: Analysis) -> str:
    _, summaries, warnings = _summaries(analysis)
    heading = markup.tag("h3", analysis.question) + markup.tag("p", data_text.label(analysis.data))
    return heading + "".join(map(markup.summary, summaries)) + _cautions(warnings)


def figures(analysis: Analysis) -> str:
    from eegwidgets.plots.printing import as_html

    plan, _, told = _summaries(analysis)
    parts, notes = [], dict[str, None]()
    for tab, rows in plan.tabs.items():
        with collected_warnings() as warnings:
            views = [
                analysis.evaluate([v.title, v.content, v.caption]) for row in rows for v in row
            ]
        parts += [markup.tag("h3", tab), _cautions([w for w in warnings if w not in told])]
        told += warnings
        if any(isinstance(content, Chart) for _, content, _ in views):
            with collected_warnings() as warnings:
                figure = analysis.figure(tab, captioned=False)
                parts.append(as_html(figure, f"The plots of the tab {tab}"))
            notes |= dict.fromkeys(warnings)
        for title, content, caption in views:
            if not isinstance(content, Chart):
                table = markup.table(content) if len(content) else markup.tag("p", "None.")
                if len(content) > _MOST_ROWS:
                    table = markup.fold(f"{len(content):,} rows", table)
                parts += [markup.tag("h4", title), table, markup.tag("p", caption)]
            elif caption:
                parts.append(f"<p>{markup.tag('b', f'{title}.')} {escape(caption)}</p>")
    return "".join(parts) + markup.bullets(list(notes)[:1])


def _summaries(analysis: Analysis) -> tuple[Plan, list[Summary], list[str]]:
    """The plan, its findings, and the warnings that they give."""
    with collected_warnings() as warnings:
        plan = analysis.plan()
        return plan, analysis.evaluate([*plan.headlines.values(), plan.summary]), warnings


def _cautions(warnings: list[str]) -> str:
    return markup.bullets(f"Caution: {warning}" for warning in warnings)


def methods(analysis: Analysis) -> str:
    with collected_warnings():
        sentences = [*data_text.methods(analysis.data), analysis.evaluate(analysis.plan().methods)]
    topic = TOPICS.get(analysis.key)
    sentences.append(
        f"The analysis used eegwidgets {__version__} and MNE-Python {mne.__version__}"
        + (f", and follows {topic.citation}." if topic else ".")
    )
    return markup.tag("p", " ".join(sentences)) + markup.tag("pre", analysis.code())


def provenance(analysis: Analysis) -> str:
    parts = [markup.tag("h3", "Input"), markup.tag("p", data_text.label(analysis.data))]
    parts.append(markup.bullets(data_text.notes(analysis.data)))
    parts.append(
        markup.table(
            {f"SHA-256 of {file.name}": checksum(file) for file in analysis.data.input_files()}
        )
    )
    settings = {name: to_text(value) or "–" for name, value in _settings_in_use(analysis).items()}
    software = json.loads(versions()) | {"Python": platform.python_version()}
    parts += [markup.tag("h3", "Settings"), markup.table(settings)]
    return "".join([*parts, markup.tag("h3", "Versions"), markup.table(software)])


SECTIONS = {"findings": findings, "figures": figures, "methods": methods, "provenance": provenance}


def _settings_in_use(analysis: Analysis) -> dict[str, Any]:
    """A recording's report does not list the simulation's settings, nor the other way round."""
    with collected_warnings():
        plan, folds = analysis.plan(), analysis.data.controls()
    controls = [*plan.controls, *plan.more, *folds["Prepare"], *folds["File"]]
    names = {"source", "rng"} if analysis.data.simulated else {"source", "rng", "path"}
    names |= {one if isinstance(one, str) else one.name for one in controls}
    return {name: value for name, value in analysis.values().items() if name in names}
