"""Finding the channels and stretches that hold no usable signal, in one pass over the data."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from eegwidgets.core.progress import progress
from eegwidgets.core.types import Bools, Floats, Ints

Span = tuple[int, int]

VOLTS = {"V": 1.0, "mV": 1e-3, "µV": 1e-6, "nV": 1e-9}
PLAUSIBLE, _USUAL = (0.3e-6, 3e-3), 15e-6  # EEG's standard deviation over a second, in volts
UNIT_DOUBTED = "eegwidgets_unit_doubted"  # in info["temp"], once a reader has warned of the unit
_BLOCK_SECONDS = 0.25
_VALUES_PER_READ = 1_000_000
_FLAT_VOLTS = 1e-11
_CLIPPED_SHARE = 0.12  # of a block's samples, at the channel's highest or lowest value
_SPOILT_SHARE = 0.2  # of a channel's blocks; beyond it the channel goes, and not the stretches
_WILD_RATIO, _WILD_VOLTS = 8, 400e-6  # a wild channel's usual range passes both


def runs_of(mask: Bools, offset: int = 0) -> list[Span]:
    """The (start, stop) of each stretch in which `mask` is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)) + offset
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def without(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    """What is left of ordered spans when the holes are cut out. An empty hole splits a span."""
    ordered, first, left = sorted(holes), 0, []
    for start, stop in spans:
        while first < len(ordered) and ordered[first][1] <= start:
            first += 1
        index = first
        while index < len(ordered) and ordered[index][0] < stop:
            if ordered[index][0] > start:
                left.append((start, ordered[index][0]))
            start = max(start, ordered[index][1])
            index += 1
        if start < stop:
            left.append((start, stop))
    return left


def sampled_seconds(spans: list[Span], sfreq: float) -> list[Span]:
    """Up to seven stretches of about a second, spread over the longest span."""
    first, last = max(spans, key=lambda span: span[1] - span[0])
    length = min(max(round(sfreq), 64), 20_000, last - first)
    return [(a, a + length) for a in np.unique(np.linspace(first, last - length, 7).astype(int))]


def eeg_size(pieces: Sequence[Floats]) -> float:
    """The median standard deviation in pieces (channel, time) of equal length; 0 if unknown."""
    x = np.concatenate(pieces)
    with np.errstate(all="ignore"):
        x = x - x[:, :1]
        sizes = x.std(axis=1)
    if not (usable := np.isfinite(sizes) & (sizes > 0)).any():
        return 0.0
    size = float(np.median(sizes[usable]))
    if size > PLAUSIBLE[1] and x.shape[1] >= 32:
        # An amplifier that is still settling drifts by millivolts, under EEG of the usual size.
        slow, _ = np.linalg.qr(np.vander(np.linspace(-1, 1, x.shape[1]), 7))
        rest = float(np.median((x[usable] - x[usable] @ slow @ slow.T).std(axis=1)))
        return max(rest, PLAUSIBLE[0]) if rest < size / 5 else size
    return size


def likely_unit(size: float) -> str:
    """The unit in which numbers of this size are most like EEG."""
    return min(VOLTS, key=lambda unit: abs(np.log(size * VOLTS[unit] / _USUAL)))


class _Blocks:
    """Each channel's extremes in each quarter second, and its missing samples."""

    def __init__(
        self, read: Callable[[int, int], Floats], n: int, spans: list[Span], size: int, eeg: bool
    ) -> None:
        self.gaps: list[list[Span]] = [[] for _ in range(n)]
        starts, stops, lows, highs, stuck = [], [], [], [], []
        step = max(_VALUES_PER_READ // (n * size), 1) * size
        for first, last in spans:
            for start in range(first, last, step):
                progress("Checking the channels", start / spans[-1][1])
                x = read(start, min(start + step, last))
                edges = np.arange(0, max(x.shape[1] - size + 1, 1), size)
                low, high = np.minimum.reduceat(x, edges, 1), np.maximum.reduceat(x, edges, 1)
                for channel in np.flatnonzero(~np.isfinite(high - low).all(axis=1)):
                    self.gaps[channel] += runs_of(~np.isfinite(x[channel]), start)
                    low[channel] = np.fmin.reduceat(x[channel], edges)
                    high[channel] = np.fmax.reduceat(x[channel], edges)
                if eeg:
                    stuck.append(_stuck(x, edges, np.stack([low, high])))
                starts.append(start + edges)
                stops.append(start + np.append(edges[1:], x.shape[1]))
                lows.append(low.astype(np.float32) if eeg else low)
                highs.append(high.astype(lows[-1].dtype))
        self.starts, self.stops = np.concatenate(starts), np.concatenate(stops)
        self.low, self.high = np.hstack(lows), np.hstack(highs)
        self.stuck = np.concatenate(stuck, axis=2) if eeg else np.zeros((2, *self.low.shape), bool)


def _stuck(x: Floats, edges: Ints, extremes: Floats) -> Bools:
    """(2, channel, block): whether the signal dwells at a block's lowest or highest value."""
    lengths = np.diff(edges, append=x.shape[1])
    enough = np.maximum(_CLIPPED_SHARE * lengths, 3)
    repeats = np.zeros(x.shape, bool)
    repeats[:, 1:] = x[:, 1:] == x[:, :-1]
    stuck = np.zeros(extremes.shape, bool)
    # Coarsely digitised signals repeat values everywhere, and clipped ones only at an extreme.
    counts = np.add.reduceat(repeats, edges, 1, np.uint32)
    for channel in np.flatnonzero((counts > enough).any(axis=1)):
        there = repeats[channel] & (x[channel] == np.repeat(extremes[:, channel], lengths, axis=1))
        stuck[:, channel] = np.add.reduceat(there, edges, 1, int) > enough
    return stuck


def screen(
    read: Callable[[int, int], Floats], n_channels: int, spans: list[Span], sfreq: float, eeg: bool
) -> tuple[dict[int, str], list[Span]]:
    """The unusable channels with the reason for each, and the unusable stretches of the others.

    Any series can be constant or missing. Only `eeg`, in volts, is also judged clipped, wild or
    flat for a while: a bare array may rightly be binary, or zero between bursts.
    """
    with np.errstate(invalid="ignore"):
        blocks = _Blocks(read, n_channels, spans, max(round(_BLOCK_SECONDS * sfreq), 16), eeg)
        bottom, top = np.fmin.reduce(blocks.low, axis=1), np.fmax.reduce(blocks.high, axis=1)
        constant = ~(top > bottom)
    missing = np.array([sum(b - a for a, b in gaps) for gaps in blocks.gaps])
    missing = missing / sum(b - a for a, b in spans)
    reasons = dict.fromkeys(np.flatnonzero(constant).tolist(), "flat")
    # What all channels lack is a gap in the recording, and not the fault of one of them.
    for channel in np.flatnonzero((missing - missing.min() > _SPOILT_SHARE) | (missing == 1)):
        reasons[int(channel)] = "missing (NaN)"
    holes = _screen_eeg(blocks, bottom, top, reasons) if eeg else []
    holes += [gap for i, gaps in enumerate(blocks.gaps) if i not in reasons for gap in gaps]
    return reasons, holes


def _screen_eeg(
    blocks: _Blocks, bottom: Floats, top: Floats, reasons: dict[int, str]
) -> list[Span]:
    """Add flat, clipped and wild channels to `reasons`; return the others' spoilt stretches."""

    def kept() -> Bools:
        return ~np.isin(np.arange(len(top)), list(reasons))

    if not kept().any():
        return []
    with np.errstate(invalid="ignore"):
        swing = np.nan_to_num(blocks.high - blocks.low, nan=np.inf)
    flat = swing < _FLAT_VOLTS
    silent = flat[kept()].all(axis=0)
    if silent.mean() > _SPOILT_SHARE and silent.size < 40:
        return []  # A short, noiseless signal with pauses.
    rails = np.stack([blocks.low == bottom[:, None], blocks.high == top[:, None]])
    at_rail, clipped = rails[0] | rails[1], (blocks.stuck & rails).any(axis=0) & ~flat
    live = ~silent if not silent.all() else silent
    for channel in np.flatnonzero(kept() & ((flat | clipped)[:, live].mean(1) > _SPOILT_SHARE)):
        railed = at_rail[channel, flat[channel] | clipped[channel]].mean() > 0.5
        reasons[int(channel)] = "clipped" if railed and clipped[channel].any() else "flat"
    if kept().sum() >= 4:
        usual = np.median(np.where(np.isfinite(swing), swing, 0)[:, live], axis=1)
        wild = usual > max(_WILD_RATIO * np.median(usual[kept()]), _WILD_VOLTS)
        reasons.update(dict.fromkeys(np.flatnonzero(wild & kept()).tolist(), "wild"))
    spoilt = (flat | clipped)[kept()].any(axis=0)
    # A fault seldom begins or ends on a block's edge, so its neighbours go too.
    spoilt = np.convolve(spoilt, np.ones(3))[1:-1] > 0
    return [(int(blocks.starts[a]), int(blocks.stops[b - 1])) for a, b in runs_of(spoilt)]
