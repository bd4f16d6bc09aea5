"""An explorer's findings, figures, methods and provenance, as the sections of a report."""

import json
import platform
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from eegwidgets import __version__
from eegwidgets.core.errors import collected_warnings
from eegwidgets.core.files import checksum
from eegwidgets.core.papers import PAPERS
from eegwidgets.core.results import versions
from eegwidgets.explorers import markup
from eegwidgets.explorers.settings import to_text
from eegwidgets.explorers.source import EXAMPLE
from eegwidgets.plots.marks import Chart
from eegwidgets.recordings.reading import files_of

if TYPE_CHECKING:
    from eegwidgets.explorers.base import Explorer


def findings(explorer: "Explorer") -> str:
    with collected_warnings() as warnings:
        summary = explorer._peek(explorer._plan().summary)
    heading = markup.tag("h3", explorer._QUESTION) + markup.tag("p", explorer._data_label())
    return heading + markup.summary(summary) + markup.bullets(f"Caution: {w}" for w in warnings)


def figures(explorer: "Explorer") -> str:
    from eegwidgets.plots.printing import as_html

    parts = []
    for tab, rows in explorer._whole_plan().tabs.items():
        with collected_warnings():
            views = [explorer._peek([v.title, v.content, v.caption]) for row in rows for v in row]
            parts.append(markup.tag("h3", tab))
            if any(isinstance(content, Chart) for _, content, _ in views):
                parts.append(as_html(explorer.figure(tab=tab), f"The plots of the tab {tab}"))
        for title, content, caption in views:
            if not isinstance(content, Chart):
                parts += [markup.tag("h4", title), markup.table(content)]
            parts.append(markup.tag("p", caption and f"{title}: {caption}"))
    return "".join(parts)


def methods(explorer: "Explorer") -> str:
    with collected_warnings():
        sentences = [*_preparation(explorer), explorer._peek(explorer._plan().methods)]
    sentences.append(
        f"The analysis used eegwidgets {__version__} and MNE-Python {mne.__version__}, and follows "
        f"{PAPERS[explorer._KEY].citation}."
    )
    return markup.tag("p", " ".join(sentences)) + markup.tag("pre", explorer.code())


def provenance(explorer: "Explorer") -> str:
    parts = [markup.tag("h3", "Input"), markup.tag("p", explorer._data_label())]
    parts.append(markup.bullets(explorer._reading()))
    parts.append(
        markup.table({f"SHA-256 of {file.name}": checksum(file) for file in _inputs(explorer)})
    )
    settings = {name: to_text(value) or "–" for name, value in explorer._settings().items()}
    software = json.loads(versions()) | {"Python": platform.python_version()}
    parts += [markup.tag("h3", "Settings"), markup.table(settings)]
    return "".join([*parts, markup.tag("h3", "Versions"), markup.table(software)])


SECTIONS = {section.__name__: section for section in (findings, figures, methods, provenance)}


def _inputs(explorer: "Explorer") -> list[Path]:
    paths = [] if explorer._simulated else [getattr(explorer, name) for name in explorer._PATHS]
    found: list[Any] = []
    for path in filter(None, paths):
        if path.startswith(EXAMPLE):
            found += filter(None, explorer._peek(explorer._read(path)).filenames)
        else:
            found += [*files_of(explorer._allowed(path)), *filter(None, [explorer._sidecar(path)])]
    return [Path(file) for file in found]


def _preparation(explorer: "Explorer") -> list[str]:
    if explorer._simulated:
        return ["The data were simulated."]
    steps = []
    if explorer._sidecar(explorer.path):
        steps.append("the preparation saved beside the recording was applied")
    if explorer.bads:
        steps.append(f"{to_text(explorer.bads)} were marked as bad")
    if explorer.bad_spans:
        steps.append(f"the stretches {to_text(explorer.bad_spans)} s were left out")
    if explorer.stretch:
        steps.append("the time from {:g} to {:g} s was kept".format(*explorer.stretch))
    for edge, kind in zip(explorer.band or (), ("high", "low"), strict=False):
        steps += (
            [f"the EEG was {kind}-pass filtered at {edge:g} Hz (zero-phase FIR)"] if edge else []
        )
    if explorer.notch:
        steps.append(f"{explorer.notch} Hz and its harmonics were notched out")
    if explorer.reference:
        to = "the average" if explorer.reference == ["average"] else to_text(explorer.reference)
        steps.append(f"the EEG was re-referenced to {to}")
    return [f"Before analysis, {'; '.join(steps)}."] if steps else []
