"""When to stop early: on a signal, at a wall time, or ahead of Slurm's limit."""

import math
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from hpcstoch.batch.launcher import slurm_environment
from hpcstoch.model.refusals import InputError

FINISHED, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75  # exit statuses
SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
GRACE_SECONDS = 1.0  # for the work in hand to end once the run is to stop; after that it is given up
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
# The part of the time left that is kept for saving, and its limits in seconds: a slice and a checkpoint must fit.
_MARGIN, _LEAST_MARGIN, _MOST_MARGIN = 0.05, 10.0, 120.0
_ECHO_SECONDS = 1.0  # within which a launcher may pass one signal on twice
_caught: list[tuple[signal.Signals, float]] = []


class Stopped(Exception):
    """A signal has ended a run while it was starting. The message is the signal's name."""


class Deadline(NamedTuple):
    at: float = math.inf  # on the monotonic clock
    reason: str = ""


@contextmanager
def catching_signals() -> Iterator[None]:
    """Turn signals into a request to stop. Blocks may nest."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.signal(number, _catch) for number in SIGNALS}
    outermost = _catch not in previous.values()
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if outermost:
            _caught.clear()


def caught() -> signal.Signals | None:
    return _caught[0][0] if _caught else None


def heed() -> None:
    """Raise `Stopped` if a signal came longer ago than the grace."""
    if _caught and time.monotonic() - _caught[0][1] > GRACE_SECONDS:
        raise Stopped(_caught[0][0].name)


def _catch(number: int, _frame: object) -> None:
    now = time.monotonic()
    # A second Ctrl-C quits at once, which loses no finished unit.
    if number == signal.SIGINT and any(other == number and now - when > _ECHO_SECONDS for other, when in _caught):
        os._exit(STOPPED)
    if number == signal.SIGINT and not _caught and os.isatty(2):
        os.write(2, b"\nhpcstoch: saving; Ctrl-C again quits at once\n")  # sys.stderr may be in mid-write
    _caught.append((signal.Signals(number), now))


def deadline(walltime: float | None) -> Deadline:
    """The earlier of `walltime` seconds from now and a moment that leaves time to save before Slurm's limit."""
    now, deadlines = time.monotonic(), [Deadline()]
    if walltime is not None:
        deadlines.append(Deadline(now + walltime, "the wall time"))
    if (left := _slurm_seconds_left()) is not None:
        margin = min(max(left * _MARGIN, _LEAST_MARGIN), _MOST_MARGIN, left / 2)
        deadlines.append(Deadline(now + left - margin, "Slurm's time limit"))
    return min(deadlines)


def parse_duration(text: str | float, key: str) -> float:
    """Seconds, from 90, 90s, 10m, 2h, 1d, MM:SS, HH:MM:SS, or Slurm's D-HH, D-HH:MM and D-HH:MM:SS."""
    words = str(text).strip().lower()
    seconds = 0.0
    if match := re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?) *(s|m|min|h|d|)", words):
        seconds = float(match[1]) * _SECONDS[match[2]]
    elif match := re.fullmatch(r"(?:(\d{1,9})-)?(\d{1,9}(?::\d{1,9}){0,2})", words):
        parts = [int(part) for part in match[2].split(":")]
        scales = (3600, 60, 1)[: len(parts)] if match[1] else (3600, 60, 1)[-len(parts) :]
        seconds = 86400 * int(match[1] or 0) + sum(part * scale for part, scale in zip(parts, scales, strict=True))
    if not 0 < seconds < math.inf:
        raise InputError(key, f"{text!r} is not a length of time above zero, such as 90s, 30m, 12h or 1-12:00:00")
    return float(seconds)


def _slurm_seconds_left() -> float | None:
    if not (job := os.environ.get("SLURM_JOB_ID", "")).isdigit():
        return None
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit() and int(end) > time.time():
        return int(end) - time.time()
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # the last task has the array's own number, which would list them all
        job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        command = ["squeue", "-h", "-j", job, "-o", "%L"]
        left = subprocess.run(command, env=slurm_environment(), capture_output=True, text=True, timeout=10)
        return parse_duration(left.stdout, "")
    except (OSError, subprocess.SubprocessError, InputError):  # no squeue here, or no limit
        return None
