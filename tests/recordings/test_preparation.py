import json
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import eegwidgets as ew
from eegwidgets.core.errors import InputWarning, collected_warnings
from eegwidgets.core.signals import as_signals
from eegwidgets.recordings.reading import reading_notes
from eegwidgets.recordings.sidecar import Removed, load_preparation, save_preparation, sidecar_path

STORED = Path(__file__).parent / "samples" / "version1.prep.json"


@pytest.mark.parametrize("band", [(1, 40), (None, 30), (2, None)])
def test_it_agrees_with_mne_and_leaves_its_input_alone(noise, band):
    raw = noise()
    before, theirs = raw.get_data(), raw.copy()
    ours = ew.prepare(raw, band=band, reference="average", bads=["f7"])
    theirs.info["bads"] = ["F7"]
    theirs.filter(*band).set_eeg_reference()
    assert_allclose(ours.get_data(), theirs.get_data(), atol=1e-9)
    assert all(ours.info[key] == theirs.info[key] for key in ("highpass", "lowpass", "bads"))
    assert_array_equal(raw.get_data(), before)
    assert not raw.info["bads"]


def test_marking_loads_nothing(noise, tmp_path):
    noise(first_samp=700).save(tmp_path / "a_raw.fif")
    raw = ew.prepare(ew.read_recording(tmp_path / "a_raw.fif"), bads="Fz", bad_spans=[(2, 3)])
    assert not raw.preload
    assert as_signals(raw).spans == [(0, 400), (600, 4000)]


def test_hum_its_harmonic_and_an_offset_go_right_up_to_the_edges(noise):
    clean = noise(sfreq=250)
    hum = np.sin(2 * np.pi * 50 * clean.times + 1) + np.sin(2 * np.pi * 100 * clean.times + 2)
    dirty = clean.copy().apply_function(lambda x: x + 500e-6 * hum + 0.06)
    a, b = (ew.prepare(raw, band=(1, None), notch=50).get_data() for raw in (clean, dirty))
    assert np.abs(a - b).max() < 5e-6
    assert a.std() > 9e-6


@given(st.integers(0, 3900), st.integers(1, 500))
def test_gaps_and_artefacts_do_not_spread(noise, start, length):
    raw = noise()
    raw._data[0, start : start + length] = np.nan
    raw._data[:, 1000:1100] += 0.1
    with collected_warnings():
        out = ew.prepare(raw, band=(1, 40), notch=50, bad_spans=[(5, 5.5)])
    assert_array_equal(np.isnan(out.get_data()), np.isnan(raw.get_data()))
    assert np.abs(out.get_data(reject_by_annotation="omit")).max() < 100e-6


def test_faults_are_marked_before_a_filter_or_a_reference_hides_them(noise):
    raw = noise()
    raw._data[0], raw._data[2, 2000:2200] = 0, 1e-3
    raw._data[1] = raw._data[1].clip(-3e-6, 3e-6)
    with pytest.warns(InputWarning, match="Marked bad"):
        out = ew.prepare(raw, band=(1, 40), reference="average")
    assert out.info["bads"] == ["Fp1", "Fp2"]
    assert "Fp1 (flat), Fp2 (clipped)" in reading_notes(out)[0]
    assert np.abs(out.get_data(reject_by_annotation="omit")[2:]).max() < 100e-6
    assert_allclose(out.get_data()[2:].sum(axis=0), 0, atol=1e-15)


def test_linked_mastoids_and_epochs(noise):
    raw = noise(["Cz", "Pz", "M1", "M2"])
    raw.set_channel_types({"M1": "misc", "M2": "misc"}, on_unit_change="ignore")
    for data in (raw, mne.make_fixed_length_epochs(raw, 5)):
        x = ew.prepare(data, band=(None, 20)).get_data()
        y = ew.prepare(data, band=(None, 20), reference=["M1", "M2"]).get_data()
        assert x.std() < 6e-6
        assert_allclose(y, x - x[..., 2:, :].mean(axis=-2, keepdims=True), atol=1e-15)


@pytest.mark.parametrize(
    "steps",
    [
        *({"band": band} for band in (5, (40, 1), (150, None), (1e-12, 40), "ab")),
        *({"notch": notch} for notch in (0, 100, "50", [50, 51])),
        *({"bad_spans": spans} for spans in ([(3, 2)], [(30, 31)], "x", [(1, 2, 3)])),
        {"bads": ["nowhere"]},
        {"bads": 3},
        {"reference": "Fz", "bads": ["Fz"]},
        {"saved": "nowhere.json"},
    ],
)
def test_bad_steps_are_refused(noise, steps):
    with pytest.raises(ew.InputError):
        ew.prepare(noise(), **steps)


def test_a_saved_preparation_cleans_as_remove_components_does(noise, tmp_path):
    raw, steps = noise(), {"band": (1, 40), "bads": ["Fz"], "bad_spans": [[2, 3]], "notch": 50}
    raw._data[:] = np.random.default_rng(1).normal(size=(6, 6)) @ raw._data**3 * 1e9
    prepared = ew.prepare(raw, **steps)
    result = ew.ica(prepared)
    mean = result.channel_mean.values
    removed = Removed(result.channel.values, result.topography[:2], result.unmixing[:2], mean)
    file = save_preparation(sidecar_path(tmp_path / "a.edf"), **steps, removed=removed)
    assert file.name == "a.edf.prep.json"
    cleaned = ew.remove_components(prepared, result, [0, 1]).get_data()
    assert_allclose(ew.prepare(raw, saved=file).get_data(), cleaned, atol=1e-12)
    with pytest.raises(ew.InputError, match="already exists"):
        save_preparation(file)
    with pytest.raises(ew.InputError, match="does not suit this recording"):
        ew.prepare(noise(["O1", "O2"]), saved=file)


def test_the_stored_sample_of_version_1_still_applies(noise):
    raw = noise()
    ours = ew.prepare(raw, saved=STORED)
    steps = {"band": (1, 40), "notch": 50, "reference": "average", "bad_spans": [(2, 3.5)]}
    x = ew.prepare(raw, **steps, bads=["F7"]).get_data()
    x[:2] -= 0.5 * (x[0] - 1e-6 + x[1])
    assert_allclose(ours.get_data(), x, atol=1e-15)
    assert ours.info["bads"] == ["F7"] and as_signals(ours).spans == [(0, 400), (700, 4000)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "newer eegwidgets"),
        ({"format": "other"}, "not a saved preparation"),
        ({"bands": [1, 2]}, "bands is not one of"),
        (
            {"removed": {"channels": ["Cz"], "topography": [[1, 2]], "unmixing": 1, "mean": 0}},
            "each",
        ),
        ({"removed": 3}, "Mend it"),
    ],
)
def test_a_damaged_preparation_is_refused(tmp_path, change, cause):
    (tmp_path / "a.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(ew.InputError, match=cause):
        load_preparation(tmp_path / "a.json")


def test_a_new_reference_restores_the_old_one(noise):
    raw = noise()
    twice = ew.prepare(ew.prepare(raw, reference=raw.ch_names[2]), reference="average")
    assert not twice.info["bads"]
    assert_allclose(twice.get_data(), ew.prepare(raw, reference="average").get_data(), atol=1e-15)
