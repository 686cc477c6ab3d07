"""The translations, reflections and rotations of a lattice that leave a process and what is asked of it unchanged.

The total weight of each orbit of configurations then evolves by itself, whatever the start, so one configuration can
stand for its orbit. To find them, everything is written as sets of marked sites, which a symmetry must map onto each
other.
"""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterator

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral, Pin, Seen, SiteChanges, Threshold
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.jumps import place_rules
from hpcstoch.operators.path_weight import Excess

_MOST_CANDIDATES = 512  # each one that holds is paid for at every jump
_MOST_ENTRIES = 256  # of a table whose own symmetry is looked for

Marked = tuple[Hashable, frozenset[tuple[int, Hashable]]]  # what it is, and its sites with a label for each
Permutation = tuple[int, ...]


def symmetries(process: Process, asked: tuple[Content | None, ...]) -> np.ndarray:
    """Each site's image under each symmetry, (symmetries, sites). `asked` holds quantities, events and factors."""
    group = {tuple(range(process.lattice.size))}
    candidates = _candidates(process.lattice)
    marked = Counter(_of_process(process)) if candidates else Counter()
    for part in asked if candidates else ():
        marked.update(((part, what), sites) for what, sites in _of_asked(process, part))
    generators: list[Permutation] = []
    for image in candidates:
        if image in group:
            continue
        moved = (((what, frozenset((image[i], label) for i, label in sites)), n) for (what, sites), n in marked.items())
        if all(marked[key] == n for key, n in moved):
            generators.append(image)
            _close(group, generators)
    return np.array(sorted(group))


def _close(group: set[Permutation], generators: list[Permutation]) -> None:
    newest = group
    while newest:
        newest = {tuple(image[site] for site in member) for member in newest for image in generators} - group
        group |= newest


def _candidates(lattice: Lattice) -> list[Permutation]:
    """The cells shifted, reversed and exchanged along the axes, with each site keeping its place in the basis."""
    if lattice.cell is None:
        return []
    axes = range(lattice.axes)
    shifts = [range(side if wraps else 1) for side, wraps in zip(lattice.shape, lattice.wraps, strict=True)]
    orders = [
        order for order in itertools.permutations(axes) if tuple(lattice.shape[a] for a in order) == lattice.shape
    ]
    if math.prod(map(len, shifts)) * len(orders) * 2**lattice.axes > _MOST_CANDIDATES:
        return []
    sites = np.arange(lattice.size).reshape(*lattice.shape, -1)
    found = []
    for order, signs, shift in itertools.product(
        orders, itertools.product((1, -1), repeat=lattice.axes), itertools.product(*shifts)
    ):
        turned = sites.transpose(*order, lattice.axes)[tuple(slice(None, None, sign) for sign in signs)]
        found.append(tuple(np.roll(turned, shift, tuple(axes)).ravel().tolist()))
    return found


def _of_process(process: Process) -> Iterator[Marked]:
    lattice = process.lattice
    for first, second in lattice.edges.tolist():
        yield "edge", frozenset({(first, False), (second, lattice.directed)})
    yield from _of_rules(process, ACTIVITY)
    yield from _of_sum(process, process.model.energy)


def _of_rules(process: Process, count: str) -> Iterator[Marked]:
    for placed in place_rules(process.lattice, Basis(process.model)):
        rule = placed.rule
        constraints = tuple((each.states, each.factors) for each in rule.neighbours)
        labels = [
            (before, after, rule.propensities[n : n + 1], *(n in (c.around or (n,)) for c in rule.neighbours))
            for n, (before, after) in enumerate(zip(rule.before, rule.after, strict=True))
        ]
        driven = np.hstack(np.broadcast_arrays(placed.amplitude, placed.bath, placed.force)) + 0.0
        for sites, numbers in zip(placed.sites.tolist(), itertools.cycle(driven), strict=False):
            what = (rule.acceptance, rule.increment(count), constraints, numbers.tobytes())
            yield what, frozenset(zip(sites, labels, strict=True))


def _of_asked(process: Process, part: Content | None) -> Iterator[Marked]:
    if isinstance(part, Pin | Seen | SiteChanges):
        yield None, frozenset({(part.site, None)})
    elif isinstance(part, Threshold | Excess | Integral):
        yield from _of_asked(process, part.of)
    elif isinstance(part, LocalSum):
        yield from _of_sum(process, part)
    elif isinstance(part, Count):
        yield from ((None, frozenset({(site, None)})) for site in part.sites or ())
        yield from _of_rules(process, part.name)


def _of_sum(process: Process, local_sum: LocalSum) -> Iterator[Marked]:
    basis = Basis(process.model)
    for term in local_sum:
        if term.table.size <= _MOST_ENTRIES:
            entries = [(value, states) for states, value in np.ndenumerate(term.table)]
        else:
            entries = [(term.table.tobytes(), tuple(range(term.table.ndim)))]
        strengths = basis.linear(term.strength) + 0.0
        for sites, strength in zip(term.places.on(process.lattice).tolist(), itertools.cycle(strengths), strict=False):
            for value, states in entries:
                yield (value, term.table.shape, strength.tobytes()), frozenset(zip(sites, states, strict=True))
