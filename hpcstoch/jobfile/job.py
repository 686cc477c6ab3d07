"""A whole job: every sweep point built and checked.

Building and checking a point takes about a millisecond, and a sweep may have very many. So ranks can share that work,
and a job holds its points as a recipe, from which any rank builds those that it needs.
"""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from hpcstoch.jobfile import dotted, sizes, values
from hpcstoch.jobfile.data_files import DataFiles, NotRead
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.objects import with_functions_tabulated
from hpcstoch.jobfile.observables import read_observables
from hpcstoch.jobfile.optimize import check_at_bounds, read_objective, with_reports
from hpcstoch.jobfile.points import Parts, SweepPoint, row_count
from hpcstoch.jobfile.quantities import Quantities
from hpcstoch.jobfile.solver import accepting_methods, read_solver, switched, with_quantities
from hpcstoch.jobfile.source import read_source
from hpcstoch.jobfile.sweep import SWEEPABLE, Indices, Overrides, Sweep, overridden, read_sweep
from hpcstoch.jobfile.system import Setup, read_system
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.methods.registry import AUTO, solver_class
from hpcstoch.model.problem import Objective, Problem
from hpcstoch.model.quantities import Observable
from hpcstoch.model.refusals import InputError, counted
from hpcstoch.planning.protocol import Solver

T = TypeVar("T")
Spread = Callable[[Callable[[int, int], Any]], list[Any]]  # gives function(rank, ranks) of each rank
_SYSTEM = ("lattice", "time", "model", "initial")
_ASKED = (*_SYSTEM, "quantities", "observations", "observables", "optimize")
# The tables that each one is read with.
_READ_WITH = {name: group for group in (_ASKED, _SYSTEM, ("lattice",), ("seed",), ("solver",)) for name in group}
_FILE_KEYS = ("edges", "file", "seen")  # the settings that may name a file to read
_POINTS_ASKED = 64  # of a sweep, before another method is said to accept it; a refusal must stay quick
_WARNINGS_SHOWN = 5  # a long sweep may have one for every point


@dataclass(frozen=True)
class Job:
    settings: Settings  # as JSON can hold them, with defaults and data files filled in; `load` takes them back
    points: Sequence[SweepPoint]
    labels: list[str]  # each point's `values` as JSON
    row_counts: list[int]  # of each point
    systems: int  # how many different ones the points have
    warnings: list[str] = field(compare=False)
    source: Path | None = field(default=None, compare=False)  # the job file
    data_files: tuple[Path, ...] = field(default=(), compare=False)  # those that it reads

    @cached_property
    def parts(self) -> Parts:
        return Parts(self.points, self.row_counts)

    def refuse_as_output(self, output: Path) -> None:
        """Raise an `InputError` if writing this file would destroy the job's own input."""
        for path in filter(None, (self.source, *self.data_files)):
            with suppress(OSError):
                if output.samefile(path):
                    what = "the job file itself" if path is self.source else "a file that the job reads"
                    raise InputError(str(output), f"is {what}; choose another output")


def load(
    source: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Overrides = (),
    spread: Spread | None = None,
    *,
    warn: bool = False,
) -> Job:
    """Read a job file, or the same as a mapping. Whatever is wrong with it raises an `InputError`.

    The job has the solvers' warnings only if they are asked for with `warn`, since they can be slow to find.
    """
    given, folder = read_source(source)
    given = with_functions_tabulated(switched(given, overridden(given, overrides)))
    Table("", given).allow(*SWEEPABLE, "sweep", "edge_files", "value_files")
    sweep, files = read_sweep(given), DataFiles(given, folder)
    builder = _Builder(given, sweep, files, warn)
    builder.check_size()
    shares = spread(partial(_survey_share, builder)) if spread and sweep.size > 1 else [None]
    surveys = [found or builder.survey(range(rank, sweep.size, len(shares))) for rank, found in enumerate(shares)]
    examined = sorted(point for survey in surveys for point in survey.points)
    positions, _, labels, rows = map(list, zip(*{point[1]: point for point in examined}.values(), strict=True))
    systems = {system: listed for survey in surveys for system, listed in survey.systems.items()}
    sizes.check_rows(sum(rows))
    sizes.check_listed(sum(systems.values()))
    return Job(
        builder.settings(reduce(_all_shared, (survey.filled for survey in surveys))),
        _Points(builder, positions),
        labels,
        rows,
        len(systems),
        [*_remark_lines(files), *_warning_lines(surveys, dict(zip(positions, labels, strict=True)))],
        None if isinstance(source, Mapping) else Path(source),
        tuple(map(files.located, dict.fromkeys(_file_names("", given)))),
    )


class _Survey(NamedTuple):
    """What building and checking some points has shown."""

    points: list[tuple[int, str, str, int]]  # position in the sweep, identity, label and number of rows
    systems: dict[Any, int]  # the values of single sites and edges in each
    warnings: dict[str, list[int]]  # with the positions that they apply to
    filled: Settings  # what all have filled in alike


def _survey_share(builder: "_Builder", rank: int, ranks: int) -> _Survey | None:
    """None if the share needs a file that rank 0 has not read yet."""
    with suppress(NotRead):
        return builder.survey(range(rank, builder.sweep.size, ranks))
    return None


def _remark_lines(files: DataFiles) -> list[str]:
    return [f"lattice.edges: {remark}" for remark in islice(dict.fromkeys(files.remarks), _WARNINGS_SHOWN)]


def _warning_lines(surveys: list[_Survey], labels: dict[int, str]) -> list[str]:
    """The distinct warnings, each with the first sweep point that it applies to."""
    found: dict[str, list[int]] = {}
    for survey in surveys:
        for warning, positions in survey.warnings.items():
            found.setdefault(warning, []).extend(position for position in positions if position in labels)
    lines = []
    for warning, positions in islice(sorted(found.items(), key=lambda item: min(item[1])), _WARNINGS_SHOWN):
        others = f", and {counted(len(positions) - 1, 'other point')}" if positions[1:] else ""
        lines.append(warning + _where(json.loads(labels[min(positions)]).items(), others))
    if len(found) > _WARNINGS_SHOWN:
        lines.append(f"and {counted(len(found) - _WARNINGS_SHOWN, 'more warning')} for other sweep points")
    return lines


def _where(swept: Iterable[tuple[str, Any]], more: str = "") -> str:
    where = ", ".join(f"{name} = {values.shown(value)}" for name, value in swept)
    return where and f" (in the sweep, at {where}{more})"


class _Points(Sequence[SweepPoint]):
    """Each is built when it is first asked for."""

    def __init__(self, builder: "_Builder", positions: list[int]) -> None:
        self._builder, self._positions = builder, positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, number: Any) -> Any:
        if isinstance(number, slice):
            return _Points(self._builder, self._positions[number])
        return self._builder.point(self._positions[number])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)


@dataclass
class _Builder:
    """Builds points. A table is read once for each distinct value that the sweep gives it."""

    given: Settings
    sweep: Sweep
    files: DataFiles
    warn: bool
    _known: dict[tuple[Any, ...], tuple[Any, Settings]] = field(default_factory=dict)  # each result, and its `filled`
    _warnings: dict[int, list[str]] = field(default_factory=dict)  # of the points that have passed their check

    def __reduce__(self) -> Any:
        return _Builder, (self.given, self.sweep, self.files, self.warn)

    def point(self, position: int) -> SweepPoint:
        indices = self.sweep.indices(position)
        problem, solver = self._problem(indices), self._solver(indices)
        return SweepPoint({name: self._understood(name, indices) for name in indices}, problem, solver)

    def check(self, position: int) -> list[str]:
        """Raise the solver's refusal of a point, or return its warnings."""
        if position not in self._warnings:
            point = self.point(position)
            with self._naming_the_point(self.sweep.indices(position).items()):
                try:
                    point.solver.check(point.problem)
                except InputError as error:
                    raise InputError(error.key, error.cause + self._advice(error, point)) from None
            self._warnings[position] = point.solver.warnings(point.problem) if self.warn else []
        return self._warnings[position]

    def check_size(self) -> None:
        """Refuse a job that a few of its points show to be too large."""
        sweep = self.sweep
        sizes.check_sum(sweep, SWEEPABLE, lambda indices: row_count(self._problem(indices)), sizes.check_rows)
        sizes.check_sum(sweep, _SYSTEM, lambda indices: self._system(indices).listed_values, sizes.check_listed)

    def survey(self, positions: Sequence[int]) -> _Survey:
        """Build these points, and then check them, which is slower than seeing that they are too large."""
        for end in (0, self.sweep.size - 1):  # what is wrong with a long sweep is mostly wrong at one of its ends
            self.check(end)
        survey, seen, rows, listed = _Survey([], {}, {}, {}), set(), 0, 0
        for position in positions:
            point, indices = self.point(position), self.sweep.indices(position)
            identity, count = json.dumps(point.values, sort_keys=True), row_count(point.problem)
            survey.points.append((position, identity, json.dumps(point.values), count))
            sizes.check_rows(rows := rows + count * (identity not in seen))
            seen.add(identity)
            if (system := tuple(index for _, index in self._relevant(_SYSTEM, indices))) not in survey.systems:
                survey.systems[system] = self._system(indices).listed_values
                sizes.check_listed(listed := listed + survey.systems[system])
        for position in positions:
            for warning in self.check(position):
                survey.warnings.setdefault(warning, []).append(position)
        return survey._replace(filled=reduce(_all_shared, (filled for _, filled in self._known.values()), {}))

    def settings(self, common: Settings) -> Settings:
        """The job, with what all its points have filled in alike."""
        for route in self.sweep.routes.values():
            lists = (depth for depth in range(len(route)) if isinstance(dotted.find(common, route[:depth]), list))
            if dotted.find(common, route := route[: next(lists, len(route))]) is not None:
                common = dotted.replaced(common, route, None)
        settings = _overlaid(self.given, common)
        if isinstance(file := dotted.find(settings, ("lattice", "edges")), str):
            settings = dotted.replaced(settings, ("lattice", "edges"), self.files.network(file, None, True).stored())
        if any(dotted.overlap(route, ("lattice", "edges")) for route in self.sweep.routes.values()):
            settings["edge_files"] = self.files.stored_networks()
        settings["value_files"] = self.files.columns
        return {name: table for name, table in settings.items() if table != {}}

    def _system(self, indices: Indices) -> Setup:
        graph = self._read(("lattice",), lambda job: read_lattice(job, self.files), indices)
        return self._read(_SYSTEM, lambda job: read_system(job, *graph, self.files), indices)

    def _problem(self, indices: Indices) -> Problem:
        seed = self._read(("seed",), lambda job: job.get("seed", values.integer, 0, default=0), indices)
        system = self._system(indices)

        def asked(job: Table) -> tuple[dict[str, Observable], Objective | None]:
            optimize = job.table("optimize", {})
            if optimize.given and job.table("observables").given:
                job.given = {**job.given, "observables": with_reports(job.given["observables"], system)}
            observables = read_observables(job, system)
            check_at_bounds(job.given, system)
            return observables, read_objective(optimize, system, observables)

        observables, objective = self._read(_ASKED, asked, indices)
        return Problem(system.process, system.clock.record or (0.0,), observables, seed, objective)

    def _solver(self, indices: Indices) -> Solver:
        methods = self.sweep.lists.get("solver.method", ())
        solver = self._read(("solver",), lambda job: read_solver(job.table("solver", {}), methods), indices)

        def completed(job: Table) -> Solver:
            def quantities() -> Quantities:
                return Quantities.read(Table("quantities", job.given.get("quantities", {})), self._system(indices))

            return with_quantities(solver, Table("solver", job.given.get("solver", {})), quantities)

        return self._read((*_ASKED, "solver"), completed, indices)

    def _advice(self, refusal: InputError, point: SweepPoint) -> str:
        """Which other methods take the refused problem, and the sweep's other points too."""
        if isinstance(point.solver, solver_class(AUTO)):  # which has asked them all
            return ""
        problems, size = [point.problem], self.sweep.size
        for position in (*range(0, size, 1 + size // _POINTS_ASKED), size - 1):
            with suppress(InputError):  # that fault is reported once this one is mended
                problems.append(self._problem(self.sweep.indices(position)))
        if methods := accepting_methods(problems, other_than=point.solver):
            return "; this job is accepted by method = " + " or ".join(f'"{method}"' for method in methods)
        about_a_setting = refusal.key.startswith("solver.") and refusal.key != "solver.method"
        return "" if about_a_setting else "; no other method accepts this job"

    @contextmanager
    def _naming_the_point(self, indices: Iterable[tuple[str, int]]) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            where = _where((name, self.sweep.lists[name][index]) for name, index in indices)
            raise InputError(error.key, error.cause + where) from None

    def _relevant(self, sections: tuple[str, ...], indices: Indices) -> tuple[tuple[str, int], ...]:
        return tuple(item for item in indices.items() if self.sweep.routes[item[0]][0] in sections)

    def _read(self, sections: tuple[str, ...], reader: Callable[[Table], T], indices: Indices) -> T:
        """The result of a reader that depends on these sections alone."""
        relevant = self._relevant(sections, indices)
        if (sections, relevant) not in self._known:
            given = self.given
            for name, index in relevant:
                given = dotted.replaced(given, self.sweep.routes[name], self.sweep.lists[name][index])
            job = Table("", given)
            with self._naming_the_point(relevant):
                self._known[sections, relevant] = reader(job), job.filled
        return self._known[sections, relevant][0]

    def _understood(self, name: str, indices: Indices) -> Any:
        """A swept value as it was read: 100000 for 1e5, "tebd" for "TEBD". Tables and files stay as given."""
        route, value = self.sweep.routes[name], self.sweep.lists[name][indices[name]]
        sections = _READ_WITH[route[0]]
        understood = dotted.find(self._known[sections, self._relevant(sections, indices)][1], route)
        if understood is None or isinstance(value, dict) or isinstance(value, str) != isinstance(understood, str):
            understood = value
        return float(understood) if isinstance(understood, float) else understood


def _file_names(key: str, value: Any) -> Iterator[str]:
    """The names of files in the settings, swept ones included."""
    if isinstance(value, str) and key.rpartition(".")[2] in _FILE_KEYS:
        yield value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _file_names(name, item)
    elif isinstance(value, list):
        for item in value:
            if isinstance(item, str | dict):
                yield from _file_names(key, item)


def _all_shared(first: Settings, second: Settings) -> Settings:
    """Of each table that either has filled in, what they agree on."""
    return first | {section: _shared(first.get(section, filled), filled) for section, filled in second.items()}


def _shared(first: Any, second: Any) -> Any:
    """What two settings agree on; an empty table if nothing."""
    if first is second or first == second:
        return first
    if isinstance(first, dict) and isinstance(second, dict):
        return {name: _shared(value, second[name]) for name, value in first.items() if name in second}
    return {}


def _overlaid(given: Any, filled: Any) -> Any:
    if not isinstance(filled, dict):
        return filled
    if not isinstance(given, dict):
        return given
    both = {**given, **{name: _overlaid(given.get(name, {}), value) for name, value in filled.items()}}
    return {name: value for name, value in both.items() if name in given or value != {}}
