import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eegwidgets as ew
from eegwidgets.core.errors import InputWarning
from eegwidgets.core.signals import as_signals
from eegwidgets.recordings.events import event_names


@pytest.fixture
def raw(noise):
    names = ["a", "Stimulus/S  1", "a", "BAD_x", "a", "task", "boundary", "a"]
    events = mne.Annotations([1, 3, 5, 5.5, 9, 11, 15.3, 15], [0, 0, 0, 0.1, 0, 2, 0, 0], names)
    return noise(first_samp=333).set_annotations(events)


def test_names(raw):
    assert event_names(raw) == {"Stimulus/S  1": 1, "a": 4, "task": 1}
    assert event_names(ew.epochs_around(raw, ["S1", "TASK"])) == {"Stimulus/S  1": 1, "task": 1}
    with pytest.raises(ew.InputError, match=r"no event 'b'. Choose among .*'a' \(4\)"):
        ew.epochs_around(raw, "b")


def test_epochs_are_cut_at_their_events_and_avoid_bad_spans_and_joins(raw):
    x = np.stack([raw.get_data()[:, at - 40 : at + 161] for at in (200, 1800)])
    assert_allclose(ew.epochs_around(raw, "a", baseline=False).get_data(), x)
    epochs = ew.epochs_around(raw, "a")
    assert_allclose(epochs.get_data(), x - x[..., :41].mean(axis=2, keepdims=True))
    shorter = ew.epochs_around(epochs, "a", window=(0, 0.5))
    assert_allclose(shorter.get_data(), epochs.get_data()[..., 40:141])
    assert len(epochs.times) == 201


def test_rejection_ignores_bad_channels(raw):
    raw._data[0, 250], raw._data[1] = 1e-3, np.nan
    with pytest.warns(InputWarning, match="Fp2"):
        epochs = ew.epochs_around(raw, "a", reject=200e-6)
    assert epochs.events[:, 0].tolist() == [333 + 1800] and epochs.info["bads"] == ["Fp2"]


def test_during(raw):
    assert as_signals(ew.during(raw, "task")).spans == [(2200, 2600)]
    assert as_signals(ew.during(raw, "S1", window=(-1, 2))).spans == [(400, 1000)]
    assert "BAD_outside" not in raw.annotations.description


@pytest.mark.parametrize("rest", [0, 255])
def test_a_trigger_channel_gives_events_once(noise, tmp_path, rest):
    raw = noise(["Cz", "Pz", "TRIG"]).set_channel_types({"TRIG": "stim"}, on_unit_change="ignore")
    raw._data[2] = rest
    raw._data[2, 400:410], raw._data[2, 410:415], raw._data[2, 900] = 1, 2, 1
    assert event_names(raw) == {"1": 2, "2": 1}
    raw.save(tmp_path / "a_raw.fif")
    ew.read_recording(tmp_path / "a_raw.fif").save(tmp_path / "b_raw.fif")
    assert_allclose(ew.read_recording(tmp_path / "b_raw.fif").annotations.onset, [2, 2.05, 4.5])


@pytest.mark.parametrize(
    "options",
    [
        {"window": (1, 0)},
        {"window": 3},
        {"window": (0, 99)},
        {"window": (-9, 9)},
        {"reject": 100},
        {"reject": 1e-6},
    ],
)
def test_bad_requests_are_refused(raw, options):
    with pytest.raises(ew.InputError, match=next(iter(options))):
        ew.epochs_around(raw, "a", **options)


def test_a_note_does_not_hide_the_triggers():
    data = np.zeros((2, 1000))
    data[1, 100:900:200] = 7
    raw = mne.io.RawArray(data, mne.create_info(["Cz", "STI"], 100, ["eeg", "stim"]))
    raw.annotations.append(0.5, 0, "start")
    assert ew.event_names(raw) == {"7": 4, "start": 1}
