"""Showing one line of progress: as a bar in a notebook or on a terminal, or as plain lines in a log."""

import html
import logging
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from hpcstoch.batch.wording import duration

log = logging.getLogger("hpcstoch")
# Between lines in a log: 5 s at first, later a fifth of the time so far, so that a run of days leaves a short log.
_LINE_SECONDS, _LINE_GROWTH, _LONGEST_LINE_SECONDS = 5.0, 0.2, 600.0
_FIRST_BAR_SECONDS = 0.5  # a quicker run shows no bar, or a fit of many calls would flicker
_BAR_SECONDS = 0.25  # between updates of a bar
_WORK_PER_UPDATE = 100  # the line for a long sweep is slow to make, and may take 1% of the time


class Line(NamedTuple):
    text: str
    fraction_done: float | None  # None if there is no telling


class Display:
    def __init__(self, describe: Callable[[], Line]) -> None:
        self._describe = describe
        self._start = time.monotonic()
        self._bar: _NotebookBar | _TerminalBar | None = None
        if _in_a_notebook():
            self._bar = _NotebookBar()
        elif sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
            self._bar = _TerminalBar()
        self._due = self._start + (_FIRST_BAR_SECONDS if self._bar else _LINE_SECONDS)

    def tick(self) -> None:
        """Call it often. It shows a new line when one is due."""
        now = time.monotonic()
        if now < self._due:
            return
        line = self._describe()
        text = f"after {duration(now - self._start)}: {line.text}"
        if self._bar:
            making = time.monotonic() - now
            self._bar.show(text, line.fraction_done)
            self._due = now + max(_BAR_SECONDS, _WORK_PER_UPDATE * making)
        else:
            log.info("%s", text)
            self._due = now + min(max(_LINE_SECONDS, (now - self._start) * _LINE_GROWTH), _LONGEST_LINE_SECONDS)

    def close(self) -> None:
        if self._bar:
            self._bar.close()


class _TerminalBar:
    def __init__(self) -> None:
        self._progress: Any = None

    def show(self, text: str, fraction: float | None) -> None:
        if self._progress is None:
            from rich import console, progress

            columns = progress.BarColumn(20), progress.TextColumn("{task.description}")
            terminal = console.Console(stderr=True)
            self._progress = progress.Progress(*columns, console=terminal, transient=True, auto_refresh=False)
            self._progress.start()
        for task in self._progress.task_ids:  # a task cannot lose its total
            self._progress.remove_task(task)
        self._progress.add_task(text, total=None if fraction is None else 1.0, completed=fraction or 0.0)

    def close(self) -> None:
        if self._progress is not None:
            self._progress.stop()


class _NotebookBar:
    """HTML's own progress element, which needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str, fraction: float | None) -> None:
        from IPython.display import display

        value = "" if fraction is None else f' value="{fraction:.3f}"'
        content = {"text/html": f"<progress{value}></progress> {html.escape(text)}", "text/plain": text}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def close(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/html": "", "text/plain": ""}, raw=True)


def _in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
