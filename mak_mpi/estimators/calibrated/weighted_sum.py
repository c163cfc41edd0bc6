"""The calibrated field's modes: sum_f w_f(|k|, mu) F_f(k), over the features F_f."""

import numpy as np

from mak_mpi.estimators.calibrated.features import Features
from mak_mpi.estimators.calibrated.weights import FeatureWeights


def weight_at_modes(nodes: np.ndarray, table: np.ndarray, k: np.ndarray, mu2: np.ndarray) -> np.ndarray:
    """One feature's weight at each mode: linear between the table's nodes in k and in mu^2, and 0 beyond the last k."""
    if len(table) == 1:
        return np.interp(k, nodes, table[0], right=0).astype(np.float32)
    last_row = len(table) - 1
    values = np.zeros(k.shape, np.float32)
    for number, row in enumerate(table):
        nearness = np.maximum(1 - np.abs(mu2 * last_row - number), 0)
        values += nearness * np.interp(k, nodes, row, right=0)
    return values


def calibrated_modes(features: Features, weights: FeatureWeights) -> np.ndarray:
    """Collective. The linear field at the input's epoch, on the features' mesh."""
    k, mu2 = features.wavenumbers()
    total = np.zeros(k.shape, np.complex64)
    for name, modes in features.named(weights.tables):
        total += modes * weight_at_modes(weights.k, weights.tables[name], k, mu2)
    total[k == 0] = 0
    return total
