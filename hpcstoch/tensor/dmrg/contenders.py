"""Searches from every start in every class, of which the beaten and the duplicates drop out at small χ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcstoch.errors.flags.dmrg import RivalBrokeDown, TooManyPlaces
from hpcstoch.errors.flags.long_times import OutgrownAtRest
from hpcstoch.model.line import line_positions
from hpcstoch.model.quantities import Count
from hpcstoch.observables.long_time import RATE, SCGF
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.tensor.dmrg.convergence import HEAD, LEAST_RISE, PROFILE, distance
from hpcstoch.tensor.dmrg.patchwork import patchwork
from hpcstoch.tensor.dmrg.search import MARGIN
from hpcstoch.tensor.dmrg.sector import contains, is_single, overlap_varies
from hpcstoch.tensor.dmrg.size import is_reversible
from hpcstoch.tensor.dmrg.starts import Start
from hpcstoch.tensor.dmrg.units import LAST_COMPARED, EigenSearch

_COMPARED_AT = (4, 8, 12, 18, 27, LAST_COMPARED)  # bond dimensions
_SAME_PROFILE = 0.05  # in one phase, no site has distributions further apart than this
_SAME_RATE = 0.3  # and their rates differ by less than this share; a symmetry can give two phases the same profile
_APART = 0.25  # on the first rung, whose distributions are rough
_FIRST_RUNG_SLACK = 10.0  # times the leader's change since that rung
_SLIGHT_GAIN = 1e-6  # of the greatest rate: a gain in θ that is worth a border between two phases at any tolerance
_NO_RATE = 1e-2  # rates closer than this, and than their target, count as the same however small they are
_SAME_MODE = 0.02  # searches for the gap have found the same mode if they differ by less than this share of the error
_CLEARANCE = 4.0  # errors this far below what would just part two phases still part them if θ shifts a little
_PINNED = 0.5  # Without detailed balance, defects that are nowhere as likely as this were seen to move
_MOST_PLACES = 200  # at which defects are tried; the time grows as the square of this, and is then minutes
# Losses of probability, over the greatest rate. On two rungs, a phase that lasts loses about 1e-9, and a jam 1e-2.
_AT_REST = 1e-7
_DRAINING = 1e-3
_RIVAL_SHARE = 0.3  # of a target, which the weight of a beaten phase may use up


class Phase(NamedTuple):
    """Where a search has got to."""

    search: EigenSearch
    result: Arrays

    @property
    def theta(self) -> float:
        return float(self.result["value"][SCGF])

    @property
    def bounds(self) -> tuple[float, float]:
        margin = MARGIN * float(self.result["error"][SCGF])
        return self.theta - margin, self.theta + margin

    def shares_class(self, other: "Phase") -> bool:
        return other.result is not self.result and np.array_equal(self.search.table, other.search.table)

    def distances(self, other: "Phase") -> np.ndarray:
        """What each number would change by if the other phase had all the weight; nothing for θ."""
        return np.append(0.0, np.abs(self.result["value"] - other.result["value"])[RATE:])

    def targets_over(self, distances: np.ndarray) -> float:
        """The least ratio of a target to its number's distance."""
        grouped = np.append(distances[:HEAD], distances[PROFILE].max())
        pairs = zip(self.search.targets, grouped, strict=True)
        return min((target / far for target, far in pairs if far), default=math.inf)


@dataclass(frozen=True)
class Contenders:
    """The phases that were not beaten, the best first, and why a better one may have been missed."""

    phases: list[Phase]
    doubt: Flag | None = None

    def stacked(self, name: str) -> np.ndarray:
        return np.array([phase.result[name] for phase in self.phases])


def leading_phases(searches: Sequence[EigenSearch], candidates: np.ndarray) -> Rounds[Contenders]:
    """Run searches that differ only in class and start, and more if what they find might be better elsewhere."""
    found = yield from _compared(searches)
    held = yield from _held_at_starts(searches, found, candidates)
    lost = [replace(phase.search, top=searches[0].top) for phase in held if _may_lead(phase, found)]
    lost += yield from _from_patchwork(searches, found, held)
    if lost:
        searches = [*searches, *lost]
        found = yield from _compared(searches)
    places = (
        replace(searches[0], table=phase.search.table, goal=phase.search.goal, start=start)
        for phase in found.phases
        for background in candidates
        for start in _defects_elsewhere(phase, background)
    )
    elsewhere = list(dict.fromkeys(places))
    if len(elsewhere) > _MOST_PLACES:
        return replace(found, doubt=TooManyPlaces())
    if elsewhere:
        found = yield from _compared([*searches, *elsewhere])
    least = max((float(phase.result["at_rest"]) for phase in held), default=-math.inf)
    if found.phases and least > max(phase.bounds[1] for phase in found.phases):
        return replace(found, doubt=OutgrownAtRest(least))
    return found


def _held_at_starts(searches: Sequence[EigenSearch], found: Contenders, candidates: np.ndarray) -> Rounds[list[Phase]]:
    """The first rung again, in a fixed gauge, from each candidate that no leader is near.

    Where the way out of a phase cannot be undone, the gauge that suits its vectors makes the jumps out so large that
    a projection has eigenvalues beyond the true ones. Sweeps then leap out of the phase, even if it leads.
    """
    if all(phase.result["symmetric"] for phase in found.phases):
        return []
    held = [
        replace(search, start=replace(search.start, keeps_gauge=True), top=min(search.first, search.top))
        for search in searches
        if search.start is not None and search.goal != "stationary"
        if (search.start.configuration == candidates).all(axis=1).any()
        if not any(_is_near(phase, search.start) for phase in found.phases)
    ]
    results = (yield held) if held else ()
    return [Phase(*pair) for pair in zip(held, results, strict=True) if np.isfinite(pair[1]["value"]).all()]


def _from_patchwork(searches: Sequence[EigenSearch], found: Contenders, held: list[Phase]) -> Rounds[list[EigenSearch]]:
    """Further searches in the leader's class, if its regions differ in their best phase."""
    if len(searches) == 1 or not found.phases:
        return []
    best = found.phases[0]
    if best.search.goal in ("stationary", "gap") or _is_uniform(best.search):
        return []
    first_rung = [replace(search, top=min(search.first, search.top)) for search in searches]
    phases = [*map(Phase, first_rung, (yield first_rung)), *held]
    phases = [phase for phase in phases if phase.result.get("resumable")]
    distinct: list[Phase] = []
    for phase in sorted(phases, key=lambda phase: -phase.theta):
        if np.array_equal(phase.search.table, best.search.table) and all(_are_apart(phase, one) for one in distinct):
            distinct.append(phase)
    if len(distinct) < 2:
        return []
    least_gain = min(searches[0].targets[SCGF], _SLIGHT_GAIN * float(best.result["scale"]))
    marginals = np.array([phase.result["marginals"] for phase in distinct])
    configuration = yield from patchwork([phase.search for phase in distinct], marginals, least_gain)
    if configuration is None:
        return []
    starts = [Start(configuration)] + [Start(configuration, keeps_gauge=True)] * (not best.result["symmetric"])
    return [replace(searches[0], table=best.search.table, goal=best.search.goal, start=start) for start in starts]


def _are_apart(phase: Phase, other: Phase) -> bool:
    return bool((distance(phase.result["marginals"], other.result["marginals"]) > _APART).any())


def _is_near(phase: Phase, start: Start) -> bool:
    agreeing = phase.result["marginals"][np.arange(len(start.configuration)), start.configuration]
    return bool(agreeing.min() > 1 - _SAME_PROFILE)


def _may_lead(phase: Phase, found: Contenders) -> bool:
    """Whether a search on the first rung has stayed apart from the leaders, and is not far behind them."""
    best = found.phases[0]
    apart = all(_are_apart(phase, other) for other in found.phases)
    return apart and phase.theta > best.theta - _FIRST_RUNG_SLACK * abs(best.theta - best.result["history"][0, SCGF])


def _defects_elsewhere(phase: Phase, background: np.ndarray) -> list[Start]:
    """Further starts, if the phase is a few defects in a configuration that its class excludes.

    Such are the last excitation of a facilitated model, and the last survivors of a contact process. Sweeps bind them
    to the first good place that they meet. On a uniform lattice, the walls among the starts have tried both ends.
    """
    search = phase.search
    lattice = search.process.lattice
    if search.goal in ("stationary", "gap") or is_single(search.table):
        return []
    defects = 1 - phase.result["marginals"][np.arange(lattice.size), background]
    along_the_line = background[np.argsort(line_positions(lattice))]
    if np.median(defects) >= _SAME_PROFILE or contains(search.table, along_the_line):
        return []
    if not overlap_varies(search.table, along_the_line):
        return []
    if not is_reversible(search.process.model) and np.ptp(defects) < _PINNED:
        return []
    sites = range(lattice.size)
    if _is_uniform(search):
        gathered = any(lattice.wraps) and np.ptp(defects) > _SAME_PROFILE
        sites = sites[:: max(lattice.size // 2, 1)] if gathered else range(0)
    return [Start(background, site) for site in sites]


def _is_uniform(search: EigenSearch) -> bool:
    """Whether places differ only by the lattice's ends: the parameters, and the tilt, are the same in every cell."""
    process = search.process
    quantity = search.quantity
    if process.lattice.cell is None or not (process.model.uniform and process.model.energy.uniform):
        return False
    if isinstance(quantity, Count):
        return quantity.sites is None
    integrand = process.model.local_sum(quantity.of)
    return integrand is not None and integrand.uniform


def _compared(searches: Sequence[EigenSearch]) -> Rounds[Contenders]:
    """After each comparison, those that are left go on."""
    top = searches[0].top
    stages = [*(chi for chi in _COMPARED_AT if searches[0].first <= chi <= top / LEAST_RISE), top, top]
    chi = stages.pop(0) if len(searches) > 1 else top
    running = [replace(search, top=chi) for search in searches]
    leaders: list[Phase] = []
    beaten: list[Phase] = []
    broken: list[EigenSearch] = []
    while True:
        found = [Phase(*pair) for pair in zip(running, (yield running) if running else (), strict=True)]
        broken += [phase.search for phase in found if not np.isfinite(phase.result["value"]).all()]
        sound = [phase for phase in found if np.isfinite(phase.result["value"]).all()]
        leaders, more = _ranked(_without_transients(leaders + sound), merge=chi < top)
        beaten += more
        if not stages:
            return Contenders([_with_rivals(phase, beaten) for phase in leaders], RivalBrokeDown() if broken else None)
        stages = stages[-2:] if len(leaders) + len(broken) == 1 else stages
        chi = stages.pop(0)
        continued = [
            _continued(phase, leaders, beaten, replace(searches[0], top=chi), final=chi == top) for phase in leaders
        ]
        running = [search for search in continued if search is not None]
        running += [replace(search, top=chi, earlier=None) for search in broken if search.top < chi]
        broken = [search for search in broken if search.top >= chi]
        leaders = [phase for phase, search in zip(leaders, continued, strict=True) if search is None]


def _continued(
    phase: Phase, leaders: list[Phase], beaten: list[Phase], asked: EigenSearch, final: bool
) -> EigenSearch | None:
    """The search that takes a phase on as far as is asked, or None if it has done all that it need or can."""
    key = phase.search.key
    earlier_targets = phase.search.targets
    result = phase.result
    chi = asked.top
    # What one contender has shown to be out of reach spoils the row, so the others need not strive for it.
    attainable = [other.result["attainable"] for other in leaders if phase.shares_class(other)]
    targets = np.max([np.array(asked.targets), *attainable], axis=0)
    search = replace(phase.search, targets=tuple(targets.tolist()))
    phase = Phase(search, result)
    # A beaten phase gets a weight of at most the leak towards it over its distance in θ.
    leaks = [(phase.theta - r.theta) * phase.targets_over(phase.distances(r)) for r in _rivals(phase, beaten)]
    most_leak = _RIVAL_SHARE * min(leaks, default=math.inf)
    # While χ is small, try to tell phases apart by θ if it matters which of them leads.
    apart = [abs(phase.theta - other.theta) for other in leaders if phase.targets_over(phase.distances(other)) < 1]
    resolving = math.inf if final else min(apart, default=math.inf) / (_CLEARANCE * MARGIN)
    degenerate = final and search.goal != "gap" and any(map(phase.shares_class, leaders))
    enough = result["converged"] and result["leak"] <= most_leak and result["error"][SCGF] <= resolving
    enough = enough and (targets >= np.array(earlier_targets) / MARGIN).all()
    at_limit = result["chis"][-1] >= chi or (search.top == chi and not result["converged"])
    if (at_limit or (enough and not search.fixed)) and degenerate <= search.degenerate:
        return None
    # Only settled leaders may stop others early: at small χ an operator that is not symmetric can overshoot.
    to_beat = max((other.bounds[0] for other in leaders if other.result["converged"]), default=-math.inf)
    earlier = key if result["resumable"] else search.earlier
    search = replace(search, to_beat=to_beat, most_leak=most_leak, resolving=resolving, degenerate=degenerate)
    return replace(search, top=chi, earlier=earlier)


def _rivals(phase: Phase, beaten: list[Phase]) -> list[Phase]:
    return [other for other in beaten if phase.shares_class(other) and other.theta < phase.theta]


def _with_rivals(phase: Phase, beaten: list[Phase]) -> Phase:
    """Its errors allow for the weight of beaten phases, the paths to which may have been cut."""
    shares = [
        min(phase.result["leak"] / (phase.theta - r.theta), 1.0) * phase.distances(r) for r in _rivals(phase, beaten)
    ]
    more = np.max(shares, axis=0) if shares else 0.0
    return Phase(phase.search, phase.result | {name: phase.result[name] + more for name in ("error", "hidden")})


def _without_transients(phases: list[Phase]) -> list[Phase]:
    """Where θ must be 0 and one search has got there, those that never came near it began in no phase.

    Such a start is a jam that drains, and sweeps take as long to follow that as the lattice is.
    """

    def losses(phase: Phase) -> np.ndarray:
        return -phase.result["history"][:, SCGF] / phase.result["scale"]

    tried = [phase for phase in phases if phase.search.goal == "stationary" and len(phase.result["chis"]) > 1]
    if not any(losses(phase).max() < _AT_REST for phase in tried):
        return phases
    transients = [id(phase) for phase in tried if losses(phase).min() > _DRAINING]
    return [phase for phase in phases if id(phase) not in transients]


def _ranked(phases: list[Phase], merge: bool) -> tuple[list[Phase], list[Phase]]:
    """Those that may have the greatest θ, the best first, and those that cannot. `merge` drops duplicates."""
    ranked = sorted(phases, key=lambda phase: (-phase.bounds[0], -phase.theta))
    leaders: list[Phase] = []
    beaten = []
    for phase in ranked:
        if phase.bounds[1] < ranked[0].bounds[0]:
            beaten.append(phase)
        elif not (merge and any(same_phase(phase, leader) for leader in leaders)):
            leaders.append(phase)
    return leaders, beaten


def same_phase(phase: Phase, leader: Phase) -> bool:
    if not phase.shares_class(leader):
        return False
    error = leader.result["error"][SCGF]
    distances = phase.distances(leader)
    if leader.result["converged"] and phase.theta > leader.theta + error:
        return False  # the leader would not go on, and may be stuck
    if phase.search.goal == "gap":
        close = _SAME_MODE * max(error, phase.search.targets[SCGF])
        return abs(phase.theta - leader.theta) <= close < math.inf
    rate = max(abs(phase.result["value"][RATE]), abs(leader.result["value"][RATE]))
    differing = distance(phase.result["marginals"], leader.result["marginals"]) > _SAME_PROFILE
    # One site that hardly ever changes makes no phase, and its row allows for that already.
    alike = differing.sum() <= (distances <= leader.result["hidden"])[PROFILE][differing].any()
    return bool(alike and distances[RATE] <= _SAME_RATE * rate + min(_NO_RATE, phase.search.targets[RATE]))
