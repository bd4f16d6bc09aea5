"""Between a saved preparation and an explorer's controls."""

import contextlib
import copy
import os
import threading
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import param

from eegwidgets.core.errors import InputError, collected_warnings
from eegwidgets.recordings.preparation import count_removed, replayed
from eegwidgets.recordings.sidecar import READING, Removal, Saved, load_preparation
from eegwidgets.recordings.steps import Steps
from eegwidgets.ui.data_settings import DataSettings
from eegwidgets.ui.lazy import File
from eegwidgets.ui.param_internals import validate
from eegwidgets.ui.settings import normalised

SAVED_SETTINGS = (*Steps._fields, *READING)
MARKS = ("bads", "bad_spans")
_MOST_TRIED = 100_000_000  # values; of a longer recording only the beginning is tried


def as_settings(file: str) -> dict[str, Any]:
    """What a saved preparation puts in the controls."""
    saved, declared = load_preparation(file), DataSettings.param
    values = saved.steps.given() | dict(saved.reading)
    try:
        if isinstance(montage := values.get("montage"), str):
            is_cap = montage in mne.channels.get_builtin_montages()
            values["montage"] = montage if is_cap else os.path.normpath(Path(file).parent / montage)
        for name in ("bads", "reference", "montage"):
            if isinstance(values.get(name), str):
                values[name] = [values[name]]
        if "bad_spans" in values:
            values["bad_spans"] = np.array(values["bad_spans"], float, ndmin=2)
        for name, value in values.items():
            values[name] = tuple(value) if name == "notch" and np.ndim(value) else value
            values[name] = normalised(declared[name], values[name])
            validate(declared[name], values[name])
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot use {file}: {error}. Mend it.") from error
    return values


def as_stored(reading: Mapping[str, Any], file: Path) -> dict[str, Any]:
    """Arguments of `read_recording`, with files named so that their folder can move."""
    return {
        name: Path(os.path.relpath(value, file.parent)).as_posix()
        if isinstance(value, File)
        else value
        for name, value in reading.items()
    }


def merged(name: str, saved: Any, own: Any) -> Any:
    """Marks add to the saved ones. Any other setting, or edge of a band, replaces its own."""
    if saved and own and name in MARKS:
        pairs = name == "bad_spans" and np.isscalar(own[0])  # as typed: "3, 5"
        return [*saved, *(one for one in ([tuple(own)] if pairs else own) if one not in saved)]
    if saved and own and name == "band":
        return tuple(old if new is None else new for old, new in zip(saved, own, strict=True))
    return own or saved


def in_words(steps: Steps, removals: Sequence[Removal], raw: Any, most: int = 6) -> list[str]:
    count = sum(len(removal.components.unmixing) for removal in removals)
    return steps.in_words(raw.info["sfreq"], most) + ([count_removed(count)] if count else [])


def lost_by_saving(file: Path, raw: Any, new: Saved) -> str:
    """What a file holds that `new` does not; empty if saving would only add to it."""
    try:
        old = load_preparation(file)
        old.check_recording(raw)
        before = old.steps.checked(raw)
    except InputError:
        return "a preparation that does not suit this recording"
    lost = {
        name: [one for one in value if one not in getattr(new.steps, name)]
        if name in MARKS
        else value
        for name, value in before.given().items()
        if value != getattr(new.steps, name)
    }
    words = in_words(Steps(**lost), [] if new.removals else old.removals, raw)
    return "; ".join(
        words + [f"its {k}" for k, v in old.reading.items() if new.reading.get(k) != v]
    )


def try_out(raw: Any, saved: Saved) -> None:
    """Prepare a recording as whoever opens it next will."""
    if isinstance(raw, mne.io.BaseRaw) and raw.n_times > (most := _MOST_TRIED // len(raw.ch_names)):
        raw = raw.copy().crop(0, most / raw.info["sfreq"] / 4)
        saved = saved._replace(steps=saved.steps._replace(bad_spans=()))
    with collected_warnings():
        replayed(raw, saved)


class Loaded:
    """What a saved preparation has put in an explorer's controls."""

    def __init__(self, settings: Any) -> None:
        self._settings, self.lock = settings, threading.RLock()
        self.start_from({})

    def start_from(self, values: dict[str, Any]) -> None:
        """Take these for the last file's values, and read the next file afresh."""
        self.values = values
        self._stamp: Hashable = None

    @property
    def untouched(self) -> bool:
        """Whether every control is as the saved preparation left it."""
        own = {name: getattr(self._settings, name) or None for name in SAVED_SETTINGS}
        return all(value == self.values.get(name) for name, value in own.items())

    def load(self, file: File | None, *, fill: bool) -> bool:
        """Whether the file is new. If so, `fill` the controls from it, and keep the user's own."""
        if (stamp := file and (file, file.stamp())) == self._stamp:
            return False
        before, declared, changes = self.values, self._settings.param, {}
        saved = {}
        with contextlib.suppress(InputError):
            saved = as_settings(file) if file else {}
        self.values, self._stamp = saved, stamp
        for name in SAVED_SETTINGS if fill else ():
            own, default = getattr(self._settings, name), declared[name].default
            mine = default if own == before.get(name) else own
            if (new := merged(name, self.values.get(name), mine) or default) != own:
                changes[name] = copy.copy(new)
        with param.discard_events(self._settings):
            declared.update(changes)
        return True
