"""Random numbers that depend on a seed and a global index alone, and so never on the number of ranks.

The generator is SplitMix64 (Steele, Lea & Flood 2014), whose n-th number is scramble(start + n * gamma). So any one of
them can be had without those before it.
"""

import zlib

import numpy as np

GAMMA = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
FRACTION_BITS = 52  # with the half that centres them, a float64 holds this many exactly


def scramble(state: np.ndarray) -> np.ndarray:
    """SplitMix64's output function, in place."""
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return state


def _stream_start(seed: int, purpose: str) -> np.ndarray:
    scrambled_seed = scramble(np.array([seed % 2**64], np.uint64))
    purpose_code = np.uint64(zlib.crc32(purpose.encode()))
    return scramble(scrambled_seed + purpose_code)


def uniform(seed: int, purpose: str, index: np.ndarray) -> np.ndarray:
    """One number in (0, 1) per index. Each `purpose` is an independent stream."""
    bits = scramble(index.astype(np.uint64) * GAMMA + _stream_start(seed, purpose))
    bits >>= np.uint64(64 - FRACTION_BITS)
    return (bits.astype(np.float64) + 0.5) / 2.0**FRACTION_BITS


def normal(seed: int, purpose: str, index: np.ndarray) -> np.ndarray:
    """One standard normal number per index, by Box and Muller's sqrt(-2 ln u) cos(2 pi v) of uniform u and v."""
    radius = np.sqrt(-2 * np.log(uniform(seed, f"{purpose} radius", index)))
    return radius * np.cos(2 * np.pi * uniform(seed, f"{purpose} angle", index))
