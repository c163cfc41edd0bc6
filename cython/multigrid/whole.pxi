# Rows that name all their neighbours. In a rough diagram, the two rows of a coupling do not quite agree on it.

@cython.final
cdef class WholeRows(Rows):
    """They are read once before they are first multiplied or smoothed, which a step that only merges them is spared."""

    cdef const int[::1] degree
    cdef float[::1] relaxation  # 1 / the diagonal that the smoother uses
    cdef unsigned char[::1] is_named  # for each ghost

    def __init__(self, Graph graph):
        """Valid until the graph changes. The room of each of its rows must be a multiple of ROW_STEP."""
        self.count = graph.owned
        self.size = graph.size
        self.hold(graph.first, graph.neighbours, graph.couplings)
        self.degree = graph.degree
        if self.count > 0:
            self.storage.degree = &self.degree[0]
        self.anchors = None
        self.relaxation = None

    cdef int prepare(self) except -1:
        """Pad the rows, and find the smoother's diagonal, the aggregates and the ghosts that are named."""
        if self.relaxation is not None:
            return 0
        cdef Storage storage = self.storage
        cdef int number, count = self.count
        cdef int[::1] parent = np.empty(count, np.int32)
        cdef float[::1] relaxation = np.empty(count, np.float32)
        cdef float diagonal
        cdef Row row
        cdef RowSummary summary
        self.is_named = np.zeros(self.size - count, np.uint8)
        for number in range(count):
            row = whole_row(storage, number)
            mak_prefetch_rows(row, FORWARDS)
            summary = mak_pad_and_sum(row, number, count, GHOST_STRENGTH)
            diagonal = summary.total + <float>GHOST_DAMPING * summary.foreign
            relaxation[number] = 1 / diagonal if diagonal > 0 else 0
            parent[number] = parent_of(number, summary.strongest, count) if row.length else NO_LABEL
            if summary.names_ghosts:
                self.note_ghosts(row)
        self.relaxation = relaxation
        self.aggregate_count = label_trees(parent)
        self.label = np.asarray(parent)
        return 0

    cdef inline void note_ghosts(self, Row row) noexcept:
        cdef int n
        for n in range(row.length):
            if row.columns[n] >= self.count:
                self.is_named[row.columns[n] - self.count] = True

    def named_ghosts(self):
        """The ghosts that some row names, as places in a vector."""
        if self.size == self.count:
            return np.empty(0, np.intp)
        self.prepare()
        return self.count + np.flatnonzero(self.is_named)

    def aggregates(self):
        self.prepare()
        return Rows.aggregates(self)

    def multiply(self, const double[::1] x, double[::1] product):
        """Write L x into `product`, and return its sum."""
        cdef Storage storage = self.storage
        cdef Py_ssize_t number
        cdef double total = 0
        cdef Row row
        self.prepare()
        for number in range(self.count):
            row = whole_row(storage, number)
            mak_prefetch_rows(row, FORWARDS)
            product[number] = -mak_pull(row, True, &x[0], x[number])
            total += product[number]
        return total

    def smooth_forwards(self, double[::1] residual, double[::1] x):
        """A Gauss-Seidel sweep from x = 0, which updates the residual. The ghosts' changes are their owners' to add."""
        self.prepare()
        cdef Storage storage = self.storage
        cdef const float[::1] relaxation = self.relaxation
        cdef Py_ssize_t number
        cdef double before, change
        cdef Row row
        for number in range(self.count):
            row = whole_row(storage, number)
            mak_prefetch_rows(row, FORWARDS)
            before = residual[number]
            change = relaxation[number] * before
            x[number] = change
            residual[number] = before - change * mak_push(row, True, change, &residual[0])

    def smooth_backwards(self, const double[::1] rhs, double[::1] x, double[::1] result):
        """The same sweep in reverse. It updates x, and copies its rows to `result`."""
        self.prepare()
        cdef Storage storage = self.storage
        cdef const float[::1] relaxation = self.relaxation
        cdef Py_ssize_t number
        cdef double value
        cdef Row row
        for number in range(self.count - 1, -1, -1):
            row = whole_row(storage, number)
            mak_prefetch_rows(row, BACKWARDS)
            value = x[number] + relaxation[number] * rhs[number]
            value += relaxation[number] * mak_pull(row, True, &x[0], x[number])
            x[number] = value
            result[number] = value

    def assembled(self, number):
        """CSR arrays for the owned columns, numbered from 0, and for the ghosts, which have their `number`."""
        return assembled(self, number)
