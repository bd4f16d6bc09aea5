import mne
import numpy as np

import eegwidgets as ew
from tests.benchmarks.race import Race


def races():
    rng = np.random.default_rng(0)
    sources = rng.laplace(size=(20, 60 * 256))
    data = rng.normal(size=(20, 20)) @ sources
    variances, axes = np.linalg.eigh(np.cov(data))
    whitened = (axes / np.sqrt(variances)).T @ (data - data.mean(axis=1, keepdims=True))

    def agreement(ours, theirs):
        worst = [
            np.abs(np.corrcoef(sources, found)[:20, 20:]).max(axis=1).min()
            for found in (ours.series.values, theirs @ whitened)
        ]
        assert worst[0] > worst[1] - 1e-3
        return "worst source's correlation {:.4f} against {:.4f}".format(*worst)

    return [
        Race(
            "Infomax: 20 channels, one minute",
            "MNE's `infomax`",
            5,
            lambda: ew.ica(data, method="infomax", band=None, sfreq=256),
            lambda: mne.preprocessing.infomax(whitened.T, extended=False, rng=0, verbose="error"),
            agreement,
        )
    ]
