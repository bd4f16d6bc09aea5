import mne
import numpy as np
import pytest

import eegwidgets as ew
from eegwidgets.core.channels import find_channel, positions_in, standard_name, standard_positions


@pytest.mark.parametrize(
    ("label", "name"),
    [
        *{"Fc5.": "FC5", "O1..": "O1", "EEG T3": "T7", "EEG FP1-Ref": "Fp1", "FPz": "Fpz"}.items(),
        *{"t6": "P8", "EEG.AF3": "AF3", "fcc3H": "FCC3h", "EEG C3-LE": "C3"}.items(),
        *((label, None) for label in ("FP1-F7", "ECG", "", "E12", "C33", "A3")),
    ],
)
def test_standard_name(label, name):
    assert standard_name(label) == name


def test_a_channel_is_found_in_any_spelling():
    assert find_channel("T3", ["Cz", "T7"]) == find_channel("t7", ["Cz", "EEG T3"]) == 1
    assert find_channel("T3", ["T7", "T3"]) == find_channel("ecg", ["Cz", "ECG"]) == 1
    for unknown in ("Oz", 3, None):
        with pytest.raises(ew.InputError, match="Choose one of Cz, T7"):
            find_channel(unknown, ["Cz", "T7"])


def test_positions_are_in_the_head_frame():
    left, front, top, nowhere = standard_positions(["T3", "Fpz", "Cz", "ECG"])
    assert left[0] < -0.07 and front[1] > 0.08 and top[2] > 0.12 and np.isnan(nowhere).all()
    assert np.isnan(positions_in(mne.create_info(["Cz"], 100, "eeg"))).all()


def test_numbered_inputs_are_not_electrodes():
    assert np.isnan(standard_positions(["A1", "A2", "A3", "C3"])).all()
    assert np.isfinite(standard_positions(["A1", "A2", "C1", "C2", "C3"])).all()
