"""A plain reference for small systems: every configuration, dense matrices and SciPy's integrator.

It shares no code with the solvers. It is good to about 1e-10, and quick up to a few hundred configurations.
"""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import eig, expm
from scipy.special import expit

from hpcstoch.model.model import Bath
from hpcstoch.model.quantities import (
    ENERGY,
    MAGNETIZATION,
    AllIn,
    Count,
    Integral,
    LargestCluster,
    Pin,
    Seen,
    SiteChanges,
    Threshold,
    Work,
)
from hpcstoch.model.rule import ENTROPY, HEAT
from hpcstoch.operators.path_weight import Excess


class Enumeration:
    """`states` (configurations, sites) holds state indices, site 0 varying slowest; `magnetization` is M of each."""

    def __init__(self, process):
        self.process, self.lattice, self.model = process, process.lattice, process.model
        self.states = np.array(list(itertools.product(range(self.model.d), repeat=self.lattice.size)))
        self.values = np.array(self.model.values)[self.states]
        self.magnetization = self.values.sum(axis=1)
        self._next_to = [set() for _ in range(self.lattice.size)]
        for first, second in self.lattice.edges.tolist():
            self._next_to[second].add(first)
            if not self.lattice.directed:
                self._next_to[first].add(second)
        self._terms = {}
        self._jumps = [  # (rule, place number, sites, sources, targets, constraint)
            (rule, place, sites, *self._allowed(rule, sites))
            for rule in self.model.rules
            for place, sites in enumerate(rule.places.on(self.lattice))
        ]

    def _allowed(self, rule, sites):
        """The configurations from which a rule jumps at a place, those that it leads to, and its constraint."""
        here = self.states[:, sites]
        there = here + np.subtract(rule.after, rule.before)
        factor = ((there >= 0) & (there < self.model.d)).all(axis=1).astype(float)
        if not rule.propensities:
            factor *= (here == rule.before).all(axis=1)
        for n, propensity in zip(here.T, rule.propensities, strict=False):
            factor *= propensity(n)
        for constraint in rule.neighbours:
            centres = sites if constraint.around is None else sites[list(constraint.around)]
            others = sorted(set().union(*(self._next_to[site] for site in centres)) - set(sites))
            n = np.isin(self.states[:, others], constraint.states).sum(axis=1)
            factor *= np.take(constraint.factors, n, mode="clip")
        sources = np.flatnonzero(factor)
        return sources, self._changed(sources, sites, there[sources]), factor[sources]

    def quantity(self, of, t=0.0, before=False):
        """The value of a quantity in each configuration."""
        if of == MAGNETIZATION:
            return self.magnetization
        if isinstance(of, LargestCluster):
            return np.array([self._largest(set(np.flatnonzero(row == of.state))) for row in self.states], float)
        terms = self.model.energy if of == ENERGY else of
        return sum(((term.strength(t, before) * self._on(term)).sum(axis=1) for term in terms), self._zero())

    def _largest(self, sites):
        clusters = {site: {site} for site in sites}
        for first, second in self.lattice.edges.tolist():
            if first in sites and second in sites:
                joined = clusters[first] | clusters[second]
                clusters |= dict.fromkeys(joined, joined)
        return max(map(len, clusters.values()), default=0)

    def energy(self, t, before=False):
        return self.quantity(ENERGY, t, before)

    def power(self, t):
        """∂E/∂t of each configuration."""
        drives = [(drive, self._on(term)) for term in self.model.energy for drive in term.strength.drives]
        return sum(((d.amplitude * d.curve.slope(t) * table).sum(axis=1) for d, table in drives), self._zero())

    def start(self):
        start = getattr(self.process.start, "origin", self.process.start)
        if hasattr(start, "probabilities"):
            table = np.broadcast_to(start.probabilities, (self.lattice.size, self.model.d))
            weights = table[np.arange(self.lattice.size), self.states].prod(axis=1)
        else:
            energy = self.energy(0.0, before=True)
            beta = self.model.betas(0.0, before=True)[0] if start.beta is None else start.beta
            weights = np.exp(-beta * (energy - energy.min()).round(13))
        for state, number in enumerate(start.numbers or ()):
            weights = weights * ((self.states == state).sum(axis=1) == number)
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
        energy, found, baths = self.energy(t), [], []
        beta = self.model.beta
        bath = np.broadcast_to(beta.parameter(t) if isinstance(beta, Bath) else beta, self.lattice.size)
        amplitudes = {id(rule): (rule.rate(t), rule.force(t) if rule.force else [0.0]) for rule in self.model.rules}
        for rule, place, sites, sources, targets, factor in self._jumps:
            amplitude, force = (values[place % len(values)] for values in amplitudes[id(rule)])
            rate = amplitude * factor
            if rule.acceptance:
                own = bath[sites[np.not_equal(rule.before, rule.after)]].mean()
                uphill = (beta.betas(own) if isinstance(beta, Bath) else own) * (
                    energy[targets] - energy[sources] - force
                ).round(14)
                rate = rate * (expit(-uphill) if rule.acceptance == "glauber" else np.exp(-uphill.clip(min=0)))
            found.append((sources, targets, rate, np.full(len(sources), rule.increment(count))))
            baths.append((rule.acceptance, frozenset(sites.tolist()), force))
        if count == ENTROPY:  # rules of the same sites, acceptance and force are one bath
            rates = {bath: np.zeros((len(self.states),) * 2) for bath in baths}
            for bath, (sources, targets, rate, _) in zip(baths, found, strict=True):
                rates[bath][targets, sources] += rate
            for (*alike, force), (sources, targets, rate, increment) in zip(baths, found, strict=True):
                if rate.any():
                    increment += np.log(
                        rates[*alike, force][targets, sources] / rates[*alike, -force][sources, targets]
                    )
        nothing = (np.zeros(0, int),) * 2 + (np.zeros(0),) * 2
        sources, targets, rate, increment = map(np.concatenate, zip(nothing, *found, strict=True))
        if count == HEAT:
            increment = energy[targets] - energy[sources]
        if count and quantity.sites is not None:
            increment = increment * (self.states[sources] != self.states[targets])[:, quantity.sites].any(axis=1)
        return sources, targets, rate, increment

    def alive(self, until, t=0.0):
        """The configurations that are not the event."""
        match until:
            case Pin(site, state):
                return self.states[:, site] != state
            case AllIn(state):
                return (self.states != state).any(axis=1)
            case Threshold(of, level, at_least):
                values = self.quantity(of, t).round(12)
                return values < level if at_least else values > level
        return np.ones(len(self.states), bool)

    def factor(self, factor, t):
        """The weight of each configuration."""
        match factor:
            case Seen(site, likelihood):
                return np.take(likelihood, self.states[:, site], mode="clip")
            case Excess(of, floor):
                return self.quantity(of, t) - floor
        return 1.0 * ~self.alive(factor, t)

    def generator(self, t, quantity=None, s=0.0, order=0, until=None):
        """L[to, from] at time t for paths weighted by e^{−sX} and ended by an event, or (−∂/∂s)^order of it."""
        return self.generators(t, quantity, s, order, until)[-1]

    def generators(self, t, quantity, s, order, until):
        """Those of all orders up to this one."""
        sources, targets, rate, increment = self.jumps(t, quantity)
        matrices = np.zeros((1 + order, len(self.states), len(self.states)), type(s + 0.0))
        arrives = self.alive(until, t)[targets]
        if isinstance(until, SiteChanges):
            arrives = self.states[sources, until.site] == self.states[targets, until.site]
        for n, matrix in enumerate(matrices):
            np.add.at(matrix, (targets, sources), arrives * rate * np.exp(-s * increment) * increment**n)
        speed = self._zero()
        if isinstance(quantity, Work):
            speed = self.power(t)
            if quantity.reduced:
                bath, beta = self.model.beta, self.model.betas(t)[0]
                cooling = sum(drive.amplitude[0] * drive.curve.slope(t) for drive in bath.parameter.drives)
                speed = beta * speed + self.energy(t) * cooling * (-(beta**2) if bath.is_temperature else 1)
        if isinstance(quantity, Integral):
            speed = self.quantity(quantity.of, t)
        matrices[0] -= np.diag(np.bincount(sources, rate, len(speed)) + s * speed)
        matrices[1:2] += np.diag(speed)
        return matrices

    def evolve(self, times, quantity=None, s=0.0):
        """Q(z, t) = ⟨e^{−sX}; z at t⟩, shape (times, configurations)."""
        return self.moments(times, quantity, s)[:, 0]

    def moments(self, times, quantity=None, s=0.0, order=0, until=None, inserted=()):
        """⟨Xⁿ·e^{−sX}; z at t⟩ for n up to `order`, shape (times, 1 + order, configurations)."""
        q, now, found = np.zeros((1 + order, len(self.states)), type(s + 0.0)), 0.0, {}
        q[0] = self.start() * self.alive(until)

        def leibniz(factors, q):
            return np.array([sum(math.comb(n, j) * factors[j] @ q[n - j] for j in range(n + 1)) for n in range(len(q))])

        for stop in sorted(
            {*times, *(t for t in (*(when for when, _ in inserted), *self.model.breaks()) if t <= max(times))}
        ):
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
            for factor in (factor for when, factor in inserted if when == stop):
                q = q * self.factor(factor, stop)
            now, found[stop] = stop, q
        return np.array([found[t] for t in times])

    def weights(self, a=0.0, pins=(), of=MAGNETIZATION, factors=(), t=0.0):
        """e^{aX} times the factors on the configurations that agree with all pins, and 0 on the others."""
        weights = np.exp(a * self.quantity(of, t))
        for factor in (*pins, *factors):
            weights = weights * self.factor(factor, t)
        return weights

    def foreseen(self, tilt, t):
        """The mean of the factors that are inserted after t, from each configuration at t."""
        later = [(when, factor) for when, factor in tilt.inserted if when > t and tilt.foresight]
        weights = np.ones(len(self.states))
        end = max((when for when, _ in later), default=t)
        stops = sorted({t, *(when for when, _ in later), *(stop for stop in self.model.breaks() if t < stop < end)})
        for begin, stop in reversed(list(itertools.pairwise(stops))):
            for factor in (factor for when, factor in later if when == stop):
                weights = weights * self.factor(factor, stop)

            def slope(t, weights, begin=begin, last=np.nextafter(stop, 0)):  # noqa: B008
                return -weights @ self.generator(min(max(t, begin), last))

            weights = solve_ivp(slope, (stop, begin), weights, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
        return weights

    def sums(self, evolution):
        """The sums of an `Evolution` with the powers of X, shape (times, 1 + order, probes)."""
        tilt, sums = evolution.tilt, []
        moments = self.moments(evolution.times, tilt.quantity, tilt.s, tilt.order, tilt.until, tilt.inserted)
        for t, q in zip(evolution.times, moments, strict=True):
            weights = [self.weights(p.a, p.pins, p.of, p.factors, t) for p in evolution.probes]
            sums.append(q * self.foreseen(tilt, t) @ np.array(weights).T)
        return np.array(sums)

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

    def _on(self, term):
        """A term's table at each of its places, shape (configurations, places)."""
        if term not in self._terms:
            states = np.moveaxis(self.states[:, term.places.on(self.lattice)], -1, 0)
            self._terms[term] = term.tabulated(self.model.d)[tuple(states)]
        return self._terms[term]

    def _changed(self, sources, sites, after):
        states = self.states[sources]
        states[:, sites] = after
        return np.ravel_multi_index(states.T, (self.model.d,) * self.lattice.size)
