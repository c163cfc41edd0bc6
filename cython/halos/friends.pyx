"""Friends-of-friends groups of points in open space. Two points are *friends* if they are within the linking length.

The points are sorted into *columns* along z, which are at least that wide. A point's friends then lie in a short
*window* of its own column and of those beside it. The groups are the trees of a union-find forest.

In a halo's core a window holds thousands of points, but nearly all are in one group already. So each point also knows
where its *run* ends, which is a stretch of its column that is all in its group, and a search leaps over such runs.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t

import numpy as np

cdef enum:
    POINTS_PER_COLUMN = 8  # on average, at least
    SHORT_WINDOW = 6  # up to this many points cost less to measure than to leap over

cdef double WIDTH_MARGIN = 1 + 1e-6  # so that no rounding puts friends two columns apart
cdef double GAP_RATIO = 2.25  # of Shell's sort

cdef struct Point:
    double x, y, z
    int32_t row  # in the caller's array
    int32_t parent

POINT = np.dtype([("x", "f8"), ("y", "f8"), ("z", "f8"), ("row", "i4"), ("parent", "i4")])
MOST_POINTS = np.iinfo(np.int32).max


cdef void sort_along_z(Point* points, int32_t count) noexcept nogil:
    """Shell's sort, which is a plain insertion sort for the many short columns."""
    cdef int32_t gap = count, end, place
    cdef Point moved
    while gap > 1:
        gap = 1 if gap < 16 else <int32_t>(gap / GAP_RATIO) | 1
        for end in range(gap, count):
            moved = points[end]
            place = end
            while place >= gap and points[place - gap].z > moved.z:
                points[place] = points[place - gap]
                place -= gap
            points[place] = moved


@cython.final
cdef class Columns:
    cdef Point[::1] stored
    cdef Point* points
    cdef int32_t[::1] starts, run_ends
    cdef double reach
    cdef double low[2]
    cdef double per_width[2]
    cdef int64_t sides[2]

    def __init__(self, const double[:, ::1] positions, double reach):
        self.reach = reach
        self.lay_out(np.asarray(positions))
        self.fill(positions)

    cdef lay_out(self, positions):
        most_per_side = max(1, int((len(positions) / <double>POINTS_PER_COLUMN) ** 0.5))
        for axis in range(2):
            self.low[axis] = positions[:, axis].min()
            extent = max(positions[:, axis].max() - self.low[axis], self.reach)
            self.sides[axis] = max(1, int(min(extent / (WIDTH_MARGIN * self.reach), most_per_side)))
            self.per_width[axis] = self.sides[axis] / extent

    cdef inline int64_t column_of(self, const double* position) noexcept nogil:
        cdef int64_t i = min(<int64_t>((position[0] - self.low[0]) * self.per_width[0]), self.sides[0] - 1)
        cdef int64_t j = min(<int64_t>((position[1] - self.low[1]) * self.per_width[1]), self.sides[1] - 1)
        return i * self.sides[1] + j

    cdef fill(self, const double[:, ::1] positions):
        """A counting sort into the columns, and then a sort within each."""
        cdef int32_t row, place, count = positions.shape[0]
        cdef int64_t column, column_count = self.sides[0] * self.sides[1]
        cdef int32_t[::1] sizes = np.zeros(column_count + 1, np.int32)
        for row in range(count):
            sizes[self.column_of(&positions[row, 0]) + 1] += 1
        self.starts = np.cumsum(sizes, dtype=np.int32)
        cdef int32_t[::1] next_place = self.starts.copy()
        self.stored = np.empty(count, POINT)
        self.points = &self.stored[0]
        for row in range(count):
            column = self.column_of(&positions[row, 0])
            self.points[next_place[column]] = Point(positions[row, 0], positions[row, 1], positions[row, 2], row, 0)
            next_place[column] += 1
        for column in range(column_count):
            sort_along_z(self.points + self.starts[column], self.starts[column + 1] - self.starts[column])
        for place in range(count):
            self.points[place].parent = place
        self.run_ends = np.arange(1, count + 1, dtype=np.int32)

    cdef inline int32_t root(self, int32_t place) noexcept nogil:
        cdef Point* points = self.points
        while points[place].parent != place:
            points[place].parent = points[points[place].parent].parent
            place = points[place].parent
        return place

    cdef inline void join(self, int32_t first, int32_t second) noexcept nogil:
        first = self.root(first)
        second = self.root(second)
        self.points[max(first, second)].parent = min(first, second)

    cdef int32_t end_of_run(self, int32_t place, int32_t root, int32_t stop) noexcept nogil:
        """The run that starts here takes in the next ones of its group, up to `stop`, and all remember that."""
        cdef int32_t following, end = self.run_ends[place]
        while end < stop and self.root(end) == root:
            end = self.run_ends[end]
        while place < end:
            following = self.run_ends[place]
            self.run_ends[place] = end
            place = following
        return end

    cdef inline void search(self, int32_t place, int32_t other, int32_t stop) noexcept nogil:
        """Join a point to its friends in the window from `other` to `stop`."""
        cdef const Point* point = self.points + place
        cdef double dx, dy, dz
        cdef int32_t root
        while other < stop:
            if stop - other > SHORT_WINDOW:
                root = self.root(place)
                if self.root(other) == root:
                    other = self.end_of_run(other, root, stop)
                    continue
            dx = self.points[other].x - point.x
            dy = self.points[other].y - point.y
            dz = self.points[other].z - point.z
            if dx * dx + dy * dy + dz * dz <= self.reach * self.reach:
                self.join(place, other)
            other += 1

    cdef void link(self, int64_t column, int64_t other_column) noexcept nogil:
        cdef const Point* points = self.points
        cdef int32_t place, first = self.starts[other_column], stop = first, end = self.starts[other_column + 1]
        cdef double depth = WIDTH_MARGIN * self.reach
        for place in range(self.starts[column], self.starts[column + 1]):
            while stop < end and points[stop].z - points[place].z <= depth:
                stop += 1
            if other_column == column:
                first = place + 1
            while first < stop and points[place].z - points[first].z > depth:
                first += 1
            self.search(place, first, stop)

    cdef void link_all(self) noexcept nogil:
        """Each column with itself, and with the four beside it that came before."""
        cdef int64_t i, j, beside, column, width = self.sides[1]
        for i in range(self.sides[0]):
            for j in range(width):
                column = i * width + j
                self.link(column, column)
                if j > 0:
                    self.link(column, column - 1)
                if i > 0:
                    for beside in range(max(j - 1, 0), min(j + 2, width)):
                        self.link(column, (i - 1) * width + beside)

    cdef numbered_groups(self):
        """A parent always comes before its child, so one pass numbers all groups. It reuses the memory of the runs."""
        cdef int32_t[::1] groups = self.run_ends
        cdef int32_t place, group_count = 0
        cdef const Point* point
        for place in range(self.stored.shape[0]):
            point = self.points + place
            if point.parent == place:
                groups[point.row] = group_count
                group_count += 1
            else:
                groups[point.row] = groups[self.points[point.parent].row]
        return np.asarray(groups), group_count


def find_groups(const double[:, ::1] positions, double linking_length):
    """The number of each point's group, counted from 0, and how many groups there are."""
    if positions.shape[0] == 0:
        return np.empty(0, np.int32), 0
    cdef Columns columns = Columns(positions, linking_length)
    columns.link_all()
    return columns.numbered_groups()


def lower_to(int64_t[::1] least, const int32_t[::1] groups, const int64_t[::1] values):
    """Lower each group's entry of `least` to the least of its values, as np.minimum.at does far more slowly."""
    cdef Py_ssize_t entry
    for entry in range(groups.shape[0]):
        least[groups[entry]] = min(least[groups[entry]], values[entry])
