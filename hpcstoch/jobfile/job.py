"""A whole job: every sweep point built and checked."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from hpcstoch.jobfile import dotted, limits, values
from hpcstoch.jobfile.edges import read_edges
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.observables import read_observables
from hpcstoch.jobfile.solver import read_solver, switched
from hpcstoch.jobfile.source import read_source
from hpcstoch.jobfile.sweep import SWEEPABLE, Overrides, Sweep, overridden, read_sweep
from hpcstoch.jobfile.system import System, read_system
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.planning.protocol import Solver
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem

T = TypeVar("T")
_SYSTEM = ("lattice", "time", "model", "initial")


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


def load(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides = ()) -> Job:
    """Read a job file, or the same as a mapping. Whatever is wrong with it raises an `InputError`."""
    given, folder = read_source(source)
    given = switched(given, overridden(given, overrides))
    Table("", given).allow(*SWEEPABLE, "sweep", "edge_files")
    sweep = read_sweep(given)
    builder = _Builder(given, sweep, folder)
    for end in (0, -1):  # what is wrong with a long sweep is mostly wrong at one of its ends
        builder.point({name: end % len(listed) for name, listed in sweep.lists.items()})
    points = {_identity(point.values): point for point in map(builder.point, sweep.indices())}.values()
    lists = {name: list({_identity(p.values[name]): p.values[name] for p in points}.values()) for name in sweep.lists}
    return Job(builder.settings(), lists, tuple(axis for axis in sweep.axes if len(axis) > 1), tuple(points))


class _Builder:
    """Builds points. A table is read once for each distinct value that the sweep gives it."""

    def __init__(self, given: Settings, sweep: Sweep, folder: Path) -> None:
        self._given, self._sweep, self._folder = given, sweep, folder
        self._edge_files = dict(Table("edge_files", given.get("edge_files", {})).given)
        self._known: dict[tuple[Any, ...], tuple[Any, Settings]] = {}
        self._common: Settings = {}  # what all points so far have filled in alike
        self._filled: Settings = {}  # what the present point has
        self._listed = 0

    def point(self, indices: dict[str, int]) -> Point:
        swept = {name: self._sweep.lists[name][index] for name, index in indices.items()}
        problem, solver = self._build(indices)
        return Point({name: self._converted(name, value) for name, value in swept.items()}, problem, solver)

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
        return {name: table for name, table in settings.items() if table != {}}

    def _build(self, indices: dict[str, int]) -> tuple[Problem, Solver]:
        def read(sections: tuple[str, ...], reader: Callable[[Table], T]) -> T:
            return self._read(sections, reader, indices)

        methods = self._sweep.lists.get("solver.method", ())
        seed = read(("seed",), lambda job: job.get("seed", values.integer, 0, default=0))
        graph = read(("lattice",), lambda job: read_lattice(job.table("lattice"), self._edges))
        system = read(_SYSTEM, lambda job: self._counted(read_system(job, *graph)))
        observables = read((*_SYSTEM, "observables"), lambda job: read_observables(job.table("observables"), system))
        solver = read(("solver",), lambda job: read_solver(job.table("solver"), methods))
        problem = Problem(system.process, system.clock.record or (0.0,), observables, seed)
        with self._naming_the_point(indices.items()):
            solver.check(problem)
        return problem, solver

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
            self._edge_files[name] = read_edges(self._folder / os.path.expanduser(name.replace("\0", "")))
        return values.listed("edge_files", self._edge_files[name])

    def _counted(self, system: System) -> System:
        self._listed += system.listed_values
        if self._listed > limits.LISTED_IN_SWEEP:
            limit = f"{limits.LISTED_IN_SWEEP:,} values for single sites and edges"
            raise InputError("sweep", f"passes the limit of {limit}; split it into several jobs")
        return system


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
