"""The warm-up that `lab` and `serve` start."""

import subprocess
import sys

import pytest

from eegwidgets.ui import warmup

FIRST_VIEWS = """
import eegwidgets as ew
from numba.core import event
from eegwidgets.heads import template
from eegwidgets.topics import TOPICS
from eegwidgets.ui.base import explorer_class

template._build = None
with event.install_recorder("numba:compile") as compiled:
    for key in TOPICS:
        explorer = explorer_class(key)()
        explorer.__panel__().get_root()
        assert not explorer.status, explorer.status
assert not compiled.buffer, compiled.buffer[0][1].data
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
