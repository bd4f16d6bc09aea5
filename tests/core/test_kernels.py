import threading
import time

import pytest

from eegwidgets.core.kernels import in_threads
from eegwidgets.core.progress import Cancelled, progress, watched_by


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")


def test_all_threads_work_and_are_watched_and_the_answers_keep_their_order():
    together, seen = threading.Barrier(3, timeout=30), []

    def square(n):
        progress("Squaring", n)
        together.wait()
        return n * n

    with watched_by(lambda _, n: seen.append(n)):
        assert in_threads(square, range(30)) == [n * n for n in range(30)]
    assert sorted(seen) == list(range(30))


@pytest.mark.parametrize("in_caller", [True, False])
def test_cancelling_in_any_thread_drops_the_work_not_yet_begun(in_caller):
    caller, begun = threading.current_thread(), []

    def work(n):
        begun.append(n)
        if (threading.current_thread() is caller) == in_caller:
            raise Cancelled
        time.sleep(0.01)

    with pytest.raises(Cancelled):
        in_threads(work, range(2000))
    assert len(begun) < 2000
