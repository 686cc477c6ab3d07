"""Reading one table of a job."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from hpcstoch.jobfile import values
from hpcstoch.model.refusals import InputError

T = TypeVar("T")
Settings = dict[str, Any]
REQUIRED: Any = object()


class Table:
    """A table under its dotted name. What is read from it gathers in `filled`, converted and with its defaults."""

    def __init__(self, name: str, given: Any) -> None:
        if not isinstance(given, dict):
            raise InputError(name, f"expected a table, got {values.shown(given)}")
        self.name = name
        self.given: Settings = given
        self.filled: Settings = {}

    def __contains__(self, name: str) -> bool:
        return name in self.given

    def key(self, name: str) -> str:
        name = name if name and name.isprintable() and len(name) <= 60 else values.shown(name)
        return f"{self.name}.{name}" if self.name else name

    def allow(self, *names: str) -> None:
        """Refuse all other keys."""
        for name in self.given:
            if name not in names:
                raise InputError(self.key(name), f"unknown key; {values.suggestion(name, names)}")

    def one_of(self, *names: str) -> str:
        """Which of these alternative keys is given."""
        present = [name for name in names if name in self]
        if len(present) != 1:
            raise InputError(self.name, f"give {'only ' if present else ''}one of {' and '.join(names)}")
        return present[0]

    def take(self, name: str, default: Any = REQUIRED) -> Any:
        """The value as it was given."""
        value = self.given.get(name, default)
        if value is REQUIRED:
            raise InputError(self.key(name), "missing")
        self.filled[name] = value
        return value

    def get(self, name: str, convert: Callable[..., T], *limits: Any, default: Any = REQUIRED) -> T:
        """convert(key, value, *limits)."""
        self.filled[name] = result = convert(self.key(name), self.take(name, default), *limits)
        return result

    def kind(self, name: str, options: Iterable[str]) -> str:
        """The key that decides which others are allowed, and so is read before they are checked."""
        if name not in self:
            hint = f"{name} is one of {values.listing(options)}"
            for other in self.given:
                if values.suggestion(other, [name]).startswith("did"):
                    raise InputError(self.key(other), f"unknown key; {values.suggestion(other, [name])}")
            raise InputError(self.key(name), f"missing; {hint}")
        return self.get(name, values.choice, options)

    def table(self, name: str, default: Any = REQUIRED) -> "Table":
        inner = Table(self.key(name), self.take(name, default))
        self.filled[name] = inner.filled
        return inner

    def named_tables(self) -> dict[str, "Table"]:
        """The tables inside this one, under names of the user's choice."""
        return {values.name(self.name, name): self.table(name) for name in self.given}
