"""The flags of `dmrg`."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag

SLOW_MODE = "a mode too slow to resolve, such as a wall that hardly moves or phases that hardly mix"


@dataclass(frozen=True)
class TooManyClasses(Flag):
    most: int

    wording = (
        'the start reaches over {most} classes of configurations, or ones too intricate for dmrg; use method = "exact"'
    )


@dataclass(frozen=True)
class BrokeDown(Flag):
    wording = "every search broke down in rounding errors"


@dataclass(frozen=True)
class RivalBrokeDown(BrokeDown):
    wording = "a search from another start broke down in rounding errors"


@dataclass(frozen=True)
class TooManyPlaces(Flag):
    wording = "the leading paths gather at one place, and the lattice has too many to try them all"


@dataclass(frozen=True)
class SurvivorsSpread(Flag):
    wording = 'the surviving paths spread over several classes; use method = "exact"'


@dataclass(frozen=True)
class NotStationary(Flag):
    wording = "the search is stuck away from the stationary state"


@dataclass(frozen=True)
class SlowMode(Flag):
    wording = f"the error is due to {SLOW_MODE}"


@dataclass(frozen=True)
class SlowModeExceeds(SlowMode):
    tolerance: float

    wording = "the error exceeds {tolerance:g}; limited by " + SLOW_MODE
