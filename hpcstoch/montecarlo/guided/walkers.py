"""Independent populations of weighted paths, taken through their slices side by side."""

from functools import cached_property
from typing import Self

import numpy as np

from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.kernels import paths
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.streams import numpy_generator
from hpcstoch.planning.protocol import Arrays

_RESAMPLE_BELOW = 0.6  # the effective share of a population
# A guide of n alone can underrate a path by e^10 after a costly flip, so that it would be dropped although it
# matters. Such populations are resampled later, and each path's chance is raised by this share of the mean. On more
# sites than these, the paths that are spared for nothing would crowd out the others.
_SPARING_BELOW, _SPARED, _MOST_SPARING_SITES = 0.25, 0.5, 20
# μ over the most that a cell's rate strays within a slice. The checks' variance falls as 1/μ and their cost grows as μ.
_CHECKS = 24.0
_FEWEST_CHECKS = 6.0  # the same, where a rate strays by all of its size
_SMALL_STRAY = 0.3  # the share of a rate up to which the first holds


class Populations:
    """`state` holds all that must be saved, and is changed in place. `share` scales the target's tilt."""

    def __init__(self, layout: Layout, guide: Guide, state: Arrays, share: float = 1.0) -> None:
        self.layout, self.guide, self.state, self.share = layout, guide, state, share
        self.system = layout.system._replace(s=share * layout.system.s)
        self.cargo, self.stream = state["cargo"], state["stream"]
        codes = np.empty((len(self.cargo), len(self.system.cells)), np.uint32)
        self.walkers = t.Walkers(state["states"], codes, self.cargo)
        paths.encode(self.system, self.walkers)

    @classmethod
    def single(cls, layout: Layout, guide: Guide, starts: np.ndarray, stream: np.ndarray, share: float = 1.0) -> Self:
        return cls(layout, guide, cls.fresh(layout, starts, 1, stream), share)

    @staticmethod
    def fresh(layout: Layout, starts: np.ndarray, count: int, stream: np.ndarray, frames: int = 0) -> Arrays:
        """The state of `count` populations that share these starts."""
        cargo = np.zeros((len(starts), t.DIAGONAL + layout.basis.size + 2))
        cargo[:, t.SIGN] = 1
        cargo[:, t.ORDER] = layout.orders(starts)
        return {
            "states": np.pad(starts.astype(np.uint8), ((0, 0), (0, 1))),
            "cargo": cargo,
            "stream": stream,
            "spread": np.zeros(count),  # Σ ln(size/effective size) at each resampling: about the variance of ln weight
            "frames": np.zeros((frames, *starts.shape), np.uint8),
            "lineage": np.zeros((frames, len(starts)), np.int64),  # each walker's ancestor in each frame
        }

    def sweep(
        self, theta: np.ndarray, phi: np.ndarray, odds: np.ndarray, summed: np.ndarray | None = None, times: int = 1
    ) -> None:
        slate = self.layout.slate(theta, phi, shared=summed)
        for _ in range(times):
            paths.sweep(self.system, slate, self.walkers, odds, self.stream)

    def anneal(self, step: int, steps: int, base: np.ndarray, odds: np.ndarray, excess: np.ndarray) -> None:
        """One step from the distribution that the starts were drawn from to that times e^{excess + φ}."""
        phi = self.guide.at(-1.0)[1]
        if step == 0:
            paths.read(self.system, self.layout.slate(excess), self.walkers, False)
        self.cargo[:, t.LOG] += (self.cargo[:, t.GUIDE] + self.layout.on_orders(phi)[self.orders]) / steps
        self.resample(self.cargo[:, t.LOG])
        self.sweep(base + (step + 1) / steps * excess, (step + 1) / steps * phi, odds, excess)

    def begin(self, annealed: bool = True) -> None:
        """Walkers that were annealed stand for P₀ψ, and ψ is now taken out of their weights."""
        cargo, target, (theta, phi, _) = self.cargo, self.layout.target, self.guide.at(-1.0)
        paths.read(self.system, self.layout.slate(theta), self.walkers, True)
        cargo[:, t.GUIDE] += self.layout.on_orders(phi)[self.orders]
        cargo[:, t.LOG] -= cargo[:, t.GUIDE] * annealed
        cargo[:, t.RUNNING] = -self._energies @ self.layout.basis.work_levels(target.quantity, 0.0, before=True)
        cargo[:, t.COURSE] = cargo[:, t.ORDER] * (target.time or 1.0) / 2

    def advance(self, number: int) -> None:
        """Through one slice."""
        start, end = self.guide.grid[number : number + 2]
        slate = self.layout.slate(*self.guide.at((start + end) / 2), time=(start + end) / 2)
        paths.advance(self.system, slate, self.walkers, np.array([start, end, self.check_rates[number]]), self.stream)
        if not self.layout.target.met:
            self.cargo[self.system.ended[self.orders], t.LOG] = -np.inf
        if number + 2 < len(self.guide.grid):
            tilt = self.system.s * self._quantity(self._work_levels[number])
            self.resample(self.cargo[:, t.LOG] + self.cargo[:, t.GUIDE] - tilt)

    def photograph(self, frame: int) -> None:
        self.state["frames"][frame] = self.walkers.states[:, :-1]
        self.state["lineage"][frame] = np.arange(len(self.cargo))

    def ancestors(self, walkers: np.ndarray | slice) -> np.ndarray:
        """(frames, walkers, sites): the photographs of the paths that led to them."""
        frames = self.state["frames"]
        return frames[np.arange(len(frames))[:, None], self.state["lineage"][:, walkers]]

    def resample(self, logs: np.ndarray) -> None:
        """Systematically, in the populations whose weights e^logs have spread. Expected weights are kept."""
        tops, weights, spread = self._weighed(logs)
        size = weights.shape[1]
        sparing = self.system.thermal_rate > 0 and self.layout.size <= _MOST_SPARING_SITES and self.guide.phi.any()
        due = np.flatnonzero(spread > -np.log(_SPARING_BELOW if sparing else _RESAMPLE_BELOW))
        if not len(due):
            return
        self.state["spread"][due] += spread[due]
        if sparing:
            own = weights[due]
            floors = _SPARED * own.mean(axis=1, keepdims=True)
            weights[due] += floors * (own > 0)
            left = (own**2 / (own + floors)).sum(axis=1) * weights[due].sum(axis=1) / own.sum(axis=1) ** 2
            self.state["spread"][due] -= np.log(left)  # this much is still in the weights
            logs = (np.log(weights.clip(min=1e-300)) + tops[:, None]).ravel()
        sums = np.cumsum(weights[due], axis=1)
        below = np.floor(sums / sums[:, -1:] * size + numpy_generator(self.stream).random((len(due), 1))).clip(max=size)
        members = (due[:, None] * size + np.arange(size)).ravel()
        copies = np.diff(below, prepend=0).astype(int).ravel()
        gone, parents = members[copies == 0], members.repeat((copies - 1).clip(min=0))
        alive = copies > 0
        means = (tops[due] + np.log(sums[:, -1] / size)).repeat(size)
        self.cargo[members[alive], t.LOG] += means[alive] - logs[members[alive]]
        for array in (*self.walkers, self.state["lineage"].T):
            array[gone] = array[parents]

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Each population's ln scale, and its paths' weights in that scale. Their mean is its estimate."""
        target = self.layout.target
        logs = self.cargo[:, t.LOG] - self.system.s * self.quantity + self.share * target.a * self.magnetization
        tops, weights, spread = self._weighed(np.where(self.system.ended[self.orders] == target.met, logs, -np.inf))
        self.state["spread"] += spread
        return tops, weights * self.cargo[:, t.SIGN].reshape(weights.shape)

    @property
    def orders(self) -> np.ndarray:
        return self.cargo[:, t.ORDER].astype(np.int64)

    @property
    def quantity(self) -> np.ndarray:
        """X at the end."""
        return self._quantity(self.layout.basis.work_levels(self.layout.target.quantity, self.layout.target.time))

    @property
    def magnetization(self) -> np.ndarray:
        return self.cargo[:, -1]

    @property
    def courses(self) -> np.ndarray:
        """From 0 to 1: a mean of n at the start, along the path and at the end, which tells phases apart."""
        time = self.layout.target.time
        mean = (self.cargo[:, t.COURSE] / time + self.orders / 2) / 2 if time else self.orders
        return mean / max(len(self.system.ended) - 1, 1)

    @property
    def _energies(self) -> np.ndarray:
        return self.cargo[:, t.DIAGONAL : -2]

    def _quantity(self, work_levels: np.ndarray) -> np.ndarray:
        return self.cargo[:, t.RUNNING] + self._energies @ work_levels

    def _weighed(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        logs = logs.reshape(len(self.state["spread"]), -1)
        tops = logs.max(axis=1)
        weights = np.exp(logs - np.where(np.isfinite(tops), tops, 0.0)[:, None])
        squares, sums = (weights**2).sum(axis=1), weights.sum(axis=1)
        return tops, weights, np.log(np.maximum(squares * logs.shape[1] / np.maximum(sums, 1.0) ** 2, 1.0))

    @cached_property
    def _work_levels(self) -> np.ndarray:
        return self.layout.basis.work_levels(self.layout.target.quantity, self.guide.grid[1:], before=True)

    @cached_property
    def check_rates(self) -> np.ndarray:
        share, absolute = self.layout.drive_changes(self.guide.grid)
        return absolute / 2 * np.clip(_CHECKS * _SMALL_STRAY / np.maximum(share, 1e-300), _FEWEST_CHECKS, _CHECKS)
