"""What the user has asked of every sum."""

from dataclasses import dataclass, replace

FEWEST_POPULATIONS = 32  # for an error bar


@dataclass(frozen=True)
class Settings:
    seed: int
    tolerance: float | None
    paths: int  # the most for one sum; without a tolerance, their number
    learned: bool
    population: int | None

    @property
    def loosest(self) -> "Settings":
        """For the fewest populations, unless their number is fixed."""
        return self if self.tolerance is None else replace(self, tolerance=1e150)
