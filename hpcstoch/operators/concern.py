"""The part of a lattice on which some quantities depend. What other pieces do, and where they stay, changes nothing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model
from hpcstoch.model.pieces import acting, coupled_places, graph_of, pieces_of
from hpcstoch.model.process import Occupied, Process, Stationary
from hpcstoch.model.quantities import Count, Event, Integral, Pin, Quantity, Seen, SiteChanges, Threshold, Work
from hpcstoch.model.rewriting import parts_of
from hpcstoch.operators.jumps import fixed_increments

Concern = Quantity | Event | Seen


def concerns_in(observable: Content) -> list[Concern]:
    return [part for part in parts_of(observable) if isinstance(part, Concern)]


def concerned_sites(process: Process, concerns: Sequence[Concern]) -> np.ndarray:
    """For each site, whether one of them reads a site of its piece. With none, or with fixed numbers, all count."""
    lattice = process.lattice
    start = process.start.origin if isinstance(process.start, Stationary) else process.start
    if not concerns or not (isinstance(start, Occupied) or start.numbers is None):
        return np.ones(lattice.size, bool)
    read = np.zeros(lattice.size, bool)
    for concern in concerns:
        for sites in _sites_read(process, concern):
            read[sites] = True
    if read.all():
        return read
    pieces = _pieces(lattice, process.model)
    return np.isin(pieces, pieces[read])


@lru_cache(maxsize=2)
def _pieces(lattice: Lattice, model: Model) -> np.ndarray:
    return pieces_of(graph_of(lattice.size, coupled_places(lattice, model)))


def confined(process: Process, concerns: Sequence[Concern]) -> Process:
    """With the other pieces standing still, since their jumps may be most of the work. A burn-in needs them to move."""
    moving = concerned_sites(process, concerns)
    if moving.all() or isinstance(process.start, Stationary):
        return process
    rules = []
    for rule in process.model.rules:
        kept = moving[rule.places.on(process.lattice)[:, 0]]
        drives = [(drive.amplitude * kept, drive.curve) for drive in rule.rate.drives]
        rules.append(replace(rule, rate=Parameter.of(rule.rate.base * kept, drives)))
    return replace(process, model=replace(process.model, rules=tuple(rules)))


def _sites_read(process: Process, concern: Concern) -> list[np.ndarray]:
    lattice = process.lattice
    model = process.model
    if isinstance(concern, Threshold | Integral):
        return _sites_read(process, concern.of)
    if isinstance(concern, Pin | SiteChanges | Seen) and concern.site >= 0:  # else it stands for each site
        return [np.array([concern.site])]
    if isinstance(concern, Count) and concern.sites:
        return [np.array(concern.sites)]
    if isinstance(concern, Count) and fixed_increments(model, concern) is not None:
        return [acting(rule.rate, rule.places.on(lattice)) for rule in model.rules if rule.increment(concern.name)]
    if isinstance(concern, Work) and not concern.reduced:
        driven = ((term, drive) for term in model.energy for drive in term.strength.drives)
        return [acting(Parameter.constant(drive.amplitude), term.places.on(lattice)) for term, drive in driven]
    if isinstance(concern, LocalSum):
        return [acting(term.strength, term.places.on(lattice)) for term in concern]
    return [np.arange(lattice.size)]
