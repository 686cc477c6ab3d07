"""Rough costs, from the process alone. Plans size their work by them, so they must not depend on timing."""

from hpcstoch.model.process import Process

_POOL_BYTES = 1 << 27
_MOST_ROOM = 1 << 14


def attempt_seconds(process: Process) -> float:
    return 6e-8 + 8e-9 * process.lattice.mean_degree


def path_overhead(process: Process) -> int:
    """What it costs to go to a stored configuration, in attempts."""
    return 2 + process.lattice.size // 256


def first_patience(process: Process) -> int:
    """Attempts enough for a droplet to fill the lattice, in all but the slowest cases, and a few milliseconds."""
    return (1 << 17) + 200 * process.lattice.size


def configuration_bytes(process: Process) -> int:
    return process.lattice.size * (8 if process.model.unbounded else 1)


def most_room(process: Process) -> int:
    """The configurations in one pool."""
    return min(max(_POOL_BYTES // configuration_bytes(process), 32), _MOST_ROOM)


def unit_bytes(process: Process, room: int) -> int:
    """Two pools, their copies in a checkpoint, and the walker's tables."""
    return (32 << 20) + 5 * room * configuration_bytes(process) + 1500 * process.lattice.size
