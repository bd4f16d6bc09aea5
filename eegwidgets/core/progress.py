"""How long work tells a watcher how far it is, and how the watcher stops it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[str, float | None], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


class Cancelled(BaseException):
    """Raised by a watcher to stop the work. Like KeyboardInterrupt, it is not an error."""


def progress(doing: str, fraction: float | None = None) -> None:
    """Say what is being done and what share of it is finished. The work may be stopped here."""
    if (watcher := _watcher.get()) is not None:
        watcher(doing, fraction)


def is_watched() -> bool:
    return _watcher.get() is not None


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
