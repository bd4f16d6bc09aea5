"""A trust check's runs as a curve with its uncertainty, and as one sentence."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from eegwidgets.core.types import Floats
from eegwidgets.studies.claims import rate_interval
from eegwidgets.studies.trust.check import Check

_ENOUGH_RUNS = 10  # to speak of nine in ten
_DOUBT = 0.04  # the chance that a sound test is accused of too many false alarms, at most


def typical(check: Check, scores: Floats) -> tuple[float, float, float]:
    """The rate or the median, and its 95 % interval. Of under 6 runs, a median's is their range."""
    if check.kind == "rate":
        return rate_interval(scores)
    ordered, outside = np.sort(scores), max(int(stats.binom.ppf(0.025, len(scores), 0.5)) - 1, 0)
    return float(np.median(scores)), float(ordered[outside]), float(ordered[-1 - outside])


def nine_in_ten(check: Check, scores: Floats) -> Floats:
    """For (level, run), the score that nine runs in ten match or better."""
    sign = 1 if check.kind == "error" else -1
    return np.asarray(sign * np.quantile(sign * scores, 0.9, axis=1, method="inverted_cdf"))


def verdict(
    check: Check, levels: Floats, measures: Mapping[str, Floats], alarms: Floats | None
) -> tuple[str, float]:
    """The sentence, and the level of which it speaks.

    That is the level nearest to 0 dB, or for a rate the lowest from which it is nine in ten.
    """
    scores = measures["score"]
    count, bounds = scores.shape[1], nine_in_ten(check, scores)
    if check.kind == "rate":
        rates = scores.mean(axis=1)
        # One lucky level is no threshold: the stronger ones must bear it out.
        good = [i for i in range(len(rates)) if bounds[i] and rates[i:].mean() >= 0.9]
        at = good[0] if good else len(rates) - 1
        often = f"in {'only ' * (not good and scores[at].any().item())}{scores[at].sum():.0f} of "
        often += _runs(count)
        outcome = f"{check.outcome} {often}"
    else:
        at = int(np.abs(levels).argmin())
        few = "in the one run" if count == 1 else f"in each of {count} runs"
        often = "nine times in ten" if count >= _ENOUGH_RUNS else few
        # Rounding must not improve on what was measured.
        bound = np.floor(100 * bounds[at]) / 100 if check.kind == "quality" else bounds[at]
        outcome = f"{check.outcome.format(bound)}, {often}"
    planted = check.planted.replace("{}", _strength(levels[at]), 1)
    clauses = [f"With {check.given}, {planted} {outcome}"]
    if check.remark:
        clauses.append(check.remark({name: values[at] for name, values in measures.items()}))
    if alarms is not None:
        clauses.append(_null_control(check, alarms))
    return "; ".join(filter(None, clauses)) + ".", float(levels[at])


def caveat(check: Check) -> str:
    background, part = check.background, ""
    if background.seconds < 0.98 * background.good_seconds and "n_trials" not in check.attrs:
        part = f" It used {background.seconds:,.0f} of {background.good_seconds:,.0f} good seconds."
    return (
        "This tests the method on planted signals, and does not prove a finding. "
        f"{check.limits}{part}"
    )


def _null_control(check: Check, alarms: Floats) -> str:
    count, raised = int(np.isfinite(alarms).sum()), int(np.nansum(alarms))
    if not count:
        return "the null control could not be scored"
    found = f"{check.alarm} in {raised} of {_runs(count)}"
    if stats.binom.sf(raised - 1, count, check.alpha) < _DOUBT:
        return f"but beware: {found}, more than the {100 * check.alpha:g} % that the test promises"
    return found if raised else f"there is no false alarm in {_runs(count)}"


def _runs(count: int) -> str:
    return f"{count} run{'s' * (count != 1)}"


def _strength(level: float) -> str:
    if level == 0:
        return "as strong as the background"
    return f"{abs(level):g} dB {'stronger' if level > 0 else 'weaker'} than the background"
