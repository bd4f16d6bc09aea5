"""Giving a recording's channels their standard names, their types and their positions."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegwidgets.core.channels import are_numbered, positions_in, standard_montage, standard_name
from eegwidgets.core.errors import InputError, listed
from eegwidgets.recordings.notes import note

EARS = ("A1", "A2", "M1", "M2")
_TYPES = {
    "eog": r"eog|^(loc|roc|heo|veo|[ls]o[12]|io[12]?)(?![a-z0-9])|^e[12]-[ma][12]$|^(hl|hr|vb)$",
    "ecg": r"e[ck]g",
    "emg": r"emg|^chin|^[lr]?leg",
    "stim": r"^(status|trig(ger)?s?|sti(m(ulus)?)?|events?|markers?|mrk)[\s_]*(\d*|channel)$",
    "misc": r"aux|^exg\d|^(re)?ref(erence)?\d?$|^(gnd|ground|cms|drl)$|^(acc|gyro|mag|resp|temp|gsr"
    r"|eda|erg\d|plet|ppg|pulse|s[ap]o2|photic|flow|airflow|thor|abd|snor|batter|dc\s?\d|ibi$"
    r"|bursts$|suppr$|counter|packet|hr$|[xyz]_dir$|(cq|eq|hsi|mot|pow)[._]|headbandon"
    r"|(delta|theta|alpha|beta|gamma)(?![a-z]))|^[-.\s]*$",
}


def type_in(label: str) -> str:
    """The type of channel that a label names; "eeg" if it names no other."""
    bare = re.sub(r"^eeg[\s_:.-]+|[\s_-]+(ref|le)$", "", label.strip().lower())
    return next((kind for kind, sign in _TYPES.items() if re.search(sign, bare)), "eeg")


def standardise(recording: Any, montage: Any) -> None:
    """Rename, retype and place the channels in place, and note what changed."""
    before = dict(zip(recording.ch_names, recording.get_channel_types(), strict=True))
    layout = _as_layout(montage)
    if isinstance(layout, list):
        _apply_names(recording, layout)
        layout = None
    _retype(recording, {name: type_in(name) for name in _eeg(recording)})
    numbered = are_numbered(recording.ch_names)
    if not numbered:
        _rename(recording, _standard_names(recording))
    if layout is not None:
        _apply_layout(recording, layout)
    elif not numbered:
        scalp = [name for name in _eeg(recording) if not _is_reference(name)]
        if len(scalp) >= 2:
            _retype(recording, {name: "misc" for name in _eeg(recording) if name not in scalp})
        if not _placed(recording) and any(map(standard_name, _eeg(recording))):
            recording.set_montage(standard_montage(), on_missing="ignore", verbose="error")
    _explain_unplaced(recording)

    after = list(zip(recording.ch_names, recording.get_channel_types(), strict=True))
    renamed = [f"{old} → {new}" for old, (new, _) in zip(before, after, strict=True) if old != new]
    if renamed:
        renamed.sort(key=lambda pair: not re.search(r"T[3-6]\b.* → ", pair))  # the least obvious
        note(recording, f"Renamed: {listed(renamed, 6)}.")
    if others := [f"{name} ({kind})" for name, kind in after if kind != "eeg"]:
        note(recording, f"Kept, but not analysed as EEG: {listed(others)}.")


def _eeg(recording: Any) -> list[str]:
    return [recording.ch_names[i] for i in mne.pick_types(recording.info, eeg=True, exclude=())]


def _placed(recording: Any) -> list[str]:
    known = np.isfinite(positions_in(recording.info).sum(axis=1))
    return [name for name in _eeg(recording) if known[recording.ch_names.index(name)]]


def _retype(recording: Any, kinds: dict[str, str]) -> None:
    if kinds := {name: kind for name, kind in kinds.items() if kind != "eeg"}:
        # MNE refuses to retype a channel that a projector covers.
        covered = {name for p in recording.info["projs"] for name in p["data"]["col_names"]}
        kinds = {name: kind for name, kind in kinds.items() if name not in covered}
        recording.set_channel_types(kinds, on_unit_change="ignore", verbose="error")


def _rename(recording: Any, names: dict[str, str]) -> None:
    if names := {old: new for old, new in names.items() if old != new}:
        recording.rename_channels(names, verbose="error")


def _pair(label: str) -> tuple[str, str] | None:
    """The two electrodes of a label such as "EEG FP1-F7"."""
    first, _, second = label.rpartition("-")
    a, b = standard_name(first), standard_name(second)
    return (a, b) if a and b else None


def _is_reference(name: str) -> bool:
    return all(electrode in EARS for electrode in _pair(name) or [name])


def _standard_names(recording: Any) -> dict[str, str]:
    labels = _eeg(recording)
    # MNE tells channels of one name apart as "Cz-0" and "Cz-1".
    twins = {label[:-2] for label in labels if label.endswith("-0") and f"{label[:-1]}1" in labels}
    bare = {old: old[:-2] if old.endswith("-0") and old[:-2] in twins else old for old in labels}
    pairs = {old: pair for old in labels if (pair := _pair(bare[old]))}
    seconds = Counter(b for a, b in pairs.values() if a not in EARS)
    shared = next(iter(seconds)) if len(seconds) == 1 and seconds.total() >= 3 else None
    if shared:
        note(recording, f"The channels were recorded against {shared}.")
    names, taken = {}, set(recording.ch_names)
    for old in labels:
        new = standard_name(bare[old]) or bare[old]
        if old in pairs:
            new = pairs[old][0] if pairs[old][1] == shared else "-".join(pairs[old])
        if new not in taken:
            names[old] = new
            taken.add(new)
    if twins:
        note(recording, f"More than one channel is named {listed(sorted(twins))}.")
    return names


def _explain_unplaced(recording: Any) -> None:
    eeg, placed = _eeg(recording), _placed(recording)
    unplaced = [name for name in eeg if name not in placed]
    if not unplaced:
        return
    if len(placed) >= max(8, 0.8 * len(eeg)):
        # Beside a full cap these are spare inputs, and they would bar every map and head model.
        _retype(recording, dict.fromkeys(unplaced, "misc"))
        note(recording, f"Set aside, having no position: {listed(unplaced)}. montage= gives one.")
    elif all(_pair(re.sub(r"-\d+$", "", name)) for name in unplaced):
        note(recording, f"Bipolar channels have no position, and so no map: {listed(unplaced, 6)}.")
    else:
        note(
            recording,
            f"No position is known for {listed(unplaced, 6)}. For maps and sources, pass montage= "
            "with the electrodes' names, a file of positions, or a cap such as 'biosemi128'.",
        )


def _as_layout(montage: Any) -> Any:
    """None, a list of names, or a DigMontage."""
    if montage is None or isinstance(montage, mne.channels.DigMontage):
        return montage
    if isinstance(montage, list | tuple | np.ndarray) and all(isinstance(n, str) for n in montage):
        return [str(name) for name in montage]
    if isinstance(montage, str | os.PathLike) and os.path.isfile(montage):  # noqa: PTH113
        return _read_layout(Path(montage))
    if isinstance(montage, str):
        try:
            return mne.channels.make_standard_montage(montage)
        except ValueError:
            if "," in montage:
                return [name.strip() for name in montage.split(",")]
    raise InputError(
        "montage must be a list of names, a file of names or positions, a DigMontage, or one of "
        f"{listed(mne.channels.get_builtin_montages(), 40)}; got {montage!r}."
    )


def _read_layout(path: Path) -> Any:
    try:
        if path.suffix.lower() == ".fif":
            return mne.channels.read_dig_fif(path, verbose="error")
        if path.suffix.lower() in (".txt", ".csv", ".tsv"):
            lines = path.read_text("utf-8-sig").strip().splitlines()
            rows = [re.split(r"[,;\s]+", line.strip()) for line in lines if line.strip()]
            if len(rows) == 1 or all(len(row) == 1 for row in rows):
                return [name for row in rows for name in row]
            if all(len(row) >= 4 for row in rows):
                rows = rows[rows[0][1].lower() == "x" :]
                points = {r[0]: np.array(r[1:4], float) for r in rows if "n/a" not in r[1:4]}
                radius = np.median(np.linalg.norm(list(points.values()), axis=1))
                # Metres, a unit sphere, centimetres or millimetres: only one is a head's size.
                scale = min((1, 0.095, 1e-2, 1e-3), key=lambda s: abs(np.log(radius * s / 0.095)))
                points = {name: point * scale for name, point in points.items()}
                return mne.channels.make_dig_montage(points, coord_frame="head")
        return mne.channels.read_custom_montage(path, verbose="error")
    except Exception as error:
        raise InputError(
            f"Cannot read the montage {path} ({error}). Give one name to a line, or rows of name, "
            "x, y, z, or a format of mne.channels.read_custom_montage."
        ) from error


def _apply_names(recording: Any, names: list[str]) -> None:
    eeg = [name for name in _eeg(recording) if type_in(name) == "eeg"]
    old = next(
        (c for c in (recording.ch_names, eeg, _eeg(recording)) if len(c) == len(names)), None
    )
    if old is None:
        raise InputError(
            f"montage has {len(names)} names, but the recording has {len(eeg)} EEG channels "
            f"({listed(eeg)}). Give one name for each, in order."
        )
    new = [dict(zip(old, names, strict=True)).get(name, name) for name in recording.ch_names]
    if repeated := [name for name, count in Counter(new).items() if count > 1]:
        raise InputError(f"montage names two channels {listed(repeated)}. Give each its own name.")
    recording.set_montage(None, verbose="error")
    _rename(recording, dict(zip(recording.ch_names, new, strict=True)))


def _apply_layout(recording: Any, layout: Any) -> None:
    def key(name: str) -> str:
        return (standard_name(name) or name).strip().lower()

    eeg, theirs = _eeg(recording), {key(name): name for name in reversed(layout.ch_names)}
    matched = {theirs[key(name)]: name for name in reversed(eeg) if key(name) in theirs}
    if len(matched) < len(eeg) / 2 and len(eeg) == len(layout.ch_names):
        _apply_names(recording, list(layout.ch_names))
        note(recording, "The montage's names differ from the file's, so they were taken in order.")
    elif not matched:
        raise InputError(
            f"The montage ({listed(layout.ch_names, 5)}) names none of the recording's "
            f"{len(eeg)} EEG channels ({listed(eeg, 5)}). Give one that does, or a list of names."
        )
    else:
        layout = layout.copy()
        layout.ch_names = [matched.get(n, f"unused {i}") for i, n in enumerate(layout.ch_names)]
    recording.set_montage(layout, on_missing="ignore", verbose="error")
