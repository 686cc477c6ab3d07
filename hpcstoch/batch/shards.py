"""Dealing a job's work out to the tasks of a job array.

The deal depends on the job alone, never on what has finished, so tasks that start days apart agree on it.
"""

import heapq
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hpcstoch.jobfile import Job, Point
from hpcstoch.planning.protocol import Answer, Rounds, Unit
from hpcstoch.problem.errors import InputError

MAX_SHARDS = 100_000


class Shard(NamedTuple):
    number: int  # from 0
    total: int

    @classmethod
    def parse(cls, text: str) -> "Shard":
        """I/N. N/N is 0/N, so that an array may count from 0 or from 1."""
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not match or not int(match[1]) <= int(match[2]) <= MAX_SHARDS or not int(match[2]):
            raise InputError("--shard", f"{text!r} is not I/N, with I from 0 to N − 1 and N from 1 to {MAX_SHARDS}")
        return cls(int(match[1]) % int(match[2]), int(match[2]))

    def __str__(self) -> str:
        return f"shard-{self.number}-of-{self.total}"


class Share(NamedTuple):
    """One shard's work: whole adaptive problems, and single units of the others."""

    points: list[Point]
    units: list[Unit]

    def plans(self) -> Iterator[Rounds[Answer]]:
        yield from plans(self.points)
        if self.units:
            yield _just(self.units)


def plans(points: Sequence[Point]) -> Iterator[Rounds[Answer]]:
    return map(_plan, points)


def first_round(point: Point) -> Sequence[Unit]:
    return next(_plan(point), ())


def deal(job: Job, count: int) -> list[Share]:
    """Give each piece of work, the costliest first, to the shard that has least so far."""
    pieces: list[tuple[float, Point | Unit]] = []
    seen: set[str] = set()
    for point in job.points:
        try:
            units, whole = first_round(point), point.solver.adaptive(point.problem)
        except InputError:
            raise
        except Exception:  # the shard that gets this point meets the error again, and reports it
            units, whole = (), True
        if whole:
            pieces.append((sum(unit.cost for unit in units), point))
            continue
        for unit in units:
            if unit.key not in seen:
                seen.add(unit.key)
                pieces.append((unit.cost, unit))
    shares = [Share([], []) for _ in range(count)]
    loads = [(0.0, 0, number) for number in range(count)]
    for cost, piece in sorted(pieces, key=lambda piece: -piece[0]):
        load, held, number = loads[0]
        heapq.heapreplace(loads, (load + cost, held + 1, number))
        if isinstance(piece, Unit):
            shares[number].units.append(piece)
        else:
            shares[number].points.append(piece)
    return shares


def ranges(numbers: Sequence[int]) -> str:
    """Increasing numbers as Slurm's --array takes them: 0,3-7."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def _plan(point: Point) -> Rounds[Answer]:
    """A generator even if the solver raises before it makes one, so that all its errors come from `send`."""
    return (yield from point.solver.plan(point.problem))


def _just(units: list[Unit]) -> Rounds[Answer]:
    yield units
    return Answer([])
