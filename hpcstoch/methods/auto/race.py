"""Methods take turns by the work that they have declared, until each observable has reliable rows.

A method's first rounds are its cheap pilots: their results decide how much it asks for next. The one whose work so far
and next request are least, counted against it by its rank, goes on. So a method that turns out to be costly stalls,
and the whole takes a small multiple of the best one's work. Declared costs follow from the job, so a restart replays.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.planning.protocol import Answer, Arrays, Rounds, Samples, Unit
from hpcstoch.planning.rows import Row

# The first method takes at most half of what enumeration is known to cost, and each later one a quarter of the share
# before it. Together they then cost less than twice the first alone.
_FIRST_HANDICAP = 2.0
_NEXT_HANDICAP = 4.0
_ENTRY_SECONDS = 0.5  # to import a method and load its kernels
# Once there are flagged rows to fall back on, another method may ask for so many seconds, or times the work so far.
_PATIENCE_SECONDS = 600.0
_PATIENCE = 10.0

# A method, and the part of the problem that it takes; asked for only when its turn has come.
Entry = Callable[[Problem], tuple[Method, Problem] | None]


@dataclass
class _Contender:
    names: set[str]
    plan: Rounds[Answer]
    handicap: float
    spent: float  # declared seconds
    wanted: Sequence[Unit] = ()
    seen: set[str] = field(default_factory=set)
    answer: Answer | None = None

    def advance(self, results: Sequence[Arrays] | None) -> None:
        self.spent = self.after_next_round
        self.seen |= {unit.key for unit in self.wanted}
        try:
            self.wanted = self.plan.send(results)  # type: ignore[arg-type]
        except StopIteration as stop:
            self.wanted = ()
            self.answer = stop.value

    @property
    def after_next_round(self) -> float:
        return self.spent + sum({unit.key: unit.cost for unit in self.wanted if unit.key not in self.seen}.values())

    @property
    def standing(self) -> float:
        return self.handicap * self.after_next_round


def race(problem: Problem, entries: Sequence[Entry]) -> Rounds[Answer]:
    waiting = list(entries)
    running: list[_Contender] = []
    best: dict[str, Answer] = {}  # for each observable, the answer that has the fewest flagged rows of it
    pending = set(problem.observables)
    handicap, spent = _FIRST_HANDICAP, 0.0
    while pending and (waiting or running):
        leader = min(running, key=lambda contender: contender.standing, default=None)
        if waiting and (leader is None or leader.standing > handicap * _ENTRY_SECONDS):
            asked = {name: one for name, one in problem.observables.items() if name in pending}
            if entered := waiting.pop(0)(replace(problem, observables=asked)):
                method, part = entered
                known_cost = method.name == "exact"  # its first round is nearly all of its work
                terms = (1.0, 0.0) if known_cost else (handicap, _ENTRY_SECONDS)
                running.append(_Contender(set(part.observables), method.plan(part), *terms))
                running[-1].advance(None)
                handicap *= 1.0 if known_cost else _NEXT_HANDICAP
            continue
        assert leader is not None
        if leader.answer is not None:
            running.remove(leader)
            for name in leader.names & pending:
                if name not in best or _doubts(leader.answer, name) < _doubts(best[name], name):
                    best[name] = leader.answer
            pending -= {name for name in best if _is_settled(_rows(best[name], name))}
            running = [contender for contender in running if contender.names & pending]
        elif leader.names & pending <= best.keys() and leader.after_next_round > max(
            _PATIENCE_SECONDS, _PATIENCE * spent
        ):
            running.remove(leader)
        else:
            spent += leader.after_next_round - leader.spent
            leader.advance((yield leader.wanted))
    return Answer([row for name in problem.observables for row in _rows(best[name], name)], _kept_arrays(best))


def _kept_arrays(best: dict[str, Answer]) -> Samples:
    """An array ARRAY.NAME or ARRAY.NAME[value] comes from the answer that gives NAME its rows, and from no other."""
    samples = {}
    for answer in best.values():
        for key, parts in answer.samples.items():
            name = key.partition(".")[2]
            owner = name if name in best else re.sub(r"\[[^\[]*\]$", "", name)
            if best.get(owner, answer) is answer:
                samples[key] = parts
    return samples


def _rows(answer: Answer, name: str) -> list[Row]:
    return [row for row in answer.rows if row.observable == name]


def _doubts(answer: Answer, name: str) -> float:
    rows = _rows(answer, name)
    return sum(not row.reliable for row in rows) / max(len(rows), 1)


def _is_settled(rows: list[Row]) -> bool:
    return all(row.reliable or any(flag.final for flag in row.flags) for row in rows)
