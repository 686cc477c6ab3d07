"""A plain reference for small systems: every configuration, dense matrices and SciPy's integrator.

It shares no code with the solvers. It is good to about 1e-10, and quick up to a few hundred configurations.
"""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import eig

from hpcstoch.problem.model import ACTIVITY
from hpcstoch.problem.quantities import Count, Integral, Work


class Enumeration:
    """`states` (configurations, sites) holds state indices, site 0 varying slowest; `magnetization` is M of each."""

    def __init__(self, process):
        self.process, self.lattice, self.model = process, process.lattice, process.model
        self.states = np.array(list(itertools.product(range(self.model.d), repeat=self.lattice.size)))
        self.values = np.array(self.model.values)[self.states]
        self.magnetization = self.values.sum(axis=1)
        self._energy_terms = [(term.strength, self._on(term.places, term.table)) for term in self.model.energy]
        self._jumps = []  # (jump, place number, sources, targets)
        for jump in self.model.jumps:
            for place, sites in enumerate(jump.places.on(self.lattice)):
                sources = np.flatnonzero((self.states[:, sites] == jump.before).all(axis=1))
                self._jumps.append((jump, place, sources, self._changed(sources, sites, jump.after)))
        self._neighbours = np.nonzero((self.states[:, None] != self.states).sum(axis=2) == 1)

    def energy(self, t, before=False):
        return sum(((strength(t, before) * table).sum(axis=1) for strength, table in self._energy_terms), self._zero())

    def power(self, t):
        """∂E/∂t of each configuration."""
        driven = [(p, table) for p, table in self._energy_terms if p.curve is not None]
        return sum(((p.amplitude * p.curve.slope(t) * table).sum(axis=1) for p, table in driven), self._zero())

    def start(self):
        start = self.process.start
        if hasattr(start, "probabilities"):
            table = np.broadcast_to(start.probabilities, (self.lattice.size, self.model.d))
            weights = table[np.arange(self.lattice.size), self.states].prod(axis=1)
        else:
            logs = -(self.model.beta if start.beta is None else start.beta) * self.energy(0.0, before=True)
            weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    def generator(self, t, quantity=None, s=0.0):
        """L[to, from] at time t, for paths weighted by e^{−sX}."""
        matrix = np.zeros((len(self.states),) * 2, type(s + 0.0))
        diagonal = np.zeros(len(self.states), matrix.dtype)
        count = quantity.name if isinstance(quantity, Count) else None
        rates = {jump: jump.rate(t) for jump in self.model.jumps}
        for jump, place, sources, targets in self._jumps:
            rate = rates[jump][place % len(rates[jump])]
            matrix[targets, sources] += rate * np.exp(-s * jump.increment(count))
            diagonal[sources] -= rate
        if self.model.thermal is not None:
            sources, targets = self._neighbours
            energy = self.energy(t)
            rate = self.model.thermal.rates(self.model.beta * (energy[targets] - energy[sources]))
            matrix[targets, sources] += rate * np.exp(-s * (count == ACTIVITY))
            diagonal -= np.bincount(sources, rate, len(diagonal))
        if isinstance(quantity, Work):
            diagonal -= s * self.power(t)
        if isinstance(quantity, Integral):
            diagonal -= s * self._on(quantity.places, quantity.table).sum(axis=1)
        return matrix + np.diag(diagonal)

    def evolve(self, times, quantity=None, s=0.0):
        """Q(z, t) = ⟨e^{−sX}; z at t⟩, shape (times, configurations)."""
        q, now, found = self.start().astype(type(s + 0.0)), 0.0, {}
        for stop in sorted({*times, *(t for t in self.model.breaks() if t <= max(times))}):
            if stop > now:
                last = np.nextafter(stop, 0)

                def slope(t, q, last=last):
                    return self.generator(min(t, last), quantity, s) @ q

                least = np.abs(q).min() or 1e-8 * np.abs(q).max()
                q = solve_ivp(slope, (now, stop), q, "DOP853", rtol=1e-12, atol=1e-14 * least).y[:, -1]
            if isinstance(quantity, Work):
                q = q * np.exp(-s * (self.energy(stop) - self.energy(stop, before=True)))
            now, found[stop] = stop, q
        return np.array([found[t] for t in times])

    def weights(self, a=0.0, pins=()):
        """e^{aM} on the configurations that agree with all pins, and 0 on the others."""
        weights = np.exp(a * self.magnetization)
        for pin in pins:
            weights = weights * (self.states[:, pin.site] == pin.state)
        return weights

    def log_sums(self, evolution):
        """The complex `log_sum` of an `Evolution`, shape (times, probes)."""
        q = self.evolve(evolution.times, evolution.tilt.quantity, evolution.tilt.s)
        with np.errstate(divide="ignore"):
            return np.log(q @ np.array([self.weights(p.a, p.pins) for p in evolution.probes]).T + 0j)

    def long_time(self, quantity, s):
        """θ(s), −θ′(s) and the profile, from the leading eigenvectors on the configurations that the start reaches."""
        end = self.model.breaks()[-1]
        matrix, reached = self.generator(end, quantity, s), self.start() > 0
        for _ in self.states:
            reached |= (matrix[:, reached] != 0).any(axis=1)
        inside = np.ix_(reached, reached)
        values, left, right = eig(matrix[inside], left=True)
        best = values.real.argmax()
        left, right = left[:, best].real, right[:, best].real
        derivative = self.generator(end, quantity, s + 1e-30j).imag[inside] / 1e-30
        overlap = left @ right
        return values[best].real, -left @ derivative @ right / overlap, left * right @ self.values[reached] / overlap

    def _zero(self):
        return np.zeros(len(self.states))

    def _on(self, places, table):
        """A local table's value at each place, shape (configurations, places)."""
        return table[tuple(np.moveaxis(self.states[:, places.on(self.lattice)], -1, 0))]

    def _changed(self, sources, sites, after):
        states = self.states[sources]
        states[:, sites] = after
        return np.ravel_multi_index(states.T, (self.model.d,) * self.lattice.size)
