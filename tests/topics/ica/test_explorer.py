import mne
import numpy as np
import pytest
import xarray as xr

import eegwidgets as ew

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegwidgets.InputWarning")]


@pytest.fixture(scope="module")
def explorer(recordings):
    return ew.IcaExplorer(recordings / "eegmmidb/S001R05.edf", n_components=12, method="infomax")


def summary(explorer):
    return explorer._evaluate(explorer._plan().summary)


def test_eyes_are_labelled_ticked_and_not_counted_as_dipolar(explorer):
    assert "0 (eye)" in summary(explorer).sentence
    assert explorer._tick_artefacts().startswith("Ticked 0")
    variables = {}
    exec(explorer.code(), variables)
    xr.testing.assert_allclose(variables["result"], explorer.result)
    np.testing.assert_allclose(variables["cleaned"].get_data(), explorer.cleaned.get_data())
    kinds, explained = variables["labels"]["label"].values, variables["dipoles"]["percent_variance"]
    assert "brain" not in kinds[explorer.removed]
    assert (explained[kinds == "eye"] > 85).any()
    counted = explorer.measures().set_index("measure").loc["dipolar components", "value"]
    assert counted == np.sum((explained > 85) & np.isin(kinds, ["brain", "other"]))


def test_a_components_page_has_all_of_its_views(explorer):
    explorer._open(2)
    titles = [axes.get_title(loc) for axes in explorer.figure().axes for loc in ("left", "center")]
    for wanted in ("Component 2: ", "Spectrum", "ERP image around T0", "ERSP", "behind"):
        assert any(wanted in title for title in titles), titles


def test_saving_after_a_refit_does_not_save_the_blinks_unannounced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    explorer = ew.IcaExplorer(ew.simulate("ica", seconds=5).data, n_components=4, removed=[0])
    explorer.n_components = 5
    assert "cleared your ticks" in summary(explorer).hint
    with pytest.raises(ew.InputError, match="No component is ticked"):
        explorer._save_cleaned()
    assert not list(tmp_path.iterdir())
    with pytest.warns(ew.InputWarning, match="nothing is removed"):
        explorer.save_cleaned("as_it_is_raw.fif")
    explorer.removed = [1]
    assert "cleared" not in summary(explorer).hint
    assert "Components removed: 1." in explorer._save_cleaned()


def test_a_bilateral_component_is_shown_as_a_pair():
    info = mne.create_info(ew.simulate("ica", seconds=2).data.ch_names, 100, "eeg")
    head = ew.TemplateHead(info.set_montage("colin27_1005"))
    fields = head.leadfield([head.below(name, 0.035) for name in ("C3", "C4", "Fz")]) @ [0, 0, 1e-8]
    series = np.random.default_rng(0).laplace(size=(2, 3000))
    data = np.column_stack([fields[0] + fields[1], 0.5 * fields[2]]) @ series
    explorer = ew.IcaExplorer(mne.io.RawArray(data, info), method="infomax")
    for component, words in enumerate(("A mirrored pair", "One dipole")):
        explorer.component = component
        assert explorer._evaluate(explorer._plan().tabs["Dipoles"][1][1].caption).startswith(words)


def test_components_go_into_the_other_explorers(recordings):
    raw = ew.read_recording(recordings / "eeglab/eeglab_data.set")
    sources = ew.get_sources(raw, ew.ica(raw, 5, method="infomax"))
    evoked = ew.EvokedExplorer(sources, channel="IC1")
    assert evoked.result.attrs["channel"] == "IC1"
    assert 1 < 1e6 * np.abs(evoked.result["average"]).max() < 100
    assert evoked.figure().axes
    coupling = ew.BispectrumExplorer(sources)
    assert coupling.figure().axes
    assert "µV²" in set(coupling.measures()["unit"])


def test_the_truth_tab_says_which_sources_are_lost_or_not_shown():
    explorer = ew.IcaExplorer(n_sources=21, n_components=3)
    ((view,),) = explorer._plan().tabs["Truth"]
    names = explorer._evaluate(view.content).yticks.values()
    assert sum(name.endswith("lost") for name in names) >= 17
    assert "first 20 of 21" in view.caption


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegwidgets.InputWarning")
def test_trials_keep_their_identity_in_a_cleaned_file(recordings, tmp_path):
    file = recordings / "eeglab/eeglab_data.set"
    explorer = ew.IcaExplorer(file, stretch=(60, 120), n_components=4, removed=[0])
    explorer.save_cleaned(tmp_path / "a_raw.fif")
    before, after = (
        ew.epochs_around(raw, "square").metadata
        for raw in (explorer.cleaned, ew.read_recording(tmp_path / "a_raw.fif"))
    )
    assert after.equals(before) and after["event_number"].min() == 41 and "position" in after


@pytest.mark.parametrize("labelled", [True, False])
def test_a_click_on_a_caption_opens_that_component(explorer, labelled):
    explorer = explorer if labelled else ew.IcaExplorer(n_components=12)
    maps = explorer._plan().tabs["Components"][0][0]
    captions = explorer._evaluate(maps.content).marks[-1].data
    maps.on_tap(captions["x"][8], captions["y"][8])
    assert explorer.component == 8 and captions["text"][8].startswith("8: ")


def test_the_menu_of_components_gives_their_labels(explorer):
    plan = explorer._plan()
    (menu,) = (c for c in [*plan.controls, *plan.more] if getattr(c, "name", c) == "component")
    assert explorer._evaluate(menu.options)[0] == "0: eye"
