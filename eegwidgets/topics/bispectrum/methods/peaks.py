"""From a map of significant bins to peaks, diagonality and a rhythm's own harmonics."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from eegwidgets.core.types import Bools, Floats, Ints
from eegwidgets.topics.bispectrum.methods.triples import Domain

_TOUCHING = np.ones((3, 3), bool)
_HIGHEST_MULTIPLE = 4
# How far apart a cluster's mean f1 and f2 may lie within one rhythm: in bins, or as their share.
_BESIDE_BINS, _BESIDE_SHARE = 1.5, 0.1


class Peaks(NamedTuple):
    count: int  # type: ignore[assignment]
    harmonic_count: int
    harmonic: Bools  # (bin,)


def clusters(significant: Bools, domain: Domain) -> tuple[Ints, int]:
    """The number, from 1, of each significant bin's connected cluster; and how many there are."""
    f1, f2 = domain.f1[significant], domain.f2[significant]
    if not len(f1):
        return f1, 0
    f1, f2 = f1 - f1.min(), f2 - f2.min()
    picture = np.zeros((f1.max() + 1, f2.max() + 1), bool)
    picture[f1, f2] = True
    labels, count = ndimage.label(picture, _TOUCHING)
    return labels[f1, f2], int(count)


def find_peaks(significant: Bools, squared: Floats, domain: Domain) -> Peaks:
    """Count the clusters, and mark those that one non-sinusoidal rhythm would explain.

    A cluster on the diagonal couples a frequency f with 2f. So does one just beside it, since a
    real rhythm has a width. It is taken for a rhythm, and so are the clusters at (m f, n f), to
    within the error that f has on the grid of frequencies.
    """
    labels, count = clusters(significant, domain)
    if not count:
        return Peaks(0, 0, significant)
    f1, f2, weight = domain.f1[significant], domain.f2[significant], squared[significant]
    total, apart, centre = (np.bincount(labels, weight * x)[labels] for x in (1, f1 - f2, f1 + f2))
    beside = apart <= np.maximum(_BESIDE_BINS * total, _BESIDE_SHARE * centre / 2)
    explained = (f1 == f2) | beside
    for label in np.unique(labels[explained]):
        own = labels == label
        nearest = own & (f1 - f2 == (f1 - f2)[own].min())
        rhythm = np.average((f1 + f2)[nearest], weights=weight[nearest]) / 2
        m, n = (np.clip(np.round(f / rhythm), 1, _HIGHEST_MULTIPLE) for f in (f1, f2))
        explained |= (np.abs(f1 - m * rhythm) <= m / 2) & (np.abs(f2 - n * rhythm) <= n / 2)
    harmonics = np.bincount(labels, explained) > 0
    harmonic = np.zeros_like(significant)
    harmonic[significant] = harmonics[labels]
    return Peaks(count, int(harmonics.sum()), harmonic)


def diagonality(chosen: Bools, squared: Floats, domain: Domain) -> Floats:
    """Σ b² (f2 / f1) / Σ b² over the chosen (..., bin); NaN where there are none."""
    bins = np.flatnonzero(chosen.reshape(-1, len(domain)).any(axis=0))
    weight = np.where(chosen[..., bins], squared[..., bins], 0)
    with np.errstate(invalid="ignore"):
        return np.asarray(weight @ (domain.f2[bins] / domain.f1[bins]) / weight.sum(axis=-1))
