"""The curve of a trust check: how well the method did, against the planted signal's strength."""

import numpy as np
import xarray as xr

from eegwidgets.plots import marks, theme
from eegwidgets.plots.printing import Row


def curve(check: xr.Dataset) -> marks.Chart:
    levels, scores = check["snr_db"].values, check["score"].values
    kind, low, high = check.attrs["score_kind"], check["typical_low"], check["typical_high"]
    margin = max(0.05 * np.ptp(levels), 1)
    ends = levels[0] - margin, levels[-1] + margin
    name = "Found" if kind == "rate" else "Median"
    drawn = [
        marks.band(levels, low, high, label="95 % interval"),
        marks.error_bars(levels, low, high),
        marks.line(levels, check["typical"], width=2, label=name),
        marks.dots(levels, check["typical"], size=7, hover={name: check["typical"]}),
    ]
    if kind != "rate":
        across = np.linspace(-0.5, 0.5, scores.shape[1] + 2)[1:-1] * margin
        runs = marks.dots(levels[:, None] + across, scores, theme.FAINT, size=3, label="One run")
        bound = "Nine in ten" if scores.shape[1] >= 10 else "Worst run"
        drawn = [runs, *drawn, marks.line(levels, check["nine_in_ten"], theme.INK, label=bound)]
    elif np.isfinite(check["false_alarm_rate"]):
        # Drawn over the levels at which the null control ran.
        span = (levels[-2:][0] - margin / 2, levels[-1] + margin / 2)
        drawn += [
            marks.band(span, check["false_alarm_low"], check["false_alarm_high"], theme.BAD),
            marks.line(span, check["false_alarm_rate"], theme.BAD, label="False alarms"),
        ]
    if jitter := check.attrs.get("jitter_ms"):
        drawn.append(marks.line(ends, jitter, theme.TRUTH, dashed=True, label="The jitter itself"))
    ylim, yticks = (-0.03, 1.03), None
    if kind == "error":  # Errors span decades, and the small ones matter most.
        ylim = 0.8 * max(scores.min(), 0.1), 1.25 * max(scores.max(), jitter or 0, 1)
        steps = np.outer(10.0 ** np.arange(-1, 4), [1, 2, 5]).ravel()
        yticks = {step: f"{step:g}" for step in steps.tolist() if ylim[0] <= step <= ylim[1]}
    microvolts = 1e6 * check["background_rms"].item()
    return marks.chart(
        drawn,
        x=f"Planted signal over the background's {microvolts:.3g} µV (dB)",
        y=check.attrs["score_label"],
        xlim=ends,
        ylim=ylim,
        yticks=yticks,
        logy=kind == "error",
    )


def _figure(check: xr.Dataset) -> list[Row]:
    return [{"Signals with known truth, planted in this recording": curve(check)}]


FIGURES = {"curve": _figure}
