"""A thread to compute in, so that whoever waits for it can heed signals, show progress and give up.

Python cannot interrupt a kernel, nor the compiler, but both release the GIL. A call that is given up therefore runs on
to its end, and nobody reads its result. Calls take turns throughout the process, since solvers keep caches and scratch
arrays that two at once would spoil.
"""

import atexit
import ctypes
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from hpcstoch.batch import stopping

T = TypeVar("T")
POLL_SECONDS = 0.02  # between looks at signals; Open MPI leaves only 0.25 s after SIGTERM
_EXIT_SECONDS = 0.2  # between tries to end a thread; a callback from C may swallow one
_STACK_BYTES = 1 << 24  # compiling recurses deeply
_turn = threading.Lock()
_computing: threading.Thread | None = None  # the thread that has the turn
_pools: ThreadpoolController | None = None
_modules = 0  # how many were imported when `_pools` was found


class Background:
    """Runs calls one after another in a thread of its own."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[tuple[Future, Callable[[], Any]] | None] = queue.SimpleQueue()
        self._latest: Future = Future()
        start_thread(self._serve)

    def submit(self, function: Callable[[], T]) -> Future[T]:
        self._latest = Future()
        self._calls.put((self._latest, function))
        return self._latest

    def close(self) -> None:
        """Give up the latest call, if it has not ended."""
        self._latest.cancel()
        self._calls.put(None)

    def _serve(self) -> None:
        while call := self._calls.get():
            _in_turn(*call)
            del call  # or a finished unit's arrays would be held until the next call


def ended(future: Future, seconds: float = POLL_SECONDS) -> bool:
    """Wait this long at most for a call to return or raise."""
    try:
        future.exception(seconds)
    except TimeoutError:
        return False
    return True


def unless_stopped(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that has nothing to save, and give it up if a signal comes."""
    with closing(Background()) as background:
        future = background.submit(lambda: function(*arguments))
        while not ended(future):
            stopping.heed()
        return future.result()


def is_computing() -> bool:
    return _computing is not None


def one_blas_thread() -> Any:
    """Limit BLAS to one thread, on which bit identity rests. As a context manager, the result undoes that on exit."""
    return _thread_pools().limit(limits=1)


def start_thread(function: Callable[[], None]) -> None:
    """Start a thread that may compute. MKL and OpenMP keep a limit for each thread, so it sets its own."""
    pools = _thread_pools()

    def limited() -> None:
        pools.limit(limits=1)
        function()

    stack_bytes = threading.stack_size(_STACK_BYTES)
    threading.Thread(target=limited, daemon=True).start()
    threading.stack_size(stack_bytes)


def _thread_pools() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and can deadlock with a thread that is loading one."""
    global _pools, _modules
    if _pools is None or (_modules != len(sys.modules) and not is_computing()):
        _pools = ThreadpoolController()
        _modules = len(sys.modules)
    return _pools


def _in_turn(future: Future, function: Callable[[], Any]) -> None:
    global _computing
    with _turn:
        if not future.set_running_or_notify_cancel():
            return
        _computing = threading.current_thread()
        try:
            result = function()
        except BaseException as error:
            _computing = None
            future.set_exception(error)
        else:
            _computing = None
            future.set_result(result)


@atexit.register
def _end_what_was_given_up() -> None:
    """Exiting while another thread is inside LLVM can crash, so have that thread raise, and wait until it has."""
    while (thread := _computing) and thread.ident:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit))
        thread.join(_EXIT_SECONDS)
        if not thread.is_alive():
            return


def _forget_threads() -> None:
    global _turn, _computing
    _turn = threading.Lock()
    _computing = None


os.register_at_fork(after_in_child=_forget_threads)
