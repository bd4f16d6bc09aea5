"""Whether trials hold a response, and the spatial filters that show it best."""

from typing import NamedTuple

import numpy as np

from eegwidgets.core.progress import progress
from eegwidgets.core.types import Floats
from eegwidgets.methods.components import principal_axes
from eegwidgets.methods.peaks import cosines
from eegwidgets.methods.permutation import sign_flips

_TERMS = 48  # at least; and up to 60 Hz in a long window
_MOST_FILTERS = 6
_FLIPS_PER_BATCH = 100


class Response(NamedTuple):
    p_value: float
    filters: Floats  # (filter, channel), best first
    patterns: Floats  # (filter, channel): how each filter's output shows on the scalp


def find_response(
    trials: Floats, sfreq: float, permutations: int, rng: np.random.Generator
) -> Response:
    """Test (trial, channel, time) for a response, and keep the filters that pass the test.

    The statistic is the top generalised eigenvalue of the average's covariance against the
    trials'. Flipping trials' signs changes only the former, so the filter is refitted for each
    flip and the test is exact for independent trials of symmetric noise.
    """
    n, _, n_times = trials.shape
    terms = min(n_times, int(np.clip(120 * n_times / sfreq, _TERMS, 4 * _TERMS)))
    x = trials @ cosines(n_times, terms).T
    # Without this weight, drift and alpha would decide the filter alone.
    power = np.mean(x**2, axis=(0, 1))
    x /= np.sqrt(power + power.mean())
    covariance = np.tensordot(x, x, ((0, 2), (0, 2))) / (n * terms)
    variances, axes = principal_axes(covariance)
    # More directions than the trials can support would only fit their noise.
    kept = max(n * terms // 40, 2)
    whitener = (axes[:, :kept] / np.sqrt(variances[:kept] + 1e-5 * variances[0])).T
    white = whitener @ x

    signs, null = sign_flips(n, permutations, rng), []
    for start in range(0, len(signs), _FLIPS_PER_BATCH):
        progress("Testing for a response", start / len(signs))
        sums = np.tensordot(signs[start : start + _FLIPS_PER_BATCH], white, 1)
        null.append(np.linalg.eigvalsh(sums @ sums.transpose(0, 2, 1))[:, -1])
    top = np.concatenate(null)

    directions, singular, _ = np.linalg.svd(white.sum(axis=0), full_matrices=False)
    count = np.clip(np.sum(singular**2 > np.quantile(top, 0.95)), 1, _MOST_FILTERS)
    filters = directions[:, :count].T @ whitener
    patterns = np.linalg.solve(filters @ covariance @ filters.T, filters @ covariance)
    return Response(float(np.mean(top >= top[0] * (1 - 1e-9))), filters, patterns)
