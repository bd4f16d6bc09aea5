"""One piece of work, done by eegwidgets and by a peer. A `race_*.py` here defines `races()`."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Race:
    work: str
    peer: str
    target: float  # times faster than the peer
    ours: Callable[[], object]  # through the public function
    theirs: Callable[[], object]
    agreement: Callable[[object, object], str]  # asserts that the answers agree; says how well
