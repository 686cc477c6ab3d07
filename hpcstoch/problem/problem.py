"""Everything a solver is asked at one sweep point."""

from collections.abc import Mapping
from dataclasses import dataclass

from hpcstoch.problem.objective import Objective
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Observable


@dataclass(frozen=True)
class Problem:
    process: Process
    times: tuple[float, ...]  # increasing, at least one; (0.0,) where nothing evolves
    observables: Mapping[str, Observable]  # by the user's names
    seed: int = 0
    objective: Objective | None = None  # with one, the free drives of `process` are only the first guess
