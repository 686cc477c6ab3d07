"""A plan that can be started afresh at any time, on any rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hpcstoch.planning.protocol import Answer, Rounds, Solver, Unit
from hpcstoch.problem.problem import Problem


class PointPlan(NamedTuple):
    solver: Solver
    problem: Problem

    def adaptive(self) -> bool:
        return self.solver.adaptive(self.problem)

    def start(self) -> Rounds[Answer]:
        """A generator even if the solver raises before it makes one, so that all its errors come from `send`."""
        return (yield from self.solver.plan(self.problem))


@dataclass(frozen=True)
class LooseUnits:
    """The single units that a shard was dealt."""

    units: Sequence[Unit]

    def adaptive(self) -> bool:
        return False

    def start(self) -> Rounds[Answer]:
        yield self.units
        return Answer([])


Plan = PointPlan | LooseUnits


def all_different(plans: Sequence[Plan]) -> bool:
    """Whether each adapts, and has a system of its own. Points of the same system share one object."""
    systems = {id(plan.problem.process) for plan in plans if isinstance(plan, PointPlan) and plan.adaptive()}
    return len(systems) == len(plans)
