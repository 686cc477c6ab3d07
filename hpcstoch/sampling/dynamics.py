"""From starts to paths."""

import numpy as np

from hpcstoch.kernels.kmc.paths import sample_paths
from hpcstoch.kernels.kmc.spins import sample_spin_paths
from hpcstoch.kernels.kmc.tables import Readings, Walker, Windows
from hpcstoch.kernels.random import LANES
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import Model
from hpcstoch.problem.quantities import Count, Integral, Quantity, Work
from hpcstoch.sampling.channels import classify, rate_bounds
from hpcstoch.sampling.layout import integral_layout, model_energy, totals
from hpcstoch.sampling.sample import Sample
from hpcstoch.sampling.spins import as_spins
from hpcstoch.sampling.streams import branches
from hpcstoch.sampling.windows import cut_time, level_ranges, power_series

# What a listed jump costs beyond a direct one, in direct attempts of the general kernel and of that for two states.
_LISTED_JUMP, _LISTED_SPIN_JUMP = 8.0, 16.0


class Dynamics:
    """The tables of one model on one lattice, for paths that are read at `times` and add up `quantities`."""

    def __init__(
        self, lattice: Lattice, model: Model, times: tuple[float, ...], quantities: tuple[Quantity, ...]
    ) -> None:
        self._model, self._times, self._quantities = model, np.array(times, float), quantities
        self._counts = [quantity for quantity in quantities if isinstance(quantity, Count)]
        self._integrands = [quantity for quantity in quantities if isinstance(quantity, Integral)]
        self._energy = model_energy(lattice, model)
        self._driven = self._energy._replace(sites=self._energy.sites[1:], edges=self._energy.edges[1:])
        self._integrals = integral_layout(lattice, model.d, self._integrands)

        curves = model.curves
        reach = np.array([[1.0, 1.0], *([curve.extremes().min(), curve.extremes().max()] for curve in curves)])
        classes = classify(lattice, model, self._energy, reach, [count.name for count in self._counts])
        self._channels = channels = classes.channels
        swings = abs(model.fixed_beta) * np.abs(channels.changes).max(axis=0)
        swings[classes.jump_parts] += 2 / np.maximum(np.ptp(reach, axis=1), 1e-300)[classes.jump_parts]
        fastest = rate_bounds(model, classes, reach, reach[None]).max()
        ends = cut_time(model, times, swings[1:], fastest * len(channels.moves))
        lower, upper = rate_bounds(model, classes, reach, level_ranges(curves, ends))
        self._windows = Windows(ends, np.searchsorted(ends, times), power_series(curves, ends), reach, lower, upper)
        self._spins = as_spins(model, self._energy, quantities)
        ceilings = upper.max(axis=1) if self._spins is None else self._spins.rate
        self._attempts = len(channels.moves) * float(np.sum(np.diff(ends) * ceilings))  # in one direct path
        self._walker = self._new_walker(lattice.size)

    def lists_pay(self, sample: Sample) -> bool:
        """Whether paths like these are quicker rejection-free."""
        upkeep = (_LISTED_JUMP if self._spins is None else _LISTED_SPIN_JUMP) * sample.jumps / len(sample.occupation)
        return upkeep + len(self._channels.moves) / 2 < self._attempts

    def run(self, starts: np.ndarray, stream: np.ndarray, listed: bool = True, with_states: bool = False) -> Sample:
        """One path from each of `starts`, (paths, sites). Their distribution does not depend on `listed`."""
        walker, shape = self._walker, (len(starts), len(self._times))
        readings = Readings(
            np.empty((shape[0] * with_states, shape[1], len(walker.states)), np.uint8),
            *(np.empty(shape + a.shape) for a in (walker.occupation, walker.energy, walker.integrand, walker.counts)),
        )
        if listed or self._spins is None:
            tables = (self._channels, self._energy, self._integrals, self._windows)
            jumps = sample_paths(*tables, walker, starts, listed, stream, readings)
        else:
            jumps = sample_spin_paths(self._spins, self._windows, starts, branches(stream, LANES), readings)
        quantities: dict[Quantity, np.ndarray] = {c: readings.counts[..., i] for i, c in enumerate(self._counts)}
        for index, integral in enumerate(self._integrands):
            quantities[integral] = readings.integrand[..., index, 0] * self._times - readings.integrand[..., index, 1]
        if Work() in self._quantities:
            quantities[Work()] = self._work(starts, readings.energy[:, :, 1:])
        magnetization = (readings.occupation * np.array(self._model.values)).sum(axis=2)
        return Sample(readings.occupation, magnetization, quantities, readings.states, jumps)

    def _work(self, starts: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """∫ E_c dλ_c by parts: E_c(0)·[λ_c(t) − λ_c(0−)] + Σ_jumps ΔE_c·[λ_c(t) − λ_c(jump)], summed over curves."""
        work, initial = np.zeros(sums.shape[:2]), totals(self._driven, starts)
        for part, curve in enumerate(self._model.curves):
            now = curve(self._times)
            work += initial[:, part, None] * (now - curve.initial) + (sums[..., part, 0] * now - sums[..., part, 1])
        return work

    def _new_walker(self, size: int) -> Walker:
        channels, (classes, parts), d = len(self._channels.moves), self._channels.changes.shape, self._model.d
        return Walker(
            states=np.zeros(size, np.uint8),
            occupation=np.zeros(d, np.int64),
            code=np.zeros(channels, np.uint32),
            integral_code=np.zeros(len(self._integrals.owner), np.uint32),
            local=np.zeros((size * self._channels.needs_local, parts, d)),
            members=np.empty((classes, channels), np.uint32),
            size=np.zeros(classes, np.uint32),
            position=np.zeros(channels, np.uint32),
            cumulative=np.zeros(classes),
            energy=np.zeros((parts, 2)),
            integrand=np.zeros((len(self._integrands), 2)),
            counts=np.zeros(len(self._counts)),
        )
