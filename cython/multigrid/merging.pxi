# The couplings between groups of rows: each is the sum of those between the groups' members.
#
# Whether an entry is kept cannot be predicted. So each is written in any case, and only then counted or not.

cdef enum:
    END = -1  # of a linked list


cdef struct Deferred:
    # A coupling that an earlier group has found for a later one. Each group has a linked list of them.
    int64_t following
    int group
    float weight


cdef inline int append(Row row, Row other) noexcept:
    """Returns the new length. Most rows are covered by a copy of a fixed size, which has no loop to mispredict."""
    memcpy(row.columns + row.length, other.columns, READABLE * sizeof(int))
    memcpy(row.weights + row.length, other.weights, READABLE * sizeof(float))
    if other.length > READABLE:
        memcpy(row.columns + row.length, other.columns, other.length * sizeof(int))
        memcpy(row.weights + row.length, other.weights, other.length * sizeof(float))
    return row.length + other.length


cdef inline int relabel(Row row, const int* label, int first_skipped, unsigned skipped) noexcept:
    """Replace the columns by their labels, and leave out a range of those. Returns the new length."""
    cdef Py_ssize_t n, length = 0
    cdef int other
    for n in range(row.length):
        row.columns[n] = label[<unsigned>row.columns[n]]
    for n in range(row.length):
        other = row.columns[n]
        row.columns[length] = other
        row.weights[length] = row.weights[n]
        length += <unsigned>(other - first_skipped) >= skipped
    return length


cdef inline int sum_repeats(Row row, float* totals, float* anchor) noexcept:
    """Leave each column once, and move NO_LABEL's weight to the anchor. Returns the new length.

    `totals` is zero before and after, from the index NO_LABEL on.
    """
    cdef Py_ssize_t n, length = 0
    cdef float weight
    for n in range(row.length):
        totals[row.columns[n]] += row.weights[n]
    anchor[0] += totals[<int>NO_LABEL]
    totals[<int>NO_LABEL] = 0
    for n in range(row.length):
        weight = totals[row.columns[n]]
        totals[row.columns[n]] = 0
        row.columns[length] = row.columns[n]
        row.weights[length] = weight
        length += weight > 0
    return length


@cython.final
cdef class Merger:
    """Whole rows find a coupling from both sides, so the earlier group skips it. A triangle's must hand it on."""

    cdef Rows rows
    cdef const int[::1] label
    cdef int count
    cdef TriangleWriter writer
    cdef int[::1] first_member, next_member
    cdef int64_t[::1] first_deferred
    cdef object deferred_memory
    cdef Deferred* deferred
    cdef int64_t deferred_count

    def __init__(self, Rows rows, const int[::1] label, int count, int size):
        cdef Py_ssize_t entry_count = rows.entry_count()
        cdef unsigned char[::1] memory
        self.rows = rows
        self.label = label
        self.count = count
        self.writer = TriangleWriter(count, size, entry_count)
        self.list_members()
        if isinstance(rows, Triangle):
            memory = reserved([(entry_count + 1) * sizeof(Deferred)], np.uint8)
            self.deferred_memory = memory
            self.deferred = <Deferred*>&memory[0]
            self.first_deferred = np.full(count, END, np.int64)
            self.inherit_anchors()

    cdef int list_members(self) except -1:
        cdef const int[::1] label = self.label
        cdef int[::1] first_member = np.full(self.count, END, np.int32)
        cdef int[::1] next_member = reserved([self.rows.count], np.int32)
        cdef int number
        for number in range(self.rows.count - 1, -1, -1):
            if label[number] != NO_LABEL:
                next_member[number] = first_member[label[number]]
                first_member[label[number]] = number
        self.first_member = first_member
        self.next_member = next_member
        return 0

    cdef void inherit_anchors(self) noexcept:
        """A triangle's own anchors, and the couplings that only its fixed rows hold."""
        cdef int number, n, group
        cdef Row row
        for number in range(self.rows.count):
            if self.label[number] == NO_LABEL:
                row = triangle_row(self.rows.storage, number)
                for n in range(row.length):
                    group = self.label[row.columns[n]]
                    if 0 <= group < self.count:
                        self.writer.anchors[group] += row.weights[n]
            elif self.rows.anchors is not None:
                self.writer.anchors[self.label[number]] += self.rows.anchors[number]

    cdef inline int append_members(self, Row row, int group, int skipped) noexcept:
        cdef int number = self.first_member[group]
        cdef Row member
        while number != END:
            member = any_row(self.rows.storage, number)
            mak_prefetch_rows(member, FORWARDS)
            row.length = append(row, member)
            number = self.next_member[number]
        return relabel(row, &self.label[0], group, skipped)

    cdef inline int append_deferred(self, Row row, int group) noexcept:
        cdef int64_t place = self.first_deferred[group]
        while place != END:
            row.columns[row.length] = self.deferred[place].group
            row.weights[row.length] = self.deferred[place].weight
            row.length += 1
            place = self.deferred[place].following
        return row.length

    cdef inline int defer_later_groups(self, Row row, int group) noexcept:
        cdef int n, other, length = 0
        for n in range(row.length):
            other = row.columns[n]
            if group < other < self.count:
                self.deferred[self.deferred_count] = Deferred(self.first_deferred[other], group, row.weights[n])
                self.first_deferred[other] = self.deferred_count
                self.deferred_count += 1
            else:
                row.columns[length] = other
                row.weights[length] = row.weights[n]
                length += 1
        return length

    cdef Triangle triangle(self):
        cdef TriangleWriter writer = self.writer
        cdef float[::1] totals = np.zeros(writer.size + 2, np.float32)
        cdef int group
        cdef Row row
        for group in range(self.count):
            row = writer.next_row()
            if self.deferred:
                row.length = self.append_members(row, group, 1)
                row.length = self.append_deferred(row, group)
                row.length = sum_repeats(row, &totals[1], &writer.anchors[group])
                row.length = self.defer_later_groups(row, group)
            else:
                row.length = self.append_members(row, group, self.count - group)
                row.length = sum_repeats(row, &totals[1], &writer.anchors[group])
            writer.add(row)
        return writer.finished()
