# Each row points at its strongest neighbour on this rank, its *parent*. The trees that this makes are the aggregates.
#
# Smoothly varying couplings make long chains, which must be cut. So an aggregate is a *core*, its children, and those
# of their children that have none themselves. A core is two rows that point at each other, or the first after a cut.

cdef enum:
    UNSEEN = -2
    ON_PATH = -1
    CORE = 0
    OUTSIDE = 1


cdef inline int parent_of(int number, uint64_t strongest_link, int first_ghost) noexcept:
    """A row that is bound to a ghost is its own parent."""
    cdef int column = <int32_t>strongest_link
    return column if column < first_ghost else number


cdef int label_trees(int[::1] parent) except -1:
    """Replace each parent by the number of the row's aggregate, and count those. NO_LABEL stays as it is."""
    cdef int[::1] path = reserved([parent.shape[0]], np.int32)
    cdef signed char[::1] state = np.full(parent.shape[0], UNSEEN, np.int8)
    cdef unsigned char[::1] has_child = np.zeros(parent.shape[0], np.uint8)
    cdef int first, node, length, core_size, label, count = 0
    cdef bint is_after_core, is_cut
    for node in range(parent.shape[0]):
        if parent[node] != NO_LABEL:
            has_child[parent[node]] = True
    for first in range(parent.shape[0]):
        if state[first] != UNSEEN or parent[first] == NO_LABEL:
            continue
        # Climb until a row that has been seen.
        node = first
        length = 0
        while state[node] == UNSEEN:
            state[node] = ON_PATH
            path[length] = node
            length += 1
            node = node if parent[node] == NO_LABEL else parent[node]
        # A path that meets itself ends in a new core. In a rough diagram, that loop can be longer than two rows.
        if state[node] == ON_PATH:
            core_size = 2 if length > 1 and path[length - 2] == node else 1
            for _ in range(core_size):
                length -= 1
                node = path[length]
                parent[node] = count
                state[node] = CORE
            count += 1
        label = parent[node]
        is_after_core = state[node] == CORE
        while length:
            length -= 1
            node = path[length]
            is_cut = has_child[node] & (not is_after_core)
            label = count if is_cut else label
            count += is_cut
            parent[node] = label
            state[node] = CORE if is_cut else OUTSIDE
            is_after_core = is_cut
    return count
