"""Initial configurations: exact where the lattice allows, and otherwise from a Markov chain or a burn-in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hpcstoch.kernels.random import LANES
from hpcstoch.model.line import line_positions
from hpcstoch.model.process import Process, Stationary
from hpcstoch.montecarlo.plain.dynamics import Dynamics
from hpcstoch.montecarlo.plain.equilibration import ORIGINS, Steps, equilibrate, find_burn_in, run
from hpcstoch.montecarlo.plain.kernels.ancestral import draw_in_order, fill_conditionals
from hpcstoch.montecarlo.plain.layout import energy_layout, indices, totals
from hpcstoch.montecarlo.plain.sizing import exact_band, update_time, with_known_start
from hpcstoch.montecarlo.streams import branches, new_stream, numpy_generator

# In correlation times: between a chain's starts, and from its branching off to the first of them.
_SPACING, _BRANCHING = 0.25, 6


class Starts(ABC):
    doubtful = False  # whether equilibrium may not have been reached
    updates = 0  # sweeps of the lattice for each start

    def __init__(self, process: Process) -> None:
        sites, edges = process.start_log_weights()
        self._preparation: Iterator[None] = iter(())
        self.size, self.d = process.lattice.size, process.model.d
        self.log_weights = energy_layout(process.lattice, sites[None], edges[None])
        reflections = (np.arange(self.d)[:, None] - np.arange(self.d)) % self.d
        # The maps a ↔ k − a of the states, but for the identity. Between them they take each state to every other.
        self.reflections = reflections[(reflections != np.arange(self.d)).any(axis=1)].astype(np.uint8)

    def prepare(self) -> bool:
        """Do a little of what must come before the first draw, and return whether that is all."""
        return next(self._preparation, True) is True

    def begin(self, stream: np.ndarray) -> np.ndarray:
        """What a block must remember from one draw to the next."""
        return np.zeros(0, np.uint8)

    def log_ratio(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        """ln P(these)/P(those), configuration by configuration."""
        return (totals(self.log_weights, these) - totals(self.log_weights, those))[:, 0]

    @abstractmethod
    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """Shape (count, sites)."""


class ExactStarts(Starts):
    def __init__(self, process: Process, band: int) -> None:
        super().__init__(process)
        position = line_positions(process.lattice).astype(np.int64) if band else np.arange(self.size)
        pasts = self.d**band
        self._order = indices(np.argsort(position))
        self._aged = indices(np.arange(pasts * self.d) % pasts * self.d)
        self._cumulative = np.empty((self.size, pasts, self.d))
        fill_conditionals(self.log_weights, self._order, position, self._cumulative)

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        starts = np.empty((count, self.size), np.uint8)
        draw_in_order(self._cumulative, self._order, self._aged, branches(stream, LANES), starts)
        return starts


class ChainStarts(Starts):
    """Each block runs a chain of its own, which branches off an equilibrated one and is given time to forget it.

    If a reflection of the states leaves the weights unchanged, each start is followed by its mirror image. The
    ordered phases then get exactly equal shares.
    """

    def __init__(self, process: Process, seed: int, longest: int | None) -> None:
        super().__init__(process)
        self._preparation = self._equilibrate(new_stream(seed, process, "equilibration"), longest)
        sites, edges = self.log_weights.sites, self.log_weights.edges
        self._mirrors = [
            r for r in self.reflections if (sites[..., r] == sites).all() and (edges[..., r[:, None], r] == edges).all()
        ]

    def _equilibrate(self, stream: np.ndarray, longest: int | None) -> Steps[None]:
        self._found = yield from equilibrate(self.log_weights, stream, longest)
        self.doubtful = not self._found.converged
        self._spacing = max(1, round(_SPACING * self._found.correlation_time))
        self.updates = self._spacing * len(self._found.chains[0].scales)

    def begin(self, stream: np.ndarray) -> np.ndarray:
        list(self._preparation)  # whatever is left of it
        chain = self._found.chains[numpy_generator(stream).integers(len(self._found.chains))]
        chain = chain._replace(replicas=chain.replicas.copy())
        burn_in = round(_BRANCHING * self._found.correlation_time)
        run(self.log_weights, chain, 1, burn_in, stream)
        return chain.replicas

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        chain = self._found.chains[0]._replace(replicas=memory)
        drawn = run(self.log_weights, chain, (count + 1) // 2 if self._mirrors else count, self._spacing, stream)
        if not self._mirrors:
            return drawn
        mirror = self._mirrors[numpy_generator(stream).integers(len(self._mirrors))]
        images = 1 - drawn if self.d == 2 else mirror[drawn]
        return np.stack([drawn, images], axis=1).reshape(-1, self.size)[:count]


class StationaryStarts(ExactStarts):
    """Each start has a burn-in of its own from the origin, so that starts are independent whatever is conserved.

    Their weights are unknown: `log_weights` are those of the origin.
    """

    def __init__(self, process: Process, seed: int, longest: int | None) -> None:
        self._prelude = process.prelude()
        super().__init__(self._prelude, 0)
        self._preparation = self._test(new_stream(seed, process, "burn-in"), longest)

    def _test(self, stream: np.ndarray, longest: int | None) -> Steps[None]:
        prelude, origins = self._prelude, super().draw(ORIGINS, stream, np.zeros(0))
        self.updates, passed = yield from find_burn_in(prelude, origins, stream, longest)
        self._burn_in = Dynamics(prelude.lattice, prelude.model, (self.updates * update_time(prelude),))
        self.doubtful, self._listed = not passed, self._burn_in.lists_pay(self._burn_in.run(origins[:1], stream))

    def draw(self, count: int, stream: np.ndarray, memory: np.ndarray) -> np.ndarray:
        list(self._preparation)  # whatever is left of it
        return self._burn_in.run(super().draw(count, stream, memory), stream, self._listed, True).states[:, 0]


def make_starts(process: Process, seed: int, equilibration: int | None) -> Starts:
    process = with_known_start(process)
    if isinstance(process.start, Stationary):
        return StationaryStarts(process, seed, equilibration)
    band = exact_band(process)
    return ChainStarts(process, seed, equilibration) if band is None else ExactStarts(process, band)
