"""A rough total of a snapshot's masses from a few rows, which is enough to tell kpc/h from Mpc/h."""

from collections.abc import Callable

import numpy as np

WEIGHED_ROWS = 1000  # from each end, since codes sort their particles


def mean_mass(read: Callable[[int, int], np.ndarray], rows: int) -> float:
    """`read(start, stop)` gives the masses in that part of the `rows`. Any that are not finite count as 0."""
    count = min(rows, WEIGHED_ROWS)
    sample = np.concatenate([read(0, count), read(rows - count, rows)]).astype(np.float64)
    return float(np.where(np.isfinite(sample), sample, 0).mean())
