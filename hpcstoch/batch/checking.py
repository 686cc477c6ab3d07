"""The solvers' checks of a job's points, shared among the ranks. Each takes milliseconds, and a sweep may be long."""

from contextlib import suppress
from typing import TYPE_CHECKING

from hpcstoch.batch.plans import PointPlan
from hpcstoch.batch.world import World

if TYPE_CHECKING:
    from hpcstoch.jobfile import Job


def check_points(world: World, job: "Job") -> list[list[str]]:
    """Raise the first refusal, or return each point's warnings. Call it on rank 0, within `world.share`."""
    plans = [PointPlan(point.solver, point.problem) for point in job.points]
    found: list[list[str] | None] = [None] * len(plans)
    if world.comm is not None and len(plans) > 1:
        world.enlist(_check_share)
        for rank, share in enumerate(_check_share(world, plans)):
            found[rank :: world.size] = share
    warnings = []
    for number, (plan, passed) in enumerate(zip(plans, found, strict=True)):
        if passed is None and job.checks_left:
            job.checks_left[number]()  # here, a refusal names the point and the methods that accept it
        warnings.append(plan.solver.warnings(plan.problem) if passed is None else passed)
    return warnings


def _check_share(world: World, plans: list[PointPlan] | None = None) -> list[list[list[str] | None]]:
    if plans is None:
        share = world.comm.recv(source=0)
    else:
        share = plans[:: world.size]
        for rank in range(1, world.size):  # one scatter of all could pass the 2 GB that a message may have
            world.comm.send(plans[rank :: world.size], rank)
    return world.comm.gather([_warnings_if_accepted(plan) for plan in share])


def _warnings_if_accepted(plan: PointPlan) -> list[str] | None:
    with suppress(Exception):  # rank 0 meets it again, and reports it
        plan.solver.check(plan.problem)
        return plan.solver.warnings(plan.problem)
    return None
