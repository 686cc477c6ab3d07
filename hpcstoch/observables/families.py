"""One observable at several values of s, k, a or `since`. Solvers see its members, each under a name of its own."""

import re
from dataclasses import dataclass, replace

from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Observable
from hpcstoch.observables.observable import Kind
from hpcstoch.planning.rows import Row

_MARK = "\0"  # between a family's name and a member's number; no name of a user's holds it


@dataclass(frozen=True, eq=False)
class ObservableFamily(Kind):
    members: tuple[Kind, ...]
    at: tuple[float, ...]  # of each member's rows

    has_places = True

    @property
    def logarithmic(self) -> bool:  # type: ignore[override]
        return self.members[0].logarithmic

    @property
    def timeless(self) -> bool:  # type: ignore[override]
        return self.members[0].timeless


def expanded(problem: Problem) -> Problem:
    observables: dict[str, Observable] = {}
    for name, observable in problem.observables.items():
        if isinstance(observable, ObservableFamily):
            observables |= {f"{name}{_MARK}{index}": member for index, member in enumerate(observable.members)}
        else:
            observables[name] = observable
    return replace(problem, observables=observables)


def reunited(problem: Problem, rows: list[Row]) -> list[Row]:
    """The rows of the expanded problem under the user's names, in the job's order."""
    by_name: dict[str, list[Row]] = {name: [] for name in problem.observables}
    for row in rows:
        name, _, index = row.observable.partition(_MARK)
        if index and isinstance(family := problem.observables[name], ObservableFamily):
            row = replace(row, observable=name, at=family.at[int(index)])
        by_name[name].append(row)
    for name, observable in problem.observables.items():
        if isinstance(observable, ObservableFamily):
            by_name[name].sort(key=lambda row: (row.time or 0.0, row.at))
    return [row for some in by_name.values() for row in some]


def sample_name(problem: Problem, name: str) -> str:
    """Samples named KIND.MEMBER are stored as KIND.FAMILY[its value], as in trajectories.Z[0.1]."""
    stem, _, index = name.partition(_MARK)
    family = problem.observables[stem.partition(".")[2]] if index else None
    return f"{stem}[{family.at[int(index)]:.12g}]" if isinstance(family, ObservableFamily) else name


def in_users_names(text: str) -> str:
    return re.sub(_MARK + r"\d+", "", text)
