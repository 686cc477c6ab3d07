"""TRG at the critical point against NumPy's and the first release's, its growth with N, and its memory at χ = 48."""

import math
import tracemalloc
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks import numpy_trg
from benchmarks.first_release import PRESENT, first_release, output_of
from benchmarks.timing import fastest, report
from hpcstoch.model.problem import Problem
from hpcstoch.observables.kinds import PartitionFunction
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.trg.solver import Trg
from tests.builders import quench, square
from tests.equilibrium.truth import kaufman

CRITICAL = math.log(1 + math.sqrt(2)) / 2

# Prints the least CPU seconds of the ten Levin–Nave steps of a 64 x 64 torus. Each release names its own layers.
STEPS = """
import time
from hpcstoch.{layer}.trg import levin_nave
from hpcstoch.{layer}.trg.ensemble import Ensemble
from hpcstoch.{layer}.trg.unit import Contraction
from hpcstoch.{protocol}.protocol import complete
from tests.builders import quench, square

def timed(*tensors, step=levin_nave.step, **settings):
    start = time.process_time()
    result = step(*tensors, **settings)
    seconds[-1] += time.process_time() - start
    return result

levin_nave.step, seconds = timed, []
for _ in range({repeats}):
    seconds.append(0.0)
    complete(Contraction(Ensemble.of(quench(square(64, 64), {coupling}, {bias}), 0.0), {chi}, scheme="{scheme}"))
print(min(seconds))
"""


def log_z(side: int, chi: int, bias: float = 0.0) -> float:
    """Through the whole solver, with its default scheme."""
    problem = Problem(quench(square(side, side), CRITICAL, bias), (0.0,), {"Z": PartitionFunction()})
    (row,) = solve(problem, Trg(chi=chi))
    assert row.log_value is not None
    return row.log_value


def against_numpy(chi: int, repeats: int) -> None:
    truth = kaufman(64, 64, CRITICAL)
    theirs: list[float] = []
    numpy_seconds, seconds = fastest(
        lambda: theirs.append(numpy_trg.log_partition_function(CRITICAL, 64, chi)),
        partial(log_z, 64, chi),
        repeats=repeats,
    )
    numpy_error, error = abs(theirs[0] - truth), abs(log_z(64, chi) - truth)
    title = f"TRG, critical 64 x 64, chi = {chi}"
    report(f"{title}: speed over NumPy", numpy_seconds / seconds, f"{seconds:.3f} s, {numpy_seconds:.2f} s", at_least=5)
    report(f"{title}: error over NumPy's", error / numpy_error, f"{error:.1e}, {numpy_error:.1e}", at_most=1.1)
    least = next(less for less in range(chi // 2, 2 * chi) if abs(log_z(64, less) - truth) <= numpy_error)
    (seconds,) = fastest(partial(log_z, 64, least))
    report(f"{title}: speed at NumPy's error", numpy_seconds / seconds, f"chi = {least}, {seconds:.3f} s", at_least=5)


def against_first_release() -> None:
    """A field leaves no symmetry to halve the tensors."""
    with first_release() as old:
        if old is None:
            print("TRG's steps against the first release: skipped, as this copy has no git history")
            return
        for chi, repeats, target in ((4, 30, 3), (8, 30, 3), (32, 6, 1)):
            for scheme, bias in (("bond-weighted", 0.0), ("bond-weighted", 0.01), ("levin-nave", 0.0)):
                code = partial(STEPS.format, repeats=repeats, coupling=CRITICAL, bias=bias, chi=chi, scheme=scheme)
                before = float(output_of(code(layer="solvers", protocol="solvers"), old))
                now = float(output_of(code(layer="equilibrium", protocol="planning"), PRESENT))
                title = f"TRG, {scheme} step, chi = {chi}, bias {bias:g}: speed-up"
                report(title, before / now, f"{100 * now:.2f} ms, first release {100 * before:.2f} ms", at_least=target)


def growth(sides: tuple[int, int, int], chi: int) -> None:
    """Each side is eight times the last. Time that is linear in log N grows by equal steps."""
    small, middle, large = fastest(*(partial(log_z, side, chi) for side in sides), repeats=2)
    title = "TRG, sides {}, {}, {}: second step in time over first".format(*sides)
    report(title, (large - middle) / (middle - small), f"{small:.2f}, {middle:.2f}, {large:.2f} s", at_most=1.5)


def memory(chi: int) -> None:
    """A field leaves no symmetry to halve the tensors."""
    tracemalloc.start()
    log_z(32, chi, bias=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    report(f"TRG, chi = {chi}, in a field: peak GB of arrays", peak / 1e9, at_most=2)


def main() -> None:
    log_z(9, 2)  # loads the kernels, and every BLAS
    with threadpool_limits(1):
        against_numpy(24, repeats=3)
        against_numpy(32, repeats=1)
        against_first_release()
        growth((64, 512, 4096), 24)
        growth((63, 511, 4095), 14)
        memory(48)


if __name__ == "__main__":
    main()
