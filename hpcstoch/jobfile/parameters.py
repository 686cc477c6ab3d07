"""A model's parameters: a value for each place, and how it is driven."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcstoch.jobfile import curves, limits, values
from hpcstoch.jobfile.clock import Clock
from hpcstoch.jobfile.data_files import DataFiles
from hpcstoch.jobfile.matching import NAMING_KEYS, in_lattice_order
from hpcstoch.jobfile.table import REQUIRED, Table
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import EDGES, SITES, Lattice, Places
from hpcstoch.model.model import Bath
from hpcstoch.model.refusals import InputError

_LISTING_KEYS = {"file", "column", *NAMING_KEYS}
_ANY = (-math.inf, math.inf)
_DRIVES = {
    "tanh": ("from", "to"),
    "linear": ("from", "to"),
    "jump": ("from", "to", "at"),
    "table": ("times", "values", "repeat", "offset", "scale"),
    "sine": ("mean", "amplitude", "period", "phase"),
    "free": ("from", "to", "knots", "low", "high", "guess"),
}
_RANDOM = {"normal": ("mean", "std"), "uniform": ("low", "high"), "plus_minus": ("magnitude", "p_plus")}
_MOST_PHASE = 1000  # radians; the sine of a larger one loses digits
_GRID = 2.0**30  # normal deviates are rounded to its inverse, which hides the last bits of log and cos


def place_name(places: Places) -> str:
    if places.at is not None:
        return "entry of at"
    return "place" if places.clusters or places.width > 3 else ("site", "edge", "triple")[places.width - 1]


def listable(key: str, places: Places, lattice: Lattice) -> int:
    """The number of places, if each may have a value of its own."""
    if lattice.infinite:
        raise InputError(key, "must be the same everywhere on the infinite chain")
    if (count := places.count(lattice)) > limits.LISTED_PLACES:
        raise InputError(key, f"would have {count:,} values; the limit is {limits.LISTED_PLACES:,}")
    return count


@dataclass
class Parameters:
    """Reads the parameters of one model."""

    lattice: Lattice
    clock: Clock
    disorder_seed: int
    weights: np.ndarray | None
    files: DataFiles
    used_weights: bool = False
    temperature_key: str = "model.beta"
    drives: dict[str, curves.TableDrive] = field(default_factory=dict)  # by their settings' names
    oscillating: list[str] = field(default_factory=list)  # the settings that are a sine or a repeating table

    def read(
        self, table: Table, name: str, places: Places, default: Any = REQUIRED, within: tuple[float, float] = _ANY
    ) -> Parameter:
        setting, given = table.key(name), table.take(name, default)
        if not isinstance(given, dict) or (
            "ramp" not in given and given.keys() & {"random", "std", "low", *_LISTING_KEYS}
        ):
            return Parameter.constant(self.numbers(table, name, places, setting, default))
        drive = table.table(name)
        kind = drive.kind("ramp", _DRIVES)
        drive.allow("ramp", *_DRIVES[kind])

        def each(name: str, default: Any = REQUIRED) -> np.ndarray:
            return self.numbers(drive, name, places, setting, default)

        if kind == "free":
            self.drives[setting] = curves.read_free(drive, setting, self.clock, *within)
            return Parameter.driven(0.0, 1.0, self.drives[setting].curve)
        if kind == "table":
            self.drives[setting] = curves.read_table(drive, self.clock)
            self.oscillating += [setting] * drive.filled["repeat"]
            return Parameter.driven(each("offset", 0), each("scale", 1), self.drives[setting].curve)
        if kind == "sine":
            self.oscillating.append(setting)
            return self._sine(drive, each("mean", 0), each("amplitude"), each("phase", 0))
        curve = self.clock.directed(curves.read_curve(drive, kind, self.clock))
        return Parameter.ramp(each("from"), each("to"), curve)

    def _sine(self, drive: Table, mean: np.ndarray, amplitude: np.ndarray, phases: np.ndarray) -> Parameter:
        """Where the phase φ differs between places, as cos φ·sin ωt + sin φ·cos ωt."""
        for phase in (phases.min(initial=0), phases.max(initial=0)):
            values.number(drive.key("phase"), float(phase), -_MOST_PHASE, _MOST_PHASE)

        def curve(phase: float) -> Curve:
            return self.clock.directed(curves.read_sine(drive, phase, self.clock))

        if len(np.unique(phases)) < 2:
            return Parameter.driven(mean, amplitude, curve(float(phases.sum() and phases[0])))
        parts = [(amplitude * np.cos(phases), curve(0.0)), (amplitude * np.sin(phases), curve(np.pi / 2))]
        return Parameter.of(mean, parts)

    def rate(
        self, table: Table, name: str, places: Places, default: Any = REQUIRED, most: float = math.inf
    ) -> Parameter:
        """A parameter that stays between 0 and `most` at all places and times."""
        parameter = self.read(table, name, places, default, (0.0, most))
        low, high = parameter.bounds()
        if len(parameter.drives) > 1:  # a sine with a phase for each place
            swing = np.hypot(*(drive.amplitude for drive in parameter.drives))
            low, high = parameter.base - swing, parameter.base + swing
        rounding = 1e-14 * np.abs([low, high]).max() * bool(parameter.drives)
        rounding += sum(np.abs(drive.amplitude).max() * drive.curve.rounding() for drive in parameter.drives)
        if low.min() < -rounding:
            raise InputError(table.key(name), f"must never be negative, but reaches {low.min():g}")
        if high.max() > most + rounding:
            raise InputError(table.key(name), f"must never exceed {most:g}, but reaches {high.max():g}")
        return parameter

    def beta(self, table: Table) -> float | Bath:
        """A number wherever β is one, so that both ways of writing it give the same model."""
        is_temperature = "temperature" in table and table.one_of("beta", "temperature") == "temperature"
        name = "temperature" if is_temperature else "beta"
        if not isinstance(table.take(name, 1), list | dict):
            table.get(name, values.number, 0, default=1)
        self.temperature_key = table.key(name)
        bath = Bath(self.rate(table, name, SITES, 1), is_temperature)
        if bath.parameter.drives or not bath.parameter.uniform or (is_temperature and not bath.parameter.base[0]):
            return bath
        return float(bath.betas(bath.parameter.base)[0])

    def listed(self, table: Table, name: str, places: Places, default: Any = REQUIRED) -> Any:
        """The key's value. A file's column, or values that name their places, become a list in the lattice's order."""
        key, given = table.key(name), table.take(name, default)
        if not isinstance(given, dict) or not given.keys() & _LISTING_KEYS:
            return given
        listable(key, places, self.lattice)
        if given.keys() & {"file", "column"}:
            given = self.files.column(table.table(name))
        return given if isinstance(given, list) else in_lattice_order(key, given, places.on(self.lattice), self.lattice)

    def numbers(self, table: Table, name: str, places: Places, setting: str, default: Any) -> np.ndarray:
        """A number, a list, a file's column, random values or a graph's weights; shape (1,) or (places,)."""
        key, given = table.key(name), self.listed(table, name, places, default)
        if isinstance(given, dict):
            return read_random(table.table(name), self.disorder_seed, setting, listable(key, places, self.lattice))
        if isinstance(given, list):
            values.listed(key, given, listable(key, places, self.lattice), place_name(places))
            return np.array([values.number(key, value) for value in given])
        if values.is_word(given, "weights"):
            if self.weights is None or places != EDGES:
                raise InputError(key, '"weights" is for a parameter of all edges, on a graph whose edges have weights')
            self.used_weights = True
            return self.weights
        return np.array([table.get(name, values.number, default=default)])


def read_random(table: Table, seed: int, setting: str, count: int) -> np.ndarray:
    """`count` values. The deviates depend only on the seed, the setting's name and the key `stream`.

    They come from SHAKE-256, not from a NumPy generator, whose streams may change between releases. A longer chain
    therefore also starts with the values of a shorter one.
    """
    kind = table.kind("random", _RANDOM)
    table.allow("random", "stream", *_RANDOM[kind])
    first, second = _uniforms(f"{seed}/{table.get('stream', values.integer, 0, default=0)}/{setting}", count)
    if kind == "normal":
        deviates = np.round(np.sqrt(-2 * np.log1p(-first)) * np.cos(2 * np.pi * second) * _GRID) / _GRID
        return table.get("mean", values.number, default=0) + table.get("std", values.number, 0, default=1) * deviates
    if kind == "uniform":
        low = table.get("low", values.number)
        return low + (table.get("high", values.number, low) - low) * first
    magnitude = table.get("magnitude", values.number, 0, default=1)
    return np.where(first < table.get("p_plus", values.number, 0, 1, default=0.5), magnitude, -magnitude)


def _uniforms(label: str, count: int) -> np.ndarray:
    """Two numbers in [0, 1) for each place, shape (2, count)."""
    words = np.frombuffer(hashlib.shake_256(label.encode()).digest(16 * count), "<u8")
    return (words >> 11).reshape(count, 2).T / 2.0**53
