"""The cross spectra of the features and the true linear field, in bins of k and mu. They are all that the fit needs.

Wavenumbers here are times the features' spacing.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mak_mpi.estimators.calibrated.features import FARTHEST_K, Features
from mak_mpi.mesh.spectra import multiplicity
from mak_mpi.parallel.collective import reduce_array

K_EDGES = np.geomspace(1e-3, FARTHEST_K, 130)
ANGLE_BINS = 6  # of equal width in |mu|
BIN_COUNT = (len(K_EDGES) - 1) * ANGLE_BINS
NYQUIST_MARGIN = 1e-5  # leaves out the modes at the Nyquist frequency, however they are rounded


@dataclass(frozen=True)
class BinnedSpectra:
    """Sums over the modes of each bin, so that those of several samples add up. The bins rise in k.

    Attributes
    ----------
    names
        The features, in their order in `products`.
    counts, k_sums, mu2_sums
        Of shape (bins,): the sums of 1, k and mu^2.
    products
        Of shape (bins, fields, fields): the sums of V Re(F G*), for the box's volume V and each pair of fields F and
        G. The fields are the features, and last the truth.
    reach
        The k up to which the truth is known.
    """

    names: list[str]
    counts: np.ndarray
    k_sums: np.ndarray
    mu2_sums: np.ndarray
    products: np.ndarray
    reach: float

    def __add__(self, other: "BinnedSpectra") -> "BinnedSpectra":
        return BinnedSpectra(
            names=self.names,
            counts=self.counts + other.counts,
            k_sums=self.k_sums + other.k_sums,
            mu2_sums=self.mu2_sums + other.mu2_sums,
            products=self.products + other.products,
            reach=max(self.reach, other.reach),
        )


def _modes_by_bin(k: np.ndarray, mu2: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the modes within reach, sorted by their bins, and those bins."""
    used = np.flatnonzero((k > K_EDGES[0]) & (k < reach * (1 - NYQUIST_MARGIN)))
    k_bins = np.searchsorted(K_EDGES, k.flat[used]) - 1
    angle_bins = np.minimum(np.sqrt(mu2.flat[used]) * ANGLE_BINS, ANGLE_BINS - 1).astype(int)
    bins = k_bins * ANGLE_BINS + angle_bins
    order = np.argsort(bins)
    return used[order], bins[order]


def _summed_products(fields: list[np.ndarray], bins: np.ndarray, counts: np.ndarray, volume: float) -> np.ndarray:
    """This rank's part of `products`. Each stored mode stands for `counts` modes, and the `bins` are sorted."""
    starts = np.searchsorted(bins, np.arange(BIN_COUNT + 1))
    products = np.zeros((BIN_COUNT, len(fields), len(fields)))
    for number in np.unique(bins):
        in_bin = slice(starts[number], starts[number + 1])
        block = np.array([modes[in_bin] for modes in fields], np.complex128)
        sums = (block * counts[in_bin]) @ block.conj().T
        products[number] = sums.real * volume
    return products


def measure_spectra(
    features: Features, truth: np.ndarray, nyquist: float, names: Collection[str] = ()
) -> BinnedSpectra:
    """Collective. `truth` has modes on the features' mesh, and came from one with this Nyquist frequency in h/Mpc.

    The features are those of these `names`, or by default the usual ones.
    """
    mesh = features.mesh
    k, mu2 = features.wavenumbers()
    k = k * features.spacing
    reach = min(nyquist * features.spacing, FARTHEST_K)
    used, bins = _modes_by_bin(k, mu2, reach)
    counts = np.broadcast_to(multiplicity(mesh), k.shape).flat[used]

    by_name = {name: modes.flat[used] for name, modes in features.named(names or features.usual_names())}
    products = _summed_products([*by_name.values(), truth.flat[used]], bins, counts, mesh.boxsize.prod())

    def summed(values: np.ndarray) -> np.ndarray:
        local = np.bincount(bins, values, BIN_COUNT).astype(np.float64)  # a rank without modes gets integers
        return reduce_array(mesh.comm, local)

    return BinnedSpectra(
        names=list(by_name),
        counts=summed(counts),
        k_sums=summed(counts * k.flat[used]),
        mu2_sums=summed(counts * mu2.flat[used]),
        products=reduce_array(mesh.comm, products),
        reach=reach,
    )
