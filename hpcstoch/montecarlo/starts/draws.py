"""Initial configurations: exact where the lattice allows, and otherwise from a Markov chain or a burn-in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.kernels.random import LANES
from hpcstoch.model.line import line_positions
from hpcstoch.model.process import Occupied, Process, Product, Stationary
from hpcstoch.montecarlo.starts.burn_in import ORIGINS, find_burn_in
from hpcstoch.montecarlo.starts.equilibration import Steps, equilibrate, run
from hpcstoch.montecarlo.starts.kernels.ancestral import draw_in_order, fill_conditionals
from hpcstoch.montecarlo.starts.structure import exact_band, is_flat, with_known_start
from hpcstoch.montecarlo.starts.weights import LogWeights
from hpcstoch.montecarlo.streams import branches, new_stream, numpy_generator
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.layout import indices
from hpcstoch.montecarlo.walker.paths import direct_pays, effort, run_paths

_SPACING = 0.25  # correlation times between a chain's starts
_BRANCHING = 6  # and from its branching off to the first of them
_UPDATE_EFFORT = 6  # of one site in a Markov chain, in the walker's units
_FUGACITY_STEPS = 200  # any fugacities give exact starts; these only spare rejections
_KEPT_STARTS = 9  # a thermodynamic integration goes round so many processes
_TRIED_SITES = 1 << 18  # that are drawn at a time


class Starts(ABC):
    doubtful = False  # whether equilibrium may not have been reached; known once it is prepared
    updates = 0  # sweeps of the lattice for each start

    def __init__(self, process: Process) -> None:
        self.process = process
        self.size = process.lattice.size
        self.d = process.model.d
        self._preparation: Iterator[None] = iter(())

    def prepare(self) -> bool:
        """Do a little of what must come before the first draw, and return whether that is all."""
        return next(self._preparation, True) is True

    def begin(self, stream: np.ndarray) -> np.ndarray:
        """What a unit must remember from one draw to the next."""
        return np.zeros(0, np.uint8)

    def log_ratio(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        """ln P(these)/P(those), configuration by configuration, for a Gibbs start or a product."""
        return self._log_weight(these) - self._log_weight(those)

    def _log_weight(self, configurations: np.ndarray) -> np.ndarray:
        start = self.process.start
        if isinstance(start, Product):
            table = np.broadcast_to(start.probabilities, (self.size, self.d))
            with np.errstate(divide="ignore"):
                logs = np.log(table[np.arange(self.size), configurations]).sum(axis=1)
        else:
            logs = self._log_weights(configurations)
        for state, number in enumerate(start.numbers or ()):
            logs[np.count_nonzero(configurations == state, axis=1) != number] = -np.inf
        return logs

    @cached_property
    def _log_weights(self) -> LogWeights:
        return LogWeights(self.process)

    @abstractmethod
    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Shape (count, sites); bytes, or int64 if the states are unbounded."""


def reflections(d: int) -> np.ndarray:
    """The maps a ↔ k − a of the states, but for the identity. Between them they take each state to every other."""
    maps = (np.arange(d)[:, None] - np.arange(d)) % d
    return maps[(maps != np.arange(d)).any(axis=1)].astype(np.uint8)


class FixedStarts(Starts):
    def __init__(self, process: Process, configuration: np.ndarray) -> None:
        super().__init__(process)
        self._configuration = np.broadcast_to(configuration, self.size)

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return np.tile(self._configuration, (count, 1))


class ExactStarts(Starts):
    def __init__(self, process: Process, band: int) -> None:
        super().__init__(process)
        position = line_positions(process.lattice).astype(np.int64) if band else np.arange(self.size)
        pasts = self.d**band
        self._order = indices(np.argsort(position))
        self._aged = indices(np.arange(pasts * self.d) % pasts * self.d)
        self._cumulative = np.empty((self.size, pasts, self.d))
        if isinstance(process.start, Product):
            cumulative = process.start.probabilities.cumsum(axis=1)
            self._cumulative[:, 0] = cumulative / cumulative[:, -1:]
        else:
            fill_conditionals(self._log_weights.terms, self._order, position, self._cumulative)

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        starts = np.empty((count, self.size), np.uint8)
        draw_in_order(self._cumulative, self._order, self._aged, branches(stream, LANES), starts)
        return starts


class ShuffledStarts(Starts):
    """All configurations with the start's numbers are equally likely."""

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        states = np.repeat(np.arange(self.d, dtype=np.uint8), np.array(self.process.start.numbers))
        return numpy_generator(stream).permuted(np.tile(states, (count, 1)), axis=1)


class SiftedStarts(ExactStarts):
    """Draws from a product are kept if they have the numbers. A fugacity for each state makes those the likeliest."""

    def __init__(self, process: Process) -> None:
        assert isinstance(process.start, Product)
        self._numbers = np.array(process.start.numbers)
        probabilities = process.start.probabilities
        for _ in range(_FUGACITY_STEPS):
            probabilities = probabilities * (self._numbers / np.maximum(probabilities.sum(axis=0), 1e-300))
            probabilities /= probabilities.sum(axis=1, keepdims=True)
        super().__init__(replace(process, start=Product(probabilities)), 0)
        self.process = process

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        kept: list[np.ndarray] = []
        while sum(map(len, kept)) < count:
            tried = super().draw(max(LANES, min(_TRIED_SITES // self.size, 4 * count)), stream, memory)
            for state, number in enumerate(self._numbers[1:], 1):
                tried = tried[np.count_nonzero(tried == state, axis=1) == number]
            kept.append(tried)
        return np.concatenate(kept)[:count]


class ChainStarts(Starts):
    """Each unit runs a chain of its own, which branches off an equilibrated one and is given time to forget it.

    If a reflection of the states leaves the weights unchanged, each start is followed by its mirror image. The
    ordered phases then get exactly equal shares.
    """

    def __init__(self, process: Process, seed: int, longest: int | None) -> None:
        super().__init__(process)
        self._preparation = self._equilibrate(new_stream(seed, process, "equilibration"), longest)
        self._mirrors = [mirror for mirror in reflections(self.d) if self._log_weights.is_kept_by(mirror)]

    def _equilibrate(self, stream: np.ndarray, longest: int | None) -> Steps[None]:
        self._found = yield from equilibrate(self._log_weights, stream, longest)
        self.doubtful = not self._found.converged
        self._spacing = max(1, round(_SPACING * self._found.correlation_time))
        self.updates = self._spacing * len(self._found.chains[0].scales)

    def begin(self, stream: np.ndarray) -> np.ndarray:
        list(self._preparation)  # whatever is left of it
        chain = self._found.chains[numpy_generator(stream).integers(len(self._found.chains))]
        chain = chain._replace(replicas=chain.replicas.copy())
        run(self._log_weights, chain, 1, round(_BRANCHING * self._found.correlation_time), stream)
        return chain.replicas

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        list(self._preparation)
        chain = self._found.chains[0]._replace(replicas=memory)
        drawn = run(self._log_weights, chain, (count + 1) // 2 if self._mirrors else count, self._spacing, stream)
        if not self._mirrors:
            return drawn
        mirror = self._mirrors[numpy_generator(stream).integers(len(self._mirrors))]
        images = 1 - drawn if self.d == 2 else mirror[drawn]
        return np.stack([drawn, images], axis=1).reshape(-1, self.size)[:count]


class StationaryStarts(Starts):
    """Each start has a burn-in of its own from the origin, so that starts are independent whatever is conserved."""

    def __init__(self, process: Process, seed: int, longest: int | None) -> None:
        super().__init__(process)
        self._prelude = process.prelude()
        self._origins = make_starts(self._prelude, seed, longest)
        self._dynamics = Dynamics(self._prelude.lattice, self._prelude.model)
        self._preparation = self._test(new_stream(seed, process, "burn-in"), longest)

    def _test(self, stream: np.ndarray, longest: int | None) -> Steps[None]:
        while not self._origins.prepare():
            yield
        origins = self._origins.draw(ORIGINS, stream, self._origins.begin(stream))
        found = yield from find_burn_in(self._prelude, self._dynamics, origins, stream, longest)
        self.duration = found.duration
        self._direct = direct_pays(self._dynamics, [found.duration], found.jumps)
        self.updates = 1 + round(
            effort(self._dynamics, [found.duration], found.jumps, self._direct) / (_UPDATE_EFFORT * self.size)
        )
        self.doubtful = not found.passed

    def begin(self, stream: np.ndarray) -> np.ndarray:
        list(self._preparation)  # whatever is left of it
        return self._origins.begin(stream)

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        list(self._preparation)
        origins = self._origins.draw(count, stream, memory)
        paths = run_paths(self._dynamics, origins, [self.duration], stream, with_states=True, direct=self._direct)
        return paths.states[:, 0]


def make_starts(process: Process, seed: int, equilibration: int | None = None) -> Starts:
    """`equilibration` is the most updates that a test for equilibrium may take; by default a few seconds' worth."""
    process = with_known_start(process)
    start = process.start
    if isinstance(start, Stationary):
        return StationaryStarts(process, seed, equilibration)
    if isinstance(start, Occupied):
        return FixedStarts(process, start.occupations.astype(np.int64))
    if isinstance(start, Product) and (np.count_nonzero(start.probabilities, axis=1) == 1).all():
        return FixedStarts(process, start.probabilities.argmax(axis=1).astype(np.uint8))
    band = exact_band(process)
    if band is None:
        return ChainStarts(process, seed, equilibration)
    if start.numbers is None:
        return ExactStarts(process, band)
    return ShuffledStarts(process) if is_flat(process) else SiftedStarts(process)


@lru_cache(maxsize=_KEPT_STARTS)
def starts_of(process: Process, seed: int) -> Starts:
    """Those that an earlier unit of this rank has prepared, if it still has them."""
    return make_starts(process, seed)
