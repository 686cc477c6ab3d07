"""Random streams, named by what they are for."""

import hashlib

import numpy as np

from hpcstoch.model.process import Process


def new_stream(seed: int, process: Process, purpose: str) -> np.ndarray:
    """A point on the generator's cycle of 2²⁵⁶ − 1 states, found by a hash: two streams never meet in practice."""
    name = f"{seed}/{process.digest}/{purpose}".encode()
    return np.frombuffer(hashlib.blake2b(name, digest_size=32).digest(), "<u8").astype(np.uint64)


def branches(stream: np.ndarray, count: int) -> np.ndarray:
    """The words of `count` new streams. They are hashed from this one, which moves on to a further one."""
    digest = hashlib.shake_128(stream.astype("<u8").tobytes()).digest(32 * (count + 1))
    words = np.frombuffer(digest, "<u8").astype(np.uint64)
    stream[:] = words[:4]
    return words[4:]


def numpy_generator(stream: np.ndarray) -> np.random.Generator:
    """For the few draws that are made outside the kernels."""
    return np.random.Generator(np.random.PCG64(branches(stream, 1).tolist()))
