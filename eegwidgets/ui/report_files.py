"""One report: the template notebook run by papermill, its page, and its result."""

import contextlib
import html
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import pandas as pd

import eegwidgets
from eegwidgets.core.errors import InputError, listed
from eegwidgets.core.files import atomic_write, reserved_path
from eegwidgets.recordings.history import save_with_history
from eegwidgets.ui.analysis import Analysis
from eegwidgets.ui.notebooks import notebook_folder, run_notebook, standalone_page

_BESIDE_THE_PAGE = (".ipynb", ".nc", "_raw.fif", "_epo.fif")


class Written(NamedTuple):
    page: Path  # the notebook and the result lie beside it, under the same name
    measures: pd.DataFrame
    cautions: Sequence[str] = ()  # as the report's findings give them


def write_report(
    analysis: Analysis, folder: Path, name: str | None = None, heading: str = ""
) -> Written:
    """Report on an explorer's present settings, under `name` or the next free name after it.

    The files appear together or not at all, and the page last. `heading` is HTML for its top.
    """
    import nbformat  # It takes 20 MB, which an explorer need not.

    name = (name or f"{analysis.data.stem()}-{analysis.key}").encode()[:180].decode(errors="ignore")
    if analysis.own.function:
        raise InputError(
            "A report runs on its own, without your function. Save the figure instead."
        )
    settings = analysis.data.stored_settings()
    with (
        _no_empty_folder(folder),
        reserved_path(folder / f"{name}.html", also=_BESIDE_THE_PAGE) as free,
        atomic_write(free) as page,
    ):
        stem, recording = free.stem, settings.pop("path", "")
        if in_memory := not (analysis.data.simulated or recording):
            recording = _saved_copy(analysis.data.given, page.parent, stem)
        parameters = {
            "explorer": analysis.key,
            "explorer_class": _import_name(type(analysis.settings)),
            "recording": recording,
            "result_file": f"{stem}.nc",
        }
        parameters["settings"] = json.dumps(settings, ensure_ascii=False)
        notebook = run_notebook(notebook_folder() / "report.ipynb", parameters, page.parent)
        if in_memory:
            _name_relatively(notebook, page.with_name(recording))
        nbformat.write(notebook, page.with_name(f"{stem}.ipynb"))
        page.write_text(text := standalone_page(notebook, stem, heading), "utf-8")
    (cell,) = (cell for cell in notebook.cells if "measures" in cell.metadata.get("tags", ()))
    rows = cell.outputs[-1].data["application/json"]["measures"]
    measures = pd.DataFrame(rows, columns=["measure", "where", "value", "unit"])
    cautions = map(html.unescape, re.findall(r'<li class="">Caution: ([^<]*)</li>', text))
    return Written(folder / page.name, measures.astype({"value": float}), list(cautions))


def save_report(analysis: Analysis) -> str:
    page = write_report(analysis, analysis.data.folder.allowed("reports")).page
    return f"Saved reports/{page.name} in the work folder, with its notebook and result."


def _import_name(kind: type) -> str:
    """The public name where there is one, since a stored notebook outlives private ones."""
    public = kind.__name__ in eegwidgets.__all__
    return f"{'eegwidgets' if public else kind.__module__}:{kind.__name__}"


def _saved_copy(recording: Any, folder: Path, stem: str) -> str:
    """Data that exists only in memory is saved with its report, so that it can be run again."""
    kind = "raw" if isinstance(recording, mne.io.BaseRaw) else "epo"
    if isinstance(recording, mne.Evoked):
        raise InputError("A report needs a Raw or Epochs, and this is an Evoked. Give its epochs.")
    files = [Path(file).name for file in getattr(recording, "filenames", ()) if file]
    origin = f"This is a copy of data in memory, which was read from {listed(files)}."
    notes = [origin] if files else []
    save_with_history(recording, folder / f"{stem}_{kind}.fif", *notes, fmt="double")
    return f"{stem}_{kind}.fif"


def _name_relatively(notebook: Any, file: Path) -> None:
    """The code that a report shows must not name the scratch folder in which it ran."""
    absolute, relative = (html.escape(repr(str(name))) for name in (file.resolve(), file.name))
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if "text/html" in output.get("data", ()):
                output.data["text/html"] = output.data["text/html"].replace(absolute, relative)


@contextlib.contextmanager
def _no_empty_folder(folder: Path) -> Iterator[None]:
    """Take away the folders that the block made on the way to `folder`, if it left them empty."""
    new = [one for one in (folder, *folder.parents) if not os.path.exists(one)]  # noqa: PTH110
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            for one in new:
                one.rmdir()
