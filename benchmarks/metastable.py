"""Seeded metastable systems of every model, and questions whose answers a second phase may decide.

A system is given twice: as its named model, and term by term, from which `disguises` writes it in other ways.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcstoch.model.cell import SQUARE
from hpcstoch.model.lattice import Lattice

Settings = dict[str, Any]
ORDER = "order"  # the quantity that counts the system's own sites in state 1
OVER_TIME = ("kmc", "guided", "tebd")
WAITING = ("kmc", "guided", "splitting")
AT_LONG_TIMES = ("dmrg", "guided")


@dataclass(frozen=True)
class Jump:
    """On all sites, on all edges, or on one site."""

    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: float
    site: int | None = None


@dataclass(frozen=True)
class Question:
    title: str
    observable: Settings  # it may name ORDER, or a site and its state
    methods: tuple[str, ...]
    tau: float | None = None
    stationary: bool = False  # the start is the steady state that the configuration leads to
    gibbs: bool = False  # or else the equilibrium of the first parameters
    truth: Callable[[], float] | None = None  # a logarithm, where `exact` cannot give it


@dataclass(frozen=True)
class System:
    lattice: Settings
    edges: np.ndarray
    model: Settings  # the named model
    start: list[int]  # each site's state, by its number
    question: Question
    states: tuple[int, ...] = (0, 1)
    energy: tuple[tuple[np.ndarray, Any], ...] = ()  # tables on all sites or all edges, with their strengths
    jumps: tuple[Jump, ...] = ()
    has_ends: bool = False  # the named model treats the first or the last site apart


def lattice_of(kind: str, size: int) -> tuple[Settings, np.ndarray]:
    if kind == "complete":
        edges = np.array(list(itertools.combinations(range(size), 2)))
        return {"kind": "graph", "size": size, "edges": edges.tolist()}, edges
    if kind == "torus":
        side = math.isqrt(size)
        return {"kind": "square", "size": [side, side], "boundary": "periodic"}, Lattice.of(
            SQUARE, (side,) * 2, True
        ).edges
    boundary = "periodic" if kind == "ring" else "open"
    return {"kind": "chain", "size": size, "boundary": boundary}, Lattice.chain(size, kind == "ring").edges


def _pick(random: np.random.Generator, *choices: Any) -> Any:
    return choices[random.integers(len(choices))]


def magnet(random: np.random.Generator) -> System:
    """All spins begin down, in a field that is too weak to turn them."""
    kind, size, least, most = _pick(random, ("ring", 8, 1.6, 3.0), ("torus", 9, 0.8, 1.8), ("complete", 7, 0.5, 1.2))
    lattice, edges = lattice_of(kind, size)
    coupling = random.uniform(least, most)
    bias: Any = random.uniform(0.0, 0.3)
    tau = random.uniform(3, 15)
    strength = random.uniform(1.0, 3.0)
    start = [0] * size
    question = _pick(
        random,
        Question("work", {"kind": "exp_work", "k": 1}, OVER_TIME, tau),
        Question("order", {"kind": "exp", "of": ORDER, "s": -strength}, OVER_TIME, tau),
        Question("integral", {"kind": "exp", "of": {"integral": ORDER}, "s": -strength / tau}, OVER_TIME, tau),
        Question("variance", {"kind": "cumulant", "of": {"integral": ORDER}, "order": 2}, OVER_TIME, 4 * tau),
        Question("reversal", {"kind": "passage_time", "until": {"of": ORDER, "at_least": size - 1}}, WAITING[1:]),
        Question("trap", {"kind": "passage_time", "until": {"site": 0, "state": 0}}, WAITING),
        Question("scgf", {"kind": "scgf", "integral": ORDER, "s": 0.05 * strength}, AT_LONG_TIMES),
    )
    if question.title == "work":
        bias = {"ramp": "jump", "from": bias, "to": bias + strength / 2, "at": tau}
    if question.title == "trap":
        start[0] = 1
    z = np.array([-1.0, 1.0])
    model = {"kind": "ising", "coupling": coupling, "bias": bias}
    return System(lattice, edges, model, start, question, (-1, 1), ((-np.outer(z, z), coupling), (-z, bias)))


def potts(random: np.random.Generator) -> System:
    """All sites begin in a state that the field does not favour."""
    kind, size, least, most = _pick(random, ("ring", 6, 3.5, 6.0), ("complete", 6, 1.4, 2.6))
    lattice, edges = lattice_of(kind, size)
    coupling = random.uniform(least, most)
    bias: Any = random.uniform(0.0, 0.4)
    tau = random.uniform(3, 10)
    start = [1] * size
    question = _pick(
        random,
        Question("work", {"kind": "exp_work", "k": 1}, OVER_TIME, tau),
        Question("trap", {"kind": "passage_time", "until": {"site": 0, "state": 1}}, WAITING),
    )
    if question.title == "work":
        bias = {"ramp": "jump", "from": bias, "to": bias + random.uniform(1.5, 4.0), "at": tau}
    else:
        start[0] = 2
    model = {"kind": "potts", "q": 3, "coupling": coupling, "bias": bias}
    return System(lattice, edges, model, start, question, (0, 1, 2), ((-np.eye(3), coupling), (-np.eye(3)[0], bias)))


def epidemic_jumps(infection: float, spontaneous: float) -> tuple[Jump, ...]:
    spreading = (Jump((1, 0), (1, 1), infection), Jump((0, 1), (1, 1), infection))
    return (*spreading, Jump((1,), (0,), 1.0), *[Jump((0,), (1,), spontaneous)] * bool(spontaneous))


def epidemic(random: np.random.Generator) -> System:
    kind, size, least, most = _pick(random, ("chain", 8, 6.0, 16.0), ("complete", 8, 1.0, 3.0))
    lattice, edges = lattice_of(kind, size)
    infection = random.uniform(least, most)
    tau = random.uniform(5, 20)
    strength = random.uniform(1.0, 3.0)
    question = _pick(
        random,
        Question("integral", {"kind": "exp", "of": {"integral": ORDER}, "s": strength / tau}, OVER_TIME, tau),
        Question("extinction", {"kind": "passage_time", "until": {"of": ORDER, "at_most": 0}}, WAITING[1:]),
        Question("trap", {"kind": "passage_time", "until": {"of": ORDER, "at_least": size}}, WAITING),
        Question("steady", {"kind": "mean", "of": ORDER}, ("kmc", "tebd"), 1.0, stationary=True),
        Question("scgf", {"kind": "scgf", "integral": ORDER, "s": 0.02 * strength}, AT_LONG_TIMES),
    )
    spontaneous = 10 ** random.uniform(-9, -5) if question.title in ("trap", "steady", "scgf") else 0.0
    start = [1] * 5 + [int(question.title != "trap")] * (size - 5)
    model = {"kind": "contact", "infection": infection, "spontaneous": spontaneous}
    return System(lattice, edges, model, start, question, jumps=epidemic_jumps(infection, spontaneous))


def glass(random: np.random.Generator) -> System:
    """The tilt favours the inactive phase of a facilitated model."""
    size = 8
    c = random.uniform(0.3, 0.7)
    s = random.uniform(0.3, 1.0)
    name = _pick(random, "east", "fredrickson_andersen")
    lattice, edges = lattice_of("chain" if name == "east" else "ring", size)
    jumps = [Jump((1, 0), (1, 1), c), Jump((1, 1), (1, 0), 1 - c)]
    if name == "east":
        jumps += [Jump((0,), (1,), c, site=0), Jump((1,), (0,), 1 - c, site=0)]
    else:
        jumps += [Jump((0, 1), (1, 1), c), Jump((1, 1), (0, 1), 1 - c)]
    tau = random.uniform(5, 15)
    question = _pick(
        random,
        Question("integral", {"kind": "exp", "of": {"integral": ORDER}, "s": s / 3}, OVER_TIME, tau),
        Question("scgf", {"kind": "scgf", "integral": ORDER, "s": s / 3}, AT_LONG_TIMES),
    )
    model = {"kind": name, "c": c}
    return System(lattice, edges, model, [1] * size, question, jumps=tuple(jumps), has_ends=name == "east")


def exclusion(random: np.random.Generator) -> System:
    """Particles must cross against the bias, so a wall between a full and an empty part moves very slowly."""
    size = 8
    lattice, edges = lattice_of("chain", size)
    left = random.uniform(0.02, 0.1)
    jumps = (
        Jump((1, 0), (0, 1), 1.0),
        Jump((0, 1), (1, 0), left),
        Jump((0,), (1,), 1.0, size - 1),
        Jump((1,), (0,), 1.0, 0),
    )
    question = _pick(
        random,
        Question("steady", {"kind": "mean", "of": ORDER}, ("kmc", "tebd"), 1.0, stationary=True),
        Question("scgf", {"kind": "scgf", "integral": ORDER, "s": random.uniform(0.01, 0.1)}, AT_LONG_TIMES),
    )
    model = {"kind": "asep", "right": 1.0, "left": left, "enter_right": 1.0, "exit_left": 1.0}
    return System(lattice, edges, model, [1] * size, question, jumps=jumps, has_ends=True)


def schloegl(random: np.random.Generator) -> System:
    """One species, which is stable at about 0.4 and at 3 times the volume, and begins at the first."""
    volume = random.uniform(15, 30)
    rates = {"feed": 1.8 * volume, "decay": 6.3, "grow": 2 * 4.9 / volume, "shrink": 6 / volume**2}
    equations = {"feed": "-> X", "decay": "X ->", "grow": "2 X -> 3 X", "shrink": "3 X -> 2 X"}
    reactions = {name: {"equation": equations[name].replace("X", ORDER), "rate": rates[name]} for name in rates}
    tau = random.uniform(3, 6)
    s = -random.uniform(1.0, 3.0) / volume / tau
    question = _pick(
        random,
        Question("integral", {"kind": "exp", "of": {"integral": ORDER}, "s": s}, OVER_TIME[:2], tau),
        Question(
            "switch", {"kind": "passage_time", "until": {"of": ORDER, "at_least": round(2.5 * volume)}}, WAITING[1:]
        ),
    )
    return System({}, np.zeros((0, 2)), {"kind": "reactions", "reactions": reactions}, [round(0.4 * volume)], question)


def large_magnet(random: np.random.Generator) -> System:
    """On a complete graph the number of up spins is itself a process, which gives the truth."""
    size = int(random.integers(100, 201))
    lattice, edges = lattice_of("complete", size)
    coupling = random.uniform(1.35, 1.6) / size
    bias = random.uniform(0.0, 0.02)
    n = np.arange(size + 1)
    up = (size - n) / (1 + np.exp(-2 * (coupling * (2 * n - size + 1) + bias)))
    down = n / (1 + np.exp(2 * (coupling * (2 * n - size - 1) + bias)))
    tau = random.uniform(20, 40)
    s = -random.uniform(15, 30) / size
    goal = 3 * size // 4
    question = _pick(
        random,
        Question(
            "order",
            {"kind": "exp", "of": ORDER, "s": s},
            OVER_TIME[:2],
            tau,
            truth=lambda: _log_mean(up, down, tau, -s * n),
        ),
        Question(
            "reversal",
            {"kind": "passage_time", "until": {"of": ORDER, "at_least": goal}},
            WAITING[1:],
            truth=lambda: _log_passage(up[:goal], down[:goal]),
        ),
    )
    z = np.array([-1.0, 1.0])
    model = {"kind": "ising", "coupling": coupling, "bias": bias}
    return System(lattice, edges, model, [0] * size, question, (-1, 1), ((-np.outer(z, z), coupling), (-z, bias)))


def large_epidemic(random: np.random.Generator) -> System:
    """Likewise, with the number of healthy sites."""
    size = int(random.integers(100, 201))
    lattice, edges = lattice_of("complete", size)
    infection = (1 + random.uniform(5, 8) / math.sqrt(size)) / size
    healthy = np.arange(size + 1)
    up = size - healthy + 0.0
    down = infection * healthy * (size - healthy)
    until = {"of": ORDER, "at_most": 0}
    question = Question(
        "extinction",
        {"kind": "passage_time", "until": until},
        WAITING[1:],
        truth=lambda: _log_passage(up[:-1], down[:-1]),
    )
    model = {"kind": "contact", "infection": infection}
    return System(lattice, edges, model, [1] * size, question, jumps=epidemic_jumps(infection, 0.0))


def large_reversal(random: np.random.Generator) -> System:
    """A weak field is reversed, so Jarzynski's average is 1. It comes from the few starts against the field."""
    kind, size, least, most = _pick(random, ("ring", 200, 2.0, 3.0), ("torus", 256, 0.55, 0.9))
    lattice, edges = lattice_of(kind, size)
    coupling = random.uniform(least, most)
    field = random.uniform(3, 10) / size
    bias = {"ramp": "linear", "from": -field, "to": field}
    methods = OVER_TIME if kind == "ring" else OVER_TIME[:2]
    work = {"kind": "exp_work", "k": 1}
    question = Question("work", work, methods, random.uniform(2, 6), gibbs=True, truth=lambda: 0.0)
    z = np.array([-1.0, 1.0])
    model = {"kind": "ising", "coupling": coupling, "bias": bias}
    return System(lattice, edges, model, [0] * size, question, (-1, 1), ((-np.outer(z, z), coupling), (-z, bias)))


def large_outbreak(random: np.random.Generator) -> System:
    """The tilt favours the healthy chain, which no path reaches. To within its escape rate, that alone gives θ."""
    size = int(random.integers(100, 301))
    lattice, edges = lattice_of("chain", size)
    infection = random.uniform(4, 10)
    spontaneous = 1e-10
    scgf = {"kind": "scgf", "integral": ORDER, "s": random.uniform(0.5, 5) / size}
    question = Question("scgf", scgf, AT_LONG_TIMES, truth=lambda: 0.0)
    model = {"kind": "contact", "infection": infection, "spontaneous": spontaneous}
    return System(lattice, edges, model, [1] * size, question, jumps=epidemic_jumps(infection, spontaneous))


def _log_mean(up: np.ndarray, down: np.ndarray, time: float, exponents: np.ndarray) -> float:
    """ln⟨e^exponents[n]⟩ for a birth-and-death process from 0. Only positive numbers are added, so tails are exact."""
    fastest = 1.1 * (up + down).max()
    step = np.diag(1 - (up + down) / fastest) + np.diag(up[:-1] / fastest, -1) + np.diag(down[1:] / fastest, 1)
    squarings = math.ceil(math.log2(fastest * time))
    jumps = fastest * time / 2**squarings
    propagator = sum(
        np.linalg.matrix_power(step, k) * math.exp(-jumps) * jumps**k / math.factorial(k) for k in range(25)
    )
    return math.log(np.exp(exponents) @ np.linalg.matrix_power(propagator, 2**squarings)[:, 0])


def _log_passage(up: np.ndarray, down: np.ndarray) -> float:
    """ln of the mean time from 0 to just beyond these numbers."""
    step = 0.0
    total = 0.0
    for forth, back in zip(up, down, strict=True):
        step = (1 + back * step) / forth
        total += step
    return math.log(total)


SMALL = (magnet, magnet, magnet, potts, epidemic, epidemic, glass, exclusion, schloegl)
FAMILIES = (*SMALL, large_magnet, large_epidemic, large_reversal, large_outbreak)
