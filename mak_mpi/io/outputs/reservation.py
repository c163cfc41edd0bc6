"""One job at a time for each output.

A job *reserves* its output by locking a hidden file beside it, and signing that. A second job finds the lock and stops.
Where the file system has no locks, a live job cannot be told from a killed one; so the newcomer signs over it, and
the first job stops when it next tries to write.
"""

import errno
import fcntl
import json
import os
import re
import secrets
import socket
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.digests import is_plain_name

LONGEST_STEM = 200  # bytes, which leaves room for our endings within the usual 255
LONGEST_JOB_NAME = 100  # characters of a signature that a message shows
RESERVATION_ENDING = "claim"  # every version of mak_mpi must look for the same file


def hidden_beside(path: Path, ending: str) -> Path:
    """.NAME.ENDING in the same folder. A long name is replaced by its checksum."""
    stem = os.fsencode(path.name)
    if len(stem) > LONGEST_STEM:
        stem = f"{zlib.crc32(stem):08x}".encode()
    return path.with_name(f".{os.fsdecode(stem)}.{ending}")


@dataclass(frozen=True)
class Reservation:
    """The hidden file, and what this job wrote in it: a line that names the job, a random one, and its outputs."""

    file: Path
    signature: str

    def withdraw(self) -> None:
        """Remove the file, unless another job has signed over it."""
        with suppress(OSError):
            if self.signature.startswith(_signature_in(self.file)):  # a full disk may have cut it short
                self.file.unlink()


_held: dict[Path, Reservation] = {}  # this process's, by each path that they cover


def _signature_in(file: Path) -> str:
    with suppress(FileNotFoundError):
        return file.read_text(errors="replace")
    return ""


def _job_named(signature: str) -> str:
    first_line, _, _ = signature.partition("\n")
    if not first_line:
        return "another job"
    return f"another job ({first_line[:LONGEST_JOB_NAME]})"


def _locked(file: Path, output: Path) -> int:
    """Open and lock the file, and give its descriptor.

    A holder removes the file before letting go. So a lock counts only if the locked file still has this name.
    """
    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno != errno.EWOULDBLOCK:  # the file system has no locks
                return descriptor
            os.close(descriptor)
            job = _job_named(_signature_in(file))
            raise InputError(f"{job} is writing {output}. Wait for it, or choose another name.") from None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)


def _sign(descriptor: int, signature: str, output: Path) -> None:
    try:
        os.ftruncate(descriptor, 0)
        os.write(descriptor, signature.encode())
        os.fsync(descriptor)
    except OSError as error:
        raise cannot_write(output, error) from error


@contextmanager
def reserved(output: Path, companions: Sequence[Path], clear: Callable[[], None]) -> Iterator[Reservation]:
    """For one rank. Keep other jobs away from the output and its companions, such as its checkpoint.

    `clear` removes what killed jobs left. It runs before the signing, for which a full disk has no room.
    """
    covered = [output, *companions]
    names = json.dumps([path.name for path in covered])
    signature = f"process {os.getpid()} on {socket.gethostname()}\n{secrets.token_hex(8)}\n{names}\n"
    reservation = Reservation(hidden_beside(output, RESERVATION_ENDING), signature)
    try:
        descriptor = _locked(reservation.file, output)
    except OSError as error:
        raise cannot_write(output, error) from error
    try:
        clear()
        _sign(descriptor, signature, output)
        for path in covered:
            _held[path] = reservation
        yield reservation
    finally:
        for path in covered:
            _held.pop(path, None)
        try:
            reservation.withdraw()
        finally:
            os.close(descriptor)


def is_reserved(path: Path) -> bool:
    """By this process."""
    return path in _held


def is_signed_over(path: Path) -> bool:
    """Whether another job now holds this process's reservation. One that a failing rank has withdrawn is nobody's."""
    reservation = _held.get(path)
    return reservation is not None and _signature_in(reservation.file) not in ("", reservation.signature)


def require_still_reserved(path: Path) -> None:
    """Call this before a file is replaced or removed. One that this process never reserved passes."""
    reservation = _held.get(path)
    if reservation is None:
        return
    signature = _signature_in(reservation.file)
    if signature != reservation.signature:
        raise InputError(f"{_job_named(signature)} has taken over {path}. Give each job its own output.")


@dataclass(frozen=True)
class OtherReservation:
    """One that some job, alive or killed, has made for another output in the same folder."""

    file: Path

    def outputs(self) -> list[Path]:
        """Up to version 0.2.0 a signature did not list them, and only a checkpoint could be guessed."""
        with suppress(OSError, ValueError, TypeError, RecursionError):
            _, _, listed = _signature_in(self.file).splitlines()
            return [self.file.with_name(name) for name in json.loads(listed) if is_plain_name(name)]
        name = self.file.stem.removeprefix(".")
        return [self.file.with_name(each) for each in (name, f"{name}.checkpoint") if is_plain_name(each)]

    @contextmanager
    def _locked_if_abandoned(self) -> Iterator[bool]:
        """Some file systems' locks hold within one host only, so a free lock says nothing of another host's job."""
        with ExitStack() as opened:
            is_abandoned = False
            with suppress(OSError):
                if _signature_in(self.file).partition("\n")[0].endswith(f" on {socket.gethostname()}"):
                    descriptor = os.open(self.file, os.O_RDWR | os.O_NOFOLLOW)
                    opened.callback(os.close, descriptor)
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    is_abandoned = os.path.samestat(os.fstat(descriptor), self.file.stat())
            yield is_abandoned

    def is_abandoned(self) -> bool:
        """Whether its job is dead for certain."""
        with self._locked_if_abandoned() as is_abandoned:
            return is_abandoned

    def remove_if_abandoned(self) -> None:
        with self._locked_if_abandoned() as is_abandoned, suppress(OSError):
            if is_abandoned:
                self.file.unlink()


def other_reservations(output: Path, names: Iterable[str]) -> list[OtherReservation]:
    """Those among the `names` in the output's folder."""
    own = hidden_beside(output, RESERVATION_ENDING)
    files = [output.with_name(name) for name in names if re.fullmatch(rf"\..+\.{RESERVATION_ENDING}", name)]
    return [OtherReservation(file) for file in files if file != own and os.path.isfile(file)]
