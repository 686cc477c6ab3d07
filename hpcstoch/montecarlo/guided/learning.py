"""One pass of learning: run paths under the last guide, and fit the next to them."""

import numpy as np

from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.montecarlo.guided import collective, local
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.kernels import paths
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.layout import Layout, layout_of
from hpcstoch.montecarlo.guided.start import sweeps_for
from hpcstoch.montecarlo.guided.units import Learning
from hpcstoch.montecarlo.guided.walkers import Populations
from hpcstoch.montecarlo.streams import numpy_generator
from hpcstoch.planning.protocol import BULK, Arrays, Slice

_SAMPLED_SITES, _FEWEST_WALKERS, _MOST_WALKERS = 24_000, 4, 400
_SHARES = (0.0, 0.5, 1.0, 1.0, 1.0)  # of the tilt in each pass, since a fit is only as good as the paths before it
_STATIONS = 16  # times at which configurations are kept
_SWEEPS = 40  # to forget the last pass's starts; a guide that is learned from poor ones only has more variance
_SAME_PHASE = 0.15  # in the share of the sites that are in any one state
_PHASE_MARGIN = 1.0, 0.003  # by how much a base favours its own phase: in all, and for each site


class Teacher:
    def __init__(self, layout: Layout, stream: np.ndarray) -> None:
        self.layout, self.stream, self.process = layout, stream, layout.target.process
        wanted = max(_SAMPLED_SITES, local.equation_count(layout) * 2)
        self.count = int(np.clip(wanted // layout.size, _FEWEST_WALKERS, _MOST_WALKERS))
        self.logs, self.odds = start_weights(layout, self.process)

    def starts(self, phases: list[int]) -> np.ndarray:
        """Plain starts; from a Gibbs distribution, within the phases that grow from all sites in these states."""
        layout, start = self.layout, self.process.start
        if isinstance(start, Product):
            draws = numpy_generator(self.stream).random((self.count, layout.size, 1))
            return (draws >= np.cumsum(start.probabilities, axis=1)[:, :-1]).sum(axis=2).astype(np.uint8)
        return self.settled(np.resize(phases, self.count)[:, None].repeat(layout.size, axis=1), Guide.none(layout))

    def settled(self, starts: np.ndarray, guide: Guide) -> np.ndarray:
        if self.layout.target.fixed_start:
            return starts
        crowd, (theta, phi, _) = Populations.single(self.layout, guide, starts, self.stream), guide.at(-1.0)
        crowd.sweep(self.logs + theta, phi, self.odds, times=_SWEEPS)
        return crowd.walkers.states[:, :-1]

    def distinct_phases(self) -> list[int]:
        """The states whose ordered phases differ, and are not each other's images under a symmetry of the target."""
        terms, d = self.layout.terms, self.layout.terms.d
        found: dict[int, np.ndarray] = {}
        if not isinstance(self.process.start, Gibbs):
            return [0]
        for state in range(d):
            if all(swap[state] >= state for swap in terms.exchanges):
                shares = np.bincount(self.starts([state]).ravel(), minlength=d) / (self.count * self.layout.size)
                if all(np.abs(shares - other).max() > _SAME_PHASE for other in found.values()):
                    found[state] = shares
        return list(found)

    def run(self, guide: Guide, share: float, starts: np.ndarray) -> tuple[Arrays, list[tuple[float, np.ndarray]]]:
        """What the paths were like, and their states at some times."""
        starts = self.settled(starts, guide)
        crowd = Populations.single(self.layout, guide, starts, self.stream, share)
        crowd.begin()
        samples, count = [(0.0, crowd.walkers.states.copy())], len(guide.grid) - 1
        for number in range(count):
            crowd.advance(number)
            if (number + 1) * _STATIONS // count > number * _STATIONS // count:
                samples.append((guide.grid[number + 1], crowd.walkers.states.copy()))
        (top,), (weights,) = crowd.finish()
        weights = np.abs(weights)
        found = {"variance": crowd.state["spread"][0], "jumps": crowd.cargo[:, t.JUMPS].mean()}
        found |= {"course": np.average(crowd.courses, weights=weights + 1e-300), "alive": weights.any()}
        found["reach"] = np.ptp(crowd.courses)
        ordered = np.full((1, self.layout.size), np.bincount(starts.ravel()).argmax())
        found["ground"] = top + np.log(weights.mean() + 1e-300) + self._log_weight(ordered, guide)
        found["checks"] = crowd.check_rates @ np.diff(guide.grid) * len(crowd.system.cells) if count else 0.0
        return {name: np.array(value) for name, value in found.items()} | {"starts": starts}, samples

    def _log_weight(self, states: np.ndarray, guide: Guide) -> float:
        """ln P₀ψ of one configuration, up to a constant that all guides share."""
        crowd = Populations.single(self.layout, guide, states, self.stream)
        theta, phi, _ = guide.at(-1.0)
        paths.read(crowd.system, self.layout.slate(self.logs + theta), crowd.walkers, False)
        return crowd.cargo[0, t.GUIDE] + self.layout.on_orders(phi)[crowd.orders[0]]

    def base(self, guide: Guide, starts: np.ndarray, phase: int | None) -> Arrays:
        """The tables that turn P₀ into the base, and the annealing steps that are needed with them and without.

        With a `phase`, the base favours that one, since a guide says nothing of the phases that it has not seen.
        """
        layout, terms, (theta, phi, _) = self.layout, self.layout.terms, guide.at(-1.0)
        d, size, gibbs, vector = terms.d, layout.size, isinstance(self.process.start, Gibbs), np.zeros(terms.size)
        variances = np.zeros(2)
        if not layout.target.fixed_start and (theta.any() or phi.any()):
            random, count = numpy_generator(self.stream), 4 * local.equation_count(layout)
            jumps = np.column_stack([random.integers(most, size=count) for most in (len(starts), size, d - 1)])
            changes = local.table_changes(layout, local.walkers_of(layout, np.pad(starts, ((0, 0), (0, 1)))), jumps)
            order, odds = (np.broadcast_to(table, (size, d)) for table in (layout.target.order, self.odds))
            phi, (walker, site, slot) = layout.on_orders(phi), jumps.T
            n, old = layout.orders(starts), starts[walker, site]
            new = (old + 1 + slot) % d
            wanted = changes @ theta + phi[n[walker] + order[site, new] - order[site, old]] - phi[n[walker]]
            with np.errstate(divide="ignore"):
                gain = wanted + changes @ self.logs + np.log(odds[site, new] / odds[site, old])
            weights = 0.25 / np.cosh(gain.clip(-300, 300) / 2) ** 2  # p(1 − p) of the site between its two states
            if phi.any():
                slope = np.polyfit(n, phi[n], 1)[0] if np.ptp(n) else np.gradient(phi)[n[0]]
                vector = terms.vector(float(np.clip(slope, -30, 30)) * layout.target.order)
            else:
                common = terms.lattice.kind == "square" and not terms.individual
                sites, edges = (table.mean(axis=0, keepdims=True) if common else table for table in terms.tables(theta))
                vector = terms.vector(sites, edges * gibbs)
                allowed = (-1, -2, 1, 2)[: 2 if common else 4 : 1 if gibbs else 2]
                solve = local.least_squares(layout, changes, weights / max(weights.mean(), 1e-300), allowed)
                vector += solve(wanted - changes @ vector)
            if phase is not None:
                vector += self._favouring(phase, self.logs + vector)
            variances = np.array(
                [size * np.mean(weights * left**2) + 1e-12 for left in (wanted - changes @ vector, wanted)]
            )
        sites, edges = terms.tables(vector)
        return {"sites": sites, "edges": edges, "sweeps": np.array([sweeps_for(one, size) for one in variances])}

    def _favouring(self, phase: int, logs: np.ndarray) -> np.ndarray:
        terms, size, (sites, edges) = self.layout.terms, self.layout.size, self.layout.terms.tables(logs)
        ordered = sites.mean(axis=0) * size + np.diagonal(edges.mean(axis=0)) * terms.lattice.count(2)
        own = np.isin(np.arange(terms.d), [phase, *(swap[phase] for swap in terms.exchanges)])
        lack = ordered[~own].max(initial=-np.inf) - ordered[phase] + _PHASE_MARGIN[0] + _PHASE_MARGIN[1] * size
        return terms.vector(own[None] * max(lack, 0.0) / size)


def start_weights(layout: Layout, process: Process) -> tuple[np.ndarray, np.ndarray]:
    """A start's log weights as a vector, and a factor for each site and state, which may be zero."""
    tables = process.start_log_weights()
    if isinstance(process.start, Product):
        return np.zeros(layout.terms.size), np.ascontiguousarray(np.exp(tables[0]))
    return layout.terms.vector(*tables), np.ones((1, layout.terms.d))


def next_pass(unit: Learning, state: Arrays | None) -> Slice:
    layout = layout_of(unit.target)
    teacher = Teacher(layout, unit.stream() if state is None else state["stream"])
    shares = {"local": _SHARES, "collective": (1.0, 1.0), "none": (1.0, 1.0, 1.0)}[unit.kind]
    if state is None:
        phases = teacher.distinct_phases() if unit.target.tilted and not unit.teacher else [unit.phase]
        if unit.phase not in phases:
            return Slice({"redundant": np.array(True)}, finished=True)
        state = {"stream": teacher.stream, "passes": np.array(0), "phases": np.array(len(phases))}
        state["starts"] = teacher.starts(phases if unit.kind == "collective" else [unit.phase])
        guide = Guide.none(layout)
        if unit.kind == "collective":
            state["means"] = collective.survey(layout, state["starts"], teacher.stream)
            guide = collective.solve(layout, state["means"], 0.0)
        if unit.teacher:
            guide, state["starts"] = Guide.of(unit.received[0]), unit.received[0][BULK + "starts"].copy()
    else:
        guide = Guide.of(state)
    done = int(state["passes"])
    found, samples = teacher.run(guide, 1.0 if unit.teacher else shares[done], state["starts"])
    state |= found | {"passes": np.array(done + 1)}
    if done + 1 < len(shares):
        variance = float(found["variance"])
        if unit.kind == "local":
            share = 1.0 if unit.teacher else shares[done + 1]
            guide = local.fit(layout, share, samples, variance, float(found["jumps"]), numpy_generator(teacher.stream))
        elif variance > 1 and unit.kind == "collective":  # the same guide, in more slices
            guide = collective.solve(layout, state["means"], variance)
        elif variance > 1:
            guide = Guide.none(layout, variance)
        return Slice(state | guide.arrays(), finished=False, progress=(done + 1) / len(shares))
    starts = found.pop("starts")
    shares_of = np.bincount(starts.ravel(), minlength=layout.terms.d) / starts.size
    own = int(shares_of.argmax()) if unit.kind == "local" and state["phases"] > 1 else None
    found |= teacher.base(guide, starts, own) | guide.arrays() | {BULK + "starts": starts, "redundant": np.array(False)}
    if unit.kind == "collective":
        found |= collective.settling(layout, state["means"], guide, starts)
    found |= {"slices": np.array(len(guide.grid) - 1), "cells": np.array(len(layout.system.cells))}
    return Slice(found, finished=True)
