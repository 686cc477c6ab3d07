"""All derivatives of a long-time number, or of a passage, from one solution forwards and one backwards.

An eigenvalue changes by left·∂L·right, and its derivatives by the tilt follow from the series of both vectors. A
passage changes by (what is still to come)·∂L·(the time spent). A solution backwards is one forwards for the reversed
process, so the solvers that subtract nothing serve for both.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcstoch.errors.flags.gradients import NeedsDifferences
from hpcstoch.exact.long_time import ListedWork
from hpcstoch.model.perturbation import unperturbed
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import ENERGY
from hpcstoch.model.rewriting import parts_of
from hpcstoch.observables import kinds
from hpcstoch.observables.gradients import moves_energy
from hpcstoch.observables.kinds.drives import TimelessGradient
from hpcstoch.planning.protocol import Arrays, Rounds, Slice
from hpcstoch.planning.rows import Row

_ACCURATE = 1e-7  # of the greatest derivative. Where terms cancel beyond this, differences of values do better


def obstacle(kind: TimelessGradient, process: Process) -> str | None:
    of = kind.of
    if process.model.period:
        return "derivatives of a periodic state at once"
    if isinstance(of, kinds.LongTime):
        return None
    if not isinstance(of, kinds.PassageTime | kinds.HittingProbability):
        return "derivatives of a rate of relaxation at once"
    if process.model.breaks()[-1] > 0 or unperturbed(process).model.curves or isinstance(process.start, Stationary):
        return "derivatives of a passage at once, under a drive or from a stationary start"
    if ENERGY in parts_of(of) and moves_energy(process, kind.knots):
        return "derivatives of a passage at once, where its event moves too"
    return None


@dataclass(frozen=True, eq=False)
class ExactTimelessGradient(ListedWork):
    """Gives `value` and `error` for each direction; NaN where one pair of solutions does not settle it."""

    kind: TimelessGradient

    @property
    def label(self) -> str:
        return f"exact gradient at long times of {self.process.lattice.size} sites"

    @property
    def cost(self) -> float:
        return 3 * super().cost

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.exact.responses import of_eigenvalue, of_passage

        with np.errstate(all="ignore"):
            solve = of_eigenvalue if isinstance(self.kind.of, kinds.LongTime) else of_passage
            found = solve(self.process, self.kind)
        value, error = found or np.full((2, self.kind.row_count(self.process)), math.nan)
        return Slice({"value": value, "error": error}, True, 1.0)


def gradient_rows(process: Process, name: str, kind: TimelessGradient) -> Rounds[list[Row]]:
    (result,) = yield [ExactTimelessGradient(process, kind)]
    value, error = result["value"], result["error"]
    if not error.max() <= _ACCURATE * np.abs(value).max() < math.inf:
        flag = NeedsDifferences("the configurations that matter change, or its terms cancel")
        return [Row(name, None, at).flagged(flag) for at in range(len(value))]
    return [Row.from_value(name, None, value[at], error[at], at=at) for at in range(len(value))]
