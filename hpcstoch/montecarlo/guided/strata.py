"""The populations that one guide runs for one sum, and their sizes."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hpcstoch.errors.flags.guided import Collapse, PopulationsDieOut
from hpcstoch.montecarlo.guided.settings import FEWEST_POPULATIONS, Settings
from hpcstoch.montecarlo.guided.units import Batch
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays

# Variances of ln(estimate) between populations. Estimates are then nearly lognormal, and at the second 32 of them no
# longer show their own variance. At the third, the size that is needed grows exponentially with it.
SOUND = 0.4
COLLAPSED = 1.5
_OUT_OF_REACH = 20.0

# These decide only the time that a job takes, and how large a population is tried unasked.
_BATCH_SECONDS = 0.3
_MOST_POPULATION_SECONDS = 2.5
_MOST_BATCH_BYTES = 2**29
_FEWEST_PATHS = 64  # in a batch, whose paths share the rates
_MOST_PATHS = 8192
_MOST_POPULATIONS = 16
_LEAST_SIZE = 16
_MOST_SIZE = 2**15


@dataclass
class Stratum:
    """It counts the paths of the classes that its batch owns."""

    batch: Batch
    learned: Arrays
    log_norm: float  # of the start
    norm_error: float
    results: list[Arrays] = field(default_factory=list)

    def units(self, populations: int, pilot: bool = False) -> list[Batch]:
        """The further batches that bring it to this many."""
        numbers = range(len(self.results), -(-populations // self.batch.count))
        return [replace(self.batch, number=-1 - number if pilot else number) for number in numbers]

    @property
    def count(self) -> int:
        return len(self.results) * self.batch.count

    def joined(self, name: str) -> np.ndarray:
        """An array of the results, population by population, each in its own scale."""
        return np.concatenate([result[name] for result in self.results])

    def top(self, readout: int = -1) -> float:
        """ln of the greatest scale."""
        return float(self.joined("log")[:, readout].max()) + self.log_norm

    def scales(self, log: float, readout: int = -1) -> np.ndarray:
        """Of each population, in units of e^log."""
        return np.exp(self.joined("log")[:, readout] + self.log_norm - (log if math.isfinite(log) else 0.0))

    def columns(self, log: float, readout: int = -1) -> np.ndarray:
        """(populations, columns of one readout), in units of e^log."""
        ends = np.cumsum([0, *(sum(each.blocks(self.batch.target.process)) for each in self.batch.readouts)])
        own = slice(ends[:-1][readout], ends[1:][readout])
        return np.concatenate([result["sums"][:, own] for result in self.results]) * self.scales(log, readout)[:, None]

    def by_class(self, log: float) -> np.ndarray:
        return self.joined("by_class") * self.scales(log)[:, None]

    @property
    def logs(self) -> np.ndarray:
        """ln(estimate) of each population, whatever the factors and the classes."""
        with np.errstate(divide="ignore"):
            return self.joined("log")[:, -1] + self.log_norm + np.log(self.joined("whole"))

    @property
    def scatter(self) -> float:
        return scatter_of(self.logs)

    def collapse(self, kind: type[Collapse] = Collapse) -> Flag:
        batch = self.batch
        if not math.isfinite(self.scatter):
            return PopulationsDieOut(batch.size)
        size = 10 ** math.ceil(math.log10(4 * batch.size * self.scatter / SOUND))
        remedies = [f"solver.population = {size:.0e}"] * (self.scatter < _OUT_OF_REACH)
        remedies += ["a weaker tilt"] * batch.target.tilted + ["fewer observations"] * bool(batch.target.seen)
        return kind(batch.size, ", ".join(remedies) + " or " * bool(remedies) + "a smaller lattice")


def scatter_of(logs: np.ndarray) -> float:
    """About their variance, from the upper half, which is what matters."""
    middle = np.median(logs) if len(logs) else -math.inf
    return float(np.mean((logs[logs >= middle] - middle) ** 2)) if np.isfinite(middle) else math.inf


def most_size(batch: Batch, settings: Settings) -> float:
    affordable = min(_MOST_POPULATION_SECONDS / batch.seconds, _MOST_BATCH_BYTES / batch.path_bytes)
    return min(affordable, settings.paths / FEWEST_POPULATIONS, _MOST_SIZE)


def sized(batch: Batch, wanted: float, settings: Settings) -> Batch:
    """Populations of about this size, or larger if paths are cheap, and enough of them to fill a batch."""
    paths = min(max(_BATCH_SECONDS / batch.seconds, _FEWEST_PATHS), _MOST_PATHS, _MOST_BATCH_BYTES / batch.path_bytes)
    size = min(max(wanted, paths / _MOST_POPULATIONS), most_size(batch, settings))
    least = min(_LEAST_SIZE, max(settings.paths / FEWEST_POPULATIONS, 1))
    # A power of two: the nearest to a size that is wanted, and the one below a size that is a limit.
    size = settings.population or 2 ** int(math.log2(max(size, least)) + 0.5 * (size == wanted))
    return replace(batch, size=size, count=2 ** int(math.log2(min(max(paths / size, 1), _MOST_POPULATIONS))))
