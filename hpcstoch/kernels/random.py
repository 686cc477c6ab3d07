"""Random numbers from xoshiro256++ (Blackman and Vigna). A stream is its four words of state."""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline

LANES = 64
_ONE_AS_BITS = np.float64(1).view(np.uint64)
_LAYERS = 256
_TAIL = 7.69711747013104972  # where the lowest of 256 layers of equal area under e^{−x} leaves the curve


def _ziggurat() -> np.ndarray:
    """The width of each layer, from the bottom up. The lowest is widened to hold the tail's area."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-_WIDTHS)


@bare_inline
def _rotate(word: np.uint64, by: int) -> np.uint64:
    return (word << np.uint64(by)) | (word >> np.uint64(64 - by))


@bare_inline
def _bits(streams: np.ndarray, lane: int, lanes: int) -> np.uint64:
    """The next word of one of several interleaved streams."""
    a, b, c, d = streams[lane], streams[lane + lanes], streams[lane + 2 * lanes], streams[lane + 3 * lanes]
    word = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    streams[lane], streams[lane + lanes] = a ^ d, b ^ c
    streams[lane + 2 * lanes], streams[lane + 3 * lanes] = c ^ (b << np.uint64(17)), _rotate(d, 45)
    return word


@bare
def fill_words(streams: np.ndarray, words: np.ndarray) -> None:
    """From LANES interleaved streams, in vector instructions. The number of words must be a multiple of LANES."""
    for row in range(len(words) // LANES):
        for lane in range(LANES):
            words[np.uint64(row * LANES + lane)] = _bits(streams, lane, LANES)


@bare_inline
def from_word(word: np.uint64) -> float:
    """Uniform in [0, 1), by way of the double in [1, 2) with these bits, which every processor can do in vectors."""
    return np.uint64(word >> np.uint64(12) | _ONE_AS_BITS).view(np.float64) - 1.0


@bare_inline
def _fraction(word: np.uint64) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@bare_inline
def uniform(stream: np.ndarray) -> float:
    """In [0, 1), so that its product with any x > 0 rounds to less than x."""
    return _fraction(_bits(stream, 0, 1))


@bare_inline
def exponential(stream: np.ndarray) -> float:
    """Of mean 1, by Marsaglia and Tsang's ziggurat: 98 draws in 100 need no logarithm."""
    word = _bits(stream, 0, 1)
    layer = word & np.uint64(_LAYERS - 1)
    x = _fraction(word) * _WIDTHS[layer]
    if x < _WIDTHS[layer + np.uint64(1)]:
        return x
    return _past_the_core(stream, np.int64(layer), x)


@bare
def _past_the_core(stream: np.ndarray, layer: np.int64, x: float) -> float:
    if layer == 0:
        return _TAIL - math.log1p(-uniform(stream))
    if _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
        return x
    return -math.log1p(-uniform(stream))  # rejected: any fresh exponential will do
