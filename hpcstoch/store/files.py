"""Writing files so that a crash leaves the old version or the new one."""

import errno
import os
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcstoch.model.refusals import InputError

FORMAT_VERSION = 3  # of result files and of everything in a work folder


class StorageError(Exception):
    """Work could not be saved. The command line prints it as one line and exits with status 1."""


class saving:
    """Report a failure to write `path` as a `StorageError` that says what to do. It surrounds every record's write."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None or not isinstance(error, OSError | RuntimeError):  # h5py raises both
            return
        path = self._path
        if not os.path.isdir(path.parent):
            raise deleted(path.parent) from None
        # h5py may give the code only in its message.
        full = any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))
        cause = "the disk is full or a quota is used up" if full else " ".join(str(error).split())
        raise StorageError(f"cannot write {path}: {cause}. Saved work is kept; the same command resumes") from None


def deleted(path: Path) -> StorageError:
    loss = "the work saved there is lost, and the same command computes it again"
    return StorageError(f"{path} was deleted or moved during the run; {loss}")


def unique_name() -> str:
    """A name that no other process picks. Later ones sort later."""
    return f"{time.time_ns():016x}{os.urandom(3).hex()}"


def sync(path: Path) -> None:
    """Force a file, or the names in a folder, to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Give a temporary name, in `scratch` or beside `path`, and move that file over `path` if all goes well."""
    temporary = (scratch or path.parent) / f"{unique_name()}.tmp"
    try:
        with saving(path):
            yield temporary
            sync(temporary)
            inherit_access(temporary, path)
            os.replace(temporary, path)
            sync(path.parent)
    finally:
        discard(temporary)


def inherit_access(path: Path, model: Path) -> None:
    """Give a file or folder the group and the permissions of the file `model`, if that exists."""
    with suppress(OSError):  # some file systems have no permissions
        status = model.stat()
        mode = stat.S_IMODE(status.st_mode)
        if path.is_dir():  # whoever may read the file may enter the folder
            mode |= stat.S_IRWXU | (mode & 0o044) >> 2 | path.stat().st_mode & stat.S_ISGID
        with suppress(OSError):
            os.chown(path, -1, status.st_gid)
        path.chmod(mode)


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def check_writable(path: Path) -> None:
    """Refuse an output that could not be written when the work is done."""
    try:
        if not path.parent.is_dir():
            raise InputError(str(path), f"cannot be written: there is no folder {path.parent}")
        if path.exists() and not path.is_file():
            raise InputError(str(path), "cannot be written: it is a folder or a device, not a file")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(str(path), "cannot be written: the file is read-only")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(str(path), f"cannot be written: {error.strerror}") from None


def check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(str(path), f"has format {version}, and this release reads up to {FORMAT_VERSION}; upgrade")
