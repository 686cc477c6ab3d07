"""The [solver] table. Its keys, and their types, are the fields of the method's class."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from hpcstoch.jobfile import values
from hpcstoch.jobfile.quantities import Quantities
from hpcstoch.jobfile.table import REQUIRED, Settings, Table
from hpcstoch.methods.registry import AUTO, METHODS, solver_class
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Quantity
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import Solver

_CHOICES = (AUTO, *METHODS)
_QUANTITY = Quantity | None
_TOLERANCES = ("tolerance", "relative_tolerance")
_CONVERTERS = {int: values.integer, float: values.number, bool: values.flag, str: values.name}


def read_solver(table: Table, swept_methods: Iterable[Any] = ()) -> Solver:
    """Where the method is swept, a key need only belong to one of the methods, and the others pass over it.

    One that is given `paths` then passes over the tolerances too.
    A key that names a quantity is left at its default, for `with_quantities`.
    """
    method = table.get("method", values.choice, _CHOICES, default=AUTO)
    methods = [method, *(values.choice(table.key("method"), other, _CHOICES) for other in swept_methods)]
    known = list(dict.fromkeys(name for other in methods for name in _fields(other)))
    for name in table.given:
        if name not in ("method", *known):
            raise InputError(table.key(name), f"unknown key for {method}; {_hint(name, method, known)}")
    for_others = _TOLERANCES if len(set(methods)) > 1 and _counts_paths(method, table.given) else ()
    settings = {
        name: table.get(name, _converted, annotation, default=default)
        for name, (annotation, default) in _fields(method).items()
        if (name in table or default is not None) and annotation != _QUANTITY and name not in for_others
    }
    table.filled.update({name: table.given[name] for name in _naming_quantities(method) if name in table})
    solver = solver_class(method)(**settings)
    table.filled.update({name: value for name in _fields(method) if (value := getattr(solver, name)) is not None})
    return solver


def with_quantities(solver: Solver, table: Table, quantities: Callable[[], Quantities]) -> Solver:
    """The solver with the quantities that its keys name, which depend on the system."""
    method = table.get("method", values.choice, _CHOICES, default=AUTO)
    named = {name: quantities().named(table, name) for name in _naming_quantities(method) if name in table}
    return dataclasses.replace(solver, **named) if named else solver  # type: ignore[type-var]


def _naming_quantities(method: str) -> list[str]:
    return [name for name, (annotation, _) in _fields(method).items() if annotation == _QUANTITY]


def _hint(name: str, method: str, known: list[str]) -> str:
    if method == AUTO and (owners := [other for other in METHODS if name in _fields(other)]):
        return f"give it with method = {' or '.join(map(values.shown, owners))}"
    return values.suggestion(name, ["method", *known] if method == AUTO else known)


def accepting_methods(problems: Sequence[Problem], other_than: Solver) -> list[str]:
    """The methods that take all these problems at their default settings.

    Those that warn, as that the job would never finish, are named only if there are no others.
    """
    warns: dict[str, bool] = {}
    for method in METHODS:
        if solver_class(method) is not type(other_than):
            with suppress(InputError):
                solver = read_solver(Table("solver", {"method": method}))
                for problem in problems:
                    solver.check(problem)
                warns[method] = any(solver.warnings(problem) for problem in problems)
    return [method for method in warns if not warns[method]] or list(warns)


def switched(written: Settings, changed: Settings) -> Settings:
    """`changed`, less the keys that were `written` for its former method and mean nothing to its present one."""
    old, new = written.get("solver"), changed.get("solver")
    if not isinstance(old, dict) or not isinstance(new, dict):
        return changed
    former, present = (str(table.get("method", AUTO)).lower() for table in (old, new))
    if former not in _CHOICES or present not in _CHOICES or former == present:
        return changed
    meaningless = _fields(former).keys() - _fields(present).keys()
    if _counts_paths(present, new):
        meaningless.update(_TOLERANCES)
    stale = {name for name in meaningless if new.get(name) == old.get(name)}
    return {**changed, "solver": {name: value for name, value in new.items() if name not in stale}}


def _counts_paths(method: str, given: Settings) -> bool:
    return "paths" in given and "paths" in _fields(method)


@cache
def _fields(method: str) -> dict[str, tuple[Any, Any]]:
    """The annotation and the default of each key."""
    kind: Any = solver_class(method)
    annotations = get_type_hints(kind)
    return {
        field.name: (annotations[field.name], REQUIRED if field.default is dataclasses.MISSING else field.default)
        for field in dataclasses.fields(kind)
        if field.init and (field.name != "relative_tolerance" or "tolerance" in annotations)
    }


def _converted(key: str, value: Any, annotation: Any) -> Any:
    if get_origin(annotation) in (Union, UnionType):
        options = [option for option in get_args(annotation) if option is not NoneType]
        words = [option for option in options if (get_origin(option) is Literal) == isinstance(value, str)]
        return _converted(key, value, (words or options)[0])
    if get_origin(annotation) is Literal:
        return values.choice(key, value, get_args(annotation))
    convert: Any = _CONVERTERS[annotation]
    return convert(key, value)
