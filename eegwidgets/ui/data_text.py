"""An explorer's data in words: the line above its plots, its notes, and a report's methods."""

import re
from pathlib import Path
from typing import Any

import mne

from eegwidgets.recordings.notes import reading_notes
from eegwidgets.recordings.steps import Steps, steps_done
from eegwidgets.ui import preparing
from eegwidgets.ui.folder import EXAMPLE
from eegwidgets.ui.source import DataSource
from eegwidgets.ui.wording import counted


def label(data: DataSource) -> str:
    """The data, and all that is applied to it."""
    if data.simulated and not data.simulation:
        return "Simulated data, with known truth"
    shown = data.evaluate(data.as_read())
    rate = shown.info["sfreq"]
    if isinstance(shown, mne.io.BaseRaw) and shown.n_times > 10 * rate:
        length = f"{shown.n_times / rate:,.0f} s"
    else:
        length = f"{len(shown.times) / rate:.4g} s"
    if isinstance(shown, mne.BaseEpochs):
        length = f"{counted(len(shown.events), 'epoch')} of {length}"
    if isinstance(shown, mne.Evoked):
        length = f"an average of {counted(shown.nave, 'trial')}, {length}"
    eeg = shown.get_channel_types().count("eeg")
    channels = counted(eeg, "EEG channel") if eeg else counted(len(shown.ch_names), "channel")
    saved = ", with its saved preparation" if data.sidecar(data.path) else ""
    if saved and not data.loaded.untouched:
        saved += " and unsaved changes"
    parts = [
        "Simulated data" if data.holds_simulated_signals() else "",
        _short(data.path),
        f"{channels}, {length} at {rate:g} Hz{saved}",
    ]
    applied = [*steps_done(shown), *_in_words(data, data.path), *_cut_in_words(data)]
    sentences = [": ".join(filter(None, parts))]
    sentences += [f"Applied: {'; '.join(applied)}"] if applied else []
    for path in _other_paths(data):
        words = _in_words(data, path)
        sentences += [f"Applied to {_short(path)}: {'; '.join(words)}"] if words else []
    return ". ".join(sentences)


def _in_words(data: DataSource, path: str) -> list[str]:
    raw = data.evaluate(data.unprepared(path))
    return preparing.in_words(data.steps(path).checked(raw), data.removals(path), raw)


def _cut_in_words(data: DataSource) -> list[str]:
    span = data.crop_limits()
    return ["cut to {:.6g}-{:.6g} s".format(*data.settings.stretch)] if span else []


def _other_paths(data: DataSource) -> list[str]:
    return [path for path in data.paths_in_use().values() if path != data.path]


def notes(data: DataSource) -> tuple[str, ...]:
    """What was renamed, retyped or left out on the way from the file."""
    if data.simulated:
        return ()
    shown = data.evaluate(data.recording() if data.prepares_whole else data.as_read())
    notes = _notes(shown)
    for path in _other_paths(data):
        notes += [f"{_short(path)}: {n}" for n in _notes(data.evaluate(data.other_recording(path)))]
    return tuple(notes)


def methods(data: DataSource) -> list[str]:
    """Sentences for a report, on what was really done to the data."""
    told = ["The data were simulated."] if data.simulated else []
    if data.simulated and not data.simulation:
        return told
    if not steps_done(raw := data.evaluate(data.as_read())):
        info = raw.info
        band = info["highpass"], info["lowpass"] if info["lowpass"] < info["sfreq"] / 2 else 0
        if filters := Steps(band=band).in_words(info["sfreq"]):
            told.append(f"The recording came {' and '.join(filters)}.")
        told += re.findall(r"Independent components removed: \d+\.", info["description"] or "")
        if info["bads"]:
            told.append(f"It came with {', '.join(info['bads'])} marked as bad.")
    told += [f"The recording was {cut}." for cut in _cut_in_words(data)]
    prepared = {"The EEG": data.recording()}
    prepared |= {_short(path): data.other_recording(path) for path in _other_paths(data)}
    for name, shown in prepared.items():
        steps = steps_done(data.evaluate(shown))
        told += [f"{name} was prepared: {'; '.join(steps)}."] if steps else []
    return told


def _notes(data: Any) -> list[str]:
    bad = [f"Bad channels: {', '.join(data.info['bads'])}."] if data.info["bads"] else []
    return [*reading_notes(data), *bad]


def _short(path: str) -> str:
    return path if path.startswith(EXAMPLE) else Path(path).name
