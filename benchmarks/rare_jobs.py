"""Seeded jobs of rare passages with known answers: from `exact`, or from the small chains that they lump to."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

Job = dict[str, Any]
Tables = tuple[Job | None, Job, Job]  # the lattice, the model and the start
Jumps = Callable[[Any], Iterable[tuple[Hashable, float]]]


@dataclass(frozen=True)
class Case:
    job: Job
    # ln of the mean time, of the chance, or of −ln survival; None leaves it to `exact`
    truth: list[float] | None = None


class Lumped:
    """A small Markov chain, solved without subtraction. State 0 is the start, and the last two are the events."""

    def __init__(
        self, start: Hashable, jumps: Jumps, until: Callable[[Any], bool], before: Callable[[Any], bool] | None = None
    ) -> None:
        numbers = {start: 0}
        states = [start]
        entries = []
        for state in states:
            for other, rate in jumps(state):
                end = -2 if until(other) else -1 if before and before(other) else None
                if rate > 0 and end is None and other not in numbers:
                    numbers[other] = len(states)
                    states.append(other)
                if rate > 0:
                    entries.append((numbers[state], numbers[other] if end is None else end, rate))
        self.rates = np.zeros((len(states) + 2, len(states) + 2))
        for source, target, rate in entries:
            self.rates[source, target] += rate

    def logs(self) -> tuple[float, float]:
        """Of the mean time until either event, and of the chance that it is the first."""
        rates = self.rates[:-2].copy()
        waits = np.ones(len(rates))
        for state in range(len(rates) - 1, 0, -1):
            rates[state, state] = 0
            sources = np.flatnonzero(rates[:state, state])
            shares = rates[sources, state] / rates[state].sum()
            rates[sources] += shares[:, None] * rates[state]
            rates[sources, state] = 0
            waits[sources] += shares * waits[state]
        leaving = rates[0, -2:].sum()
        return math.log(waits[0] / leaving), math.log(rates[0, -2] / leaving)

    def log_hazard(self, time: float) -> float:
        fastest = self.rates.sum(axis=1).max()
        doublings = max(math.ceil(math.log2(fastest * time)), 0) + 20
        step = self.rates * time / 2**doublings
        for doubling in range(doublings + 1):
            np.fill_diagonal(step, 0)
            np.fill_diagonal(step, np.maximum(1 - step.sum(axis=1), 0))
            step = step @ step if doubling < doublings else step
        met = step[0, -2]
        return math.log(-math.log1p(-met) if met < 0.5 else -math.log(step[0, :-2].sum()))


def _graph(size: int, edges: Iterable[tuple[int, int]]) -> Job:
    return {"kind": "graph", "size": size, "edges": [list(edge) for edge in edges]}


def _job(tables: Tables, observable: Job, **more: Any) -> Job:
    lattice, model, initial = tables
    job = {"lattice": lattice, "model": model, "initial": initial, "observables": {"X": observable}, **more}
    return {name: table for name, table in job.items() if table is not None}


def _time_or_survival(rng: np.random.Generator, chain: Lumped, until: Job, tables: Tables, **more: Any) -> Case:
    """The survival is at a time of a few relaxations, or at a thousandth of the mean time if that is later."""
    log_time = chain.logs()[0]
    if rng.random() < 0.6:
        return Case(_job(tables, {"kind": "passage_time", "until": until}, **more), [log_time])
    tau = float(f"{rng.uniform(8, 30) if rng.random() < 0.6 else max(math.exp(log_time) / 1000, 30):.3g}")
    job = _job(tables, {"kind": "survival", "until": until}, time={"tau": tau}, **more)
    return Case(job, [chain.log_hazard(tau)])


def complete_epidemic(rng: np.random.Generator) -> Case:
    size = int(rng.integers(20, 41))
    rate = rng.uniform(2.2, 3.2) / size
    chain = Lumped(size, lambda n: [(n + 1, rate * n * (size - n)), (n - 1, n)], lambda n: n == 0)
    tables = _graph(size, combinations(range(size), 2)), {"kind": "contact", "infection": rate}, {"configuration": 1}
    return _time_or_survival(rng, chain, {"all": 0}, tables)


def complete_magnet(rng: np.random.Generator) -> Case:
    size = int(rng.integers(20, 37))
    coupling = rng.uniform(1.7, 2.2) / size
    bias = rng.uniform(0.0, 0.1)

    def jumps(up: int) -> list[tuple[int, float]]:
        field = coupling * (2 * up - size) + bias
        rising = (size - up) / (1 + math.exp(-2 * (field + coupling)))
        return [(up + 1, rising), (up - 1, up / (1 + math.exp(2 * (field - coupling))))]

    chain = Lumped(0, jumps, lambda up: 2 * up - size >= size // 2)
    model = {"kind": "ising", "coupling": coupling, "bias": bias}
    tables = _graph(size, combinations(range(size), 2)), model, {"configuration": -1}
    return _time_or_survival(rng, chain, {"magnetization_at_least": size // 2}, tables)


def star(rng: np.random.Generator) -> Case:
    leaves = int(rng.integers(30, 71))
    rate = rng.uniform(0.5, 0.9)

    def jumps(state: tuple[int, int]) -> list[tuple[Hashable, float]]:
        hub, n = state
        return [((hub, n + 1), hub * rate * (leaves - n)), ((hub, n - 1), n), ((1 - hub, n), 1 if hub else rate * n)]

    chain = Lumped((1, leaves), jumps, lambda state: state == (0, 0))
    lattice = _graph(leaves + 1, ((0, leaf + 1) for leaf in range(leaves)))
    return _time_or_survival(
        rng, chain, {"all": 0}, (lattice, {"kind": "contact", "infection": rate}, {"configuration": 1})
    )


def _cliques(copies: int, size: int) -> Job:
    pairs = list(combinations(range(size), 2))
    return _graph(copies * size, ((a + size * copy, b + size * copy) for copy in range(copies) for a, b in pairs))


def any_copy(rng: np.random.Generator) -> Case:
    """Hazards add."""
    copies = int(rng.integers(5, 40))
    size = int(rng.integers(7, 11))
    rate = rng.uniform(0.3, 0.5) / size
    tau = float(rng.integers(5, 50))
    chain = Lumped(0, lambda n: [(n + 1, (rate * n + 0.02) * (size - n)), (n - 1, n)], lambda n: n == size)
    tables = _cliques(copies, size), {"kind": "contact", "infection": rate, "spontaneous": 0.02}, {"configuration": 0}
    observable = {"kind": "survival", "until": {"of": "outbreak", "at_least": size}}
    job = _job(tables, observable, time={"tau": tau}, quantities={"outbreak": {"largest_cluster": 1}})
    return Case(job, [chain.log_hazard(tau) + math.log(copies)])


def both_copies(rng: np.random.Generator) -> Case:
    """Once one epidemic has died out, the other is a second place to wait."""
    size = int(rng.integers(9, 13))
    rate = rng.uniform(6, 9) / size

    def jumps(state: tuple[int, int]) -> Iterable[tuple[Hashable, float]]:
        for n, other in (state, state[::-1]):
            yield tuple(sorted((n + 1, other))), rate * n * (size - n)
            yield tuple(sorted((n - 1, other))), n

    chain = Lumped((size, size), jumps, lambda state: state == (0, 0))
    tables = _cliques(2, size), {"kind": "contact", "infection": rate}, {"configuration": 1}
    return Case(_job(tables, {"kind": "passage_time", "until": {"all": 0}}), [chain.logs()[0]])


def outbreak(rng: np.random.Generator) -> Case:
    size = int(rng.integers(25, 46))
    rate = rng.uniform(0.4, 0.7) / size
    cases = int(0.75 * size)

    def jumps(state: tuple[int, int]) -> list[tuple[Hashable, float]]:
        ever, ill = state
        return [((ever + 1, ill + 1), rate * ill * (size - ever)), ((ever, ill - 1), ill)]

    chain = Lumped((1, 1), jumps, lambda state: state[0] >= cases, lambda state: state[1] == 0)
    infect = {"from": ["I", "S"], "to": ["I", "I"], "rate": rate, "mirror": True}
    rules = {"infect": infect, "recover": {"from": "I", "to": "R", "rate": 1.0}}
    model = {"kind": "rules", "states": ["S", "I", "R"], "values": [0, 1, 0], "jumps": rules}
    events = {"until": {"of": "cases", "at_least": cases}, "before": {"of": "ill", "at_most": 0}}
    tables = _graph(size, combinations(range(size), 2)), model, {"configuration": ["I"] + ["S"] * (size - 1)}
    quantities = {"cases": {"table": [0, 1, 1]}, "ill": {"table": [0, 1, 0]}}
    return Case(_job(tables, {"kind": "hitting_probability", **events}, quantities=quantities), [chain.logs()[1]])


def early_death(rng: np.random.Generator) -> Case:
    """Independent sites all recover sooner than they should."""
    size = int(rng.integers(15, 60))
    tau = round(rng.uniform(0.7, 1.5), 2)
    tables = {"kind": "chain", "size": size}, {"kind": "contact", "infection": 0.0}, {"configuration": 1}
    job = _job(tables, {"kind": "survival", "until": {"all": 0}}, time={"tau": tau})
    return Case(job, [math.log(-math.log1p(-((-math.expm1(-tau)) ** size)))])


def schloegl_job(volume: float) -> tuple[Job, Job, Job, Lumped]:
    """The model, its start, the event of switching up, and the chain."""
    grow, shrink, feed = 0.03 / volume, 1e-4 / volume**2, 200 * volume
    reactions = {
        "grow": {"equation": "2 X -> 3 X", "rate": grow},
        "shrink": {"equation": "3 X -> 2 X", "rate": shrink},
        "feed": {"equation": "-> X", "rate": feed},
        "decay": {"equation": "X ->", "rate": 3.5},
    }

    def jumps(n: int) -> list[tuple[int, float]]:
        return [(n + 1, feed + grow * math.comb(n, 2)), (n - 1, 3.5 * n + shrink * math.comb(n, 3))]

    start, level = round(80 * volume), round(500 * volume)
    model = {"kind": "reactions", "species": ["X"], "reactions": reactions}
    return model, {"configuration": {"X": start}}, {"of": "X", "at_least": level}, Lumped(start, jumps, level.__le__)


def schloegl(rng: np.random.Generator) -> Case:
    model, initial, until, chain = schloegl_job(rng.uniform(0.3, 0.7))
    return _time_or_survival(rng, chain, until, (None, model, initial))


def _small(rng: np.random.Generator, until: Job, tables: Tables, **more: Any) -> Case:
    if rng.random() < 0.6:
        return Case(_job(tables, {"kind": "passage_time", "until": until}, **more))
    time = {"tau": float(rng.integers(5, 30)), **more.pop("time", {})}
    return Case(_job(tables, {"kind": "survival", "until": until}, time=time, **more))


_TORUS = {"kind": "square", "size": [3, 3], "boundary": "periodic"}


def magnet(rng: np.random.Generator) -> Case:
    """The chain holds all configurations, since `exact` loses a chance of 1e-14 in the rounding of the survival."""
    coupling = rng.uniform(0.8, 2.5)
    bias = rng.uniform(0.1, 0.5)

    def jumps(spins: tuple[int, ...]) -> Iterable[tuple[Hashable, float]]:
        for site, spin in enumerate(spins):
            row, column = divmod(site, 3)
            field = coupling * (sum(spins[3 * row : 3 * row + 3]) + sum(spins[column::3]) - 2 * spin) + bias
            yield (*spins[:site], -spin, *spins[site + 1 :]), 1 / (1 + math.exp(2 * spin * field))

    chain = Lumped((-1,) * 9, jumps, lambda spins: sum(spins) >= 7)
    tables = _TORUS, {"kind": "ising", "coupling": coupling, "bias": bias}, {"configuration": -1}
    return _time_or_survival(rng, chain, {"magnetization_at_least": 7}, tables)


def driven_magnet(rng: np.random.Generator) -> Case:
    model = {"kind": "ising", "coupling": rng.uniform(0.8, 1.2)}
    until = {"magnetization_at_least": 7}
    if rng.random() < 0.5:
        model["bias"] = {"ramp": "sine", "amplitude": rng.uniform(0.3, 0.8), "period": 4.0}
        observable = {"kind": "passage_time", "until": until}
        return Case(_job((_TORUS, model, {"configuration": -1}), observable, time={"tau": 4.0, "repeat": True}))
    model["bias"] = {"ramp": "table", "times": [0, 40, 40, 43, 43], "values": [-0.5, -0.5, 0.7, 0.7, -0.5]}
    return Case(_job((_TORUS, model, {"configuration": -1}), {"kind": "survival", "until": until}, time={"tau": 60.0}))


def potts(rng: np.random.Generator) -> Case:
    """The third colour is a place to wait, off the way."""
    lattice = _graph(6, combinations(range(6), 2))
    return _small(
        rng, {"all": 0}, (lattice, {"kind": "potts", "q": 3, "coupling": rng.uniform(1, 2)}, {"configuration": 1})
    )


def facilitated(rng: np.random.Generator) -> Case:
    size = int(rng.integers(8, 12))
    model = {"kind": str(rng.choice(["east", "fredrickson_andersen"])), "c": rng.uniform(0.15, 0.3)}
    lattice = {"kind": "chain", "size": size, "boundary": "periodic"}
    return _small(rng, {"all": 1}, (lattice, model, {"configuration": [1] + [0] * (size - 1)}))


def exclusion(rng: np.random.Generator) -> Case:
    model = {"kind": "asep", "right": 1.0, "left": rng.uniform(0, 0.3), "enter_left": rng.uniform(0.1, 0.25)}
    lattice = {"kind": "chain", "size": int(rng.integers(7, 11))}
    return _small(rng, {"all": 1}, (lattice, model | {"exit_right": 0.8}, {"configuration": 0}))


def far_end(rng: np.random.Generator) -> Case:
    """A dying epidemic crosses a chain. The event's own quantity shows no progress."""
    size = int(rng.integers(9, 13))
    model = {"kind": "contact", "infection": rng.uniform(0.2, 0.5)}
    tables = {"kind": "chain", "size": size}, model, {"configuration": [1] + [0] * (size - 1)}
    observable = {"kind": "hitting_probability", "until": {"site": size - 1, "state": 1}, "before": {"all": 0}}
    return Case(_job(tables, observable))


def conserved(rng: np.random.Generator) -> Case:
    """Particles that attract each other cross to the far half of a strip."""
    lattice = {"kind": "square", "size": [6, 2]}
    model = {"kind": "ising", "moves": "exchange", "coupling": rng.uniform(0.5, 1.0), "bias": [0.6] * 6 + [-0.6] * 6}
    quantities = {"across": {"table": [0, 1], "weights": [0] * 6 + [1] * 6}}
    start = {"configuration": [1] * 5 + [-1] * 7}
    return _small(rng, {"of": "across", "at_least": 5}, (lattice, model, start), quantities=quantities)


FAMILIES = (
    complete_epidemic,
    complete_magnet,
    star,
    any_copy,
    both_copies,
    outbreak,
    early_death,
    schloegl,
    magnet,
    driven_magnet,
    potts,
    facilitated,
    exclusion,
    far_end,
    conserved,
)


def case(seed: int) -> tuple[str, Case]:
    family = FAMILIES[seed % len(FAMILIES)]
    return family.__name__, family(np.random.default_rng(seed))
