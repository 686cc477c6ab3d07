"""What the guided kernels read and write, beside the walker's own tables.

A *spot* is a set of sites that change together, with all the rules and places that change just these. Its *slots* are
the different changes. A learned guide takes too many values for the walker's classes, and takes new ones in every
slice of time. So each spot has a *key*, a hash of all that its rates depend on, under which they are remembered for one
slice, for all paths at once.
"""

from typing import NamedTuple

import numpy as np

from hpcstoch.montecarlo.kernels.tables import Tables, Terms, Walker

# The columns of `Memory.rows`. First the rates by which a spot is picked: of guided jumps that lower, keep and raise
# the coordinate, and of checks. Then the true escape rate, as its mean over the slice and half its rise; the number of
# slots that may be picked blindly; and the spot's share of ln ψ.
DOWN, LEVEL, UP, CHECKS, ESCAPE, SLOPE, BLIND, SHARE = range(8)
# Of `Memory.slots`: the guided rate, the changes of ln ψ and of the coordinate, and 1 if it may be picked blindly.
GUIDED, GAIN, STEP, IS_BLIND = range(4)
# Of `Memory.counts`. STALE is ALL after a change of path. The last two measure work, in about the time of a look-up.
STAMP, USED, STALE, WALKING, FILLING = range(5)
ALL = -1
# The rows of `Steering.levels`: at three times of the slice, their bounds within it, and at the walker's time.
EARLY, MIDDLE, LATE, LOW, HIGH, NOW = range(6)
# Of `Paths.ledger`: ln of the weight; ln ψ; what X gained in the latest slice; when the event happened; all jumps.
LOG, GUIDE, ADDED, STOPPED, JUMPS = range(5)


class Spots(NamedTuple):
    sites: np.ndarray  # (spots, greatest width), padded with NONE
    slots: int
    first_entry: np.ndarray  # (spots·slots + 1,)
    entries: np.ndarray  # (…, 2): a rule and its place
    first_state: np.ndarray  # (rules,): what the first site of a place must be in, or NONE
    portion: np.ndarray  # (sites,): 1 over the number of spots that hold each


class Keys(NamedTuple):
    """A key is its spot's kind, plus role·hash(state) for each site that the spot sees, modulo 2⁶⁴."""

    kinds: np.ndarray  # (spots,)
    first: np.ndarray  # (sites + 1,): each site's range of the next two
    readers: np.ndarray
    roles: np.ndarray


class Memory(NamedTuple):
    table: np.ndarray  # (2ⁿ, 2), with open addressing: a key, and stamp·2³² + its row. Other stamps mean empty.
    shift: np.uint64  # 64 − n
    counts: np.ndarray
    rows: np.ndarray  # (capacity, 8)
    slots: np.ndarray  # (capacity, slots, 4)
    row_of: np.ndarray  # (spots,), for the path that the walker holds
    stale: np.ndarray  # (2, …): the spots whose keys have changed since, and their new rows
    every: np.ndarray  # all spots, in order
    nodes: np.ndarray  # (…, 4): the first four columns, summed over blocks of spots and then over blocks of those
    branching: int  # log₂ of the size of a block


class Steering(NamedTuple):
    """One slice of time, in which the guide ln ψ = Σ tables + φ(n) and the proposed rates stand still."""

    start: float
    end: float
    driven: bool
    levels: np.ndarray  # (6, levels)
    guide: Terms
    coordinate: Terms  # the same terms, with the tables of n
    column: int  # of n + `low` in the walker's sums; NONE without a collective guide
    low: float
    phi: np.ndarray
    boosts: np.ndarray  # (values of n, 3): e^{φ(n ∓ 1) − φ(n)}, and the rate that those usually add
    s: float
    rule_tilt: np.ndarray  # (rules,): e^{−s·what a jump adds to a count}
    varies: bool  # what a jump adds to X depends on more than its rule, so that `rule_tilt` is 1
    stops: bool  # at the walker's first event
    most_jumps: float  # of one path
    values: np.ndarray  # z of each state; none if that is the state itself
    scratch: np.ndarray  # (1,)


class Engine(NamedTuple):
    """The walker's first quantity is X. It has no classes, leaves or fields, since jumps are picked here."""

    tables: Tables
    walker: Walker
    spots: Spots
    keys: Keys
    memory: Memory
    steering: Steering


class Paths(NamedTuple):
    states: np.ndarray  # (paths, sites), int32
    keys: np.ndarray  # (paths, spots)
    sums: np.ndarray  # the walker's, for each path
    counters: np.ndarray  # likewise
    ledger: np.ndarray  # (paths, 5)
    areas: np.ndarray  # (paths, 0 or sites): each jump adds its change of z, times what is left of the slice


class Sweeps(NamedTuple):
    """A Markov chain on starts, whose spots are the sites. Its weights are e^{Σ tables + φ(n)}·Π odds[site, state]."""

    keys: Keys
    memory: Memory
    weight: Terms
    summed: Terms  # a second sum, which is only read
    coordinate: Terms
    low: float
    phi: np.ndarray
    odds: np.ndarray  # (1 or sites, d)
    swaps: bool  # it exchanges the states of two sites, and so keeps their numbers
    field: np.ndarray  # (1, d), scratch
