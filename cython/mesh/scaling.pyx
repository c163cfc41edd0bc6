"""Scaling part of a mesh by factors that vary along its axes, without the temporary arrays that NumPy would need."""

ctypedef fused real:
    float
    double


cdef inline void scale_line(real* target, const real* source, real factor, Py_ssize_t length,
                            bint adds) noexcept nogil:
    cdef Py_ssize_t k
    if adds:
        for k in range(length):
            target[k] += source[k] * factor
    else:
        for k in range(length):
            target[k] = source[k] * factor


cdef inline void multiply_line(real* target, const real* source, const real* factors, Py_ssize_t length,
                               bint adds) noexcept nogil:
    cdef Py_ssize_t k
    if adds:
        for k in range(length):
            target[k] += source[k] * factors[k]
    else:
        for k in range(length):
            target[k] = source[k] * factors[k]


def scale(real[:, :, :] target, const real[:, :, :] source, const real[::1] factors, int axis, bint adds=False):
    """Set the target to the source times the factors, or add that. Both arrays must have contiguous lines."""
    cdef Py_ssize_t i, j, length = target.shape[2]
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            if axis == 2:
                multiply_line(&target[i, j, 0], &source[i, j, 0], &factors[0], length, adds)
            else:
                scale_line(&target[i, j, 0], &source[i, j, 0], factors[j if axis else i], length, adds)


def divide_by_squared_length(real[:, :, ::1] values, const real[::1] x, const real[::1] y, const real[::1] z):
    """Divide element [i, j, k] by x[i]^2 + y[j]^2 + z[k]^2, or set it to 0 where that is 0."""
    cdef Py_ssize_t i, j, k, length = values.shape[2]
    cdef real across, squared
    cdef real* line
    cdef const real* along
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            across = x[i] * x[i] + y[j] * y[j]
            line = &values[i, j, 0]
            along = &z[0]
            if across > 0:  # as on all lines but one, which the compiler can then vectorise
                for k in range(length):
                    line[k] /= across + along[k] * along[k]
            else:
                for k in range(length):
                    squared = along[k] * along[k]
                    line[k] = line[k] / squared if squared > 0 else 0
