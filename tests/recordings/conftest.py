import mne
import numpy as np
import pytest

from eegwidgets.core.channels import TEN_TWENTY


@pytest.fixture
def noise():
    """Make a Raw of white noise, 10 µV strong."""

    def make(names=TEN_TWENTY[:6], seconds=20, sfreq=200, first_samp=0):
        data = np.random.default_rng(0).normal(0, 10e-6, (len(names), round(seconds * sfreq)))
        info = mne.create_info(list(names), sfreq, "eeg")
        return mne.io.RawArray(data, info, first_samp, verbose="error")

    return make
