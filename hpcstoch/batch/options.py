"""How a job is run. None of this changes its numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RunOptions:
    overwrite: bool = False
    walltime: float | None = None  # seconds
    shard: str | None = None  # "I/N"
    checkpoint_seconds: float = 30.0
