"""Where compiled kernels are kept. Imports no Numba, so that any command can ask.

An entry is one checksummed file, named by a hash of all that its code depends on and put in place by a rename. With
no index to update, nodes that share a folder need no lock there. The only lock is in the node's temporary folder.
"""

import fcntl
import hashlib
import logging
import os
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

_ROOT = Path(__file__).parents[1]
_DIGEST_LENGTH = 32


def digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=_DIGEST_LENGTH // 2).hexdigest()


def source_digest(family: str) -> str:
    """A hash of all the source that a package's kernels can call. Numba alone would miss changes to callees."""
    names = family.split(".")
    folders = [_ROOT.joinpath(*names[:depth], "kernels") for depth in range(len(names) + 1)]
    sources = [path for folder in folders for path in sorted(folder.glob("[!.]*.py")) if path != Path(__file__)]
    return digest(b"\0".join(source.read_bytes() for source in sources))


def user_folder() -> Path:
    """$HPCSTOCH_CACHE, or else our place in the user's cache folder. It may be shared, read-only or missing."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("HPCSTOCH_CACHE") or Path(home, "hpcstoch"))


def node_folder() -> Path | None:
    """A private temporary folder, for locks and for what `user_folder` cannot take; None if there can be none."""
    try:
        folder = Path(tempfile.gettempdir(), f"hpcstoch-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    # Entries are code, and anyone may have created this name.
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022
    return folder if private else None


@dataclass(frozen=True)
class Entry:
    """One kernel, compiled for one signature, processor and tool chain."""

    name: str  # a path below either folder
    written: ClassVar[int] = 0  # by this process

    def _paths(self) -> Iterator[Path]:
        if user_folder().parts[:1] != ("~",):  # which would mean that the user has no home
            yield user_folder() / self.name
        if node := node_folder():
            yield node / self.name

    def read(self) -> bytes | None:
        """The data, or None if it is missing or damaged."""
        for path in self._paths():
            with suppress(OSError):
                content = path.read_bytes()
                checksum, data = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
                if checksum == digest(data).encode():
                    return data
        return None

    def write(self, data: bytes) -> None:
        for path in self._paths():
            partial = path.with_name(f".{uuid.uuid4().hex}")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(digest(data).encode() + data)
                partial.replace(path)
                Entry.written += 1
                return
            except OSError:
                with suppress(OSError):
                    partial.unlink()
        logging.getLogger("hpcstoch").warning("cannot keep compiled kernels: set HPCSTOCH_CACHE to a writable folder")

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Wait until no other process of this node is compiling the entry. A killed process loses its claim."""
        with ExitStack() as held:
            if node := node_folder():
                # The host's name keeps nodes apart where even the temporary folder is shared.
                name = digest(os.fsencode(f"{os.uname().nodename} {user_folder()} {self.name}"))
                with suppress(OSError):  # without locks, compiling is repeated and no more
                    fcntl.flock(held.enter_context(open(node / f"{name}.lock", "w")), fcntl.LOCK_EX)
            yield
