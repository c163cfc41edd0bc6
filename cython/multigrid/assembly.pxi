# The sorted arrays that PETSc's own matrices take.

ctypedef fused index:
    int32_t
    int64_t

cdef enum:
    SORT_STEP = 8


cdef Rows mirrored(Triangle triangle):
    """The same matrix with each coupling in both of its rows. They are not padded, and serve only to be assembled."""
    lengths, lower_columns, lower_weights, _ = triangle.entries()
    cdef const int[::1] old_lengths = lengths, old_columns = lower_columns
    cdef const float[::1] old_weights = lower_weights
    cdef Py_ssize_t count = triangle.count, number, other, entry, end = 0
    first = np.zeros(count + 1, np.int64)
    np.cumsum(lengths + np.bincount(lower_columns, minlength=count)[:count], out=first[1:])
    cdef int64_t[::1] free = first.copy()
    cdef int[::1] columns = np.empty(first[count] + 1, np.int32)
    cdef float[::1] weights = np.empty(first[count] + 1, np.float32)
    for number in range(count):
        for entry in range(end, end + old_lengths[number]):
            other = old_columns[entry]
            columns[free[number]] = other
            weights[free[number]] = old_weights[entry]
            free[number] += 1
            if other < count:
                columns[free[other]] = number
                weights[free[other]] = old_weights[entry]
                free[other] += 1
        end += old_lengths[number]
    cdef Rows rows = Rows()
    rows.count = count
    rows.size = triangle.size
    rows.anchors = triangle.anchors
    rows.hold(first, columns, weights)
    return rows


cdef inline void write_sorted(index* columns, const double* values, int count, index largest, index* sorted_columns,
                              double* sorted_values) noexcept nogil:
    """Sort distinct columns by counting, which has no branches to mispredict. `columns` needs room for padding."""
    cdef int n, other, place, padded = (count + SORT_STEP - 1) & -SORT_STEP
    for n in range(SORT_STEP):
        columns[count + n] = largest
    for n in range(count):
        place = 0
        for other in range(padded):
            place += columns[other] < columns[n]
        sorted_columns[place] = columns[n]
        sorted_values[place] = values[n]


def assembled(Rows rows, const index[::1] global_row):
    """CSR arrays in two *parts*: 0 for the owned columns, numbered from 0, and 1 for the ghosts' global rows."""
    kind = np.asarray(global_row).dtype
    cdef Py_ssize_t number, room = rows.entry_count() + rows.count + 1
    cdef int n, other, part, longest = 0
    for number in range(rows.count):
        longest = max(longest, any_row(rows.storage, number).length)
    cdef index[:, ::1] starts = np.zeros((2, rows.count + 1), kind)
    cdef index[:, ::1] columns = reserved((2, room), kind)
    cdef double[:, ::1] values = reserved((2, room), float)
    cdef index[:, ::1] row_columns = np.empty((2, longest + 1 + SORT_STEP), kind)
    cdef double[:, ::1] row_values = np.empty((2, longest + 1))
    cdef index start, largest = np.iinfo(kind).max
    cdef double diagonal
    cdef int lengths[2]
    cdef Row row
    for number in range(rows.count):
        row = any_row(rows.storage, number)
        diagonal = 0 if rows.anchors is None else rows.anchors[number]
        lengths[0] = 1  # the diagonal comes first
        lengths[1] = 0
        for n in range(row.length):
            other = row.columns[n]
            part = other >= rows.count
            row_columns[part, lengths[part]] = global_row[other] if part else other
            row_values[part, lengths[part]] = -row.weights[n]
            lengths[part] += 1
            diagonal += row.weights[n]
        row_columns[0, 0] = number
        row_values[0, 0] = diagonal
        for part in range(2):
            start = starts[part, number]
            write_sorted(&row_columns[part, 0], &row_values[part, 0], lengths[part], largest, &columns[part, start],
                         &values[part, start])
            starts[part, number + 1] = start + lengths[part]
    parts = []
    for part in range(2):
        end = starts[part, rows.count]
        parts.append((np.asarray(starts[part]), np.asarray(columns[part])[:end], np.asarray(values[part])[:end]))
    return parts
