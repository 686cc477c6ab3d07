"""What a contraction is asked for: a function of a few equilibrium quantities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hpcstoch.equilibrium.trg.quantities import Expectation

Function = Callable[..., float]


@dataclass(frozen=True)
class Combination:
    """The rows `at` all have the value formula(*needs), which is a logarithm if a tolerance bounds one.

    If `sampled`, the observable's `sampled_part` divides the value if that is a logarithm, and otherwise adds to it.
    """

    needs: tuple[Expectation, ...]
    formula: Function
    at: Sequence[int | None] = (None,)
    sampled: bool = False
