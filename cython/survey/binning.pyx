"""The bins of points on the sky and in distance, and their histograms. survey/selection/pixels.py defines the bins.

A bin is first found by a fast approximation. Only near an edge does the exact function decide.
"""

from libc.math cimport M_LN10, M_PI, atan2, copysign, fabs, floor, log, log10, sqrt
from libc.stdint cimport int16_t, int64_t

import numpy as np

cdef double ANGLE_ERROR = 2e-5  # radians; more than that of `rough_longitude`
cdef double SHELL_ERROR = 1e-9  # of a shell; more than rounding

cdef enum:  # the moments
    COUNT
    WEIGHT
    SQUARES


cdef inline double rough_longitude(double x, double y) noexcept nogil:
    """atan2(y, x), by the polynomial 4.4.47 of Abramowitz & Stegun. It is NaN at the poles."""
    cdef double t = min(fabs(x), fabs(y)) / max(fabs(x), fabs(y))
    cdef double s = t * t
    cdef double angle = t * (0.9998660 + s * (-0.3302995 + s * (0.1801410 + s * (-0.0851330 + s * 0.0208351))))
    # Reflections about 45 and 90 degrees, and about 0, without branches that random points would mispredict.
    angle = M_PI / 4 - copysign(M_PI / 4 - angle, fabs(x) - fabs(y))
    angle = M_PI / 2 - copysign(M_PI / 2 - angle, x)
    return copysign(angle, y)


cdef inline bint is_clear_of_edges(double place, double margin) noexcept nogil:
    """For a place from 0 up, in units of bins. NaN is not clear."""
    cdef double fraction = place - <int64_t>place
    return (margin < fraction) & (fraction < 1 - margin)


cdef inline int64_t clipped(double place, int64_t count) noexcept nogil:
    """The bin of a place, or the nearest of `count` bins. NaN gets the first."""
    if not place > 0:
        return 0
    return <int64_t>min(place, count - 1)


cdef class Bins:
    """Pixels in rows and columns, and shells in the logarithm of distance that begin at 10^first_decade."""

    cdef int64_t rows, columns, shell_count
    cdef double first_decade, least_distance, shells_per_decade

    def __init__(self, sky_shape, double first_decade, double shells_per_decade, int64_t shell_count):
        self.rows, self.columns = sky_shape
        self.first_decade = first_decade
        self.least_distance = 10 ** first_decade
        self.shells_per_decade = shells_per_decade
        self.shell_count = shell_count

    cdef inline int64_t column_of(self, double x, double y) noexcept:
        cdef double per_radian = self.columns / (2 * M_PI)
        cdef double place = rough_longitude(x, y) * per_radian + self.columns
        if not is_clear_of_edges(place, ANGLE_ERROR * per_radian):
            place = floor(atan2(y, x) / (2 * M_PI) * self.columns) + self.columns
        cdef int64_t column = clipped(place, 2 * self.columns)
        return column - self.columns * (column >= self.columns)

    cdef inline int64_t shell_of(self, double distance) noexcept:
        cdef double place = (log(distance) * (1 / M_LN10) - self.first_decade) * self.shells_per_decade
        if not is_clear_of_edges(place, SHELL_ERROR):
            place = (log10(distance) - self.first_decade) * self.shells_per_decade
        return clipped(place, self.shell_count)

    def shells(self, const double[:] distances):
        cdef int64_t[::1] shells = np.empty(distances.shape[0], np.int64)
        cdef Py_ssize_t point
        for point in range(distances.shape[0]):
            shells[point] = self.shell_of(max(distances[point], self.least_distance))
        return np.asarray(shells)

    def pixels_and_shells(self, const double[:, :] positions):
        cdef Py_ssize_t point, count = positions.shape[0]
        cdef int64_t[::1] pixels = np.empty(count, np.int64)
        cdef double[::1] distances = np.empty(count)
        cdef double x, y, z
        cdef int64_t row
        for point in range(count):
            x = positions[point, 0]
            y = positions[point, 1]
            z = positions[point, 2]
            distances[point] = max(sqrt(x * x + y * y + z * z), self.least_distance)
            row = clipped((z / distances[point] + 1) / 2 * self.rows, self.rows)
            pixels[point] = row * self.columns + self.column_of(x, y)
        return np.asarray(pixels), self.shells(distances)


def count_on_sky(double[:, :, ::1] halves, const double[:, :] positions, const double[:] weights,
                 const int64_t[::1] pixels):
    """Add to halves[half, moment, pixel]. The half is a digit of the position that is far finer than any structure."""
    cdef Py_ssize_t point
    cdef int64_t half, pixel
    cdef double weight
    for point in range(pixels.shape[0]):
        half = <int64_t>(positions[point, 0] * 997 + positions[point, 1] * 883 + positions[point, 2] * 773) & 1
        pixel = pixels[point]
        weight = weights[point]
        halves[half, <int>COUNT, pixel] += weight > 0
        halves[half, <int>WEIGHT, pixel] += weight
        halves[half, <int>SQUARES, pixel] += weight * weight


def count_in_depth(double[::1] radial, double[:, :, ::1] joint, const double[:] weights, const int64_t[::1] pixels,
                   const int64_t[::1] shells, const int16_t[::1] sector_of_pixel, unsigned int shells_per_layer):
    """Add to radial[shell], and to joint[moment, layer, sector]."""
    cdef Py_ssize_t point, layer, sector
    cdef double weight
    for point in range(pixels.shape[0]):
        weight = weights[point]
        layer = <unsigned int>shells[point] // shells_per_layer
        sector = sector_of_pixel[pixels[point]]
        radial[shells[point]] += weight
        joint[<int>COUNT, layer, sector] += weight > 0
        joint[<int>WEIGHT, layer, sector] += weight
        joint[<int>SQUARES, layer, sector] += weight * weight
