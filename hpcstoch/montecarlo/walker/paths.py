"""Running plain paths from Python. This is where a kernel is picked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcstoch.model.perturbation import shape_of
from hpcstoch.model.quantities import ENERGY, LargestCluster
from hpcstoch.montecarlo.kernels.tables import NONE, Terms, Windows
from hpcstoch.montecarlo.streams import branches
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.kernels.attempts import GROUPS
from hpcstoch.montecarlo.walker.kernels.events import Watch
from hpcstoch.montecarlo.walker.kernels.paths import Legs, Readings, Sites, sample_paths, sum_columns
from hpcstoch.montecarlo.walker.kernels.scores import SURPLUS, Scores
from hpcstoch.montecarlo.walker.layout import grouped, indices
from hpcstoch.montecarlo.walker.quantities import changes_between_jumps
from hpcstoch.montecarlo.walker.spins import SpinPaths, spin_paths
from hpcstoch.montecarlo.walker.trials import lay_out_trials, without_lists
from hpcstoch.montecarlo.walker.vessel import lay_out_vessel
from hpcstoch.montecarlo.walker.windows import power_series
from hpcstoch.operators.basis import Basis

ANY_CHANGE = NONE  # among the states that are marked
# Effort is counted in attempts of the kernel for two states, of a few nanoseconds. These are the walker's.
_JUMP_EFFORT = 20.0
_CELL_EFFORT = 1.5  # at the start of a path
_SORTED_SITES = 64  # enough to tell the ordered phases of a start apart
_FEW_ATTEMPTS = 10**5  # whoever allows fewer wants each to be a jump


class ExplosionError(ArithmeticError):
    """Occupation numbers grow so quickly that a path would never be finished."""

    def __init__(self, time: float) -> None:
        super().__init__(f"the numbers explode at t = {time:.3g}")
        self.time = time


@dataclass(frozen=True)
class Paths:
    """Unless noted, arrays have the leading axes (paths, times). Those that were not asked for are empty."""

    states: np.ndarray  # (…, sites)
    values: np.ndarray  # (…, quantities), in the order of `Dynamics.quantities`
    passage: np.ndarray  # (paths, events): when each first happened; infinite if it has not
    ended: np.ndarray  # (paths,): the time at which each stopped
    jumps: np.ndarray  # (paths,)
    marks: np.ndarray  # (…, marked, sites): whether the site has been in that state
    dwell: np.ndarray  # (…, sites): ∫ z dt
    slopes: np.ndarray  # (…, 1 + quantities, pieces, levels, 2), as in `Scores`


def run_paths(
    dynamics: Dynamics,
    starts: np.ndarray,
    times: Sequence[float] | np.ndarray,
    stream: np.ndarray,
    *,
    with_states: bool = False,
    since: np.ndarray | None = None,
    until: np.ndarray | None = None,
    stopping: bool = False,
    most_attempts: int = 0,
    guide: np.ndarray | None = None,
    marked: Sequence[int] = (),
    with_dwell: bool = False,
    scored: bool = False,
    direct: bool = False,
    listed: bool = False,
) -> Paths:
    """One path from each of `starts`, (paths, sites), read at `times`. Outside its leg, a path stands still.

    Each runs from its time in `since`, or else from just before 0, to its time in `until` or to the last reading. It
    ends sooner at its first event if `stopping`, or once it has made `most_attempts`. A path that is taken up again
    from where it ended loses nothing: it has no memory. One with a finite end may raise an `ExplosionError`.

    `guide` multiplies the dynamics' guides. For paths to be `scored`, it must keep the energy and have a list of
    guides, though an empty one. With `direct`, all sites are attempted alike if there is a kernel for that; the paths
    have the same distribution, and `direct_pays` says which is quicker. With `listed`, the walker's classes and tree
    are used throughout, in place of whatever is quickest.
    """
    count = len(starts)
    size = dynamics.lattice.size
    times = np.array(times, float)
    starts = np.require(starts, dynamics.dtype, ["C", "W"])
    ends = np.full(count, times[-1]) if until is None else np.array(until, float)
    plain = since is None and until is None and not (most_attempts or marked or with_dwell)
    if direct and plain and (spins := _spin_paths(dynamics, tuple(times))):
        states, values, jumps = spins.run(starts, stream, with_states)
        return Paths(states, values, np.empty((count, 0)), ends, jumps, *[np.empty(0)] * 3)

    walker = dynamics.new_walker()
    if guide is not None:
        walker.guide[:] = guide
    if scored:
        walker.rule_gain[:] = np.log(SURPLUS)
    unbounded = dynamics.model.unbounded
    legs = Legs(
        starts=np.empty((count, 0), np.uint8) if unbounded else starts,
        numbers=starts if unbounded else np.empty((count, 0), np.int64),
        order=np.argsort(starts[:, :_SORTED_SITES].sum(axis=1), kind="stable"),
        since=np.zeros(count) if since is None else np.array(since, float),
        until=ends,
        from_before=since is None,
        stopping=bool(stopping),
        most_attempts=int(most_attempts),
    )
    sites = Sites(
        marked=np.array(marked, np.int64),
        marks=np.zeros((len(marked), size), bool),
        values=np.array(() if unbounded else dynamics.model.values, float),
        dwell=np.zeros(size * with_dwell),
    )
    scores = _scores(dynamics, scored)
    shape = (count, len(times))
    out = Readings(
        times=times,
        states=np.empty((count * (with_states and not unbounded), len(times), size), np.uint8),
        numbers=np.empty((count * (with_states and unbounded), len(times), size), np.int64),
        values=np.empty((*shape, len(dynamics.quantities))),
        marks=np.empty(shape + sites.marks.shape, bool),
        dwell=np.empty(shape + sites.dwell.shape),
        slopes=np.empty((*shape, scores.slopes.size)),
        passage=np.empty((count, len(dynamics.events))),
        jumps=np.empty(count, np.int64),
    )
    trials = _trials(dynamics, not listed and not 0 < most_attempts < _FEW_ATTEMPTS)
    vessel = _vessel(dynamics, not listed and not marked)
    watch = _watch(dynamics)
    done = sample_paths(
        dynamics.tables,
        walker,
        without_lists(walker),
        trials,
        vessel,
        legs,
        watch,
        sites,
        scores,
        stream,
        branches(stream, GROUPS),
        out,
    )
    if done < count:
        raise ExplosionError(float(ends[done]))
    slopes = out.slopes.reshape(shape + scores.slopes.shape)
    return Paths(
        out.numbers if unbounded else out.states, out.values, out.passage, ends, out.jumps, out.marks, out.dwell, slopes
    )


def sums_of(terms: Terms, columns: int, configurations: np.ndarray) -> np.ndarray:
    """From (…, sites) to (…, columns)."""
    sums = np.empty((*configurations.shape[:-1], columns))
    rows = np.require(configurations.reshape(-1, configurations.shape[-1]), None, ["C", "W"])
    sum_columns(terms, rows, sums.reshape(len(rows), columns))
    return sums


def effort(dynamics: Dynamics, times: Sequence[float] | np.ndarray, jumps: float, direct: bool) -> float:
    """Of one path with so many jumps, in units of a few nanoseconds."""
    spins = _spin_paths(dynamics, tuple(map(float, times))) if direct else None
    if spins is None:
        return _JUMP_EFFORT * jumps + _CELL_EFFORT * sum(len(group.sites) for group in dynamics.groups)
    return spins.attempts


def direct_pays(dynamics: Dynamics, times: Sequence[float] | np.ndarray, jumps: float) -> bool:
    """For paths with so many jumps."""
    return effort(dynamics, times, jumps, direct=True) < effort(dynamics, times, jumps, direct=False)


_trials = lru_cache(maxsize=4)(lay_out_trials)
_vessel = lru_cache(maxsize=4)(lay_out_vessel)


@lru_cache(maxsize=4)
def _spin_paths(dynamics: Dynamics, times: tuple[float, ...]) -> SpinPaths | None:
    return spin_paths(dynamics, np.array(times))


def _scores(dynamics: Dynamics, scored: bool) -> Scores:
    if not scored:
        return Scores(0, np.zeros(0, np.int64), np.zeros((0, 0, 0, 2)), dynamics.tables.windows, np.zeros(0))
    breaks = dynamics.model.breaks()
    piece = np.searchsorted(breaks, dynamics.tables.windows.times[:-1], "right") - 1
    slopes = np.zeros((1 + len(dynamics.quantities), len(breaks), dynamics.basis.size, 2))
    return Scores(dynamics.number(ENERGY), piece, slopes, _shapes(dynamics), np.ones(dynamics.basis.size))


@lru_cache(maxsize=4)
def _shapes(dynamics: Dynamics) -> Windows:
    windows = dynamics.tables.windows
    model = dynamics.model.mapped(lambda parameter: parameter.following(shape_of))
    return windows._replace(series=power_series(Basis(model), windows.times))


@lru_cache(maxsize=4)
def _watch(dynamics: Dynamics) -> Watch:
    quantities = dynamics.quantities
    states = np.array([each.state if isinstance(each, LargestCluster) else NONE for each in quantities], np.int64)
    watched = dynamics.tables.quantities.events["quantity"]
    drifts = np.array([changes_between_jumps(dynamics.model, quantities[number]) for number in watched], bool)
    size = 0
    first = neighbours = indices([])
    if (states != NONE).any():
        size = dynamics.lattice.size
        edges = dynamics.lattice.edges
        order, first = grouped(edges.ravel(), size)
        neighbours = indices(edges[:, ::-1].ravel()[order])
    witness = np.zeros(len(watched), np.int64)
    visits = np.zeros(size + 1, np.int64)
    return Watch(
        states, drifts if drifts.any() else drifts[:0], witness, first, neighbours, visits, np.zeros(size, np.int64)
    )
