"""What the guided kernels read and write.

A *term* is a few sites with a table over their states. All tables lie in one vector, so that the guide, the energy and
an integrand are each a vector. A *cell* is a set of sites that can change together; its *slots* are the ways to do so.
A cell's *code* sums up the states that it can see, and names a row in which its rates are remembered for one slice.

The lists of a cell's terms and of a site's readers count from that cell or site, modulo 2³². Places that are alike then
share one list, so the tables of a large regular lattice stay in the processor's cache.
"""

from typing import NamedTuple

import numpy as np

# Columns of System.terms, System.cells and System.entries.
OFFSET, WIDTH, SITES = 0, 1, 2
CHANGED, FIRST_TERM, END_SHORT, END_TERM, FIRST_ENTRY, END_ENTRY, SLOTS, PRIVATE = range(3, 11)
FIRST_READER, END_READER = 11, 12
TERM, BEFORE, SLOT, RULE = range(4)
# Of Slate.rows: the guided rates that lower, keep and raise the order parameter n; the true escape rate; a site's share
# of ln ψ; and the slice in which the row was filled.
DOWN, LEVEL, UP, ESCAPE, SHARE, STAMP = range(6)
# Of Slate.slots.
GUIDED, TILTED, GAIN = range(3)
# Of Walkers.cargo. A path's weight is SIGN·e^{LOG − sX}. GUIDE is ln ψ. RUNNING is X, but for a work's last energy.
# From DIAGONAL on come the sums of the columns of System.diagonal.
LOG, SIGN, GUIDE, RUNNING, ORDER, COURSE, JUMPS, DIAGONAL = range(8)
# What the quantity X is.
COUNT, HEAT, ENTROPY, WORK, REDUCED_WORK, INTEGRAL = range(6)


class System(NamedTuple):
    """A process and a tilt e^{−sX}. Site number N is a dummy in state 0, which stands in beyond an open boundary."""

    d: int
    terms: np.ndarray  # (terms, 7): the "short" ones, which the model itself has
    cells: np.ndarray  # (cells, 13), beginning with three sites; cell i < N is site i
    cell_terms: np.ndarray  # (links, 7): like `terms`, short ones first, with sites counted from the cell's first
    entries: np.ndarray  # (entries, 4): a rule that fills this slot where this term has this index
    rules: np.ndarray  # (rules, 3·levels + 2): rate, forth and back in the levels; counted; fixed increment
    readers: (
        np.ndarray
    )  # (links, 1 + d): a cell that sees the site, counted from it, and what each state adds to its code
    origins: np.ndarray  # (cells,): codes with every site in state 0
    diagonal: np.ndarray  # (indices, levels + 2): what multiplies each level in E; the integrand; M
    order: np.ndarray  # (1 or N, d): what each site adds to n
    ended: np.ndarray  # (most n + 1,): whether a path stops there
    bath: np.ndarray  # (1 or N, levels + 1): β or the temperature, and whether thermal jumps are counted
    thermal_rate: float
    thermal_increment: float
    metropolis: bool
    is_temperature: bool
    quantity: int
    s: float
    shift: int  # log₂ of the branching of the tree of rates


class Slate(NamedTuple):
    """One slice of time, in which the guide and the proposed rates stand still, and scratch space."""

    stamp: float
    moving: bool  # if not, the rows hold only the ratios of ψ
    theta: np.ndarray  # ln ψ = Σ theta[index of each term] + phi[n]
    shares: np.ndarray  # tables divided by their terms' widths, for the SHARE column
    phi: np.ndarray
    boosts: np.ndarray  # (most n + 1, 3): e^{phi[n ∓ 1] − phi[n]}; and the pace, by which jumps may outrun true ones
    pieces: np.ndarray  # (curves, 5): shape, offset, scale, omega, phase
    middle: np.ndarray  # the levels for which rows are filled
    now: np.ndarray
    delta: np.ndarray  # the change of the diagonal columns in a jump
    rows: np.ndarray  # (codes, 6)
    slots: np.ndarray  # (codes, slots, 3)
    sums: np.ndarray  # (nodes, 3): the guided rates of blocks of cells, and then of blocks of those


class Walkers(NamedTuple):
    states: np.ndarray  # (walkers, N + 1)
    codes: np.ndarray  # (walkers, cells)
    cargo: np.ndarray  # (walkers, DIAGONAL + levels + 2)
