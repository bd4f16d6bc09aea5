"""The vocabulary of every plot: marks, each one HoloViews element, laid over each other in a chart.

A mark's style is kept beside its element and applied only when the chart is first drawn. While
two charts have the same `structure`, going from one to the other is only a change of data, which
is what keeps explorers fast. So give a mark that has nothing to show empty arrays; don't drop it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import contourpy
import holoviews as hv
import numpy as np
from numpy.typing import ArrayLike

from eegwidgets.core.types import Floats
from eegwidgets.plots import theme

Limits = tuple[float, float]
Ticks = Mapping[float, str]
Hover = Mapping[str, ArrayLike]

_ELEMENTS = {
    "line": (hv.Curve, ("x",)),
    "dots": (hv.Points, ("x", "y")),
    "band": (hv.Area, ("x",)),
    "boxes": (hv.Rectangles, ("x", "y", "x1", "y1")),
    "text": (hv.Labels, ("x", "y")),
}


@dataclass(frozen=True)
class Mark:
    kind: str
    data: Mapping[str, Any]  # columns x, y, ...; of a picture, x and y are its edges
    style: Mapping[str, Any]
    label: str = ""  # in the legend, or on the colour bar
    hover: tuple[str, ...] = ()  # what the columns h0, h1, ... are called
    limits: Limits | None = None  # of the colours

    @property
    def element(self) -> hv.Element:
        """Made only when it is needed: that takes longer than most marks' arithmetic."""
        data = self.data
        if self.kind == "surface":
            return hv.Surface((data["x"], data["y"], data["z"]))
        if self.kind in ("image", "picture"):
            bounds = data["x"][0], data["y"][0], data["x"][1], data["y"][1]
            if self.kind == "picture":
                return hv.RGB(data["z"], bounds=bounds, vdims=list("RGBA"))
            return hv.Image(
                data["z"][::-1],
                vdims=[hv.Dimension("z", range=self.limits)],
                bounds=bounds,
                datatype=["image"],
            )
        make, keys = _ELEMENTS[self.kind]
        values = [name for name in data if name not in keys]
        return make(dict(data), list(keys), values, datatype=["dictionary"])


@dataclass(frozen=True)
class Chart:
    marks: tuple[Mark, ...]
    x: str
    y: str
    xlim: Limits
    ylim: Limits
    xticks: Ticks | None = None
    yticks: Ticks | None = None
    logx: bool = False
    logy: bool = False
    equal: bool = False
    axes: bool = True
    legend: str = "above"
    structure: tuple[Any, ...] = field(default=(), compare=False)


def chart(
    *marks: Mark | Iterable[Mark],
    x: str = "",
    y: str = "",
    xlim: Limits | None = None,
    ylim: Limits | None = None,
    xticks: Ticks | None = None,
    yticks: Ticks | None = None,
    logx: bool = False,
    logy: bool = False,
    equal: bool = False,
    axes: bool = True,
    legend: str = "above",
) -> Chart:
    """Marks on shared axes, whose labels `x` and `y` carry units: "Time (s)".

    Limits default to the data's; give them, so that axes hold still during a drag. `equal` keeps
    circles round. `legend` is "above", or a corner such as "top_left".
    """
    flat = tuple(m for group in marks for m in ([group] if isinstance(group, Mark) else group))
    xlim, ylim = xlim or _extent(flat, 0, logx), ylim or _extent(flat, 1, logy)
    layers = tuple((m.kind, tuple(m.style.items()), m.label, m.hover) for m in flat)
    structure = (layers, xticks is None, yticks is None, logx, logy, equal, axes, legend)
    return Chart(flat, x, y, xlim, ylim, xticks, yticks, logx, logy, equal, axes, legend, structure)


def line(
    x: ArrayLike,
    y: ArrayLike,
    color: str = theme.ESTIMATE,
    *,
    width: float = 1.5,
    dashed: bool = False,
    alpha: float = 1,
    label: str = "",
) -> Mark:
    """A line, broken wherever a value is NaN."""
    style = {"color": color, "width": width, "dashed": dashed, "alpha": alpha}
    return Mark("line", _columns(x=x, y=y), style, label)


def lines(paths: Iterable[ArrayLike], color: str = theme.ESTIMATE, **style: Any) -> Mark:
    """Many paths, each (point, 2), as one `line`: far quicker to draw than a mark for each."""
    gap = np.full((1, 2), np.nan)
    points = np.vstack([gap, *(part for path in paths for part in (np.asarray(path), gap))])
    return line(points[:, 0], points[:, 1], color, **style)


def error_bars(x: ArrayLike, low: ArrayLike, high: ArrayLike, color: str = theme.ESTIMATE) -> Mark:
    ends = zip(*np.broadcast_arrays(np.atleast_1d(x), low, high), strict=True)
    return lines([[(at, a), (at, b)] for at, a, b in ends], color, width=1)


def contours(
    x: ArrayLike, y: ArrayLike, z: ArrayLike, levels: Iterable[float], color: str, **style: Any
) -> Mark:
    """Lines of equal `z` (y, x)."""
    tracer = contourpy.contour_generator(
        x, y, np.ma.masked_invalid(z), line_type="ChunkCombinedNan"
    )
    found: list[Any] = [tracer.lines(level)[0][0] for level in levels]
    return lines([path for path in found if path is not None], color, **style)


def dots(
    x: ArrayLike,
    y: ArrayLike,
    color: str = theme.ESTIMATE,
    *,
    size: float = 6,
    filled: bool = True,
    marker: str = "circle",
    alpha: float = 1,
    label: str = "",
    hover: Hover | None = None,
) -> Mark:
    """Points, `size` pixels wide. `marker`: "circle", "square", "triangle", "diamond" or "x"."""
    style = {"color": color, "size": size, "filled": filled, "marker": marker, "alpha": alpha}
    return Mark(
        "dots", _columns(x=x, y=y, **_hover_columns(hover)), style, label, tuple(hover or ())
    )


def band(
    x: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    color: str = theme.ESTIMATE,
    *,
    alpha: float = 0.2,
    label: str = "",
) -> Mark:
    """The area between two curves."""
    return Mark("band", _columns(x=x, y=low, y1=high), {"color": color, "alpha": alpha}, label)


def boxes(
    left: ArrayLike,
    bottom: ArrayLike,
    right: ArrayLike,
    top: ArrayLike,
    color: str = theme.ESTIMATE,
    *,
    filled: bool = True,
    alpha: float = 1,
    label: str = "",
    hover: Hover | None = None,
) -> Mark:
    """Rectangles: bars, histograms, shaded stretches, or outlines around cells."""
    data = _columns(x=left, y=bottom, x1=right, y1=top, **_hover_columns(hover))
    style = {"color": color, "filled": filled, "alpha": alpha}
    return Mark("boxes", data, style, label, tuple(hover or ()))


def text(
    x: ArrayLike,
    y: ArrayLike,
    words: Sequence[str],
    color: str = theme.INK,
    *,
    size: float = 11,
    align: str = "center",
) -> Mark:
    """Plain text, `size` pixels high, centred on `y`."""
    data = _columns(x=x, y=y, text=np.array(words, dtype=object))
    return Mark("text", data, {"color": color, "size": size, "align": align})


def image(
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    *,
    signed: bool = False,
    limits: Limits | None = None,
    label: str = "",
    hover: Hover | None = None,
) -> Mark:
    """Values `z` (y, x) at evenly spaced, rising centres. NaN is clear.

    `signed` gives a diverging map about zero. With a `label` there is a colour bar. `hover` holds
    arrays that broadcast to the shape of `z`.
    """
    values = np.asarray(z, np.float32)
    if limits is None:
        top = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
        limits = (-top if signed else 0, top)
    layers: dict[str, Any] = {"z": values} | {
        name: np.broadcast_to(np.asarray(column, np.float32), values.shape)
        for name, column in _hover_columns(hover).items()
    }
    style = {"cmap": theme.SIGNED if signed else theme.MAGNITUDE}
    return Mark(
        "image", layers | {"x": _edges(x), "y": _edges(y)}, style, label, tuple(hover or ()), limits
    )


def surface(x: ArrayLike, y: ArrayLike, z: ArrayLike, *, label: str = "") -> Mark:
    """A 3-D surface of `z` (y, x), alone in its chart. On screen it is a still picture."""
    return Mark("surface", {"x": x, "y": y, "z": z}, {"cmap": theme.MAGNITUDE}, label)


def round_up(value: float) -> float:
    """The next of 1, 1.5, 2, 3, 5, 7, 10, ...: a limit that seldom moves when the data does."""
    if not np.isfinite(value) or value <= 0:
        return 1.0
    decade = 10 ** np.floor(np.log10(value))
    return float(decade * next(s for s in (1, 1.5, 2, 3, 5, 7, 10, 15) if s * decade >= value))


def _hover_columns(hover: Hover | None) -> dict[str, ArrayLike]:
    return {f"h{index}": column for index, column in enumerate((hover or {}).values())}


def _columns(**given: ArrayLike) -> dict[str, np.ndarray]:
    arrays = np.broadcast_arrays(*(np.atleast_1d(column) for column in given.values()))
    return {
        name: array.ravel().astype(np.float32 if array.dtype.kind in "fiub" else object)
        for name, array in zip(given, arrays, strict=True)
    }


def _edges(centres: ArrayLike) -> Limits:
    at: Floats = np.asarray(centres, float)
    half = (at[-1] - at[0]) / (len(at) - 1) / 2 if len(at) > 1 else 0.5
    return float(at[0] - half), float(at[-1] + half)


def _extent(marks: Sequence[Mark], axis: int, log: bool) -> Limits:
    name, found, margin = "xy"[axis], [np.empty(0)], 0.05
    for mark in marks:
        found += [np.asarray(mark.data[key]) for key in (name, f"{name}1") if key in mark.data]
        margin *= mark.kind not in ("image", "surface")
    values = np.concatenate(found)
    values = np.log10(values[values > 0]) if log else values
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    pad = margin * (high - low) if high > low else abs(high) / 10 or 1
    return (10 ** (low - pad), 10 ** (high + pad)) if log else (low - pad, high + pad)
