# Each row points at its strongest neighbour on this rank, its *parent*. The trees that this makes are the aggregates.

cdef enum:
    UNSEEN = -2
    ON_PATH = -1
    DEEPEST = 2  # smoothly varying couplings make long chains, which must be cut


cdef inline int parent_of(int number, uint64_t strongest_link, int first_ghost) noexcept:
    """A row that is bound to a ghost is its own parent."""
    cdef int column = <int32_t>strongest_link
    return column if column < first_ghost else number


cdef int label_trees(int[::1] parent) except -1:
    """Replace each parent by the number of the row's tree, and count the trees. NO_LABEL stays as it is."""
    cdef int[::1] path = np.empty(parent.shape[0], np.int32)
    cdef signed char[::1] depth = np.full(parent.shape[0], UNSEEN, np.int8)
    cdef int first, node, length, label, level, count = 0
    for first in range(parent.shape[0]):
        if parent[first] == NO_LABEL:
            continue
        node = first
        length = 0
        while depth[node] == UNSEEN:
            depth[node] = ON_PATH
            path[length] = node
            length += 1
            node = node if parent[node] == NO_LABEL else parent[node]
        label = parent[node]
        level = DEEPEST if depth[node] == ON_PATH else depth[node]
        while length:
            length -= 1
            level += 1
            if level > DEEPEST:
                label = count
                level = 0
                count += 1
            parent[path[length]] = label
            depth[path[length]] = level
    return count
