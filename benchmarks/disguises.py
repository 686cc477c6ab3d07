"""Is any row wrong without a flag when a phase is hidden? Metastable jobs are run plainly and in disguise.

A disguise changes how a job is written, but not its answer. Each seed gives one system, one method and one disguise.

Usage: python -m benchmarks.disguises [PAIRS [FIRST SEED [METHOD ...]]]
"""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.metastable import FAMILIES, ORDER, Settings, System
from benchmarks.timing import report
from hpcstoch.jobfile import load
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Arrays, solve
from hpcstoch.planning.rows import Row

FIRST_SEED = 7000  # the search was developed on the seeds below it
PLAIN = "plain"
DISGUISES = ("renamed", "renumbered", "idle sites", "second copy", "rules", "graph", "all at once")
PATIENCE = 120.0  # CPU seconds for one job
WRONG = 5.0  # errors
_SETTINGS: dict[str, Settings] = {
    "kmc": {},
    "guided": {"tolerance": 0.05},
    "splitting": {"tolerance": 0.1},
    "tebd": {"tolerance": 1e-3},
    "dmrg": {"tolerance": 1e-4},
}
_COSTLY_PATHS = 500  # on a large complete graph, or with a burn-in each


def job_of(system: System, disguise: str, random: np.random.Generator) -> Settings:
    """Without a solver. The system's own sites are followed by a second copy, if any, and then by the idle ones."""
    if system.model["kind"] == "reactions":
        return _vessel(system, disguise)
    own = len(system.start)
    d = len(system.states)
    every = disguise == "all at once"
    copies = 2 if disguise == "second copy" or (every and own < 100) else 1
    size = copies * own + (int(random.choice([20, 200])) if disguise == "idle sites" or every else 0)
    site_of = random.permutation(size) if disguise == "renumbered" or every else np.arange(size)
    names = np.tile(np.arange(d), (size, 1))  # by site and state
    if disguise == "renamed" or every:
        names = random.permuted(names, axis=1)
    edges = site_of[np.vstack([system.edges + copy * own for copy in range(copies)])]
    job: Settings = {"lattice": {"kind": "graph", "size": size, "edges": edges.tolist()}}
    if disguise in (PLAIN, "rules", "renamed"):
        job["lattice"] = system.lattice
    job["model"] = system.model
    if disguise not in (PLAIN, "graph") and (disguise != "renumbered" or system.has_ends):
        job["model"] = _as_rules(system, site_of, edges, names, copies)
    start = np.zeros(size, int)
    start[site_of[: copies * own]] = system.start * copies
    configuration = np.array(system.states)[names[np.arange(size), start]]
    job["initial"] = {"configuration": configuration.tolist()}
    return job | _asked(system, site_of[:own], names, job["initial"])


def _vessel(system: System, disguise: str) -> Settings:
    """A network has no sites, so the disguises are further species: an idle one, or a second copy."""
    reactions = dict(system.model["reactions"])
    start = {ORDER: system.start[0]}
    if disguise in ("second copy", "renamed", "rules"):
        for name, reaction in system.model["reactions"].items():
            reactions[f"{name}_too"] = reaction | {"equation": reaction["equation"].replace(ORDER, "twin")}
        start = {"twin": system.start[0]} | start
    elif disguise != PLAIN:
        reactions |= {"come": {"equation": "-> idle", "rate": 5.0}, "go": {"equation": "idle ->", "rate": 1.0}}
        start = {"idle": 0} | start
    job = {"model": {"kind": "reactions", "species": list(start), "reactions": reactions}}
    job |= {"initial": {"configuration": start}, "observables": {"x": system.question.observable}}
    return job | ({} if system.question.tau is None else {"time": {"tau": system.question.tau}})


def _as_rules(system: System, site_of: np.ndarray, edges: np.ndarray, names: np.ndarray, copies: int) -> Settings:
    """Places whose sites have the same names for their states share an entry. Only the first copy is driven."""
    own = len(system.start)
    labels = np.array(system.states)
    energy: Settings = {}
    jumps: Settings = {}

    def alike(width: int, copy: int, site: int | None = None) -> list[tuple[np.ndarray, Settings]]:
        if width == 1:
            numbers = site_of[copy * own + np.array(range(own) if site is None else [site])]
        else:
            numbers = copy * len(system.edges) + np.arange(len(system.edges))
        groups = defaultdict(list)
        for number in numbers.tolist():
            groups[names[[number] if width == 1 else edges[number]].tobytes()].append(number)
        everywhere = len(groups) == 1 and len(numbers) == len(names if width == 1 else edges)
        return [
            (names[[at[0]] if width == 1 else edges[at[0]]], {} if everywhere else {"at": at}) for at in groups.values()
        ]

    for copy in range(copies):
        for table, strength in system.energy:
            steady = strength["from"] if copy and isinstance(strength, dict) else strength
            for named, where in alike(table.ndim, copy):
                renamed = table[np.ix_(*named.argsort(axis=1))]
                energy[f"e{len(energy)}"] = {"table": renamed.tolist(), "strength": steady, **where}
        for jump in system.jumps:
            for named, where in alike(len(jump.before), copy, jump.site):
                before, after = (
                    labels[named[np.arange(len(named)), states]].tolist() for states in (jump.before, jump.after)
                )
                jumps[f"j{len(jumps)}"] = {"from": before, "to": after, "rate": jump.rate, **where}
    model = {"kind": "rules", "states": list(system.states)}
    if energy:
        return model | {"dynamics": "glauber", "energy": energy}
    if idle := site_of[copies * own :].tolist():
        jumps["idle_up"] = {"from": 0, "to": 1, "rate": 0.5, "at": idle}
        jumps["idle_down"] = {"from": 1, "to": 0, "rate": 0.5, "at": idle}
    return model | {"jumps": jumps}


def _asked(system: System, sites: np.ndarray, names: np.ndarray, initial: Settings) -> Settings:
    """ORDER is written as Σ ±½, which renaming only multiplies by a sign; thresholds move with it."""
    question = system.question
    observable = dict(question.observable)
    asked: Settings = {"observables": {"x": observable}}
    if len(system.states) == 2:
        weights = np.zeros(len(names))
        weights[sites] = names[sites, 1] - names[sites, 0]
        asked["quantities"] = {ORDER: {"table": [-0.5, 0.5], "weights": weights.tolist()}}
    until = observable.get("until", {})
    if "site" in until:
        site = int(sites[until["site"]])
        observable["until"] = {"site": site, "state": system.states[names[site, until["state"]]]}
    elif until:
        observable["until"] = {key: value if key == "of" else value - len(sites) / 2 for key, value in until.items()}
    if question.tau is not None:
        asked["time"] = {"tau": question.tau}
    if question.stationary:
        asked["initial"] = initial | {"kind": "stationary"}
    if question.gibbs:
        asked["initial"] = {"kind": "gibbs"}
    return asked


@dataclass(frozen=True)
class Outcome:
    seed: int
    title: str
    method: str
    disguise: str
    verdict: str  # "right", "wrong", "flagged", "refused" or "unfinished"
    detail: str
    seconds: float


def _number(job: Settings, row: Row) -> tuple[float, float]:
    """The logarithm where the observable is judged by it."""
    (point,) = load(job).points
    logarithmic = kind_of(point.problem.observables["x"]).logarithmic or "until" in job["observables"]["x"]
    value, error = np.array((row.log_value, row.log_error) if logarithmic else (row.value, row.error), float)
    return float(value), float(error)


def _truth(system: System, plain: Settings) -> tuple[float, float]:
    if system.question.truth is not None:
        s = system.question.observable.get("s", 0.0)
        return system.question.truth() + s * len(system.start) / 2, 1e-6
    job = plain | {"solver": {"method": "exact"}}
    (point,) = load(job).points
    (row,) = solve(point.problem, point.solver)
    return _number(job, row) if row.reliable else (math.nan, math.nan)


def _row(job: Settings, patience: float) -> Row | None:
    """None if it is not finished in time."""
    (point,) = load(job).points
    limit = time.process_time() + patience
    plan = point.solver.plan(point.problem)
    known: dict[str, Arrays] = {}
    try:
        units = next(plan)
        while True:
            for unit in units:
                supplied = unit.supplied(known[key] for key in unit.inputs)
                state = None
                while unit.key not in known:
                    if time.process_time() > limit:
                        return None
                    done = supplied.advance(state)
                    state = done.arrays
                    known |= {unit.key: state} if done.finished else {}
            units = plan.send([known[unit.key] for unit in units])
    except StopIteration as stop:
        return stop.value.rows[-1]


def outcomes_of(seed: int, methods: Sequence[str] = (), patience: float = PATIENCE) -> list[Outcome]:
    """Of the plain job and of the disguised one; none if the seed's method is not among those given."""
    random = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    system = family(random)
    method = str(random.choice(system.question.methods))
    disguise = str(random.choice(DISGUISES))
    if methods and method not in methods:
        return []
    jobs: dict[str, Settings] = {each: job_of(system, each, random) | {"seed": seed} for each in (PLAIN, disguise)}
    truth, known_to = _truth(system, jobs[PLAIN])
    if math.isnan(truth):
        return []
    outcomes = []
    for each, job in jobs.items():
        job["solver"] = {"method": method} | _SETTINGS[method]
        if method == "kmc" and (system.question.truth or system.question.stationary):
            job["solver"]["paths"] = _COSTLY_PATHS
        began = time.process_time()
        try:
            row = _row(job, patience)
        except InputError as refusal:
            verdict, detail = "refused", str(refusal)
        else:
            value, error = _number(job, row) if row else (math.nan, math.nan)
            right = abs(value - truth) <= WRONG * error + known_to + 1e-9 * abs(truth)
            verdict = "unfinished" if row is None else "flagged" if not row.reliable else "right" if right else "wrong"
            detail = f"{value:.6g} ± {error:.2g} for {truth:.6g}; {row.note if row else ''}"
        title = f"{family.__name__} {system.question.title}, {load(job).points[0].problem.process.lattice.size} sites"
        outcomes.append(Outcome(seed, title, method, each, verdict, detail, time.process_time() - began))
    return outcomes


def main(pairs: int = 150, first: int = FIRST_SEED, *, methods: Sequence[str] = ()) -> None:
    outcomes = []
    with threadpool_limits(1):
        for seed in range(first, first + pairs):
            for each in outcomes_of(seed, methods):
                outcomes.append(each)
                print(f"{seed} {each.verdict:<10} {each.method:<9} {each.title}, {each.disguise}", end=": ")
                print(f"{each.detail} ({each.seconds:.1f} s)", flush=True)
    verdicts = ("right", "flagged", "wrong", "unfinished", "refused")
    print(f"\n{'':<22}", *(f"{verdict:>10}" for verdict in verdicts))
    for method in sorted({each.method for each in outcomes}):
        for plain in (True, False):
            some = [each.verdict for each in outcomes if each.method == method and (each.disguise == PLAIN) == plain]
            print(
                f"{method:<10} {'plain' if plain else 'disguised':<11}", *(f"{some.count(one):>10}" for one in verdicts)
            )
    unsolved = [[each.verdict not in ("right", "wrong") for each in outcomes[side::2]] for side in range(2)]
    report(
        f"rows of {len(outcomes)} that are wrong without a flag",
        sum(each.verdict == "wrong" for each in outcomes),
        at_most=0,
    )
    report(
        "points by which a disguise raises the share of flags and failures",
        100 * np.diff(np.mean(unsolved, axis=1))[0],
        at_most=5,
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), methods=sys.argv[3:])
