"""The work that a job starts with, found without doing any."""

from itertools import islice
from typing import NamedTuple

from hpcstoch.batch.shards import first_round
from hpcstoch.batch.wording import counted
from hpcstoch.jobfile import Job, Point
from hpcstoch.jobfile.values import shown

INTERPRETER_BYTES = 200_000_000  # Python with NumPy, Numba and loaded kernels, roughly
_WARNINGS_SHOWN = 5  # a long sweep may have one for every point


class Planned(NamedTuple):
    unit: str
    seconds: float  # roughly, on one core
    bytes: int
    points: int  # how many sweep points share it


def warnings(job: Job) -> list[str]:
    """The solvers' distinct warnings, each with the first sweep point that it applies to."""
    found: dict[str, list[Point]] = {}
    for point in job.points:
        for warning in point.solver.warnings(point.problem):
            found.setdefault(warning, []).append(point)
    lines = [warning + _where(points) for warning, points in islice(found.items(), _WARNINGS_SHOWN)]
    if len(found) > _WARNINGS_SHOWN:
        lines.append(f"and {counted(len(found) - _WARNINGS_SHOWN, 'more warning')} for other sweep points")
    return lines


def _where(points: list[Point]) -> str:
    where = ", ".join(f"{name} = {shown(value)}" for name, value in points[0].values.items())
    others = f", and {counted(len(points) - 1, 'other point')}" if points[1:] else ""
    return where and f" (in the sweep, at {where}{others})"


def preview(job: Job) -> list[Planned]:
    """The distinct units of every plan's first round, the costliest first."""
    planned: dict[str, Planned] = {}
    for point in job.points:
        for key, unit in {unit.key: unit for unit in first_round(point)}.items():
            known = planned.get(key) or Planned(unit.label, float(unit.cost), int(unit.memory), 0)
            planned[key] = known._replace(points=known.points + 1)
    return sorted(planned.values(), key=lambda unit: -unit.seconds)
