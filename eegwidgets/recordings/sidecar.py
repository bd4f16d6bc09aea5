"""A recording's preparation as a small text file beside it."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegwidgets.core.errors import InputError, listed
from eegwidgets.core.files import PathLike, atomic_write
from eegwidgets.core.types import Floats

_FORMAT, _VERSION = "eegwidgets preparation", 1
_STEPS = ("band", "notch", "reference", "bads", "bad_spans")


class Removed(NamedTuple):
    """Components to take out of prepared data x: x - topography.T @ unmixing @ (x - mean)."""

    channels: Sequence[str]
    topography: Floats  # (component, channel)
    unmixing: Floats  # (component, channel)
    mean: Floats  # (channel,), in volts


def one_after_another(first: Removed, second: Removed) -> Removed:
    """Two removals from the same channels, as one."""
    passed = second.unmixing - second.unmixing @ first.topography.T @ first.unmixing
    unmixing = np.vstack([first.unmixing, passed])
    shift = np.r_[np.zeros(len(first.unmixing)), second.unmixing @ (second.mean - first.mean)]
    mean = first.mean + np.linalg.pinv(unmixing) @ shift
    return Removed(first.channels, np.vstack([first.topography, second.topography]), unmixing, mean)


def in_words(
    band: Any, notch: Any, reference: Any, bads: Any, bad_spans: Any, removed: Removed | None = None
) -> list[str]:
    """A clause for each step, in the order in which they are taken."""

    def joined(items: Any) -> str:
        return ", ".join(map(str, np.atleast_1d(items)))

    steps = [f"{joined(bads)} marked as bad"] if bads else []
    if bad_spans:
        steps.append(", ".join(f"{a:g}-{b:g}" for a, b in bad_spans) + " s left out")
    for edge, kind in zip(band or (), ("high", "low"), strict=False):
        steps += [f"{kind}-pass filtered at {edge:g} Hz (zero-phase FIR)"] if edge else []
    if notch:
        steps.append(f"notched at {joined(notch)} Hz{' and its harmonics' * np.isscalar(notch)}")
    if reference:
        steps.append(f"re-referenced to {'the ' * (reference == 'average')}{joined(reference)}")
    if removed is not None:
        count = len(removed.unmixing)
        steps.append(f"{count} independent component{'s' * (count != 1)} removed")
    return steps


def sidecar_path(recording_path: PathLike) -> Path:
    """Where explorers and cohorts look for a recording's preparation."""
    path = Path(recording_path)
    return path.with_name(f"{path.name}.prep.json")


def save_preparation(
    path: PathLike,
    *,
    band: Any = None,
    notch: Any = None,
    reference: Any = None,
    bads: Any = None,
    bad_spans: Any = None,
    removed: Removed | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the arguments of `prepare`, and the components to remove after them, to `path`."""
    content = {"format": _FORMAT, "version": _VERSION}
    content |= dict(zip(_STEPS, (band, notch, reference, bads, bad_spans), strict=True))
    try:
        content["removed"] = None if removed is None else _checked(*removed)._asdict()
        lines = [
            f'  "{key}": '
            + json.dumps(value, default=lambda a: a.tolist(), ensure_ascii=False, allow_nan=False)
            for key, value in content.items()
        ]
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"Cannot save this preparation: {error}.") from error
    with atomic_write(path, overwrite=overwrite) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    return Path(path)


def load_preparation(path: PathLike) -> dict[str, Any]:
    """The keywords that `save_preparation` was given, with None for each step left out."""
    try:
        with Path(path).open("rb") as file:
            content = json.loads(file.read(50_000_000))
        if not isinstance(content, dict) or content.pop("format", None) != _FORMAT:
            raise ValueError("it is not a saved preparation")
        if content.pop("version", _VERSION) > _VERSION:
            raise ValueError("a newer eegwidgets saved it, so upgrade to use it")
        if unknown := set(content) - {*_STEPS, "removed"}:
            raise ValueError(f"{listed(sorted(unknown))} is not one of {listed(_STEPS)}, removed")
        removed = _checked(**content["removed"]) if content.get("removed") else None
    except (OSError, TypeError, ValueError, RecursionError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot use {path}: {cause}. Mend it, or save it again.") from error
    steps = {step: content.get(step) for step in _STEPS}
    if isinstance(steps["band"], list):
        steps["band"] = tuple(steps["band"])
    return steps | {"removed": removed}


def _checked(channels: Any, topography: Any, unmixing: Any, mean: Any) -> Removed:
    names = [str(name) for name in np.asarray(channels)]
    maps, rows, centre = (np.asarray(array, float) for array in (topography, unmixing, mean))
    if not maps.shape == rows.shape == (len(maps), len(names)) or centre.shape != (len(names),):
        raise ValueError("the removed components do not have one value for each channel")
    if not all(np.isfinite(array).all() for array in (maps, rows, centre)):
        raise ValueError("the removed components are not all finite")
    return Removed(names, maps, rows, centre)
