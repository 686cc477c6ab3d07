"""The master equation of any small process, written out rule by rule. It shares no code with the walker."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

from hpcstoch.model.rule import accepted


class MasterEquation:
    """On all configurations with states below `cap`; site 0 varies slowest."""

    def __init__(self, lattice, model, cap=None):
        self.lattice = lattice
        self.model = model
        self.d = cap or model.d
        self.states = np.array(list(itertools.product(range(self.d), repeat=lattice.size)))
        self._jumps = []
        for rule in model.rules:
            for place, sites in enumerate(rule.places.on(lattice)):
                allowed = rule.site_factors(self.d)[np.arange(len(sites)), self.states[:, sites]].prod(axis=1)
                for constraint in rule.neighbours:
                    counted = constraint.sites(lattice, sites[None])[1]
                    allowed = allowed * constraint(np.isin(self.states[:, counted], constraint.states).sum(axis=1))
                sources = np.flatnonzero(allowed)
                after = self.states[sources]
                after[:, sites] += rule.change
                self._jumps.append((rule, place, sites, sources, self.index(after), allowed[sources]))

    def index(self, states):
        return np.ravel_multi_index(tuple(np.moveaxis(states, -1, 0)), (self.d,) * self.lattice.size)

    def energy(self, t, before=False):
        return self.model.energy.values(self.lattice, self.states, t, before)

    def jumps(self, t):
        """Each rule at each place, with the sites that it changes, its sources, targets and rates."""
        energy = self.energy(t)
        baths = np.broadcast_to(
            self.model.beta.parameter(t) if hasattr(self.model.beta, "parameter") else 0, self.lattice.size
        )
        for rule, place, sites, sources, targets, allowed in self._jumps:
            rates = allowed * np.take(rule.rate(t), place, mode="wrap")
            changed = sites[rule.changed]
            if rule.acceptance:
                beta = self.model.beta
                beta = beta.betas(baths[changed].mean()) if hasattr(beta, "parameter") else beta
                force = np.take(rule.force(t), place, mode="wrap") if rule.force else 0.0
                rates = rates * accepted(rule.acceptance, beta * (energy[targets] - energy[sources] - force).round(12))
            yield rule, changed, sources, targets, rates

    def rates(self, t):
        """[to, from]."""
        matrix = np.zeros((len(self.states),) * 2)
        for _, _, sources, targets, rates in self.jumps(t):
            matrix[targets, sources] += rates
        return matrix

    def evolve(self, start, end, speeds=lambda t: []):
        """The probabilities at `end`, and the integrals of the means of some functions of the configuration."""
        count = len(self.states)

        def slope(t, y, last):
            matrix = self.rates(min(t, last))
            p = y[:count]
            return np.concatenate([matrix @ p - matrix.sum(axis=0) * p, [p @ each for each in speeds(min(t, last))]])

        y = np.concatenate([start, np.zeros(len(speeds(0.0)))])
        stops = np.unique([*self.model.breaks().clip(max=end), end])
        for first, last in itertools.pairwise(stops):
            y = solve_ivp(slope, (first, last), y, rtol=1e-4, atol=1e-7, args=(np.nextafter(last, 0),)).y[:, -1]
        return y[:count], y[count:]
