"""What `trg` refuses, before any work."""

import numpy as np

from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.unit import Contraction, Insertion
from hpcstoch.errors.settings import check_bond_fits
from hpcstoch.model.model import Bath
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds
from hpcstoch.observables.formula import Formula, Source
from hpcstoch.observables.observable import Kind
from hpcstoch.observables.readouts import AlongEdges, RelativeSpread
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.tensor.trg.sums import is_jarzynski, is_sampled, still_in_equilibrium

_MOST_SITES = 2**48
_MOST_DISORDERED_SITES = 2**16
_MOST_STATES = 32
_MOST_LOG_WEIGHT = 2.0**60  # of the whole lattice: exponents are 64-bit integers
_MOST_ROWS = 10**7
_MOST_INSERTIONS = 10**5  # of one observable at all times together
_NEEDS_HOTRG = 'a mean over two sites needs solver.scheme = "hotrg", or no scheme at all'
_NEEDS_THERMAL = "Jarzynski's equality needs thermal moves alone, and this model has other jumps"


def check_process(process: Process, steps_need_torus: bool) -> None:
    lattice, model = process.lattice, process.model
    if lattice.kind != "square":
        raise InputError("lattice.kind", f"trg takes square lattices, not a {lattice.kind}")
    if not model.energy:
        raise InputError("model", "trg sums Gibbs distributions, and this model has no energy")
    if isinstance(model.beta, Bath) and (model.freezes or not model.beta.parameter.uniform):
        raise InputError(model.beta.key, "trg sums Gibbs distributions, which need one temperature above 0")
    if model.d > _MOST_STATES:
        raise InputError("model", f"trg takes at most {_MOST_STATES} states a site, not {model.d}")
    uniform = all(term.strength.uniform for term in model.energy)
    if lattice.size > (most := _MOST_SITES if uniform else _MOST_DISORDERED_SITES):
        why = "" if uniform else " where the energy varies from place to place"
        raise InputError("lattice.size", f"trg takes at most {most:,} sites{why}, not {lattice.size:,}")
    largest = sum(
        abs(term.table).max() * max(abs(end).max() for end in term.strength.bounds()) for term in model.energy
    )
    if not 2 * lattice.size * model.beta_range()[1] * largest < _MOST_LOG_WEIGHT:
        raise InputError("model", f"trg needs beta times the whole lattice's energy to be below {_MOST_LOG_WEIGHT:.0e}")
    if steps_need_torus and not (uniform and lattice.periodic):
        raise InputError("solver.scheme", 'this scheme needs a uniform periodic lattice; leave it out, or use "hotrg"')


def obstacle(kind: Kind, problem: Problem, one_site_only: bool) -> str:
    """Why TRG cannot answer it even with the sampler's help; empty if it can."""
    process, formula = problem.process, kind.formula(problem.process)
    if formula is None:
        return ""
    if (
        one_site_only
        and isinstance(formula, AlongEdges)
        and not is_sampled(formula.sources[0], process, problem.times[0])
    ):
        return _NEEDS_HOTRG
    if isinstance(kind, kinds.ReversibleRatio) and process.model.jumps and problem.times[-1] > 0:
        return _NEEDS_THERMAL
    if not process.starts_in_equilibrium:
        return "trg needs a start in equilibrium at the model's own beta"
    for t in (problem.times[0], problem.times[-1]):
        summed = [source for source in formula.sources if not is_sampled(source, process, t)]
        if cause := next(filter(None, (_obstacle_to_sum(each, process, t, one_site_only) for each in summed)), ""):
            return cause
        if summed and isinstance(formula, RelativeSpread):
            return "trg has no second moment of the magnetization"
        if summed and (cause := _too_many_means(formula, problem)):
            return cause
    return ""


def _obstacle_to_sum(source: Source, process: Process, t: float, one_site_only: bool) -> str:
    tilt, probe = source.tilt, source.probe
    if tilt != PathWeight() and not is_jarzynski(tilt, process):
        return "of the averages over whole paths, equilibrium sums give only exp_work at k = 1"
    if tilt != PathWeight() and process.model.jumps and t > 0:
        return _NEEDS_THERMAL
    if tilt == PathWeight() and not still_in_equilibrium(process, t):
        return f"at t = {t:g} the system is out of equilibrium, so trg cannot give this"
    if not 2 * process.lattice.size * abs(probe.a) * max(map(abs, process.model.values)) < _MOST_LOG_WEIGHT:
        return f"trg needs a times the largest magnetization to be below {_MOST_LOG_WEIGHT / 2:.0e}"
    sites = len(probe.pins) + (2 if probe.energy else bool(probe.moments or probe.marginals))
    if sites > 2:
        return "trg gives means over at most two sites"
    return _NEEDS_HOTRG if sites == 2 and one_site_only else ""


def _too_many_means(formula: Formula, problem: Problem) -> str:
    process, lattice, probe = problem.process, problem.process.lattice, formula.sources[0].probe
    alike = lattice.periodic and process.model.uniform and not probe.pins
    means = (len(formula.at) if probe.marginals else lattice.count(2) * (probe.energy and not alike)) * len(
        problem.times
    )
    most = _MOST_ROWS if alike else _MOST_INSERTIONS
    return f"this would take {means:,} rows or terms, and trg gives at most {most:,} of them" if means > most else ""


def check_memory(problem: Problem, key: str, chi: int) -> None:
    """Judged by a contraction that stands for the problem's largest: one with insertions, and the fewest symmetries."""
    process = problem.process
    ensembles = [Ensemble.of(process, 0.0, before=True), *(Ensemble.of(process, problem.times[i]) for i in (0, -1))]
    if any(isinstance(o, kinds.Exponential) and o.quantity == MAGNETIZATION for o in problem.observables.values()):
        ensembles.append(ensembles[0].tilted(np.array(process.model.values)))
    insertions = (Insertion(summed=()), Insertion(((0, ()),) * 4))

    def needed(chi: int) -> int:
        return max(Contraction(ensemble, chi, insertions).memory for ensemble in ensembles)

    check_bond_fits(key, chi, needed)
