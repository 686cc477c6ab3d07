"""How a named model reads its keys from a job."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.model import Bath, Model
from hpcstoch.model.process import Gibbs, Product, Start


class ModelKeys(Protocol):
    """The [model] table. Whatever is wrong with a key raises an `InputError` that names it."""

    @property
    def lattice(self) -> Lattice: ...
    def refuse(self, name: str, cause: str) -> Exception: ...
    def given(self, name: str) -> Any:
        """The value as it was written, or None."""

    def number(self, name: str, default: Any = ..., least: float = ...) -> float: ...
    def integer(self, name: str, default: Any = ..., least: int = ..., most: int = ...) -> int: ...
    def choice(self, name: str, options: Iterable[str]) -> Any:
        """One of these words; by default the first."""

    def parameter(self, name: str, places: Places, default: Any = ...) -> Parameter: ...
    def rate(self, name: str, places: Places, default: Any = ..., most: float = ...) -> Parameter:
        """A parameter that stays between 0 and `most`."""

    def beta(self) -> float | Bath:
        """From `beta` or `temperature`."""


@dataclass(frozen=True)
class Built:
    model: Model
    default_start: Gibbs | Product | None = None  # its equilibrium at t = 0, if that is known
    objection: Callable[[Start], str] = lambda start: ""  # why a start has no meaning for this model


@dataclass(frozen=True)
class NamedModel:
    keys: tuple[str, ...]
    read: Callable[[ModelKeys], Built]


MODELS: dict[str, NamedModel] = {}


def named_model(name: str, keys: str, read: Callable[[ModelKeys], Built]) -> None:
    """Make `model.kind = name` known to job files, with these keys, which spaces separate."""
    MODELS[name] = NamedModel(tuple(keys.split()), read)
