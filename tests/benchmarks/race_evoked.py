import numpy as np
import padasip

import eegwidgets as ew
from tests.benchmarks.race import Race


def races():
    rng = np.random.default_rng(0)
    reference = rng.standard_normal(50_000)
    history = padasip.input_from_history(np.r_[np.zeros(15), reference], 16)
    primary = history @ rng.standard_normal(16) + 0.1 * rng.standard_normal(50_000)

    def theirs():
        return padasip.filters.FilterRLS(16, 0.999, eps=0.001, w="zeros").run(primary, history)[0]

    def agreement(result, estimate):
        difference = np.abs(result["estimate"].values - estimate).max()
        assert difference < 1e-6
        return f"estimates differ by {difference:.0e}"

    return [
        Race(
            "RLS, 16 taps, 50,000 samples",
            "padasip",
            50,
            lambda: ew.adaptive_filter(primary, reference, regularization=0.001),
            theirs,
            agreement,
        )
    ]
