"""What `trg` refuses, before any work."""

from hpcstoch.equilibrium.trg.ensemble import Ensemble, leg_states
from hpcstoch.equilibrium.trg.pair_sum import bonds_of, is_uniform, lies_on_pairs
from hpcstoch.equilibrium.trg.unit import Contraction, Insertion
from hpcstoch.errors.settings import check_bond_fits
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Bath
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Formula, Source
from hpcstoch.observables.observable import Kind, kind_of
from hpcstoch.observables.readouts import AlongEdges, AlongSites, FromSite, RelativeSpread, StateCumulant
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.tensor.trg.sums import (
    is_jarzynski,
    is_sampled,
    is_the_same_on_all_sites,
    quantity_at,
    still_in_equilibrium,
)

_MOST_SITES = 2**48
_MOST_DISORDERED_SITES = 2**16
_MOST_CELL_ENTRIES = 2**25  # of a cell's tensor before its states are summed: those of 32 states on the square lattice
_MOST_LOG_WEIGHT = 2.0**60  # of the whole lattice: exponents are 64-bit integers
_MOST_ROWS = 10**7
_MOST_INSERTIONS = 10**5  # of one observable at all times together
_NEEDS_HOTRG = 'a mean over two sites needs solver.scheme = "hotrg", or no scheme at all'
_NEEDS_UNIFORM = 'this scheme needs a uniform periodic lattice; leave solver.scheme out, or use "hotrg"'
_NEEDS_BALANCE = "Jarzynski's equality needs thermal moves alone, and this model has other jumps"


def check_process(process: Process, steps_need_torus: bool) -> None:
    lattice = process.lattice
    model = process.model
    if lattice.axes != 2:
        raise InputError("lattice.kind", "trg takes lattices that repeat a cell in two dimensions")
    if not model.energy:
        raise InputError("model", "trg sums Gibbs distributions, and this model has no energy")
    if isinstance(model.beta, Bath) and (model.freezes or not model.beta.parameter.uniform):
        raise InputError(model.beta.key, "trg sums Gibbs distributions, which need one temperature above 0")
    if not lies_on_pairs(model.energy):
        raise InputError("model.energy", "trg takes energies of sites and of pairs of sites, and no larger clusters")
    if cause := _too_many_sites(process, model.energy):
        raise InputError("lattice.size", cause)
    if cause := _too_large_a_cell(process, model.energy):
        raise InputError("model", cause)
    if not model.beta_range()[1] * _largest(process, model.energy) < _MOST_LOG_WEIGHT:
        raise InputError("model", f"trg needs beta times the whole lattice's energy to be below {_MOST_LOG_WEIGHT:.0e}")
    if steps_need_torus and not (model.energy.uniform and lattice.periodic):
        raise InputError("solver.scheme", _NEEDS_UNIFORM)


def obstacle(kind: Kind, problem: Problem, one_site_only: bool) -> str:
    """Why TRG cannot answer it even with the sampler's help; empty if it can."""
    process = problem.process
    formula = kind.formula(process)
    if formula is None:
        return ""
    if isinstance(kind, kinds.ReversibleRatio) and not process.model.balanced and problem.times[-1] > 0:
        return _NEEDS_BALANCE
    if not process.starts_in_equilibrium:
        return "trg needs a start in equilibrium at the model's own beta"
    for t in (problem.times[0], problem.times[-1]):
        summed = [source for source in formula.sources if not is_sampled(source, process, t)]
        causes = [_obstacle_to_sum(source, process, t, one_site_only) for source in summed]
        if summed:
            causes.append(_obstacle_to_formula(formula, problem, one_site_only))
        if any(causes):
            return next(filter(None, causes))
    return ""


def check_memory(problem: Problem, key: str, chi: int) -> None:
    """Judged by a contraction that stands for the problem's largest: one with insertions, and the fewest symmetries."""
    process = problem.process
    ensembles = [Ensemble.of(process, 0.0, before=True), *(Ensemble.of(process, problem.times[i]) for i in (0, -1))]
    formulas = (kind_of(observable).formula(process) for observable in problem.observables.values())
    tilts = {(source.probe.of, source.probe.a) for f in formulas if f for source in f.sources if source.probe.a}
    ensembles += [ensembles[0].tilted(quantity_at(process, of, 0.0), a.real) for of, a in tilts]
    insertions = (Insertion(summed=()), Insertion(((0, ()),) * 4))

    def needed(chi: int) -> int:
        return max(Contraction(ensemble, chi, insertions).memory for ensemble in ensembles)

    check_bond_fits(key, chi, needed)


def _too_many_sites(process: Process, energy: LocalSum) -> str:
    lattice = process.lattice
    uniform = is_uniform(lattice, energy)
    most = _MOST_SITES if uniform else _MOST_DISORDERED_SITES
    why = "" if uniform else " where the weights vary from place to place, or pairs reach past the next cell to a wall"
    return f"trg takes at most {most:,} sites{why}, not {lattice.size:,}" if lattice.size > most else ""


def _too_large_a_cell(process: Process, energy: LocalSum) -> str:
    assert process.lattice.cell is not None
    d = process.model.d
    along_x, along_y = leg_states(bonds_of(process.lattice, energy), d)
    if d**process.lattice.cell.sites * (along_x * along_y) ** 2 <= _MOST_CELL_ENTRIES:
        return ""
    cause = f"with {d} states a site, the sites of a cell and the pairs that leave it"
    return f"{cause} make a tensor of over {_MOST_CELL_ENTRIES:,} entries, which is the most that trg takes"


def _largest(process: Process, summed: LocalSum) -> float:
    return max(map(abs, summed.bounds(process.lattice)))


def _obstacle_to_sum(source: Source, process: Process, t: float, one_site_only: bool) -> str:
    tilt = source.tilt
    probe = source.probe
    if tilt != PathWeight() and not is_jarzynski(tilt, process):
        return "of the averages over whole paths, equilibrium sums give only exp_work at k = 1"
    if tilt != PathWeight() and not process.model.balanced and t > 0:
        return _NEEDS_BALANCE
    if tilt == PathWeight() and not still_in_equilibrium(process, t):
        return f"at t = {t:g} the system is out of equilibrium, so trg cannot give this"
    sites = len(probe.pins) + probe.marginals
    if probe.a or probe.moments:
        quantity = quantity_at(process, probe.of, t)
        if not lies_on_pairs(quantity):
            return "trg takes sums over sites and over pairs of sites, and no larger clusters"
        if probe.a and (cause := _obstacle_to_tilt(process, quantity, probe.a.real, one_site_only)):
            return cause
        if probe.moments:
            sites += max((term.places.width for term in quantity), default=0)
    if sites > 2:
        return "trg gives means over at most two sites"
    return _NEEDS_HOTRG if sites == 2 and one_site_only else ""


def _obstacle_to_tilt(process: Process, quantity: LocalSum, a: float, steps_need_torus: bool) -> str:
    if not abs(a) * _largest(process, quantity) < _MOST_LOG_WEIGHT:
        return f"trg needs the largest exponent of this average to be below {_MOST_LOG_WEIGHT:.0e}"
    if steps_need_torus and not quantity.uniform:
        return _NEEDS_UNIFORM
    energy = process.model.energy + quantity
    return _too_many_sites(process, energy) or _too_large_a_cell(process, energy)


def _obstacle_to_formula(formula: Formula, problem: Problem, one_site_only: bool) -> str:
    probe = formula.sources[0].probe
    if isinstance(formula, RelativeSpread) or (isinstance(formula, StateCumulant) and formula.order > 1):
        return "trg has no second moment of a sum over the lattice, such as the magnetization"
    if probe.marginals and not isinstance(formula, AlongSites | AlongEdges | FromSite):
        return "trg gives means over at most two sites"
    if one_site_only and isinstance(formula, AlongEdges):
        return _NEEDS_HOTRG
    process = problem.process
    alike = process.lattice.periodic and process.model.energy.uniform and not probe.pins
    means = (len(formula.at) if probe.marginals else _terms_of_mean(process, probe, alike)) * len(problem.times)
    most = _MOST_ROWS if alike and probe.marginals else _MOST_INSERTIONS
    return f"this would take {means:,} rows or terms, and trg gives at most {most:,} of them" if means > most else ""


def _terms_of_mean(process: Process, probe: Probe, alike: bool) -> int:
    """How many places need an insertion each. A uniform sum over all sites needs just one."""
    if not probe.moments:
        return 0
    quantity = quantity_at(process, probe.of, 0.0)
    lattice = process.lattice
    if alike and (quantity.uniform or (not probe.a and lattice.size <= _MOST_ROWS)):
        return 0
    if all(term.places.width == 1 for term in quantity) and is_the_same_on_all_sites(quantity):
        return 0
    return max(lattice.size, sum(term.places.count(lattice) for term in quantity if term.places.width > 1))
