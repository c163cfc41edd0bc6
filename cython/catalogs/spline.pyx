"""A cubic spline's values, as SciPy's to the last bit, but without its search through all the knots."""

from libc.stdint cimport int32_t

import numpy as np


def continued_values(const double[::1] knots, const double[:, ::1] cubics, const double[::1] end_slopes,
                     const int32_t[::1] interval_of_step, const double[::1] points):
    """Beyond the knots, the spline goes on in a straight line.

    Each row of `cubics` has an interval's coefficients, from the constant up. The knots' range is cut into equal
    steps, and `interval_of_step` has an interval that begins no later than each.
    """
    result = np.empty(points.shape[0])
    cdef double[::1] values = result
    cdef Py_ssize_t last_interval = cubics.shape[0] - 1
    cdef double first = knots[0]
    cdef double last = knots[last_interval + 1]
    cdef double steps_per_unit = (interval_of_step.shape[0] - 1) / (last - first)
    cdef double point, within, offset, square, value
    cdef Py_ssize_t n, interval
    for n in range(points.shape[0]):
        point = points[n]
        within = point if point > first else first  # also for NaN
        within = min(within, last)
        interval = interval_of_step[<Py_ssize_t>((within - first) * steps_per_unit)]
        interval += interval < last_interval and within >= knots[interval + 1]  # the usual case, without a branch
        while interval < last_interval and within >= knots[interval + 1]:
            interval += 1
        offset = within - knots[interval]
        square = offset * offset
        value = cubics[interval, 0] + cubics[interval, 1] * offset
        value += cubics[interval, 2] * square
        value += cubics[interval, 3] * (square * offset)
        if point != within:
            value += (point - within) * end_slopes[point > within]
        values[n] = value
    return result
