# What whole rows and triangles have in common. A column that is `count` or more names a ghost.

cdef struct Storage:
    # Plain pointers, which the compiler can keep in registers. Without `degree`, each row ends where the next begins.
    const int64_t* first
    const int* degree
    int* columns
    float* weights


cdef inline Row row_at(Storage storage, Py_ssize_t number, int length) noexcept:
    cdef Row row
    row.columns = storage.columns + storage.first[number]
    row.weights = storage.weights + storage.first[number]
    row.length = length
    return row


cdef inline Row whole_row(Storage storage, Py_ssize_t number) noexcept:
    return row_at(storage, number, storage.degree[number])


cdef inline Row triangle_row(Storage storage, Py_ssize_t number) noexcept:
    return row_at(storage, number, storage.first[number + 1] - storage.first[number])


cdef inline Row any_row(Storage storage, Py_ssize_t number) noexcept:
    return whole_row(storage, number) if storage.degree else triangle_row(storage, number)


cdef class Rows:
    """`count` is the number of rows, and `size` that of a vector's places."""

    cdef readonly Py_ssize_t count, size
    cdef const int64_t[::1] first
    cdef int[::1] columns
    cdef float[::1] weights
    cdef float[::1] anchors  # None if no site is held fixed
    cdef Storage storage
    cdef object label
    cdef int aggregate_count

    cdef int hold(self, const int64_t[::1] first, int[::1] columns, float[::1] weights) except -1:
        self.first = first
        self.columns = columns
        self.weights = weights
        if self.count > 0:
            self.storage.first = &first[0]
            self.storage.columns = &columns[0]
            self.storage.weights = &weights[0]
        return 0

    cdef Py_ssize_t entry_count(self) noexcept:
        cdef Py_ssize_t number, total = 0
        for number in range(self.count):
            total += any_row(self.storage, number).length
        return total

    def aggregates(self):
        """Each row's aggregate, and their number.

        A row with no neighbour at all gets NO_LABEL, since the smoother solves it.
        """
        return self.label, self.aggregate_count

    def entries(self):
        """The rows' lengths, their columns and their couplings end to end, and the anchors."""
        cdef int[::1] lengths = np.zeros(self.count, np.int32)
        cdef int[::1] columns = np.empty(self.entry_count(), np.int32)
        cdef float[::1] weights = np.empty(columns.shape[0], np.float32)
        cdef Py_ssize_t number, n, end = 0
        cdef Row row
        for number in range(self.count):
            row = any_row(self.storage, number)
            for n in range(row.length):
                if row.columns[n] != number:
                    columns[end] = row.columns[n]
                    weights[end] = row.weights[n]
                    lengths[number] += 1
                    end += 1
        anchors = np.zeros(self.count, np.float32) if self.anchors is None else np.asarray(self.anchors)
        return np.asarray(lengths), np.asarray(columns)[:end], np.asarray(weights)[:end], anchors

    def merged(self, const int[::1] label, int count, int size):
        """The triangle of the groups that share a label. Rows and ghosts with NO_LABEL are held fixed."""
        return Merger(self, label, count, size).triangle()
