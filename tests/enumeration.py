"""A plain reference for small systems: every configuration, dense matrices and SciPy's integrator.

It shares no code with the solvers. It is good to about 1e-10, and quick up to a few hundred configurations.
"""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import eig, expm

from hpcstoch.model.model import ACTIVITY, ENTROPY, HEAT
from hpcstoch.model.quantities import AllIn, Count, Integral, Pin, SiteChanges, Threshold, Work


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
        start = getattr(self.process.start, "origin", self.process.start)
        if hasattr(start, "probabilities"):
            table = np.broadcast_to(start.probabilities, (self.lattice.size, self.model.d))
            weights = table[np.arange(self.lattice.size), self.states].prod(axis=1)
        else:
            energy = self.energy(0.0, before=True)
            beta = self.model.betas(0.0, before=True)[0] if start.beta is None else start.beta
            weights = np.exp(-beta * (energy - energy.min()).round(13))
        if start is not self.process.start:
            limit = expm(self.generator(-1.0))
            for _ in range(60):
                limit = limit @ limit
                limit /= limit.sum(axis=0)
            weights = limit @ weights
        return weights / weights.sum()

    def jumps(self, t, quantity=None):
        """Sources, targets, rates and increments of all jumps."""
        count = quantity.name if isinstance(quantity, Count) else None
        energy, rates, found = self.energy(t), {jump: jump.rate(t) for jump in self.model.jumps}, []
        rules = np.zeros((len(self.states),) * 2)
        for jump, place, sources, targets in self._jumps if count == ENTROPY else ():
            rules[targets, sources] += rates[jump][place % len(rates[jump])]
        for jump, place, sources, targets in self._jumps:
            rate, entropy = rates[jump][place % len(rates[jump])], 0.0
            if count == ENTROPY and rate > 0:
                entropy = np.log(rules[targets, sources] / rules[sources, targets])
            ones = np.ones(len(sources))
            found.append((sources, targets, rate * ones, (jump.increment(count) + entropy) * ones))
        if self.model.thermal is not None:
            sources, targets = self._neighbours
            betas = np.broadcast_to(self.model.betas(t), self.lattice.size)
            uphill = betas[(self.states[sources] != self.states[targets]).argmax(axis=1)]
            uphill = uphill * (energy[targets] - energy[sources]).round(14)
            increment = -uphill if count == ENTROPY else float(count == ACTIVITY)
            found.append(np.broadcast_arrays(sources, targets, self.model.thermal.rates(uphill), increment))
        sources, targets, rate, increment = map(np.concatenate, zip(*found, strict=True))
        if count == HEAT:
            increment = energy[targets] - energy[sources]
        if count and quantity.sites is not None:
            increment = increment * (self.states[sources] != self.states[targets])[:, quantity.sites].any(axis=1)
        return sources, targets, rate, increment

    def alive(self, until):
        """The configurations that are not the event."""
        match until:
            case Pin(site, state):
                return self.states[:, site] != state
            case AllIn(state):
                return (self.states != state).any(axis=1)
            case Threshold(m, at_least):
                return self.magnetization < m if at_least else self.magnetization > m
        return np.ones(len(self.states), bool)

    def generator(self, t, quantity=None, s=0.0, order=0, until=None):
        """L[to, from] at time t for paths weighted by e^{−sX} and ended by an event, or (−∂/∂s)^order of it."""
        return self.generators(t, quantity, s, order, until)[-1]

    def generators(self, t, quantity, s, order, until):
        """Those of all orders up to this one."""
        sources, targets, rate, increment = self.jumps(t, quantity)
        matrices = np.zeros((1 + order, len(self.states), len(self.states)), type(s + 0.0))
        arrives = self.alive(until)[targets]
        if isinstance(until, SiteChanges):
            arrives = self.states[sources, until.site] == self.states[targets, until.site]
        for n, matrix in enumerate(matrices):
            np.add.at(matrix, (targets, sources), arrives * rate * np.exp(-s * increment) * increment**n)
        speed = self._zero()
        if isinstance(quantity, Work):
            speed = self.power(t)
            if quantity.reduced:
                bath, beta = self.model.beta, self.model.betas(t)[0]
                cooling = bath.parameter.amplitude[0] * bath.parameter.curve.slope(t)
                speed = beta * speed + self.energy(t) * cooling * (-(beta**2) if bath.is_temperature else 1)
        if isinstance(quantity, Integral):
            speed = self._on(quantity.places, quantity.table).sum(axis=1)
        matrices[0] -= np.diag(np.bincount(sources, rate, len(speed)) + s * speed)
        matrices[1:2] += np.diag(speed)
        return matrices

    def evolve(self, times, quantity=None, s=0.0):
        """Q(z, t) = ⟨e^{−sX}; z at t⟩, shape (times, configurations)."""
        return self.moments(times, quantity, s)[:, 0]

    def moments(self, times, quantity=None, s=0.0, order=0, until=None, earlier=None, since=0.0):
        """⟨Xⁿ·e^{−sX}; z at t⟩ for n up to `order`, shape (times, 1 + order, configurations)."""
        q, now, found = np.zeros((1 + order, len(self.states)), type(s + 0.0)), 0.0, {}
        q[0] = self.start() * self.alive(until)

        def leibniz(factors, q):
            return np.array([sum(math.comb(n, j) * factors[j] @ q[n - j] for j in range(n + 1)) for n in range(len(q))])

        for stop in sorted({*times, *(t for t in (since, *self.model.breaks()) if t <= max(times))}):
            if stop > now and q.any():
                last = np.nextafter(stop, 0)

                def slope(t, q, last=last):
                    matrices = self.generators(min(t, last), quantity, s, order, until)
                    return leibniz(matrices, q.reshape(1 + order, -1)).ravel()

                least = np.abs(q[0]).min() or (1e-3 if order else 1e-8) * np.abs(q).max()
                q = solve_ivp(slope, (now, stop), q.ravel(), "DOP853", rtol=1e-12, atol=1e-14 * least).y[:, -1]
                q = q.reshape(1 + order, -1)
            if isinstance(quantity, Work):
                after, before = (
                    self.energy(stop, side) * (self.model.betas(stop, side)[0] if quantity.reduced else 1)
                    for side in (False, True)
                )
                q = leibniz([np.diag((after - before) ** n * np.exp(-s * (after - before))) for n in range(len(q))], q)
            if earlier is not None and stop == since:
                q = q * ~self.alive(earlier)
            now, found[stop] = stop, q
        return np.array([found[t] for t in times])

    def weights(self, a=0.0, pins=()):
        """e^{aM} on the configurations that agree with all pins, and 0 on the others."""
        weights = np.exp(a * self.magnetization)
        for pin in pins:
            weights = weights * (self.states[:, pin.site] == pin.state)
        return weights

    def sums(self, evolution):
        """The sums of an `Evolution` with the powers of X, shape (times, 1 + order, probes)."""
        tilt = evolution.tilt
        q = self.moments(evolution.times, tilt.quantity, tilt.s, tilt.order, tilt.until, tilt.earlier, tilt.since)
        return q @ np.array([self.weights(p.a, p.pins) for p in evolution.probes]).T

    def log_sums(self, evolution):
        """The complex `log_sum` of an `Evolution`, shape (times, probes)."""
        with np.errstate(divide="ignore"):
            return np.log(self.sums(evolution)[:, 0] + 0j)

    def cumulants(self, evolution):
        """The `cumulants` of an `Evolution`, shape (times, probes, order)."""
        sums, found = np.moveaxis(self.sums(evolution), 1, 0), []
        for n in range(1, len(sums)):
            lower = sum(math.comb(n - 1, j - 1) * found[j - 1] * sums[n - j] for j in range(1, n))
            found.append((sums[n] - lower) / sums[0])
        return np.stack(found, axis=-1)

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
