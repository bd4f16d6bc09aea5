"""Large work on one core and on two."""

import os

import numpy as np
from threadpoolctl import threadpool_limits

import eegwidgets as ew
from tests.benchmarks.timing import as_time, print_table, timed


def rows():
    noise = np.random.default_rng(0).normal(size=(64, 600 * 256))
    head = ew.SphereHead("10-10")
    maps = (head.leadfield(head.grid[::2]) @ [1e-8, 0, 1e-8]).T
    maps += 0.1 * maps.std() * np.random.default_rng(0).normal(size=maps.shape)
    works = {
        "Bicoherence: 64 channels, 10 minutes": lambda _: ew.bicoherence(noise, sfreq=256),
        f"{maps.shape[1]:,} dipole fits, 61 electrodes": lambda _: ew.fit_dipole(maps, head),
        "The ICA study, 5 runs": lambda cores: ew.run_study("ica", runs=5, workers=cores),
    }
    for name, work in works.items():
        seconds = []
        for cores in (1, 2):
            os.environ["OMP_NUM_THREADS"] = "1" if "study" in name else str(cores)
            with threadpool_limits(cores):
                seconds.append(timed(lambda work=work, cores=cores: work(cores))[1])
        yield name, *map(as_time, seconds), f"{seconds[0] / seconds[1]:.1f}×"


if __name__ == "__main__":
    print_table(["Work", "One core", "Two", "Gain"], rows())
