"""From starts to paths."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import Count, Event, Integral, Quantity, Work
from hpcstoch.montecarlo.plain.channels import classify
from hpcstoch.montecarlo.plain.kernels.attempts import GROUPS
from hpcstoch.montecarlo.plain.kernels.paths import sample_paths
from hpcstoch.montecarlo.plain.kernels.spins import sample_spin_paths
from hpcstoch.montecarlo.plain.kernels.tables import ANY, Legs, PathTables, Readings, Walker
from hpcstoch.montecarlo.plain.layout import energy_layout, event_tables, integral_layout, tally_tables, totals
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.plain.spins import as_spins
from hpcstoch.montecarlo.plain.windows import make_windows
from hpcstoch.montecarlo.streams import branches
from hpcstoch.operators.basis import Basis

# Effort is counted in direct attempts, of about 4 ns. These are those of a jump, and of setting up each channel.
_LISTED_JUMP, _LISTED_CHANNEL = 20.0, 1.5
_DIRECT_JUMP, _DIRECT_CHANNEL = 10.0, 0.5  # but the kernel for two states has neither
FOREVER = 1e100  # the last record time of paths that only an event can end


class Dynamics:
    """The tables of one model on one lattice, for paths that are read at `times`.

    They add up `quantities` and watch for `events`, of which the first ends a path if `stopping`. `scored` paths also
    give their response to a change of the drive.
    """

    def __init__(
        self,
        lattice: Lattice,
        model: Model,
        times: Sequence[float] | np.ndarray,
        quantities: tuple[Quantity, ...] = (),
        events: tuple[Event, ...] = (),
        *,
        stopping: bool = False,
        scored: bool = False,
    ) -> None:
        self._basis = basis = Basis(model)
        self.times, self._events, self._scored = np.array(times, float), events, scored
        self._works = {q: self._levels_of(q, None, self.times[None]) for q in quantities if isinstance(q, Work)}
        self._tallied = [
            q for q in quantities if isinstance(q, Count) or (isinstance(q, Work) and (q.reduced or scored))
        ]
        self._integrands = [quantity for quantity in quantities if isinstance(quantity, Integral)]
        energy, tallies = energy_layout(lattice, *basis.energy), tally_tables(lattice, basis, self._tallied)
        reach = np.array([[1.0, 1.0], *([curve.extremes().min(), curve.extremes().max()] for curve in basis.curves)])
        classes = classify(lattice, basis, energy, reach, tallies.need_energy)
        integrals = integral_layout(lattice, model.d, self._integrands)
        watched = event_tables(lattice, model, events, len(times), stopping)
        windows = make_windows(basis, classes, reach, self.times, scored)
        self.system = PathTables(classes.channels, energy, integrals, tallies, watched, windows)
        self._spins = None if events or scored else as_spins(basis, energy, quantities, windows)
        ceilings = windows.ceiling if self._spins is None else self._spins.rate
        self._attempts = len(classes.channels.moves) * float(np.sum(np.diff(windows.times) * ceilings))  # if direct
        self._walker = self._new_walker(lattice.size)
        self.extra_readings = self._walker.marks.size + self._walker.slopes.size  # of one path at one time

    def lists_pay(self, sample: Sample) -> bool:
        """Whether paths like these are quicker rejection-free."""
        return self.effort(sample, listed=True) < self.effort(sample, listed=False)

    def effort(self, sample: Sample, listed: bool | None = None) -> float:
        """Of one path like these, in direct attempts; by default with the quicker method."""
        jumps, channels = sample.jumps / len(sample.starts), len(self._walker.code)
        upkeep = _LISTED_JUMP * jumps + _LISTED_CHANNEL * channels
        direct = self._attempts + (_DIRECT_JUMP * jumps + _DIRECT_CHANNEL * channels) * (self._spins is None)
        return min(upkeep, direct) if listed is None else upkeep if listed else direct

    def run(
        self,
        starts: np.ndarray,
        stream: np.ndarray,
        listed: bool = True,
        with_states: bool = False,
        *,
        since: np.ndarray | None = None,
        until: np.ndarray | None = None,
        most_attempts: int = 0,
    ) -> Sample:
        """One path from each of `starts`, (paths, sites). Their distribution does not depend on `listed`.

        Each runs from its time in `since`, or else from just before 0, to its time in `until` or to the last record.
        It ends sooner if it has made `most_attempts`. A path that is taken up again loses nothing: it has no memory.
        """
        walker, count, shape = self._walker, len(starts), (len(starts), len(self.times))
        fields = (getattr(walker, name) for name in Readings._fields[1:])
        states = np.empty((count * with_states, shape[1], len(walker.states)), np.uint8)
        out = Readings(states, *(np.empty(shape + a.shape, bool if a.dtype == bool else float) for a in fields))
        began = np.zeros(count) if since is None else np.array(since, float)
        ended = np.full(count, self.times[-1]) if until is None else np.array(until, float)
        listed = listed and not self._scored
        streams = stream[:0] if listed else branches(stream, GROUPS)
        if listed or self._spins is None or since is not None or until is not None or most_attempts:
            legs = Legs(starts, began, ended, most_attempts)
            jumps = sample_paths(self.system, walker, legs, listed, stream, streams, out)
        else:
            jumps = sample_spin_paths(self._spins, self.system.windows, starts, streams, out)
        whole = since is None and (ended == self.times[-1]).all()
        t = self.times[None] if whole else np.clip(self.times, began[:, None], ended[:, None])
        quantities: dict[Quantity, np.ndarray] = {q: out.tallies[..., i] for i, q in enumerate(self._tallied)}
        for index, integral in enumerate(self._integrands):  # by parts
            final, timed = out.integrand[..., index, 0], out.integrand[..., index, 1]
            quantities[integral] = final * t - timed
        for work, levels in self._works.items():
            levels = levels if whole else self._levels_of(work, since, t)
            quantities[work] = self._work(work, starts, *levels, out)
        return Sample(
            times=self.times,
            starts=starts,
            ended=ended,
            occupation=out.occupation,
            magnetization=np.einsum("pts,s->pt", out.occupation, self._basis.model.values),
            states=out.states,
            quantities=quantities,
            passage={event: out.passage[..., index] for index, event in enumerate(self._events)},
            marks=dict(zip(self._events, out.marks.transpose(2, 0, 1, 3), strict=False)),
            slopes=dict(zip([None, *self._tallied], out.slopes.transpose(2, 0, 1, 3, 4, 5), strict=False)),
            jumps=jumps,
        )

    def _work(self, work: Work, starts: np.ndarray, then: np.ndarray, now: np.ndarray, out: Readings) -> np.ndarray:
        """∫ E_c du_c by parts: E_c(start)·[u_c(t) − u_c(start)] + Σ_jumps ΔE_c·[u_c(t) − u_c(jump)], summed over c."""
        parts, energy = slice(0 if work.reduced else 1, None), self.system.energy
        initial = totals(energy._replace(sites=energy.sites[parts], edges=energy.edges[parts]), starts)[:, None]
        sums = out.energy[:, :, parts]
        at_jumps = out.tallies[..., self._tallied.index(work)] if work.reduced else np.einsum("ptc->pt", sums[..., 1])
        return np.einsum("ptc->pt", initial * (now - then) + sums[..., 0] * now) - at_jumps

    def _levels_of(self, work: Work, since: np.ndarray | None, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The u_c at the start of each leg and at the times t."""
        then = self._basis.work_levels(work, 0.0 if since is None else since[:, None], before=since is None)
        return then[..., 0 if work.reduced else 1 :], self._basis.work_levels(work, t)[..., 0 if work.reduced else 1 :]

    def _new_walker(self, size: int) -> Walker:
        system, model = self.system, self._basis.model
        channels, (classes, parts), tallies = len(system.channels.moves), system.channels.changes.shape, self._tallied
        return Walker(
            states=np.zeros(size, np.uint8),
            occupation=np.zeros(model.d, np.int64),
            code=np.zeros(channels, np.uint32),
            integral_code=np.zeros(len(system.integrals.owner), np.uint32),
            local=np.zeros((size * system.channels.needs_local, parts, model.d)),
            members=np.empty((classes, channels), np.uint32),
            size=np.zeros(classes, np.uint32),
            kind=np.zeros(channels, np.uint16),
            position=np.zeros(channels, np.uint32),
            cumulative=np.zeros(classes),
            energy=np.zeros((parts, 2)),
            integrand=np.zeros((len(self._integrands), 2)),
            tallies=np.zeros(len(tallies)),
            change=np.zeros(parts),
            levels=np.ones(parts),
            passage=np.zeros(len(self._events)),
            marks=np.zeros((len(self._events) * (system.events.site != ANY).any(), size), bool),
            slopes=np.zeros(((1 + len(tallies)) * self._scored, len(model.breaks()), parts, 2)),
        )
