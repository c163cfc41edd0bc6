"""Under pytest-xdist, tests on one rank run side by side, but an MPI job gets the machine to itself.

A rank that yields its core while it waits would lose it to the other test for a whole time slice.
"""

from contextlib import contextmanager
from fcntl import LOCK_EX, LOCK_SH, LOCK_UN, flock
from signal import ITIMER_REAL, setitimer

_shared_locks = []  # the running test's, until it takes all cores


def _hold(gate, cores, mode):
    """Whoever waits for the cores holds the gate, so that the others cannot keep overtaking."""
    flock(cores, LOCK_UN)
    flock(gate, LOCK_EX)
    flock(cores, mode)
    flock(gate, LOCK_UN)


@contextmanager
def shared(folder):
    """Around a test. The folder is the same for all workers."""
    with open(folder / "gate.lock", "w") as gate, open(folder / "cores.lock", "w") as cores:
        _hold(gate, cores, LOCK_SH)
        _shared_locks.append((gate, cores))
        try:
            yield
        finally:
            _shared_locks.clear()


def take_all():
    """Until the test ends. Its time limit stands still while it waits."""
    if _shared_locks:
        seconds_left, _ = setitimer(ITIMER_REAL, 0)
        _hold(*_shared_locks.pop(), LOCK_EX)
        setitimer(ITIMER_REAL, seconds_left)
