"""Files written by a release, which every later one must open. Never write them anew.

The samples of a saved preparation and of a cohort are beside those parts' tests.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import eegwidgets as ew
from eegwidgets.reports.notebooks import run_notebook

STORED = Path(__file__).with_name("stored")


def test_a_stored_result_still_cleans_a_recording():
    result = xr.load_dataset(STORED / "result-v1.nc")
    raw = ew.simulate("ica", seconds=2).data
    cleaned = ew.remove_components(raw, result, [0, 1])
    assert np.abs(ew.to_mne(result).get_sources(raw).get_data()).max() > 1
    assert np.abs(ew.to_mne(result).get_sources(cleaned).get_data()).max() < 1e-9


def test_a_result_of_a_newer_release_is_refused():
    result = xr.load_dataset(STORED / "result-v1.nc").assign_attrs(format_version=99)
    with pytest.raises(ew.InputError, match="newer"):
        ew.to_mne(result)


def test_a_stored_checkpoint_resumes(tmp_path):
    before = xr.load_dataset(out := shutil.copy(STORED / "checkpoint-v1.nc", tmp_path))
    after = ew.run_study("ica", runs=1, parts="peaks", workers=1, out=out)
    assert (before["done"].mean(), after["done"].mean()) == (0.5, 1)
    xr.testing.assert_equal(after.where(before["done"]), before.where(before["done"]))


def test_a_stored_report_runs_again(tmp_path):
    notebook = Path(shutil.copy(STORED / "report-v1.ipynb.json", tmp_path / "report.ipynb"))
    assert "Components 0 (from 0) were removed" in str(run_notebook(notebook, {}, tmp_path))
