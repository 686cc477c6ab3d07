"""The work that a job starts with, found without doing any."""

from typing import NamedTuple

from hpcstoch.batch.shards import first_round
from hpcstoch.jobfile import Job

INTERPRETER_BYTES = 200_000_000  # Python with NumPy, Numba and loaded kernels, roughly


class Planned(NamedTuple):
    unit: str
    seconds: float  # roughly, on one core
    bytes: int
    points: int  # how many sweep points share it


def preview(job: Job) -> list[Planned]:
    """The distinct units of every plan's first round, the costliest first."""
    planned: dict[str, Planned] = {}
    for point in job.points:
        for key, unit in {unit.key: unit for unit in first_round(point)}.items():
            known = planned.get(key) or Planned(unit.label, float(unit.cost), int(unit.memory), 0)
            planned[key] = known._replace(points=known.points + 1)
    return sorted(planned.values(), key=lambda unit: -unit.seconds)
