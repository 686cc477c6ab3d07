"""Why a row cannot be relied on. Code asks for a flag's type; its wording lives in `hpcstoch.errors.flags` alone."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Flag:
    wording: ClassVar[str]  # with {field} for each of the subclass's fields
    final: ClassVar[bool] = False  # it is true of the question itself, so no other method would do better

    def __str__(self) -> str:
        return self.wording.format_map(vars(self))


@dataclass(frozen=True)
class NotFinite(Flag):
    wording = "the result is not a finite number"
