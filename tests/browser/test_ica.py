import shutil

_TRACE_SPREAD = """() => {
    const models = [...eegwidgetsBokeh.documents.at(-1).roots()[0].references()];
    const after = models.find(m => ["after", "EEG"].includes(m.label?.value));
    const {y} = after.renderers[0].data_source.data;
    const first = [...y.slice(0, y.findIndex(Number.isNaN))];
    return Math.max(...first) - Math.min(...first);
}"""


def test_ticking_the_blink_cleans_the_frontal_traces(run, visit, lab, recordings):
    shutil.copy(recordings / "eegmmidb/S001R05.edf", lab[1])
    run("import eegwidgets as ew\nexplorer = ew.IcaExplorer()\nexplorer")
    visit.settle()
    visit.press("Recording", error=True)
    visit.type("path", "S001R05.edf")
    assert "still in the EEG: 0 (eye)" in visit.text()
    before = visit.page.evaluate(_TRACE_SPREAD)
    visit.press("Save cleaned", error=True)
    assert not list(lab[1].glob("S001R05-cleaned*"))
    visit.press("Tick artefacts")
    assert visit.page.evaluate(_TRACE_SPREAD) < 0.6 * before
    visit.point(0, (0.32, 0.15))
    assert "Component 1" in visit.text("heading")
    assert "stability 0." in visit.text("caption")
    assert "ERP image" in visit.text("heading")
    visit.press("Save cleaned")
    assert (lab[1] / "S001R05-cleaned_raw.fif").exists()
    visit.press("Code")
    assert "ew.remove_components(raw, result, [0, " in visit.text("code")
