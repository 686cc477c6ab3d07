"""TRG at the critical point against NumPy's, its growth with N, and its memory at χ = 48."""

import math
import tracemalloc
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks import numpy_trg
from benchmarks.timing import fastest, report
from hpcstoch.model.problem import Problem
from hpcstoch.observables.kinds import PartitionFunction
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.trg.solver import Trg
from tests.builders import quench, square
from tests.equilibrium.truth import kaufman

CRITICAL = math.log(1 + math.sqrt(2)) / 2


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
        growth((64, 512, 4096), 24)
        growth((63, 511, 4095), 14)
        memory(48)


if __name__ == "__main__":
    main()
