"""How a plain path begins: by trying cells, by trying moves, or rejection-free. And how long trying may go on."""

import numpy as np

from hpcstoch.montecarlo.kernels.tables import Walker
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.kernels.codes import Codes
from hpcstoch.montecarlo.walker.kernels.moves import ANYTHING, FLIP, NOTHING, Moves
from hpcstoch.montecarlo.walker.kernels.paths import Trials
from hpcstoch.montecarlo.walker.moves import lay_out_moves

# Paths have the same distribution whatever these costs are. They are in nanoseconds, roughly, as measured on the Potts
# model, Kawasaki's, the exclusion process, CO oxidation and epidemics.
_CELL_ATTEMPT = 4.0
_MOVE_ATTEMPT = {NOTHING: 15.0, FLIP: 25.0, ANYTHING: 100.0}
_LINK = 10.0  # moving a cell between lists, beyond updating its code
_CLASS = 1.5  # scanning one
_RATE = 80.0  # working out one rule's rate at one cell
_FIELD = 2.0  # updating one entry of a field
_CACHED_CELLS = 1 << 16  # with more, each link is a wait for memory
_WAIT = 100.0
_LEAST_CREDIT = 256.0  # attempts, so that a run of bad luck does not end the trials


def without_lists(walker: Walker) -> Walker:
    """A view that shares the path, but keeps neither classes nor a tree up to date."""
    return walker._replace(
        cells=walker.cells[:0], wide=walker.wide[:0], is_stale=walker.is_stale[:0], fields=walker.fields[:0]
    )


def lay_out_trials(dynamics: Dynamics, wanted: bool) -> Trials:
    """Cells are tried if all have codes that stay in the cache, and otherwise moves."""
    tables = dynamics.tables
    classes = tables.classes
    cells = len(classes.origin)
    wanted = wanted and not tables.guided and not len(tables.computed.counter_leaf)
    coded = wanted and cells > 0 and not len(tables.computed.group)
    moves = lay_out_moves(dynamics, wanted and not (coded and cells <= _CACHED_CELLS))
    by_codes = coded and not len(moves.channels)
    places = len(classes.codes.first) - 1 - dynamics.lattice.size
    codes = Codes(
        np.zeros(cells * by_codes, np.uint32), np.zeros(places * by_codes, np.uint32), classes.ceiling.max(axis=1)
    )
    attempt = _CELL_ATTEMPT if by_codes else _MOVE_ATTEMPT[moves.moves["check"].max(initial=NOTHING)]
    building, upkeep = _costs_of_lists(dynamics, moves)
    return Trials(codes, moves, max(building / attempt, _LEAST_CREDIT), upkeep / attempt)


def _costs_of_lists(dynamics: Dynamics, moves: Moves) -> tuple[float, float]:
    """Of building the classes and the tree, and of keeping them through one jump in place of the moves' fields."""
    classes = dynamics.tables.classes
    computed = dynamics.tables.computed
    size = dynamics.lattice.size
    changed = np.mean([len(rule.changed) for rule in dynamics.model.rules] or [0])
    of_states, of_fields = np.diff(computed.first[::size].astype(float)) / size
    readers = of_states + of_fields * len(computed.terms.others) / size
    candidates = max(1.0, len(computed.candidates) / max(computed.choices.size - len(computed.choices), 1))
    link = _LINK if len(classes.origin) <= _CACHED_CELLS else _WAIT
    fields = _FIELD * len(moves.energy.others) * dynamics.model.d
    of_a_site = (link * len(classes.codes.links) - fields) / size + _RATE * readers * candidates
    building = _LINK * len(classes.origin) + _RATE * len(computed.group) * candidates
    return float(building), float(changed * of_a_site + _CLASS * len(classes.first_outcome))
