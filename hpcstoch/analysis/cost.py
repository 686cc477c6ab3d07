"""What sampling would cost for the accuracy that a tensor network reaches, from timings of both.

A mean of relative variance v needs v/ε² independent paths for a relative standard error ε. Johnson et al. count v/ε;
those figures carry the suffix `_paper`. All large numbers are base-10 logarithms.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TextIO, TypeVar

import numpy as np

from hpcstoch.analysis.tables import write_rows
from hpcstoch.jobfile import Job, SweepPoint
from hpcstoch.methods.registry import solver_class
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Observable, Pin
from hpcstoch.model.refusals import InputError
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.montecarlo.plain.units import PathBlock
from hpcstoch.observables.kinds import Exponential, Probability, RelativeVariance
from hpcstoch.planning.protocol import Solver, complete, solve

T = TypeVar("T")
_YEAR = 365.25 * 86400
_DEFAULT_ERROR = 1e-6
_VARIANCE_TOLERANCE = 1e-3
_SAMPLED_VARIANCE_TOLERANCE = 0.1  # of ln v, where only guided paths can give it
_FINEST_SAMPLED_ERROR = 1e-3  # for which a job's own guided run is timed
_TIMINGS, _TIMING_SECONDS = 5, 0.1  # on each rank
_LONG_RUN_SECONDS = 600.0  # beside which compiling does not show
_COUNTS = (("", "v/eps^2"), ("_paper", "v/eps"))
_PROJECTED = {
    "samples": "log10_samples",
    "core-years": "log10_core_years",
    "wall seconds": "log10_wall_seconds",
    "s/path to tie": "log10_break_even_seconds",
    "speed-up": "log10_speedup",
}
_LEGEND = """
v/eps^2  the paths that a relative standard error eps needs
v/eps    the count of Johnson et al., Phys. Rev. Lett. 114, 090602 (2015)
Wall time is on {cores} core(s). The spread is between quartiles, over {ranks} rank(s).
"""


class Ranks(Protocol):
    rank: int
    size: int

    def each(self, function: Callable[[], T]) -> list[T]:
        """Call it on every rank, and return all values on every rank."""


@dataclass(frozen=True)
class Assumptions:
    """What is None is measured, or taken from the job."""

    error: float | None = None
    log10_variance: float | None = None
    reference_seconds: float | None = None
    cores: int | None = None


@dataclass(frozen=True)
class _Average:
    """One exponential observable of one sweep point, at the last record time."""

    point: SweepPoint
    name: str
    observable: Exponential

    def problem(self, **observables: Observable) -> Problem:
        problem = self.point.problem
        return replace(problem, times=problem.times[-1:], observables=observables or {self.name: self.observable})

    def variance_problem(self) -> Problem:
        given = self.observable.given
        assert given is None or isinstance(given, Pin)
        return self.problem(v=RelativeVariance(self.observable), **({"given": Probability(given)} if given else {}))

    def sampler(self) -> Kmc:
        return Kmc(equilibration=getattr(self.point.solver, "equilibration", None))


def sampling_cost(job: Job, assumed: Assumptions, ranks: Ranks) -> list[dict[str, Any]]:
    """A row for each sweep point and exponential observable. All ranks must call this together."""
    averages = _averages(job, assumed)
    timings = [np.concatenate(ranks.each(partial(_time_paths, average, ranks.rank))) for average in averages]
    dealt = ranks.each(lambda: [_reference(average, assumed) for average in averages[ranks.rank :: ranks.size]])
    rows = []
    for index, (average, seconds) in enumerate(zip(averages, timings, strict=True)):
        low, median, high = map(float, np.percentile(seconds, [25, 50, 75]))
        row = {**average.point.values, "observable": average.name, "time": average.point.problem.times[-1]}
        row |= {"seconds_per_path": median, "seconds_per_path_spread": high - low, "ranks": ranks.size}
        row |= {"cores": assumed.cores or ranks.size, **dealt[index % ranks.size][index // ranks.size]}
        notes = row.pop("notes")
        rows.append(row | projections(row) | {"reliable": not notes, "note": "; ".join(notes)})
    return rows


def projections(row: dict[str, Any]) -> dict[str, float | None]:
    """What follows from a row's variance, target error, cores and timings; None where one of them is unknown."""
    variance = math.nan if row["log10_variance"] is None else row["log10_variance"]
    reference = math.log10(row["reference_seconds"] or math.nan)
    found: dict[str, float] = {}
    for suffix, power in (("", 2), ("_paper", 1)):
        samples = variance - power * math.log10(row["target_error"])
        core_seconds = samples + math.log10(row["seconds_per_path"])
        found |= {
            f"log10_samples{suffix}": samples,
            f"log10_core_seconds{suffix}": core_seconds,
            f"log10_core_years{suffix}": core_seconds - math.log10(_YEAR),
            f"log10_wall_seconds{suffix}": core_seconds - math.log10(row["cores"]),
            f"log10_break_even_seconds{suffix}": reference - samples,
            f"log10_speedup{suffix}": core_seconds - reference,
        }
    return {name: None if math.isnan(number) else number for name, number in found.items()}


def _averages(job: Job, assumed: Assumptions) -> list[_Average]:
    """Refuses all that cannot be done before anything is timed."""
    averages = [
        _Average(point, name, observable)
        for point in job.points
        for name, observable in point.problem.observables.items()
        if isinstance(observable, Exponential)
    ]
    if not averages:
        raise InputError("observables", "cost needs an exponential average, such as exp_work or exp_magnetization")
    for average in averages:
        if not isinstance(average.observable.given, Pin | None):
            raise InputError(f"observables.{average.name}.given", "cost takes only the state of one site here")
        average.sampler().check(average.problem())
        if assumed.log10_variance is None and not _variance_solver(average):
            cause = f"no solver can find the relative variance of {average.name}"
            raise InputError("--variance", f"{cause}, so it must be given")
    return averages


def _variance_solver(average: _Average) -> Solver | None:
    return _solver_for(average, average.variance_problem(), _VARIANCE_TOLERANCE, _SAMPLED_VARIANCE_TOLERANCE)


def _reference_solver(average: _Average, error: float) -> Solver | None:
    guided = isinstance(average.point.solver, solver_class("guided")) and error >= _FINEST_SAMPLED_ERROR
    return _solver_for(average, average.problem(), error, error if guided else None)


def _solver_for(average: _Average, problem: Problem, tolerance: float, sampled: float | None) -> Solver | None:
    """The job's own method if it can answer without sampling, or else the first that can. Failing that, guided paths
    to the tolerance `sampled`, if there is one."""
    own, methods = average.point.solver, ("tebd", "exact") if average.observable.given else ("tebd", "exact", "trg")
    candidates: list[tuple[Any, dict[str, Any]]] = []
    for kind in sorted(map(solver_class, methods), key=lambda kind: not isinstance(own, kind)):
        cap = getattr(own, "max_chi", None) if isinstance(own, kind) else None
        candidates.append((kind, {"tolerance": tolerance} | ({"max_chi": cap} if cap else {})))
    for kind, settings in candidates + [(solver_class("guided"), {"tolerance": sampled})] * bool(sampled):
        solver = kind(**settings)
        with suppress(InputError):
            solver.check(problem)
            return solver
    return None


def _seconds(work: Callable[[], T]) -> tuple[float, T]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def _time_paths(average: _Average, rank: int) -> list[float]:
    """Seconds per path in a few blocks, starts and statistics included."""
    ensemble = average.sampler().ensemble(average.problem())

    def per_path(number: int, count: int) -> float:
        return _seconds(partial(complete, PathBlock(ensemble, (rank << 8 | number) << 32, count)))[0] / count

    count = 2
    per_path(0, count)  # compiles the kernels and finds equilibrium
    while count * per_path(0, count) < _TIMING_SECONDS / 2:
        count *= 4
    return [per_path(number, count) for number in range(1, _TIMINGS + 1)]


def _reference(average: _Average, assumed: Assumptions) -> dict[str, Any]:
    """The variance, and the time that the tensor network takes to reach the target error."""
    error = assumed.error or getattr(average.point.solver, "tolerance", None) or _DEFAULT_ERROR
    variance, seconds, method = assumed.log10_variance, assumed.reference_seconds, None
    notes: list[str] = []
    if variance is None:
        variance, notes = _log10_variance(average)
    if seconds is None and (solver := _reference_solver(average, error)):
        run, method = partial(solve, average.problem(), solver), type(solver).__name__.lower()
        seconds, (row,) = _seconds(run)
        if seconds < _LONG_RUN_SECONDS:  # again, now that its kernels are compiled
            seconds = max(_seconds(run)[0], 1e-6)
        if not row.reliable:
            notes.append(f"{method} missed the target error: {row.note}")
    found = {"reference_method": method, "reference_seconds": seconds, "target_error": error}
    return found | {"log10_variance": variance, "notes": notes}


def _log10_variance(average: _Average) -> tuple[float | None, list[str]]:
    """For each path sampled: with a condition S, only a share P(S) of them count."""
    problem, solver = average.variance_problem(), _variance_solver(average)
    assert solver is not None
    rows = solve(problem, solver)
    notes = [f"the variance is doubtful: {row.note}" for row in rows if not row.reliable][:1]
    logs = {row.observable: row.log_value for row in rows if row.log_value is not None}
    if len(logs) < len(rows):
        return None, notes or ["the variance is 0, so one path is enough"]
    return (logs["v"] - logs.get("given", 0.0)) / math.log(10), notes


def write_cost_table(rows: Sequence[Mapping[str, Any]], swept: Sequence[str], stream: TextIO) -> None:
    """First what was measured, and then what follows from it by each count."""
    measured, projected = [], []
    for row in rows:
        which: dict[str, Any] = {name: row[name] for name in (*swept, "observable")}
        seconds, method = row["reference_seconds"], row["reference_method"] or "given"
        measured.append(
            which
            | {"time": row["time"], "v": power_of_ten(row["log10_variance"]), "eps": row["target_error"]}
            | {"s/path": f"{row['seconds_per_path']:.3g}", "spread": f"{row['seconds_per_path_spread']:.1e}"}
            | {"reference s": None if seconds is None else f"{seconds:.3g} ({method})", "note": row["note"]}
        )
        for suffix, count in _COUNTS:
            figures = {title: power_of_ten(row[name + suffix]) for title, name in _PROJECTED.items()}
            projected.append(which | {"count": count} | figures)
    write_rows(measured, "table", stream)
    stream.write("\n")
    write_rows(projected, "table", stream)
    stream.write(_LEGEND.format(cores=rows[0]["cores"], ranks=rows[0]["ranks"]))
    if any(row["reference_seconds"] is None for row in rows):
        stream.write("No solver gives this average without sampling; for a speed-up, give --reference-seconds.\n")


def power_of_ten(log10: float | None) -> str | None:
    """10^log10 to two digits, however large."""
    if log10 is None:
        return None
    whole = math.floor(log10)
    digits, carry = f"{10 ** (log10 - whole):.1e}".split("e")
    return f"{digits}e{whole + int(carry):+03d}"
