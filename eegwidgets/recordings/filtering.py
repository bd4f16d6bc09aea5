"""MNE's zero-phase FIR filters, applied so that no gap, join or artefact rings into good data."""

from collections.abc import Iterable, Sequence

import mne
import numpy as np
from scipy.signal import oaconvolve

from eegwidgets.core.limits import require_memory
from eegwidgets.core.progress import progress
from eegwidgets.core.screening import Span, runs_of
from eegwidgets.core.types import Floats

NOTCH_REACH = 1.25  # Hz on each side: a quarter is stopped, and the rest is the transition


class Filter:
    """A pass band and notches as one kernel."""

    def __init__(
        self, sfreq: float, low: float | None, high: float | None, notches: Sequence[float]
    ) -> None:
        self.sfreq, self.keeps_offset, self.notches = sfreq, low is None, np.array(notches)
        if low:
            require_memory(400 * sfreq / low, f"A high-pass at {low:g} Hz", "Raise band's edge.")
        self.kernel = np.ones(1)
        if low or high:
            self.kernel = mne.filter.create_filter(None, sfreq, low, high, verbose="error")
        if notches:
            edges = (self.notches + NOTCH_REACH, self.notches - NOTCH_REACH)
            stop = mne.filter.create_filter(None, sfreq, *edges, "auto", 1, 1, verbose="error")
            self.kernel = oaconvolve(self.kernel, stop)

    def apply(self, data: Floats, rows: Sequence[int], spans: Iterable[Span]) -> None:
        """Filter each span of some rows of (channel, time) on its own, in place. NaN stays."""
        for start, stop in spans:
            step = max(1_000_000 // (stop - start + len(self.kernel)), 1)
            for first in range(0, len(rows), step):
                progress("Filtering", (start + (stop - start) * first / len(rows)) / data.shape[1])
                some = np.array(rows[first : first + step])
                whole = np.isfinite(data[some, start:stop]).all(axis=1)
                if whole.any():
                    data[some[whole], start:stop] = self._filtered(data[some[whole], start:stop])
                for row in some[~whole]:
                    for a, b in runs_of(np.isfinite(data[row, start:stop]), start):
                        data[row, a:b] = self._filtered(data[row, None, a:b])

    def _filtered(self, x: Floats) -> Floats:
        offset = x.mean(axis=1, keepdims=True)
        x = x - offset
        padded = np.hstack([self._before(x), x, self._before(x[:, ::-1])[:, ::-1]])
        return oaconvolve(padded, self.kernel[None], "valid", axes=1) + self.keeps_offset * offset

    def _before(self, x: Floats) -> Floats:
        """Half a kernel of likely past: the signal reflected about its start, with hum unbroken.

        Reflection alone would break the hum's phase, and a notch would let a second of it through.
        """
        reach = len(self.kernel) // 2
        x, fitted = x[:, : reach + 1], min(x.shape[1], reach + 1, round(self.sfreq))
        hum = np.zeros((1, reach + x.shape[1]))
        if len(self.notches) and fitted > 8 * len(self.notches) + 2 * self.sfreq / self.notches[0]:
            times = np.arange(-reach, x.shape[1]) / self.sfreq
            phases = 2 * np.pi * np.outer(self.notches, times)
            basis = np.vstack([np.ones_like(times), times, np.cos(phases), np.sin(phases)])
            weights = np.linalg.lstsq(basis[:, reach : reach + fitted].T, x[:, :fitted].T)[0]
            hum = weights[2:].T @ basis[2:]
        rest = x - hum[:, reach:]
        past = np.pad(
            2 * rest[:, :1] - rest[:, ::-1], ((0, 0), (reach + 1 - x.shape[1], 0)), "edge"
        )
        return past[:, :-1] + hum[:, :reach]
