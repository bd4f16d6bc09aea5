"""How near the two hottest kernels come to this core's arithmetic limit.

The limit is the best rate of a large matrix product in double precision.
"""

import numpy as np

import eegwidgets as ew
from eegwidgets.heads import sphere
from eegwidgets.topics.bispectrum.methods import triples
from tests.benchmarks.timing import print_table, timed


def matrix_product():
    a = np.random.default_rng(0).normal(size=(1500, 1500))
    return 2 * len(a) ** 3, lambda: a @ a


def triple_products():
    real, imag = np.random.default_rng(0).normal(size=(2, 257, 128))
    domain = triples.principal_domain(512, 128)
    sums = np.zeros((4, len(domain)))
    # For each bin and segment: 6 for X1 X2, 8 to add its product with X12*, and 4 for the norms.
    return 18 * len(domain) * 128, lambda: triples._add_triples(
        real, imag, domain.f1, domain.f2, False, sums
    )


def legendre_series():
    head, f = ew.SphereHead("10-10"), 0.8
    sources = np.tile([0, 0, f], (2000, 1))
    n = np.arange(1, len(head._weights) + 1)
    terms = int(np.argmax(f**n * n < sphere._TOLERANCE)) + 1
    # For each term and electrode: 4 for the two sums, and 4 for the recurrence.
    return 8 * terms * 61 * len(sources), lambda: sphere._series(
        sources, head._directions, head._weights
    )


if __name__ == "__main__":
    works = {
        "Matrix product (the limit)": matrix_product(),
        "Triple products of the bispectrum": triple_products(),
        "Legendre series of the sphere": legendre_series(),
    }
    rates = {name: operations / timed(work)[1] / 1e9 for name, (operations, work) in works.items()}
    limit = next(iter(rates.values()))
    print_table(
        ["Kernel", "GFLOP/s", "Of the limit"],
        ((k, f"{r:.0f}", f"{100 * r / limit:.0f} %") for k, r in rates.items()),
    )
