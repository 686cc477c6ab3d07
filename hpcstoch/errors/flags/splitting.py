"""The flags of splitting."""

import math
from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class FewAncestors(Flag):
    wording = (
        "too few ancestors: a few repeats carry the estimate even with far larger populations, so its error is unsure;"
        " name a better solver.coordinate"
    )


@dataclass(frozen=True)
class Stalled(Flag):
    furthest: float

    wording = "it cannot happen, or needs a jump too rare to split, or another solver.coordinate"

    def __str__(self) -> str:
        how_far = f"beyond {self.furthest:.6g}" if math.isfinite(self.furthest) else "nearer"
        return f"no trial of a passage that matters got {how_far}: {self.wording}"


@dataclass(frozen=True)
class StartsAtTheEnd(Flag):
    wording = "every start that was drawn already meets an event; give an initial.configuration that does not"


@dataclass(frozen=True)
class NeverSettles(Flag):
    wording = "some paths neither meet the event nor settle anywhere, so the wait may be infinite"


@dataclass(frozen=True)
class TooManyPlaces(Flag):
    most: int

    wording = "paths wait in more than {most} different places on the way"


@dataclass(frozen=True)
class DoubtfulStarts(Flag):
    wording = "the starts may not be in equilibrium: test runs still disagree"
