"""Print the tables of docs/trust.md.

OMP_NUM_THREADS=1 EEGWIDGETS_TEST_DATA=FOLDER python -m tests.benchmarks.trust [TABLE...]
"""

import os
import sys
import time
import warnings
from pathlib import Path

import eegwidgets as ew

METHODS = ("ica", "dipole", "causality", "evoked", "bispectrum")
FILES = ("eegmmidb/S001R05.edf", "eegmat/Subject00_1.edf")
EIGHT = ["F3", "F4", "T7", "Cz", "T8", "Pz", "O1", "O2"]
# For each method: a level at which it is neither lost nor perfect, the runs, and its settings.
PROBES = {
    "ica": (-10, 10, {}),
    "dipole": (-10, 60, {}),
    "causality": (0, 20, {"n_sources": 4}),
    "evoked": (-5, 20, {}),
    "bispectrum": (-12, 60, {}),
}


def read(name):
    raw = ew.read_recording(Path(os.environ["EEGWIDGETS_TEST_DATA"], name))
    return raw.load_data(verbose="error")


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def defaults():
    row("recording", "method", "CPU (s)", "verdict")
    row(*["---"] * 4)
    for name in FILES:
        raw = read(name)
        for method in METHODS:
            ew.trust_check(raw, method, runs=1, snr_db=0, seconds=10)  # Imports and kernels load.
            start = time.process_time()
            verdict = ew.trust_check(raw, method).attrs["verdict"]
            row(Path(name).parts[0], method, f"{time.process_time() - start:.0f}", verdict)


def directions():
    row("recording", "method", "dB", "60 s, all electrodes", "8 electrodes", "10 s", "10 dB lower")
    row(*["---"] * 7)
    for name in FILES:
        raw = read(name).crop(0, 60)
        raw = raw.resample(125) if raw.info["sfreq"] > 250 else raw
        for method, (level, runs, settings) in PROBES.items():
            cases = [(raw, level), (raw.copy().pick(EIGHT), level)]
            cases += [(raw.copy().crop(0, 10), level), (raw, level - 10)]
            cells = []
            for data, snr_db in cases:
                check = ew.trust_check(data, method, snr_db=snr_db, runs=runs, **settings)
                digits = 1 if check.attrs["score_kind"] == "error" else 2
                values = (check[f"typical{end}"].item() for end in ("", "_low", "_high"))
                cells.append("{1:.{0}f} [{2:.{0}f}, {3:.{0}f}]".format(digits, *values))
            row(Path(name).parts[0], method, str(level), *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {"defaults": defaults, "directions": directions}
    for table in sys.argv[1:] or tables:
        tables[table]()
        print()
