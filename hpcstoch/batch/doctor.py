"""What the installation has, whether MPI, its launchers and HDF5 work together, and what to do about what is wrong."""

import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from hpcstoch.batch.launcher import slurm_environment
from hpcstoch.batch.world import World
from hpcstoch.kernels.cache import node_folder, user_folder
from hpcstoch.model.refusals import InputError
from hpcstoch.store.capability import hdf5_build, unsafe_for_mpi_io
from hpcstoch.store.files import StorageError, saving

_GUIDE = "docs/cluster.md"
_PATIENCE = 60  # seconds for two ranks to start, and twice that for a whole job's
_TRIAL = (sys.executable, "-P", "-m", "hpcstoch", "doctor", "--trial")
NO_LIBRARY = (
    "One process needs none. For more, load your site's MPI module, or `pip install mpich` on a laptop. "
    "MPI4PY_LIBMPI names a library that is not on the search path."
)


@dataclass(frozen=True)
class Diagnosis:
    topic: str
    found: str
    advice: str = ""
    faulty: bool = False  # whether runs would fail, or waste their cores


def software() -> Diagnosis:
    packages = ", ".join(f"{name} {version(name)}" for name in ("hpcstoch", "numpy", "scipy", "numba", "mpi4py"))
    return Diagnosis("Python", f"{platform.python_version()} at {sys.executable}; {packages}")


def numba_internals() -> Iterator[Diagnosis]:
    from hpcstoch.kernels.internals import INTERNALS, available

    if costs := [internal.without for name, internal in INTERNALS.items() if not available(name)]:
        advice = "Results are the same. For full speed, install an older Numba or a newer hpcstoch."
        yield Diagnosis("Numba", f"with this version, {'; '.join(costs)}", advice, faulty=True)


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def threads() -> Diagnosis:
    import numpy  # noqa: F401  (which loads the BLAS)

    libraries = [
        f"{pool['internal_api']} {pool['version']}" for pool in threadpool_info() if pool["user_api"] == "blas"
    ]
    blas = ", ".join(dict.fromkeys(libraries)) or "an unknown library"
    return Diagnosis("Threads", f"{len(usable_cores())} usable cores; BLAS is {blas}, held to one thread in each rank")


def kernel_cache() -> Diagnosis:
    folder = user_folder()
    sizes = list(_file_sizes(folder))
    contents = f"{len(sizes)} kernels, {sum(sizes) / 1e6:.0f} MB"
    if _writable(folder):
        return Diagnosis("Kernel cache", f"{folder} ({contents})")
    advice = "Set HPCSTOCH_CACHE to a writable folder that outlives the job."
    if node := node_folder():
        return Diagnosis("Kernel cache", f"{folder} ({contents}) is read-only, so new kernels go to {node}", advice)
    return Diagnosis("Kernel cache", "no folder is writable, so every rank compiles in every run", advice, faulty=True)


def _file_sizes(folder: Path) -> Iterator[int]:
    try:
        yield from (path.stat().st_size for path in folder.glob("*/[!.]*") if path.is_file())
    except OSError:
        return


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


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


def library_and_hdf5(library: Library | None) -> Iterator[Diagnosis]:
    try:
        build, parallel = hdf5_build()
    except ImportError as error:
        hdf5 = Diagnosis(
            "HDF5", f"h5py does not load: {error}", "Load the modules that it was built with.", faulty=True
        )
    else:
        unsafe = parallel and unsafe_for_mpi_io(Path.cwd())
        advice = f"In this folder {unsafe}, so results are written serially." if unsafe else ""
        hdf5 = Diagnosis("HDF5", f"{build}, {'parallel' if parallel else 'serial'}", advice)
    files = _loaded_mpi_files()
    if library is None:
        yield Diagnosis("MPI library", "none", NO_LIBRARY)
    elif len(files) > 1:
        advice = f"h5py and mpi4py must use one MPI. Run `pip uninstall mpich`, or rebuild them as in {_GUIDE}."
        yield Diagnosis("MPI library", f"two are loaded: {', '.join(files)}", advice, faulty=True)
    else:
        yield Diagnosis("MPI library", " at ".join([library.name, *files]))
    yield hdf5


def _loaded_mpi_files() -> list[str]:
    with suppress(OSError):
        return sorted(set(re.findall(r"/.*/libmpi(?:ch)?\.so.*", Path("/proc/self/maps").read_text(errors="replace"))))
    return []


def launchers(library: Library) -> Iterator[Diagnosis]:
    """Try the mpiexec on the PATH on two ranks and, if that one will not do, the one beside this Python."""
    on_path, own = shutil.which("mpiexec"), _own_mpiexec()
    trouble = _trial([on_path, "-n", "2"]) if on_path else "no mpiexec is on the PATH"
    if trouble is None:
        yield Diagnosis("Launcher", f"{on_path} starts two ranks that work together")
    else:
        own_works = own is not None and own != on_path and _trial([own, "-n", "2"]) is None
        advice = f"Use {own}, which works." if own_works else f"Use the launcher that came with {library.name}."
        yield Diagnosis("Launcher", trouble, advice, faulty=on_path is not None)
    if not (srun := shutil.which("srun")):
        return
    if trouble := _plugin_trouble(library.plugin):
        advice = (
            "Unless srun's default suits the library, start ranks with mpiexec. The scripts try both by themselves."
        )
        found = f"{srun} cannot load --mpi={library.plugin}, which this library needs: {trouble}"
        yield Diagnosis("Slurm", found, advice, faulty=True)
    else:
        advice = f"To test it on the nodes: srun --mpi={library.plugin} -n 2 hpcstoch doctor"
        yield Diagnosis("Slurm", f"{srun} has --mpi={library.plugin}, which suits this library", advice)


def launcher_for_job(library: Library) -> list[str]:
    """Inside a Slurm job, a command that joins its tasks into one communicator; the site's default comes first."""
    count = ["-n", os.environ["SLURM_NTASKS"]] if "SLURM_NTASKS" in os.environ else []
    mpiexecs = dict.fromkeys(filter(None, (_own_mpiexec(), shutil.which("mpiexec"))))
    troubles = []
    for launcher in (["srun"], ["srun", f"--mpi={library.plugin}"], *([path, *count] for path in mpiexecs)):
        if (trouble := _trial(launcher, 2 * _PATIENCE)) is None:
            return launcher
        troubles.append(trouble)
    raise InputError("MPI", f"no launcher works with {library.name}: {'; '.join(troubles)}")


def _own_mpiexec() -> str | None:
    return shutil.which("mpiexec", path=os.path.dirname(sys.executable))


def _plugin_trouble(plugin: str) -> str | None:
    """`srun --mpi=list` also names plugins that cannot be loaded, so this has srun load one, and start nothing."""
    command = ["srun", f"--mpi={plugin}", "--test-only", "true"]
    with suppress(OSError, subprocess.TimeoutExpired):  # it waits for the controller only once the plugin is loaded
        done = subprocess.run(command, env=slurm_environment(), capture_output=True, errors="replace", timeout=10)
        errors = [line for line in done.stderr.splitlines() if re.search(r"error:.*(mpi/|\bMPI\b)", line)]
        return errors[0].rpartition(": ")[2] if errors else None
    return None


def _trial(launcher: list[str], seconds: float = _PATIENCE) -> str | None:
    """What goes wrong when the launcher starts this program on its ranks; None if nothing does."""
    name = " ".join(launcher)
    try:
        process = subprocess.Popen(
            [*launcher, *_TRIAL],
            env={**os.environ, "SLURM_OVERLAP": "1"},  # or the step of an interactive shell would keep it waiting
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
    except OSError as error:
        return f"{launcher[0]} does not start: {error.strerror}"
    try:
        output = process.communicate(timeout=seconds)[0]
    except subprocess.TimeoutExpired:
        process.terminate()  # unlike a kill, this lets the launcher end its ranks
        return f"{name} hangs"
    lines = [line.strip() for line in output.splitlines() if line.strip("-= \t")]
    if process.returncode:
        cause = lines[0].partition(". ")[0] if lines else f"status {process.returncode}"
        return f"{name} fails: {cause}"
    reports = re.findall(r"\b\d+ ranks$", output, re.MULTILINE)  # one from each rank 0
    return None if len(reports) == 1 else f"{name} starts processes that each believe they are alone"


def ranks(world: World) -> Iterator[Diagnosis]:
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
    yield Diagnosis(
        "Ranks", f"{world.size} in one communicator, on {len(counts)} node{'s' * (len(counts) > 1)}", advice
    )
    if world.comm:
        yield _trial_write(world, Path.cwd())


def _trial_write(world: World, folder: Path) -> Diagnosis:
    """Whether all ranks see the folder, and what the writer of results does there."""
    from hpcstoch.batch import writing  # only now, since it needs an h5py that loads

    try:
        with ExitStack() as scratch, saving(folder):
            name = world.share(
                lambda: scratch.enter_context(tempfile.TemporaryDirectory(prefix=".hpcstoch-", dir=folder))
            )
            if blind := world.each(lambda: os.path.exists(name)).count(False):
                raise InputError("", f"{blind} of {world.size} ranks do not see the files of rank 0")
        written = writing.probe(world, folder)
    except (InputError, StorageError) as error:
        advice = "Put results on a file system that every node can write."
        return Diagnosis("Writing", f"fails in {folder}: {error}", advice, faulty=True)
    if written.driver == "mpio":
        return Diagnosis("Writing", f"all ranks write the result in {folder}")
    advice = f"{writing.SWITCH}=serial spares the attempt." if written.fell_back else ""
    return Diagnosis("Writing", f"rank 0 writes the result in {folder}, because {written.reason}", advice)
