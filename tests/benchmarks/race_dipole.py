"""Dipole fits on a sphere, beside `mne.fit_dipole`."""

import mne
import numpy as np

import eegwidgets as ew
from tests.benchmarks.race import Race
from tests.heads.peers import mne_sphere


def races():
    simulation = ew.simulate(
        "dipole", electrodes="patch-40", below=(-1, 0, 0), depth_mm=54, snr=20, n_maps=200
    )
    head, noise = simulation.head, float(simulation.truth["noise"])
    evoked = simulation.data.copy().set_eeg_reference(projection=True, verbose="error")
    covariance = mne.make_ad_hoc_cov(evoked.info, {"eeg": noise}, verbose="error")
    sphere = mne_sphere(head)

    def agreement(ours, theirs):
        found, truth = (ours["position"].values, theirs.pos), simulation.truth["position"].values
        our_rms, their_rms = (1e3 * np.sqrt(3 * np.mean((p - truth) ** 2)) for p in found)
        apart = 1e3 * np.median(np.linalg.norm(found[0] - found[1], axis=1))
        assert our_rms <= 1.02 * their_rms
        assert apart < 1
        return f"rms error {our_rms:.2f} mm against {their_rms:.2f}; median {apart:.2f} mm apart"

    return [
        Race(
            "200 dipole fits, sphere, 40 electrodes",
            "mne.fit_dipole",
            100,
            lambda: ew.fit_dipole(evoked, head, noise=noise),
            lambda: mne.fit_dipole(evoked, covariance, sphere, verbose="error")[0],
            agreement,
        )
    ]
