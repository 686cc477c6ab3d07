"""The sums that a formula names. Those of one target share their paths, and each record time has its own."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import AllIn, Seen, Threshold
from hpcstoch.montecarlo.guided.estimates import Numbers, Pooled, Sum, refined
from hpcstoch.montecarlo.guided.pilots import piloted
from hpcstoch.montecarlo.guided.readout import Readout
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.terrain import Terrain
from hpcstoch.observables.formula import Backend, Estimate, Formula, Reading, Source, Value
from hpcstoch.operators.path_weight import Factor, site_weights
from hpcstoch.planning.protocol import Rounds, together

_ROUNDING = 1e-12  # of a sum, relatively


def split(process: Process, source: Source, time: float) -> tuple[Target, Readout]:
    """What guides steer towards, and what is then read from their paths."""
    tilt = source.tilt
    probe = source.probe
    assert not (tilt.knots or tilt.s.imag or probe.a.imag or (tilt.order and probe.moments))
    inserted = [(when, factor) for when, factor in tilt.inserted if tilt.foresight or when <= time]
    ending = next((factor for factor in probe.factors if _can_be_steered(process, factor)), None)
    assert isinstance(ending, AllIn | Threshold | None)
    final = [(time, factor) for factor in (*probe.pins, *probe.factors) if factor is not ending]
    seen = sorted(
        ((when, factor) for when, factor in inserted + final if isinstance(factor, Seen)), key=lambda pair: pair[0]
    )
    end = max([time, *(when for when, _ in inserted)])
    target = Target(process, time, tilt.quantity, tilt.s.real, until=tilt.until, ending=ending, seen=tuple(seen))
    if probe.a:
        target = replace(target, final=probe.of, a=probe.a.real)
    if end > time:  # if nothing else happens at the record time, all of them share their guides
        timeless = target.quantity is None and not target.a and not target.events
        target = replace(target, time=end) if timeless else replace(target, horizon=end)
    factors = tuple((when, factor) for when, factor in inserted + final if not isinstance(factor, Seen))
    variable = tilt.quantity if tilt.order else probe.of if probe.moments else None
    return target, Readout(
        time, factors, variable, tilt.order or probe.moments, sites=probe.marginals, edges=probe.marginals
    )


def _can_be_steered(process: Process, factor: Factor) -> bool:
    counted = process.model.local_sum(factor.of) if isinstance(factor, Threshold) else None
    return isinstance(factor, AllIn) or (counted is not None and not counted.driven)


def prepared(
    target: Target, readouts: list[Readout], settings: Settings, terrain: Terrain | None = None
) -> Rounds[Sum]:
    """The pilots read the last readout's factors and variable, and find the centre of that."""
    last = readouts[-1]
    trial = Readout(
        last.time if last.factors or last.order else target.time, last.factors, last.variable, min(2 * last.order, 2)
    )
    pilot = yield from piloted(target, (trial,), settings, terrain)
    centred = [
        replace(each, centre=pilot.mean) if each.order and each.variable == last.variable else each for each in readouts
    ]
    return Sum.of(pilot, centred)


def survival(target: Target, settings: Settings, terrain: Terrain | None = None) -> Rounds[Sum]:
    """The rarer of the paths that have met the event and those that have not."""
    plain = Readout(target.time)
    if target.time:
        pilot = yield from piloted(replace(target, met=True), (plain,), settings, terrain)
        if pilot.log < -math.log(2):
            return Sum.of(pilot, [plain])
    return (yield from prepared(target, [plain], settings, terrain))


def log_survival(one: Sum, pooled: Pooled) -> np.ndarray:
    return np.log1p(-np.exp(pooled.log)) if one.met else pooled.log


def cannot_be_seen(target: Target) -> bool:
    """Whether the observations of some one site contradict its start or each other, whatever its neighbours do."""
    process = target.process
    model = process.model
    if not target.seen:
        return False
    d = max(len(seen.likelihood) for _, seen in target.seen) if model.unbounded else model.d
    leads = np.eye(d, dtype=bool) | model.unbounded
    for rule in () if model.unbounded else model.rules:
        leads[list(rule.before), list(rule.after)] |= bool(rule.rate.bounds()[1].any())
    for _ in range(d.bit_length()):
        leads = leads @ leads
    start = process.start
    at_start = start.probabilities > 0 if isinstance(start, Product) else np.ones((1, d), bool)
    known: dict[int, tuple[float, np.ndarray]] = {}
    for time, seen in target.seen:
        earlier, possible = known.get(seen.site, (0.0, at_start[seen.site % len(at_start)]))
        known[seen.site] = time, (possible @ leads if time > earlier else possible) & (site_weights(seen, d) > 0)
    return not all(possible.any() for _, possible in known.values())


@dataclass
class GuidedBackend(Backend):
    process: Process
    settings: Settings
    with_edges: bool  # whether marginals need those of the edges

    def __post_init__(self) -> None:
        self.accuracy = self.settings.tolerance or 0.01

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        return (yield from self.estimate(formula, times)).value

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        found = yield from together(self._at(formula, time) for time in times)
        raw = np.array([numbers.value for numbers, _ in found])
        names = dict.fromkeys(name for numbers, _ in found for name in numbers.details)
        return Estimate(
            Value(raw, np.zeros_like(raw), void=np.array([[void] for _, void in found])),
            np.array([numbers.error for numbers, _ in found]),
            np.array([numbers.limit for numbers, _ in found]),
            settings={name: np.array([[numbers.details.get(name, np.nan)] for numbers, _ in found]) for name in names},
            parts={"start_error": np.array([numbers.norm_error for numbers, _ in found])},
        )

    def _at(self, formula: Formula, time: float) -> Rounds[tuple[Numbers, bool]]:
        """With whether its condition is known to be impossible."""
        asked = [split(self.process, source, time) for source in formula.sources]
        asked = [(target, replace(readout, edges=readout.edges and self.with_edges)) for target, readout in asked]
        readouts: dict[Target, list[Readout]] = defaultdict(list)
        for target, readout in dict.fromkeys(asked):
            readouts[target].append(readout)
        if all(map(cannot_be_seen, readouts)):
            return self._impossible(formula, [readout for _, readout in asked])
        sums = yield from together(self._prepared(*each) for each in readouts.items())
        where = [(list(readouts).index(target), readouts[target].index(readout)) for target, readout in asked]

        def evaluate(pooled: list[list[Pooled]]) -> tuple[np.ndarray, np.ndarray | float]:
            readings = [self._reading(pooled[one][number], sums[one].met) for one, number in where]
            value = formula(readings)
            return np.where(np.isneginf(value.raw) | value.void, np.nan, value.raw), formula.result(value.raw)[1]

        return (yield from refined(sums, evaluate, self.settings)), False

    def _prepared(self, target: Target, readouts: list[Readout]) -> Rounds[Sum]:
        bare = target == Target(self.process, target.time, until=target.until) and readouts == [Readout(target.time)]
        return survival(target, self.settings) if bare and target.until else prepared(target, readouts, self.settings)

    def _impossible(self, formula: Formula, readouts: list[Readout]) -> tuple[Numbers, bool]:
        with np.errstate(all="ignore"):
            zeros = [Pooled(each, 0.0, np.zeros((1, sum(each.blocks(self.process))))) for each in readouts]
            value = formula([self._reading(each, False) for each in zeros])
        nothing = np.zeros(value.raw.shape[1])
        return Numbers(value.raw[0], nothing, nothing, np.full(len(nothing), "", object), {}), bool(np.any(value.void))

    def _reading(self, pooled: Pooled, complement: bool) -> Reading:
        """With the jackknife's replicas in place of the times."""
        logs = np.log1p(-np.exp(pooled.log)) if complement else pooled.log
        d = self.process.model.d
        replicas = len(logs)
        sites, edges = np.split(pooled.means, np.cumsum(pooled.readout.blocks(self.process))[:-1] - 1, axis=1)[2:4]
        cumulants = pooled.cumulants
        four = np.pad(cumulants, ((0, 0), (0, 4 - cumulants.shape[1])))
        nothing = np.empty(0)
        sites = np.where(np.isneginf(logs)[:, None], 0.0, sites).reshape(replicas, sites.shape[1] // d, d)
        return Reading(
            log_sum=logs + 0j,
            log_error=np.full(replicas, _ROUNDING),
            mean=four[:, 0],
            variance=four[:, 1],
            sites=sites,
            edges=edges.reshape(replicas, edges.shape[1] // d**2, d, d),
            cumulants=cumulants,
            cumulant_error=np.zeros_like(cumulants),
            gradient=nothing,
            gradient_error=nothing,
            higher=four[:, 2:],
        )
