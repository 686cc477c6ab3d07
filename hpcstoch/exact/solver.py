"""The `exact` method: its settings, what it refuses, and its plan."""

import math
from dataclasses import dataclass, replace

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.errors.settings import MOST_BYTES, check_positive, too_large
from hpcstoch.errors.tolerance import held_to
from hpcstoch.exact import sensitivities
from hpcstoch.exact.census import rows_if_too_many
from hpcstoch.exact.compression import compression_rows
from hpcstoch.exact.covariances import path_covariance_rows
from hpcstoch.exact.distributions import state_distribution_rows
from hpcstoch.exact.enumeration.backend import AllConfigurations
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.long_time import ExactRelaxation, long_time_rows, relaxation_rows
from hpcstoch.exact.passage import hitting_rows, passage_rows
from hpcstoch.exact.spaces.counted import counters, direction, path_events
from hpcstoch.exact.spaces.reach import reach_of
from hpcstoch.exact.states import ExactState, eigenvector_answer, state_answer
from hpcstoch.methods.method import Method
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Stationary
from hpcstoch.model.quantities import ENERGY, PathQuantity, Threshold
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds
from hpcstoch.observables.evolution import Evolution
from hpcstoch.observables.kinds.drives import Gradient, TimelessGradient
from hpcstoch.observables.kinds.whole_states import Eigenvectors, State
from hpcstoch.observables.long_time import check_tilts
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import Kind, kind_of, needs_rounds, observable_rows, shared_probes
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Answer, Rounds, Unit, together
from hpcstoch.planning.rows import Row

_ACCURACY = 1e-9  # at which contours aim without a tolerance
_DOUBTFUL = 1e-3  # without one, a row is flagged if its error exceeds this,
_DOUBTFUL_SHARE = 1e-6  # and this share of it
_HOUR = 3600.0
_PATIENCE = 10  # hours of one evolution, beyond which the user is warned


@dataclass(frozen=True)
class Exact(Method):
    """Always as accurate as it can be. A `tolerance` flags the rows that miss it, and shortens contours."""

    tolerance: float | None = None

    gives = frozenset(
        {Need.SUMS, Need.CUMULANTS, Need.HIGHER_MOMENTS, Need.ENERGY, Need.LARGEST_CLUSTERS, Need.GENERAL_COUNTS}
        | {Need.PATH_COVARIANCES, Need.PATH_EVENTS}
        | {Need.DISTRIBUTIONS, Need.CONDITIONAL_DISTRIBUTIONS, Need.SHARP_TAILS, Need.STRUCTURE_FACTORS}
        | {Need.TWO_TIMES, Need.COVARIANCES, Need.OBSERVATIONS, Need.FORESIGHT, Need.GIVEN_EVENTS, Need.SURVIVAL}
        | {Need.GRADIENTS, Need.PARTITION_FUNCTIONS, Need.COMPRESSION, Need.PASSAGE_TIMES, Need.HITTING}
        | {Need.LONG_TIMES, Need.LONG_TIME_CUMULANTS, Need.GAPS, Need.QUASI_STATIONARY, Need.PERIODIC_STATES}
        | {Need.TIMELESS_GRADIENTS, Need.WEIGHTED_GRADIENTS}
        | {Need.BATHS, Need.STATIONARY_STARTS, Need.FIXED_NUMBERS, Need.STATES, Need.EIGENVECTORS}
    )
    not_together = (frozenset({Need.EIGENVECTORS, Need.PERIODIC_STATES}),)

    def __post_init__(self) -> None:
        check_positive(self, "tolerance")

    def check_limits(self, problem: Problem) -> None:
        process = problem.process
        reach = reach_of(process)
        if why := reach.refusal():
            raise InputError("lattice.size", why)
        if _needs_matrix(problem) and (why := reach.refusal(matrix=True)):
            what = "a stationary start" if isinstance(process.start, Stationary) else "long-time observables"
            raise InputError("lattice.size", f"too large for {what} by exact: {why}")
        for name, observable in problem.observables.items():
            if why := _obstacle(kind_of(observable), problem):
                raise InputError(f"observables.{name}", f"exact cannot give {why}")
        tilted = {name: kind.eigenvalue for name, kind in problem.observables.items() if isinstance(kind, Eigenvectors)}
        if (copies := _copies(problem)) and (reach.refusal(matrix=True) or copies * reach.least > reach.most_listed):
            cause = (
                "each value of a count in an event needs a copy of them" if copies > 1 else "a covariance lists them"
            )
            raise InputError("lattice.size", f"exact can list {reach.most_listed:,} configurations, too few as {cause}")
        check_tilts(replace(problem, observables={**problem.observables, **tilted}))
        if (needed := max((unit.memory for unit in _units(problem)), default=0)) > MOST_BYTES:
            raise InputError("lattice.size", f"an evolution of {process.lattice.size} sites {too_large(needed)}")

    def cautions(self, problem: Problem) -> list[str]:
        hours = max((unit.cost for unit in _units(problem)), default=0.0) / _HOUR
        if hours <= _PATIENCE:
            return []
        time = f"{hours:.0f} hours" if hours < 48 else f"{hours / 24:,.0f} days"
        return [
            f"one exact evolution may take about {time}, as it follows the fastest rate for the whole time; "
            "it ends sooner only if nothing is driven and the distribution comes to rest"
        ]

    def in_rounds(self, problem: Problem) -> bool:
        driven_passage = problem.process.model.curves and _only(problem, kinds.PassageTime).observables
        return needs_rounds(problem) or bool(driven_passage) or not _surely_fits(problem)

    def solve(self, problem: Problem) -> Rounds[Answer]:
        if not _surely_fits(problem) and (flagged := (yield from rows_if_too_many(problem, _copies(problem) or 1))):
            return Answer(flagged)
        limits = (self.tolerance, self.tolerance) if self.tolerance else (_ACCURACY, _DOUBTFUL, _DOUBTFUL_SHARE)
        backend = AllConfigurations(problem.process, shared_probes(problem), *limits)
        plans = [compression_rows(_only(problem, kinds.CompressionError)), long_time_rows(problem)]
        states = []
        for name, kind in problem.observables.items():
            if isinstance(kind, State):
                states.append(state_answer(backend, problem, name, kind))
            elif isinstance(kind, Eigenvectors):
                states.append(eigenvector_answer(problem.process, name, kind))
            elif not isinstance(kind, kinds.CompressionError | kinds.LongTime):
                plans.append(self._rows(backend, problem, name))
        answers = yield from together([*map(_answer, plans), *states])
        order = {name: index for index, name in enumerate(problem.observables)}
        rows = sorted((row for answer in answers for row in answer.rows), key=lambda row: order[row.observable])
        logarithmic = {name: kind_of(kind).logarithmic for name, kind in problem.observables.items()}
        rows = [held_to(self.tolerance, logarithmic[row.observable], row) for row in rows]
        return Answer(rows, {name: array for answer in answers for name, array in answer.samples.items()})

    def _rows(self, backend: AllConfigurations, problem: Problem, name: str) -> Rounds[list[Row]]:
        process = problem.process
        kind = problem.observables[name]
        if isinstance(kind, TimelessGradient):
            return (yield from sensitivities.gradient_rows(process, name, kind))
        if isinstance(kind, kinds.SpectralGap | kinds.QuasiStationary):
            return (yield from relaxation_rows(process, name, kind))
        if isinstance(kind, kinds.Covariance) and _is_path_covariance(kind, problem):
            return (yield from path_covariance_rows(backend, problem, name, kind))
        if isinstance(kind, kinds.PassageTime):
            rows = yield from passage_rows(process, name, kind.until)
        elif isinstance(kind, kinds.HittingProbability):
            rows = yield from hitting_rows(process, name, kind.until, kind.before)
        elif isinstance(kind, kinds.Distribution) and not isinstance(kind.quantity, PathQuantity):
            rows = yield from state_distribution_rows(problem, name, kind)
        else:
            return (yield from observable_rows(backend, problem, name, self.tolerance))
        return [held_to(self.tolerance or _DOUBTFUL, True, row) for row in rows]


def _answer(plan: Rounds[list[Row]]) -> Rounds[Answer]:
    return Answer((yield from plan))


def _obstacle(kind: Kind, problem: Problem) -> str | None:
    """What keeps an observable out of reach, though `gives` has all that it needs."""
    process = problem.process
    if counted := path_events(kind):
        if not all(direction(process.model, event.of) for event in counted):
            return "events of the work, of an integral, or of a count that is not whole or can both rise and fall"
        if isinstance(kind, State | kinds.CompressionError | Gradient | TimelessGradient):
            return "this together with an event of a count"
    if isinstance(kind, TimelessGradient):
        return sensitivities.obstacle(kind, process)
    if isinstance(kind, Gradient):
        tilts = (source.tilt for source in kind.formula(process).sources)
        later = any(tilt.foresight and tilt.inserted[-1][0] > kind.time for tilt in tilts)
        return "derivatives of a mean given later observations" if later else None
    events = (getattr(kind, key, None) for key in ("until", "before"))
    if process.model.energy.driven and any(isinstance(event, Threshold) and event.of == ENERGY for event in events):
        return "the first time that a driven energy passes a level"
    if isinstance(kind, kinds.Distribution) and isinstance(kind.quantity, PathQuantity):
        return Need.SHARP_TAILS.value if Need.SHARP_TAILS in kind.needs(process) else None
    if isinstance(kind, kinds.CompressionError):
        if not reach_of(process).fits_product(isinstance(process.start, Stationary)):
            return f"{Need.COMPRESSION.value}, which needs every configuration of so large a lattice"
        return f"{Need.COMPRESSION.value} given observations" if Need.FORESIGHT in kind.needs(process) else None
    if isinstance(kind, kinds.WithEquilibrium) and (why := GibbsSums(process, problem.times).refusal):
        return f"equilibrium sums here: {why}"
    return None


def _needs_matrix(problem: Problem) -> bool:
    timeless = any(kind_of(observable).timeless for observable in problem.observables.values())
    return timeless or isinstance(problem.process.start, Stationary)


def _surely_fits(problem: Problem) -> bool:
    reach = reach_of(problem.process)
    return reach.surely_fits_list(copies) if (copies := _copies(problem)) else reach.surely_fits(_needs_matrix(problem))


def _copies(problem: Problem) -> int:
    """How many of the listed configurations some observable needs, one for each value of a count; 0 if none does."""
    process = problem.process
    copies = [int(_is_path_covariance(kind_of(kind), problem)) for kind in problem.observables.values()]
    # One evolution serves several observables, and so may hold all their counters.
    if events := path_events(*problem.observables.values()):
        copies.append(math.prod(counters(process.model, events).values()))
    return max(copies, default=0)


def _is_path_covariance(kind: Kind, problem: Problem) -> bool:
    return isinstance(kind, kinds.Covariance) and kind.formula(problem.process) is None


def _only(problem: Problem, kind: type) -> Problem:
    return replace(problem, observables={name: o for name, o in problem.observables.items() if isinstance(o, kind)})


def _units(problem: Problem) -> list[Unit]:
    """Some that cost what those of the plan will. An untilted one stands for those that are chosen later."""
    process = problem.process
    tilts = list(shared_probes(problem))
    if needs_rounds(problem) or _only(problem, kinds.CompressionError).observables:
        tilts.append(PathWeight())
    units: list[Unit] = [ExactEvolution(Evolution(process, tilt, problem.times, ())) for tilt in tilts]
    for kind in map(kind_of, problem.observables.values()):
        if isinstance(kind, State):
            units.append(ExactState(Evolution(process, kind.source.tilt, problem.times, ())))
        elif kind.timeless and process.model.period:
            units.append(ExactRelaxation(process, gap=True))
        elif isinstance(kind, kinds.PassageTime | kinds.HittingProbability):
            units.append(ExactEvolution(Evolution(process, PathWeight(), (float(process.model.breaks()[-1]),), ())))
    return units
