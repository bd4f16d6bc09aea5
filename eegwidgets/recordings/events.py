"""A recording's events, the epochs around them and the stretches during them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from eegwidgets.core.errors import InputError, check_number, listed
from eegwidgets.core.limits import require_memory
from eegwidgets.core.progress import progress
from eegwidgets.core.screening import Span, without
from eegwidgets.core.signals import as_signals
from eegwidgets.recordings.notes import note

Events = str | int | Sequence[str | int]


def check_recording(recording: Any) -> None:
    if not isinstance(recording, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(
            "The recording must be an MNE Raw or Epochs, as read_recording(path) or a "
            f"simulation's .data gives; got {type(recording).__name__}."
        )


def event_names(recording: Any) -> dict[str, int]:
    """How often each event occurs, by name. Bad spans and joins are not events."""
    if isinstance(recording, mne.BaseEpochs):
        codes = Counter(recording.events[:, 2].tolist())
        return {str(name): codes[code] for name, code in recording.event_id.items() if codes[code]}
    if not isinstance(recording, mne.io.BaseRaw):
        return {}
    return dict(sorted(Counter(name for _, _, name in events_of(recording)).items()))


def epochs_around(
    recording: Any,
    event: Events,
    *,
    window: tuple[float, float] = (-0.2, 0.8),
    baseline: bool = True,
    reject: float | None = None,
) -> mne.BaseEpochs:
    """Cut a recording into epochs around its events.

    Parameters
    ----------
    recording : mne.io.Raw or mne.Epochs
        Of Epochs, those of `event` are taken, and cropped where they pass `window`.
    event : str or list of str
        The name of one event, or of several.
    window : (float, float)
        An epoch's first and last time, in seconds from its event.
    baseline : bool
        Subtract each epoch's mean before the event, if the window begins before it.
    reject : float, optional
        Leave out epochs in which a good EEG channel spans more than this, in volts.

    Returns
    -------
    mne.Epochs
        Loaded, less those that touch a bad, flat, clipped or missing stretch; `drop_log` says
        which. Unusable channels are marked bad.
    """
    check_recording(recording)
    names, (first, last) = chosen_events(recording, event), _check_window(window)
    if reject is not None:
        check_number("reject, in volts (100 µV is 100e-6),", reject, 0, 1, strict=True)
    if isinstance(recording, mne.BaseEpochs):
        epochs = _of_events(recording, names).load_data()
        first, last = max(first, epochs.tmin), min(last, epochs.tmax)
        if first >= last:
            raise InputError(
                f"window={window} misses the epochs, from {epochs.tmin:g} to {epochs.tmax:g} s."
            )
        epochs.crop(first, last, verbose="error")
    else:
        epochs = _cut(recording, names, first, last)
    if reject is not None and len(epochs) and "eeg" in epochs:
        picks = mne.pick_types(epochs.info, eeg=True)
        spans = np.ptp(epochs.get_data(copy=False), axis=2)[:, picks].max(axis=1, initial=0)
        if (spans > reject).all():
            raise InputError(
                f"reject={reject:g} V leaves no epoch: the quietest spans {spans.min() * 1e6:.0f} "
                "µV. Raise it, filter the recording, or mark noisy channels as bad."
            )
        epochs.drop(spans > reject, "too large", verbose="error")
    if not len(epochs):
        raise InputError(
            f"Every epoch of {listed(names)} touches a bad stretch or an end of the recording. "
            "Take a shorter window, or another event."
        )
    if baseline and epochs.tmin < 0:
        epochs.apply_baseline((None, min(0, epochs.tmax)), verbose="error")
    total = sum(map(event_names(recording).__getitem__, names))
    note(epochs, f"Kept {len(epochs)} of {total} epochs of {listed(names)}.")
    return epochs


def during(recording: Any, event: Events, *, window: tuple[float, float] = (0.0, 1.0)) -> Any:
    """A copy of a recording in which only the time during an event is analysed.

    Parameters
    ----------
    recording : mne.io.Raw or mne.Epochs
        Of Epochs, those of `event` are taken.
    event : str or list of str
        The name of one event, or of several.
    window : (float, float)
        What counts as during an event that has no duration, in seconds from it.

    Returns
    -------
    mne.io.Raw or mne.Epochs
        A Raw keeps its samples and its time axis; all other time is annotated "BAD_outside".
    """
    check_recording(recording)
    names, (first, last) = chosen_events(recording, event), _check_window(window)
    if isinstance(recording, mne.BaseEpochs):
        return _of_events(recording, names)
    raw, rate = recording.copy(), recording.info["sfreq"]
    inside = []
    for start, length, name in events_of(raw):
        if name in names and length > 1:  # BrainVision gives an instant the length of a sample.
            inside.append((start, start + length))
        elif name in names:
            inside.append((start + round(first * rate), start + round(last * rate)))
            note(raw, f"{name} has no duration: took {first:g} to {last:g} s from each.")
    annotate(raw, without([(0, raw.n_times)], inside), "BAD_outside")
    return raw


def annotate(raw: Any, spans: Sequence[Span], names: str | Sequence[str]) -> None:
    """Add annotations in place, at samples counted from the start of `raw`."""
    if len(spans):
        starts, stops = np.transpose(spans) / raw.info["sfreq"]
        names = [names] * len(spans) if isinstance(names, str) else list(names)
        raw.annotations.append(raw.first_time + starts, stops - starts, names)


def annotate_triggers(raw: Any, bits: int | None) -> None:
    """Turn the pulses of trigger channels into annotations, unless the file has them already."""
    known = {(start, name) for start, _, name in _annotated(raw)}
    new = [(at, name) for at, _, name in _triggers(raw, bits) if (at, name) not in known]
    annotate(raw, [(at, at) for at, _ in new], [name for _, name in new])


def events_of(raw: Any) -> list[tuple[int, int, str]]:
    """Each event's sample, length in samples and name."""
    events = _annotated(raw)
    if any(name.isdigit() for _, _, name in events):  # The triggers were read into annotations.
        return events
    marked = {start for start, _, _ in events}
    return sorted(events + [pulse for pulse in _triggers(raw, None) if pulse[0] not in marked])


def _annotated(raw: Any) -> list[tuple[int, int, str]]:
    notes, rate = raw.annotations, raw.info["sfreq"]
    return [
        (round((onset - raw.first_time) * rate), round(duration * rate), str(name))
        for onset, duration, name in zip(
            notes.onset, notes.duration, notes.description, strict=True
        )
        if not name.upper().startswith(("BAD", "EDGE", "NEW SEGMENT")) and name != "boundary"
    ]


def _triggers(raw: Any, bits: int | None) -> list[tuple[int, int, str]]:
    picks = mne.pick_types(raw.info, stim=True, exclude=())
    # Neuromag's single lines repeat what its summed channel says.
    picks = [i for i in picks if raw.ch_names[i] in ("STI 014", "STI101")] or list(picks)
    if not picks:
        return []
    steps: list[list[Any]] = [[] for _ in picks]
    for start in range(0, raw.n_times, 1_000_000):
        progress("Reading the triggers", start / raw.n_times)
        block = raw.get_data(picks, start, start + 1_000_000, verbose="error")
        for found, row in zip(steps, np.nan_to_num(block).round().astype(np.int64), strict=True):
            row = row & (2**bits - 1) if bits else row  # BioSemi's upper bits report its battery.
            at = np.flatnonzero(np.diff(row, prepend=row[0] - 1))
            found.append(np.stack([start + at, row[at]]))
    events = set()
    for at, codes in map(np.hstack, steps):
        if len(at) > max(raw.n_times // 4, 100):
            continue  # An analogue signal.
        held = np.diff(at, append=raw.n_times)
        values, which = np.unique(codes, return_inverse=True)
        # Some inputs rest at a value other than 0.
        rest = 0 if 0 in values else values[np.bincount(which, held).argmax()]
        onsets = (codes != rest) & (np.diff(codes, prepend=rest) != 0)
        events |= {
            (int(a), 0, str(code)) for a, code in zip(at[onsets], codes[onsets], strict=True)
        }
    return sorted(events)


def chosen_events(recording: Any, event: Any) -> list[str]:
    """The names that `event` means: "S1" finds "Stimulus/S  1"."""

    def loosely(name: str) -> str:
        return name.replace(" ", "").lower()

    known, names = event_names(recording), []
    if not known:
        raise InputError("The recording has no events. Choose one that has, or add annotations.")
    several = isinstance(event, list | tuple | set | np.ndarray) and len(event)
    for wanted in map(str, event if several else [event]):
        alike = [n for n in known if loosely(wanted) in (loosely(n), *loosely(n).split("/"))]
        if not alike:
            counts = listed((f"{name!r} ({count})" for name, count in known.items()), 30)
            raise InputError(f"There is no event {wanted!r}. Choose among {counts}.")
        # As in MNE, epochs of "square" include those of "square/rt", which hold a second event.
        tagged = isinstance(recording, mne.BaseEpochs)
        names += [n for n in alike if n == wanted or (tagged and wanted in n.split("/"))] or alike
    return list(dict.fromkeys(names))


def _check_window(window: Any) -> tuple[float, float]:
    if isinstance(window, tuple | list | np.ndarray) and len(window) == 2:
        first, last = (check_number("window's edge", edge, -1e6, 1e6) for edge in window)
        if first < last:
            return first, last
    raise InputError(f"window must be (start, stop) in seconds, as (-0.2, 0.8); got {window!r}.")


def _of_events(epochs: Any, names: list[str]) -> Any:
    codes = [epochs.event_id[name] for name in names]
    return epochs[np.flatnonzero(np.isin(epochs.events[:, 2], codes))]


def _cut(raw: Any, names: list[str], first: float, last: float) -> Any:
    rate, codes = raw.info["sfreq"], {name: i + 1 for i, name in enumerate(names)}
    at = {start: codes[name] for start, _, name in reversed(events_of(raw)) if name in codes}
    if last - first > raw.n_times / rate:
        raise InputError(
            f"window is longer than the recording's {raw.n_times / rate:g} s. Give it in seconds."
        )
    size = 24 * len(at) * len(raw.ch_names) * (last - first) * rate
    require_memory(size, f"Cutting {len(at)} epochs", "Take a shorter window or fewer events.")
    signals = as_signals(raw)
    events = np.array([(start + raw.first_samp, 0, code) for start, code in sorted(at.items())])
    epochs = mne.Epochs(
        raw, events, codes, first, last, None, preload=True, proj=False,
        reject_by_annotation=False, on_missing="ignore", verbose="error",
    )  # fmt: skip
    epochs.info["bads"] = list(dict.fromkeys([*raw.info["bads"], *signals.left_out]))
    starts = epochs.events[:, 0] - raw.first_samp + round(first * rate)
    good_from, good_to = np.transpose(signals.spans)
    span = np.searchsorted(good_from, starts, "right") - 1
    spoilt = (span < 0) | (starts + len(epochs.times) > good_to[span])
    return epochs.drop(spoilt, "bad stretch", verbose="error")
