"""What the threads of a run may not share, and the limit on BLAS that each needs."""

import subprocess
import sys

from tests.desk import ROOT, TIMEOUT, mpiexec

# A library that, like MKL, has a number of threads for each thread that calls it. Every rank checks its own.
SCRIPT = """
import sys, threading
import threadpoolctl
import hpcstoch
from tests import toy

own = threading.local()

class LikeMkl(threadpoolctl.LibController):
    user_api = internal_api = "like_mkl"
    filename_prefixes = ("libm.", "libm-")
    def get_num_threads(self): return getattr(own, "threads", 8)
    def set_num_threads(self, threads): own.threads = threads
    def get_version(self): return "1"

def advance(unit, state, advance=toy.Walk.advance):
    assert getattr(own, "threads", 8) == 1, "BLAS is not limited"
    assert id(unit) not in planned, "the plan's own unit could be pickled as it changes"
    return advance(unit, state)

def init(unit, *fields, init=toy.Walk.__init__):
    planned[id(unit)] = unit
    init(unit, *fields)

planned = {}
threadpoolctl.register(LikeMkl)
toy.Walk.advance, toy.Walk.__init__ = advance, init
sys.modules[toy.MODULE] = toy.SOLVER_MODULE
sys.exit(hpcstoch.run("job.toml", "out.h5").status)
"""


def test_every_rank_computes_on_its_own_copies_with_one_blas_thread(desk, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command = [*mpiexec(2), sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stderr
    assert len({pid for *_, pid in desk.slices()}) == 2
