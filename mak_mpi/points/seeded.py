"""Random numbers that depend on a seed and a global index alone, and so never on the number of ranks."""

import zlib

import numpy as np


def scramble(state: np.ndarray) -> np.ndarray:
    """SplitMix64's output function, in place."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state


def uniform(seed: int, purpose: str, index: np.ndarray) -> np.ndarray:
    """One number in (0, 1) per index. Each `purpose` is an independent stream."""
    start = scramble(np.array([seed % 2**64], np.uint64)) + np.uint64(zlib.crc32(purpose.encode()))
    bits = scramble(index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + scramble(start))
    return ((bits >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


def normal(seed: int, purpose: str, index: np.ndarray) -> np.ndarray:
    radius = np.sqrt(-2 * np.log(uniform(seed, f"{purpose} radius", index)))
    return radius * np.cos(2 * np.pi * uniform(seed, f"{purpose} angle", index))
