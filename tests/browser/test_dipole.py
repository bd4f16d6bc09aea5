def test_the_dipole_explorer(run, visit):
    run("import eegwidgets as ew\nexplorer = ew.DipoleExplorer()\nexplorer")
    visit.settle()
    assert "out of reach" in visit.text()

    visit.slide("snr", 10)
    assert visit.python("explorer.snr") > 15
    error = visit.python("explorer.measures()['value'][0]")
    assert f"{error:.1f} mm" in visit.text()

    visit.point(0, (0.35, 0.35), (0.5, 0.4), (0.65, 0.5))
    assert visit.python("explorer.result['position'].values[:, 0].mean()") > 0.01

    visit.choose("presets", "A wrong skull")
    assert "the wrong model" in visit.text()
    visit.press("Cost landscape")
    assert "best dipole" in visit.text("heading")
