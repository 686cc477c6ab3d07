"""Solving a job in this process with nothing saved. The numbers are those of a run, bit for bit."""

import json
import logging
import threading
from contextlib import closing, suppress
from typing import Any

import numpy as np
from cachetools import LRUCache

from hpcstoch.batch.background import Background, ended, one_blas_thread
from hpcstoch.batch.display import Display, Line
from hpcstoch.batch.running import as_stored
from hpcstoch.jobfile import Job
from hpcstoch.model.refusals import counted
from hpcstoch.planning.protocol import BULK, Answer, Arrays, Rounds, StateArray, Unit
from hpcstoch.store import results
from hpcstoch.store.hdf5 import provenance

log = logging.getLogger("hpcstoch")
_SHARED_BYTES = 1 << 28  # of the results of earlier sweep points, which later ones may need too
_RESULT_BYTES = 1000  # beyond the data of its arrays


class _GivenUp(Exception):
    pass


def solve(job: Job) -> tuple[results.Result, results.Kept]:
    """An error in a unit or a plan is raised, as is Ctrl-C."""
    for warning in job.warnings:
        log.warning("%s", warning)
    solving = _Solving(job)
    with one_blas_thread(), closing(Background()) as background, closing(Display(solving.line)) as display:
        try:
            future = background.submit(solving.run)
            while not ended(future):
                display.tick()
        finally:
            solving.given_up.set()
    result, kept = future.result()
    if flagged := [row for row in result.rows if not row["reliable"]]:
        first = flagged[0]
        log.warning(
            "%s flagged as not reliable; for %s: %s", counted(len(flagged), "row"), first["observable"], first["note"]
        )
    return result, kept


class _Solving:
    def __init__(self, job: Job) -> None:
        self.given_up = threading.Event()
        self._job = job
        self._points_done = 0
        self._units_done = 0
        self._label = ""
        self._shared: LRUCache[str, Arrays] = LRUCache(_SHARED_BYTES, _bytes)

    def line(self) -> Line:
        points = len(self._job.points)
        text = f"{counted(self._units_done, 'unit')} done"
        if points > 1:
            text += f", {self._points_done} of {points} points"
        if self._label:
            text += f"; now {self._label}"
        return Line(text, self._points_done / points if points > 1 else None)

    def run(self) -> tuple[results.Result, results.Kept]:
        job = self._job
        points = [{results.column_of(name): value for name, value in json.loads(label).items()} for label in job.labels]
        rows = []
        history = []
        kept: results.Kept = {}
        for number, part in zip(job.parts.owners, job.parts, strict=True):
            self._points_done = number
            known: dict[str, Arrays] = {}
            answer = self._answer(part.plan(), known)
            rows += [points[number] | results.as_read(row) for row in answer.rows]
            history += [list(row.history) for row in answer.rows]
            if arrays := _kept_arrays(answer, known):
                kept.setdefault(number, {}).update(arrays)
        attributes = {**provenance("result"), "complete": 1}
        return results.Result(job.settings, list(points[0]), points, rows, history, attributes), kept

    def _answer(self, plan: Rounds[Answer], known: dict[str, Arrays]) -> Answer:
        sent: Any = None
        while True:
            try:
                units = list(plan.send(sent))
            except StopIteration as stop:
                return stop.value
            for unit in units:
                if unit.key not in known:
                    known[unit.key] = self._shared.get(unit.key) or self._compute(unit, known)
            sent = [_for_the_plan(known[unit.key]) for unit in units]

    def _compute(self, unit: Unit, known: dict[str, Arrays]) -> Arrays:
        self._label = unit.label
        supplied = unit.supplied(known[key] for key in unit.inputs)
        state = None
        while not self.given_up.is_set():
            done = supplied.advance(state)
            state = as_stored(done.arrays)
            if done.finished:
                result = {name: array.copy() for name, array in state.items()}  # they may be a solver's scratch
                with suppress(ValueError):  # too large
                    self._shared[unit.key] = result
                self._units_done += 1
                return result
        raise _GivenUp


def _for_the_plan(result: Arrays) -> Arrays:
    return {name: array.copy() for name, array in result.items() if not name.startswith(BULK)}


def _kept_arrays(answer: Answer, known: dict[str, Arrays]) -> dict[str, results.KeptArray]:
    arrays = {}
    for name, kept in answer.samples.items():
        parts, dimensions = (kept.parts, kept.dimensions) if isinstance(kept, StateArray) else (kept, None)
        if pieces := [known[key][array] for key, array in parts]:
            arrays[name] = results.KeptArray(np.concatenate(pieces) if pieces[1:] else pieces[0], dimensions)
    return arrays


def _bytes(result: Arrays) -> int:
    return _RESULT_BYTES + sum(array.nbytes for array in result.values())
