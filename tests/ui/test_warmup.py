"""The warm-up that `lab` and `serve` start."""

import subprocess
import sys

import pytest

from eegwidgets.ui import warmup

# Kernels are counted as they are loaded, which tells the same whether or not they are on disk.
FIRST_VIEWS = """
import gc
from numba.core.dispatcher import Dispatcher
from eegwidgets.heads import template
from eegwidgets.topics import TOPICS
from eegwidgets.ui import warmup
from eegwidgets.ui.base import explorer_class

def loaded():
    kernels = [one for one in gc.get_objects() if issubclass(type(one), Dispatcher)]
    return {(one.__name__, types) for one in kernels for types in one.signatures}

template._build = None
warmup._warm()
warmed = loaded()
for key in TOPICS:
    explorer = explorer_class(key)()
    explorer.__panel__().get_root()
    assert not explorer.status, explorer.status
assert warmed and loaded() == warmed, loaded() - warmed
"""


@pytest.fixture
def started(monkeypatch, tmp_path):
    """The processes that the warm-up starts, with a cache of heads that is empty."""
    monkeypatch.setenv("EEGWIDGETS_CACHE", str(tmp_path))
    monkeypatch.delenv("EEGWIDGETS_NO_WARMUP", raising=False)
    processes, start = [], subprocess.Popen

    class Recorded:
        DEVNULL = subprocess.DEVNULL

        def Popen(*arguments, **options):
            processes.append(start(*arguments, **options))

    monkeypatch.setattr(warmup, "subprocess", Recorded)
    return processes


@pytest.mark.slow
def test_after_it_no_first_view_compiles_or_builds_and_it_is_not_run_again(started):
    warmup.warm_in_background()
    assert started[0].wait(900) == 0
    subprocess.run([sys.executable, "-c", FIRST_VIEWS], check=True)
    warmup.warm_in_background()
    assert len(started) == 1


def test_it_can_be_switched_off(started, monkeypatch):
    monkeypatch.setenv("EEGWIDGETS_NO_WARMUP", "1")
    warmup.warm_in_background()
    assert not started
