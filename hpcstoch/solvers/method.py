"""What every method does alike: refusing what it lacks the sums for, and checking the rows that it returns."""

from abc import abstractmethod
from typing import ClassVar

from hpcstoch.measure.needs import Need, refuse_unmet
from hpcstoch.planning.protocol import Answer, Rounds, Solver
from hpcstoch.problem.problem import Problem


class Method(Solver):
    """A subclass declares what it `gives`, and is handed only problems that need nothing else."""

    gives: ClassVar[frozenset[Need]]

    def check(self, problem: Problem) -> None:
        refuse_unmet(problem, type(self).__name__.lower(), self.gives)
        self.check_limits(problem)

    def plan(self, problem: Problem) -> Rounds[Answer]:
        return self.solve(problem)

    def adaptive(self, problem: Problem) -> bool:
        return self.in_rounds(problem)

    def warnings(self, problem: Problem) -> list[str]:
        return self.cautions(problem)

    @abstractmethod
    def check_limits(self, problem: Problem) -> None:
        """Raise an `InputError` if the problem is too large, too wide or otherwise out of this method's reach."""

    @abstractmethod
    def solve(self, problem: Problem) -> Rounds[Answer]:
        """The method's own plan."""

    @abstractmethod
    def in_rounds(self, problem: Problem) -> bool:
        """Whether that plan may have more than one round."""

    def cautions(self, problem: Problem) -> list[str]:
        """What the user should hear before the run, such as that it would practically never finish."""
        return []
