"""Dealing a job's work out to the tasks of a job array.

The deal depends on the job alone, never on what has finished, so tasks that start days apart agree on it.
"""

import heapq
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hpcstoch.batch import stopping
from hpcstoch.jobfile import Job
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import Unit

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

    points: list[int]
    first_rounds: list[Unit]  # of those points
    units: list[Unit]
    needed_by: dict[str, list[int]]  # the points that need each single unit, of any shard

    def points_that_need(self, keys: Iterable[str]) -> set[int]:
        return {number for key in keys for number in self.needed_by.get(key, ())}


def deal(job: Job, count: int) -> list[Share]:
    """Give each piece of work, the costliest first, to the shard that has least so far."""
    pieces: list[tuple[float, int | None, Sequence[Unit]]] = []  # cost, the number of a whole point, units
    needed_by: dict[str, list[int]] = {}
    for number, point in enumerate(job.parts):
        stopping.heed()
        try:
            units, whole = next(point.plan(), ()), point.adaptive
        except InputError:
            raise
        except Exception:  # the shard that gets this point meets the error again, and reports it
            units, whole = (), True
        if whole:
            pieces.append((sum(unit.cost for unit in units), number, units))
            continue
        for unit in units:
            if unit.key not in needed_by:
                pieces.append((unit.cost, None, [unit]))
            needed_by.setdefault(unit.key, []).append(number)
    shares = [Share([], [], [], needed_by) for _ in range(count)]
    loads = [(0.0, 0, shard) for shard in range(count)]
    for cost, point_number, units in sorted(pieces, key=lambda piece: -piece[0]):
        load, held, shard = loads[0]
        heapq.heapreplace(loads, (load + cost, held + 1, shard))
        if point_number is None:
            shares[shard].units.extend(units)
        else:
            shares[shard].points.append(point_number)
            shares[shard].first_rounds.extend(units)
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
