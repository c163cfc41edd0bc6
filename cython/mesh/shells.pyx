"""Sums over spherical shells of a mesh, from which mak_mpi/mesh/spectra.py makes multipoles."""

from libc.math cimport sqrt

import numpy as np


def shell_sums(const double[:, :, ::1] values, const double[::1] x, const double[::1] y, const double[::1] z,
               const double[::1] z_weight, double first_edge, double width, int shells, int los):
    """Per shell: the sums of weight times 1, radius, and value times the Legendre polynomials 0, 2 and 4."""
    cdef double[:, ::1] sums = np.zeros((shells, 5))
    cdef Py_ssize_t i, j, k, shell
    cdef double r2, radius, place, along, mu2, weighted
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                r2 = x[i] * x[i] + y[j] * y[j] + z[k] * z[k]
                radius = sqrt(r2)
                place = (radius - first_edge) / width + 1e-9  # a mode on an edge goes up, whatever the rounding
                if r2 == 0 or place < 0 or place >= shells:
                    continue
                shell = <Py_ssize_t>place
                along = x[i] if los == 0 else y[j] if los == 1 else z[k]
                mu2 = along * along / r2
                weighted = z_weight[k] * values[i, j, k]
                sums[shell, 0] += z_weight[k]
                sums[shell, 1] += z_weight[k] * radius
                sums[shell, 2] += weighted
                sums[shell, 3] += weighted * (1.5 * mu2 - 0.5)
                sums[shell, 4] += weighted * ((4.375 * mu2 - 3.75) * mu2 + 0.375)
    return np.asarray(sums)
