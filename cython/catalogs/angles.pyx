"""Between angles on the sky, in degrees, and Cartesian positions. The mathematics is in angles.h."""

import numpy as np

cdef extern from "angles.h" nogil:
    enum: AT_ONCE "MAK_POINTS_AT_ONCE"
    void mak_to_cartesian(const double *longitude, const double *latitude, const double *distance, double *positions)
    void mak_to_sky(const double *positions, double *longitude, double *latitude, double *distance)


def to_cartesian(const double[::1] longitude, const double[::1] latitude, const double[::1] distance):
    """The three have one length. The last few points are padded, so that a result never depends on its place."""
    cdef Py_ssize_t count = longitude.shape[0]
    cdef Py_ssize_t whole = count - count % AT_ONCE
    cdef Py_ssize_t group, first, point
    cdef double[:, ::1] last = np.zeros((3, AT_ONCE))
    padded = np.empty((whole + AT_ONCE, 3))
    cdef double[:, ::1] positions = padded
    for group in range(whole // AT_ONCE):
        first = group * AT_ONCE
        mak_to_cartesian(&longitude[first], &latitude[first], &distance[first], &positions[first, 0])
    for point in range(count - whole):
        last[0, point] = longitude[whole + point]
        last[1, point] = latitude[whole + point]
        last[2, point] = distance[whole + point]
    mak_to_cartesian(&last[0, 0], &last[1, 0], &last[2, 0], &positions[whole, 0])
    return padded[:count]


def to_sky(const double[:, ::1] positions):
    """Longitude in [0, 360), latitude and distance, as the rows of one array."""
    cdef Py_ssize_t count = positions.shape[0]
    cdef Py_ssize_t whole = count - count % AT_ONCE
    cdef Py_ssize_t group, first, point, axis
    cdef double[:, ::1] last = np.zeros((AT_ONCE, 3))
    padded = np.empty((3, whole + AT_ONCE))
    cdef double[:, ::1] sky = padded
    for group in range(whole // AT_ONCE):
        first = group * AT_ONCE
        mak_to_sky(&positions[first, 0], &sky[0, first], &sky[1, first], &sky[2, first])
    for point in range(count - whole):
        for axis in range(3):
            last[point, axis] = positions[whole + point, axis]
    mak_to_sky(&last[0, 0], &sky[0, whole], &sky[1, whole], &sky[2, whole])
    return padded[:, :count]
