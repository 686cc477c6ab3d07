"""A row that is derived from another is no more reliable than that one."""

from collections import defaultdict

from hpcstoch.errors.flags.common import Inherited
from hpcstoch.model.problem import Problem
from hpcstoch.observables.families import in_users_names
from hpcstoch.observables.kinds.drives import Descent, LinearRamp, Protocol
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.rows import Row


def with_inherited_flags(problem: Problem, rows: list[Row]) -> list[Row]:
    """The problem's families must be written out."""
    flagged = defaultdict(list)
    for row in rows:
        if not row.reliable:
            flagged[row.observable].append(row)
    if not flagged:
        return rows
    doubts = {name: [row for base in _bases(problem, name) for row in flagged[base]] for name in problem.observables}

    def inheriting(row: Row) -> Row:
        for base in doubts[row.observable] if row.reliable else ():
            if base.time in (None, row.time) or (problem.objective and base.time == problem.times[-1]):
                return row.flagged(Inherited(in_users_names(base.observable), base.note))
        return row

    return [inheriting(row) for row in rows]


def _bases(problem: Problem, name: str) -> list[str]:
    """What the observable is derived from. Under a drive that was searched for, that includes the objective."""
    kind = kind_of(problem.observables[name])
    bases = [other for other, each in problem.observables.items() if each in kind.rests_on]
    searched = isinstance(kind, Descent | LinearRamp) or (isinstance(kind, Protocol) and bool(kind.key))
    if searched and problem.objective is not None:
        bases += [term for term, _ in problem.objective.terms]
    return bases
