"""A chart on screen. HoloViews draws it once; after that only its data is replaced."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.core.properties import value

from eegwidgets.plots import marks, theme
from eegwidgets.plots.holoviews_internals import bokeh_figure
from eegwidgets.plots.marks import Chart, Mark
from eegwidgets.plots.styling import overlay

_GESTURES = ("on_tap", events.Tap), ("on_drag", events.Pan), ("on_drag", events.Tap)
_FONT = {"text_color": theme.INK, "text_font_size": "11px", "text_font_style": "normal"}


class LiveChart:
    """`pointed` is told each of the `gestures`, by the name of its callback in a View."""

    def __init__(
        self, chart: Chart, pointed: Callable[[str, float, float], None], gestures: list[str]
    ) -> None:
        self.structure = chart.structure
        self._shown: Chart | None = None
        flat = _flattened(chart)
        drawn = overlay(flat, "bokeh").opts(backend="bokeh", shared_axes=False, default_tools=[])
        self.figure, self._layers = bokeh_figure(drawn)
        self._corners = models.ColumnDataSource({"x": [], "y": []})
        self._sent: list[Mapping[str, Any]] = [{} for _ in self._layers]
        self._frame(flat)
        self._explain(flat)
        for gesture, event in _GESTURES:
            if gesture in gestures:
                self.figure.on_event(event, lambda e, g=gesture: pointed(g, e.x, e.y))
        if "on_span" in gestures:
            self.figure.add_tools(band := models.BoxSelectTool(dimensions="width", renderers=[]))
            self.figure.toolbar.active_drag = band
            self.figure.on_event(
                events.SelectionGeometry,
                lambda e: pointed("on_span", *sorted([e.geometry["x0"], e.geometry["x1"]])),
            )
        if gestures:
            self.figure.stylesheets = [".bk-Canvas { cursor: pointer; touch-action: pan-y; }"]
        self.show(chart, flat)

    def show(self, chart: Chart, flat: Chart | None = None) -> None:
        """Change to a chart of the same structure."""
        if chart is self._shown:
            return
        self._shown, chart = chart, flat or _flattened(chart)
        for index, (layer, mark) in enumerate(zip(self._layers, chart.marks, strict=True)):
            if not _same(mark.data, self._sent[index]):
                layer.source.data, self._sent[index] = _columns(layer, mark), mark.data
                if mark.kind in ("line", "dots"):  # Bokeh takes a millisecond to draw nothing.
                    layer.renderer.visible = bool(np.isfinite(mark.data["y"]).any())
            if mark.limits is not None:
                layer.color_mapper.update(low=mark.limits[0], high=mark.limits[1])
        for label, key in self._keys.items():
            drawn = [m.data["y"] for m in chart.marks if m.label == label and m.kind != "image"]
            key.visible = any(np.isfinite(y).any() for y in drawn)
        figure = self.figure
        if chart.equal:
            corners = {"x": list(chart.xlim), "y": list(chart.ylim)}
            if corners != self._corners.data:
                self._corners.data = corners
        else:
            figure.x_range.update(start=chart.xlim[0], end=chart.xlim[1])
            figure.y_range.update(start=chart.ylim[0], end=chart.ylim[1])
        for axis, label, ticks, log, limits in (
            (figure.xaxis[0], chart.x, chart.xticks, chart.logx, chart.xlim),
            (figure.yaxis[0], chart.y, chart.yticks, chart.logy, chart.ylim),
        ):
            axis.axis_label = plain(label) or None
            if log and ticks is None:
                ticks = _log_ticks(*sorted(limits))
            if ticks is not None:
                axis.ticker.ticks = [float(at) for at in ticks]
                axis.major_label_overrides = {float(at): plain(name) for at, name in ticks.items()}

    def _frame(self, chart: Chart) -> None:
        figure = self.figure
        figure.update(toolbar_location=None, tools=[], title=None, width=None, height=None)
        figure.update(
            sizing_mode="stretch_both", min_border=2, min_border_right=10 if chart.axes else 2
        )
        figure.update(background_fill_color=None, border_fill_color=None, outline_line_color=None)
        figure.output_backend = "canvas"  # WebGL starts slowly, and is slow without a GPU.
        figure.grid.visible, figure.axis.visible = False, chart.axes
        for axis, fixed in (
            (figure.xaxis[0], chart.logx or chart.xticks is not None),
            (figure.yaxis[0], chart.logy or chart.yticks is not None),
        ):
            axis.update(**_font("axis_label"), **_font("major_label"), axis_label_standoff=2)
            axis.update(axis_line_color=theme.INK, major_tick_line_color=theme.INK, major_tick_in=0)
            axis.update(minor_tick_line_color=None, major_tick_out=3, major_label_standoff=3)
            if fixed:
                axis.ticker = models.FixedTicker(ticks=[])
            else:
                axis.ticker.desired_num_ticks = 5
        if chart.equal:
            # Bokeh keeps an aspect only for ranges that follow data, so the limits become data.
            anchor = [figure.scatter("x", "y", source=self._corners, size=0, color=None)]
            figure.x_range = models.DataRange1d(renderers=anchor, range_padding=0)
            figure.y_range = models.DataRange1d(renderers=anchor, range_padding=0)
            figure.match_aspect = True

    def _explain(self, chart: Chart) -> None:
        """Add the legend, the colour bars and the hover tips."""
        keys: dict[str, list[Any]] = {}
        for layer, mark in zip(self._layers, chart.marks, strict=True):
            renderer = layer.renderer
            renderer.update(selection_glyph=None, nonselection_glyph=None, muted_glyph=None)
            if mark.label and mark.kind == "image":
                bar = models.ColorBar(color_mapper=layer.color_mapper, title=plain(mark.label))
                bar.update(
                    width=8, padding=4, background_fill_color=None, major_tick_line_color=None
                )
                bar.update(**_font("title"), **_font("major_label"), label_standoff=3)
                bar.ticker = models.BasicTicker(desired_num_ticks=4)
                self.figure.add_layout(bar, "right")
            elif mark.label:
                keys.setdefault(mark.label, []).append(renderer)
            if mark.hover:
                names = [f"h{index}" for index in range(len(mark.hover))]
                tips = [
                    (label, f"@{name}{{custom}}")
                    for label, name in zip(mark.hover, names, strict=True)
                ]
                digits = models.CustomJSHover(code=_THREE_DIGITS)
                formatters = {f"@{name}": digits for name in names}
                self.figure.add_tools(
                    models.HoverTool(renderers=[renderer], tooltips=tips, formatters=formatters)
                )
        self._keys = {
            k: models.LegendItem(label=value(plain(k)), renderers=v) for k, v in keys.items()
        }
        if keys:
            above = chart.legend == "above"
            legend = models.Legend(items=list(self._keys.values()))
            legend.update(location="top_left" if above else chart.legend, **_font("label"))
            legend.update(
                border_line_color=None, background_fill_color=None, margin=0 if above else 4
            )
            legend.update(padding=0, spacing=6 if above else 0, label_standoff=3)
            legend.update(glyph_height=14, label_height=14, glyph_width=16)
            if above:
                legend.update(orientation="horizontal", stylesheets=[_WRAPPED_LEGEND])
            self.figure.add_layout(legend, "above" if above else "center")


_THREE_DIGITS = """
if (typeof value == "string") return value.replace(/[&<>"']/g, (c) => `&#${c.charCodeAt(0)};`)
if (!Number.isFinite(value)) return "–"
return String(Number(value.toPrecision(Math.abs(value) < 10 ? 3 : 4)))
"""
_WRAPPED_LEGEND = ".bk-grid { display: flex; flex-wrap: wrap; row-gap: 0; }"


def plain(words: str) -> str:
    """Words that Bokeh will not take for TeX."""
    return words.replace("$$", "$\u200b$\u200b").replace("\\", "\\\u200b")


def _font(part: str) -> dict[str, str]:
    return {f"{part}_{name}": value for name, value in _FONT.items()}


def _columns(layer: Any, mark: Mark) -> dict[str, Any]:
    """What the layer's Bokeh source holds. For the common marks that is their own data."""
    data = mark.data
    if mark.kind in ("line", "dots", "text"):
        return dict(data)
    hovered = {f"h{index}": data[f"h{index}"] for index in range(len(mark.hover))}
    if mark.kind != "image":
        return layer.columns(mark.element) | hovered
    (left, right), (bottom, top) = data["x"], data["y"]
    place = {"x": [left], "y": [bottom], "dw": [right - left], "dh": [top - bottom]}
    layers = {"image": data["z"]} | hovered
    return place | {name: [np.ascontiguousarray(z)] for name, z in layers.items()}


def _same(new: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    def equal(a: Any, b: Any) -> bool:
        return np.array_equal(
            a, b, equal_nan=np.asarray(a).dtype.kind == "f" == np.asarray(b).dtype.kind
        )

    return new is old or (new.keys() == old.keys() and all(equal(new[k], old[k]) for k in new))


def _log_ticks(low: float, high: float) -> dict[float, str]:
    steps = (1, 2, 5) if high < 300 * low else (1,)
    decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    decades = decades[:: -(-len(decades) // 8)]
    return {
        at: f"{at:g}" for decade in decades for s in steps if low <= (at := s * 10**decade) <= high
    }


def _flattened(chart: Chart) -> Chart:
    """The chart, or a picture of it if it has three dimensions."""
    if chart.marks[0].kind != "surface":
        return chart
    from eegwidgets.plots.printing import as_pixels

    pixels = as_pixels(chart)
    height, width = pixels.shape[:2]
    picture = Mark("picture", {"x": (0, width), "y": (0, height), "z": pixels}, {})
    return marks.Chart((picture,), "", "", (0, width), (0, height), equal=True, axes=False)
