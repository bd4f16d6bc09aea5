import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import eegwidgets as ew
from eegwidgets.core.errors import InputWarning
from eegwidgets.core.signals import as_signals

X = np.random.default_rng(0).normal(0, 1e-5, (4, 1000))


def raw_of(x=X):
    info = mne.create_info(["Cz", "T7", "Pz", "EOG"], 100, ["eeg"] * 3 + ["eog"])
    return mne.io.RawArray(x.copy(), info, first_samp=250, verbose="error")


def test_a_raw_gives_its_good_eeg_and_its_good_spans():
    raw = raw_of().set_annotations(mne.Annotations([1, 5, 7], 1, ["bad x", "boundary", "go"]))
    raw.info["bads"] = ["Cz"]
    signals = as_signals(raw)
    assert (signals.names, signals.left_out) == (["T7", "Pz"], {"Cz": "marked bad"})
    assert signals.spans == [(0, 100), (200, 500), (500, 1000)]
    assert_array_equal(signals.load(), X[1:3])
    assert as_signals(raw, channels=["T3", 3]).names == ["T7", "EOG"]


def test_what_is_left_out_is_reported():
    x = X.copy()
    x[0], x[1, 300:350] = 0, np.nan
    with pytest.warns(InputWarning) as caught:
        assert as_signals(raw_of(x)).spans == [(0, 300), (350, 1000)]
    assert "Cz (flat)" in str(caught[0].message) and "0.5 s" in str(caught[1].message)


@given(st.integers(0, 999), st.integers(1, 1000))
def test_epochs_lie_end_to_end(start, length):
    epochs = X.reshape(4, 5, 200).transpose(1, 0, 2)
    stop = min(start + length, 1000)
    for signals in (as_signals(epochs, 100), as_signals(mne.EpochsArray(epochs, raw_of().info))):
        assert signals.spans == [(i, i + 200) for i in range(0, 1000, 200)]
        assert_array_equal(signals.read(start, stop), X[: len(signals.names), start:stop])


@pytest.mark.parametrize(
    ("data", "sfreq", "remedy"),
    [
        (X, None, "Pass sfreq="),
        (X, -1, "above 0"),
        (X.T, 100, "transpose"),
        (X * 1j, 100, "real numbers"),
        ([[1, 2], [3]], 100, "real numbers"),
        (X * np.nan, 100, "no usable channel"),
        ("a.edf", None, "read_recording"),
        (raw_of(), 99, "contradicts"),
        (raw_of().pick("eog"), None, "set_channel_types"),
        (raw_of().set_annotations(mne.Annotations(0, 10, "BAD")), None, "annotated as bad"),
    ],
)
def test_refusals_name_a_remedy(data, sfreq, remedy):
    with pytest.raises(ew.InputError, match=remedy):
        as_signals(data, sfreq)


def test_a_mask_counts_as_missing_and_complex_data_is_refused():
    x = np.random.default_rng(0).standard_normal((2, 1000))
    masked = np.ma.masked_array(x)
    masked[:, 100:110] = np.ma.masked
    with pytest.warns(ew.InputWarning, match="missing"):
        assert as_signals(masked, 100).spans == [(0, 100), (110, 1000)]
    with pytest.raises(ew.InputError, match="complex"):
        as_signals(mne.io.RawArray(x, mne.create_info(2, 100, "eeg")).apply_hilbert())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegwidgets.InputWarning")
@pytest.mark.parametrize(
    "method",
    ["ica", "bicoherence", "bispectrum", "cumulant", "granger", "dtf", "music", "source_causality"],
)
def test_a_method_neither_changes_a_raw_nor_keeps_its_memory(method):
    raw = ew.simulate("causality", n_times=4000).data
    raw.apply_function(lambda x: x + 1e-4)
    if method in ("cumulant", "granger", "dtf"):
        raw.pick([1, 2])
    samples, before = raw._data, raw.get_data()
    assert np.shares_memory(as_signals(raw).load(), samples)
    if method in ("music", "source_causality"):
        result = getattr(ew, method)(raw, ew.SphereHead(raw.info), n_sources=3)
    else:
        result = getattr(ew, method)(raw)
    assert_array_equal(samples, before)
    assert not any(np.shares_memory(one.values, samples) for one in result.variables.values())
