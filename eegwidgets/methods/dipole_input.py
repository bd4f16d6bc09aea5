"""What `fit_dipole` is given, as checked maps and a whitener."""

from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import xarray as xr
from scipy.linalg import null_space

from eegwidgets.core.errors import InputError, check_number, listed, warn
from eegwidgets.core.results import Field, check_result
from eegwidgets.core.types import Floats
from eegwidgets.heads.head import Head

_LOADING = 0.1


@dataclass(frozen=True)
class Maps:
    values: Floats  # (fit, channel), of the channels in use
    names: list[str]
    given: list[str]  # with those left out
    unit: str = "V"
    coords: dict[str, Field] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    removed: list[Floats] = field(default_factory=list)  # patterns already projected out
    averaged: float = 1  # trials


def as_maps(data: Any, head: Head) -> Maps:
    if isinstance(data, mne.Evoked):
        return _evoked_maps(data)
    if isinstance(data, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(
            f"data must be an Evoked or maps; got {type(data).__name__}. Average the epochs "
            "first (epochs.average()), or fit the maps of ica(raw)."
        )
    if hasattr(data, "truth"):
        raise InputError("data is a whole simulation. Pass its .data: methods never see the truth.")
    if isinstance(data, xr.Dataset):
        check_result(data, "ica", "efobi")
        topography = data["topography"]
        if "component" not in topography.dims:
            topography = topography.expand_dims("component")
        names = [str(name) for name in data["channel"].values]
        coords: dict[str, Field] = {"component": ("fit", topography["component"].values, "1")}
        return Maps(topography.values, names, names, topography.attrs["units"], coords)
    array = _numbers(data)
    if array.ndim not in (1, 2) or len(array) != len(head.names) or not array.size:
        raise InputError(
            "data must be an Evoked, a result of ica, or real maps (channel,) or (channel, fit) "
            f"with a row for each of the head's {len(head.names)} electrodes; got "
            f"{type(data).__name__} of shape {array.shape}."
        )
    values = array.reshape(len(array), -1).T
    if not (finite := np.isfinite(values).all(axis=0)).all():
        raise InputError(
            f"The maps are NaN or infinite in rows {listed(np.flatnonzero(~finite))}. Leave those "
            "electrodes out of the maps and of the head."
        )
    return Maps(values, head.names, head.names)


def whitening(maps: Maps, noise: Any, average: bool) -> tuple[Floats, Floats]:
    """The projector (channel, channel) of the reference, and the whitener (rank, channel)."""
    count = len(maps.names)
    removed = [np.ones(count) / np.sqrt(count)] * average + maps.removed
    basis = null_space(np.array(removed), rcond=1e-5).T if removed else np.eye(count)
    projector = basis.T @ basis
    if noise is None or not len(basis):
        return projector, basis
    if not isinstance(noise, mne.Covariance | mne.BaseEpochs) and _numbers(noise).shape == ():
        deviation = noise[()] if isinstance(noise, np.ndarray) else noise
        return projector, basis / check_number("noise", deviation, 0, strict=True)
    variances, axes = np.linalg.eigh(basis @ _covariance(maps, noise) @ basis.T)
    if variances[-1] <= 0 or variances[0] < -1e-5 * variances[-1]:
        raise InputError("noise is no covariance: it has zero or negative variances. Check it.")
    # An interpolated channel or a removed component leaves a direction with only rounding in it.
    real = variances > 1e-7 * np.median(variances[variances > 1e-12 * variances[-1]])
    real &= variances > 1e-12 * variances[-1]
    return projector, (axes[:, real] / np.sqrt(variances[real])).T @ basis


def _covariance(maps: Maps, noise: Any) -> Floats:
    if isinstance(noise, mne.Covariance | mne.BaseEpochs):
        names = noise.ch_names
        if missing := [name for name in maps.names if name not in names]:
            raise InputError(f"noise lacks the channels {listed(missing)}. Compute it on all EEG.")
        if isinstance(noise, mne.BaseEpochs):
            return _between_trials(noise, maps.names) / maps.averaged
        matrix = (np.diag(noise.data) if noise["diag"] else noise.data) / maps.averaged
    else:
        matrix = _numbers(noise)
        if matrix.ndim == 1 and (matrix > 0).all():
            matrix = np.diag(matrix**2)
        names = maps.names if len(matrix) == len(maps.names) else maps.given
        if matrix.shape != (len(names),) * 2:
            raise InputError(
                "noise must be a positive standard deviation, one for each channel, a covariance "
                f"({len(names)}, {len(names)}) or an mne.Covariance; got shape {np.shape(noise)}."
            )
    rows = [names.index(name) for name in maps.names]
    matrix = matrix[np.ix_(rows, rows)]
    if not np.isfinite(matrix).all() or abs(matrix - matrix.T).max() > 1e-5 * abs(matrix).max():
        raise InputError("noise is no covariance: it must be finite and symmetric. Check it.")
    return matrix


def _between_trials(epochs: Any, names: list[str]) -> Floats:
    """The covariance of single trials about their average, from the event on."""
    trials = (epochs if epochs.preload else epochs.copy()).get_data(names, verbose="error")
    trials = trials[np.isfinite(trials).all(axis=(1, 2))][..., epochs.times >= min(0, epochs.tmax)]
    if len(trials) < 2:
        raise InputError("Noise is measured between trials, and there is only one. Give more.")
    scatter = np.hstack(list(trials - trials.mean(axis=0)))
    matrix = scatter @ scatter.T / (trials.shape[2] * (len(trials) - 1))
    # Unchecked, the fit would lean on the quietest patterns, where a head model is least right.
    per_channel = matrix.diagonal().mean() - matrix.mean()
    return matrix + _LOADING * per_channel * np.eye(len(names))


def _evoked_maps(evoked: mne.Evoked) -> Maps:
    picks = mne.pick_types(evoked.info, eeg=True, exclude=())
    given, values = [evoked.ch_names[pick] for pick in picks], evoked.data[picks]
    broken = ~np.isfinite(values).all(axis=1)
    flat = (values == values[:, :1]).all(axis=1)
    left_out = {name: "marked bad" for name in given if name in evoked.info["bads"]}
    found = {
        name: "missing" if broken[row] else "flat"
        for row, name in enumerate(given)
        if name not in left_out and (broken[row] or (flat[row] and flat.mean() < 0.5))
    }
    if found:
        warn(f"Channels left out: {listed(f'{name} ({why})' for name, why in found.items())}.")
    left_out |= found
    names = [name for name in given if name not in left_out]
    removed = []
    for projection in evoked.info["projs"]:
        if (
            projection["active"]
            and projection["kind"] != mne.io.constants.FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        ):
            for pattern in projection["data"]["data"]:
                weights = dict(zip(projection["data"]["col_names"], pattern, strict=True))
                removed.append(np.array([weights.get(name, 0.0) for name in names]))
    values = values[[given.index(name) for name in names]].T
    coords: dict[str, Field] = {"time": ("fit", evoked.times.copy(), "s")}
    return Maps(values, names, given, "V", coords, left_out, removed, evoked.nave)


def _numbers(value: Any) -> Floats:
    """As real numbers; no number at all, if it is anything else."""
    try:
        array = np.asarray(value)
    except ValueError:
        return np.empty(0)
    return array.astype(float) if array.dtype.kind in "fiu" else np.empty(0)
