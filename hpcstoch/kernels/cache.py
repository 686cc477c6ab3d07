"""Where compiled kernels are kept. Imports no Numba, so that any command can ask."""

import hashlib
import os
import tempfile
from functools import cache
from pathlib import Path

_KERNELS = Path(__file__).parent


@cache
def cache_root() -> Path:
    """The first writable one of $HPCSTOCH_CACHE, the user's cache folder and a private temporary folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    scratch = Path(tempfile.gettempdir(), f"hpcstoch-{os.getuid()}")
    for root in filter(None, (os.environ.get("HPCSTOCH_CACHE"), Path(home, "hpcstoch"), scratch)):
        try:
            os.makedirs(root, mode=0o700, exist_ok=True)
            if root is scratch and scratch.stat().st_uid != os.getuid():
                continue  # cached kernels are code, and anyone may create this name
            tempfile.TemporaryFile(dir=root).close()
            return Path(root)
        except OSError:
            continue
    return Path(tempfile.mkdtemp(prefix="hpcstoch-"))


@cache
def cache_folder(family: str) -> Path:
    """The folder for one subpackage of kernels, named by a hash of all the source that they can call.

    Numba itself notices only changes to a kernel's own file, not to its callees'.
    """
    sources = sorted(_KERNELS.glob("*.py")) + sorted((_KERNELS / family).rglob("*.py"))
    digest = hashlib.blake2b(b"".join(source.read_bytes() for source in sources), digest_size=8).hexdigest()
    return cache_root() / f"{family}-{digest}"
