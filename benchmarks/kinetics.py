"""`kmc` beside other kinetic Monte Carlo codes, on the same work and with the answers checked.

python -m benchmarks.kinetics [reactions] [epidemics] [catalysis]

GillesPy2 needs a C++ compiler, and kmcos needs gfortran. Our time is that of a whole job from its tables on, the search
for hidden phases and the statistics included; a peer's leaves out its set-up and its compiling.
"""

import contextlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import fastest, report
from hpcstoch import jobfile
from hpcstoch.planning.protocol import solve
from hpcstoch.planning.rows import Row

# For each reaction: the reactants, the products, the rate, and the species that represses it.
Network = dict[str, tuple[list[str], list[str], float, str | None]]
TOGGLE: Network = {
    "make_U": ([], ["U"], 24.0, "V"),
    "make_V": ([], ["V"], 20.0, "U"),
    "lose_U": (["U"], [], 1.0, None),
    "lose_V": (["V"], [], 1.0, None),
}
SCHLOEGL: Network = {
    "grow": (["X"] * 2, ["X"] * 3, 0.03, None),
    "shrink": (["X"] * 3, ["X"] * 2, 1e-4, None),
    "feed": ([], ["X"], 200.0, None),
    "decay": (["X"], [], 3.5, None),
}
THRESHOLD = 8.0  # of the repression, whose power is 2
# Each rule of CO oxidation: the states before and after, and the rate at a site or across an edge.
OXIDATION = {
    "adsorb": (["empty"], ["CO"], 1.0),
    "desorb": (["CO"], ["empty"], 0.3),
    "split": (["empty", "empty"], ["O", "O"], 0.5),
    "join": (["O", "O"], ["empty", "empty"], 0.05),
    "react": (["CO", "O"], ["empty", "empty"], 4.0),
    "react_back": (["O", "CO"], ["empty", "empty"], 4.0),
}
DRIVER = """
program drive
use kind_values
use base, only: set_rate_const, get_kmc_time, species_at => get_species
use proclist
use lattice, only: surface
implicit none
character(len=400) :: name = "co"
real(kind=rdouble) :: now
real :: began, ended
integer(kind=iint) :: site, covered
call init((/{side}, {side}/), name, surface, 1, .true.)
{rates}
call cpu_time(began)
now = 0
do while (now < {tau})
    call do_kmc_steps(1000_ilong)
    call get_kmc_time(now)
end do
call cpu_time(ended)
covered = 0
do site = 1, {side}**2
    if (species_at(site) == O) covered = covered + 1
end do
print *, ended - began, covered
end program
"""


def ours(job: dict[str, Any], quantity: str, tau: float, paths: int) -> Callable[[], Row]:
    """Each call has a seed of its own, so that it builds its tables afresh."""
    asked = {"observables": {"x": {"kind": "mean", "of": quantity}}, "solver": {"method": "kmc", "paths": paths}}
    (point,) = jobfile.load(job | asked | {"time": {"tau": tau}}).points
    seeds = count()
    return lambda: solve(replace(point.problem, seed=next(seeds)), point.solver)[0]


def check(name: str, row: Row, theirs: np.ndarray) -> None:
    assert row.value is not None and row.error is not None
    spread = row.error * np.sqrt(row.details["paths"])
    if abs(row.value - theirs.mean()) > 5 * np.hypot(row.error, spread / np.sqrt(len(theirs))):
        raise SystemExit(f"{name}: {row.value} ± {row.error} here, and {theirs.mean()} there")


def by_rebop(network: Network, start: dict[str, int], tau: float, paths: int) -> Callable[[], np.ndarray]:
    import rebop

    system = rebop.Gillespie()
    for reactants, products, rate, repressor in network.values():
        ways = np.prod(np.arange(1, len(reactants) + 1))  # its mass action counts ordered choices
        law = f"{rate} / (1 + {repressor} * {repressor} / {THRESHOLD**2})" if repressor else rate / ways
        system.add_reaction(law, reactants, products)
    watched = next(iter(start))
    return lambda: np.array([system.run(start, tau, 1, rng=seed)[watched].values[-1] for seed in range(paths)])


def by_gillespy(network: Network, start: dict[str, int], tau: float, paths: int) -> tuple[np.ndarray, float]:
    """The numbers at the end, and the CPU seconds of its compiled solver, which is a process of its own."""
    import gillespy2

    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)  # for its build tool, scons
    model = gillespy2.Model(name="vessel")
    model.add_species([gillespy2.Species(name, number, mode="discrete") for name, number in start.items()])
    for name, (reactants, products, rate, repressor) in network.items():
        choices = "".join(f" * ({each} - {n}) / {n + 1}.0" for n, each in enumerate(reactants))
        repression = f" / (1 + {repressor} * {repressor} / {THRESHOLD**2})" if repressor else ""
        before, after = ({each: side.count(each) for each in side} for side in (reactants, products))
        law = f"{rate}{choices}{repression}"
        model.add_reaction(gillespy2.Reaction(name, reactants=before, products=after, propensity_function=law))
    model.timespan(np.array([0.0, tau]))
    solver = gillespy2.SSACSolver(model=model)
    began = os.times().children_user
    results = solver.run(number_of_trajectories=paths, seed=1)
    return np.array([path[next(iter(start))][-1] for path in results]), os.times().children_user - began


def reactions() -> None:
    cases = [("the toggle switch", TOGGLE, {"U": 0, "V": 0}, 5000.0), ("Schloegl's model", SCHLOEGL, {"X": 250}, 40.0)]
    paths = 400
    for name, network, start, tau in cases:
        listed = {
            key: {"equation": f"{' + '.join(reactants)} -> {' + '.join(products)}", "rate": rate}
            | ({"hill": {"of": repressor, "threshold": THRESHOLD, "power": -2}} if repressor else {})
            for key, (reactants, products, rate, repressor) in network.items()
        }
        job = {"model": {"kind": "reactions", "species": list(start), "reactions": listed}}
        own = ours(job | {"initial": {"configuration": start}}, next(iter(start)), tau, paths)
        rebop = by_rebop(network, start, tau, paths)
        numbers, gillespy_seconds = by_gillespy(network, start, tau, paths)
        row = own()
        check(f"{name}, rebop", row, rebop())
        check(f"{name}, GillesPy2", row, numbers)
        seconds, rebop_seconds = fastest(own, rebop, repeats=2)
        for peer, theirs in (("rebop", rebop_seconds), ("GillesPy2", gillespy_seconds)):
            detail = f"{1e3 * theirs / paths:.1f} and {1e3 * seconds / paths:.1f} ms a path"
            report(f"{name}: {peer} over ours", theirs / seconds, detail, at_least=1)


def epidemics() -> None:
    import EoN
    import networkx

    nodes, infection, tau, paths = 100_000, 0.4, 10.0, 64
    graph = networkx.gnm_random_graph(nodes, 3 * nodes, seed=0)
    infected = range(nodes // 100)
    lattice = {"kind": "graph", "size": nodes, "edges": [list(edge) for edge in graph.edges]}
    initial = {"configuration": ["I" if node in infected else "S" for node in graph]}
    for name, healed, simulate in (("SIS", "S", EoN.fast_SIS), ("SIR", "R", EoN.fast_SIR)):
        jumps = {
            "infect": {"from": ["I", "S"], "to": ["I", "I"], "rate": infection, "mirror": True},
            "heal": {"from": "I", "to": healed, "rate": 1.0},
        }
        states = list(dict.fromkeys(["S", "I", healed]))
        model = {"kind": "rules", "states": states, "jumps": jumps}
        quantities = {"susceptible": {"table": [int(state == "S") for state in states]}}
        own = ours(
            {"lattice": lattice, "model": model, "initial": initial, "quantities": quantities},
            "susceptible",
            tau,
            paths,
        )
        row = own()
        began = time.process_time()
        susceptible = simulate(graph, infection, 1.0, initial_infecteds=list(infected), tmax=tau)[1]
        theirs = time.process_time() - began
        check(name, row, susceptible[-1:])
        seconds = fastest(own, repeats=1)[0] / paths
        report(
            f"{name} on 1e5 nodes: EoN over ours",
            theirs / seconds,
            f"{theirs:.2f} and {seconds:.3f} s a path",
            at_least=40,
        )


def build_kmcos(folder: str, side: int, tau: float) -> Path:
    """Its generated Fortran under a driver of ours, since its own build needs an old NumPy."""
    from kmcos import types
    from kmcos.io import export_source

    project = types.Project()
    project.set_meta(author="hpcstoch", email="none", model_name="co", model_dimension=2)
    for species in ("empty", "CO", "O"):
        project.add_species(name=species)
    project.species_list.default_species = "empty"
    project.add_layer(name="surface").sites.append(types.Site(name="top", pos="0.5 0.5 0.5", default_species="empty"))
    rates = []
    for name, (before, after, rate) in OXIDATION.items():
        for axis, offset in enumerate(["1,0", "0,1"][: len(before)]):
            sites = [project.lattice.generate_coord(f"top.({each},0).surface") for each in ("0,0", offset)]
            conditions = [types.Condition(coord=site, species=z) for site, z in zip(sites, before, strict=False)]
            actions = [types.Action(coord=site, species=z) for site, z in zip(sites, after, strict=False)]
            project.add_process(name=f"{name}{axis}", rate_constant=str(rate), conditions=conditions, actions=actions)
            rates.append(f"call set_rate_const({name}{axis}, {rate}_rdouble)")
    with contextlib.redirect_stdout(io.StringIO()):
        export_source(project, folder, code_generator="local_smart")
    kinds = Path(folder, "kind_values.f90")  # a template, which its own build would fill in
    kinds.write_text(kinds.read_text().replace("INT_KIND(p=", "INT_KIND(r="))
    Path(folder, "drive.f90").write_text(DRIVER.format(side=side, tau=tau, rates="\n".join(rates)))
    sources = [f"{name}.f90" for name in ("kind_values", "base", "lattice", "proclist", "drive")]
    flags = ["-O3", "-march=native", "-cpp", "-ffree-line-length-none"]
    subprocess.run(["gfortran", *flags, *sources, "-o", "drive"], cwd=folder, check=True)
    return Path(folder, "drive")


def catalysis() -> None:
    if shutil.which("gfortran") is None:
        print("CO oxidation is left out: kmcos needs gfortran")
        return
    side, tau, paths = 128, 50.0, 32
    jumps = {name: {"from": before, "to": after, "rate": rate} for name, (before, after, rate) in OXIDATION.items()}
    job = {
        "lattice": {"kind": "square", "size": [side, side], "boundary": "periodic"},
        "model": {"kind": "rules", "states": ["empty", "CO", "O"], "jumps": jumps},
        "initial": {"configuration": "empty"},
        "quantities": {"oxygen": {"table": [0, 0, 1]}},
    }
    own = ours(job, "oxygen", tau, paths)
    with tempfile.TemporaryDirectory() as folder:
        program = build_kmcos(folder, side, tau)
        runs = [subprocess.run(program, cwd=folder, check=True, capture_output=True).stdout.split() for _ in range(3)]
    theirs, covered = np.array(runs, float).min(axis=0)
    check("CO oxidation", own(), np.array([covered]))
    seconds = fastest(own, repeats=1)[0] / paths
    report(
        "CO oxidation on 128 x 128: kmcos over ours",
        theirs / seconds,
        f"{theirs:.2f} and {seconds:.3f} s a path",
        at_least=5,
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (reactions, epidemics, catalysis)}
    for part in sys.argv[1:] or parts:
        parts[part]()
