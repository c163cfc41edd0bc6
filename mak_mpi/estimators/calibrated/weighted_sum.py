"""The calibrated field: the features, each filtered by its weights."""

import numpy as np

from mak_mpi.estimators.calibrated.features import Features
from mak_mpi.estimators.calibrated.weights import Calibration


def smoothstep(value: np.ndarray | float, low: float, high: float) -> np.ndarray:
    place = np.clip((value - low) / (high - low), 0, 1)
    return place**2 * (3 - 2 * place)


def _filter(nodes: np.ndarray, table: np.ndarray, k: np.ndarray, mu2: np.ndarray) -> np.ndarray:
    """Bilinear in k and mu^2."""
    if len(table) == 1:
        return np.interp(k, nodes, table[0], right=0).astype(np.float32)
    values = np.zeros(k.shape, np.float32)
    for number, row in enumerate(table):
        nearness = np.maximum(1 - np.abs(mu2 * (len(table) - 1) - number), 0)
        values += nearness * np.interp(k, nodes, row, right=0)
    return values


def calibrated_modes(features: Features, calibration: Calibration) -> np.ndarray:
    """Collective. The linear field at the input's epoch, on the features' mesh."""
    k, mu2 = features.wavenumbers()
    total = np.zeros(k.shape, np.complex64)
    for name, modes in features:
        if name in calibration._weights:
            total += modes * _filter(calibration._k, calibration._weights[name], k, mu2)
    total[k == 0] = 0
    return total
