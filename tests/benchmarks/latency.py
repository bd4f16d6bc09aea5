"""From a key press on a slider to the first and the last paint, in JupyterLab in Chromium.

`--before FOLDER` compares with the package in another folder, in the place of HoloViews alone.
"""

import argparse
import statistics
import tempfile

from eegwidgets.topics import TOPICS
from tests.benchmarks.timing import print_table
from tests.browser import harness

SLIDERS = {
    "ica": "n_components",
    "dipole": "depth_mm",
    "causality": "snr_db",
    "evoked": "snr_db",
    "bispectrum": "a",
}
_STOPWATCH = """
const start = () => {
    Object.assign(window, {pressed: performance.now(), painted: 0, changed: false, first: 0});
    const doc = globalThis.eegwidgetsBokeh?.documents.at(-1);
    if (doc && !doc.watched) doc.on_change((event) => { window.changed ||= event.attr === "data" });
    if (doc) doc.watched = true;
};
window.addEventListener("keydown", start, true);
const clear = CanvasRenderingContext2D.prototype.clearRect;
CanvasRenderingContext2D.prototype.clearRect = function (...box) {
    const changed = window.changed;
    // A task that is queued after the next frame runs once that frame has been drawn.
    requestAnimationFrame(() => setTimeout(() => {
        window.painted = performance.now();
        if (changed) window.first ||= window.painted;
    }));
    return clear.apply(this, box);
};
"""
# The same charts, already computed, as HoloViews alone would show them.
_PLAIN = """
import holoviews as hv, panel as pn, eegwidgets as ew
from eegwidgets.plots.marks import Chart
from eegwidgets.plots.styling import overlay
pn.extension(inline=True)
states = []
for value in {values}:
    explorer = ew.{name}({setting}=value)
    rows = next(iter(explorer._plan().tabs.values()))
    states.append([[(explorer._evaluate(v.content), v.height) for v in row] for row in rows])
slider = pn.widgets.IntSlider(start=0, end=1, value=1)

def plot(row, column):
    def draw(state):
        chart, height = states[state][row][column]
        frame = dict(width=620 // len(rows[row]), height=height, xlim=chart.xlim, ylim=chart.ylim)
        return overlay(chart, "bokeh").opts(backend="bokeh", toolbar=None, **frame)
    return pn.pane.HoloViews(hv.DynamicMap(pn.bind(draw, slider)), linked_axes=False)

charts = [
    [(r, c) for c, (content, _) in enumerate(row) if isinstance(content, Chart)]
    for r, row in enumerate(states[0])
]
pn.Column(slider, *(pn.Row(*(plot(*place) for place in row)) for row in charts))
"""
_LONG = """
import mne, numpy as np, eegwidgets as ew
info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 256, "eeg")
data = np.random.default_rng(0).laplace(size=(64, 256 * {seconds}))
data *= np.geomspace(1e-5, 3e-5, 64)[:, None]
mne.io.RawArray(data, info, verbose="error").save("long_raw.fif", overwrite=True, verbose="error")
ew.IcaExplorer("long_raw.fif", method="infomax")
"""


def press_ms(handle, key):
    """To the first changed picture, and to the last."""
    handle.press(f"Arrow{key}")
    handle.page.wait_for_function(
        "window.painted && performance.now() - window.painted > 800", polling=250
    )
    return handle.page.evaluate("[first - pressed, painted - pressed]")


def medians(rows):
    """Of each column. The first two rows only warm up."""
    return [statistics.median(column) for column in zip(*rows[2:], strict=True)]


def opened(browser, url, folder, code):
    visit = harness.Visit(browser)
    visit.page.add_init_script(_STOPWATCH)
    visit.notebook(url, folder, code)
    return visit


def drawn(lab, code):
    visit = opened(*lab, code)
    visit.page.locator(".bk-Figure").first.wait_for()
    visit.page.wait_for_timeout(3000)
    return visit


def drawing_alone(*handles):
    """An explorer remembers its last two states, so going to and fro only draws.

    The pages take turns, since a shared host's speed drifts by more than they differ.
    """
    keys = ["Left", "Right"] * 16
    return medians([[press_ms(handle, key)[1] for handle in handles] for key in keys])


def slider_rows(lab, keys, before):
    for key in keys:
        name, setting = TOPICS[key].explorer.load().__name__, SLIDERS[key]
        code = f"import eegwidgets as ew\nexplorer = ew.{name}()\nexplorer"
        visit = drawn(lab, code)
        visit.settle()
        handle = visit.control(setting).locator(".noUi-handle")
        presses = ["Left"] * 2 + ["Right"] * 7 if key == "ica" else ["Left"] * 9
        first, whole = medians([press_ms(handle, press) for press in presses])
        values = []
        for step in (-1, 1):
            visit.slide(setting, step)
            values.append(visit.python(f"explorer.{setting}"))
        if before:
            code = code.replace("()", f"({setting}={values[1]})")
            rival = drawn(lab, f"import sys\nsys.path.insert(0, {before!r})\n{code}")
            slider = rival.control(setting)
        else:
            rival = drawn(lab, _PLAIN.format(name=name, setting=setting, values=values))
            slider = rival.page
        drawing, other = drawing_alone(handle, slider.locator(".noUi-handle"))
        visit.close()
        rival.close()
        times = [f"{ms:.0f} ms" for ms in (first, whole, drawing, other)]
        yield f"{key}, `{setting}`", *times, f"{first / drawing:.2f}"


def scroll_rows(*lab):
    for label, seconds in (("one minute", 60), ("one hour", 3600)):
        visit = opened(*lab, _LONG.format(seconds=seconds))
        visit.settle()
        handle = visit.control("scroll").locator(".noUi-handle")
        yield label, f"{medians([press_ms(handle, 'Right') for _ in range(9)])[1]:.0f} ms"
        visit.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keys", nargs="*")
    parser.add_argument("--before")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        harness.jupyterlab(folder) as url,
        harness.chromium() as browser,
    ):
        other = "Drawing before" if options.before else "Drawing by `DynamicMap`"
        header = ["Slider", "First picture", "In all", "Drawing alone", other, "First over drawing"]
        lab = browser, url, folder
        print_table(header, slider_rows(lab, options.keys or SLIDERS, options.before))
        if not options.keys:
            print_table(["Scrolling 64 channels of", "In all"], scroll_rows(browser, url, folder))
