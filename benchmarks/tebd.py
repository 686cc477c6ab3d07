"""TEBD on the paper's quench, against the peers: a step, an answer to 1e-6, and long chains."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import library_tebd, numpy_tebd
from benchmarks.numpy_tebd import TAU, Engine, evolve
from benchmarks.timing import fastest, report
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.library.spins import ising
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import Work
from hpcstoch.observables.kinds import Exponential
from hpcstoch.planning.protocol import solve
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.tebd.extrapolation import FEWEST, extrapolate, step_error
from hpcstoch.tensor.tebd.kept import KEPT
from hpcstoch.tensor.tebd.solver import Tebd

TRUTH = 371.5054771367  # ln⟨e^{−2βW}⟩ at N = 200
PEERS = numpy_tebd.ENGINES | library_tebd.installed()


def ours(size: int | None, solver: Tebd) -> Row:
    """The whole solution from the problem on, with nothing left over from an earlier one."""
    KEPT.clear()
    model = ising(Parameter.constant(1.0), Parameter.ramp(0.0, 1.0, Curve.tanh(TAU)))
    process = Process(Lattice.infinite_chain() if size is None else Lattice.chain(size), model, Gibbs())
    return solve(Problem(process, (TAU,), {"x": Exponential(Work(), 2.0)}), solver)[0]


def log_of(row: Row) -> float:
    assert row.reliable and row.log_value is not None, row
    return row.log_value


def theirs(engine: type[Engine], chi: int, steps: int) -> float:
    state = engine(chi)
    evolve(state, 0.0, TAU / steps, steps)
    return state.log_mean()


def check_agreement() -> None:
    """Every peer must give our answer, up to its time-step error."""
    expected = log_of(ours(200, Tebd(chi=6, dt=TAU / 24, scheme="supernodes")))
    found = {name: theirs(engine, 6, 24) for name, engine in PEERS.items()}
    assert np.ptp(list(found.values())) < 1e-4 and abs(found["NumPy eigh"] - expected) < 0.1, found
    print(f"Peers: {', '.join(PEERS)}. At chi = 6 they agree to {np.ptp(list(found.values())):.0e}.")


def steps() -> None:
    """Ours is a whole run over its steps, so it bears the frame, the start and the sum. A peer's is bare steps."""
    for chi, count, target in ((2, 50000, 15), (4, 2000, 8), (10, 500, 5), (32, 60, 3)):
        states = {name: engine(chi) for name, engine in PEERS.items()}
        counts = {name: max(2, 400 // chi**2) if name.startswith("NumPy") else 2 for name in PEERS}
        for state in states.values():
            evolve(state, 0.0, 0.5, 6)  # fills the bonds
        runs: list[Callable[[], object]] = [partial(evolve, states[name], 4.0, 1e-3, counts[name]) for name in PEERS]
        mine, *seconds = fastest(partial(ours, 200, Tebd(chi=chi, dt=TAU / count)), *runs)
        per_step = {name: spent / (counts[name] + 0.5) for name, spent in zip(PEERS, seconds, strict=True)}
        detail = ", ".join(f"{name} {1e3 * spent:.3g}" for name, spent in ({"ours": mine / count} | per_step).items())
        report(
            f"TEBD step, chi = {chi}: fastest peer / ours",
            min(per_step.values()) * count / mine,
            f"ms: {detail}",
            target,
        )


def extrapolated(engine: type[Engine], chi: int) -> float:
    """A peer with our extrapolation and its stopping rule, told the χ that suffices."""
    levels, values = (1, 2, 3, 4, 6, 8, 12, 16, 24), []
    for count, level in enumerate(levels, 1):
        values.append(np.array(theirs(engine, chi, 5 * level)))
        if count >= FEWEST and step_error(levels[:count], values, smooth=True) < 1e-6:
            break
    return float(extrapolate(levels[:count], values))


def answer() -> None:
    """The peer is told the least χ and the step whose own error is 1e-6. It is credited even if it then misses."""
    engine = numpy_tebd.StackedEigh
    chi = next(chi for chi in range(2, 12) if abs(extrapolated(engine, chi) - TRUTH) < 5e-7)
    count = int(200 * np.sqrt(abs(theirs(engine, chi, 200) - TRUTH) / 1e-6))
    start = time.process_time()
    missed = abs(theirs(engine, chi, count) - TRUTH)
    fixed = time.process_time() - start
    solver = Tebd(tolerance=1e-6)
    mine, helped = fastest(partial(ours, 200, solver), partial(extrapolated, engine, chi))
    own = abs(log_of(ours(200, solver)) - TRUTH)
    assert own < 1e-6 and missed < 1e-3
    detail = f"ours {mine:.3f} s, off {own:.0e}; chi = {chi}, {count} steps: {fixed:.1f} s, off {missed:.0e}"
    report("<exp(-2 beta W)> to 1e-6: peer at a fixed step / ours", fixed / mine, detail, 30)
    report("<exp(-2 beta W)> to 1e-6: peer extrapolating / ours", helped / mine, f"{helped:.3f} s")


def long_chains() -> None:
    runs = [partial(ours, size, Tebd(tolerance=1e-8 * (size or 1))) for size in (200, 10**6, None)]
    short, million, infinite = fastest(*runs)
    assert abs(log_of(runs[1]()) / 1e6 - log_of(runs[2]())) < 1e-5
    report("10^6 spins / 200 spins, to 1e-8 a site", million / short, f"{million:.3f} s", at_most=3)
    report("the infinite chain / 200 spins, to 1e-8 a site", infinite / short, f"{infinite:.3f} s", at_most=3)
    short, long = fastest(*(partial(ours, size, Tebd(chi=6, dt=0.2)) for size in (200, 20000)), repeats=2)
    report("20,000 spins / 200 spins, every site updated", long / short, f"{long:.2f} s", at_most=100)


def main() -> None:
    with threadpool_limits(1):
        check_agreement()
        steps()
        answer()
        long_chains()


if __name__ == "__main__":
    main()
