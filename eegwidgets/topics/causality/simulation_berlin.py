"""After the Berlin connectivity benchmark (Haufe and Ewald 2019), with dipoles in our template."""

import numpy as np
from scipy import fft, signal

from eegwidgets.core.types import Floats
from eegwidgets.heads.head import Head
from eegwidgets.heads.surfaces import unit

SFREQ, N_TIMES, ALPHA = 100.0, 18_000, (8.0, 13.0)
_ORDER, _NOISE_SOURCES = 5, 500
_CORTEX, _BORDER = 0.04, 0.01  # m: below the scalp at most, and from an octant's walls at least
_RMS = 15e-6  # V


def berlin(
    head: Head, linked: bool, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats, Floats]:
    """The data, and the two alpha sources' positions, orientations and series. 0 may drive 1."""
    for_places, for_signals, for_noise = rng.spawn(3)
    points = head.grid[head.depth(head.grid) < _CORTEX]
    while True:
        positions = for_places.choice(points, 2)
        offsets = positions - head.center
        if np.abs(offsets).min() > _BORDER and (offsets[0] * offsets[1] < 0).any():
            break
    places = np.vstack([positions, for_places.choice(points, _NOISE_SOURCES)])
    orientations = unit(for_places.standard_normal(places.shape))
    maps = np.einsum("sca,sa->cs", head.leadfield(places), orientations)

    hertz = fft.rfftfreq(N_TIMES, 1 / SFREQ)
    sections = signal.butter(3, ALPHA, "bandpass", fs=SFREQ, output="sos")
    series = signal.sosfiltfilt(sections, _autoregression(linked, for_signals))
    # Pink series, one for each electrode, with the covariance that all noise sources together give.
    # Here and below, one row at a time keeps a single copy of the data in memory.
    pink = for_noise.standard_normal((len(maps), N_TIMES))
    for row in pink:
        row[:] = fft.irfft(fft.rfft(row) / np.sqrt(hertz + hertz[1]) * (hertz > 0), N_TIMES)
    alpha = np.mean([np.mean(signal.sosfiltfilt(sections, row) ** 2) for row in pink])
    pink /= np.sqrt(_NOISE_SOURCES * alpha * N_TIMES)
    axes, sizes, _ = np.linalg.svd(maps[:, 2:], full_matrices=False)
    share = for_signals.uniform(0.1, 0.9)
    series *= share / np.linalg.norm(series)
    x = (1 - share) * (axes * sizes) @ pink
    x += np.matmul(maps[:, :2], series, out=pink)
    scale = _RMS * np.sqrt(x.size) / np.linalg.norm(x)
    highpass = signal.butter(3, 0.1, "highpass", fs=SFREQ, output="sos")
    for row in x:
        noise = 0.1 * _RMS * for_noise.standard_normal(N_TIMES)
        row[:] = signal.sosfiltfilt(highpass, 0.9 * scale * row + noise)
    return x, positions, orientations[:2], 0.9 * scale * series


def _autoregression(linked: bool, rng: np.random.Generator) -> Floats:
    """Two series of a random, stable model that has more power in the alpha band than elsewhere."""
    hertz = np.linspace(0, SFREQ / 2, 101)
    phases = np.exp(-2j * np.pi * np.outer(hertz / SFREQ, np.arange(_ORDER + 1)))
    while True:
        sender, receiver, link = np.insert(rng.normal(0, 0.2, (3, _ORDER)), 0, [1, 1, 0], axis=1)
        link = link if linked else np.zeros_like(link)
        first = np.abs(phases @ sender) ** -2
        power = first + (1 + first * np.abs(phases @ link) ** 2) / np.abs(phases @ receiver) ** 2
        alpha = power[(hertz >= ALPHA[0]) & (hertz <= ALPHA[1])].mean() / power.mean()
        if alpha >= 1.2 and 0.7 < np.abs([np.roots(sender), np.roots(receiver)]).max() < 1:
            break
    innovations = rng.standard_normal((2, N_TIMES + 1000))
    x = signal.lfilter([1], sender, innovations[0])
    y = signal.lfilter([1], receiver, signal.lfilter(link, [1], x) + innovations[1])
    return np.array([x, y])[:, 1000:]
