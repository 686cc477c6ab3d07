"""How tasks reach the workers, and events come back: within one process, or over MPI.

Under MPI, rank 0's worker has a thread of its own, while the main thread answers the other ranks. Only main threads
call MPI. That worker gets pickled copies like any other: what it cached on a shared lattice or model could change the
object while the main thread is pickling it for another rank.
"""

import logging
import math
import pickle
import queue
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

from hpcstoch.batch import stopping
from hpcstoch.batch.background import start_thread
from hpcstoch.batch.loans import Recall, Returned
from hpcstoch.batch.worker import Ended, Event, Halted, Order, Worker
from hpcstoch.batch.world import LONGEST_PAUSE, World, pause
from hpcstoch.jobfile import SweepPoint

log = logging.getLogger("hpcstoch")
T = TypeVar("T")
Orders = list[Order]  # an empty list is the order to halt
_PATIENCE_SECONDS = 300.0  # for a rank to save, before it is taken for dead
_SWITCH_SECONDS = 5e-4  # how long Python code in a unit may keep rank 0 from answering
_POLL_SECONDS = 5e-5  # what one poll costs the thread that computes
# The least time between polls while some rank has no further task, and while all have one.
_EAGER_SECONDS, _LAZY_SECONDS = 2.5e-4, 2e-3
_EVENTS_PER_RANK = 4  # taken at a time, so that a flood of them cannot keep rank 0 from handing out work


class Crew(Protocol):
    size: int

    def send(self, rank: int, tasks: Orders) -> None: ...

    def events(self) -> list[Event]:
        """What has happened since the last call. Returns at once, if need be with nothing."""

    def halt(self) -> list[Event]:
        """Have every worker save and stop, and return their last events."""


def hire(world: World, points: Sequence[SweepPoint], folder: Path, checkpoint_seconds: float) -> Crew:
    """Start a worker on every rank. Call it on rank 0, within `world.share`."""
    if world.comm is None:
        return _Solo(Worker(points, folder, checkpoint_seconds))
    worker = partial(Worker, points if len(points) > 1 else (), folder, checkpoint_seconds)  # a lone one is never lent
    world.enlist(partial(_serve_remotely, worker))
    return _OverMpi(world.comm, _copied(worker)(0, world.size))


class _Solo:
    size = 1

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def send(self, rank: int, tasks: Orders) -> None:
        self._worker.accept(tasks)

    def events(self) -> list[Event]:
        event = self._worker.step()
        return [] if event is None else [event]

    def halt(self) -> list[Event]:
        return self._worker.halt()


class _OverMpi:
    def __init__(self, comm: Any, worker: Worker) -> None:
        self.size: int = comm.size
        self._comm = comm
        self._working = set(range(self.size))
        self._held = [0] * self.size  # how many tasks each rank has
        self._sending: list[Any] = []
        self._heard_at = time.monotonic()
        self._orders: queue.SimpleQueue[Orders] = queue.SimpleQueue()
        self._events: queue.SimpleQueue[Event | BaseException] = queue.SimpleQueue()
        self._switch_seconds = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        start_thread(partial(self._serve_locally, worker))

    def send(self, rank: int, tasks: Orders) -> None:
        self._held[rank] += sum(not isinstance(task, Recall) for task in tasks)
        if rank == 0:
            self._orders.put(_copied(tasks))
        else:  # a busy rank looks for messages only now and then
            self._sending.append(self._comm.isend(tasks, rank))

    def events(self) -> list[Event]:
        self._sending = [request for request in self._sending if not request.Test()]
        events: list[Event] = []
        while len(events) < _EVENTS_PER_RANK * self.size and (message := _probe(self._comm)):
            events.append(message.recv())
        try:
            local = self._events.get(block=not events, timeout=self._pause())
            while True:
                if isinstance(local, BaseException):
                    self._working.discard(0)
                    raise local
                events.append(local)
                local = self._events.get_nowait()
        except queue.Empty:
            pass
        finally:
            self._working.difference_update(event.rank for event in events if isinstance(event, Halted))
        for event in events:
            self._held[event.rank] -= isinstance(event, Ended | Returned)
        if any(event.rank for event in events):
            self._heard_at = time.monotonic()
        return events

    def halt(self) -> list[Event]:
        for rank in range(self.size):
            self.send(rank, [])
        events, self._heard_at = [], time.monotonic()
        while self._working or self._sending:
            events += self.events()
            if time.monotonic() - self._heard_at > _PATIENCE_SECONDS:
                log.error("ranks %s do not answer; ending the run, which can be resumed", sorted(self._working))
                self._comm.Abort(stopping.STOPPED)
        sys.setswitchinterval(self._switch_seconds)
        return events

    def _pause(self) -> float:
        """The time between polls. While rank 0 computes, each poll takes time from it.

        Polling every p seconds for a unit of length T loses T·c/p there and p/2 on the waiting rank, which is least
        at p = √(2cT). A rank that has its next unit already does not wait at all.
        """
        if not self._held[0]:
            return pause(self._heard_at)
        best = math.sqrt(2 * _POLL_SECONDS * (time.monotonic() - self._heard_at))
        awaited = self._held.count(1) > (self._held[0] == 1)
        return min(max(best, _EAGER_SECONDS if awaited else _LAZY_SECONDS), LONGEST_PAUSE)

    def _serve_locally(self, worker: Worker) -> None:
        def receive(wait: bool) -> Orders | None:
            return self._orders.get() if wait or not self._orders.empty() else None

        try:
            _serve(worker, receive, self._events.put)
        except BaseException as error:
            self._events.put(error)


def _serve_remotely(worker: Callable[[int, int], Worker], world: World) -> None:
    def receive(wait: bool) -> Orders | None:
        since = time.monotonic()
        while not (message := _probe(world.comm)) and wait and not stopping.caught():
            time.sleep(pause(since))
        return message.recv() if message else None

    dismissed = _serve(worker(world.rank, world.size), receive, partial(world.comm.send, dest=0))
    while not dismissed:  # take the orders that were already on their way
        time.sleep(LONGEST_PAUSE)
        dismissed = receive(False) == []


def _serve(worker: Worker, receive: Callable[[bool], Orders | None], send: Callable[[Event], None]) -> bool:
    """Work until told to halt (True), or until a signal or a full disk forces it (False)."""
    while not (signal := stopping.caught()):
        orders = receive(not worker.tasks)
        if orders == []:
            for last in worker.halt():
                send(last)
            return True
        worker.accept(orders or ())
        if worker.tasks and (event := worker.step()):
            send(event)
            if isinstance(event, Halted):
                return False
    for last in worker.halt(signal.name):
        send(last)
    return False


def _copied(message: T) -> T:
    return pickle.loads(pickle.dumps(message))


def _probe(comm: Any) -> Any:
    """The next message, if any. A probe that finds nothing may bring one in, which only a second probe sees."""
    return comm.improbe() or comm.improbe()
