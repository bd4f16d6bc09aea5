"""An explorer in a notebook, as an ipywidget.

Panel's own route needs a CDN or megabytes of script in the notebook, and is dead once the page is
reloaded. Here each view asks the kernel for Bokeh's and Panel's scripts, and for the
explorer's present state.
"""

import threading
from collections.abc import Callable
from contextvars import copy_context
from importlib.resources import files
from typing import Any

import anywidget
from bokeh.document import Document
from bokeh.document.events import DocumentPatchedEvent
from bokeh.util.paths import static_path
from IPython import get_ipython

from eegwidgets.ui.bokeh_internals import patch_of
from eegwidgets.ui.engine import Engine
from eegwidgets.ui.panel_internals import held, release
from eegwidgets.ui.screen import Screen

_SCRIPTS = (
    *(static_path() / f"js/bokeh{part}.min.js" for part in ("", "-widgets", "-tables")),
    files("panel") / "dist/panel.min.js",
)
_MOST_VIEWS = 4  # A page that is closed or reloaded does not say goodbye.


class Bridge(anywidget.AnyWidget):
    _esm = files("eegwidgets.ui").joinpath("bridge.js").read_text("utf-8")

    def __init__(self, engine: Engine) -> None:
        super().__init__(layout={"width": "100%"})
        self._engine: Engine | None = engine
        self._views: dict[str, _Connection] = {}
        self.on_msg(self._received)

    def close(self) -> None:
        for view in list(getattr(self, "_views", ())):
            self._drop(view)
        self._engine = None
        super().close()

    def _received(self, _: Any, message: dict[str, Any], buffers: Any) -> None:
        view, kind = message["view"], message["kind"]
        if kind == "library":
            self.send({"view": view, "kind": kind}, [script.read_bytes() for script in _SCRIPTS])
        elif kind == "open" and self._engine is not None:
            for oldest in list(self._views)[: 1 - _MOST_VIEWS]:
                self._drop(oldest)
                self.send({"view": oldest, "kind": "dropped"})
            self._views[view] = _Connection(
                self._engine, lambda c, b: self.send(c | {"view": view}, b)
            )
        elif kind == "patch" and view in self._views:
            self._views[view].receive(message["patch"])
        elif kind == "close":
            self._drop(view)

    def _drop(self, view: str) -> None:
        if connection := self._views.pop(view, None):
            connection.close()


class _Connection:
    """One view's Bokeh document, whose changes travel as one message for each frame."""

    def __init__(self, engine: Engine, send: Callable[[dict[str, Any], list[Any]], None]) -> None:
        self._engine, self._lock, self._document = engine, threading.RLock(), Document()
        # ipykernel 7.0 can send only in the context of a message that it is handling.
        self._send, self._context = send, copy_context()
        self._events: list[DocumentPatchedEvent] = []
        self._screen = Screen(engine, self._deliver, live=True)
        self._root = self._screen.layout.get_root(self._document)
        self._document.add_root(self._root)
        send({"kind": "open", "document": self._document.to_json(deferred=False)}, [])
        self._document.on_change(self._changed)
        engine.attach(self._screen)
        if shell := get_ipython():
            shell.events.register("post_run_cell", self._after_cell)

    def receive(self, patch: Any) -> None:
        try:
            with self._lock:
                self._document.apply_json_patch(patch, setter=self)
        finally:  # Afterwards, so that the work does not wait for it.
            self._send({"kind": "received"}, [])

    def close(self) -> None:
        self._engine.detach(self._screen)
        with self._lock:
            release(self._screen.layout, self._root)
        if shell := get_ipython():
            shell.events.unregister("post_run_cell", self._after_cell)

    def _after_cell(self, result: Any) -> None:
        """Any cell may have changed the recording in place."""
        self._engine.analysis.data.follow(every_sample=True)

    def _changed(self, event: Any) -> None:
        if isinstance(event, DocumentPatchedEvent) and event.setter is not self:
            self._events.append(event)

    def _deliver(self, change: Callable[[], None]) -> None:
        with self._lock:
            with held(self._document):
                change()
            events, self._events = self._events, []
            if events:
                patch, ids, data = patch_of(self._document, events)
                message = {"kind": "patch", "patch": patch, "buffers": ids}
                self._context.copy().run(self._send, message, data)
