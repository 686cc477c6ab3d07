"""Saving within the quarter of a second that Open MPI leaves between SIGTERM and SIGKILL.

A slice of work lasts longer than that, may be changing the unit's state in place, and keeps Python's signal handlers
waiting. So a copy of the state before the slice is held ready, and a thread of its own writes it when the signal comes.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_WORK_PER_COPY = 20  # a large state is copied less often, so that copying takes at most this part of the time
_lock = threading.Lock()
_watching = threading.Event()
_held: list[Callable[[], None]] = []  # at most one write
_next_copy = 0.0


def hold(encode: Callable[[], bytes], write: Callable[[bytes], None]) -> None:
    """Between two slices, copy the state with `encode`, for `write` to save if the process is about to be killed."""
    global _next_copy
    if _watching.is_set() and (start := time.monotonic()) >= _next_copy:
        record = encode()
        _next_copy = start + _WORK_PER_COPY * (time.monotonic() - start)
        with _lock:
            _held[:] = [lambda: write(record)]


def drop() -> None:
    """Forget the copy, before anything newer is saved. Waits if it is being written."""
    with _lock:
        _held.clear()


@contextmanager
def watching() -> Iterator[None]:
    """Have a thread wait for the signal. Only the main thread may enter, with handlers in place."""
    read_end, write_end = os.pipe()
    os.set_blocking(write_end, False)
    previous = signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=(read_end,), daemon=True).start()
    _watching.set()
    try:
        yield
    finally:
        _watching.clear()
        drop()
        signal.set_wakeup_fd(previous)
        os.close(write_end)


def _watch(descriptor: int) -> None:
    with open(descriptor, "rb", buffering=0) as signals:
        while number := signals.read(1):
            with _lock, suppress(Exception):  # if the process lives on, its ordinary save reports a full disk
                if number[0] == signal.SIGTERM and _held:
                    _held.pop()()
