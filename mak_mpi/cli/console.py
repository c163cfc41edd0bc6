"""Shows the package's log: a progress bar on a terminal, plain lines in a batch log."""

import logging
import os
import shutil
import sys
import warnings
from contextlib import suppress
from typing import Any

from mak_mpi.errors import InputWarning
from mak_mpi.parallel.report import logger

BAR_WIDTH = 20
ERASE_REST_OF_LINE = "\033[K"


def _on_terminal() -> bool:
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        # Open MPI gives every rank a pseudo-terminal, so look at where the launcher's own output goes.
        return os.path.realpath(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    return sys.stdout.isatty()


def _bar_line(progress: float, text: str) -> str:
    """It is cut to the terminal's width, since a line that wraps cannot be drawn over."""
    filled = round(BAR_WIDTH * min(max(progress, 0.0), 1.0))
    bar = ("#" * filled).ljust(BAR_WIDTH, "-")
    width = shutil.get_terminal_size().columns - 1
    return f"[{bar}] {text}"[:width]


class ConsoleHandler(logging.Handler):
    """Prints warnings and errors to standard error, and the rest to standard output."""

    def __init__(self) -> None:
        super().__init__()
        self._bar_showing = False

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a closed pipe or a full log must not end a long job
            self._show(record)

    def _show(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        progress = getattr(record, "progress", None)
        if progress is not None and _on_terminal():
            print(f"\r{_bar_line(progress, text)}{ERASE_REST_OF_LINE}", end="", flush=True)
            self._bar_showing = True
            return
        self.end_bar()
        if record.levelno >= logging.WARNING:
            print(f"mak_mpi: {record.levelname.lower()}: {text}", file=sys.stderr, flush=True)
        else:
            print(text, flush=True)

    def end_bar(self) -> None:
        if self._bar_showing:
            print(flush=True)
            self._bar_showing = False


def _show_warning(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any) -> None:
    if issubclass(category, InputWarning):
        logger.warning(str(message))
    else:
        print(warnings.formatwarning(message, category, filename, lineno), end="", file=sys.stderr)


def show_log(quiet: bool) -> None:
    """Send the package's log, and its warnings about the input, to the console."""
    logger.handlers = [ConsoleHandler()]
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.propagate = False
    warnings.showwarning = _show_warning  # type: ignore[assignment]
    warnings.simplefilter("always", InputWarning)
