"""The ranks of a run. No error on one of them leaves the others waiting, and no wait burns a core."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

from hpcstoch.batch.launcher import launched
from hpcstoch.model.refusals import InputError

T = TypeVar("T")
_DELAY = 0.02  # of the time waited so far
_SHORTEST_PAUSE, LONGEST_PAUSE = 1e-4, 5e-3  # seconds; the longest keeps an idle rank at about 1% of a core


class _Attempt(NamedTuple):
    value: Any = None
    error: Exception | None = None


class World:
    """The ranks of an mpi4py communicator, or this process alone."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.root = self.rank == 0

    def share(self, function: Callable[[], T]) -> T:
        """Call `function` on rank 0, and return its value or raise its error on every rank."""
        if self.comm is None:
            return function()
        if self.root:
            outcome = _attempt(function)
            self._broadcast(_portable(outcome))
        else:
            while not isinstance(outcome := self._broadcast(None), _Attempt):
                self._obey(outcome)
        return _unwrap(outcome)

    def enlist(self, task: Callable[["World"], object]) -> None:
        """From within `share`, set the other ranks to a task, which is pickled. They end the job if it raises."""
        self._broadcast(task)

    def each(self, function: Callable[[], T]) -> list[T]:
        """Call `function` on every rank, and return all values, or raise the first error, on every rank."""
        if self.comm is None:
            return [function()]
        return [_unwrap(outcome) for outcome in self._outcomes(function, self.comm.allgather)]

    def spread(self, function: Callable[[int, int], T]) -> list[T]:
        """From within `share`, get function(rank, size) from every rank, or the first error. It is pickled."""
        if self.comm is None:
            return [function(0, 1)]
        self.enlist(partial(World._contribute, function=function))
        return [_unwrap(outcome) for outcome in self._contribute(function)]

    def _contribute(self, function: Callable[[int, int], object]) -> list[_Attempt]:
        return self._outcomes(partial(function, self.rank, self.size), self.comm.gather)

    def _outcomes(self, function: Callable[[], object], gather: Callable[[_Attempt], Any]) -> list[_Attempt]:
        own = _attempt(function)
        self._meet()
        if outcomes := gather(_portable(own)):
            outcomes[self.rank] = own  # with its traceback
        return outcomes

    def _obey(self, task: Callable[["World"], object]) -> None:
        try:
            task(self)
        except BaseException:
            abort_if_connected()
            raise

    def _broadcast(self, message: object) -> Any:
        self._meet()
        return self.comm.bcast(message)

    def _meet(self) -> None:
        request, since = self.comm.Ibarrier(), time.monotonic()
        while not request.Test():
            time.sleep(pause(since))


def pause(since: float) -> float:
    """How long to sleep between polls, so that the delay is a small part of the time waited. MPI's own waits spin."""
    return min(max(_DELAY * (time.monotonic() - since), _SHORTEST_PAUSE), LONGEST_PAUSE)


@cache
def connect() -> World:
    """Join the processes started with this one. A lone process loads no MPI library."""
    launch = launched()
    if launch is None or launch.size == 1:
        return World()
    try:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        cause = (str(error).splitlines() or ["no reason given"])[0]
        remedy = "load your site's MPI, or install hpcstoch[mpich]"
        raise InputError("MPI", f"a launcher started this process, but mpi4py fails ({cause}); {remedy}") from None
    if fault := launch.mismatch(MPI.COMM_WORLD.size):
        raise InputError("MPI", fault)
    return World(MPI.COMM_WORLD.Dup() if MPI.COMM_WORLD.size > 1 else None)


def abort_if_connected() -> None:
    """Report the exception being handled and end all ranks, since the others may be waiting for this one."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        traceback.print_exc()
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(1)


def finalize_if_connected() -> None:
    """What mpi4py does at exit, for a process that will skip that."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        mpi.Finalize()


def _attempt(function: Callable[[], object]) -> _Attempt:
    try:
        return _Attempt(function())
    except Exception as error:
        return _Attempt(error=error)


def _portable(outcome: _Attempt) -> _Attempt:
    try:
        copy = pickle.loads(pickle.dumps(outcome))
    except Exception as error:
        copy = _Attempt(error=RuntimeError(repr(outcome.error or error)))
    if outcome.error is not None and not isinstance(outcome.error, InputError):
        # Whichever rank reports it first ends the others, so each must be able to tell where it arose.
        copy.error.add_note("On the rank where it arose: " + "".join(traceback.format_exception(outcome.error)))
    return copy


def _unwrap(outcome: _Attempt) -> Any:
    if outcome.error is not None:
        raise outcome.error
    return outcome.value
