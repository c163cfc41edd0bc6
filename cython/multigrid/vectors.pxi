# Loops over vectors, without NumPy's temporary arrays.

def sum_by_label(const double[::1] values, const int[::1] label, double[::1] sums):
    """Each aggregate's sum of its rows' values."""
    cdef Py_ssize_t n
    sums[:] = 0
    for n in range(label.shape[0]):
        if label[n] != NO_LABEL:
            sums[label[n]] += values[n]


def add_by_label(const double[::1] values, double factor, const double[::1] coarse, const int[::1] label,
                 double[::1] result):
    """Each row's value, plus a multiple of its aggregate's. `result` may be `values`."""
    cdef Py_ssize_t n
    for n in range(label.shape[0]):
        result[n] = values[n] if label[n] == NO_LABEL else values[n] + factor * coarse[label[n]]


def add_at(double[::1] values, const Py_ssize_t[::1] places, const double[::1] others):
    """A place may come several times."""
    cdef Py_ssize_t n
    for n in range(places.shape[0]):
        values[places[n]] += others[n]


def add_multiple(double[::1] values, double factor, const double[::1] others):
    cdef Py_ssize_t n
    for n in range(values.shape[0]):
        values[n] += factor * others[n]


def eighth_powers(const double[::1] values, double share, const double[::1] measures):
    """The sum of (value / (share * measure))^8."""
    cdef Py_ssize_t n
    cdef double power, total = 0
    for n in range(values.shape[0]):
        power = values[n] / (share * measures[n])
        power *= power
        power *= power
        total += power * power
    return total


def distinct_in_runs(const int[::1] labels, lengths):
    """Each run's distinct labels as they first appear, their numbers, and each label's place among them all.

    NO_LABEL is left out, and is its own place.
    """
    cdef Py_ssize_t n, end = 0, found = 0, first_of_run
    cdef Py_ssize_t[::1] distinct = np.empty(labels.shape[0], np.intp)
    cdef int[::1] which = np.full(labels.shape[0], NO_LABEL, np.int32)
    cdef int[::1] last_place = np.full(np.asarray(labels).max(initial=0) + 1, -1, np.int32)
    counts = []
    for length in lengths:
        first_of_run = found
        end = end + length
        for n in range(end - length, end):
            if labels[n] == NO_LABEL:
                continue
            if last_place[labels[n]] < first_of_run:
                last_place[labels[n]] = found
                distinct[found] = labels[n]
                found += 1
            which[n] = last_place[labels[n]]
        counts.append(found - first_of_run)
    return np.asarray(distinct)[:found], counts, np.asarray(which)
