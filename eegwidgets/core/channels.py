"""Electrode names, and where the electrodes are."""

import functools
import re
from collections.abc import Sequence

import mne
import numpy as np

from eegwidgets.core.errors import InputError, listed
from eegwidgets.core.types import Floats

TEN_TWENTY = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)
_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
_DECORATED = re.compile(
    r"(?:eeg[\s_:.-]*|raw_)?([a-z]+\d*h?)(?:[\s_-]+(?:ref|le|ar|avg|car))?[.\s]*"
)


@functools.cache
def standard_montage() -> mne.channels.DigMontage:
    """The 10-05 system, with the ears and mastoids. It is shared: copy it before changing it."""
    return mne.channels.make_standard_montage("colin27_1005")


@functools.cache
def _standard_positions() -> dict[str, Floats]:
    in_head_frame = mne.channels.transform_to_head(standard_montage().copy())
    return dict(in_head_frame.get_positions()["ch_pos"])


@functools.cache
def _by_lower_case() -> dict[str, str]:
    return {name.lower(): name for name in _standard_positions()} | _OLD_NAMES


def standard_name(name: str) -> str | None:
    """The 10-05 name in a device's label ("Fc5.", "EEG T3", "EEG FP1-Ref"), or None."""
    match = _DECORATED.fullmatch(name.strip().lower())
    return _by_lower_case().get(match[1]) if match else None


def are_numbered(names: Sequence[str]) -> bool:
    """Whether names count an amplifier's inputs, as BioSemi's do: A1 is then not the ear."""
    labels = {name.strip().upper().removeprefix("EEG").strip() for name in names}
    if len(labels & {"FZ", "CZ", "PZ"}) > 1:
        return False
    # The 10-05 system has no A3, B1 or C7.
    return any(set(run.split()) <= labels for run in ("A1 A2 A3", "A1 B1", "C1 C2 C7"))


def find_channel(name: str, names: Sequence[str]) -> int:
    """The index of the channel that a user means, in any spelling: T3 finds T7, and T7 finds T3."""
    if name in names:
        return list(names).index(name)
    if isinstance(name, str):
        wanted = standard_name(name) or name.strip().lower()
        for index, other in enumerate(names):
            if wanted == (standard_name(other) or other.strip().lower()):
                return index
    raise InputError(f"There is no channel {name!r}. Choose one of {listed(names, 70)}.")


def standard_positions(names: Sequence[str]) -> Floats:
    """(channel, 3) in metres in MNE's head frame; NaN for a name outside the 10-05 system."""
    known, nowhere = {} if are_numbered(names) else _standard_positions(), np.full(3, np.nan)
    return np.array([known.get(standard_name(name) or "", nowhere) for name in names])


def positions_in(info: mne.Info) -> Floats:
    """(channel, 3) in metres in MNE's head frame; NaN for a channel that has no position."""
    positions = np.array([channel["loc"][:3] for channel in info["chs"]], dtype=float)
    positions[~positions.any(axis=1)] = np.nan
    return positions
