"""A whole job: every sweep point built and checked."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from hpcstoch.jobfile import dotted, sizes, values
from hpcstoch.jobfile.columns import StoredColumns
from hpcstoch.jobfile.edges import read_edges
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.observables import read_observables
from hpcstoch.jobfile.optimize import check_at_bounds, read_objective, with_reports
from hpcstoch.jobfile.solver import accepting_methods, read_solver, switched
from hpcstoch.jobfile.source import read_source
from hpcstoch.jobfile.sweep import SWEEPABLE, Overrides, Sweep, overridden, read_sweep
from hpcstoch.jobfile.system import System, read_system
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.planning.protocol import Solver
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.objective import Objective
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.quantities import Observable

T = TypeVar("T")
_SYSTEM = ("lattice", "time", "model", "initial")
_FILE_KEYS = ("edges", "file")  # the settings that may name a file to read
_POINTS_ASKED = 64  # of a sweep, before another method is said to accept it; a refusal must stay quick


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]  # of the swept settings, by dotted name
    problem: Problem
    solver: Solver


@dataclass(frozen=True)
class Job:
    settings: Settings  # as JSON can hold them, with defaults and edge files filled in; `load` takes them back
    sweep: dict[str, list[Any]]  # each swept setting's distinct values
    zipped: tuple[tuple[str, ...], ...]  # the settings that vary together
    points: tuple[Point, ...]
    source: Path | None = field(default=None, compare=False)  # the job file
    data_files: tuple[Path, ...] = field(default=(), compare=False)  # those that it reads
    # The solver's check of each point, if `load` left them for later. Each raises the error that it would have.
    checks_left: tuple[Callable[[], None], ...] = field(default=(), compare=False, repr=False)

    def refuse_as_output(self, output: Path) -> None:
        """Raise an `InputError` if writing this file would destroy the job's own input."""
        for path in filter(None, (self.source, *self.data_files)):
            with suppress(OSError):
                if output.samefile(path):
                    what = "the job file itself" if path is self.source else "a file that the job reads"
                    raise InputError(str(output), f"is {what}; choose another output")


def load(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides = (), *, check_later: bool = False
) -> Job:
    """Read a job file, or the same as a mapping. Whatever is wrong with it raises an `InputError`.

    With `check_later`, the solver is asked only about the ends of the sweep, and the caller sees to `checks_left`.
    """
    given, folder = read_source(source)
    given = switched(given, overridden(given, overrides))
    Table("", given).allow(*SWEEPABLE, "sweep", "edge_files", "value_files")
    sweep = read_sweep(given)
    builder = _Builder(given, sweep, folder)
    builder.check_size()
    for end in (0, -1):  # what is wrong with a long sweep is mostly wrong at one of its ends
        builder.check(sweep.end(end))
    distinct, checks = {}, {}
    for indices in sweep.indices():
        point = builder.point(indices)
        distinct[name := _identity(point.values)] = point
        if check_later:
            checks[name] = partial(builder.check, indices)
        else:
            builder.check(indices)
    points = distinct.values()
    lists = {name: list({_identity(p.values[name]): p.values[name] for p in points}.values()) for name in sweep.lists}
    sizes.check_rows(sum(sizes.row_count(point.problem) for point in points))
    zipped = tuple(axis for axis in sweep.axes if len(axis) > 1)
    data_files = tuple(_located(folder, name) for name in dict.fromkeys(_file_names("", given)))
    path = None if isinstance(source, Mapping) else Path(source)
    return Job(builder.settings(), lists, zipped, tuple(points), path, data_files, tuple(checks.values()))


class _Builder:
    """Builds points. A table is read once for each distinct value that the sweep gives it."""

    def __init__(self, given: Settings, sweep: Sweep, folder: Path) -> None:
        self._given, self._sweep, self._folder = given, sweep, folder
        self._edge_files = dict(Table("edge_files", given.get("edge_files", {})).given)
        self._columns = StoredColumns(given, lambda name: _located(folder, name))
        self._known: dict[tuple[Any, ...], tuple[Any, Settings]] = {}
        self._common: Settings = {}  # what all points so far have filled in alike
        self._filled: Settings = {}  # what the present point has
        self._listed = 0

    def point(self, indices: dict[str, int]) -> Point:
        swept = {name: self._sweep.lists[name][index] for name, index in indices.items()}
        problem, solver = self._problem(indices), self._solver(indices)
        return Point({name: self._converted(name, value) for name, value in swept.items()}, problem, solver)

    def check(self, indices: dict[str, int]) -> None:
        problem, solver = self._problem(indices), self._solver(indices)
        with self._naming_the_point(indices.items()):
            try:
                solver.check(problem)
            except InputError as error:
                raise InputError(error.key, error.cause + self._advice(error, problem, solver)) from None

    def check_size(self) -> None:
        """Refuse a job that is too large, from as few of its points as can tell."""
        sizes.check_sum(
            self._sweep, SWEEPABLE, lambda indices: sizes.row_count(self._problem(indices)), sizes.check_rows
        )
        sizes.check_sum(self._sweep, _SYSTEM, lambda indices: self._system(indices).listed_values, sizes.check_listed)

    def settings(self) -> Settings:
        common = self._common
        for route in self._sweep.routes.values():
            lists = (depth for depth in range(len(route)) if isinstance(dotted.find(common, route[:depth]), list))
            if dotted.find(common, route := route[: next(lists, len(route))]) is not None:
                common = dotted.replaced(common, route, None)
        settings = _overlaid(self._given, common)
        if isinstance(file := dotted.find(settings, ("lattice", "edges")), str):
            settings = dotted.replaced(settings, ("lattice", "edges"), self._edges(file))
        if any(dotted.overlap(route, ("lattice", "edges")) for route in self._sweep.routes.values()):
            settings["edge_files"] = self._edge_files
        settings["value_files"] = self._columns.used
        return {name: table for name, table in settings.items() if table != {}}

    def _system(self, indices: dict[str, int]) -> System:
        graph = self._read(("lattice",), lambda job: read_lattice(job.table("lattice"), self._edges), indices)
        return self._read(_SYSTEM, lambda job: self._counted(read_system(job, *graph, self._columns)), indices)

    def _problem(self, indices: dict[str, int]) -> Problem:
        seed = self._read(("seed",), lambda job: job.get("seed", values.integer, 0, default=0), indices)
        system = self._system(indices)

        def asked(job: Table) -> tuple[dict[str, Observable], Objective | None]:
            optimize = job.table("optimize", {})
            if optimize.given and job.table("observables").given:
                job.given = {**job.given, "observables": with_reports(job.given["observables"], system)}
            observables = read_observables(job.table("observables"), system)
            check_at_bounds(Table("observables", job.given["observables"]), system)
            return observables, read_objective(optimize, system, observables)

        observables, objective = self._read((*_SYSTEM, "observables", "optimize"), asked, indices)
        return Problem(system.process, system.clock.record or (0.0,), observables, seed, objective)

    def _solver(self, indices: dict[str, int]) -> Solver:
        methods = self._sweep.lists.get("solver.method", ())
        return self._read(("solver",), lambda job: read_solver(job.table("solver"), methods), indices)

    def _advice(self, refusal: InputError, problem: Problem, solver: Solver) -> str:
        """Which other methods take the refused problem, and the sweep's other points too."""
        problems, stride = [problem], 1 + self._sweep.size // _POINTS_ASKED
        for indices in (*islice(self._sweep.indices(), 0, None, stride), self._sweep.end(-1)):
            with suppress(InputError):  # that fault is reported once this one is mended
                problems.append(self._problem(indices))
        if methods := accepting_methods(problems, other_than=solver):
            return "; this job is accepted by method = " + " or ".join(f'"{method}"' for method in methods)
        about_a_setting = refusal.key.startswith("solver.") and refusal.key != "solver.method"
        return "" if about_a_setting else "; no other method accepts this job"

    @contextmanager
    def _naming_the_point(self, indices: Iterable[tuple[str, int]]) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            where = ", ".join(f"{name} = {values.shown(self._sweep.lists[name][index])}" for name, index in indices)
            raise InputError(error.key, error.cause + (where and f" (in the sweep, at {where})")) from None

    def _read(self, sections: tuple[str, ...], reader: Callable[[Table], T], indices: dict[str, int]) -> T:
        """The result of a reader that depends on these sections alone."""
        routes = self._sweep.routes
        relevant = tuple(item for item in indices.items() if routes[item[0]][0] in sections)
        if (sections, relevant) not in self._known:
            given = self._given
            for name, index in relevant:
                given = dotted.replaced(given, routes[name], self._sweep.lists[name][index])
            job = Table("", given)
            with self._naming_the_point(relevant):
                self._known[sections, relevant] = reader(job), job.filled
            for section, filled in job.filled.items():
                self._common[section] = _shared(self._common.get(section, filled), filled)
        result, filled = self._known[sections, relevant]
        self._filled.update(filled)
        return result

    def _converted(self, name: str, value: Any) -> Any:
        """A swept value as it was understood: 100000 for 1e5, "tebd" for "TEBD". Tables and files stay as given."""
        understood = dotted.find(self._filled, self._sweep.routes[name])
        if understood is None or isinstance(value, dict) or isinstance(value, str) != isinstance(understood, str):
            understood = value
        return float(understood) if isinstance(understood, float) else understood

    def _edges(self, name: str) -> list[Any]:
        if name not in self._edge_files:
            self._edge_files[name] = read_edges(_located(self._folder, name))
        return values.listed("edge_files", self._edge_files[name])

    def _counted(self, system: System) -> System:
        self._listed += system.listed_values
        sizes.check_listed(self._listed)
        return system


def _located(folder: Path, name: str) -> Path:
    return folder / os.path.expanduser(name.replace("\0", ""))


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


def _identity(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _shared(first: Any, second: Any) -> Any:
    """What two settings agree on; an empty table if nothing."""
    if isinstance(first, dict) and isinstance(second, dict):
        return {name: _shared(value, second[name]) for name, value in first.items() if name in second}
    return first if first is second or first == second else {}


def _overlaid(given: Any, filled: Any) -> Any:
    if not isinstance(filled, dict):
        return filled
    if not isinstance(given, dict):
        return given
    both = {**given, **{name: _overlaid(given.get(name, {}), value) for name, value in filled.items()}}
    return {name: value for name, value in both.items() if name in given or value != {}}
