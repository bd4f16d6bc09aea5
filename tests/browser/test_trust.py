def test_the_trust_check_button(run, visit, recordings):
    run("import eegwidgets as ew\nexplorer = ew.BispectrumExplorer()\nexplorer")
    visit.settle()
    visit.press("Trust check", error=True)
    assert "choose Recording first" in visit.text("status")

    visit.press("Recording", error=True)
    visit.type("path", str(recordings / "eegmmidb" / "S001R01.edf"))
    visit.press("Trust check")
    assert visit.python("explorer.tab") == "Trust"
    assert "With 60 s of" in visit.text("caption")
    assert "does not prove a finding" in visit.text("caption")
    assert visit.explorer.locator(".bk-Figure").first.is_visible()

    visit.press("Prepare")
    visit.type("bad_spans", "0-30")
    assert "With 30 s of" in visit.text("caption")
