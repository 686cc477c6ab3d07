"""Why an average over the disorder cannot be relied on."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class MissingSeeds(Flag):
    known: int
    seeds: int

    wording = "only {known} of {seeds} seeds have a value here"


@dataclass(frozen=True)
class FlaggedSeeds(Flag):
    flagged: int
    seeds: int
    note: str  # of the first

    wording = "unreliable for {flagged} of {seeds} seeds, as in: {note}"
