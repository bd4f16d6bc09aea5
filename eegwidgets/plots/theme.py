"""The one look of every plot.

The colours suit colour-blind readers (after Okabe and Ito), and are mid-tones, so that they show
on both a white and a black page.
"""

INK = "#777777"  # axes, outlines and text
FAINT = "#a9a9a9"  # context, such as traces before cleaning
ESTIMATE = "#2a80c4"  # always filled or solid
TRUTH = "#d97a00"  # always an outline or dashed
GOOD = "#009e73"
BAD = "#d1478f"
ON_MAP = "#222222"  # marks drawn on a diverging map
SERIES = (ESTIMATE, TRUTH, GOOD, BAD, "#56b4e9", "#b5a300", INK)

SIGNED = "RdBu_r"
MAGNITUDE = "viridis"
