"""The setting that a gradient's `by` names, and the job read again with it moved or perturbed."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcstoch.jobfile import dotted, limits, values
from hpcstoch.jobfile.parameters import Parameters
from hpcstoch.jobfile.system import Setup, set_up
from hpcstoch.jobfile.table import REQUIRED, Settings, Table
from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.model import Bath, Model
from hpcstoch.model.perturbation import NotExpressible, Perturbations, is_perturbation, structure, total
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.model.quantities import Observable
from hpcstoch.model.refusals import InputError
from hpcstoch.model.setting import Perturbed, Setting

_LINEAR = ("from", "to", "mean", "amplitude", "offset", "scale", "values")  # the keys in which a drive is linear
_SHAPING = ("rate", "factors", "table", "threshold", "power")  # numbers of rules and terms that are no parameters
_OTHERS = ("period", "mean", "std", "low", "high", "magnitude")  # of a sine, and of random values
_UNWRITTEN = {"force": 0.0, "temperature": 1.0}  # defaults that reading a job does not fill in
_TRIAL = 2.0**-10  # of a number: a step that keeps a rate within its range, and a slope's rounding below 1e-12

Amend = Callable[[Table, str, Places, Parameter], Parameter]


@dataclass
class _Watched(Parameters):
    """Notes the numbers that it reads, and lets each parameter be amended."""

    amend: Amend = lambda table, name, places, parameter: parameter
    seen: dict[str, np.ndarray] = field(default_factory=dict)  # by key; with no axis for a single number
    whole: set[str] = field(default_factory=set)  # the keys of the parameters

    def read(self, table: Table, name: str, places: Places, default: Any = REQUIRED, within: Any = None) -> Parameter:
        self.whole.add(table.key(name))
        if within is not None:  # as a rate, which is amended once its range has been checked
            return super().read(table, name, places, default, within)
        return self.amend(table, name, places, super().read(table, name, places, default))

    def rate(
        self, table: Table, name: str, places: Places, default: Any = REQUIRED, most: float = math.inf
    ) -> Parameter:
        return self.amend(table, name, places, super().rate(table, name, places, default, most))

    def numbers(self, table: Table, name: str, places: Places, setting: str, default: Any) -> np.ndarray:
        found = super().numbers(table, name, places, setting, default)
        self.seen[table.key(name)] = found if isinstance(table.given.get(name), list | dict | str) else found[0]
        return found


@dataclass
class JobReader:
    job: Settings
    system: Setup
    observable: Callable[[Process], Observable]
    _wholes: dict[dotted.Route, np.ndarray] = field(default_factory=dict)
    _known: dict[tuple[tuple[Setting, ...], bool], Perturbed | None] = field(default_factory=dict)

    def setting(self, key: str, name: str) -> Setting:
        """`name` may go on into a list, as in model.right.3. `key` is blamed if it names nothing that can be varied."""
        route = dotted.route(self.job, name)
        drive = self.system.drives.get(".".join(route))
        route += ("values",) * (drive is not None)
        depth = max((n + 1 for n, part in enumerate(route) if not part.isdecimal()), default=0)
        whole = self._whole(route[:depth], key)
        try:
            entries = np.arange(whole.size).reshape(whole.shape)[tuple(map(int, route[depth:]))]
        except IndexError:
            raise InputError(key, f"{'.'.join(route[:depth])} has no entry {'.'.join(route[depth:])}") from None
        if not 1 <= entries.size <= limits.GRADIENT_ROWS:
            limit = f"the limit is {limits.GRADIENT_ROWS:,}, and one entry is named as in {name}.0"
            raise InputError(key, f"{name} has {entries.size:,} values; {limit}")
        at: Sequence[float | None] = range(entries.size) if entries.ndim else [None]
        if drive is not None and len(set(drive.times)) == len(drive.times):
            at = drive.times
        numbers = entries.ravel().tolist()
        setting = Setting(route[:depth], tuple(numbers), tuple(whole.flat[numbers].tolist()), tuple(at), self)
        self._check_varies(key, setting)
        return setting

    def moved(self, setting: Setting, entry: int, value: float) -> Process:
        process = self._read(self._with(setting, entry, value)).process
        return replace(process, start=self.system.process.start) if self._holds_start(setting) else process

    def perturbed(self, settings: Sequence[Setting], with_start: bool) -> Perturbed | None:
        if (key := (tuple(settings), with_start)) not in self._known:
            self._known[key] = self._with_knots(settings, with_start)
        return self._known[key]

    def _with_knots(self, settings: Sequence[Setting], with_start: bool) -> Perturbed | None:
        perturbations = Perturbations()
        try:
            process = self._perturbed(settings, perturbations)
            if with_start and (slopes := self._start_slopes(settings)):
                process = perturbations.with_start(process, slopes)
        except (NotExpressible, InputError):
            return None
        model = process.model
        if process.start == Gibbs(None, process.start.numbers) and with_start and _differs_between_sites(model):
            return None
        used = set(model.curves)
        knots = {name: some for name, some in perturbations.knots.items() if some.curve in used}
        if not any(len(curve.pieces) for curve in used):
            process = replace(process, model=replace(model, period=None))
        by_entry = (tuple(knots.get(_name(setting, entry)) for entry in setting.entries) for setting in settings)
        return Perturbed(process, tuple(by_entry))

    def _read(self, job: Settings, amend: Amend | None = None, finish: Any = None) -> Setup:
        own = self.system.parameters
        parameters = _Watched(own.lattice, own.clock, own.disorder_seed, own.weights, own.files, used_weights=True)
        parameters.amend = amend or parameters.amend
        return set_up(Table("", job), parameters, finish)

    def _whole(self, route: dotted.Route, key: str = "") -> np.ndarray:
        """The number or the list there, as it was read."""
        if route not in self._wholes:
            self._wholes[route] = np.asarray(self._found(route, key), float)
        return self._wholes[route]

    def _found(self, route: dotted.Route, key: str) -> Any:
        name = ".".join(route)
        if route[:1] != ("model",):
            raise InputError(key, f'{values.shown(name)} is no setting of the model, such as "model.rate"')
        parameters = self._read(self._written(route, key)).parameters
        assert isinstance(parameters, _Watched)
        if name in parameters.seen:
            return parameters.seen[name]
        drive = parameters.drives.get(".".join(route[:-1]))
        if drive is not None and route[-1] == "values":
            if drive.free is not None:
                raise InputError(key, "a free drive has only the plain gradient of a number at a finite time")
            return drive.values
        given = dotted.find(self.job, route)
        parent = dotted.find(self.job, route[:-1])
        if route == ("model", "rate") and given is None and "rate" in self.system.filled:
            return self.system.filled["rate"]
        varies = route[-1] in _SHAPING + _OTHERS or (route[-1] == "at" and dotted.find(parent, ("ramp",)))
        if varies and isinstance(given, int | float | list):
            return given
        if name in parameters.whole:
            inner = values.listing(other for other in parameters.seen if other.startswith(f"{name}."))
            raise InputError(key, f"{name} is a drive; name one of its numbers: {inner}")
        known = [*parameters.seen, *parameters.drives, *(["model.rate"] if "rate" in self.system.filled else [])]
        cause = f"{values.shown(name)} is no number or list of the model that can vary smoothly"
        raise InputError(key, f"{cause}; {values.suggestion(name, known)}")

    def _written(self, route: dotted.Route, key: str = "") -> Settings:
        """The job, with the setting written in if it has a default that is not filled in."""
        if route[-1] not in _UNWRITTEN or dotted.find(self.job, route) is not None:
            return self.job
        try:
            self._read(job := dotted.replaced(self.job, route, _UNWRITTEN[route[-1]]))
        except InputError as error:
            raise InputError(key, f"{'.'.join(route)} is not in this job, and cannot be added: {error}") from None
        return job

    def _with(self, setting: Setting, entry: int, value: float, job: Settings | None = None) -> Settings:
        whole = self._whole(setting.route).copy()
        whole.flat[entry] = value
        return dotted.replaced(job or self.job, setting.route, whole.tolist())

    def _raised(
        self, setting: Setting, entry: int, read: Callable[[Settings], Any], job: Any = None
    ) -> tuple[Any, float]:
        """What is read with the entry a little higher, or else lower, and the step."""
        value = float(self._whole(setting.route).flat[entry])
        step = _TRIAL * (2.0 ** math.floor(math.log2(abs(value))) if value else 1.0)
        with suppress(InputError):
            return read(self._with(setting, entry, value + step, job)), step
        return read(self._with(setting, entry, value - step, job)), -step

    def _check_varies(self, key: str, setting: Setting) -> None:
        """Only a table or a list of factors can have a symmetry, and only such a list an entry that must stay 0."""
        is_shape = setting.route[-1] in ("table", "factors")
        for entry in setting.entries if is_shape else setting.entries[-1:]:
            try:
                process = self._raised(setting, entry, self._read)[0].process
                self.observable(process)
            except InputError as error:
                if entry == setting.entries[-1]:
                    raise InputError(key, f"{setting.key} cannot be varied: {error}") from None
                continue
            if is_shape and structure(process.model) != structure(self.system.process.model):
                cause = "would break a symmetry and add copies or mirror images; write those out, or vary a strength"
                raise InputError(key, f"a change of entry {entry} of {setting.key} {cause}")

    def _holds_start(self, setting: Setting) -> bool:
        """Independent sites do not follow the values of a table."""
        return setting.route[-1] == "values" and isinstance(self.system.process.start, Product)

    def _perturbed(self, settings: Sequence[Setting], perturbations: Perturbations) -> Process:
        job = self.job
        for setting in settings:
            job = dotted.replaced(job, setting.route, self._whole(setting.route).tolist())
        wanted = {(setting.route, entry): setting for setting in settings for entry in setting.entries}
        linear: set[dotted.Route] = set()

        def amend(table: Table, name: str, places: Places, parameter: Parameter) -> Parameter:
            parts = [(1.0, parameter)]
            for route in dict.fromkeys(setting.route for setting in settings):
                depth = len(route) - (route[-1] in _LINEAR and ".".join(route) != table.key(name))
                if ".".join(route[:depth]) == table.key(name) and ("ramp" in _keys(table, name)) == (
                    depth < len(route)
                ):
                    linear.add(route)
                    entries = [entry for own, entry in wanted if own == route]
                    slopes = self._slopes(table, route, route[depth - 1 :], places, entries)
                    names = (_name(wanted[route, entry], entry) for entry in entries)
                    parts += [(1.0, perturbations.along(*each)) for each in zip(names, slopes, strict=True)]
            return total(*parts) if parts[1:] else parameter

        def model_of(job: Settings) -> Model:
            return self._read(job, amend).process.model

        def finish(model: Model) -> Model:
            moved = []
            for (route, entry), setting in wanted.items():
                if route not in linear and route[-1] not in _SHAPING:
                    raise NotExpressible
                with suppress(InputError):  # a factor that must stay 0 feeds nothing
                    if route not in linear:
                        moved.append((_name(setting, entry), *self._raised(setting, entry, model_of, job)))
            return perturbations.towards(model, moved)

        return self._read(job, amend, finish).process

    def _slopes(
        self, table: Table, route: dotted.Route, within: dotted.Route, places: Places, entries: list[int]
    ) -> list[Parameter]:
        """The derivatives of a parameter by entries of one of its keys. It is linear in them."""
        whole = self._whole(route)

        def read(numbers: Any) -> Parameter:
            parameters = replace(self.system.parameters, drives={}, oscillating=[])
            given = dotted.replaced(table.given, within, numbers)
            return parameters.read(Table(table.name, given), within[0], places)

        if route[-1] == "values":
            offset = Parameter.constant(read([0.0] * whole.size).base)
            return [total((1, read(np.eye(whole.size)[entry].tolist())), (-1, offset)) for entry in entries]
        slope = total((1, read(1.0)), (-1, read(0.0)))
        return [_only_at(slope, entry, whole.size) for entry in entries] if whole.ndim else [slope]

    def _start_slopes(self, settings: Sequence[Setting]) -> dict[str, np.ndarray]:
        """Those of the probabilities of independent sites, where they are the model's own equilibrium."""
        start = self.system.process.start
        slopes = {}
        for setting in settings:
            if not (isinstance(start, Product) and self.system.starts_by_default) or self._holds_start(setting):
                continue
            for entry in setting.entries:
                moved, step = self._raised(setting, entry, self._read)
                if moved.process.start != start:
                    slopes[_name(setting, entry)] = (moved.process.start.probabilities - start.probabilities) / step
        return slopes


def _name(setting: Setting, entry: int) -> str:
    return f"{setting.key}[{entry}]"


def _keys(table: Table, name: str) -> Settings:
    given = table.given.get(name)
    return given if isinstance(given, dict) else {}


def _only_at(parameter: Parameter, place: int, places: int) -> Parameter:
    mask = np.arange(places) == place
    return Parameter.of(parameter.base * mask, [(drive.amplitude * mask, drive.curve) for drive in parameter.drives])


def _differs_between_sites(model: Model) -> bool:
    """Whether a perturbation makes the temperatures differ, which no Gibbs distribution allows."""
    bath = model.beta.parameter if isinstance(model.beta, Bath) else None
    return bath is not None and not bath.uniform and any(map(is_perturbation, bath.curves))
