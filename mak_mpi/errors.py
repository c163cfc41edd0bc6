"""Expected failures. Each is raised on every rank of the communicator, with one message: cause, then remedy."""


class MakError(Exception):
    """The base class of every expected failure, which is raised on all ranks of the communicator.

    Parameters
    ----------
    message : str
        The cause and then the remedy. Its lines are joined into one.

    Attributes
    ----------
    exit_status : int
        The status with which the command line ends on this error. It is 1 unless a subclass says otherwise.
    """

    exit_status = 1

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.splitlines()))  # arrays and libraries' messages wrap


class InputError(MakError, ValueError):
    """A file, an array or an option cannot be used as it was given.

    It is both a `MakError` and a `ValueError`. The command line ends on it with the status 2.
    """

    exit_status = 2


class ConvergenceError(MakError):
    """The solver could not reach a result, or could not verify one.

    It is a `MakError`. The command line ends on it with the status 3.
    """

    exit_status = 3


class CheckpointedExit(MakError):
    """The job stopped early on request, and can be resumed."""

    exit_status = 75  # EX_TEMPFAIL


class InputWarning(UserWarning):
    """The arguments can be used, but they are probably not what was meant.

    It is issued on rank 0 alone. If a warnings filter turns it into an error, every rank raises one.
    """
