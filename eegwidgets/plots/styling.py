"""A chart as a HoloViews overlay, styled for the screen (Bokeh) or for print (Matplotlib)."""

from importlib import import_module
from typing import Any

import holoviews as hv

from eegwidgets.plots.marks import Chart, Mark

_POINTS_PER_PIXEL = 0.6  # a figure 180 mm wide is a smaller picture than the screen's
_PRINTED_MARKERS = {"circle": "o", "square": "s", "triangle": "^", "diamond": "D", "x": "x"}


def overlay(chart: Chart, backend: str) -> hv.Overlay:
    import_module("holoviews.plotting." + {"bokeh": "bokeh", "matplotlib": "mpl"}[backend])
    options = _for_screen if backend == "bokeh" else _for_print
    return hv.Overlay(
        [
            # Without a group each, HoloViews would merge the marks' styles and colour maps.
            mark.element.relabel(group=f"Mark{index}").opts(backend=backend, **options(mark))
            for index, mark in enumerate(chart.marks)
        ]
    ).opts(backend=backend, show_legend=False, show_title=False, logx=chart.logx, logy=chart.logy)


def _for_screen(mark: Mark) -> dict[str, Any]:
    s = mark.style
    if mark.kind == "picture":
        return {"alpha": 1}
    if mark.kind == "image":
        return {"cmap": s["cmap"], "clim": mark.limits, "clipping_colors": {"NaN": (0, 0, 0, 0)}}
    if mark.kind == "text":
        font = {"text_font_size": f"{s['size']}px", "text_align": s["align"]}
        return {"text_color": s["color"], "text_baseline": "middle", **font}
    if mark.kind == "line":
        dash = "dashed" if s["dashed"] else "solid"
        return {
            "color": s["color"],
            "alpha": s["alpha"],
            "line_width": s["width"],
            "line_dash": dash,
        }
    outlined = not s.get("filled", True) or s.get("marker") == "x"
    paint = {"color": s["color"], "line_color": s["color"], "line_width": 2}
    paint |= {"fill_alpha": 0 if outlined else s["alpha"], "line_alpha": s["alpha"] * outlined}
    return paint | ({"size": s["size"], "marker": s["marker"]} if mark.kind == "dots" else {})


def _for_print(mark: Mark) -> dict[str, Any]:
    s = mark.style
    if mark.kind == "surface":
        return {"cmap": s["cmap"]}
    if mark.kind == "image":
        colors = {"cmap": s["cmap"], "clim": mark.limits, "clipping_colors": {"NaN": "#ffffff00"}}
        return colors | ({"interpolation": "bilinear"} if s.get("smooth") else {})
    if mark.kind == "text":
        size = s["size"] * _POINTS_PER_PIXEL
        return {"color": s["color"], "size": size, "horizontalalignment": s["align"]}
    if mark.kind == "line":
        stroke = {
            "linewidth": s["width"] * _POINTS_PER_PIXEL,
            "linestyle": "--" if s["dashed"] else "-",
        }
        return {"color": s["color"], "alpha": s["alpha"], **stroke}
    filled, cross = s.get("filled", True), s.get("marker") == "x"
    face, width = s["color"] if filled or cross else "none", 0 if filled and not cross else 1
    paint = {"alpha": s["alpha"], "linewidth": width}
    if mark.kind != "dots":
        return paint | {"facecolor": face, "edgecolor": s["color"]}
    paint |= {"s": (s["size"] * _POINTS_PER_PIXEL) ** 2, "marker": _PRINTED_MARKERS[s["marker"]]}
    return paint | {"color": face, "edgecolors": None if cross else s["color"]}
