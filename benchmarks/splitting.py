"""Nucleation by splitting: python -m benchmarks.splitting [YARDSTICK.c].

The yardstick is any program of plain forward flux sampling that compiles with -DDIM and -DL, takes βJ, βλ, the
successes at each interface and the repeats, and prints its rate, the relative error and its CPU seconds.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.splitting_errors import rows_of
from benchmarks.timing import report

TOLERANCE = 0.05
SQUARE = (0.8, 0.12)  # βJ and βλ
CUBIC = (0.375657, 0.221262)


def ours(shape: list[int], couplings: tuple[float, float], seed: int = 0) -> tuple[float, float]:
    """The CPU seconds of a whole job, pilots and searches included, and its error."""
    job = {
        "lattice": {"kind": "square" if len(shape) == 2 else "cubic", "size": shape, "boundary": "periodic"},
        "model": {"kind": "ising", "coupling": couplings[0], "bias": couplings[1], "dynamics": "metropolis"},
        "initial": {"configuration": -1},
        "observables": {"T": {"kind": "passage_time", "until": {"magnetization_at_least": 0}}},
    }
    began = time.process_time()
    (row,) = rows_of(job, seed, method="splitting", tolerance=TOLERANCE)
    seconds = time.process_time() - began
    assert row.reliable and row.log_error, row.note
    print(f"{shape}: ln T = {row.log_value:.3f} ± {row.log_error:.3f} in {seconds:.1f} s", flush=True)
    return seconds, row.log_error


def theirs(source: Path, shape: list[int], couplings: tuple[float, float], successes: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "yardstick"
        sizes = f"-DDIM={len(shape)}", f"-DL={shape[0]}"
        subprocess.run(["gcc", "-O3", "-march=native", *sizes, source, "-lm", "-o", program], check=True)
        arguments = map(str, (*couplings, successes, 60))
        rate, error, seconds = map(float, subprocess.check_output([program, *arguments]).split())
    print(f"{shape}: the yardstick's rate for each site is {rate:.3g} ± {error:.1%} in {seconds:.1f} s", flush=True)
    return seconds, error


def main(yardstick: Path | None) -> None:
    ours([8, 8], (0.6, 0.2))  # loads the kernels
    small = ours([32, 32], SQUARE)
    large = ours([256, 256], SQUARE)
    report("256 x 256 over 32 x 32, CPU time at one tolerance", large[0] / small[0], at_most=5)
    report("peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, at_most=1)
    if yardstick is None:
        return
    for shape, couplings, own, target in (([32, 32], SQUARE, small, 1), ([16] * 3, CUBIC, None, 3)):
        seconds, error = own or ours(shape, couplings)
        their_seconds, their_error = theirs(yardstick, shape, couplings, successes=200 if own else 100)
        ratio = their_seconds * their_error**2 / (seconds * error**2)
        report(f"{shape}: the yardstick's CPU time to the same error, over ours", ratio, at_least=target)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
