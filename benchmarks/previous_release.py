"""Running a piece of a benchmark with the previous release, which is taken from the repository's history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT = "3ebd78a"
PRESENT = Path(__file__).parents[1]


@contextmanager
def previous_release() -> Iterator[Path | None]:
    """A folder with its source; None if this copy has no history."""
    archive = subprocess.run(["git", "archive", COMMIT], cwd=PRESENT, capture_output=True, check=False)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def output_of(code: str, source: Path) -> str:
    """What the code prints in a fresh Python with one thread, which imports hpcstoch from that folder."""
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.check_output([sys.executable, "-c", code], cwd=source, env=environment, text=True)
