"""Random streams, named by what they are for."""

import hashlib

import numpy as np

from hpcstoch.problem.process import Process


def new_stream(seed: int, process: Process, purpose: str) -> np.ndarray:
    """A point on the generator's cycle of 2²⁵⁶ − 1 states, found by a hash: two streams never meet in practice."""
    name = f"{seed}/{process.digest}/{purpose}".encode()
    return np.frombuffer(hashlib.blake2b(name, digest_size=32).digest(), "<u8").astype(np.uint64)


def numpy_generator(stream: np.ndarray) -> np.random.Generator:
    """For the few draws made outside the kernels. It depends on where the stream is now, and does not advance it."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(stream.tolist())))
