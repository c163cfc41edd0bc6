"""Expected failures. Each is raised on every rank of the communicator, with one message: cause, then remedy."""


class MakError(Exception):
    """Base of every expected failure."""

    exit_status = 1

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.splitlines()))  # arrays and libraries' messages wrap


class InputError(MakError, ValueError):
    """A file, array or option that cannot be used as given."""

    exit_status = 2


class ConvergenceError(MakError):
    """The solver could not reach or verify a result."""

    exit_status = 3


class CheckpointedExit(MakError):
    """The job stopped early on request, and can be resumed."""

    exit_status = 75  # EX_TEMPFAIL


class InputWarning(UserWarning):
    """Arguments that can be used, but are probably not what was meant. Issued on rank 0."""
