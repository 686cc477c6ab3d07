"""Seeded jobs for the error study: small ones of every model, and long chains whose results are known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from benchmarks import chain_truths as truths

Table = dict[str, Any]
Rng = np.random.Generator


class Job(NamedTuple):
    family: str
    settings: Table
    # Each observable's values, or their logarithms where a tolerance bounds those. None: ask `exact`.
    truth: Callable[[], dict[str, Any]] | None = None
    known_to: float = 1e-10


def _job(size: int, model: Table, start: Table | None, tau: float, observables: Table, tolerance: float) -> Table:
    tables = {"lattice": {"kind": "chain", "size": size}, "model": model, "time": {"tau": tau}}
    tables |= {"observables": observables, "solver": {"method": "tebd", "tolerance": tolerance}}
    return tables | ({"initial": start} if start else {})


def _between(rng: Rng, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _ramp(rng: Rng, first: Any, last: Any) -> Table:
    return {"ramp": "tanh" if rng.random() < 0.5 else "linear", "from": first, "to": last}


def _thermal(rng: Rng, size: int, potts: bool) -> Table:
    coupling = rng.uniform(-3, 3, size - 1) if rng.random() < 0.25 else rng.uniform(-3, 3)
    start, field = rng.uniform(-1.5, 1.5), rng.normal(0, 0.5, size) if rng.random() < 0.25 else 0.0
    end = -start if rng.random() < 0.35 else rng.uniform(-1.5, 1.5)
    model: Table = {"kind": "potts", "q": 3} if potts else {"kind": "ising"}
    model["coupling"] = _ramp(rng, coupling * rng.uniform(-1, 1), coupling) if rng.random() < 0.25 else coupling
    model["bias"] = _ramp(rng, start + field, end + field)
    return model | {"dynamics": "metropolis" if rng.random() < 0.2 else "glauber"}


def _rules(rng: Rng, d: int) -> Table:
    jumps = {}
    for index in range(rng.integers(2, 6)):
        before = rng.integers(d, size=rng.integers(1, 4 if d == 2 else 3))
        after = before.copy()
        for site in rng.choice(len(before), rng.integers(1, min(len(before), 2) + 1), replace=False):
            after[site] = (after[site] + rng.integers(1, d)) % d
        rate = _between(rng, 0.05, 2)
        jumps[f"rule{index}"] = {
            "from": before.tolist(),
            "to": after.tolist(),
            "rate": _ramp(rng, rate, rng.uniform(0, 2)) if rng.random() < 0.25 else rate,
            "mirror": bool(rng.random() < 0.5),
        }
    return {"kind": "rules", "states": d, "jumps": jumps}


MODELS = ("ising", "potts", "east", "fredrickson_andersen", "asep", "contact", "rules", "rules", "ising", "bath")


def small_job(seed: int, most_states: int = 2**12) -> Job:
    """Three in ten have a cap on χ so low that truncation matters."""
    rng, kind = np.random.default_rng([1, seed]), MODELS[seed % len(MODELS)]
    d = 3 if kind == "potts" or (kind == "rules" and rng.random() < 0.4) else 2
    size = int(np.log(most_states + 0.5) / np.log(d)) - int(rng.integers(4 if d == 2 else 2))
    tau, thermal = _between(rng, 0.3, 10), kind in ("ising", "potts", "bath")
    start: Table | None = {"probabilities": rng.dirichlet(np.ones(d)).tolist()}
    if rng.random() < 0.3:
        start = {"configuration": rng.choice([-1, 1] if kind in ("ising", "bath") else d, size).tolist()}
    model: Table = {"kind": kind}
    if thermal:
        model, start = _thermal(rng, size, kind == "potts"), start if rng.random() < 0.25 else None
    if kind == "bath" and rng.random() < 0.5:
        model["temperature"] = _ramp(rng, rng.uniform(1, 4), rng.choice([0, rng.uniform(0.5, 3)]))
    elif kind == "bath":
        model["beta"], start = rng.uniform(0, 0.4, size), start or {"kind": "stationary"}
    elif kind in ("east", "fredrickson_andersen"):
        model["c"] = rng.uniform(0.05, 0.8)
    elif kind == "asep":
        ways = ("left", "enter_left", "exit_left", "enter_right", "exit_right")
        model |= {"right": 1.0} | {way: rng.random() for way in ways if rng.random() < 0.6}
    elif kind == "contact":
        model |= {"infection": _between(rng, 0.3, 3), "spontaneous": rng.choice([0, 0.02])}
    elif kind == "rules":
        model = _rules(rng, d)
    site = {"site": int(rng.integers(size))}
    pin, count = site | {"state": 1}, {"count": "activity"}
    cumulant = {"order": int(rng.integers(1, 5)), "s": rng.choice([0, rng.uniform(-0.5, 0.5)])}
    kinds = [
        {"kind": "profile"},
        {"kind": "correlation"} | (site if rng.random() < 0.7 else {}),
        {"kind": "magnetization"} | ({"given": pin} if rng.random() < 0.3 else {}),
        {"kind": "exp_magnetization", "a": rng.uniform(-3, 3)},
        {"kind": "exp_count", "s": rng.uniform(-0.7, 2)} | count,
        {"kind": "count_cumulant"} | count | cumulant,
        {"kind": "autocorrelation", "since": tau * rng.uniform(0, 0.2)} | site,
        {"kind": "persistence"} | site,
        {"kind": "survival", "until": pin},
    ]
    if thermal:
        work = {"kind": "exp_work", "k": rng.uniform(-3, 5)}
        kinds += [{"kind": "energy"}, {"kind": "count_mean", "count": "heat"}, {"kind": "work_cumulant"} | cumulant]
        kinds += [] if kind == "bath" else [work, work, work | {"given": pin}]
    chosen = [kinds[index] for index in rng.choice(len(kinds), 3, replace=False)]
    if d == 2 and rng.random() < 0.08:
        chosen[0] = {"kind": "magnetization_distribution"}
    job = _job(size, model, start, tau, {f"x{i}": x for i, x in enumerate(chosen)}, _between(rng, 1e-8, 1e-1))
    if kind in ("ising", "east", "contact") and np.ndim(model.get("coupling", 0)) == 0 and rng.random() < 0.15:
        job["lattice"] |= {"size": size, "boundary": "periodic"}
        model |= {"coupling": rng.uniform(-2, 2)} if thermal else {}
    if rng.random() < 0.3:
        job["time"]["record"] = sorted((tau, tau * rng.uniform(0.3, 1.5)))
    if rng.random() < 0.3:
        job["solver"]["max_chi"] = int(rng.choice([2, 3, 4, 5, 6, 8, 12]))
    return Job(kind, job)


def _size(rng: Rng, most: int = 400) -> int:
    return round(_between(rng, 40, most))


def _jarzynski(rng: Rng) -> Job:
    """A cold chain whose field is reversed, so that it is left in the metastable phase."""
    size, coupling, field = _size(rng), rng.uniform(1, 2.5), rng.uniform(0.1, 1.5)
    model = {"kind": "ising", "coupling": coupling, "bias": _ramp(rng, -field, last := field * rng.uniform(0.5, 1.5))}
    job = _job(size, model, None, _between(rng, 1, 30), {"x": {"kind": "exp_work", "k": 1}}, _between(rng, 1e-8, 0.1))
    before, after = (truths.log_partition_function(size, coupling, bias) for bias in (-field, last))
    return Job("Jarzynski", job, lambda: {"x": after - before})


def _crooks(rng: Rng) -> Job:
    """A cold chain held against a strong field. The reverse process, at 1 − k, weights the same paths."""
    size, coupling, tau, k = _size(rng, 100), rng.uniform(1.2, 2.2), _between(rng, 5, 80), _between(rng, 0.03, 0.4)
    field, tolerance = coupling * rng.uniform(0.7, 1), _between(rng, 1e-4, 0.1)
    values = [-field, field, field, -field * rng.uniform(0.3, 1)]
    bias = {"ramp": "table", "times": [0, 0, tau, tau], "values": values}
    model = {"kind": "ising", "coupling": coupling, "bias": bias, "dynamics": rng.choice(["glauber", "metropolis"])}
    if rng.random() < 0.5:  # the tilt then favours a relaxation played backwards
        values.reverse()
        k = 1 - k
    job, back = (
        _job(size, model, None, tau, {"x": {"kind": "exp_work", "k": k}}, tolerance)
        for k, tolerance in ((k, tolerance), (1 - k, tolerance / 10))
    )
    back["time"]["reverse"] = True

    def truth() -> dict[str, Any]:
        from hpcstoch.jobfile import load
        from hpcstoch.planning.protocol import solve

        (point,) = load(back).points
        (row,) = solve(point.problem, point.solver)
        before, after = (truths.log_partition_function(size, coupling, values[end]) for end in (0, -1))
        return {"x": row.log_value + after - before if row.reliable and row.log_value else np.nan}

    return Job("Crooks", job, truth, tolerance / 10)


def _glauber(rng: Rng) -> Job:
    """Coarsening in the cold, from walls or from a hot start, with even or random couplings."""
    size, tau, tolerance = _size(rng, 200), _between(rng, 2, 30), _between(rng, 1e-6, 0.1)
    couplings = np.full(size - 1, rng.uniform(1, 4)) if rng.random() < 0.6 else rng.uniform(0.5, 4, size - 1)
    means = np.where(np.arange(size) % rng.integers(10, 80) < 8, 1.0, -1.0) * rng.choice([1, 1, 0.8, 0.3])
    site, since = int(rng.integers(size)), tau * rng.uniform(0.1, 0.9)
    observables = {"p": {"kind": "profile"}, "M": {"kind": "magnetization"}, "E": {"kind": "energy"}}
    observables["C"] = {"kind": "autocorrelation", "site": site, "since": since}  # type: ignore[dict-item]
    observables = {name: observables[name] for name in rng.choice(list(observables), 2, replace=False)}
    job = _job(
        size, {"kind": "ising", "coupling": couplings}, {"density": (1 + means) / 2}, tau, observables, tolerance
    )

    def truth() -> dict[str, Any]:
        profile = truths.glauber_profile(couplings, means, tau)
        found = {"p": profile, "M": profile.sum()}
        if "E" in observables:
            found["E"] = -couplings @ truths.glauber_correlations(couplings, means, tau, tau).diagonal(1)
        if "C" in observables:
            found["C"] = truths.glauber_correlations(couplings, means, since, tau)[site, site]
        return found

    return Job("Glauber's equations", job, truth)


def _fermions(rng: Rng) -> Job:
    """Cooling or heating without a field, tilted by the work or across the activity's phase transition."""
    size, tau, (first, last) = (
        _size(rng, 150),
        _between(rng, 1, 15),
        rng.permutation([rng.random(), rng.uniform(1, 2.5)]),
    )
    k, s = (rng.uniform(-0.5, 2), 0.0) if rng.random() < 0.6 else (0.0, rng.uniform(-0.5, 1))
    observable = {"kind": "exp_work", "k": k} if k else {"kind": "exp_count", "count": "activity", "s": s}
    model = {"kind": "ising", "coupling": {"ramp": "linear", "from": first, "to": last}}
    job = _job(size, model, None, tau, {"x": observable}, _between(rng, 1e-7, 0.1))
    return Job("free fermions", job, lambda: {"x": truths.free_fermions(size, first, last, tau, k, s)}, 1e-9)


def _fronts(rng: Rng) -> Job:
    """The stable phase invades, and a tilt favours the paths on which it is held back: often about as much."""
    size, seed, back = _size(rng, 80), _between(rng, 0.1, 1), rng.choice([0, rng.uniform(0, 0.3)])
    two = rng.random() < 0.5
    tau = size * rng.uniform(0.5, 1.3) * (1 if two else 2)
    a = -min(seed, 0.8) * tau / size * rng.uniform(0.5, 1.5)  # for each site that is up
    if two:
        model = {"kind": "ising", "coupling": 20.0, "bias": 20 + np.log(seed) / 2, "dynamics": "metropolis"}
    else:
        jumps = {
            "seed": {"from": 0, "to": 1, "rate": seed, "at": [0]},
            "grow": {"from": [1, 0], "to": [1, 1], "rate": 1},
        }
        jumps["shrink"] = {"from": [1, 1, 0], "to": [1, 0, 0], "rate": back}
        model = {"kind": "rules", "states": 2, "jumps": jumps}
    values = np.arange(size + 1) * 2.0 - size if two else np.arange(size + 1.0)
    a /= 1 + two
    observables = {"x": {"kind": "exp_magnetization", "a": a}, "M": {"kind": "magnetization"}}
    job = _job(size, model, {"configuration": -1 if two else 0}, tau, observables, _between(rng, 1e-5, 0.1))

    def truth() -> dict[str, Any]:
        logs = truths.two_fronts(size, seed, tau) if two else truths.one_front(size, seed, back, tau)
        return {"x": logsumexp(logs + a * values), "M": np.exp(logs) @ values}

    return Job("fronts", job, truth)


def _exclusion(rng: Rng) -> Job:
    size, tau, (left, right, inside) = _size(rng, 200), _between(rng, 5, 60), rng.random(3)
    rates = {"enter_left": left, "exit_left": 1 - left, "enter_right": right, "exit_right": 1 - right}
    start = np.where(np.arange(size) < size // 2, inside, 1 - inside)
    model = {"kind": "asep", "right": 1, "left": 1} | rates
    job = _job(size, model, {"density": start}, tau, {"p": {"kind": "profile"}}, _between(rng, 1e-6, 0.1))
    return Job("symmetric exclusion", job, lambda: {"p": truths.exclusion_profile(start, left, right, tau)})


_LONG = (_fronts, _fermions, _glauber, _crooks, _jarzynski, _fronts, _fermions, _glauber, _exclusion)


def long_job(seed: int) -> Job:
    return _LONG[seed % len(_LONG)](np.random.default_rng([2, seed]))
