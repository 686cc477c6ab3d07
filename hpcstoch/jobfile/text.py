"""A file's text, however it was encoded or compressed."""

import gzip
import math
import os
import zlib
from pathlib import Path

from hpcstoch.jobfile import limits
from hpcstoch.model.refusals import InputError

_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]


def read_text(key: str, path: Path) -> str:
    """The text, with \\n between lines. A file whose name ends in .gz is unpacked."""
    from charset_normalizer import from_bytes

    where = "" if key == str(path) else f"{str(path)!r} "
    try:
        size = os.path.getsize(path)
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            data = b"" if size > limits.FILE_BYTES else file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise InputError(key, f"{where}cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if max(size, len(data)) > limits.FILE_BYTES:
        raise InputError(key, f"{where}is larger than the limit of {limits.FILE_BYTES // 2**20:,} MiB")
    # A sample of one byte keeps the library from judging by language, which a table of a few names cannot show.
    best = from_bytes(
        data, cp_isolation=_ENCODINGS, steps=1, chunk_size=1, threshold=math.inf, preemptive_behaviour=False
    ).best()
    if best is None or "\0" in str(best):
        encodings = "UTF-8, Windows-1252, or UTF-16 with its byte-order mark"
        hint = "workbooks, archives and HDF5 files are not read, and a gzipped file's name must end in .gz"
        raise InputError(key, f"{where}is not text in {encodings}; {hint}")
    return str(best).replace("\r\n", "\n").replace("\r", "\n")
