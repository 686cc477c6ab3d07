"""Findings about MPI: the library, the launchers, and whether they and HDF5 work together."""

import os
import re
import shutil
import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpcstoch.batch.doctor import Finding, usable_cores
from hpcstoch.batch.world import World
from hpcstoch.store.capability import hdf5_build, try_collective_write

_GUIDE = "docs/cluster.md"
_PATIENCE = 60  # seconds for two ranks to start
NO_LIBRARY = (
    "One process needs none. For more, load your site's MPI module, or `pip install mpich` on a laptop. "
    "MPI4PY_LIBMPI names a library that is not on the search path."
)


@dataclass(frozen=True)
class Library:
    name: str

    @property
    def plugin(self) -> str:
        """What `srun --mpi` must be for this library's ranks to find each other."""
        if "Open MPI" in self.name:
            return "pmix"
        return "cray_shasta" if "CRAY" in self.name.upper() else "pmi2"


def load_library() -> Library | None:
    """The MPI library that mpi4py finds. It is not started, so this is safe on a login node or in a batch script."""
    import mpi4py

    mpi4py.rc.initialize = False
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return Library(" ".join(re.split(r"[\n,\0]", MPI.Get_library_version())[0].split()))


def library_and_hdf5(library: Library | None) -> Iterator[Finding]:
    try:
        build, parallel = hdf5_build()
    except ImportError as error:
        hdf5 = Finding("HDF5", f"h5py does not load: {error}", "Load the modules that it was built with.", faulty=True)
    else:
        how = "parallel: all ranks write the result" if parallel else "serial: rank 0 writes the result"
        hdf5 = Finding("HDF5", f"{build}, {how}")
    files = _loaded_mpi_files()
    if library is None:
        yield Finding("MPI library", "none", NO_LIBRARY)
    elif len(files) > 1:
        advice = f"h5py and mpi4py must use one MPI. Run `pip uninstall mpich`, or rebuild them as in {_GUIDE}."
        yield Finding("MPI library", f"two are loaded: {', '.join(files)}", advice, faulty=True)
    else:
        yield Finding("MPI library", " at ".join([library.name, *files]))
    yield hdf5


def _loaded_mpi_files() -> list[str]:
    with suppress(OSError):
        return sorted(set(re.findall(r"/.*/libmpi(?:ch)?\.so.*", Path("/proc/self/maps").read_text(errors="replace"))))
    return []


def launchers(library: Library) -> Iterator[Finding]:
    """Try the mpiexec on the PATH on two ranks and, if that one will not do, the one beside this Python."""
    on_path, own = shutil.which("mpiexec"), shutil.which("mpiexec", path=os.path.dirname(sys.executable))
    trouble = _trial(on_path) if on_path else "no mpiexec is on the PATH"
    if trouble is None:
        yield Finding("Launcher", f"{on_path} starts two ranks that work together")
    else:
        own_works = own is not None and own != on_path and _trial(own) is None
        advice = f"Use {own}, which works." if own_works else f"Use the launcher that came with {library.name}."
        yield Finding("Launcher", trouble, advice, faulty=on_path is not None)
    if srun := shutil.which("srun"):
        advice = f"To test it on the nodes: srun --mpi={library.plugin} -n 2 hpcstoch doctor"
        yield Finding("Slurm", f"{srun}, which needs --mpi={library.plugin} for this library", advice)


def _trial(launcher: str) -> str | None:
    """What goes wrong when the launcher runs this command on two ranks; None if nothing does."""
    command = [launcher, "-n", "2", sys.executable, "-P", "-m", "hpcstoch", "doctor", "--trial"]
    try:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace"
        )
    except OSError as error:
        return f"{launcher} does not start: {error.strerror}"
    try:
        output = process.communicate(timeout=_PATIENCE)[0]
    except subprocess.TimeoutExpired:
        process.terminate()  # unlike a kill, this lets the launcher end its ranks
        return f"{launcher} -n 2 hangs"
    lines = [line.strip() for line in output.splitlines() if line.strip("-= \t")]
    if process.returncode:
        cause = lines[0].partition(". ")[0] if lines else f"status {process.returncode}"
        return f"{launcher} -n 2 fails: {cause}"
    return None if "2 ranks" in lines else f"{launcher} -n 2 starts processes that each believe they are alone"


def ranks(world: World) -> Iterator[Finding]:
    """How the ranks of this launch lie on their nodes. Every rank must call it."""
    here = (os.uname().nodename, usable_cores())
    places = world.comm.allgather(here) if world.comm else [here]
    counts = Counter(node for node, _ in places)
    cores: dict[str, set[int]] = defaultdict(set)
    for node, usable in places:
        cores[node] |= usable
    crowded = [
        f"{node} has {count} ranks on {len(cores[node])} cores"
        for node, count in counts.items()
        if count > len(cores[node])
    ]
    advice = f"{crowded[0]}; more ranks than cores gain nothing." if crowded else ""
    yield Finding("Ranks", f"{world.size} in one communicator, on {len(counts)} node{'s' * (len(counts) > 1)}", advice)
    if world.comm and hdf5_build()[1]:
        try:
            try_collective_write(world.comm, Path.cwd())
        except OSError as error:
            advice = "Put results on a file system that every node can write."
            yield Finding("Parallel write", f"fails in {Path.cwd()}: {error}", advice, faulty=True)
        else:
            yield Finding("Parallel write", f"works in {Path.cwd()}")
