"""The place of each value in the order of all ranks' values, by a sample sort."""

import numpy as np

from mak_mpi.parallel.collective import Comm, offset_and_total
from mak_mpi.parallel.route import Route

SAMPLES_PER_RANK = 64


def _splitters(values: np.ndarray, comm: Comm) -> np.ndarray:
    """Collective. Values between which each rank gets about as many."""
    step = max(1, comm.allreduce(len(values)) // (SAMPLES_PER_RANK * comm.size))
    samples = np.sort(np.concatenate(comm.allgather(np.sort(values)[step // 2 :: step])))
    if not len(samples):
        return samples
    return samples[np.arange(1, comm.size) * len(samples) // comm.size]


def places_in_order(values: np.ndarray, comm: Comm) -> np.ndarray:
    """Collective. How many of all ranks' values are below each, and half of those that equal it, itself included."""
    route = Route(comm, np.searchsorted(_splitters(values, comm), values))
    received = route.forward(values)
    on_lower_ranks, _ = offset_and_total(len(received), comm)
    _, distinct, counts = np.unique(received, return_inverse=True, return_counts=True)
    places = on_lower_ranks + np.cumsum(counts) - counts / 2
    return route.backward(places[distinct])
