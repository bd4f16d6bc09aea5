"""The list of papers. Simulations, studies, plots and explorers are found through it."""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from eegwidgets.core.errors import check_choice


class Paper(NamedTuple):
    study: str
    citation: str


# Each key names a page, a report, and the paper's module in each part of the package.
PAPERS = {
    "ica": Paper(
        "ica-topography",
        'Kim, Lee and Cho, "Independent Component of EEG and Source Position Estimation"',
    ),
    "dipole": Paper(
        "dipole-errors",
        'Kim, Bae, Kim, Park and Kim, "The Influence of the Number of Electrodes, the Position '
        "and Direction of a Single Dipole on the Relation Between S/N ratio and EEG Dipole "
        'Source Estimation Errors"',
    ),
    "causality": Paper(
        "source-causality",
        'Jung, Kim, Lee and Im (2008), "Comparison of ICA-based and MUSIC-based Approaches Used '
        'for the Extraction of Source Time Series and Causality Analysis"',
    ),
    "bispectrum": Paper(
        "bispectrum",
        'Kim and Lee (1999), "Analysis of Nonlinear Time Series by Bispectrum Methods and its '
        'Applications"',
    ),
    "evoked": Paper(
        "evoked-potentials",
        'Woo, Kim, Kim, Choi and Park, "A Study on the Detection of Evoked Potential using Blind '
        'Identification"',
    ),
}


def paper_key(name: str, argument: str = "name") -> str:
    """The key of the paper that `name` means: the key itself, or the name of its study."""
    keys = {key: key for key in PAPERS} | {paper.study: key for key, paper in PAPERS.items()}
    check_choice(argument, name, keys)
    return keys[name]


def paper_module(part: str, name: str, argument: str = "name") -> ModuleType:
    """One paper's module in one part of the package, such as "simulations"."""
    return import_module(f"eegwidgets.{part}.{paper_key(name, argument)}")
