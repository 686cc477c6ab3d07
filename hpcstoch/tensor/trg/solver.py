"""The `trg` method: its settings, and its plan."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.equilibrium.trg.quantities import Combination
from hpcstoch.equilibrium.trg.refinement import LEAST_USUAL_CHI, Refinement, ladder_up_to
from hpcstoch.equilibrium.trg.unit import Scheme, halvings
from hpcstoch.errors.flags.trg import FewerStatesThanPhases
from hpcstoch.errors.settings import check_bond_settings
from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.trg import limits
from hpcstoch.tensor.trg.rows import row_of, with_sampled

if TYPE_CHECKING:  # few jobs need it, and importing it takes a tenth of a small one's time
    from hpcstoch.montecarlo.plain.plan import PlainSampling
from hpcstoch.tensor.trg.sums import EquilibriumSums, sampled_part

_MOST_CHI = 4096


@dataclass(frozen=True)
class Trg(Method):
    """Either `chi`, or a `tolerance` (1e-6 if neither is given) and its cap `max_chi`. The sampler gets the rest."""

    tolerance: float | None = None
    max_chi: int | None = None
    chi: int | None = None
    scheme: Literal["auto", "hotrg", "bond-weighted", "levin-nave"] = "auto"
    paths: int | None = None
    equilibration: int | None = None

    gives = frozenset({Need.SUMS, Need.CUMULANTS, Need.ENERGY, Need.BATHS, Need.PARTITION_FUNCTIONS})

    def __post_init__(self) -> None:
        check_bond_settings(self, _MOST_CHI)
        if self.chi is None and self.relative_tolerance is None:
            object.__setattr__(self, "tolerance", self.tolerance or 1e-6)
        if self.paths is not None:
            self._sampler()
        elif self.equilibration is not None:
            raise InputError("solver.equilibration", "is a setting of the sampler, and has no use without solver.paths")

    def check_limits(self, problem: Problem) -> None:
        limits.check_process(problem.process, self._splits)
        for name, observable in problem.observables.items():
            if cause := limits.obstacle(kind_of(observable), problem, self._splits):
                raise InputError(f"observables.{name}", cause)
        limits.check_memory(problem, "chi" if self.chi else "max_chi", self.chi or self.max_chi or LEAST_USUAL_CHI)
        if sampled := _to_sample(problem):
            if self.paths is None:
                raise InputError(
                    f"observables.{next(iter(sampled.observables))}",
                    f"at t = {sampled.times[-1]:g} this needs a mean that no equilibrium sum gives;"
                    " set solver.paths, and that mean is sampled",
                )
            self._sampler().check_limits(sampled)

    def in_rounds(self, problem: Problem) -> bool:
        """At fixed χ, only exact sums can follow in a second round."""
        return self.chi is None or GibbsSums(problem.process, ()).refusal is None

    def solve(self, problem: Problem) -> Rounds[Answer]:
        asked = _combinations(problem)
        refinement = Refinement([combination for _, _, combination in asked], self._scheme(problem))
        contracting = refinement.at(self.chi) if self.chi else refinement.climb(self.tolerance or 0.0, self.max_chi)
        sampled = _to_sample(problem)
        plans: list[Rounds] = [contracting, self._sampler().solve(sampled)] if sampled else [contracting]
        _, *answers = yield from together(plans)
        sampled_rows = answers[0].rows if answers else []

        rows = [row for row in sampled_rows if _sampled_whole(problem, row.observable, row.time)]
        means = {(row.observable, row.time): row for row in sampled_rows}
        ladder = ladder_up_to(self.max_chi)
        for name, t, combination in asked:
            logarithmic = kind_of(problem.observables[name]).logarithmic
            row = row_of(name, t, refinement.finding(combination), logarithmic, self.tolerance, ladder)
            row = self._qualified(row, problem)
            if combination.sampled:
                row = with_sampled(row, means[name, t], logarithmic)
            rows += [replace(row, at=at) for at in combination.at]
        order = {name: index for index, name in enumerate(problem.observables)}
        return Answer(sorted(rows, key=lambda row: (order[row.observable], row.time, row.at or 0)))

    @property
    def _splits(self) -> bool:
        return self.scheme in ("bond-weighted", "levin-nave")

    def _sampler(self) -> "PlainSampling":
        from hpcstoch.montecarlo.plain.plan import PlainSampling

        assert self.paths is not None
        return PlainSampling(paths=self.paths, equilibration=self.equilibration)

    def _scheme(self, problem: Problem) -> Scheme | None:
        if self.scheme == "auto":
            return None
        return self.scheme if self.scheme == "hotrg" or halvings(problem.process.lattice.shape) else "hotrg"

    def _qualified(self, row: Row, problem: Problem) -> Row:
        """With what the user should know of the settings that made it."""
        if "chi" not in row.details:
            return row
        shape = problem.process.lattice.shape
        d = problem.process.model.d
        if self._splits and min(shape) >> halvings(shape) > 2:
            left = " x ".join(str(side >> halvings(shape)) for side in shape)
            note = f"{self.scheme} steps need even sides, so hotrg merged the last {left} tensors"
            row = replace(row, note="; ".join(filter(None, (row.note, note))))
        if self.chi and self.chi < d:
            return row.flagged(FewerStatesThanPhases(d))
        return row


def _sampled_whole(problem: Problem, name: str, t: float) -> bool:
    kind = kind_of(problem.observables[name])
    return sampled_part(kind, problem.process, t) is kind


def _combinations(problem: Problem) -> list[tuple[str, float, Combination]]:
    asked = []
    for t in problem.times:
        sums = EquilibriumSums(problem.process, t)
        for name, observable in problem.observables.items():
            if not _sampled_whole(problem, name, t):
                asked += [(name, t, combination) for combination in sums.combinations(kind_of(observable))]
    return asked


def _to_sample(problem: Problem) -> Problem | None:
    """The means that paths must give, each under the name of the observable that needs it."""
    times = []
    observables: dict[str, kinds.Observable] = {}
    for t in problem.times:
        parts = {
            name: sampled_part(kind_of(observable), problem.process, t)
            for name, observable in problem.observables.items()
        }
        if needed := {name: part for name, part in parts.items() if part is not None}:
            times.append(t)
            observables |= needed
    return replace(problem, times=tuple(times), observables=observables) if times else None
