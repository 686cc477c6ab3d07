"""The work that a job starts with, found without doing any."""

from typing import NamedTuple

from hpcstoch.batch.wording import duration
from hpcstoch.jobfile import Job, SweepPoint
from hpcstoch.jobfile.points import row_count
from hpcstoch.observables.observable import kind_of

INTERPRETER_BYTES = 200_000_000  # Python with NumPy, Numba and loaded kernels, roughly
# On rank 0, as measured: a row while its point is being answered, and what is kept of each point and unit.
_ROW_BYTES, _POINT_BYTES, _UNIT_BYTES = 700, 12_000, 2_000
_SPOOL_BYTES, _PACKED_ROW_BYTES = 100_000_000, 150  # finished rows, until they go to disk
_POINT_SECONDS, _ROW_SECONDS = 2e-3, 2e-5  # to check and plan a point, and to make a row
# Units of 24 varied jobs took from 0.13 to 7.3 times their estimates. Loading kernels adds a few seconds.
_FASTER, _SLOWER, _LOADING_SECONDS = 10.0, 10.0, 5.0


class Planned(NamedTuple):
    unit: str
    seconds: float  # roughly, on one core
    bytes: int
    points: int  # how many sweep points share it


def preview(job: Job) -> list[Planned]:
    """The distinct units of every plan's first round, the costliest first."""
    planned: dict[str, Planned] = {}
    for point in job.parts:
        for key, unit in {unit.key: unit for unit in next(point.plan(), ())}.items():
            known = planned.get(key) or Planned(unit.label, float(unit.cost), int(unit.memory), 0)
            planned[key] = known._replace(points=known.points + 1)
    return sorted(planned.values(), key=lambda unit: -unit.seconds)


def peak_bytes(job: Job, units: list[Planned]) -> int:
    """Roughly the most that a rank holds. That is rank 0, which also has the points and their rows."""
    rows = job.row_counts
    held = _POINT_BYTES * len(rows) + _UNIT_BYTES * len(units) + min(_PACKED_ROW_BYTES * sum(rows), _SPOOL_BYTES)
    return (
        INTERPRETER_BYTES
        + held
        + _ROW_BYTES * max(row_count(part.problem) for part in job.parts)
        + max((unit.bytes for unit in units), default=0)
    )


def is_open_ended(point: SweepPoint) -> bool:
    """Whether the costs of the units asked for so far say nothing of the time that a point will take."""
    return point.adaptive or _iterates(point)


def _iterates(point: SweepPoint) -> bool:
    return any(kind_of(observable).timeless for observable in point.problem.observables.values())


def time_estimate(job: Job, units: list[Planned]) -> str:
    """A sentence with a range where there is one, and otherwise with the reason why there is none."""
    seconds = sum(unit.seconds for unit in units) + sum(_POINT_SECONDS + _ROW_SECONDS * n for n in job.row_counts)
    if any(map(_iterates, job.parts)):
        reason = "a search for a long-time state takes as many iterations as the slowest relaxation demands"
    elif any(point.adaptive for point in job.parts):
        reason = "the solver picks further units from the results, and these are only the first"
    else:
        return (
            f"Between {duration(seconds / _FASTER)} and {duration(seconds * _SLOWER + _LOADING_SECONDS)} on one core."
        )
    return f"The time cannot be known in advance: {reason}. It may be far longer than is listed."
