"""Why a sweep point has no answer."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class NotFinished(Flag):
    wording = "not finished"


@dataclass(frozen=True)
class Failed(Flag):
    summary: str  # the unit, and its exception

    wording = "{summary}"
