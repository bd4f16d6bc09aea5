"""MNE's own account of a sphere, to check ours against."""

import mne
import numpy as np


def mne_info(head):
    places = dict(zip(head.names, head.electrodes, strict=True))
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return mne.create_info(head.names, 100, "eeg").set_montage(montage, verbose="error")


def mne_sphere(head):
    sigmas = head.conductivity * np.array([1, head.skull_ratio, 1])
    return mne.make_sphere_model(
        head.center, head.radius, relative_radii=(*head.shells, 1), sigmas=sigmas, verbose="error"
    )
