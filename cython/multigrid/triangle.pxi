# Rows that name only earlier rows and ghosts, so that a coupling within the rank is held once.
#
# A row with ghosts also names itself, with the GHOST_DAMPING of their couplings. That adds nothing to L x, and puts
# the damping on the smoother's diagonal. The rows are not padded: their loops read on into the next ones.

@cython.final
cdef class Triangle(Rows):
    """Its sweeps keep the *drive* of each row i, which is rhs_i + the sum of w_ij x_j over the later rows j."""

    cdef double[::1] relaxation  # 1 / the diagonal. Rounded to single precision, it would act as an anchor.

    @staticmethod
    def of_entries(const int[::1] lengths, const int64_t[::1] columns, const float[::1] weights, anchors, size):
        """From what `entries` gives. Those that name a later row are left out."""
        cdef Py_ssize_t count = lengths.shape[0], number, entry, end = 0
        cdef TriangleWriter writer = TriangleWriter(count, size, columns.shape[0])
        cdef Row row
        np.asarray(writer.anchors)[:] = anchors
        for number in range(count):
            row = writer.next_row()
            for entry in range(end, end + lengths[number]):
                row.columns[row.length] = columns[entry]
                row.weights[row.length] = weights[entry]
                row.length += columns[entry] < number or columns[entry] >= count
            end += lengths[number]
            writer.add(row)
        return writer.finished()

    def multiply(self, const double[::1] x, double[::1] product):
        """Write L x into `product`, and return its sum."""
        cdef Storage storage = self.storage
        cdef Py_ssize_t number, n, other, count = self.count
        cdef double total, flow
        cdef Row row
        for number in range(count):
            row = triangle_row(storage, number)
            total = 0 if self.anchors is None else self.anchors[number] * x[number]
            for n in range(row.length):
                other = row.columns[n]
                flow = row.weights[n] * (x[number] - x[other])
                total += flow
                product[other if other < count else number] -= flow  # a ghost's is overwritten below
            product[number] = total
        return np.sum(product)

    def smooth_forwards(self, double[::1] drive, double[::1] x):
        """A Gauss-Seidel sweep, which turns the drive into the residual. The ghosts' part is their owners' to add."""
        cdef Storage storage = self.storage
        cdef const double[::1] relaxation = self.relaxation
        cdef Py_ssize_t number
        cdef double value, change
        cdef Row row
        drive[self.count:] = 0
        for number in range(self.count):
            row = triangle_row(storage, number)
            mak_prefetch_rows(row, FORWARDS)
            value = relaxation[number] * (drive[number] + mak_pull(row, False, &x[0], 0))
            change = value - x[number]
            x[number] = value
            drive[number] = 0
            mak_push(row, False, change, &drive[0])

    def smooth_backwards(self, double[::1] drive, double[::1] x):
        """The same sweep in reverse. `drive` must hold the rhs, and is left as the drive of the new x."""
        cdef Storage storage = self.storage
        cdef const double[::1] relaxation = self.relaxation
        cdef Py_ssize_t number
        cdef double own_drive, value
        cdef Row row
        for number in range(self.count - 1, -1, -1):
            row = triangle_row(storage, number)
            mak_prefetch_rows(row, BACKWARDS)
            own_drive = drive[number]
            value = relaxation[number] * (own_drive + mak_pull(row, False, &x[0], 0))
            x[number] = value
            mak_push(row, False, value, &drive[0])
            drive[number] = own_drive  # without the row's push to itself

    def assembled(self, number):
        """CSR arrays for the owned columns, numbered from 0, and for the ghosts, which have their `number`."""
        return assembled(mirrored(self), number)


@cython.final
cdef class TriangleWriter:
    """Makes a triangle row by row, and finds its diagonal and its aggregates while each row is in the cache."""

    cdef Py_ssize_t count, size, written
    cdef int64_t[::1] first
    cdef int[::1] columns
    cdef float[::1] weights
    cdef float[::1] anchors  # each is set before its row is added
    cdef double[::1] diagonal
    cdef uint64_t[::1] strongest  # link of each row

    def __init__(self, Py_ssize_t count, Py_ssize_t size, Py_ssize_t most_entries):
        room = most_entries + count + READABLE
        self.count = count
        self.size = size
        self.first = np.zeros(count + 1, np.int64)
        self.columns = reserved([room], np.int32)
        self.weights = reserved([room], np.float32)
        self.anchors = reserved([count], np.float32)
        self.diagonal = np.zeros(size)
        self.strongest = reserved([size], np.uint64)

    cdef inline Row next_row(self) noexcept:
        """An empty row, with all the room that is left."""
        cdef Row row
        row.columns = &self.columns[self.first[self.written]]
        row.weights = &self.weights[self.first[self.written]]
        row.length = 0
        return row

    cdef inline void add(self, Row row) noexcept:
        cdef double* diagonal = &self.diagonal[0]
        cdef uint64_t* strongest = &self.strongest[0]
        cdef int n, other, number = self.written, count = self.count
        cdef double total = self.anchors[number], foreign = 0
        cdef uint64_t best = 0
        cdef float weight
        for n in range(row.length):
            other = row.columns[n]
            weight = row.weights[n]
            total += weight
            if other < count:
                diagonal[other] += weight
                strongest[other] = max(strongest[other], mak_link(weight, number))
                best = max(best, mak_link(weight, other))
            else:
                foreign += weight
                best = max(best, mak_link(GHOST_STRENGTH * weight, other))
        if foreign > 0:
            weight = GHOST_DAMPING * foreign
            total += weight
            row.columns[row.length] = number
            row.weights[row.length] = weight
            row.length += 1
        diagonal[number] = total
        strongest[number] = best
        self.first[number + 1] = self.first[number] + row.length
        self.written += 1

    cdef Triangle finished(self):
        cdef Triangle triangle = Triangle()
        cdef int number, count = self.count
        cdef int[::1] parent = np.empty(count, np.int32)
        cdef int64_t end = self.first[count]
        self.columns[end:end + ROW_STEP] = 0  # the last row's loop reads these
        for number in range(count):
            self.diagonal[number] = 1 / self.diagonal[number] if self.diagonal[number] > 0 else 0
            parent[number] = parent_of(number, self.strongest[number], count) if self.strongest[number] else NO_LABEL
        triangle.count = count
        triangle.size = self.size
        triangle.hold(self.first, self.columns, self.weights)
        triangle.anchors = self.anchors if np.any(self.anchors) else None
        triangle.relaxation = self.diagonal
        triangle.aggregate_count = label_trees(parent)
        triangle.label = np.asarray(parent)
        return triangle
