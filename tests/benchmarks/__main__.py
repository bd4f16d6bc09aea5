"""Measure what docs/performance.md reports, and print its tables.

    python -m tests.benchmarks [SECTION ...]

Run it on an idle machine. Each section has a process of its own, so that none warms another.
"""

import os
import subprocess
import sys
from importlib.metadata import version

import psutil

SECTIONS = ("peers", "cores", "limits", "latency", "startup", "memory")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"No section {', '.join(unknown)}. Choose among {', '.join(SECTIONS)}.")
    from llvmlite.binding import get_host_cpu_name

    software = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "mne", "bokeh"))
    machine = f"{get_host_cpu_name()}, {psutil.cpu_count()} cores"
    print(f"{machine}; Python {sys.version.split()[0]}, {software}\n", flush=True)
    free = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    for section in sys.argv[1:] or SECTIONS:
        environment = free | (ONE_THREAD if section in ("peers", "limits") else {})
        subprocess.run(
            [sys.executable, "-m", f"tests.benchmarks.{section}"], env=environment, check=True
        )
