"""What `trg` refuses, before any work."""

import bisect
import math

import numpy as np

from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.unit import Contraction, Insertion
from hpcstoch.measure import kinds
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.process import Process
from hpcstoch.solvers.trg.questions import sampled_whole, still_in_equilibrium

_MOST_BYTES = 16 * 2**30  # of one unit
_MOST_SITES = 2**48
_MOST_DISORDERED_SITES = 2**16
_MOST_STATES = 32
_MOST_LOG_WEIGHT = 2.0**60  # of the whole lattice: exponents are 64-bit integers
_MOST_ROWS = 10**7
_MOST_INSERTIONS = 10**5  # of one observable at all times together

_ELSEWHERE = 'use method = "tebd" on a strip, "exact" on a small lattice, or "kmc" on any'


def check_process(process: Process, steps_need_torus: bool) -> None:
    lattice, model = process.lattice, process.model
    if lattice.kind != "square":
        others = '"tebd" or "exact"' if lattice.kind == "chain" else '"exact" or "kmc"'
        raise InputError("lattice.kind", f"trg takes square lattices; for a {lattice.kind} use method = {others}")
    if not model.energy:
        raise InputError("model", f"trg sums Gibbs distributions, and this model has no energy; {_ELSEWHERE}")
    if model.d > _MOST_STATES:
        raise InputError("model", f'trg takes at most {_MOST_STATES} states a site, not {model.d}; use method = "kmc"')
    uniform = all(term.strength.uniform for term in model.energy)
    if lattice.size > (most := _MOST_SITES if uniform else _MOST_DISORDERED_SITES):
        why = "" if uniform else " where the energy varies from place to place"
        raise InputError("lattice.size", f"trg takes at most {most:,} sites{why}, not {lattice.size:,}")
    largest = sum(
        abs(term.table).max() * max(abs(end).max() for end in term.strength.bounds()) for term in model.energy
    )
    if not 2 * lattice.size * abs(model.fixed_beta) * largest < _MOST_LOG_WEIGHT:
        raise InputError("model", f"trg needs beta times the whole lattice's energy to be below {_MOST_LOG_WEIGHT:.0e}")
    if steps_need_torus and not (uniform and lattice.periodic):
        raise InputError("solver.scheme", 'this scheme needs a uniform periodic lattice; leave it out, or use "hotrg"')


def obstacle(observable: kinds.Observable, problem: Problem, one_site_only: bool) -> str:
    """Why TRG cannot answer it even with the sampler's help; empty if it can."""
    process, last = problem.process, problem.times[-1]
    inner = observable.of if isinstance(observable, kinds.RelativeVariance) else observable
    if isinstance(observable, kinds.LongTime):
        return 'trg knows nothing of the limit of long times; use method = "dmrg" or "exact"'
    if isinstance(observable, kinds.CompressionError):
        return 'this compresses the whole distribution; use method = "exact"'
    if isinstance(observable, kinds.FreeEnergyChange | kinds.DissipatedWork) and process.model.fixed_beta == 0:
        return "a free energy needs beta > 0"
    if isinstance(observable, kinds.PartitionFunction | kinds.FreeEnergyChange):
        return ""
    if not process.starts_in_equilibrium:
        return f"trg needs a start in equilibrium at the model's own beta; {_ELSEWHERE}"
    if isinstance(inner, kinds.WorkDistribution | kinds.Exponential) and not _is_jarzynski(observable, process):
        return f"of the averages over whole paths, equilibrium sums give only exp_work at k = 1; {_ELSEWHERE}"
    if isinstance(inner, kinds.Exponential | kinds.ReversibleRatio) and process.model.jumps and last > 0:
        return f"Jarzynski's equality needs thermal moves alone, and this model has other jumps; {_ELSEWHERE}"
    if isinstance(inner, kinds.ExpMagnetization):
        if not still_in_equilibrium(process, last):
            return f"at t = {last:g} the system is out of equilibrium, so trg cannot give this; {_ELSEWHERE}"
        if not 2 * process.lattice.size * abs(inner.a) * max(map(abs, process.model.values)) < _MOST_LOG_WEIGHT:
            return f"trg needs a times the largest magnetization to be below {_MOST_LOG_WEIGHT / 2:.0e}"
    if sampled_whole(observable, process, problem.times[0]):
        return ""
    if inner is not observable and isinstance(inner, kinds.Magnetization):
        return f"trg has no second moment of the magnetization; {_ELSEWHERE}"
    return _obstacle_to_means(inner, problem, one_site_only)


def _is_jarzynski(observable: kinds.Observable, process: Process) -> bool:
    if not (isinstance(observable, kinds.Exponential) and isinstance(observable.quantity, kinds.Work)):
        return False
    return math.isclose(observable.s, process.model.fixed_beta, rel_tol=1e-14)


def _obstacle_to_means(observable: kinds.Observable, problem: Problem, one_site_only: bool) -> str:
    process, lattice = problem.process, problem.process.lattice
    conditional = isinstance(observable, kinds.Magnetization | kinds.Probability | kinds.Profile) and observable.given
    if one_site_only and (conditional or isinstance(observable, kinds.Correlation)):
        return 'a mean over two sites needs solver.scheme = "hotrg", or no scheme at all'
    if isinstance(observable, kinds.Profile | kinds.Correlation):
        on_edges = isinstance(observable, kinds.Correlation) and observable.site is None
        rows = lattice.count(2 if on_edges else 1) * len(problem.times)
        alike = lattice.periodic and process.model.uniform and not conditional
        most = _MOST_ROWS if alike and (on_edges or isinstance(observable, kinds.Profile)) else _MOST_INSERTIONS
        if rows > most:
            return f"this would have {rows:,} rows, and trg gives at most {most:,} of them"
    return ""


def check_memory(problem: Problem, key: str, chi: int) -> None:
    """Judged by a contraction that stands for the problem's largest: one with insertions, and the fewest symmetries."""
    process = problem.process
    ensembles = [Ensemble.of(process, 0.0, before=True), *(Ensemble.of(process, problem.times[i]) for i in (0, -1))]
    if any(isinstance(observable, kinds.ExpMagnetization) for observable in problem.observables.values()):
        ensembles.append(ensembles[0].tilted(np.array(process.model.values)))
    insertions = (Insertion(summed=()), Insertion(((0, ()),) * 4))

    def needed(chi: int) -> int:
        return max(Contraction(ensemble, chi, insertions).memory for ensemble in ensembles)

    if needed(chi) > _MOST_BYTES:
        raise InputError(
            f"solver.{key}",
            f"{chi} would need about {needed(chi) / 2**30:,.0f} GiB on one rank, of at most {_MOST_BYTES // 2**30};"
            f" the most that fits is {bisect.bisect(range(1, chi), _MOST_BYTES, key=needed)}",
        )
